"""Multiple-try Metropolis for θ, with stratified independent proposals and an antithetic choice.

A backward pass waits on its square root at every site, so further proposals, in the *lanes* of a
SIMD vector, cost little more than one. Each carries the orbit, as in `noncentred`. One is drawn
from each stratum of the pseudo-target but the current point's, and has the importance weight
target/pseudo-target.

The points are then laid round a circle in the order of θ, each on an arc as long as its weight, and
the chain jumps about half way round. A rotation keeps the uniform distribution on the circle, so
the move is exact. Successive draws tend to fall on opposite sides of the posterior, and their mean
is better than that of independent ones, in the tails too.
"""

import math
from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper, inlined, method
from pmsym.maps.compiled import (
    LANES,
    BoundMap,
    CompiledMap,
    at_lane,
    branch_of,
    lane_inverse,
    slope,
    span,
    start_lanes,
    tabulate,
    value,
)
from pmsym.samplers.orbit.boundaries import CUT, FOLD, from_noise, is_near, to_noise
from pmsym.samplers.quantile_slice import PseudoTarget, from_cube, to_cube
from pmsym.system.sites import Sites, in_cell, site_ends

# The lanes work in one flat array, with rows of LANES entries at these offsets. The first four rows
# are those of `start_lanes`, and begin with each lane's current y, which is NaN once its orbit has
# left the cells. A lane's density ratio is exp(_LOG_RATIO)/_DIVISOR.
_Y, _LOG_RATIO, _DIVISOR = 0, 4 * LANES, 5 * LANES
#: The length of that array.
STATE = 6 * LANES
#: A jump goes at least this share of the way round the circle, in either direction.
_SHORTEST_JUMP = 0.25
allows = method("allows")


@inlined
def _absorb_divisors(work: Floats, lanes: int) -> None:
    """Move each lane's divisor into its log ratio, before it can overflow."""
    for lane in range(lanes):
        work[_LOG_RATIO + lane] -= math.log(work[_DIVISOR + lane])
        work[_DIVISOR + lane] = 1.0


@inlined
def _step_forwards(
    f: BoundMap, table: Floats, sites: Sites, y: Floats, i: int, work: Floats, out: Floats
) -> None:
    """Take each lane from site i − 1 to site i, and write its y_i into `out`, shape (lanes,)."""
    g = f.g
    sigma, branch = sites.sigma[i], sites.branch[i]
    lower, upper = site_ends(f, sites, i, branch)
    noise, old_exponent, old_jacobian = to_noise(CUT, y[i], value(f, y[i - 1]), lower, upper, sigma)
    for lane in range(len(out)):
        if not math.isnan(work[_Y + lane]):
            h = at_lane(g, table, lane)
            lower, upper = site_ends(h, sites, i, branch)
            mean = value(h, work[_Y + lane])
            state, new_exponent, new_jacobian = from_noise(CUT, noise, mean, lower, upper, sigma)
            work[_Y + lane] = out[lane] = state if lower <= state < upper else math.nan
            work[_LOG_RATIO + lane] += new_exponent - old_exponent
            work[_DIVISOR + lane] *= old_jacobian / new_jacobian


@inlined
def _step_backwards(
    f: BoundMap,
    table: Floats,
    sites: Sites,
    y: Floats,
    i: int,
    work: Floats,
    out: Floats,
    near_fold: bool,
) -> bool:
    """Take each lane from site i + 1 to site i, and write its y_i into `out`, shape (lanes,).

    `near_fold` says that some lane may be near a fold. Returns the same for the next step.
    """
    g = f.g
    old, sigma = y[i], sites.sigma[i + 1]
    cell_lower, cell_upper = sites.lower[i], sites.upper[i]
    branch = sites.branch[i] if i else branch_of(f, old)
    lanes = min(len(out), LANES)
    least, greatest = span(f, branch)
    old_image = value(f, old)
    noise, old_exponent, old_jacobian = to_noise(FOLD, old_image, y[i + 1], least, greatest, sigma)
    if near_fold or is_near(y[i + 1], least, greatest, sigma):
        # This rare loop does not vectorise. It applies the noise, and leaves none for the next.
        for lane in range(lanes):
            least, greatest = span(at_lane(g, table, lane), branch)
            image, new_exponent, new_jacobian = from_noise(
                FOLD, noise, work[_Y + lane], least, greatest, sigma
            )
            work[_Y + lane] = image
            work[_LOG_RATIO + lane] += new_exponent - old_exponent
            work[_DIVISOR + lane] /= new_jacobian
        noise = 0.0
    start_lanes(g, table, branch, work, lanes, noise, old)
    old_weight = old_jacobian / abs(slope(f, old))
    # No symbol names the branch of y_0, so the step to it always takes the careful loop.
    near_fold = i < 2
    next_branch, next_sigma = sites.branch[max(i - 1, 1)], sites.sigma[i]
    for lane in range(lanes):
        h = at_lane(g, table, lane)
        image = work[_Y + lane] + noise
        state, derivative = lane_inverse(h, branch, image, work, lane)
        least, greatest = span(h, branch)
        inside = (least < image) & (image < greatest) & (cell_lower <= state) & (state < cell_upper)
        state = state if inside else math.nan
        work[_Y + lane] = out[lane] = state
        work[_DIVISOR + lane] *= abs(derivative) * old_weight
        least, greatest = span(h, next_branch)
        near_fold |= is_near(state, least, greatest, next_sigma)
    return near_fold


