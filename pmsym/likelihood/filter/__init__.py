"""The likelihood at any noise and with any reading, and draws of the orbit behind the data."""

import math
import threading

import numpy as np

from pmsym._common import NEGLIGIBLE_SIGMA, Floats, thread_map
from pmsym.likelihood.exact import require_first_order
from pmsym.likelihood.filter.orbit_draws import draw_orbits
from pmsym.likelihood.filter.recursion import History, Pass, Steps, Tolerance, run_filter
from pmsym.likelihood.filter.workspace import Workspace, new_workspace
from pmsym.readings import Parameters
from pmsym.system import System

#: The error in the log-likelihood of 1,000 data is about 0.001, 0.01 and 0.1.
FULL = Tolerance(0.4, 1.3, 1e-15, 3.0, 1e-6)
SAMPLING = Tolerance(0.6, 1.6, 1e-11, 1.5, 1e-4)
SURVEYING = Tolerance(0.75, 2.0, 1e-7, 1.5, 1e-3)
#: A smoothed step of a reading gets an edge of the mesh at each of these distances, in its sd.
_BLURRED = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 10])
_BLURRED = np.append(-_BLURRED[:0:-1], _BLURRED)
#: A weight's bulk reaches this much further down, in its logarithm, than what is faint.
_MARGIN = 4.0
_MOST_PANELS, _MOST_PIECES = 1 << 22, 1 << 26
_NONE = np.empty(0)
#: The centre and the bulk of a weight that has neither.
_ANYWHERE = np.nan, -np.inf, np.inf
_scratch = threading.local()


