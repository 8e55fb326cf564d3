"""A map as the kernels take it, `g`; the same at one θ, `f`; and the primitives that act on them.

numba compiles a kernel once for each type of argument. `Parabola` is inlined, so loops over it
vectorise. Were every other map a type of its own, each would compile all kernels anew, and none
could be cached. So they share the type `Addressed`, which holds the addresses of small C functions
as plain integers. `call_at` and `peek` are all that dereference those, and `AddressedMap` keeps
what they point to alive.

A *branch* is a stretch on which the map is monotone, counted from 0 on the left. A *row*, `p`,
holds whatever the primitives need to know about one value of the parameters.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from pmsym._common import Floats
from pmsym._compat.intrinsics import call_at, line_of, peek
from pmsym._compat.jit import allocating, helper, inlined
from pmsym._compat.linking import Options, link

Row = Any
#: The most parameter vectors that a loop takes side by side.
LANES = 32


class Parabola(NamedTuple):
    """g(y) = offset + lift·θ + bend·θ·(y − centre)², with bend·θ < 0."""

    centre: float
    offset: float
    lift: float
    bend: float
    branches: int = 2


class Addressed(NamedTuple):
    """A map given by the addresses of functions ``f(row, y, branch)``; 0 where there is none.

    A function takes `y` on the given branch, which matters at a jump; −1 leaves the choice to `y`.
    A row is the map's constants, then θ, the branches' ends, then each branch's two end values.
    `template` is the address of a row to copy, and `prepare` adapts the copy to its θ.
    `nearby` is ``f(row, level, branch, guess)``, a quick try at the inverse that may give NaN, and
    `lanes` is ``f(table, state, lanes, branch, guess)``, one at the work of `start_lanes`.
    """

    value: int
    slope: int
    inverse: int
    prepare: int
    nearby: int
    lanes: int
    template: int
    constants: int
    ends: int
    branches: int


CompiledMap = Any


class BoundMap(NamedTuple):
    """A map with the row for one θ."""

    g: CompiledMap
    p: Row
    branches: int


ARRAY = types.CPointer(types.float64)
_SCALAR = types.float64(ARRAY, types.float64, types.int64)
#: The functions of `Addressed`, in its order.
SIGNATURES = dict.fromkeys(("value", "slope", "inverse", "prepare"), _SCALAR) | {
    "nearby": types.float64(ARRAY, types.float64, types.int64, types.float64),
    "lanes": types.void(ARRAY, ARRAY, types.int64, types.int64, types.float64),
}


_call, _call_nearby, _call_lanes = (call_at(SIGNATURES[k]) for k in ("value", "nearby", "lanes"))


def _primitive(
    for_parabola: Callable[..., Any], for_addressed: Callable[..., Any], gives_array: bool = False
) -> Any:
    """Make a function for kernels that picks its body, at compile time, by the map's type."""

    def primitive(*arguments: Any) -> Any:
        raise TypeError("Primitives run inside kernels only.")

    def choose(first: Any, *others: Any) -> Callable[..., Any]:
        g = first[0] if first.instance_class is BoundMap else first
        return for_parabola if g.instance_class is Parabola else for_addressed

    return link(primitive, Options(counted=gives_array, inline=True), choose)


def _parabola_table(g: Parabola, thetas: Floats) -> Floats:
    table = np.empty((3, len(thetas)))
    for lane in range(len(thetas)):
        curvature = g.bend * thetas[lane, 0]
        table[0, lane] = g.offset + g.lift * thetas[lane, 0]
        table[1, lane] = curvature
        table[2, lane] = 1.0 / curvature
    return table


