"""How chaotic the fitted system is in the long run, noise included."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pmsym._common import FLOAT_SIGMA, Booleans, Floats, Integers, seeded_map
from pmsym._compat.jit import kernel
from pmsym.analysis.dynamics import Dynamics
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.summaries import describe_draws
from pmsym.files.clock import Clock

_DRAWS = 200
#: The burn-in of each attempt at an orbit. Where all escape, the last ones make do with little.
_BURN_INS = [500] * 20 + [5] * 40
_SHORTEST, _LONGEST = 1000, 20_000
#: The sd of the exponent among maps that give the same symbols, and that of one step's stretch.
_SHAPE_ERROR, _STRETCH_ERROR = 0.035, 0.4
#: The most steps of the data's own orbit that are followed.
_FOLLOWED = 2000
#: A learned map is chaotic only above this exponent, which keeps out walks and quasi-periodic
#: series. One that reads no state has an exponent of minus infinity, and is given the `LOWEST`.
MARGIN, LOWEST = 0.02, -5.0
#: Noise hides a fold or a kink, which a learned map then rounds off, however long the series. The
#: exponent's relative error is this times the root of the noise, as a share of the series' sd.
_FOLD_ERROR = 0.3


@kernel
def _log_growth(jacobians: Floats, first: int, ends: Integers) -> Floats:
    """Give the log of how far each draw's steps from `first` to its end stretch a tangent.

    The earlier steps only turn it. `jacobians` runs over the lags, the steps and the draws.
    """
    lags, steps, draws = jacobians.shape
    tangents, totals = np.ones((lags, draws)), np.zeros(draws)
    for i in range(steps):
        for k in range(draws):
            newest, size = jacobians[0, i, k] * tangents[0, k], 0.0
            for j in range(lags - 1, 0, -1):
                newest += jacobians[j, i, k] * tangents[j, k]
                tangents[j, k], size = tangents[j - 1, k], size + abs(tangents[j - 1, k])
            tangents[0, k], size = newest, size + abs(newest)
            if i + 1 == first or i + 1 == ends[k] or (i < ends[k] and not 1e-100 < size < 1e100):
                totals[k] += math.log(max(size, 1e-300)) if first <= i < ends[k] else 0.0
                for j in range(lags):
                    tangents[j, k] = tangents[j, k] / size if size > 0.0 else 1.0
    return totals


class Stretch(NamedTuple):
    """Orbits of some `draws`, a column each, which count from the step `first` to their `ends`."""

    draws: Integers
    states: Floats
    jacobians: Floats
    first: int
    ends: Integers

    def log_growth(self, skipped: int = 0) -> Floats:
        """Give each orbit's log growth over those steps, less the first few."""
        return _log_growth(self.jacobians, self.first + skipped, self.ends)


def long_run(fitted: Fitted, steps: int, rng: np.random.Generator) -> Iterator[Stretch]:
    """Give each draw stretches of orbit that add up to `steps` or more, if they can.

    An orbit that escapes is started anew, so the long run is that of the orbits that stay. A trace
    of noise keeps rounding from landing an exact orbit on an unstable cycle.
    """
    dynamics, lags, size = fitted.dynamics, fitted.dynamics.lags, np.ptp(fitted.dynamics.domain) / 2
    sigma = np.maximum(fitted.draws["sigma"], FLOAT_SIGMA * (size if size < np.inf else 1.0))
    fitted = replace(fitted, draws={**fitted.draws, "sigma": sigma})
    left, longest = np.full(len(fitted), steps), _LONGEST
    for burn_in in _BURN_INS:
        if not len(pending := np.flatnonzero(left > 0)):
            return
        own, length = fitted.take(pending), min(left.max() + burn_in, longest)
        y = own.run(dynamics.starts(own, rng), length, rng, shared=True)
        ends = np.maximum(_steps_inside(dynamics, y[lags:]), burn_in)
        longest = min(max(2 * ends.max(), _SHORTEST), _LONGEST)
        left[pending] -= ends - burn_in
        if ends.max() > burn_in:
            yield Stretch(pending, y[lags:], _jacobians(own, y), burn_in, ends)


def _jacobians(fitted: Fitted, y: Floats) -> Floats:
    """Give the derivatives along each draw's column of states, as `_log_growth` takes them."""
    lags = fitted.dynamics.lags
    past = [y[lags - lag : -lag] for lag in range(1, lags + 1)]
    with np.errstate(all="ignore"):
        slopes = np.broadcast_arrays(past[0], *fitted.dynamics.jacobian(fitted.draws, past))[1:]
    return np.array(slopes, order="C")


def _steps_inside(dynamics: Dynamics, y: Floats) -> Integers:
    """Count each orbit's steps before it escapes. Its way out of the domain is no part of them."""
    stayed, counts = dynamics.has_stayed(y), np.full(y.shape[1], len(y))
    for k in [] if stayed.all() else np.flatnonzero(~stayed.all(axis=0)):
        own = y[: stayed[:, k].argmin(), k]
        inside = (dynamics.domain[0] <= own) & (own <= dynamics.domain[1])
        counts[k] = np.flatnonzero(inside).max(initial=0)
    return counts


