"""The likelihood of a few data at a time: what each datum adds, and which are out of all reach."""

import bisect
import math

import numpy as np
from scipy.special import logsumexp

from pmsym._common import Floats
from pmsym.likelihood.filter import FULL, NoisyLikelihood, Tolerance
from pmsym.maps import Map
from pmsym.readings import Parameters, Reading, Symbols
from pmsym.system import System

#: The fewest and the most earlier data on which a datum is taken to depend.
_SHORTEST, _LONGEST = 8, 64
#: The most data that `log_likelihood` takes for wild. With more, the parameters are to blame.
_MOST_WILD = 5
#: The far tail is summed over the states of so many steps to each side, on so many even nodes.
_NEAR, _NODES = 2, 200


def located(reading: Reading, at: Parameters, data: np.ndarray, map: Map) -> tuple[Floats, Floats]:
    """Give the state that each datum points to, and how closely, in the working coordinate."""
    with np.errstate(all="ignore"):
        weights = reading.weights(at, data, map)
        return map.to_working(weights.centre), weights.working_width(map)


class Stretches:
    """One sequence at one value of the parameters. Its `data` are a copy, to leave some out of."""

    def __init__(
        self, system: System, data: np.ndarray, at: Parameters, tolerance: Tolerance = FULL
    ) -> None:
        self.system, self.data, self.at, self.tolerance = system, data.copy(), at, tolerance
        self.known = np.flatnonzero(~system.reading.missing(data))
        self._restarted, self._memory = system.restarted(), _LONGEST
        if not isinstance(system.reading, Symbols) and len(self.known):
            # Noise blots out what earlier data said once it has grown to the reading's own width.
            width = np.median(located(system.reading, at, data[self.known], system.map)[1])
            self._memory = int(min(_SHORTEST + 2 * width / (at.sigma + 1e-300), _LONGEST))

    def first(self, i: int) -> int:
        """Give the place from which the data bear on datum i."""
        earlier = np.searchsorted(self.known, i) - self._memory
        return int(self.known[earlier]) if earlier > 0 else 0

    def likelihood(self, first: int, stop: int, without: int | None = None) -> NoisyLikelihood:
        """Give the likelihood of the data from `first` to before `stop`, with one perhaps lost."""
        data = self.data[first:stop].copy()
        if without is not None:
            data[without - first] = np.nan
        return NoisyLikelihood(self._restarted if first else self.system, data, self.tolerance)

    def term(self, i: int) -> float:
        """Give the log probability of datum i, given those before it."""
        first = self.first(i)
        with_it = self.likelihood(first, i + 1).at(self.at)
        before = self.likelihood(first, i).at(self.at) if i and with_it > -np.inf else 0.0
        return with_it - before if before > -np.inf else -np.inf

    def culprit(self, i: int, worth: Floats | None = None) -> int:
        """Tell whether datum i is surprising by its own fault, or by that of one just before it.

        `worth` is the log probability that each datum has as a wild one.
        """
        suspects = [k for k in range(i, max(i - 3, -1), -1) if not np.isnan(self.data[k])]
        first, worth = self.first(suspects[-1]), np.zeros(i + 1) if worth is None else worth
        # The next datum helps to tell, unless it is wild too.
        for stop in (i + 2, i + 1):
            scores = [self.likelihood(first, stop, k).at(self.at) + worth[k] for k in suspects]
            if max(scores) > -np.inf:
                break
        return suspects[int(np.argmax(scores))]

    def far_term(self, i: int, datum: float, stop: int) -> float:
        """Give the log probability of a `datum` at i, given the others before `stop`.

        This serves where the filter underflows. It sums in logarithms over a grid of the states
        nearby, and a σ that the grid cannot resolve counts as one that it can.
        """
        if not self.system.reading.has_log_density:
            return -np.inf
        data = self.data[max(i - _NEAR, 0) : min(i + _NEAR + 1, stop)].copy()
        data[place := min(i, _NEAR)] = datum
        map, reading, at = self.system.map, self.system.reading, self.at
        centres, widths = located(reading, at, data, map)
        ends = np.clip([np.nanmin(centres), np.nanmax(centres)], *map.limits)
        even = np.linspace(min(ends[0], map.domain[0]), max(ends[1], map.domain[1]), _NODES)
        sigma = max(at.sigma, min(even[1] - even[0], 0.5 * float(np.nanmin(widths))))
        # One line of weights takes the datum in, and the other does not.
        means, logs = map.values(at.theta, even), np.zeros((2, _NODES))
        for k, z in enumerate(data):
            close = [] if np.isnan(z) else centres[k] + widths[k] * np.linspace(-6, 6, 25)
            likely = means[np.argsort(-logs, axis=1)[:, :30]].ravel()
            nodes = np.unique(np.clip([*even, *close, *likely], *map.limits))
            gaps = np.minimum(np.gradient(nodes) / (math.sqrt(2 * math.pi) * sigma), 1.0)
            steps = -0.5 * ((nodes[:, None] - means) / sigma) ** 2
            logs = logsumexp(steps + logs[:, None], axis=2) + np.log(gaps)
            if not np.isnan(z):
                logs[: 1 if k == place else 2] += reading.log_density(at, z, map.to_states(nodes))
            means = map.values(at.theta, nodes)
        with_it, without = logsumexp(logs, axis=1)
        return float(with_it - without) if without > -np.inf else -np.inf


def with_wild_data(system: System, data: Floats, at: Parameters) -> float:
    """Give the log-likelihood of values or counts, a few of which the filter cannot reach."""
    if not system.map.allows(at.theta):
        return -np.inf
    own, n = Stretches(system, data, at), len(data)
    wild: list[int] = []

    def fails(i: int) -> bool:
        return own.likelihood(0, i + 1).at(at) == -np.inf

    while (total := own.likelihood(0, n).at(at)) == -np.inf:
        i = bisect.bisect(range(n - 1), False, key=fails)
        if len(wild) == _MOST_WILD or np.isnan(own.data[i]):
            return -np.inf
        wild.append(own.culprit(i))
        own.data[wild[-1]] = np.nan
    for i in wild:
        total += own.far_term(i, data[i], n)
        own.data[i] = data[i]
    return total
