"""Overdispersed initial points for the chains of a user's model, under any prior.

At small σ a chain cannot leave a θ that admits no orbit, and the posterior may be 1e-9 wide. So the
search for modes runs first: on the likelihood itself where the orbits are integrated out, and else
on each factor's surrogate. It is the same for every seed, and each chain picks its own start.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, announce
from pmsym.samplers.chains.hierarchy import location_and_scale
from pmsym.samplers.factors import GibbsBlock, LogPrior, MarginalFactor
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.importance import normalised
from pmsym.samplers.marginal.independence import Proposal
from pmsym.samplers.marginal.scans import MODE_DEPTH, Peak, Scan, panel_masses, scan
from pmsym.samplers.marginal.search import PEAKS_UNCERTAIN, Plan, find_modes, tabulate

#: The bins in the histogram of a local unknown's likelihood.
_BINS = 48
#: The initial points that are drawn for each mode.
_POINTS = 64
#: No chain crosses a valley of this depth, so the modes on its two sides get a chain each.
_VALLEY_DEPTH = 2 * MODE_DEPTH


class NoStartError(ValueError):
    """No value of the unknowns has an orbit that gives the data."""


class Starts(NamedTuple):
    """Dispersed values of the unknowns, at which every factor has an orbit."""

    #: The points of each mode, shape (count, d). Modes that cannot be weighed count as one.
    points: list[Floats]
    #: The log posterior mass of each mode.
    log_masses: Floats = np.zeros(1)
    #: If the orbits are integrated out: an independence proposal that covers every mode.
    proposal: Proposal | None = None
    #: For a hierarchy: a histogram of each local unknown's likelihood, as `HierarchyChain` takes.
    table: tuple[Floats, Floats] | None = None


def find_starts(block: GibbsBlock, prior: LogPrior, x: Floats) -> Starts:
    """Find the posterior's modes, given the model's initial point `x`; refuse a model with none."""
    rng = np.random.default_rng(0)
    if block.hierarchy:
        starts = _hierarchy_starts(block, prior, x, rng)
    elif not len(x):
        starts = Starts([x[None]])
    elif block.marginalised and all(factor.map.order == 1 for factor in block.factors):
        return _marginal_starts(block, prior, x, rng)
    else:
        starts = _orbit_starts(block, prior, x, rng)
    admitted = [
        points[[admits(block, prior, point) for point in points]] for points in starts.points
    ]
    kept = [mode for mode, points in enumerate(admitted) if len(points)]
    if not kept:
        raise NoStartError(_refusal(block, fixed=not len(x)))
    return starts._replace(points=[admitted[k] for k in kept], log_masses=starts.log_masses[kept])


def _marginal_starts(
    block: GibbsBlock, prior: LogPrior, x: Floats, rng: np.random.Generator
) -> Starts:
    """Resample an importance sample of the marginal posterior, and keep its proposal."""
    density = _density([factor.marginal for factor in block.factors], prior, x)
    modes = find_modes(density, Plan(ess=60 * len(x) + 60), rng)
    if not modes:
        raise NoStartError(_refusal(block, fixed=False))
    announce(modes.notices)
    points = rng.choice(modes.sample.xs, 3 * _POINTS, p=modes.sample.weights)
    return Starts([points], proposal=Proposal.fitted_to(modes.sample))


def _orbit_starts(
    block: GibbsBlock, prior: LogPrior, x: Floats, rng: np.random.Generator
) -> Starts:
    """Search the surrogate likelihood, and weigh several modes by the likelihood itself."""
    starts = _dispersed(_density([factor.surrogate for factor in block.factors], prior, x), rng)
    if len(starts.points) < 2:
        return starts
    if not all(factor.integrable for factor in block.factors):
        return Starts([np.vstack(starts.points)])
    hints = [Peak(points[0], points.std() + 1e-12, 0.0) for points in starts.points]
    return _dispersed(_density([factor.marginal for factor in block.factors], prior, x), rng, hints)


def _dispersed(density: Density, rng: np.random.Generator, hints: Sequence[Peak] = ()) -> Starts:
    """For each mode, its highest point, followed by points that are overdispersed round it."""
    if density.size > 1:
        modes = find_modes(density, Plan(ess=_POINTS), rng)
        if not modes:
            return Starts([])
        xs = modes.sample.xs
        log_densities = density.at(xs)
        # These are the weights for the square root of the density.
        tempered = normalised(modes.sample.log_weights - log_densities / 2)
        highest = xs[log_densities.argmax()]
        return Starts([np.vstack([highest, rng.choice(xs, _POINTS, p=tempered)])])

    quadrature = tabulate(density, hints)
    if not quadrature:
        return Starts([])
    profile = Scan(quadrature.nodes, quadrature.log_densities)
    points, masses = [], []
    for first, last in profile.split(MODE_DEPTH, _VALLEY_DEPTH):
        cdf_first = quadrature.cdf(profile.nodes[first])
        mass = quadrature.cdf(profile.nodes[last]) - cdf_first
        highest = profile.nodes[first + profile.log_densities[first : last + 1].argmax()]
        # Quantiles from the arcsine distribution favour the mode's tails.
        dispersed = quadrature.quantile(cdf_first + mass * rng.beta(0.5, 0.5, _POINTS))
        points.append(np.append(highest, dispersed)[:, None])
        masses.append(max(mass, 1e-300))
    return Starts(points, np.log(masses))


def _density(factors: list[MarginalFactor], prior: LogPrior, x: Floats) -> Density:
    """The posterior on a box that holds all of it."""
    box = _search_box(factors, prior, x)
    x = np.where((box[0] < x) & (x < box[1]), x, box.mean(axis=0))
    prior_cdfs = [_prior_cdf(prior, x, k, box[:, k]) for k in range(len(x))]
    if len(x) > 1 or any(factor.marginalised for factor in factors):
        # A box that reaches far beyond the prior would waste the scans.
        box = np.array([np.interp([1e-9, 1 - 1e-9], *cdf) for cdf in prior_cdfs]).T
    return Density(factors, prior, box, prior_cdfs)


def _prior_cdf(prior: LogPrior, x: Floats, k: int, bounds: Floats) -> tuple[Floats, Floats]:
    """Prior distribution function of x_k given the rest: probabilities, and their values of x_k."""
    # The prior's scale is unknown, so the grid is geometric round x_k and from each bound.
    offsets = np.geomspace(1e-10, 1, 70) * np.ptp(bounds)
    grids = [x[k] + offsets, x[k] - offsets, bounds[0] + offsets, bounds[1] - offsets]
    values = np.unique(np.clip(np.concatenate(grids), *bounds))
    log_priors = np.array([prior(_replaced(x, k, value))[0] for value in values])
    highest = log_priors.max()
    with np.errstate(invalid="ignore"):
        masses = np.exp(panel_masses(values, log_priors) - highest)
        # The likelihood may outweigh the prior by much, so its far tails count for a little.
        conceivable = np.maximum(log_priors[1:], log_priors[:-1]) > highest - 500
        masses += 1e-7 * masses.sum() * conceivable
    return np.append(0, np.cumsum(masses)) / masses.sum(), values


def _hierarchy_starts(
    block: GibbsBlock, prior: LogPrior, x: Floats, rng: np.random.Generator
) -> Starts:
    """Start each local unknown from its unpooled posterior, and tabulate its likelihood."""
    hierarchy = block.hierarchy
    assert hierarchy
    points = np.tile(x, (_POINTS, 1))
    histograms = []
    parameter_ends = np.cumsum([factor.bounds.shape[1] for factor in block.factors])
    for j, (index, row) in enumerate(zip(hierarchy.local, hierarchy.rows, strict=True)):
        member = int(np.searchsorted(parameter_ends, row, side="right"))
        factor = block.factors[member]
        flat_prior = functools.partial(_unpooled_prior, prior, points[0].copy(), index, member)
        unpooled = find_starts(GibbsBlock([factor]), flat_prior, x[[index]])
        main_mode = unpooled.points[unpooled.log_masses.argmax()]
        points[:, index] = rng.choice(main_mode[:, 0], _POINTS)
        if factor.map.order == 1:
            values = points[:, [index]]
            marginals = [factor.marginal]
            density = Density(marginals, flat_prior, _search_box(marginals, flat_prior, values[0]))
            hint = Peak(np.median(values, axis=0), values.std() + 1e-12, 0.0)
            nodes, log_likelihoods = scan(density, hint.x, [hint])
        else:
            # A map of higher order has no marginal likelihood, so its histogram is flat.
            nodes, log_likelihoods = np.linspace(-1.0, 1.0, 3), np.zeros(3)
        if not hierarchy.centred:
            # The scan was of z_j, and the histogram is of θ_j.
            location, scale = location_and_scale(hierarchy, prior, points[0])
            increasing = slice(None, None, 1 if scale[j] > 0 else -1)
            nodes = (location[j] + scale[j] * nodes)[increasing]
            log_likelihoods = log_likelihoods[increasing]
        histograms.append(_histogram(nodes, log_likelihoods))
    # Each θ stays in the mode where it starts, and with noise it may have others.
    if block.marginalised:
        announce([PEAKS_UNCERTAIN])
    edges, likelihoods = map(np.array, zip(*histograms, strict=True))
    return Starts([points], table=(edges, likelihoods))


def _unpooled_prior(
    prior: LogPrior, x: Floats, index: int, member: int, value: Floats
) -> tuple[float, list[Floats]]:
    """The `LogPrior` of ``x[index]`` alone for one factor, made flat on its support."""
    log_prior, parameters = prior(_replaced(x, index, value[0]))
    return 0.0 if log_prior > -np.inf else -np.inf, [parameters[member]]


def _histogram(nodes: Floats, log_densities: Floats) -> tuple[Floats, Floats]:
    """Histogram of a scan: edges of shape (bins + 1,), and densities over the highest, (bins,).

    The bins hold less mass in the tails. They cover the whole real line, and none is empty.
    """
    masses = np.exp(panel_masses(nodes, log_densities) - log_densities.max())
    cdf = np.append(0, np.cumsum(masses))
    probabilities = 0.5 + 0.5 * np.tanh(np.linspace(-5, 5, _BINS - 1))
    edges = np.interp(probabilities * cdf[-1], cdf, nodes)
    densities = np.diff(probabilities) / np.maximum(np.diff(edges), 1e-300)
    return np.array([-np.inf, *edges, np.inf]), np.pad(densities / densities.max(), 1) + 1e-7


def admits(block: GibbsBlock, prior: LogPrior, x: Floats) -> bool:
    """Whether a chain can start at `x`."""
    log_prior, parameters = prior(x)
    pairs = zip(block.factors, parameters, strict=False)
    return block.allows(log_prior, parameters) and all(factor.admits(p) for factor, p in pairs)


def _refusal(block: GibbsBlock, fixed: bool) -> str:
    """The error message for a model with no admissible θ, which is `fixed` or has a prior."""
    names = ", ".join(repr(factor.name) for factor in block.factors)
    if any(getattr(factor, "windowed", False) for factor in block.factors):
        return (
            f"The windows of {names} hold no orbit that spells its symbols, at any theta that the "
            "model allows. Widen them, or use OrbitSlice and ParameterGibbs, which need none."
        )
    if fixed:
        cause = f"The fixed theta admits no orbit that spells the symbols of {names}."
        cure = "choose one of them"
    else:
        cause = (
            "The prior excludes every admissible theta: none that it allows has an orbit that "
            f"gives the data of {names}."
        )
        cure = "widen the prior to include them"
    return (
        f"{cause} pmsym.admissible_range(symbols) gives the values that do: {cure}, or allow for "
        "more noise (sigma) or for wrong symbols (flip_rate, in Itinerary)."
        + (" To score this theta as the paper does, use step=pmsym.OrbitSlice()." if fixed else "")
    )


def _search_box(factors: list[MarginalFactor], prior: LogPrior, x: Floats) -> Floats:
    """Bounds of the unknowns, shape (2, d), each found with the others held at `x`.

    They enclose the values at which the factors' parameters violate their own bounds least.
    """

    def violation(x: Floats) -> float:
        log_prior, parameters = prior(x)
        distances = [
            np.maximum(factor.bounds[0] - p, 0).sum() + np.maximum(p - factor.bounds[1], 0).sum()
            for factor, p in zip(factors, parameters, strict=False)
        ]
        return sum(distances) if log_prior > -np.inf and np.isfinite(distances).all() else np.inf

    offsets = np.geomspace(1e-9, 1e4, 150)
    box = np.empty((2, len(x)))
    for k in range(len(x)):
        values = x[k] + np.concatenate([-offsets[::-1], [0], offsets])
        violations = np.array([violation(_replaced(x, k, value)) for value in values])
        tolerated = violations.min() + 1e-12
        first, last = np.flatnonzero(violations <= tolerated)[[0, -1]]
        brackets = [(first, max(first - 1, 0)), (last, min(last + 1, len(values) - 1))]
        # Each bound is refined by bisection.
        for side, (inner, outer) in enumerate(brackets):
            inside, outside = values[inner], values[outer]
            for _ in range(50):
                middle = 0.5 * (inside + outside)
                if violation(_replaced(x, k, middle)) <= tolerated:
                    inside = middle
                else:
                    outside = middle
            box[side, k] = inside
    return box


def _replaced(x: Floats, k: int, value: float) -> Floats:
    """A copy of `x` with ``x[k] = value``."""
    changed = x.copy()
    changed[k] = value
    return changed