def draw_exponents(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """Give each draw's largest Lyapunov exponent, in nats a step; NaN if all orbits escape."""

    def batch(first: int, rng: np.random.Generator) -> Floats:
        own = fitted.take(slice(first, first + fitted.dynamics.lanes))
        growth, steps = np.zeros((2, len(own)))
        for stretch in long_run(own, fitted.dynamics.long_steps, rng):
            growth[stretch.draws] += stretch.log_growth()
            steps[stretch.draws] += stretch.ends - stretch.first
        return growth / np.where(steps > 0, steps, np.nan)

    return np.concatenate(seeded_map(batch, range(0, len(fitted), fitted.dynamics.lanes), rng))


def _jacobians_seen(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """Give the derivatives along the states behind the data."""
    dynamics, last = fitted.dynamics, min(len(fitted.data), _FOLLOWED)
    y = dynamics.to_working(fitted.states(range(dynamics.first_step, last + 1), rng)).T
    steps = len(y) - dynamics.lags
    paths = {name: x[:, last - steps : last].T for name, x in fitted.paths.items()}
    return _jacobians(replace(fitted, draws={**fitted.draws, **paths}), y)


def _growth_in_parts(jacobians: Floats, parts: int) -> tuple[Floats, Integers]:
    """Give the mean log stretch in each of some parts of an orbit, and their lengths."""
    _, steps, draws = jacobians.shape
    # A first round only turns the tangent.
    twice = np.concatenate([jacobians, jacobians], axis=1)
    cuts = np.linspace(steps, 2 * steps, parts + 1).round().astype(int)
    totals = [_log_growth(twice, a, np.full(draws, b)) for a, b in itertools.pairwise(cuts)]
    return np.transpose(totals) / np.diff(cuts), np.diff(cuts)


def along_orbit(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """Give each draw's exponent along the states behind the data, not along a new run."""
    return _growth_in_parts(_jacobians_seen(fitted, rng), 1)[0][:, 0]


class LearnedExponents(NamedTuple):
    """What each draw of a learned map says of chaos."""

    #: The exponent along the draw's own states, and that with the errors of so short an orbit
    #: and of so smooth a map.
    seen: Floats
    long_run: Floats
    #: A line is never chaotic, however steep.
    chaotic: Booleans

    @property
    def in_chain_order(self) -> Floats:
        """The values of `long_run`, rearranged to have the ranks of `seen`.

        Their errors are drawn afresh for each draw, which would hide the chains' autocorrelation
        and their disagreement. So arranged they keep their distribution, and ESS and R-hat, which
        go by ranks, are those of the chains.
        """
        return np.sort(self.long_run)[np.argsort(np.argsort(self.seen, stable=True))]


def learned_exponents(fitted: Fitted, rng: np.random.Generator) -> LearnedExponents:
    """Follow each draw along its own states, since a free run would go where no datum fell."""

    def batch(first: int, rng: np.random.Generator) -> tuple[Any, ...]:
        own = fitted.take(slice(first, first + fitted.dynamics.lanes))
        jacobians = _jacobians_seen(own, rng)
        parts = int(np.clip(jacobians.shape[1] // 8, 2, 10))
        means, lengths = _growth_in_parts(jacobians, parts)
        seen, curved = means @ lengths / lengths.sum(), np.ptp(jacobians, axis=1).max(axis=0) > 1e-9
        error = curved * means.std(axis=1, ddof=1) / math.sqrt(parts)
        noise = np.minimum(fitted.dynamics.noise_share(own.draws, own.data), 0.5)
        doubts = curved * _FOLD_ERROR * np.sqrt(noise)
        drawn = rng.normal(seen, error) * rng.lognormal(0.0, doubts)
        both = np.maximum([seen, np.where(seen > LOWEST, drawn, seen)], LOWEST)
        return *both, curved & (both[1] > MARGIN)

    found = seeded_map(batch, range(0, len(fitted), fitted.dynamics.lanes), rng)
    return LearnedExponents(*map(np.concatenate, zip(*found, strict=True)))


def per_time(derived: dict[str, Any], clock: Clock | None) -> dict[str, Any]:
    """Add the exponent for one unit of time, if a clock says what that is."""
    if derived and clock and (duration := clock.duration):
        summary, keys = derived["lyapunov"], ("mean", "sd", "median", "lower", "upper")
        derived["lyapunov_per_time"] = summary | {key: summary[key] / duration[0] for key in keys}
    return derived


def derive(fitted: Fitted, rng: np.random.Generator, signal: bool = False) -> dict[str, Any]:
    """Summarise `lyapunov` and, for symbols, `entropy_rate`, and give the chance of `chaotic`.

    The symbols of a `signal` fix its symbolic dynamics, and so whether it is chaotic, but not its
    map's slopes, nor how often it visits each place. So its exponent is taken along the orbit that
    gave those very symbols, and has the slopes' error too.
    """
    if fitted.dynamics.nonparametric:
        own = learned_exponents(fitted, rng)
        summary = describe_draws(own.long_run, independent=True)
        return {"lyapunov": summary, "chaotic": float(own.chaotic.mean())}
    few = fitted.thinned(_DRAWS)
    # Covariates have no long run but the one that was seen.
    driven = fitted.paths.keys() - fitted.dynamics.reading.parameters.keys()
    if np.isnan(
        found := along_orbit(few, rng) if driven else draw_exponents(replace(few, paths={}), rng)
    ).all():
        return {}
    drawn = {"lyapunov": found, "entropy_rate": few.dynamics.entropy_rates(few, found, rng)}
    known = {name: x[~np.isnan(x)] for name, x in drawn.items() if x is not None}
    chaotic = float(np.mean(known["lyapunov"] > 0))
    if signal:
        error = math.hypot(
            _SHAPE_ERROR, _STRETCH_ERROR / math.sqrt(min(len(fitted.data), _FOLLOWED))
        )
        seen = along_orbit(few.thinned(40), rng) if few.has_states else known["lyapunov"]
        known["lyapunov"] = rng.normal(np.resize(seen, 2000), error)
    report = {name: describe_draws(x, independent=True) for name, x in known.items() if len(x)}
    return {**report, "chaotic": chaotic}
