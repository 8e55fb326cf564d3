"""Non-centred moves, which carry the orbit along by holding its noise instead of its values.

Given each step's noise and one value, the *pivot*, the orbit follows: through the inverse branches
before the pivot, and through g after it. That is a change of variables from the sites to the
noise and the pivot. A step after the pivot, y_i = g(y_{i−1}) + e_i, has Jacobian 1. One before it,
y_{i−1} = g⁻¹(y_i − e_i), has 1/|g′(y_{i−1})|. So with the noise held, or redrawn from its own
normal law, the normal factors cancel, and a move is accepted by the ratio of the products of
1/|g′|, if every site stays in its cell. Near a boundary the noise is not the plain residual, and
the step brings a further weight (`boundaries`).
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, helper, inlined, kernel
from pmsym.maps.compiled import BoundMap, bind, branch_of, inverse, slope, span, value
from pmsym.samplers.orbit.boundaries import CUT, FOLD, noise_of, place
from pmsym.samplers.orbit.multiple_try import allows, try_several
from pmsym.samplers.quantile_slice import MOST_PROPOSALS, PseudoTarget
from pmsym.system.sites import Orbit, Sites, in_cell, site_ends

#: What the moves count: blocks and those accepted, multiple tries and those that moved.
BLOCKS, ACCEPTED, TRIES, MOVES, COUNTERS = range(5)


@inlined
def _step_back(
    f: BoundMap, branch: int, level: float, old: float, floor: float, ceiling: float
) -> tuple[float, bool]:
    """Give the point of a branch that g sends to `level`, and whether the cell holds one.

    It takes the cell's ends and not the sites, whose reference counts would triple its cost.
    """
    least, greatest = span(f, branch)
    y = inverse(f, branch, level, old)
    return y, (least < level) & (level < greatest) & (floor <= y) & (y < ceiling)


@inlined
def _multiply(
    log_ratio: float, above: float, below: float, old: float, new: float
) -> tuple[float, float, float]:
    """Multiply a ratio by |old/new|, taking a logarithm only when a product nears overflow."""
    above, below = above * abs(old), below * abs(new)
    if 1e-100 < above < 1e100 and 1e-100 < below < 1e100:
        return log_ratio, above, below
    return log_ratio + math.log(above / below), 1.0, 1.0


@helper
def _walk(
    f: BoundMap,
    h: BoundMap,
    sites: Sites,
    y: Floats,
    new: Floats,
    start: int,
    direction: int,
    fresh: Floats,
    tolerance: float,
) -> tuple[float, int]:
    """Rebuild the orbit from ``new[start]`` in one direction, under `h` where `y` is under `f`.

    The first steps take their noise from the standard normals `fresh`, and the others keep theirs.
    The walk ends where the two orbits come within `tolerance` times σ, and the next residual takes
    up the rest. That rule treats old and new alike, so a move stays reversible.

    Returns the log of the acceptance ratio, NaN if `y` lies on a boundary and so cannot move, and
    the last site that changed.
    """
    i, end, current = start, (0 if direction < 0 else len(y) - 1), new[start]
    log_ratio, above, below = 0.0, 1.0, 1.0
    while i != end:
        j, done = i + direction, abs(i - start)
        sigma, branch = sites.sigma[max(i, j)], sites.branch[j] if j else branch_of(f, y[0])
        if done >= len(fresh) and abs(current - y[i]) <= tolerance * sigma:
            old = y[max(i, j)] - value(f, y[min(i, j)])
            moved = current - value(h, y[j]) if j < i else y[j] - value(h, current)
            log_ratio += 0.5 * (old - moved) * (old + moved) / (sigma * sigma)
            break
        if direction > 0:
            lower, upper = site_ends(f, sites, j, branch)
            noise, was, before = noise_of(CUT, y[j], value(f, y[i]), lower, upper, sigma)
            noise = sigma * fresh[done] if done < len(fresh) else noise
            lower, upper = site_ends(h, sites, j, branch)
            current, now, after = place(CUT, noise, value(h, current), lower, upper, sigma)
            found = lower <= current < upper
        else:
            lower, upper = span(f, branch)
            noise, was, before = noise_of(FOLD, value(f, y[j]), y[i], lower, upper, sigma)
            noise = sigma * fresh[done] if done < len(fresh) else noise
            lower, upper = span(h, branch)
            level, now, after = place(FOLD, noise, current, lower, upper, sigma)
            current, found = _step_back(h, branch, level, y[j], sites.lower[j], sites.upper[j])
            before, after = before * slope(h, current), after * slope(f, y[j])
        if not found:
            return (math.nan if math.isnan(was) else -math.inf), j
        log_ratio, above, below = _multiply(log_ratio + (now - was), above, below, after, before)
        new[j], i = current, j
    return log_ratio + math.log(above / below), i


@helper
def _walk_both_ways(
    f: BoundMap, h: BoundMap, sites: Sites, y: Floats, new: Floats, pivot: int, tolerance: float
) -> tuple[float, int, int]:
    """Do `_walk` to each side, with all noise held; give the first and last sites that changed."""
    if not in_cell(h, sites, pivot, new[pivot]):
        return -math.inf, pivot, pivot
    log_ratio, first, last = 0.0, pivot, pivot
    for direction in range(1, -2, -2):
        if log_ratio > -math.inf:
            gain, end = _walk(f, h, sites, y, new, pivot, direction, y[:0], tolerance)
            log_ratio, first, last = log_ratio + gain, min(first, end), max(last, end)
    return log_ratio, first, last


@allocating
def _carry(orbit: Orbit, proposal: Floats, pivot: int, new: Floats) -> float:
    """Write into `new` the orbit that `y` becomes under `proposal`; give the log density ratio."""
    g, _, theta, sites, y = orbit
    f, h = bind(g, theta), bind(g, proposal)
    new[pivot] = y[pivot]
    return _walk_both_ways(f, h, sites, y, new, pivot, -1.0)[0]


@helper
def _keep(y: Floats, new: Floats, one: int, other: int) -> None:
    for i in range(min(one, other), max(one, other) + 1):
        y[i] = new[i]


@helper
def _move_pivot(
    f: BoundMap, sites: Sites, y: Floats, new: Floats, pivot: int, rng: np.random.Generator
) -> None:
    """Slice-sample the pivot's value over its branch, with all noise held."""
    lower, upper = site_ends(f, sites, pivot, branch_of(f, y[pivot]))
    width = 4.0 * (abs(sites.lower[0]) + abs(sites.upper[0]))
    left = y[pivot] - width * rng.random()
    lower, upper = max(lower, left), min(upper, left + width)
    level = -rng.standard_exponential()
    for _ in range(MOST_PROPOSALS):
        new[pivot] = lower + rng.random() * (upper - lower)
        log_ratio, first, last = _walk_both_ways(f, f, sites, y, new, pivot, 1e-6)
        if log_ratio > level:
            _keep(y, new, first, last)
            return
        if new[pivot] < y[pivot]:
            lower = new[pivot]
        else:
            upper = new[pivot]


