"""Pull the last symbol's cell back along the branches that the symbols name.

What arrives at site 0 is the set of initial conditions that spell the symbols, and its length
is the likelihood. The ends soon agree to every bit, so the length is carried apart from them.
"""

import math

import numpy as np

from pmsym._jit import helper, inlined, kernel
from pmsym._typing import Floats
from pmsym.maps import Cells, Sites
from pmsym.maps.forms import Form, Row, bind, inverse, lap_end, row, slope, span, tabulate, value

# The lines of a state. An interval's length is WIDTH / (STRETCH · _BIG ** FOLDS).
_LOWER, _UPPER, _WIDTH, _STRETCH, _FOLDS = range(5)
_BIG = 2.0**400
_FAR = 1e6
LANES = 32


@inlined
def larger(a: float, b: float) -> float:
    """Give the maximum in one vector instruction. A NaN in `b` passes through."""
    return a if a > b else b


@inlined
def smaller(a: float, b: float) -> float:
    """Give the minimum, likewise."""
    return a if a < b else b


@helper
def _pull(
    form: Form, table: Floats, state: Floats, lanes: int, lap: int, floor: float, ceiling: float
) -> None:
    """Take every lane's interval one step back. An empty interval becomes NaN, and stays so."""
    # A flat state with fixed offsets lets the compiler see that its lines do not overlap.
    for lane in range(min(lanes, LANES)):
        p = row(form, table, lane)
        lower, upper = state[_LOWER * LANES + lane], state[_UPPER * LANES + lane]
        least, greatest = span(form, p, lap)
        bottom, top = larger(lower, least), smaller(upper, greatest)
        one = inverse(form, p, lap, bottom, math.nan)
        other = inverse(form, p, lap, top, one)
        left, right = smaller(one, other), larger(one, other)
        new_lower, new_upper = larger(left, floor), smaller(right, ceiling)
        alive = (lower <= upper) & (bottom <= top) & (new_lower <= new_upper)
        clipped = (bottom > lower) | (top < upper) | (new_lower > left) | (new_upper < right)
        resolved = (new_upper - new_lower > 1e-6) | (clipped & (upper - lower > 1e-14))

        steepness = abs(slope(form, p, 0.5 * (new_lower + new_upper)))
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
def initial_sets(form: Form, thetas: Floats, cells: Cells) -> Floats:
    """Find the initial conditions that spell the symbols, for up to `LANES` parameter vectors.

    Returns
    -------
    sets
        For each vector and lap: the lower end, the upper end and the log of the length, which
        is −inf where the set is empty.
    """
    lanes, table = len(thetas), tabulate(form, thetas)
    index, floors, ceilings, laps = cells
    state, last = np.zeros(5 * LANES), index[-1]
    for lane in range(lanes):
        p = row(form, table, lane)
        lower = larger(max(floors[last], -_FAR), lap_end(form, p, laps[last]))
        upper = smaller(min(ceilings[last], _FAR), lap_end(form, p, laps[last] + 1))
        state[_LOWER * LANES + lane], state[_UPPER * LANES + lane] = lower, upper
        state[_WIDTH * LANES + lane], state[_STRETCH * LANES + lane] = upper - lower, 1.0
    for i in range(len(index) - 2, 0, -1):
        cell = index[i]
        _pull(form, table, state, lanes, laps[cell], floors[cell], ceilings[cell])

    sets, first = np.empty((lanes, form.laps, 3)), index[0]
    for lap in range(form.laps):
        end = state.copy()
        _pull(form, table, end, lanes, lap, floors[first], ceilings[first])
        for lane in range(lanes):
            lower = end[_LOWER * LANES + lane]
            size = math.log(end[_WIDTH * LANES + lane]) - math.log(end[_STRETCH * LANES + lane])
            size -= end[_FOLDS * LANES + lane] * math.log(_BIG)
            alive = not math.isnan(lower) and (laps[first] < 0 or laps[first] == lap)
            sets[lane, lap, 0], sets[lane, lap, 1] = lower, end[_UPPER * LANES + lane]
            sets[lane, lap, 2] = size if alive else -math.inf
    return sets