def _addressed_table(g: Addressed, thetas: Floats) -> Floats:
    heights = g.ends + g.branches + 1
    table = np.empty((len(thetas), heights + 2 * g.branches))
    for lane in range(len(thetas)):
        p = table[lane]
        for j in range(heights):
            p[j] = peek(g.template + 8 * j)
        for j in range(thetas.shape[1]):
            p[g.constants + j] = thetas[lane, j]
        if g.prepare:
            _call(g.prepare, p, 0.0, 0)
        for j in range(2 * g.branches):
            p[heights + j] = _call(g.value, p, p[g.ends + (j + 1) // 2], j // 2)
    return table


def _addressed_span(f: BoundMap, branch: int) -> tuple[float, float]:
    first = f.g.ends + f.branches + 1 + 2 * branch
    left, right = f.p[first], f.p[first + 1]
    if left == right:
        return math.nan, math.nan
    return (left, right) if left < right else (right, left)


def _parabola_inverse(f: BoundMap, branch: int, level: float, guess: float) -> float:
    square = (level - f.p[0]) * f.p[2]
    root = math.sqrt(square if square > 0.0 else 0.0)
    return f.g.centre + (root if branch else -root)


@helper
def _solve(f: BoundMap, branch: int, level: float, guess: float) -> float:
    """Invert one branch by Newton's method, falling back on bisection."""
    g, p = f.g, f.p
    lower, upper = p[g.ends + branch], p[g.ends + branch + 1]
    left, right = p[g.ends + g.branches + 1 + 2 * branch], p[g.ends + g.branches + 2 + 2 * branch]
    sign = 1.0 if right > left else -1.0
    if not sign * (level - left) > 0.0:
        return lower
    if not sign * (level - right) < 0.0:
        return upper
    if g.inverse:
        return _call(g.inverse, p, level, branch)
    if g.nearby and lower < guess < upper:
        y = _call_nearby(g.nearby, p, level, branch, guess)
        if y == y:
            return y
    size = upper - lower
    y = guess if lower < guess < upper else 0.5 * (lower + upper)
    for _ in range(100):
        miss = _call(g.value, p, y, branch) - level
        if abs(miss) <= 2e-16 * abs(level):
            break
        if sign * miss > 0.0:
            upper = y
        else:
            lower = y
        step = miss / _call(g.slope, p, y, branch)
        if lower <= y - step <= upper and step != 0.0:
            y -= step
            # The next error is about step² over the distance to the nearest turning point.
            room = min(y - p[g.ends + branch], p[g.ends + branch + 1] - y)
            if step * step < 1e-17 * size * room:
                break
        else:
            y = 0.5 * (lower + upper)
            if not lower < y < upper:
                break
    return y


#: ``tabulate(g, thetas)``: the rows for a matrix of parameters, one vector a line.
tabulate = _primitive(_parabola_table, _addressed_table, gives_array=True)
#: ``at_lane(g, table, lane)``: the map at one of those rows. That may be a bare pointer, which
#: spares a loop the reference counts, so only a helper that was handed the table may take it.
at_lane = _primitive(
    lambda g, table, k: BoundMap(g, (table[0, k], table[1, k], table[2, k]), g.branches),
    lambda g, table, k: BoundMap(g, line_of(table, k), g.branches),
)
_first_lane = _primitive(
    lambda g, table: at_lane(g, table, 0), lambda g, table: BoundMap(g, table[0], g.branches), True
)
#: ``value(f, y)``: f(y).
value = _primitive(
    lambda f, y: f.p[0] + f.p[1] * ((y - f.g.centre) * (y - f.g.centre)),
    lambda f, y: _call(f.g.value, f.p, y, -1),
)
#: ``value_on(f, y, branch)``: f(y) on one branch, so at a jump the limit from that side.
value_on = _primitive(lambda f, y, k: value(f, y), lambda f, y, k: _call(f.g.value, f.p, y, k))
#: ``slope(f, y)``: f′(y).
slope = _primitive(
    lambda f, y: 2.0 * f.p[1] * (y - f.g.centre), lambda f, y: _call(f.g.slope, f.p, y, -1)
)
#: ``branch_end(f, j)``: where branch j begins and branch j − 1 ends.
branch_end = _primitive(
    lambda f, j: f.g.centre if j == 1 else (math.inf if j else -math.inf),
    lambda f, j: f.p[f.g.ends + j],
)
#: ``span(f, branch)``: the least and greatest value on a branch; NaN if θ leaves none such.
span = _primitive(lambda f, k: (-math.inf, f.p[0] if f.p[1] < 0.0 else math.nan), _addressed_span)
#: ``inverse(f, branch, level, guess)``: the point of a branch where f comes closest to level.
inverse = _primitive(_parabola_inverse, lambda f, k, level, guess: _solve(f, k, level, guess))
#: ``inverts_quickly(f)``: whether `inverse` costs no more than a few values do.
inverts_quickly = _primitive(lambda f: True, lambda f: False)


def _start_addressed(
    g: Addressed, table: Floats, branch: int, state: Floats, lanes: int, shift: float, guess: float
) -> None:
    for lane in range(lanes):
        state[LANES + lane], state[3 * LANES + lane] = state[lane] + shift, math.nan
        if math.isnan(guess) and not math.isnan(state[lane]):
            guess = _solve(at_lane(g, table, lane), branch, state[LANES + lane], guess)
    if g.lanes:
        _call_lanes(g.lanes, table, state, lanes, branch, guess)
    for lane in range(lanes):
        f, level = at_lane(g, table, lane), state[LANES + lane]
        if math.isnan(state[3 * LANES + lane]) and level == level:
            state[2 * LANES + lane] = y = _solve(f, branch, level, guess)
            state[3 * LANES + lane] = slope(f, y)


def _parabola_lane(f: BoundMap, branch: int, level: float, state: Floats, lane: int) -> Any:
    y = inverse(f, branch, level, 0.0)
    return y, slope(f, y)


#: ``start_lanes(g, table, branch, state, lanes, shift, guess)``: prepare to invert a table's rows
#: at ``state[lane] + shift``. It may fill the next three lines of `state`, each `LANES` long, with
#: the levels, the points and the slopes. For a `guess` of NaN, the first lane's point serves.
start_lanes = _primitive(
    lambda g, table, branch, state, lanes, shift, guess: None, _start_addressed
)
#: ``lane_inverse(f, branch, level, state, lane)``: after that, one lane's point and its slope.
lane_inverse = _primitive(
    _parabola_lane,
    lambda f, branch, level, state, lane: (state[2 * LANES + lane], state[3 * LANES + lane]),
)


@allocating
def bind(g: CompiledMap, theta: Floats) -> BoundMap:
    """Give the map at one vector of parameters."""
    thetas = np.empty((1, len(theta)))
    for j in range(len(theta)):
        thetas[0, j] = theta[j]
    return _first_lane(g, tabulate(g, thetas))


@inlined
def branch_of(f: BoundMap, y: float) -> int:
    """Give the branch on which `y` lies."""
    branch = 0
    for j in range(1, f.branches):
        branch += y >= branch_end(f, j)
    return branch
