"""Where the chains of a user's model start, under any prior.

At small σ a chain cannot leave a θ that admits no orbit, and the posterior may be 1e-9 wide. So the
search for modes runs first: on the likelihood itself where the orbits are integrated out, and else
on each factor's surrogate. It is the same for every seed, and each chain picks its own start.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, announce
from pmsym.samplers.chains.hierarchy import frame
from pmsym.samplers.factors import GibbsBlock, LogPrior, MarginalFactor
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.importance import normalised
from pmsym.samplers.marginal.independence import Proposal
from pmsym.samplers.marginal.scans import MODE_DEPTH, Peak, Scan, panel_masses, scan
from pmsym.samplers.marginal.search import UNSURE_OF_PEAKS, Plan, find_modes, tabulate

_BINS, _POINTS = 48, 64
#: No chain crosses a valley of this depth, so the modes on its two sides get a chain each.
_VALLEY = 2 * MODE_DEPTH


class NoStartError(ValueError):
    """No value of the unknowns has an orbit that gives the data."""


class Starts(NamedTuple):
    """Dispersed values of the unknowns, one a line, at which every factor has an orbit.

    `points` holds them for each mode, and `log_masses` the modes' posterior masses. Modes that
    cannot be weighed count as one.
    """

    points: list[Floats]
    log_masses: Floats = np.zeros(1)
    #: If the orbits are integrated out: a proposal that covers every mode.
    proposal: Proposal | None = None
    #: For a hierarchy: a histogram of each own unknown's likelihood.
    table: tuple[Floats, Floats] | None = None


def find_starts(block: GibbsBlock, prior: LogPrior, x: Floats) -> Starts:
    """Find the posterior's modes, or refuse a model that has none."""
    starts, rng = Starts([x[None]]), np.random.default_rng(0)
    if block.hierarchy:
        starts = _hierarchy_starts(block, prior, x, rng)
    elif len(x) and block.marginalised and all(f.map.order == 1 for f in block.factors):
        density = _density([factor.marginal for factor in block.factors], prior, x)
        if not (modes := find_modes(density, Plan(ess=60 * len(x) + 60), rng)):
            raise NoStartError(_refusal(block, fixed=False))
        announce(modes.notices)
        points = rng.choice(modes.sample.xs, 3 * _POINTS, p=modes.sample.weights)
        return Starts([points], proposal=Proposal.fitted_to(modes.sample))
    elif len(x):
        starts = _orbit_starts(block, prior, x, rng)
    admitted = [own[[admits(block, prior, point) for point in own]] for own in starts.points]
    if not (kept := [k for k, own in enumerate(admitted) if len(own)]):
        raise NoStartError(_refusal(block, fixed=not len(x)))
    return starts._replace(points=[admitted[k] for k in kept], log_masses=starts.log_masses[kept])


def _orbit_starts(
    block: GibbsBlock, prior: LogPrior, x: Floats, rng: np.random.Generator
) -> Starts:
    """Search the surrogates, and weigh several modes by the likelihood itself."""
    starts = _dispersed(_density([factor.surrogate for factor in block.factors], prior, x), rng)
    if len(starts.points) < 2:
        return starts
    if not all(factor.integrable for factor in block.factors):
        return Starts([np.vstack(starts.points)])
    hints = [Peak(own[0], own.std() + 1e-12, 0.0) for own in starts.points]
    return _dispersed(_density([factor.marginal for factor in block.factors], prior, x), rng, hints)


