"""The function of a `StateSpace` as `Dynamics`, whose states are the draws of a trace."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from pmsym._common import Floats
from pmsym.analysis.dynamics import Draws, Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.readings import Parameters, Reading

#: The particles of each draw, and the draws that are filtered together.
_PARTICLES, _TOGETHER = 96, 250
#: The data before a backtest's start that the filter runs over.
_REMEMBERED = 20
#: A proposal's degrees of freedom.
_TAILS = 5.0


class Declared(Dynamics):
    """`evaluate(sloped, arguments)` gives the mean or the slopes, from the last states and `names`.

    Beside those the draws hold `first_mean` and `first_sd`, and `guide` is (centres, precisions):
    where each datum puts its state in each draw.
    """

    name, first_step, lanes, long_steps = "declared", 1, 200, 3000

    def __init__(
        self,
        evaluate: Callable[[bool, Sequence[Floats]], list[Floats]],
        names: list[str],
        lags: int,
        reading: Reading,
        log: bool,
        guide: tuple[Floats, Floats],
    ) -> None:
        self._evaluate, self._guide, self.parameters = evaluate, guide, dict.fromkeys(names)
        self.lags, self.reading, self.logarithmic = lags, reading, log
        lower, upper = float(guide[0].min()), float(guide[0].max())
        span = (upper - lower) or 1.0
        self.domain, self.limits = (
            (lower - span, upper + span),
            (lower - 50 * span, upper + 50 * span),
        )

    def step(self, draws: Draws, past: Sequence[Floats]) -> Floats:
        return self._evaluate(False, [*past, *(draws[name] for name in self.parameters)])[0]

    def jacobian(self, draws: Draws, past: Sequence[Floats]) -> Sequence[Floats]:
        return self._evaluate(True, [*past, *(draws[name] for name in self.parameters)])

    def noise_share(self, draws: Draws, data: np.ndarray) -> Floats:
        centres, precisions = (x[:, ~self.reading.missing(data)] for x in self._guide)
        return np.sqrt(
            (draws["sigma"] ** 2 + 1 / np.median(precisions)) / centres.var(axis=1).mean()
        )

    def guide(self, fitted: Fitted) -> tuple[Floats, Floats]:
        """Give each draw a line with where each datum puts its state, and one of precisions."""
        return self._guide

    def log_datum(self, at: Parameters, datum: float, working: Floats) -> Floats:
        """Give a datum's log probability at some states."""
        return self.reading.log_density(at, datum, self.to_states(working))  # type: ignore[arg-type]

    def log_likelihood_terms(self, fitted: Fitted) -> Floats:
        """Give each datum's log probability given those before it, by a particle filter."""
        rng, (centres, precisions) = np.random.default_rng(0), self.guide(fitted)
        parts = (slice(first, first + _TOGETHER) for first in range(0, len(fitted), _TOGETHER))
        terms = [
            [term for term, _ in self._filter(fitted.take(k), centres[k], precisions[k], 0, rng)]
            for k in parts
        ]
        return np.hstack(terms).T[:, ~self.reading.missing(fitted.data)]

    def foretell(
        self, fitted: Fitted, start: int, repeats: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        first = max(start - _REMEMBERED, 0)
        steps = self._filter(fitted, *self.guide(fitted), first, rng)
        later = itertools.islice(steps, start - first, None)
        terms, states = zip(
            *((own, [x[:repeats] for x in past[::-1]]) for own, past in later), strict=True
        )
        return np.transpose(terms), np.transpose(states, (3, 0, 2, 1))

    def _filter(
        self,
        fitted: Fitted,
        centres: Floats,
        precisions: Floats,
        first: int,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Floats, list[Floats]]]:
        """Give each datum from the `first` its terms, and particles of the states before it.

        Three particles in four are proposed by the step and the datum, and one by the step alone.
        """
        shape, columns = (_PARTICLES, len(fitted)), np.arange(len(fitted))
        led = (np.arange(_PARTICLES) % 4 > 0)[:, None]
        # Evenly spread quantiles, with one random shift for each draw, stand in for random ones.
        offsets, shifts = np.empty(shape), rng.uniform(1e-9, 1, len(fitted))
        for part in (led[:, 0], ~led[:, 0]):
            places = np.arange(part.sum())[:, None] + shifts
            offsets[part] = stats.t.ppf(places / part.sum(), _TAILS)
        past: list[Floats] = []
        for i, datum in enumerate(fitted.data[first:], first):
            now: dict[str, Any] = {
                **fitted.draws,
                **{name: x[:, i] for name, x in fitted.paths.items()},
            }
            if (k := len(past)) < self.lags:
                mean, sd, nu = now["first_mean"][:, k], now["first_sd"][:, k], None
            else:
                mean, sd, nu = self.step(now, past), now["sigma"], now.get("nu")
            joint = 1 / (sd**-2 + precisions[:, i])
            near, width = joint * (mean / sd**2 + precisions[:, i] * centres[:, i]), np.sqrt(joint)
            y = np.where(led, near + width * offsets, mean + sd * offsets)
            with np.errstate(all="ignore"):
                proposal = 0.75 * _student(y, near, width, _TAILS) + 0.25 * _student(
                    y, mean, sd, _TAILS
                )
                logs = _log_noise((y - mean) / sd, nu) - np.log(sd * proposal)
                if not np.isnan(datum):
                    at = Parameters(np.empty(0), sd, {k: now[k] for k in self.reading.parameters})
                    logs = logs + self.log_datum(at, datum, y)
            logs = np.nan_to_num(logs, nan=-1e300, neginf=-1e300)
            yield logsumexp(logs, axis=0) - np.log(_PARTICLES), past
            # Systematic resampling of all the columns at once, each shifted to its own stretch.
            totals = (np.cumsum(softmax(logs, axis=0), axis=0) + columns).T.ravel()
            points = (rng.permutation(_PARTICLES)[:, None] + rng.random(len(fitted))) / _PARTICLES
            chosen = np.searchsorted(totals, points + columns) - _PARTICLES * columns
            chosen = np.clip(chosen, 0, shape[0] - 1)
            past = [x[chosen, columns] for x in [y, *past][: self.lags]]


def _student(y: Floats, mean: Floats, sd: Floats, nu: float) -> Floats:
    return stats.t.pdf(0, nu) / sd / (1 + ((y - mean) / sd) ** 2 / nu) ** ((nu + 1) / 2)


def _log_noise(x: Floats, nu: Floats | None) -> Floats:
    if nu is None:
        return stats.norm.logpdf(0) - 0.5 * x * x
    return stats.t.logpdf(0, nu) - (nu + 1) / 2 * np.log1p(x * x / nu)
