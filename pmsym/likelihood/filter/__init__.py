"""The likelihood of a one-dimensional state-space model, by a backward information filter.

The model is y_i = g(θ, y_{i−1}) + σ·ε_i, with z_i drawn from the observation model p(z_i | y_i),
which pmsym calls the *reading*. A forward filter's density fills the attractor, so a grid for it
needs 1/σ cells. This filter instead carries β_i(y) = p(z_i, …, z_n | y_i = y) backwards, the
backward half of two-filter smoothing, and integrates each step by adaptive quadrature.

- `inputs` tabulates the observation model, and `recursion` runs the steps.
- `singularities` and `mesh` decide how finely β must be resolved.
- `preimages` and `panels` pull β back through the map, and `pieces` adds the noise.
- `steady_state` skips the periods of periodic data.
- `orbit_draws` samples the smoothing distribution, and `windows` predicts one step ahead.
"""

import math
import threading

import numpy as np

from pmsym._common import NEGLIGIBLE_SIGMA, Floats, thread_map
from pmsym.likelihood.exact import require_first_order
from pmsym.likelihood.filter.inputs import Observations, Tolerance, tabulate_observations
from pmsym.likelihood.filter.orbit_draws import draw_orbits
from pmsym.likelihood.filter.recursion import FilterPass, History, run_filter
from pmsym.likelihood.filter.workspace import Workspace, new_workspace
from pmsym.readings import Parameters
from pmsym.system import System

#: The error in the log-likelihood of 1,000 data is about 0.001, 0.01 and 0.1.
FULL = Tolerance(0.4, 1.3, prune=1e-15, error_power=3.0, max_prune=1e-6)
SAMPLING = Tolerance(0.6, 1.6, prune=1e-11, error_power=1.5, max_prune=1e-4)
SURVEYING = Tolerance(0.75, 2.0, prune=1e-7, error_power=1.5, max_prune=1e-3)
#: The bulk of an observation density reaches this many nats below the threshold of pruning.
_BULK_MARGIN = 4.0
#: The first size of a workspace, the largest that a thread keeps, and the largest of all.
_FIRST_SIZE, _MAX_CACHED_SIZE = 1 << 14, 1 << 20
_MAX_PANELS, _MAX_PIECES = 1 << 22, 1 << 26
_EMPTY = np.empty(0)
_thread_local = threading.local()