@helper
def _switch_branch(f: BoundMap, sites: Sites, y: Floats, rng: np.random.Generator) -> None:
    """Draw y_0 among the preimages of g(y_0), each in proportion to 1/|g′|."""
    level, total, old = value(f, y[0]), 0.0, y[0]
    for branch in range(f.branches):
        candidate, found = _step_back(f, branch, level, old, sites.lower[0], sites.upper[0])
        if found:
            weight = 1.0 / abs(slope(f, candidate))
            total += weight
            if rng.random() * total < weight:
                y[0] = candidate


@allocating
def _refresh(
    orbit: Orbit, pivot: int, block: int, counters: Floats, rng: np.random.Generator
) -> None:
    """Update the whole orbit at a fixed θ, in place: its noise in blocks, then the pivot."""
    g, _, theta, sites, y = orbit
    f, new, normals = bind(g, theta), np.empty(len(y)), np.empty(2 * block)
    for direction in range(-1, 2, 2):
        start, end = pivot, (0 if direction < 0 else len(y) - 1)
        while start != end:
            fresh = normals[: min(1 + int(2 * block * rng.random()), abs(end - start))]
            for k in range(len(fresh)):
                fresh[k] = rng.standard_normal()
            new[start] = y[start]
            log_ratio, last = _walk(f, f, sites, y, new, start, direction, fresh, 0.2)
            counters[BLOCKS] += 1
            if log_ratio > -rng.standard_exponential():
                counters[ACCEPTED] += 1
                _keep(y, new, start, last)
            start += direction * len(fresh)
    for _ in range(2):
        _move_pivot(f, sites, y, new, pivot, rng)
    if sites.branch[0] < 0:
        _switch_branch(f, sites, y, rng)


# A kernel that called these would compile them twice.
carry, refresh = kernel(_carry), kernel(_refresh)


class UniformPriorTarget(NamedTuple):
    """One orbit whose θ is uniform within `bounds`, which a cycle can serve without Python."""

    orbit: Orbit
    bounds: Floats
    spare: Floats
    #: Room for the orbit of each of a multiple try's proposals, in its columns.
    orbits: Floats
    #: The pivot in use, followed by the pool from which each cycle picks it.
    pivots: Integers
    block: int
    counters: Floats
    #: The share of cycles in which a slice update follows the multiple try.
    slicing: float

    def refresh(self, rng: np.random.Generator) -> None:
        pivot = self.pivots[0] = self.pivots[1 + int(rng.random() * (len(self.pivots) - 1))]
        _refresh(self.orbit, pivot, self.block, self.counters, rng)

    def multiple_try(
        self, pseudo_target: PseudoTarget, rng: np.random.Generator
    ) -> tuple[int, bool]:
        self.counters[TRIES] += 1
        self.counters[MOVES] += try_several(self, pseudo_target, rng)
        return self.orbits.shape[1], rng.random() < self.slicing

    def allows(self, proposal: Floats) -> bool:
        inside = True
        for k in range(len(proposal)):
            inside &= self.bounds[0, k] < proposal[k] < self.bounds[1, k]
        return inside

    def log_ratio(self, proposal: Floats) -> float:
        if not allows(self, proposal):
            return -math.inf
        return _carry(self.orbit, proposal, self.pivots[0], self.spare)

    def accept(self) -> None:
        _keep(self.orbit.y, self.spare, 0, len(self.spare) - 1)
