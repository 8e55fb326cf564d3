"""Finding the posterior before sampling, under any prior, so that chains can start in it.

At small σ a chain cannot leave a θ that admits no orbit, and the posterior may be 1e-9 wide. So
a search climbs each factor's `score`, and a short run on that score, tempered to be wider than
the posterior, leaves a cloud of starting points.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmsym._common.notices import announce
from pmsym._common.typing import Floats
from pmsym.likelihood.quadrature import Quadrature
from pmsym.samplers.factors import Component, Link, OrbitFactor
from pmsym.samplers.hierarchy import frame
from pmsym.samplers.marginal.importance import Density
from pmsym.samplers.marginal.mixture import Mixture
from pmsym.samplers.marginal.scans import MODE_DEPTH, explore, panel_masses, separate_peaks
from pmsym.samplers.marginal.search import UNSURE_OF_PEAKS, Peak, design, find_peaks, scan
from pmsym.samplers.quantile_slice import fit_pseudo_target, slice_update

Score = Callable[[Floats], float]
_BINS = 48


class Modes(NamedTuple):
    """Dispersed values of the unknowns, one a line, at which every factor has an orbit.

    `clouds` holds them for each peak, and `log_masses` the peaks' posterior masses. Peaks that
    cannot be weighed share one cloud.
    """

    clouds: list[Floats]
    log_masses: Floats
    #: If the orbits are integrated out: a proposal that covers every peak, in the logits of a box.
    proposal: tuple[Mixture, Floats] | None = None
    #: For a hierarchy: a histogram of each own unknown's likelihood.
    table: tuple[Floats, Floats] | None = None


def find_modes(component: Component, link: Link, x: Floats) -> Modes:
    """Find the posterior's peaks, or refuse a model that has none."""
    clouds = [x[None]]
    if component.hierarchy:
        return _hierarchy_modes(component, link, x)
    if len(x) and component.costly and all(f.map.order == 1 for f in component.factors):
        return _marginal_modes(component, link, x)
    if len(x):
        # The search is the same for every seed; each chain picks its own start from it.
        rng = np.random.default_rng(0)
        box, guide = _search_box(component, link, x), component
        peaks = _peaks(_scorer(component, link), x, box, component.costly, rng)
        if peaks:
            guide = Component(
                [t.guide(p) for t, p in zip(component.factors, link(peaks[0])[1], strict=True)]
            )
        score = _scorer(guide, link)
        if guide.factors != component.factors:
            peaks = _peaks(score, peaks[0], box, True, rng)
        clouds = [_cloud(score, peak, box, guide.costly, rng) for peak in peaks]
    clouds = [cloud[[admits(component, link, point) for point in cloud]] for cloud in clouds]
    if not (clouds := [cloud for cloud in clouds if len(cloud)]):
        raise ValueError(_refusal(component, fixed=not len(x)))
    if len(clouds) > 1 and (log_masses := _weigh(component, link, clouds)) is not None:
        return Modes(clouds, log_masses)
    return Modes([np.vstack(clouds)], np.zeros(1))


def _marginal_modes(component: Component, link: Link, x: Floats) -> Modes:
    """Search the integrated likelihood itself, and fit a proposal to all its peaks."""
    rng, box = np.random.default_rng(0), _search_box(component, link, x)
    x = np.where((box[0] < x) & (x < box[1]), x, box.mean(axis=0))
    axes = [_prior_along(link, x, k, box[:, k]) for k in range(len(x))]
    # A box that reaches far beyond the prior would waste the scans.
    box = np.array([np.interp([1e-9, 1 - 1e-9], *axis) for axis in axes]).T
    rungs = np.array(
        [np.interp(u, *axis) for u, axis in zip(design(len(x)).T, axes, strict=True)]
    ).T
    density = Density(component, link, box)
    thetas = [
        np.concatenate(
            [
                f.point(p).theta
                for f, p in zip(density.factors, link(_with(rung, 0, x[0]))[1], strict=True)
            ]
        )
        for rung in rungs
    ]
    rugged = any(factor.rugged for factor in density.factors) or np.ptp(thetas, axis=0).any()
    if not (found := find_peaks(density, rungs, rng, 4 * bool(rugged))):
        raise ValueError(_refusal(component, fixed=False))
    settled = found.sample.settle(60 * len(x) + 60, 20, rng)
    announce([] if found.certain and settled else [UNSURE_OF_PEAKS])
    cloud = rng.choice(found.sample.xs, 200, p=found.sample.weights)
    return Modes([cloud], np.zeros(1), (found.sample.proposal, box))


