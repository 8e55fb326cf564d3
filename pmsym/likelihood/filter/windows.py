"""One-step-ahead predictive densities, and the likelihood of data with gross outliers.

The backward filter gives no predictive density by itself. But the state forgets its past, so

    p(z_i | z_1, …, z_{i−1}) ≈ p(z_{i−m}, …, z_i) / p(z_{i−m}, …, z_{i−1}),

a ratio of the likelihoods of two short windows of the data.
"""

import bisect
import math

import numpy as np
from scipy.special import logsumexp

from pmsym._common import Floats
from pmsym.likelihood.filter import FULL, NoisyLikelihood, Tolerance
from pmsym.maps import Map
from pmsym.readings import Parameters, Reading, Symbols
from pmsym.system import System

#: The range of m, the number of earlier data on which a datum is taken to depend.
_MIN_MEMORY, _MAX_MEMORY = 8, 64
#: The most data that `log_likelihood` treats as outliers. With more, the parameters are to blame.
_MAX_OUTLIERS = 5
#: An outlier's density is summed over the states of this many steps to each side of it.
_TAIL_STEPS = 2
#: The size of the uniform part of the grid for each of those states.
_TAIL_NODES = 200


def centres_and_widths(
    reading: Reading, at: Parameters, data: np.ndarray, map: Map
) -> tuple[Floats, Floats]:
    """The centre and the width of each datum's observation density, in the working coordinate."""
    with np.errstate(all="ignore"):
        weights = reading.weights(at, data, map)
        return map.to_working(weights.centre), weights.working_width(map)


class Windows:
    """Likelihoods of windows of one sequence, at one value of the parameters.

    `data` is a copy, in which a caller may set outliers to NaN. `known` lists the indices of the
    data that were not missing at first.
    """

    def __init__(
        self, system: System, data: np.ndarray, at: Parameters, tolerance: Tolerance = FULL
    ) -> None:
        self.system = system
        self.data = data.copy()
        self.at = at
        self.tolerance = tolerance
        self.known = np.flatnonzero(~system.reading.missing(data))
        self._restarted = system.restarted()
        self._memory = _MAX_MEMORY
        if not isinstance(system.reading, Symbols) and len(self.known):
            # Earlier data are forgotten once the process noise has grown to the observation noise.
            width = np.median(
                centres_and_widths(system.reading, at, data[self.known], system.map)[1]
            )
            self._memory = int(min(_MIN_MEMORY + 2 * width / (at.sigma + 1e-300), _MAX_MEMORY))

    def first(self, i: int) -> int:
        """The start of the window that predicts datum i. Missing data do not count towards m."""
        earlier = np.searchsorted(self.known, i) - self._memory
        return int(self.known[earlier]) if earlier > 0 else 0

    def likelihood(self, first: int, stop: int, without: int | None = None) -> NoisyLikelihood:
        """The likelihood of data[first:stop], with the datum at index `without` left out."""
        data = self.data[first:stop].copy()
        if without is not None:
            data[without - first] = np.nan
        return NoisyLikelihood(self._restarted if first else self.system, data, self.tolerance)

    def log_predictive(self, i: int) -> float:
        """The log predictive density of datum i, given those before it."""
        first = self.first(i)
        joint = self.likelihood(first, i + 1).at(self.at)
        past = self.likelihood(first, i).at(self.at) if i and joint > -np.inf else 0.0
        return joint - past if past > -np.inf else -np.inf

    def likeliest_outlier(self, i: int, outlier_log_density: Floats | None = None) -> int:
        """The index of the likeliest outlier, among a surprising datum i and the two before it.

        `outlier_log_density` is the log density that each datum has if it is an outlier.
        """
        if outlier_log_density is None:
            outlier_log_density = np.zeros(i + 1)
        suspects = [k for k in range(i, max(i - 3, -1), -1) if not np.isnan(self.data[k])]
        first = self.first(suspects[-1])
        # The next datum helps to tell, unless it is an outlier too.
        for stop in (i + 2, i + 1):
            scores = [
                self.likelihood(first, stop, k).at(self.at) + outlier_log_density[k]
                for k in suspects
            ]
            if max(scores) > -np.inf:
                break
        return suspects[int(np.argmax(scores))]

    def tail_log_density(self, i: int, datum: float, stop: int) -> float:
        """The log density of a `datum` at i, given its neighbours before `stop`, far in the tail.

        This serves where the backward filter underflows. It is a forward grid filter in logarithms,
        over the few steps round i. A σ that the grid cannot resolve counts as one that it can.
        """
        map, reading, at = self.system.map, self.system.reading, self.at
        if not reading.has_log_density:
            return -np.inf
        window = self.data[max(i - _TAIL_STEPS, 0) : min(i + _TAIL_STEPS + 1, stop)].copy()
        target = min(i, _TAIL_STEPS)
        window[target] = datum
        centres, widths = centres_and_widths(reading, at, window, map)
        ends = np.clip([np.nanmin(centres), np.nanmax(centres)], *map.limits)
        grid = np.linspace(min(ends[0], map.domain[0]), max(ends[1], map.domain[1]), _TAIL_NODES)
        sigma = max(at.sigma, min(grid[1] - grid[0], 0.5 * float(np.nanmin(widths))))
        means = map.values(at.theta, grid)
        # Shape (2, nodes). Row 0 includes the datum's observation density, and row 1 does not.
        log_masses = np.zeros((2, _TAIL_NODES))
        for k, z in enumerate(window):
            # The grid is refined round the datum, and at the images of the heaviest nodes.
            near_datum = [] if np.isnan(z) else centres[k] + widths[k] * np.linspace(-6, 6, 25)
            predicted = means[np.argsort(-log_masses, axis=1)[:, :30]].ravel()
            nodes = np.unique(np.clip([*grid, *near_datum, *predicted], *map.limits))
            weights = np.minimum(np.gradient(nodes) / (math.sqrt(2 * math.pi) * sigma), 1.0)
            log_transition = -0.5 * ((nodes[:, None] - means) / sigma) ** 2
            log_masses = logsumexp(log_transition + log_masses[:, None], axis=2) + np.log(weights)
            if not np.isnan(z):
                rows = 1 if k == target else 2
                log_masses[:rows] += reading.log_density(at, z, map.to_states(nodes))
            means = map.values(at.theta, nodes)
        joint, marginal = logsumexp(log_masses, axis=1)
        return float(joint - marginal) if marginal > -np.inf else -np.inf


def log_likelihood_with_outliers(system: System, data: Floats, at: Parameters) -> float:
    """The log-likelihood of values or counts, a few of which lie beyond the filter's tails.

    Outliers are found by bisection and left out, until the rest have a finite likelihood. Each is
    then put back with its `tail_log_density`.
    """
    if not system.map.allows(at.theta):
        return -np.inf
    windows = Windows(system, data, at)
    n = len(data)
    outliers: list[int] = []

    def prefix_is_impossible(i: int) -> bool:
        return windows.likelihood(0, i + 1).at(at) == -np.inf

    while (total := windows.likelihood(0, n).at(at)) == -np.inf:
        i = bisect.bisect(range(n - 1), False, key=prefix_is_impossible)
        if len(outliers) == _MAX_OUTLIERS or np.isnan(windows.data[i]):
            return -np.inf
        outliers.append(windows.likeliest_outlier(i))
        windows.data[outliers[-1]] = np.nan
    for i in outliers:
        total += windows.tail_log_density(i, data[i], n)
        windows.data[i] = data[i]
    return total