class NoisyLikelihood:
    """p(data | θ, σ, the reading's parameters) for a one-dimensional system.

    A σ below `NEGLIGIBLE_SIGMA` counts as that. An orbit that noise throws beyond the map's limits
    stays out, and gives the data that such states give. The reading must have checked the `data`.
    """

    def __init__(self, system: System, data: np.ndarray, tolerance: Tolerance = FULL) -> None:
        require_first_order(system)
        self.system = system
        self.map = system.map
        self.data = data
        self.tolerance = tolerance
        #: Whether each step's datum is missing, shape (n + 1,). Step 0 counts as observed.
        self.missing = np.append(False, system.reading.missing(data))
        self._missing_steps = np.flatnonzero(self.missing)
        self._bounds = system.bounds.T.tolist()
        self._bulk_sds = math.sqrt(2 * (_BULK_MARGIN - math.log(tolerance.prune)))
        # The key and the table are one tuple, so that threads replace both at once.
        self._cached: tuple[list[float] | None, Observations | None] = None, None

    def prefix(self, n: int) -> "NoisyLikelihood":
        """The likelihood of the first `n` data."""
        return NoisyLikelihood(self.system, self.data[:n], self.tolerance)

    def at(self, point: Parameters) -> float:
        """The log-likelihood at one point."""
        result = self._filter(point)
        return -np.inf if result is None else result[0]

    def __call__(self, points: list[Parameters]) -> Floats:
        """The log-likelihood at each point, computed in threads."""
        return np.array(thread_map(self.at, points), dtype=float)

    def suffixes(self, point: Parameters, reference: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and log p(z_i, …, z_n) for i = 1, …, n with y_i from a histogram.

        `reference` holds the histogram's lower end, its bins' width, and each bin's density.
        """
        result = self._filter(point, reference=reference)
        if result is None:
            return -np.inf, _EMPTY
        log_likelihood, run = result
        return log_likelihood, run.history.log_mass[1:]

    def draw_orbits(
        self, point: Parameters, count: int, rng: np.random.Generator, length: int | None = None
    ) -> Floats:
        """Draw from the smoothing distribution p(y_0, …, y_n | data), shape (count, n + 1).

        With a `length`, only that many states are drawn from the start of each orbit.
        """
        n_states = len(self.missing)
        orbits = np.empty((count, min(length or n_states, n_states)))
        for size_factor in (1, 4, 16, 64):
            result = self._filter(point, keep_messages=True, size_factor=size_factor)
            if result is None or result[0] == -np.inf:
                break
            if draw_orbits(self.map.compiled, point.theta, result[1], orbits, rng):
                return self.map.to_states(orbits)
        raise ValueError("No orbit can be drawn at parameters that cannot give the data.")

    def _filter(
        self,
        point: Parameters,
        keep_messages: bool = False,
        size_factor: int = 1,
        reference: Floats = _EMPTY,
    ) -> tuple[float, FilterPass] | None:
        """Run the filter, in ever larger workspaces until one suffices.

        Returns the log-likelihood and the pass, or None if `point` is out of range or impossible.
        """
        vector = [*point.theta.tolist(), point.sigma, *point.reading.values()]
        if not all(a <= x <= b for x, (a, b) in zip(vector, self._bounds, strict=True)):
            return None
        sigma = max(float(point.sigma), NEGLIGIBLE_SIGMA * self.map.scale)
        tolerance = self.tolerance
        error_rate = self.system.reading.error_rate(point)
        prune_with_errors = min(error_rate**tolerance.error_power, tolerance.max_prune)
        tolerance = tolerance._replace(prune=max(tolerance.prune, prune_with_errors))

        n_states = len(self.missing)
        panels = pieces = size_factor * _FIRST_SIZE
        if keep_messages:
            pieces += 16 * n_states
        while panels <= _MAX_PANELS or pieces <= _MAX_PIECES:
            if (observations := self._observations(point)) is None:
                return None
            ends = np.ones(n_states + 1 if keep_messages else 0, np.int64)
            history = History(np.empty(n_states), np.empty(n_states), ends, reference)
            work = _workspace(min(panels, _MAX_PANELS), pieces)
            log_likelihood, mesh = run_filter(
                self.map.compiled, point.theta, sigma, observations, tolerance, work, history
            )
            if not math.isnan(log_likelihood):
                return log_likelihood, FilterPass(sigma, observations, mesh, work, history)
            panels, pieces = 4 * panels, min(4 * pieces, _MAX_PIECES + 1)
        raise ValueError(
            f"The orbit cannot be integrated out at sigma = {point.sigma:g}: too many states fit "
            "the data. Use a larger sigma, or fewer data."
        )

    def _observations(self, point: Parameters) -> Observations | None:
        """The observation model at `point`, with fresh copies of the arrays that a pass changes.

        The table is reused until the reading's parameters change, or θ does if the cuts move.
        """
        key = list(point.reading.values())
        if self.system.moving:
            key += point.theta.tolist()
        cached_key, table = self._cached
        if key != cached_key:
            table = tabulate_observations(
                self.system, point, self.data, self._missing_steps, self._bulk_sds
            )
            self._cached = key, table
        if table is None:
            return None
        return table._replace(
            lower=table.lower.copy(), upper=table.upper.copy(), limits=table.limits.copy()
        )


def _workspace(panels: int, pieces: int) -> Workspace:
    """This thread's workspace, or for a rare large job a new one that will not be kept."""
    work = getattr(_thread_local, "work", None)
    if work is None or len(work.panels) < panels or len(work.pieces) < pieces:
        work = new_workspace(panels, pieces)
        if max(panels, pieces) <= _MAX_CACHED_SIZE:
            _thread_local.work = work
    return work
