"""Moves in the non-centred parameterisation, which hold an orbit's noise instead of its values.

Given each step's noise and one value, the *pivot*, the orbit follows: through the inverse branches
before the pivot, and through g after it. That is a change of variables from the states to the noise
and the pivot, with these Jacobians:

    after the pivot     y_i = g(y_{i−1}) + e_i        1
    before the pivot    y_{i−1} = g⁻¹(y_i − e_i)      1/|g′(y_{i−1})|

With the noise held, or redrawn from its own normal distribution, the normal factors cancel. So the
Metropolis-Hastings ratio is that of the products of 1/|g′|, if every state stays in its cell. Near
a boundary the noise is not the plain residual, and the step brings a further weight (`boundaries`).
A move of θ is said to *carry* the orbit.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, helper, inlined, kernel
from pmsym.maps.compiled import BoundMap, bind, branch_of, inverse, slope, span, value
from pmsym.samplers.orbit.boundaries import CUT, FOLD, from_noise, to_noise
from pmsym.samplers.orbit.multiple_try import allows, multiple_try_update
from pmsym.samplers.quantile_slice import MOST_PROPOSALS, PseudoTarget
from pmsym.system.sites import Orbit, Sites, in_cell, site_ends

#: The indices of an array of counters, and its length. It counts the blocks of noise that were
#: proposed and accepted, and the multiple-try updates that were made and that moved.
BLOCKS, ACCEPTED, TRIES, MOVES, COUNTERS = range(5)


@inlined
def _step_back(
    f: BoundMap, branch: int, image: float, guess: float, cell_lower: float, cell_upper: float
) -> tuple[float, bool]:
    """The preimage of `image` on a branch, and whether it exists and lies in the cell.

    It takes the cell's ends and not the sites, whose reference counts would triple its cost.
    """
    least, greatest = span(f, branch)
    y = inverse(f, branch, image, guess)
    return y, (least < image) & (image < greatest) & (cell_lower <= y) & (y < cell_upper)


@inlined
def _multiply(
    log_ratio: float, numerator: float, denominator: float, multiplier: float, divisor: float
) -> tuple[float, float, float]:
    """Multiply the ratio exp(log_ratio)·numerator/denominator by |multiplier/divisor|.

    A logarithm is taken only when a product nears overflow or underflow.
    """
    numerator, denominator = numerator * abs(multiplier), denominator * abs(divisor)
    if 1e-100 < numerator < 1e100 and 1e-100 < denominator < 1e100:
        return log_ratio, numerator, denominator
    return log_ratio + math.log(numerator / denominator), 1.0, 1.0


@helper
def _propagate(
    f: BoundMap,
    h: BoundMap,
    sites: Sites,
    y: Floats,
    new: Floats,
    start: int,
    direction: int,
    normals: Floats,
    tolerance: float,
) -> tuple[float, int]:
    """Rebuild the orbit from ``new[start]`` in a `direction`, ±1, under `h` where `y` is under `f`.

    The first steps take their noise from the standard `normals`, and the others keep theirs. The
    pass ends where the two orbits come within `tolerance` times σ, and the next residual takes up
    the difference. That rule treats old and new alike, so a move stays reversible.

    Returns the log of the acceptance ratio, which is NaN if `y` lies on a boundary and so cannot
    move, and the last site that changed.
    """
    i = start
    end = 0 if direction < 0 else len(y) - 1
    state = new[start]
    log_ratio, numerator, denominator = 0.0, 1.0, 1.0
    while i != end:
        j = i + direction
        steps = abs(i - start)
        sigma = sites.sigma[max(i, j)]
        branch = sites.branch[j] if j else branch_of(f, y[0])
        if steps >= len(normals) and abs(state - y[i]) <= tolerance * sigma:
            old_residual = y[max(i, j)] - value(f, y[min(i, j)])
            new_residual = state - value(h, y[j]) if j < i else y[j] - value(h, state)
            log_ratio += (
                0.5
                * (old_residual - new_residual)
                * (old_residual + new_residual)
                / (sigma * sigma)
            )
            break
        if direction > 0:
            lower, upper = site_ends(f, sites, j, branch)
            mean = value(f, y[i])
            noise, old_exponent, old_jacobian = to_noise(CUT, y[j], mean, lower, upper, sigma)
            noise = sigma * normals[steps] if steps < len(normals) else noise
            lower, upper = site_ends(h, sites, j, branch)
            mean = value(h, state)
            state, new_exponent, new_jacobian = from_noise(CUT, noise, mean, lower, upper, sigma)
            inside = lower <= state < upper
        else:
            lower, upper = span(f, branch)
            image = value(f, y[j])
            noise, old_exponent, old_jacobian = to_noise(FOLD, image, y[i], lower, upper, sigma)
            noise = sigma * normals[steps] if steps < len(normals) else noise
            lower, upper = span(h, branch)
            image, new_exponent, new_jacobian = from_noise(FOLD, noise, state, lower, upper, sigma)
            state, inside = _step_back(h, branch, image, y[j], sites.lower[j], sites.upper[j])
            # Each orbit's 1/|g′| goes to the other side of the ratio, which saves two divisions.
            old_jacobian = old_jacobian * slope(h, state)
            new_jacobian = new_jacobian * slope(f, y[j])
        if not inside:
            return (math.nan if math.isnan(old_exponent) else -math.inf), j
        log_ratio += new_exponent - old_exponent
        log_ratio, numerator, denominator = _multiply(
            log_ratio, numerator, denominator, new_jacobian, old_jacobian
        )
        new[j] = state
        i = j
    return log_ratio + math.log(numerator / denominator), i


@helper
def _propagate_both_ways(
    f: BoundMap, h: BoundMap, sites: Sites, y: Floats, new: Floats, pivot: int, tolerance: float
) -> tuple[float, int, int]:
    """`_propagate` to each side of the pivot, with all noise held.

    Returns the log of the acceptance ratio, and the first and the last site that changed.
    """
    if not in_cell(h, sites, pivot, new[pivot]):
        return -math.inf, pivot, pivot
    log_ratio = 0.0
    first, last = pivot, pivot
    for direction in range(1, -2, -2):
        if log_ratio > -math.inf:
            term, end = _propagate(f, h, sites, y, new, pivot, direction, y[:0], tolerance)
            log_ratio += term
            first, last = min(first, end), max(last, end)
    return log_ratio, first, last


@allocating
def _carry(orbit: Orbit, proposal: Floats, pivot: int, new: Floats) -> float:
    """Write into `new` the orbit that has the same noise and pivot at θ = `proposal`.

    Returns the log of its density over that of `orbit`, in the non-centred parameterisation.
    """
    g, _, theta, sites, y = orbit
    f, h = bind(g, theta), bind(g, proposal)
    new[pivot] = y[pivot]
    # Under a negative tolerance the passes run to the ends.
    return _propagate_both_ways(f, h, sites, y, new, pivot, -1.0)[0]


@helper
def _copy_sites(y: Floats, new: Floats, one_end: int, other_end: int) -> None:
    """Copy `new` into `y` between two sites, both included."""
    for i in range(min(one_end, other_end), max(one_end, other_end) + 1):
        y[i] = new[i]


@helper
def _slice_pivot(
    f: BoundMap, sites: Sites, y: Floats, new: Floats, pivot: int, rng: np.random.Generator
) -> None:
    """Slice-sample the pivot's value on its branch, by shrinkage, with all noise held."""
    lower, upper = site_ends(f, sites, pivot, branch_of(f, y[pivot]))
    # An outer cell is unbounded, so a wide bracket is placed at random round the current value.
    width = 4.0 * (abs(sites.lower[0]) + abs(sites.upper[0]))
    left = y[pivot] - width * rng.random()
    lower, upper = max(lower, left), min(upper, left + width)
    slice_level = -rng.standard_exponential()
    for _ in range(MOST_PROPOSALS):
        new[pivot] = lower + rng.random() * (upper - lower)
        log_ratio, first, last = _propagate_both_ways(f, f, sites, y, new, pivot, 1e-6)
        if log_ratio > slice_level:
            _copy_sites(y, new, first, last)
            return
        if new[pivot] < y[pivot]:
            lower = new[pivot]
        else:
            upper = new[pivot]


