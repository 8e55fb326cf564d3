"""The cylinder set of a symbol sequence, by backward iteration of the map's inverse branches.

With C_i the cell of symbol i, the states at step i whose orbit spells the later symbols are

    I_n = C_n,    I_i = C_i ∩ g⁻¹(I_{i+1}),

an interval, since each cell lies on one branch. I_0 is the cylinder set, and its length is
proportional to the likelihood. The ends of I_i soon agree to every bit, so the length is carried
apart from them, and divided by |g′| at each step. Up to `LANES` values of θ run side by side, in
the lanes of a SIMD vector.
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

#: The offsets of the rows of a flat `state`, each `LANES` long. `start_lanes` uses rows 1 to 3.
#: An interval's length is WIDTH / (EXPANSION · _RADIX**EXPONENT). WIDTH is its length when its ends
#: last differed enough to measure it, and the divisor is the product of |g′| since then.
_LOWER, _UPPER, _WIDTH, _EXPANSION, _EXPONENT, _SIZE = (row * LANES for row in (0, 4, 5, 6, 7, 8))
_RADIX = 2.0**400
#: This stands for infinity, at the open end of an outer cell.
FAR = 1e6


@helper
def _initialise(
    g: CompiledMap,
    table: Floats,
    state: Floats,
    lanes: int,
    branch: int,
    cell_lower: float,
    cell_upper: float,
) -> None:
    """Set every lane's interval to the last symbol's cell."""
    for lane in range(lanes):
        f = at_lane(g, table, lane)
        lower = larger(max(cell_lower, -FAR), branch_end(f, branch))
        upper = smaller(min(cell_upper, FAR), branch_end(f, branch + 1))
        state[_LOWER + lane], state[_UPPER + lane] = lower, upper
        state[_WIDTH + lane] = upper - lower
        state[_EXPANSION + lane] = 1.0


@helper
def _step_back(
    g: CompiledMap,
    table: Floats,
    state: Floats,
    lanes: int,
    branch: int,
    cell_lower: float,
    cell_upper: float,
) -> None:
    """Replace each lane's interval by its preimage in a cell. An empty one is NaN from then on."""
    start_lanes(g, table, branch, state, lanes, 0.0, math.nan)
    # A flat state with fixed offsets lets the compiler see that its rows do not overlap.
    for lane in range(min(lanes, LANES)):
        f = at_lane(g, table, lane)
        lower, upper = state[_LOWER + lane], state[_UPPER + lane]
        least, greatest = span(f, branch)
        bottom, top = larger(lower, least), smaller(upper, greatest)
        from_bottom, derivative = lane_inverse(f, branch, bottom, state, lane)
        distinct = (lower < upper) & (bottom < top)
        from_top = inverse(f, branch, top, from_bottom) if distinct else from_bottom
        left, right = smaller(from_bottom, from_top), larger(from_bottom, from_top)
        new_lower, new_upper = larger(left, cell_lower), smaller(right, cell_upper)
        nonempty = (lower <= upper) & (bottom <= top) & (new_lower <= new_upper)
        clipped = (bottom > lower) | (top < upper) | (new_lower > left) | (new_upper < right)
        measurable = (new_upper - new_lower > 1e-6) | (clipped & (upper - lower > 1e-14))

        derivative = abs(slope(f, 0.5 * (new_lower + new_upper)) if distinct else derivative)
        # Exactly on a turning point, the position is known only to the root of the rounding error.
        critical = (upper >= greatest) | (lower <= least)
        expansion = state[_EXPANSION + lane] * larger(1e-8 if critical else 1e-30, derivative)
        carry = (1.0 if expansion > _RADIX else 0.0) - (1.0 if expansion < 1.0 / _RADIX else 0.0)
        expansion *= 1.0 / _RADIX if carry > 0.0 else (_RADIX if carry < 0.0 else 1.0)
        width, exponent = state[_WIDTH + lane], state[_EXPONENT + lane]
        state[_LOWER + lane] = new_lower if nonempty else math.nan
        state[_UPPER + lane] = new_upper
        state[_WIDTH + lane] = new_upper - new_lower if measurable else width
        state[_EXPANSION + lane] = 1.0 if measurable else expansion
        state[_EXPONENT + lane] = 0.0 if measurable else exponent + carry


@kernel
def initial_sets(g: CompiledMap, thetas: Floats, cells: Cells) -> Floats:
    """The initial conditions that spell the symbols, for each of up to `LANES` rows of `thetas`.

    Returns
    -------
    sets
        Shape (len(thetas), branches, 3). For the interval on each branch: the lower end, the upper
        end and the log of the length, which is −inf if it is empty.
    """
    lanes = len(thetas)
    table = tabulate(g, thetas)
    index, lowers, uppers, branches = cells
    first, last = index[0], index[-1]
    state = np.zeros(_SIZE)
    _initialise(g, table, state, lanes, branches[last], lowers[last], uppers[last])
    for i in range(len(index) - 2, 0, -1):
        cell = index[i]
        _step_back(g, table, state, lanes, branches[cell], lowers[cell], uppers[cell])

    # No symbol need name the branch of y_0, so the last step is taken on each.
    sets = np.empty((lanes, g.branches, 3))
    for branch in range(g.branches):
        final = state.copy()
        _step_back(g, table, final, lanes, branch, lowers[first], uppers[first])
        allowed = branches[first] < 0 or branches[first] == branch
        for lane in range(lanes):
            lower = final[_LOWER + lane]
            log_length = math.log(final[_WIDTH + lane]) - math.log(final[_EXPANSION + lane])
            log_length -= final[_EXPONENT + lane] * math.log(_RADIX)
            sets[lane, branch, 0], sets[lane, branch, 1] = lower, final[_UPPER + lane]
            sets[lane, branch, 2] = log_length if allowed and not math.isnan(lower) else -math.inf
    return sets
