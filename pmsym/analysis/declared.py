"""Dynamics whose transition is any function, and whose states are the draws of a trace.

Their likelihood comes from a guided particle filter (Doucet, Godsill and Andrieu, 2000), which runs
for many posterior draws at once. Its arrays have shape (particles, S).
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from pmsym._common import Floats
from pmsym.analysis.dynamics import Draws, Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.readings import Parameters, Reading
from pmsym.readings.guide import Guide, guide_of_draws

#: The particles of each draw, and the draws that are filtered together.
_PARTICLES, _TOGETHER = 96, 250
#: The data before a backtest's start that the filter runs over.
_REMEMBERED = 20
#: A proposal's degrees of freedom.
_TAILS = 5.0


class Declared(Dynamics):
    """The function of a `StateSpace`.

    `evaluate(sloped, arguments)` is f or its slopes, given the last states and then the parameters
    of these `names`. The draws also hold `first_mean` and `first_sd`, of shape (S, lags), which
    are the moments of the first states' prior. The data point to states within `span`.
    """

    name, first_step, lanes, long_steps = "declared", 1, 200, 3000
    filters = True
    #: The known future of each path that has one.
    futures: Mapping[str, Floats] = {}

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

    def log_likelihood_terms(self, fitted: Fitted) -> Floats:
        """Each datum's log probability given those before it."""
        rng = np.random.default_rng(0)
        parts = (slice(first, first + _TOGETHER) for first in range(0, len(fitted), _TOGETHER))
        terms = [[term for term, _ in self._filter(fitted.take(part), 0, rng)] for part in parts]
        return np.hstack(terms).T[:, ~self.reading.missing(fitted.data)]

    def predict_one_step(
        self, fitted: Fitted, start: int, repeats: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        if start < self.lags:
            raise ValueError(f"A step reads {self.lags} states, so start must be at least that.")
        first = max(start - _REMEMBERED - max(self.lags - _REMEMBERED, 0), 0)
        terms, states = [], []
        for term, past in itertools.islice(self._filter(fitted, first, rng), start - first, None):
            terms.append(term)
            states.append([particles[:repeats] for particles in past[::-1]])
        return np.transpose(terms), np.transpose(states, (3, 0, 2, 1))

    def _filter(
        self, fitted: Fitted, first: int, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, list[Floats]]]:
        """For each datum from the `first`: its log predictive density, and the particles before it.

        Three particles in four are proposed by the transition and the guide together, and one by
        the transition alone, which keeps the weights bounded.

        Chaos with little noise can leave every particle behind, for many steps on end. So where a
        draw has its own states they are kept as particle 0, as in the conditional filter of
        Andrieu, Doucet and Holenstein (2010).
        """
        if not self.reading.has_log_density:
            raise ValueError(
                f"The particle filter needs the density of the {self.reading.name} reading in "
                "NumPy. Give its class a log_density method."
            )
        centres, precisions = self.guide(fitted)
        columns = np.arange(len(fitted))
        guided = (np.arange(_PARTICLES) % 4 > 0)[:, None]
        # Evenly spread quantiles, with one random shift for each draw, stand in for random ones.
        offsets = np.empty((_PARTICLES, len(fitted)))
        shifts = rng.uniform(1e-9, 1, len(fitted))
        for part in (guided[:, 0], ~guided[:, 0]):
            places = np.arange(part.sum())[:, None] + shifts
            offsets[part] = stats.t.ppf(places / part.sum(), _TAILS)

        kept = None if fitted.orbits is None else self.to_working(fitted.orbits)
        past: list[Floats] = []
        for i, datum in enumerate(fitted.data[first:], first):
            now: Any = fitted.at_step(i)
            if (k := len(past)) < self.lags:
                mean, sd, nu = now["first_mean"][:, k], now["first_sd"][:, k], None
            else:
                mean, sd, nu = self.step(now, past), now["sigma"], now.get("nu")
            variance = 1 / (sd**-2 + precisions[:, i])
            near = variance * (mean / sd**2 + precisions[:, i] * centres[:, i])
            y = np.where(guided, near + np.sqrt(variance) * offsets, mean + sd * offsets)
            if kept is not None:
                y[0] = kept[:, i]
            with np.errstate(all="ignore"):
                proposal = 0.75 * _student(y, near, np.sqrt(variance)) + 0.25 * _student(
                    y, mean, sd
                )
                log_weights = _log_noise((y - mean) / sd, nu) - np.log(sd * proposal)
                if not np.isnan(datum):
                    at = Parameters(np.empty(0), sd, {k: now[k] for k in self.reading.parameters})
                    log_weights = log_weights + self.log_datum(at, datum, y)
            log_weights = np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300)
            yield logsumexp(log_weights, axis=0) - np.log(_PARTICLES), past
            ancestors = _resample(softmax(log_weights, axis=0), rng)
            if kept is not None:
                ancestors[0] = 0
            past = [particles[ancestors, columns] for particles in [y, *past][: self.lags]]


class Nonparametric(Declared):
    """A transition that was learned from the data, which has too many parameters for few draws."""

    nonparametric, least_ess = True, 25.0

    def backtest_size(self, count: int) -> tuple[int, int]:
        return int(np.clip(30_000 // count, 250, 1000)), 1


def _resample(weights: Floats, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling of all the columns at once, each shifted to a unit interval apart."""
    particles, draws = weights.shape
    columns = np.arange(draws)
    totals = (np.cumsum(weights, axis=0) + columns).T.ravel()
    points = (rng.permutation(particles)[:, None] + rng.random(draws)) / particles
    chosen = np.searchsorted(totals, points + columns) - particles * columns
    return np.clip(chosen, 0, particles - 1)


def _student(y: Floats, mean: Floats, sd: Floats) -> Floats:
    falling = (1 + ((y - mean) / sd) ** 2 / _TAILS) ** ((_TAILS + 1) / 2)
    return stats.t.pdf(0, _TAILS) / sd / falling


def _log_noise(x: Floats, nu: Floats | None) -> Floats:
    """The log density of a standardised residual, which is Student's if there is a ν."""
    if nu is None:
        return stats.norm.logpdf(0) - 0.5 * x * x
    return stats.t.logpdf(0, nu) - (nu + 1) / 2 * np.log1p(x * x / nu)