@helper
def _switch_branch(f: BoundMap, sites: Sites, y: Floats, rng: np.random.Generator) -> None:
    """Gibbs update of y_0 among the preimages of g(y_0), each in proportion to 1/|g′|."""
    old = y[0]
    image = value(f, old)
    total_weight = 0.0
    for branch in range(f.branches):
        candidate, inside = _step_back(f, branch, image, old, sites.lower[0], sites.upper[0])
        if inside:
            # Reservoir sampling needs no array of the weights.
            weight = 1.0 / abs(slope(f, candidate))
            total_weight += weight
            if rng.random() * total_weight < weight:
                y[0] = candidate


@allocating
def _refresh(
    orbit: Orbit, pivot: int, block_length: int, counters: Floats, rng: np.random.Generator
) -> None:
    """Update the whole orbit at a fixed θ, in place.

    The noise is proposed from its prior in blocks of about `block_length` steps, outwards from the
    pivot. Then the pivot's value is updated, and the branch of y_0.
    """
    g, _, theta, sites, y = orbit
    f = bind(g, theta)
    new = np.empty(len(y))
    buffer = np.empty(2 * block_length)
    for direction in range(-1, 2, 2):
        start = pivot
        end = 0 if direction < 0 else len(y) - 1
        while start != end:
            normals = buffer[: min(1 + int(2 * block_length * rng.random()), abs(end - start))]
            for k in range(len(normals)):
                normals[k] = rng.standard_normal()
            new[start] = y[start]
            log_ratio, last = _propagate(f, f, sites, y, new, start, direction, normals, 0.2)
            counters[BLOCKS] += 1
            if log_ratio > -rng.standard_exponential():
                counters[ACCEPTED] += 1
                _copy_sites(y, new, start, last)
            start += direction * len(normals)
    for _ in range(2):
        _slice_pivot(f, sites, y, new, pivot, rng)
    if sites.branch[0] < 0:
        _switch_branch(f, sites, y, rng)


