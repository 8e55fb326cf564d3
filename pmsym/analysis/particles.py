"""A guided particle filter (Doucet, Godsill and Andrieu, 2000), for many posterior draws at once.

It gives log p(z_i | z_1, …, z_{i−1}, parameters). The variables of one step are taken in turn, each
given those before it, so that a step of D variables needs no more particles than a step of one.
Given k of a step's standardised noises e, the next is Student's t with ν + k degrees of freedom and
the squared scale (ν + Σe²) / (ν + k).

Arrays have shape (particles, S).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from pmsym._common import Floats
from pmsym.analysis.fitted import Fitted
from pmsym.readings import Parameters

if TYPE_CHECKING:
    from pmsym.analysis.declared import Declared

#: Among the draws, the lower Cholesky factor of the correlations of one step's noises; (S, D, D).
NOISE_FACTOR = "noise factor"
_PARTICLES = 96
#: A proposal's degrees of freedom.
_TAILS = 5.0
#: Three particles in four are proposed by the transition and the guide together, and one by the
#: transition alone, which keeps the weights bounded.
_GUIDED = (np.arange(_PARTICLES) % 4 > 0)[:, None]


class _Variable:
    """One variable's observation model, with what guides its particles."""

    def __init__(self, fitted: Fitted, rng: np.random.Generator) -> None:
        self.dynamics = cast("Declared", fitted.dynamics)
        if not (reading := self.dynamics.reading).has_log_density:
            raise ValueError(
                f"The particle filter needs the density of the {reading.name} reading in NumPy. "
                "Give its class a log_density method."
            )
        self.fitted = replace(fitted, draws=self.dynamics.filtering_draws(fitted))
        self.guide = self.dynamics.guide(fitted)
        # Evenly spread quantiles, with one random shift for each draw, stand in for random ones.
        self.offsets = np.empty((_PARTICLES, len(fitted)))
        shifts = rng.uniform(1e-9, 1, len(fitted))
        for part in (_GUIDED[:, 0], ~_GUIDED[:, 0]):
            places = np.arange(part.sum())[:, None] + shifts
            self.offsets[part] = stats.t.ppf(places / part.sum(), _TAILS)

    def propose(
        self, i: int, mean: Floats, sd: Floats, nu: Floats | None, kept: Floats | None
    ) -> tuple[Floats, Floats]:
        """Particles for the state at position i, given its transition, and their log weights."""
        centre, precision = (part[:, i] for part in self.guide)
        variance = 1 / (sd**-2 + precision)
        near = variance * (mean / sd**2 + precision * centre)
        y = np.where(_GUIDED, near + np.sqrt(variance) * self.offsets, mean + sd * self.offsets)
        if kept is not None:
            y[0] = kept[:, i]
        proposal = 0.75 * _student(y, near, np.sqrt(variance)) + 0.25 * _student(y, mean, sd)
        log_weights = _log_noise((y - mean) / sd, nu) - np.log(sd * proposal)
        if not np.isnan(datum := self.fitted.data[i]):
            now: Any = self.fitted.at_step(i)
            at = Parameters(np.empty(0), sd, {k: now[k] for k in self.dynamics.reading.parameters})
            log_weights = log_weights + self.dynamics.log_datum(at, datum, y)
        return y, np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300)


def particle_filter(
    fitted: Fitted, first: int, rng: np.random.Generator
) -> Iterator[tuple[Floats, list[Floats]]]:
    """For each datum from the `first`: its log predictive density, and the particles before it.

    Chaos with little noise can leave every particle behind, for many steps on end. So where a draw
    has its own states they are kept as particle 0, as in the conditional filter of Andrieu, Doucet
    and Holenstein (2010).
    """
    dynamics, columns = fitted.dynamics, np.arange(len(fitted))
    variables = [_Variable(fit, rng) for fit in replace(fitted, orbits=None).by_variable]
    factor = fitted.draws.get(NOISE_FACTOR, np.eye(len(variables))[None])
    nus = [x.fitted.draws["nu"] for x in variables if "nu" in x.fitted.draws]
    nu = np.min(nus, axis=0) if nus else None
    kept: list[Any] = [None] * len(variables)
    if fitted.orbits is not None:
        kept = dynamics.split(dynamics.to_working(fitted.orbits))

    past: list[Floats] = []
    for i in range(first, len(fitted.data)):
        initial = len(past) < dynamics.lags
        means = [] if initial else dynamics.split(dynamics.step(fitted.at_step(i), past))
        states: list[Floats] = []
        noises: list[Floats] = []
        terms, lineage = [], np.arange(_PARTICLES)[:, None] + 0 * columns
        for k, variable in enumerate(variables):
            now = variable.fitted.at_step(i)
            with np.errstate(all="ignore"):
                if initial:
                    mean, sd = (now[name][:, len(past)] for name in ("first_mean", "first_sd"))
                    y, log_weights = variable.propose(i, mean, sd, None, kept[k])
                else:
                    mean = np.broadcast_to(means[k], lineage.shape)[lineage, columns]
                    shift, sd, widening = _given_earlier(factor[:, k], now["sigma"], nu, noises)
                    df = None if nu is None else nu + k
                    y, log_weights = variable.propose(i, mean + shift, sd * widening, df, kept[k])
                    noises.append((y - mean - shift) / sd)
            terms.append(logsumexp(log_weights, axis=0) - np.log(_PARTICLES))
            ancestors = _resample(softmax(log_weights, axis=0), rng)
            if kept[k] is not None:
                ancestors[0] = 0
            lineage = lineage[ancestors, columns]
            states = [x[ancestors, columns] for x in [*states, y]]
            noises = [x[ancestors, columns] for x in noises]
        yield dynamics.join(terms), past
        past = [dynamics.join(states), *(x[lineage, columns] for x in past[: dynamics.lags - 1])]


def _given_earlier(
    row: Floats, sigma: Floats, nu: Floats | None, noises: list[Floats]
) -> tuple[Any, Floats, Any]:
    """A residual's mean and scale given the step's earlier `noises`, and Student's factor on that.

    `row` is this variable's of the `NOISE_FACTOR`.
    """
    shift = sigma * sum(row[:, j] * noise for j, noise in enumerate(noises))
    squares = sum(noise**2 for noise in noises)
    widening = 1.0 if nu is None else np.sqrt((nu + squares) / (nu + len(noises)))
    return shift, sigma * row[:, len(noises)], widening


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