@helper
def carry_lanes(
    g: CompiledMap, table: Floats, sites: Sites, y: Floats, pivot: int, new: Floats, work: Floats
) -> None:
    """`noncentred.carry` for several proposals at once.

    `table` is `tabulate` of the proposals followed by the current θ. The orbits are written into
    `new`, shape (n + 1, lanes), and the log ratios into the start of `work`, shape (STATE,).
    """
    lanes = new.shape[1]
    f = at_lane(g, table, lanes)
    # The first step backwards always checks each lane for a fold.
    near_fold = lanes > 0
    for lane in range(lanes):
        work[_LOG_RATIO + lane] = 0.0
        work[_DIVISOR + lane] = 1.0
        new[pivot, lane] = y[pivot]
        if not in_cell(at_lane(g, table, lane), sites, pivot, y[pivot]):
            work[_LOG_RATIO + lane] = math.nan
    for forwards in range(2):
        # Adding 0·x passes on the NaN of a lane that has failed, here and below.
        for lane in range(lanes):
            work[_Y + lane] = y[pivot] + 0.0 * work[_LOG_RATIO + lane]
        for step in range(1, len(y) - pivot if forwards else pivot + 1):
            i = pivot + step if forwards else pivot - step
            if forwards:
                _step_forwards(f, table, sites, y, i, work, new[i])
            else:
                near_fold = _step_backwards(f, table, sites, y, i, work, new[i], near_fold)
            if not step & 127:
                _absorb_divisors(work, lanes)
        _absorb_divisors(work, lanes)
        for lane in range(lanes):
            work[_LOG_RATIO + lane] += 0.0 * work[_Y + lane]
    for lane in range(lanes):
        log_ratio = work[_LOG_RATIO + lane]
        work[lane] = log_ratio if abs(log_ratio) < math.inf else -math.inf


@allocating
def multiple_try_update(target: Any, pseudo_target: PseudoTarget, rng: np.random.Generator) -> bool:
    """Update θ and the orbit of a `UniformPriorTarget` in place. Returns whether they moved."""
    g, _, theta, sites, y = target.orbit
    lanes, size = target.lane_orbits.shape[1], len(theta)
    thetas = np.empty((lanes + 1, size))
    u = np.empty(size)
    # Each proposal's weight over the current point's; its logarithm until the orbits are known.
    weights = np.empty(lanes)
    log_ratios = np.empty(STATE)

    current_log_jacobian = to_cube(pseudo_target, theta, u)
    current_stratum = min(int(u[0] * (lanes + 1)), lanes)
    for lane in range(lanes + 1):
        is_proposal = lane < lanes
        if is_proposal:
            for k in range(size):
                u[k] = rng.random()
            u[0] = (u[0] + lane + (lane >= current_stratum)) / (lanes + 1)
            weights[lane] = from_cube(pseudo_target, u, thetas[lane]) - current_log_jacobian
            is_proposal = allows(target, thetas[lane])
            if not is_proposal:
                weights[lane] = -math.inf
        # The last row holds the current θ, and so does any that the prior excludes.
        if not is_proposal:
            for k in range(size):
                thetas[lane, k] = theta[k]
    carry_lanes(g, tabulate(g, thetas), sites, y, target.pivots[0], target.lane_orbits, log_ratios)

    largest = 0.0
    for lane in range(lanes):
        largest = max(largest, weights[lane] + log_ratios[lane])
    total = 0.0
    for lane in range(lanes):
        weights[lane] = math.exp(weights[lane] + log_ratios[lane] - largest)
        total += weights[lane]

    # Positions on the circle count from the far end of the current point's arc.
    current_arc = math.exp(-largest)
    turn = _SHORTEST_JUMP + (1 - 2 * _SHORTEST_JUMP) * rng.random()
    position = (total + current_arc) * turn - current_arc * rng.random()
    chosen = -1
    for k in range(lanes):
        lane = (current_stratum + k) % lanes
        chosen = lane if 0.0 <= position < weights[lane] else chosen
        position -= weights[lane]
    if chosen < 0:
        return False
    for k in range(size):
        theta[k] = thetas[chosen, k]
    for i in range(len(y)):
        y[i] = target.lane_orbits[i, chosen]
    return True