def _dispersed(density: Density, rng: np.random.Generator, hints: Sequence[Peak] = ()) -> Starts:
    """Give each mode's best point, and then points that are spread more widely than the mode."""
    if density.size > 1:
        if not (modes := find_modes(density, Plan(ess=_POINTS), rng)):
            return Starts([])
        xs, logs = modes.sample.xs, density.at(modes.sample.xs)
        tempered = normalised(modes.sample.log_densities - modes.sample.cover - logs / 2)
        return Starts([np.vstack([xs[logs.argmax()], rng.choice(xs, _POINTS, p=tempered)])])
    if not (table := tabulate(density, hints)):
        return Starts([])
    line, points, masses = Scan(table.nodes, table.log_densities), [], []
    for first, last in line.split(MODE_DEPTH, _VALLEY):
        below, above = table.cdf(line.nodes[first]), table.cdf(line.nodes[last])
        best = line.nodes[first + line.log_densities[first : last + 1].argmax()]
        spread = table.quantile(below + (above - below) * rng.beta(0.5, 0.5, _POINTS))
        points.append(np.append(best, spread)[:, None])
        masses.append(max(above - below, 1e-300))
    return Starts(points, np.log(masses))


def _density(factors: list[MarginalFactor], prior: LogPrior, x: Floats) -> Density:
    """Give the posterior on a box that holds all of it."""
    box = _search_box(factors, prior, x)
    x = np.where((box[0] < x) & (x < box[1]), x, box.mean(axis=0))
    axes = [_prior_along(prior, x, k, box[:, k]) for k in range(len(x))]
    if len(x) > 1 or any(factor.marginalised for factor in factors):
        # A box that reaches far beyond the prior would waste the scans.
        box = np.array([np.interp([1e-9, 1 - 1e-9], *axis) for axis in axes]).T
    return Density(factors, prior, box, axes)


def _prior_along(prior: LogPrior, x: Floats, k: int, ends: Floats) -> tuple[Floats, Floats]:
    """Give the prior's distribution function at some values of one unknown, and those values."""
    ladder = np.geomspace(1e-10, 1, 70) * np.ptp(ends)
    values = np.concatenate([x[k] + ladder, x[k] - ladder, ends[0] + ladder, ends[1] - ladder])
    values = np.unique(np.clip(values, *ends))
    logs = np.array([prior(_with(x, k, value))[0] for value in values])
    # The likelihood may outweigh the prior by much, so its far tails count for a little.
    with np.errstate(invalid="ignore"):
        masses = np.exp(panel_masses(values, logs) - logs.max())
        masses += 1e-7 * masses.sum() * (np.maximum(logs[1:], logs[:-1]) > logs.max() - 500)
    return np.append(0, np.cumsum(masses)) / masses.sum(), values


def _hierarchy_starts(
    block: GibbsBlock, prior: LogPrior, x: Floats, rng: np.random.Generator
) -> Starts:
    """Tabulate each own unknown's likelihood, and start it where that alone would put it."""
    hierarchy, points, histograms = block.hierarchy, np.tile(x, (_POINTS, 1)), []
    assert hierarchy
    ends = np.cumsum([factor.bounds.shape[1] for factor in block.factors])
    for k, (place, row) in enumerate(zip(hierarchy.own, hierarchy.rows, strict=True)):
        member = int(np.searchsorted(ends, row, side="right"))
        factor = block.factors[member]
        alone = functools.partial(_alone, prior, points[0].copy(), place, member)
        found = find_starts(GibbsBlock([factor]), alone, x[[place]])
        points[:, place] = rng.choice(found.points[found.log_masses.argmax()][:, 0], _POINTS)
        nodes, logs = np.linspace(-1.0, 1.0, 3), np.zeros(3)
        if factor.map.order == 1:
            own, factors = points[:, [place]], [factor.marginal]
            density = Density(factors, alone, _search_box(factors, alone, own[0]))
            hint = Peak(np.median(own, axis=0), own.std() + 1e-12, 0.0)
            nodes, logs = scan(density, hint.x, [hint])
        if not hierarchy.centred:
            location, scale = frame(hierarchy, prior, points[0])
            order = slice(None, None, 1 if scale[k] > 0 else -1)
            nodes, logs = (location[k] + scale[k] * nodes)[order], logs[order]
        histograms.append(_histogram(nodes, logs))
    # Each θ stays in the peak where it starts, and with noise it may have others.
    announce([UNSURE_OF_PEAKS] * block.marginalised)
    edges, likelihoods = map(np.array, zip(*histograms, strict=True))
    return Starts([points], table=(edges, likelihoods))


