"""The largest Lyapunov exponent of the fitted system, with its process noise.

    λ = lim (1/n) · log ‖J_n ⋯ J_1 v‖,

where J_i is the transition's Jacobian at step i and v a tangent vector. The system is chaotic if
λ > 0. A known map's λ is averaged along long simulated orbits. A learned map is known only near
the data, so its λ is averaged along the posterior draws of the states.
"""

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

_DRAWS = 200
#: The burn-in of the first attempts at an orbit, and that of twice as many more, which is short in
#: case every orbit soon escapes.
_BURN_INS = 500, 5, 5
#: The range of the number of steps that one attempt may simulate.
_SHORTEST, _LONGEST = 1000, 20_000
#: The sd of the exponent among maps that give the same symbols.
_SHAPE_ERROR = 0.035
#: The sd of one step's log growth.
_STEP_ERROR = 0.4
#: The most steps of a posterior orbit over which an exponent is averaged.
_MAX_POSTERIOR_STEPS = 2000
#: A learned map counts as chaotic only above this exponent, which excludes random walks and
#: quasi-periodic series. It is in nats a step or, for a waveform, in nats a cycle.
_MARGIN, _MARGIN_A_CYCLE = 0.02, 0.05
#: Chaos is recurrent, so the states must also cross their range, up or down, so many times.
_LEAST_CROSSINGS = 3
#: The floor on a learned map's exponent, which is −∞ if the map depends on no state.
LOWEST = -5.0
#: Noise hides a fold or a kink, which a learned map then rounds off, however long the series. The
#: exponent's relative error is this times the root of the noise, as a share of the series' sd.
_FOLD_ERROR = 0.3


@kernel
def _log_growth(jacobians: Floats, edges: Integers, totals: Floats) -> None:
    """Add the log growth of a tangent vector between each two `edges` to `totals`.

    `jacobians` has shape (D, lags·D, steps, S), and repeats beyond its last step. `edges` has shape
    (S, blocks + 1), and `totals` (S, blocks). The steps before the first edge only align the vector
    with the most unstable direction. It is renormalised whenever it nears overflow or underflow.
    """
    variables, size, steps, draws = jacobians.shape
    tangents, blocks = np.ones((size, draws)), np.zeros(draws, np.int64)
    newest = np.empty(variables)
    last = 0
    for k in range(draws):
        last = max(last, edges[k, -1])
    for i in range(last):
        step = i % steps
        for k in range(draws):
            if i >= edges[k, -1]:
                continue
            for variable in range(variables):
                total = 0.0
                for j in range(size):
                    total += jacobians[variable, j, step, k] * tangents[j, k]
                newest[variable] = total
            norm = 0.0
            for j in range(size - 1, -1, -1):
                tangents[j, k] = newest[j] if j < variables else tangents[j - variables, k]
                norm += abs(tangents[j, k])
            at_edge = i + 1 == edges[k, blocks[k]]
            if at_edge or not 1e-100 < norm < 1e100:
                if blocks[k]:
                    totals[k, blocks[k] - 1] += math.log(max(norm, 1e-300))
                for j in range(size):
                    tangents[j, k] = tangents[j, k] / norm if norm > 0.0 else 1.0
                blocks[k] += at_edge


class Segment(NamedTuple):
    """Simulated orbits, a column for each of the `draws`, valid from step `first` to `ends`."""

    draws: Integers
    states: Floats
    jacobians: Floats
    first: int
    ends: Integers

    def log_growth(self, skipped: int = 0) -> Floats:
        """Each orbit's log growth over its valid steps, less the first `skipped`."""
        edges = np.column_stack([np.full_like(self.ends, self.first + skipped), self.ends])
        totals = np.zeros((len(edges), 1))
        _log_growth(self.jacobians, edges, totals)
        return totals[:, 0]


def long_run(fitted: Fitted, steps: int, rng: np.random.Generator) -> Iterator[Segment]:
    """Simulate segments of orbit until each draw has `steps` or more, or attempts run out.

    An orbit that escapes is restarted, so the long run is conditional on not escaping. A tiny noise
    keeps rounding from landing a noise-free orbit on an unstable cycle.
    """
    dynamics, lags = fitted.dynamics, fitted.dynamics.lags
    radius = np.ptp(dynamics.domain) / 2
    sigma = np.maximum(fitted.draws["sigma"], FLOAT_SIGMA * (radius if radius < np.inf else 1.0))
    fitted = replace(fitted, draws={**fitted.draws, "sigma": sigma})
    remaining, longest = np.full(len(fitted), steps), _LONGEST
    for burn_in in np.repeat(_BURN_INS, dynamics.attempts).tolist():
        if not len(pending := np.flatnonzero(remaining > 0)):
            return
        unfinished = fitted.take(pending)
        length = min(remaining.max() + burn_in, longest)
        y = unfinished.run(dynamics.starts(unfinished, rng), length, rng, shared=True)
        ends = np.maximum(_steps_inside(dynamics, y[lags:]), burn_in)
        longest = min(max(2 * ends.max(), _SHORTEST), _LONGEST)
        remaining[pending] -= ends - burn_in
        if ends.max() > burn_in:
            yield Segment(pending, y[lags:], _jacobians(unfinished, y), burn_in, ends)