# These are for Python. A kernel that called them would compile their code twice.
carry = kernel(_carry)
refresh = kernel(_refresh)


class UniformPriorTarget(NamedTuple):
    """One orbit whose θ has a uniform prior: the compiled counterpart of `cycles.Target`."""

    orbit: Orbit
    #: The prior's bounds, shape (2, d).
    bounds: Floats
    #: The orbit of the slice sampler's latest proposal, shape (n + 1,).
    proposed_orbit: Floats
    #: The orbits of a multiple-try update's proposals, shape (n + 1, lanes).
    lane_orbits: Floats
    #: The pivot in use, followed by the pool from which each cycle picks it.
    pivots: Integers
    block_length: int
    counters: Floats
    #: The probability that a slice update follows the multiple-try update.
    slice_probability: float

    def refresh(self, rng: np.random.Generator) -> None:
        """Pick a pivot, and update the orbit at the current θ."""
        pivot = self.pivots[0] = self.pivots[1 + int(rng.random() * (len(self.pivots) - 1))]
        _refresh(self.orbit, pivot, self.block_length, self.counters, rng)

    def multiple_try(
        self, pseudo_target: PseudoTarget, rng: np.random.Generator
    ) -> tuple[int, bool]:
        """Update θ. Returns the number of proposals, and whether a slice update is to follow."""
        self.counters[TRIES] += 1
        self.counters[MOVES] += multiple_try_update(self, pseudo_target, rng)
        return self.lane_orbits.shape[1], rng.random() < self.slice_probability

    def allows(self, proposal: Floats) -> bool:
        """Whether a θ lies in the prior's support."""
        inside = True
        for k in range(len(proposal)):
            inside &= self.bounds[0, k] < proposal[k] < self.bounds[1, k]
        return inside

    def log_ratio(self, proposal: Floats) -> float:
        """Log density at `proposal`, with the orbit carried there, less the current one."""
        if not allows(self, proposal):
            return -math.inf
        return _carry(self.orbit, proposal, self.pivots[0], self.proposed_orbit)

    def accept(self) -> None:
        """Take the orbit of the last proposal that `log_ratio` saw."""
        _copy_sites(self.orbit.y, self.proposed_orbit, 0, len(self.proposed_orbit) - 1)