class NoisyLikelihood:
    """P(data | θ, σ, the reading's parameters) for a one-dimensional system.

    A σ below `NEGLIGIBLE_SIGMA` counts as that. An orbit that noise throws out of the map's reach
    stays out, and gives the data that such states give. The reading must have checked the `data`.
    """

    def __init__(self, system: System, data: np.ndarray, tolerance: Tolerance = FULL) -> None:
        require_first_order(system)
        self.system, self.map, self.data, self.tolerance = system, system.map, data, tolerance
        self.missing = np.append(False, system.reading.missing(data))
        self._bounds, self._gaps = system.bounds.T.tolist(), np.flatnonzero(self.missing)
        self._reach = math.sqrt(2 * (_MARGIN - math.log(tolerance.faint)))
        self._latest: tuple[list[float] | None, Steps | None] = None, None

    def prefix(self, n: int) -> "NoisyLikelihood":
        """Give the likelihood of the first `n` data."""
        return NoisyLikelihood(self.system, self.data[:n], self.tolerance)

    def at(self, point: Parameters) -> float:
        """Give the log-likelihood of one point."""
        found = self._filter(point, False)
        return found[0] if found else -np.inf

    def __call__(self, points: list[Parameters]) -> Floats:
        """Give the log-likelihood of each point."""
        return np.array(thread_map(self.at, points), dtype=float)

    def suffixes(self, point: Parameters, reference: Floats) -> tuple[float, Floats]:
        """Give the log-likelihood, and each log P(z_i, …, z_n) with y_i drawn from a histogram.

        `reference` holds the histogram's lower end, its bins' width, and each bin's density.
        """
        found = self._filter(point, False, reference=reference)
        return (found[0], found[1].history.log_mass[1:]) if found else (-np.inf, _NONE)

    def draw_orbits(
        self, point: Parameters, count: int, rng: np.random.Generator, length: int | None = None
    ) -> Floats:
        """Draw orbits y_0, …, y_n given the data, or only their first `length` states."""
        orbits, growth = np.empty((count, min(length or len(self.missing), len(self.missing)))), 1
        while found := self._filter(point, True, growth):
            if found[0] == -np.inf or growth > 64:
                break
            if draw_orbits(self.map.compiled, point.theta, found[1], orbits, rng):
                return self.map.to_states(orbits)
            growth *= 4
        raise ValueError("No orbit can be drawn at parameters that cannot give the data.")

    def _filter(
        self, point: Parameters, keep: bool, growth: int = 1, reference: Floats = _NONE
    ) -> tuple[float, Pass] | None:
        vector = [*point.theta.tolist(), point.sigma, *point.reading.values()]
        if not all(a <= x <= b for x, (a, b) in zip(vector, self._bounds, strict=True)):
            return None
        sigma = max(float(point.sigma), NEGLIGIBLE_SIGMA * self.map.scale)
        size, rate = len(self.missing), self.system.reading.error_rate(point)
        rare = min(rate**self.tolerance.errors, self.tolerance.loosest)
        tolerance = self.tolerance._replace(faint=max(self.tolerance.faint, rare))
        panels, pieces = growth << 14, (growth << 14) + 16 * size * keep
        while panels <= _MOST_PANELS or pieces <= _MOST_PIECES:
            if (steps := self._steps(point)) is None:
                return None
            ends = np.ones((size + 1) * keep, np.int64)
            history = History(np.empty(size), np.empty(size), ends, reference)
            work, g = _workspace(min(panels, _MOST_PANELS), pieces), self.map.compiled
            total, mesh = run_filter(g, point.theta, sigma, steps, tolerance, work, history)
            if not math.isnan(total):
                return total, Pass(sigma, steps, mesh, work, history)
            panels, pieces = 4 * panels, min(4 * pieces, _MOST_PIECES + 1)
        raise ValueError(
            f"The orbit cannot be integrated out at sigma = {point.sigma:g}: too many states fit "
            "the data. Use a larger sigma, or fewer data."
        )

    def _steps(self, point: Parameters) -> Steps | None:
        """Give steps that the filter may change, reusing the last if the reading is the same."""
        key = [*point.reading.values(), *(point.theta.tolist() if self.system.moving else [])]
        latest, steps = self._latest
        if key != latest:
            self._latest = key, (steps := self._new_steps(point))
        return steps and steps._replace(
            lower=steps.lower.copy(), upper=steps.upper.copy(), limits=steps.limits.copy()
        )

    def _new_steps(self, point: Parameters) -> Steps | None:
        system, map, initial = self.system, self.map, self.system.initial
        with np.errstate(all="ignore"):
            weights = system.reading.weights(point, self.data, map)
            width = weights.working_width(map)
            bulk = (weights.steepest(map), *weights.bulk(self._reach)) if weights.bulk else None
        table = np.empty((7, len(self.missing)))
        table[:, 0] = 0.0, initial.lower, initial.upper, initial.width, *_ANYWHERE
        table[0, 1:], table[3, 1:] = weights.data, width
        table[1, 1:], table[2, 1:] = weights.lower, weights.upper
        table[4, 1:], table[5, 1:], table[6, 1:] = bulk or _ANYWHERE
        if map.logarithmic:
            for ends in table[1:3, 1:], table[4:, 1:]:
                ends[:] = map.to_working(ends)
        if len(self._gaps):
            table[1:, self._gaps] = np.array([-np.inf, np.inf, np.inf, *_ANYWHERE])[:, None]
        if math.isnan(table[1:3].max()) or not (narrowest := table[3].min()) > 0:
            return None
        steps = map.to_working(weights.steps)
        if system.first_is_datum:
            cell = np.array([-np.inf, *steps, np.inf])[system.first_symbol :][:2]
            table[1:3, 0] = np.clip(cell, initial.lower, initial.upper)
            if table[1, 0] == table[2, 0]:
                return None
        if system.clip:
            table[1] = np.maximum(table[1], map.domain[0])
            table[2] = np.minimum(table[2], map.domain[1])
        breaks, blur = steps, np.zeros(len(steps))
        if weights.blur:
            breaks = np.sort(map.to_working(weights.steps[:, None] + weights.blur * _BLURRED), None)
            blur = map.to_working(weights.steps + weights.blur) - steps
        sources = np.zeros((len(steps) + 2, 2))
        sources[:-2, 0], sources[:-2, 1], sources[-2:, 0] = steps, blur, table[1:3, 0]
        functions = weights.address, weights.row, initial.address, initial.row
        stepwise = bool(narrowest == np.inf and not (map.logarithmic and weights.blur))
        smooth = bool((bulk or stepwise) and not system.clip)
        outline = sources, breaks, np.array(map.limits), float(map.scale)
        kinds = map.logarithmic, stepwise, smooth, not system.stated
        lines = table[0], table[1], table[2], table[3], table[4], table[5:]
        return Steps(*functions, *lines, *outline, *kinds)


def _workspace(panels: int, pieces: int) -> Workspace:
    """Give this thread's workspace, or for a rare large job a new one that will not be kept."""
    work = getattr(_scratch, "work", None)
    if work is None or len(work.panels) < panels or len(work.pieces) < pieces:
        work = new_workspace(panels, pieces)
        if max(panels, pieces) <= 1 << 20:
            _scratch.work = work
    return work