def _jacobians(fitted: Fitted, y: Floats) -> Floats:
    """The Jacobians along orbits of shape (lags + steps, S), with shape (D, lags·D, steps, S)."""
    dynamics, lags = fitted.dynamics, fitted.dynamics.lags
    past = [y[lags - lag : -lag] for lag in range(1, lags + 1)]
    with np.errstate(all="ignore"):
        slopes = dynamics.jacobian(fitted.draws, past)
    shape = past[0].shape[:2]
    entries = np.array([np.broadcast_to(slope, shape) for slope in slopes], order="C")
    return entries.reshape(len(dynamics.variables) or 1, -1, *shape)


def _steps_inside(dynamics: Dynamics, y: Floats) -> Integers:
    """Each orbit's number of steps before it escapes, less its last run outside the domain."""
    stayed, counts = dynamics.has_stayed(y), np.full(y.shape[1], len(y))
    for k in [] if stayed.all() else np.flatnonzero(~stayed.all(axis=0)):
        inside = dynamics.is_in_domain(y[: stayed[:, k].argmin(), k])
        counts[k] = np.flatnonzero(inside).max(initial=0)
    return counts


def draw_exponents(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """Each draw's largest Lyapunov exponent, in nats a step; NaN if all its orbits escape."""

    def batch(first: int, rng: np.random.Generator) -> Floats:
        subset = fitted.take(slice(first, first + fitted.dynamics.lanes))
        growth, steps = np.zeros((2, len(subset)))
        for segment in long_run(subset, fitted.dynamics.long_steps, rng):
            growth[segment.draws] += segment.log_growth()
            steps[segment.draws] += segment.ends - segment.first
        return growth / np.where(steps > 0, steps, np.nan)

    return np.concatenate(seeded_map(batch, range(0, len(fitted), fitted.dynamics.lanes), rng))


def _posterior_jacobians(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """The Jacobians along posterior draws of the states, site after site."""
    dynamics, by_site = fitted.dynamics, []
    for site in fitted.head(_MAX_POSTERIOR_STEPS).by_site:
        last = len(site.data)
        y = dynamics.to_working(site.states(range(dynamics.first_step, last + 1), rng))
        steps = y.shape[1] - dynamics.lags
        paths = {name: x[:, last - steps : last].T for name, x in site.paths.items()}
        by_site.append(_jacobians(replace(site, draws={**site.draws, **paths}), y.swapaxes(0, 1)))
    return np.concatenate(by_site, axis=2)


def _block_means(jacobians: Floats, blocks: int) -> tuple[Floats, Integers]:
    """The mean log growth in each of consecutive blocks, shape (S, blocks), and their lengths."""
    steps, draws = jacobians.shape[2:]
    # A first pass along the orbit aligns the tangent vector, so no step is lost to a burn-in.
    edges = np.linspace(steps, 2 * steps, blocks + 1).round().astype(int)
    totals = np.zeros((draws, blocks))
    _log_growth(jacobians, np.tile(edges, (draws, 1)), totals)
    return totals / np.diff(edges), np.diff(edges)


def along_orbit(fitted: Fitted, rng: np.random.Generator) -> Floats:
    """Each draw's finite-time exponent along its posterior states, shape (S,)."""
    return _block_means(_posterior_jacobians(fitted, rng), 1)[0][:, 0]


class LearnedExponents(NamedTuple):
    """The Lyapunov exponents of the draws of a learned map, each field of shape (S,).

    They are in nats a step of the user's data, which for a waveform is one sample.
    """

    #: The exponent along the draw's posterior states.
    finite_time: Floats
    #: The same, with random errors for the orbit's finite length and the map's smoothed folds.
    long_run: Floats
    #: Whether `long_run` exceeds `margin_of` the fit. Chaos also takes some variable whose map is
    #: nonlinear, and whose states come back.
    chaotic: Booleans


def margin_of(fitted: Fitted) -> float:
    """The exponent above which a learned map counts as chaotic, in the unit of its exponents."""
    return _MARGIN_A_CYCLE / fitted.thinning.cycle if fitted.thinning else _MARGIN


def comes_back(states: Floats) -> Booleans:
    """Whether each row of states crosses the middle third of its range often enough."""
    lowest, highest = np.quantile(states, [0.05, 0.95], axis=1, keepdims=True)
    sides = 1 * (3 * states > lowest + 2 * highest) - (3 * states < 2 * lowest + highest)
    return np.array([np.count_nonzero(np.diff(row[row != 0])) >= _LEAST_CROSSINGS for row in sides])


def is_recurrent(fitted: Fitted) -> Booleans:
    """Whether each draw of one variable's states comes back at half of the sites or more."""
    returns = []
    for site in fitted.by_site:
        assert site.orbits is not None
        returns.append(comes_back(site.dynamics.to_working(site.orbits[:, :_MAX_POSTERIOR_STEPS])))
    return np.mean(returns, axis=0) >= 0.5


def learned_exponents(fitted: Fitted, rng: np.random.Generator) -> LearnedExponents:
    """The exponents along the posterior states, since a free run would leave the data's range.

    The error from the orbit's finite length is estimated by batch means.
    """

    def batch(first: int, rng: np.random.Generator) -> tuple[Any, ...]:
        subset = fitted.take(slice(first, first + fitted.dynamics.lanes))
        jacobians = _posterior_jacobians(subset, rng)
        # A tangent vector swings among the variables, which errs at both ends of each block and
        # cancels in their sum. So several variables need longer blocks.
        blocks = int(np.clip(jacobians.shape[2] // (8 * len(jacobians)), 2, 10))
        means, lengths = _block_means(jacobians, blocks)
        finite_time = means @ lengths / lengths.sum()
        variables = subset.by_variable
        # Whether each variable's map is nonlinear, shape (D, S).
        curved = np.ptp(jacobians, axis=2).max(axis=1) > 1e-9
        for row, fit in zip(curved, variables, strict=True):
            row |= fit.dynamics.jumps(fit.draws)
        nonlinear = curved.any(axis=0)
        standard_error = nonlinear * means.std(axis=1, ddof=1) / math.sqrt(blocks)
        shares = [fit.dynamics.noise_share(fit.draws, fit.data) for fit in variables]
        noise = np.minimum(sum(shares) / len(shares), 0.5)
        relative_error = nonlinear * _FOLD_ERROR * np.sqrt(noise)
        drawn = rng.normal(finite_time, standard_error) * rng.lognormal(0.0, relative_error)
        exponents = np.maximum(
            [finite_time, np.where(finite_time > LOWEST, drawn, finite_time)], LOWEST
        )
        exponents /= fitted.thinning.stride if fitted.thinning else 1
        folds = np.any(curved & [is_recurrent(fit) for fit in variables], axis=0)
        return *exponents, folds & (exponents[1] > margin_of(fitted))

    batches = seeded_map(batch, range(0, len(fitted), fitted.dynamics.lanes), rng)
    return LearnedExponents(*map(np.concatenate, zip(*batches, strict=True)))


def in_other_units(derived: dict[str, Any], fitted: Fitted) -> dict[str, Any]:
    """Add the exponent for a unit of time, if the clock has one, and for a waveform's cycle."""
    steps, clock = {}, fitted.thinning.clock if fitted.thinning else fitted.by_site[0].clock
    if clock and clock.duration:
        steps["lyapunov_per_time"] = 1 / clock.duration[0]
    if fitted.thinning:
        steps["lyapunov_per_cycle"] = fitted.thinning.cycle
    for name, count in steps.items() if derived else ():
        summary, keys = derived["lyapunov"], ("mean", "sd", "median", "lower", "upper")
        derived[name] = summary | {key: summary[key] * count for key in keys}
    return derived


def derive(fitted: Fitted, rng: np.random.Generator, signal: bool = False) -> dict[str, Any]:
    """Summaries of `lyapunov` and, for symbols, `entropy_rate`; and the probability `chaotic`.

    The symbols of a measured `signal` fix its symbolic dynamics, and so whether it is chaotic, but
    not its map's slopes or invariant density. So its exponent is taken along the posterior states,
    with an added error for the unknown slopes.
    """
    if fitted.dynamics.nonparametric:
        learned = learned_exponents(fitted, rng)
        summary = describe_draws(learned.long_run, independent=True)
        return {"lyapunov": summary, "chaotic": float(learned.chaotic.mean())}
    sample = fitted.thinned(_DRAWS)
    # Covariates have no long run but the one that was observed.
    driven = fitted.paths.keys() - fitted.dynamics.reading.parameters.keys()
    exponents = (
        along_orbit(sample, rng) if driven else draw_exponents(replace(sample, paths={}), rng)
    )
    if np.isnan(exponents).all():
        return {}
    drawn = {
        "lyapunov": exponents,
        "entropy_rate": sample.dynamics.entropy_rates(sample, exponents, rng),
    }
    known = {name: x[~np.isnan(x)] for name, x in drawn.items() if x is not None}
    chaotic = float(np.mean(known["lyapunov"] > 0))
    if signal:
        error = math.hypot(
            _SHAPE_ERROR, _STEP_ERROR / math.sqrt(min(len(fitted.data), _MAX_POSTERIOR_STEPS))
        )
        finite_time = (
            along_orbit(sample.thinned(40), rng) if sample.has_states else known["lyapunov"]
        )
        known["lyapunov"] = rng.normal(np.resize(finite_time, 2000), error)
    report = {name: describe_draws(x, independent=True) for name, x in known.items() if len(x)}
    return {**report, "chaotic": chaotic}
