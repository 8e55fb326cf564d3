"""Dynamics whose transition is any function, and whose states are the draws of a trace."""

import itertools
from abc import ABC
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pmsym._common import Floats
from pmsym.analysis.dynamics import Draws, Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.particles import particle_filter
from pmsym.readings import Parameters, Reading
from pmsym.readings.guide import Guide, guide_of_draws

#: The draws that are filtered together.
_TOGETHER = 250
#: The data before a backtest's start that the filter runs over.
_REMEMBERED = 20


class ParticleFiltered(Dynamics, ABC):
    """Dynamics whose likelihood comes from the particle filter."""

    name, first_step, filters = "declared", 1, True
    # A step is interpreted, so it costs about the same for one draw as for all.
    lanes, long_steps, attempts = 200, 3000, 2

    def log_likelihood_terms(self, fitted: Fitted) -> Floats:
        """Each datum's log probability given those before it."""
        rng, by_part = np.random.default_rng(0), []
        for first in range(0, len(fitted), _TOGETHER):
            sites = fitted.take(slice(first, first + _TOGETHER)).by_site
            by_part.append([term for site in sites for term, _ in particle_filter(site, 0, rng)])
        return np.hstack(by_part).swapaxes(0, 1)[:, ~self.reading.missing(fitted.data)]

    def predict_one_step(
        self, fitted: Fitted, start: int, repeats: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        if start < self.lags:
            raise ValueError(f"A step reads {self.lags} states, so start must be at least that.")
        first = max(start - _REMEMBERED - max(self.lags - _REMEMBERED, 0), 0)
        terms, states = [], []
        for term, past in itertools.islice(
            particle_filter(fitted, first, rng), start - first, None
        ):
            terms.append(term)
            states.append([particles[:repeats] for particles in past[::-1]])
        return np.swapaxes(terms, 0, 1), np.moveaxis(np.array(states), (3, 2), (0, 2))


def lag_name(lag: int, variable: str | None = None) -> str:
    """What a past state is called among a map's inputs. One variable alone needs no name."""
    return f"lag {lag}" if variable is None else f"{variable}, lag {lag}"


def own_lags_first(k: int, variables: int, lags: int, inputs: int) -> list[int]:
    """The places of all the inputs in the order in which variable k's `Declared` takes them.

    The inputs begin with the states of the last step, then those of the step before, and so on.
    """
    own = range(k, lags * variables, variables)
    return [*own, *(j for j in range(inputs) if j not in own)]


def causes_of(k: int, variables: Sequence[str], lags: int) -> dict[str, tuple[int, int]]:
    """The `causes` of variable k: each other variable's place and lag, by the input's name."""
    return {
        lag_name(lag, name): (j, lag)
        for lag in range(1, lags + 1)
        for j, name in enumerate(variables)
        if j != k
    }


class Declared(ParticleFiltered):
    """The function of a `StateSpace`, or one variable of it.

    `evaluate(sloped, arguments)` is f or its slopes, given the last states and then the parameters
    of these `names`. The draws also hold `first_mean` and `first_sd`, of shape (S, lags), which
    are the moments of the first states' prior. The data point to states within `span`.
    """

    #: The known future of each path that has one.
    futures: Mapping[str, Floats] = {}
    #: The first parameters, if they are other variables' past states. `jacobian` has their slopes.
    causes: Mapping[str, tuple[int, int]] = {}

    def __init__(
        self,
        evaluate: Callable[[bool, Sequence[Floats]], list[Floats]],
        names: list[str],
        lags: int,
        reading: Reading,
        log: bool,
        span: tuple[float, float],
    ) -> None:
        self._evaluate, self.parameters = evaluate, dict.fromkeys(names)
        self.lags, self.reading, self.logarithmic = lags, reading, log
        lower, upper = span
        width = (upper - lower) or 1.0
        self.domain = lower - width, upper + width
        self.limits = lower - 50 * width, upper + 50 * width

    def step(self, draws: Draws, past: Sequence[Floats]) -> Floats:
        return self._evaluate(False, [*past, *(draws[name] for name in self.parameters)])[0]

    def jacobian(self, draws: Draws, past: Sequence[Floats]) -> Sequence[Floats]:
        return self._evaluate(True, [*past, *(draws[name] for name in self.parameters)])

    def future(self, fitted: Fitted, steps: int, rng: np.random.Generator) -> dict[str, Floats]:
        unbroken = {name: x[np.cumsum(np.isnan(x)) == 0] for name, x in self.futures.items()}
        return {name: x[None, :steps] for name, x in unbroken.items() if len(x)}

    def noise_share(self, draws: Draws, data: np.ndarray) -> Floats:
        guide = self.guide(Fitted(self, data, draws))
        centres, precisions = (part[:, ~self.reading.missing(data)] for part in guide)
        variance = draws["sigma"] ** 2 + 1 / np.median(precisions)
        return np.sqrt(variance / centres.var(axis=1).mean())

    def guide(self, fitted: Fitted) -> Guide:
        """Where each datum puts its state, and with what precision; each of shape (S, n)."""
        at = {k: fitted.paths.get(k, fitted.draws[k][:, None]) for k in self.reading.parameters}
        guide = guide_of_draws(self.reading, at, fitted.data, self.logarithmic)
        return Guide(*(np.broadcast_to(part, (len(fitted), len(fitted.data))) for part in guide))

    def log_datum(self, at: Parameters, datum: float, working: Floats) -> Floats:
        """log p(z | y) of one datum, at some states in the working coordinate."""
        return self.reading.log_density(at, np.array(datum), self.to_states(working))

    def filtering_draws(self, fitted: Fitted) -> Draws:
        """The draws with the σ and ν that the particle filter is to take."""
        return fitted.draws


class Nonparametric(Declared):
    """A transition that was learned from the data, which has too many parameters for few draws."""

    nonparametric, least_ess = True, 25.0

    def backtest_size(self, count: int) -> tuple[int, int]:
        return int(np.clip(30_000 // count, 250, 1000)), 1