@inlined
def site_ends(form: Form, p: Row, sites: Sites, i: int, lap: int) -> tuple[float, float]:
    """Give the part of a site's cell that lies on one lap."""
    return (
        larger(sites.lower[i], lap_end(form, p, lap)),
        smaller(sites.upper[i], lap_end(form, p, lap + 1)),
    )


@kernel
def corridor(
    form: Form, theta: Floats, sites: Sites, slack: float, caution: float, ends: Floats
) -> tuple[float, float]:
    """Pull back with room for noise, and carry on where the interval comes up empty.

    Each step widens the interval as normal noise would, and by `slack` times σ besides. `ends`
    receives the interval of every site; y_0 takes the lap that fits best.

    Near a superstable cycle the noise alone picks the symbols, and intervals overrate that.
    So a step costs up to `caution` where an interval ends within the noise of a lap's extreme.

    Returns
    -------
    score
        A rough log-likelihood that is finite at every θ, to search by.
    gap
        The furthest that a step fell short, in units of σ. Zero means that an orbit exists.
    """
    p, n = bind(form, theta), len(sites.lap) - 1
    lower, upper = site_ends(form, p, sites, n, sites.lap[n])
    lower, upper = larger(-_FAR, lower), smaller(_FAR, upper)
    ends[0, n], ends[1, n] = lower, upper
    score, worst = math.log(upper - lower), 0.0
    for i in range(n - 1, -1, -1):
        sigma, middle = sites.sigma[i + 1], 0.5 * (lower + upper)
        half = math.sqrt(0.25 * (upper - lower) ** 2 + 3.0 * sigma * sigma) + slack * sigma
        best, best_gap, below, above = -math.inf, math.inf, lower, upper
        for lap in range(form.laps):
            floor, ceiling = site_ends(form, p, sites, i, lap)
            if (sites.lap[i] >= 0 and lap != sites.lap[i]) or not floor < ceiling:
                continue
            one, other = value(form, p, floor), value(form, p, ceiling)
            least, greatest = min(one, other), max(one, other)
            gap = max(least - (middle + half), middle - half - greatest, 0.0) / sigma
            bottom = max(min(middle - half, greatest - 0.1 * sigma), least)
            top = min(max(middle + half, least + 0.1 * sigma), greatest)
            one = inverse(form, p, lap, bottom, math.nan)
            other = inverse(form, p, lap, top, one)
            left, right = max(min(one, other), floor), min(max(one, other), ceiling)
            gain = math.log(max(right - left, 0.01 * sigma) / (2.0 * half)) - 0.25 * gap * gap
            # Where only the noise can carry the orbit into the interval, it does so by chance.
            depth = min(greatest - below, above - least) / sigma
            gain -= math.log1p(math.exp(-1.7 * max(depth, -3.0))) if depth < 6.0 else 0.0
            for extreme in (least, greatest):
                nearest = min(abs(extreme - above), abs(extreme - below)) / sigma
                gain -= caution * math.exp(-0.125 * nearest * nearest) if nearest < 8.0 else 0.0
            if gain > best:
                best, best_gap, lower, upper = gain, gap, left, right
        score += best
        worst = max(worst, best_gap)
        ends[0, i], ends[1, i] = lower, upper
    return (score, worst) if score > -math.inf else (-math.inf, math.inf)


@kernel
def follow(form: Form, theta: Floats, sites: Sites, ends: Floats, y0: float) -> Floats:
    """Iterate from `y0`, nudging each value into its corridor and strictly into its cell."""
    p, y = bind(form, theta), np.empty(len(sites.lap))
    for i in range(len(y)):
        free = value(form, p, y[i - 1]) if i else y0
        floor, ceiling = sites.lower[i], sites.upper[i]
        if sites.lap[i] >= 0:
            floor, ceiling = site_ends(form, p, sites, i, sites.lap[i])
        nudged = min(max(free, ends[0, i]), ends[1, i])
        margin = min(0.01 * sites.sigma[i], 0.25 * (ceiling - floor))
        y[i] = min(max(nudged, floor + margin), ceiling - margin, np.nextafter(ceiling, floor))
    return y
