"""Maps inside numba kernels: a family `g`, its member `f` at one θ, and the primitives on them.

numba compiles a kernel once for each type of argument. `Parabola` is inlined, so loops over it
vectorise. Were every other map a type of its own, each would compile all kernels anew, and none
could be cached. So they share the type `Addressed`, which holds the addresses of small C functions
as plain integers. `call_at` and `peek` are all that dereference those, and `AddressedMap` keeps
what they point to alive.

A *branch* is an interval on which the map is monotone, counted from 0 on the left. A *row* holds
whatever the primitives need to know about one value of the parameters, and a *table* holds several
rows. A loop over those rows can run in the *lanes* of a SIMD vector.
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
    """g(y) = peak + curvature·(y − centre)², with a negative curvature.

    Here peak = offset + peak_per_theta·θ, and curvature = curvature_per_theta·θ. A row is the peak,
    the curvature and its reciprocal.
    """

    centre: float
    offset: float
    peak_per_theta: float
    curvature_per_theta: float
    branches: int = 2


class Addressed(NamedTuple):
    """A map given by the addresses of functions ``f(row, y, branch)``; 0 where there is none.

    A function takes `y` on the given branch, which matters at a jump; −1 leaves the choice to `y`.
    A row is the map's constants, then θ, the branches' ends, then each branch's two end values.
    """

    value: int
    slope: int
    #: The inverse in closed form.
    inverse: int
    #: Adapts a copy of the template to its θ, as by moving the branches' ends.
    prepare: int
    #: ``f(row, level, branch, guess)``: the inverse by a fast local iteration, or NaN if it fails.
    nearby: int
    #: ``f(table, state, lanes, branch, guess)``: the same for all lanes, within `start_lanes`.
    lanes: int
    #: The address of a row to copy.
    template: int
    #: Where θ and the branches' ends begin in a row.
    theta_offset: int
    ends_offset: int
    branches: int


CompiledMap = Any


class BoundMap(NamedTuple):
    """A map with the row for one θ."""

    g: CompiledMap
    row: Row
    branches: int


ARRAY = types.CPointer(types.float64)
_SCALAR = types.float64(ARRAY, types.float64, types.int64)
#: The functions of `Addressed`, in its order.
SIGNATURES = dict.fromkeys(("value", "slope", "inverse", "prepare"), _SCALAR) | {
    "nearby": types.float64(ARRAY, types.float64, types.int64, types.float64),
    "lanes": types.void(ARRAY, ARRAY, types.int64, types.int64, types.float64),
}


_call = call_at(_SCALAR)
_call_nearby = call_at(SIGNATURES["nearby"])
_call_lanes = call_at(SIGNATURES["lanes"])


def _primitive(
    for_parabola: Callable[..., Any], for_addressed: Callable[..., Any], returns_array: bool = False
) -> Any:
    """Make a function for kernels that picks its body, at compile time, by the map's type."""

    def primitive(*arguments: Any) -> Any:
        raise TypeError("Primitives run inside kernels only.")

    def choose(first: Any, *others: Any) -> Callable[..., Any]:
        g = first[0] if first.instance_class is BoundMap else first
        return for_parabola if g.instance_class is Parabola else for_addressed

    return link(primitive, Options(counted=returns_array, inline=True), choose)


def _parabola_table(g: Parabola, thetas: Floats) -> Floats:
    """Shape (3, lanes). The rows are stored as columns, so that a loop over lanes vectorises."""
    table = np.empty((3, len(thetas)))
    for lane in range(len(thetas)):
        curvature = g.curvature_per_theta * thetas[lane, 0]
        table[0, lane] = g.offset + g.peak_per_theta * thetas[lane, 0]
        table[1, lane] = curvature
        table[2, lane] = 1.0 / curvature
    return table


