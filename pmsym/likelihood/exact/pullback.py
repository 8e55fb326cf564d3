"""Pull the last symbol's cell back along the branches that the symbols name.

What arrives at site 0 is the set of initial conditions that spell the symbols, and its length
is the likelihood. The ends soon agree to every bit, so the length is carried apart from them.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import helper, kernel, larger, smaller
from pmsym.maps.compiled import (
    LANES,
    CompiledMap,
    at_lane,
    branch_end,
    inverse,
    lane_inverse,
    slope,
    span,
    start_lanes,
    tabulate,
)
from pmsym.system.sites import Cells

# The lines of a state, of which `start_lanes` has the three after the first. An interval's length
# is WIDTH / (STRETCH · _BIG ** FOLDS).
_LOWER, _UPPER, _WIDTH, _STRETCH, _FOLDS, _LINES = 0, 4, 5, 6, 7, 8
_BIG = 2.0**400
FAR = 1e6


@helper
def _begin(
    g: CompiledMap,
    table: Floats,
    state: Floats,
    lanes: int,
    branch: int,
    floor: float,
    ceiling: float,
) -> None:
    for lane in range(lanes):
        f = at_lane(g, table, lane)
        lower = larger(max(floor, -FAR), branch_end(f, branch))
        upper = smaller(min(ceiling, FAR), branch_end(f, branch + 1))
        state[_LOWER * LANES + lane], state[_UPPER * LANES + lane] = lower, upper
        state[_WIDTH * LANES + lane], state[_STRETCH * LANES + lane] = upper - lower, 1.0


@helper
def _pull(
    g: CompiledMap,
    table: Floats,
    state: Floats,
    lanes: int,
    branch: int,
    floor: float,
    ceiling: float,
) -> None:
    """Take every lane's interval one step back. An empty interval becomes NaN, and stays so."""
    start_lanes(g, table, branch, state, lanes, 0.0, math.nan)
    # A flat state with fixed offsets lets the compiler see that its lines do not overlap.
    for lane in range(min(lanes, LANES)):
        f = at_lane(g, table, lane)
        lower, upper = state[_LOWER * LANES + lane], state[_UPPER * LANES + lane]
        least, greatest = span(f, branch)
        bottom, top = larger(lower, least), smaller(upper, greatest)
        one, steepness = lane_inverse(f, branch, bottom, state, lane)
        apart = (lower < upper) & (bottom < top)
        other = inverse(f, branch, top, one) if apart else one
        left, right = smaller(one, other), larger(one, other)
        new_lower, new_upper = larger(left, floor), smaller(right, ceiling)
        alive = (lower <= upper) & (bottom <= top) & (new_lower <= new_upper)
        clipped = (bottom > lower) | (top < upper) | (new_lower > left) | (new_upper < right)
        resolved = (new_upper - new_lower > 1e-6) | (clipped & (upper - lower > 1e-14))

        steepness = abs(slope(f, 0.5 * (new_lower + new_upper)) if apart else steepness)
        # Exactly on a turning point, the position is known only to the root of the rounding error.
        folded = (upper >= greatest) | (lower <= least)
        stretch = state[_STRETCH * LANES + lane] * larger(1e-8 if folded else 1e-30, steepness)
        fold = (1.0 if stretch > _BIG else 0.0) - (1.0 if stretch < 1.0 / _BIG else 0.0)
        stretch *= 1.0 / _BIG if fold > 0.0 else (_BIG if fold < 0.0 else 1.0)
        width, folds = state[_WIDTH * LANES + lane], state[_FOLDS * LANES + lane]
        state[_LOWER * LANES + lane] = new_lower if alive else math.nan
        state[_UPPER * LANES + lane] = new_upper
        state[_WIDTH * LANES + lane] = new_upper - new_lower if resolved else width
        state[_STRETCH * LANES + lane] = 1.0 if resolved else stretch
        state[_FOLDS * LANES + lane] = 0.0 if resolved else folds + fold


@kernel
def initial_sets(g: CompiledMap, thetas: Floats, cells: Cells) -> Floats:
    """Find the initial conditions that spell the symbols, for up to `LANES` parameter vectors.

    Returns
    -------
    sets
        For each vector and branch: the lower end, the upper end and the log of the length, which
        is −inf where the set is empty.
    """
    lanes, table = len(thetas), tabulate(g, thetas)
    index, floors, ceilings, branches = cells
    state, last = np.zeros(_LINES * LANES), index[-1]
    _begin(g, table, state, lanes, branches[last], floors[last], ceilings[last])
    for i in range(len(index) - 2, 0, -1):
        cell = index[i]
        _pull(g, table, state, lanes, branches[cell], floors[cell], ceilings[cell])

    sets, first = np.empty((lanes, g.branches, 3)), index[0]
    for branch in range(g.branches):
        end = state.copy()
        _pull(g, table, end, lanes, branch, floors[first], ceilings[first])
        for lane in range(lanes):
            lower = end[_LOWER * LANES + lane]
            size = math.log(end[_WIDTH * LANES + lane]) - math.log(end[_STRETCH * LANES + lane])
            size -= end[_FOLDS * LANES + lane] * math.log(_BIG)
            alive = not math.isnan(lower) and (branches[first] < 0 or branches[first] == branch)
            sets[lane, branch, 0], sets[lane, branch, 1] = lower, end[_UPPER * LANES + lane]
            sets[lane, branch, 2] = size if alive else -math.inf
    return sets