def _prior_along(link: Link, x: Floats, k: int, ends: Floats) -> tuple[Floats, Floats]:
    """Give the prior's distribution function at some values of one unknown, and those values."""
    ladder = np.geomspace(1e-10, 1, 70) * np.ptp(ends)
    values = np.concatenate([x[k] + ladder, x[k] - ladder, ends[0] + ladder, ends[1] - ladder])
    values = np.unique(np.clip(values, *ends))
    heights = np.array([link(_with(x, k, value))[0] for value in values])
    # The likelihood may outweigh the prior by much, so its far tails count for a little.
    with np.errstate(invalid="ignore"):
        masses = np.exp(panel_masses(values, heights) - heights.max())
        masses += (
            1e-7 * masses.sum() * (np.maximum(heights[1:], heights[:-1]) > heights.max() - 500)
        )
    return np.append(0, np.cumsum(masses)) / masses.sum(), values


def _hierarchy_modes(component: Component, link: Link, x: Floats) -> Modes:
    """Tabulate each own unknown's likelihood, and start it where that alone would put it."""
    hierarchy, rng, cloud = component.hierarchy, np.random.default_rng(0), np.tile(x, (50, 1))
    assert hierarchy
    ends = np.cumsum([factor.bounds.shape[1] for factor in component.factors])
    edges, heights = (
        np.empty((len(hierarchy.own), _BINS + 1)),
        np.empty((len(hierarchy.own), _BINS)),
    )
    for k, (place, row) in enumerate(zip(hierarchy.own, hierarchy.rows, strict=True)):
        member = int(np.searchsorted(ends, row, side="right"))
        alone = functools.partial(_alone, link, cloud[0].copy(), place, member)
        single = Component([component.factors[member]])
        found = find_modes(single, alone, x[[place]])
        cloud[:, place] = rng.choice(found.clouds[int(found.log_masses.argmax())][:, 0], len(cloud))
        nodes, logs = np.linspace(-1.0, 1.0, 3), np.zeros(3)
        if single.factors[0].map.order == 1:
            density = Density(single, alone, _search_box(single, alone, cloud[0, [place]]))
            hint = Peak(np.median(cloud[:, [place]], axis=0), cloud[:, place].std() + 1e-12, 0.0)
            nodes, logs = scan(density, hint.x, [hint])
        if not hierarchy.centred:
            location, scale = frame(hierarchy, link, cloud[0])
            order = slice(None, None, 1 if scale[k] > 0 else -1)
            nodes, logs = (location[k] + scale[k] * nodes)[order], logs[order]
        edges[k], heights[k] = _histogram(nodes, logs)
    # Each θ stays in the peak where it starts, and with noise it may have others.
    announce([UNSURE_OF_PEAKS] * component.costly)
    if not (admitted := [admits(component, link, point) for point in cloud]).count(True):
        raise ValueError(_refusal(component, fixed=False))
    return Modes([cloud[admitted]], np.zeros(1), table=(edges, heights))


def _alone(
    link: Link, x: Floats, place: int, member: int, value: Floats
) -> tuple[float, list[Floats]]:
    """Link one unknown to one factor, under a prior that is flat on its support."""
    log_prior, parameters = link(_with(x, place, value[0]))
    return 0.0 if log_prior > -np.inf else -np.inf, [parameters[member]]


def _histogram(nodes: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Give the edges and heights of bins that crowd in a scan's tails, and are nowhere empty."""
    cdf = np.append(0, np.cumsum(np.exp(panel_masses(nodes, logs) - logs.max())))
    levels = 0.5 + 0.5 * np.tanh(np.linspace(-5, 5, _BINS - 1))
    edges = np.interp(levels * cdf[-1], cdf, nodes)
    heights = np.diff(levels) / np.maximum(np.diff(edges), 1e-300)
    return np.array([-np.inf, *edges, np.inf]), np.pad(heights / heights.max(), 1) + 1e-7


def admits(component: Component, link: Link, x: Floats) -> bool:
    """Tell whether a chain can start at `x`."""
    log_prior, parameters = link(x)
    pairs = zip(component.factors, parameters, strict=False)
    return component.allows(log_prior, parameters) and all(factor.admits(p) for factor, p in pairs)


def _scorer(component: Component, link: Link) -> Score:
    def score(x: Floats) -> float:
        log_prior, parameters = link(x)
        if not component.allows(log_prior, parameters):
            return -np.inf
        return log_prior + sum(
            t.score(p) for t, p in zip(component.factors, parameters, strict=False)
        )

    return score


def _refusal(component: Component, fixed: bool) -> str:
    names = ", ".join(repr(factor.name) for factor in component.factors)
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
    )