def _alone(
    prior: LogPrior, x: Floats, place: int, member: int, value: Floats
) -> tuple[float, list[Floats]]:
    """Tie one unknown to one factor, under a prior that is flat on its support."""
    log_prior, parameters = prior(_with(x, place, value[0]))
    return 0.0 if log_prior > -np.inf else -np.inf, [parameters[member]]


def _histogram(nodes: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Give the edges and heights of bins that crowd in a scan's tails, and are nowhere empty."""
    cdf = np.append(0, np.cumsum(np.exp(panel_masses(nodes, logs) - logs.max())))
    levels = 0.5 + 0.5 * np.tanh(np.linspace(-5, 5, _BINS - 1))
    edges = np.interp(levels * cdf[-1], cdf, nodes)
    heights = np.diff(levels) / np.maximum(np.diff(edges), 1e-300)
    return np.array([-np.inf, *edges, np.inf]), np.pad(heights / heights.max(), 1) + 1e-7


def admits(block: GibbsBlock, prior: LogPrior, x: Floats) -> bool:
    """Tell whether a chain can start at `x`."""
    log_prior, parameters = prior(x)
    pairs = zip(block.factors, parameters, strict=False)
    return block.allows(log_prior, parameters) and all(factor.admits(p) for factor, p in pairs)


def _refusal(block: GibbsBlock, fixed: bool) -> str:
    names = ", ".join(repr(factor.name) for factor in block.factors)
    if any(getattr(factor, "windowed", False) for factor in block.factors):
        return (
            f"The windows of {names} hold no orbit that spells its symbols, at any theta that the "
            "model allows. Widen them, or use OrbitSlice and ParameterGibbs, which need none."
        )
    cause = (
        f"The fixed theta admits no orbit that spells the symbols of {names}."
        if fixed
        else f"The prior excludes every admissible theta: none that it allows has an orbit that "
        f"gives the data of {names}."
    )
    return (
        f"{cause} pmsym.admissible_range(symbols) gives the values that do: "
        f"{'choose one of them' if fixed else 'widen the prior to include them'}, or allow for "
        "more noise (sigma) or for wrong symbols (flip_rate, in Itinerary)."
        + (" To score this theta as the paper does, use step=pmsym.OrbitSlice()." if fixed else "")
    )


def _search_box(factors: list[MarginalFactor], prior: LogPrior, x: Floats) -> Floats:
    """Give the ends of the stretch of each unknown that keeps the parameters nearest in range."""

    def excess(x: Floats) -> float:
        log_prior, parameters = prior(x)
        beyond = [
            np.maximum(factor.bounds[0] - p, 0).sum() + np.maximum(p - factor.bounds[1], 0).sum()
            for factor, p in zip(factors, parameters, strict=False)
        ]
        return sum(beyond) if log_prior > -np.inf and np.isfinite(beyond).all() else np.inf

    ladder = np.geomspace(1e-9, 1e4, 150)
    box = np.empty((2, len(x)))
    for k in range(len(x)):
        values = x[k] + np.concatenate([-ladder[::-1], [0], ladder])
        excesses = np.array([excess(_with(x, k, value)) for value in values])
        best = np.flatnonzero(excesses <= excesses.min() + 1e-12)
        box[:, k] = values[max(best[0] - 1, 0)], values[min(best[-1] + 1, len(values) - 1)]
        for side, inside in enumerate(values[best[[0, -1]]]):
            for _ in range(50):
                middle = 0.5 * (inside + box[side, k])
                if excess(_with(x, k, middle)) <= excesses.min() + 1e-12:
                    inside = middle
                else:
                    box[side, k] = middle
            box[side, k] = inside
    return box


def _with(x: Floats, k: int, value: float) -> Floats:
    changed = x.copy()
    changed[k] = value
    return changed