def _addressed_table(g: Addressed, thetas: Floats) -> Floats:
    """Shape (lanes, length of a row)."""
    values_offset = g.ends_offset + g.branches + 1
    table = np.empty((len(thetas), values_offset + 2 * g.branches))
    for lane in range(len(thetas)):
        row = table[lane]
        for j in range(values_offset):
            row[j] = peek(g.template + 8 * j)
        for j in range(thetas.shape[1]):
            row[g.theta_offset + j] = thetas[lane, j]
        if g.prepare:
            _call(g.prepare, row, 0.0, 0)
        for j in range(2 * g.branches):
            row[values_offset + j] = _call(g.value, row, row[g.ends_offset + (j + 1) // 2], j // 2)
    return table


def _addressed_span(f: BoundMap, branch: int) -> tuple[float, float]:
    offset = f.g.ends_offset + f.branches + 1 + 2 * branch
    left, right = f.row[offset], f.row[offset + 1]
    if left == right:
        return math.nan, math.nan
    return (left, right) if left < right else (right, left)


def _parabola_inverse(f: BoundMap, branch: int, level: float, guess: float) -> float:
    square = (level - f.row[0]) * f.row[2]
    root = math.sqrt(square if square > 0.0 else 0.0)
    return f.g.centre + (root if branch else -root)


@helper
def _solve(f: BoundMap, branch: int, level: float, guess: float) -> float:
    """Invert one branch: by the map's inverse if it has one, or by safeguarded Newton iteration."""
    g, row = f.g, f.row
    lower, upper = row[g.ends_offset + branch], row[g.ends_offset + branch + 1]
    offset = g.ends_offset + g.branches + 1 + 2 * branch
    at_lower, at_upper = row[offset], row[offset + 1]
    sign = 1.0 if at_upper > at_lower else -1.0
    if not sign * (level - at_lower) > 0.0:
        return lower
    if not sign * (level - at_upper) < 0.0:
        return upper
    if g.inverse:
        return _call(g.inverse, row, level, branch)
    if g.nearby and lower < guess < upper:
        y = _call_nearby(g.nearby, row, level, branch, guess)
        if y == y:
            return y
    branch_lower, branch_upper = lower, upper
    y = guess if lower < guess < upper else 0.5 * (lower + upper)
    for _ in range(100):
        residual = _call(g.value, row, y, branch) - level
        if abs(residual) <= 2e-16 * abs(level):
            break
        if sign * residual > 0.0:
            upper = y
        else:
            lower = y
        step = residual / _call(g.slope, row, y, branch)
        if lower <= y - step <= upper and step != 0.0:
            y -= step
            # The next error is about step² over the distance to the nearest turning point.
            distance = min(y - branch_lower, branch_upper - y)
            if step * step < 1e-17 * (branch_upper - branch_lower) * distance:
                break
        else:
            y = 0.5 * (lower + upper)
            if not lower < y < upper:
                break
    return y


#: ``tabulate(g, thetas)``: the table for `thetas`, which has shape (lanes, parameters).
tabulate = _primitive(_parabola_table, _addressed_table, returns_array=True)
#: ``at_lane(g, table, lane)``: the map at one of those rows. That may be a bare pointer, which
#: spares a loop the reference counts, so only a helper that was handed the table may take it.
at_lane = _primitive(
    lambda g, table, k: BoundMap(g, (table[0, k], table[1, k], table[2, k]), g.branches),
    lambda g, table, k: BoundMap(g, line_of(table, k), g.branches),
)
_first_lane = _primitive(
    lambda g, table: at_lane(g, table, 0),
    lambda g, table: BoundMap(g, table[0], g.branches),
    returns_array=True,
)
#: ``value(f, y)``: f(y).
value = _primitive(
    lambda f, y: f.row[0] + f.row[1] * ((y - f.g.centre) * (y - f.g.centre)),
    lambda f, y: _call(f.g.value, f.row, y, -1),
)
#: ``value_on(f, y, branch)``: f(y) on one branch, so at a jump the limit from that side.
value_on = _primitive(lambda f, y, k: value(f, y), lambda f, y, k: _call(f.g.value, f.row, y, k))
#: ``slope(f, y)``: f′(y).
slope = _primitive(
    lambda f, y: 2.0 * f.row[1] * (y - f.g.centre), lambda f, y: _call(f.g.slope, f.row, y, -1)
)
#: ``branch_end(f, j)``: where branch j begins and branch j − 1 ends.
branch_end = _primitive(
    lambda f, j: f.g.centre if j == 1 else (math.inf if j else -math.inf),
    lambda f, j: f.row[f.g.ends_offset + j],
)
#: ``span(f, branch)``: the least and greatest value on a branch; NaN if it is empty or constant.
span = _primitive(
    lambda f, k: (-math.inf, f.row[0] if f.row[1] < 0.0 else math.nan), _addressed_span
)
#: ``inverse(f, branch, level, guess)``: the point of a branch where f comes closest to level.
inverse = _primitive(_parabola_inverse, lambda f, k, level, guess: _solve(f, k, level, guess))
#: ``inverts_quickly(f)``: whether `inverse` costs no more than a few values do.
inverts_quickly = _primitive(lambda f: True, lambda f: False)


#: The offsets of the three rows of a `state` that `start_lanes` may fill.
LEVELS, POINTS, SLOPES = LANES, 2 * LANES, 3 * LANES


def _start_addressed(
    g: Addressed, table: Floats, branch: int, state: Floats, lanes: int, shift: float, guess: float
) -> None:
    """Invert all lanes together where the map can, and the rest, whose slope is NaN, one by one."""
    for lane in range(lanes):
        state[LEVELS + lane] = state[lane] + shift
        state[SLOPES + lane] = math.nan
        if math.isnan(guess) and not math.isnan(state[lane]):
            guess = _solve(at_lane(g, table, lane), branch, state[LEVELS + lane], guess)
    if g.lanes:
        _call_lanes(g.lanes, table, state, lanes, branch, guess)
    for lane in range(lanes):
        f = at_lane(g, table, lane)
        level = state[LEVELS + lane]
        if math.isnan(state[SLOPES + lane]) and level == level:
            state[POINTS + lane] = y = _solve(f, branch, level, guess)
            state[SLOPES + lane] = slope(f, y)


def _parabola_lane(f: BoundMap, branch: int, level: float, state: Floats, lane: int) -> Any:
    y = inverse(f, branch, level, 0.0)
    return y, slope(f, y)


#: ``start_lanes(g, table, branch, state, lanes, shift, guess)``: prepare to invert a table's rows
#: at ``state[lane] + shift``. It may fill the next three rows of `state`, each `LANES` long, with
#: the levels, the points and the slopes. For a `guess` of NaN, the first lane's point serves.
start_lanes = _primitive(
    lambda g, table, branch, state, lanes, shift, guess: None, _start_addressed
)
#: ``lane_inverse(f, branch, level, state, lane)``: after that, one lane's point and its slope.
lane_inverse = _primitive(
    _parabola_lane,
    lambda f, branch, level, state, lane: (state[POINTS + lane], state[SLOPES + lane]),
)


@allocating
def bind(g: CompiledMap, theta: Floats) -> BoundMap:
    """The map at one vector of parameters."""
    thetas = np.empty((1, len(theta)))
    for j in range(len(theta)):
        thetas[0, j] = theta[j]
    return _first_lane(g, tabulate(g, thetas))


@inlined
def branch_of(f: BoundMap, y: float) -> int:
    """The branch on which `y` lies."""
    branch = 0
    for j in range(1, f.branches):
        branch += y >= branch_end(f, j)
    return branch