def _search_box(component: Component, link: Link, x: Floats) -> Floats:
    """Give the ends of the stretch of each unknown that keeps the parameters nearest in range."""

    def excess(x: Floats) -> float:
        log_prior, parameters = link(x)
        beyond = [
            np.maximum(factor.bounds[0] - p, 0).sum() + np.maximum(p - factor.bounds[1], 0).sum()
            for factor, p in zip(component.factors, parameters, strict=False)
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


def _peaks(
    score: Score, x: Floats, box: Floats, costly: bool, rng: np.random.Generator
) -> list[Floats]:
    """Give the score's highest point, and in one dimension any separate peak of like height."""
    if len(x) > 1 and not costly:
        from scipy.optimize import differential_evolution

        def loss(x: Floats) -> float:
            return float(np.arcsinh(min(-score(x), 1e300)))

        ranges = list(zip(*box, strict=True))
        found = [differential_evolution(loss, ranges, tol=1e-3, rng=rng, polish=False).x]
    else:
        found = [np.where((box[0] <= x) & (x <= box[1]), x, box.mean(axis=0))]
        for k in range(len(x)):
            found = _line_search(score, found[0], k, box[:, k], costly)
    return [peak for peak in found if score(peak) > -np.inf]


def _line_search(score: Score, x: Floats, k: int, ends: Floats, costly: bool) -> list[Floats]:
    def along(values: Floats) -> Floats:
        return np.array([score(_with(x, k, value)) for value in values])

    # With several costly unknowns each line only needs to bring the next one near.
    points, budget = (128, 600) if not costly else (64, 150) if len(x) == 1 else (24, 48)
    nodes, heights = explore(
        along, np.unique([*np.linspace(ends[0], ends[1], points), x[k]]), budget
    )
    return [
        _with(x, k, value) for value in nodes[separate_peaks(heights, MODE_DEPTH, 2 * MODE_DEPTH)]
    ]


@dataclass
class _Tempered:
    score: Score
    height: float
    power: float

    def log_ratio(self, proposal: Floats) -> float:
        self.latest = self.score(proposal)
        return self.power * (self.latest - self.height)


def _cloud(score: Score, x: Floats, box: Floats, costly: bool, rng: np.random.Generator) -> Floats:
    """Slice-sample the tempered score from a peak, and give the peak and the later draws."""
    peak, x, target = x, x.copy(), _Tempered(score, score(x), 1.0 if costly else 0.5)
    guess = fit_pseudo_target(x + 0.01 * np.ptp(box, axis=0) * rng.standard_normal((32, len(x))))
    draws = []
    for _ in range(4):
        for _ in range((8 if costly else 24) * len(x)):
            if slice_update(target, x, guess, rng)[0]:
                target.height = target.latest
            draws.append(x.copy())
        guess = fit_pseudo_target(np.array(draws[len(draws) // 2 :]))
    return np.array([peak, *draws[len(draws) // 2 :]])


def _weigh(component: Component, link: Link, clouds: list[Floats]) -> Floats | None:
    """Integrate the posterior of one unknown over each cloud's peak, if that can be done."""
    orbits = [factor for factor in component.factors if isinstance(factor, OrbitFactor)]
    ends = sorted((cloud.min(), cloud.max()) for cloud in clouds)
    # Clouds that overlap have crossed the valley, as chains then will.
    apart = np.all(np.diff(np.ravel(ends)) >= 0)
    plain = all(f.map.order == 1 and not np.ptp(f.sites.sigma) for f in orbits)
    if clouds[0].shape[1] > 1 or not plain or not apart:
        return None
    density = Density(component, link, np.empty((2, 1)))

    def log_density(values: Any) -> Floats:
        return density.at(np.reshape(values, (-1, 1)))

    log_masses = []
    for cloud in clouds:
        peak = cloud[0, 0]
        floor, window = log_density(peak)[0] - 1.5 * MODE_DEPTH, []
        for step in np.array([-1, 1]) * max(np.ptp(cloud), 1e-9):
            while log_density(peak + step)[0] > floor:
                step *= 1.5
            window.append(peak + step)
        if floor == -np.inf or sum(window[0] < other[0, 0] < window[1] for other in clouds) > 1:
            return None
        nodes = explore(
            log_density, np.unique([*np.linspace(window[0], window[1], 33), peak]), 100, 1e-3
        )
        log_masses.append(Quadrature(log_density, window[0], window[1], 1e-2, nodes).log_integral)
    return np.array(log_masses)
