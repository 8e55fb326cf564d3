"""A map as the kernels take it, `g`, and the primitives that act on it.

numba compiles a kernel once for each type of argument. `Parabola` is inlined, so loops over it
vectorise. Were every other map a type of its own, each would compile all kernels anew, and none
could be cached. So they share the type `Addressed`, which holds the addresses of small C functions
as plain integers. `_call` and `_peek` are all that dereference those, and `AddressedMap` keeps
what they point to alive.

A *lap* is a stretch on which the map is monotone, counted from 0 on the left. A *row*, `p`, holds
whatever the primitives need to know about one value of the parameters.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from pmsym._jit import helper, inlined
from pmsym._typing import Floats

Row = Any


class Parabola(NamedTuple):
    """g(y) = offset + lift·θ + bend·θ·(y − centre)², with bend·θ < 0."""

    centre: float
    offset: float
    lift: float
    bend: float
    laps: int = 2


class Addressed(NamedTuple):
    """A map given by the addresses of functions ``f(row, y, lap)``; 0 where there is none.

    A function takes `y` on the given lap, which matters at a jump; a `lap` of −1 leaves it to `y`.
    A row is the map's constants, then θ, then the laps' ends, then each lap's two end values.
    `template` is the address of a row to copy, and `prepare` adapts the copy to its θ.
    """

    value: int
    slope: int
    inverse: int
    prepare: int
    template: int
    constants: int
    ends: int
    laps: int


CompiledMap = Any


@intrinsic
def _call(context: Any, address: Any, row: Any, y: Any, lap: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = ir.DoubleType()
        shape = ir.FunctionType(real, [real.as_pointer(), real, ir.IntType(64)])
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        target = builder.inttoptr(arguments[0], shape.as_pointer())
        return builder.call(target, [data, arguments[2], arguments[3]])

    return types.float64(types.int64, row, types.float64, types.int64), emit


@intrinsic
def _peek(context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.DoubleType().as_pointer()))

    return types.float64(types.int64), emit


def _primitive(for_parabola: Callable[..., Any], for_addressed: Callable[..., Any]) -> Any:
    """Make a function for kernels that picks its body, at compile time, by the map's type."""

    def primitive(*arguments: Any) -> Any:
        raise TypeError("Primitives run inside kernels only.")

    @overload(primitive, strict=False, jit_options={"error_model": "numpy", "forceinline": True})
    def choose(*arguments: Any) -> Any:
        return for_parabola if arguments[0].instance_class is Parabola else for_addressed

    return primitive


def _parabola_table(g: Parabola, thetas: Floats) -> Floats:
    table = np.empty((3, len(thetas)))
    for lane in range(len(thetas)):
        curvature = g.bend * thetas[lane, 0]
        table[0, lane] = g.offset + g.lift * thetas[lane, 0]
        table[1, lane] = curvature
        table[2, lane] = 1.0 / curvature
    return table


def _addressed_table(g: Addressed, thetas: Floats) -> Floats:
    heights = g.ends + g.laps + 1
    table = np.empty((len(thetas), heights + 2 * g.laps))
    for lane in range(len(thetas)):
        p = table[lane]
        for j in range(heights):
            p[j] = _peek(g.template + 8 * j)
        for j in range(thetas.shape[1]):
            p[g.constants + j] = thetas[lane, j]
        if g.prepare:
            _call(g.prepare, p, 0.0, 0)
        for j in range(2 * g.laps):
            p[heights + j] = _call(g.value, p, p[g.ends + (j + 1) // 2], j // 2)
    return table


def _parabola_span(g: Parabola, p: Row, lap: int) -> tuple[float, float]:
    return -math.inf, (p[0] if p[1] < 0.0 else math.nan)


def _addressed_span(g: Addressed, p: Row, lap: int) -> tuple[float, float]:
    left, right = p[g.ends + g.laps + 1 + 2 * lap], p[g.ends + g.laps + 2 + 2 * lap]
    if left == right:
        return math.nan, math.nan
    return (left, right) if left < right else (right, left)


def _parabola_inverse(g: Parabola, p: Row, lap: int, level: float, guess: float) -> float:
    square = (level - p[0]) * p[2]
    root = math.sqrt(square if square > 0.0 else 0.0)
    return g.centre + (root if lap else -root)


@helper
def _solve(g: Addressed, p: Row, lap: int, level: float, guess: float) -> float:
    """Invert one lap by Newton's method, falling back on bisection."""
    lower, upper = p[g.ends + lap], p[g.ends + lap + 1]
    left, right = p[g.ends + g.laps + 1 + 2 * lap], p[g.ends + g.laps + 2 + 2 * lap]
    sign = 1.0 if right > left else -1.0
    if not sign * (level - left) > 0.0:
        return lower
    if not sign * (level - right) < 0.0:
        return upper
    if g.inverse:
        return _call(g.inverse, p, level, lap)
    size = upper - lower
    y = guess if lower < guess < upper else 0.5 * (lower + upper)
    for _ in range(100):
        miss = _call(g.value, p, y, lap) - level
        if abs(miss) <= 2e-16 * abs(level):
            break
        if sign * miss > 0.0:
            upper = y
        else:
            lower = y
        step = miss / _call(g.slope, p, y, lap)
        if lower <= y - step <= upper and step != 0.0:
            y -= step
            # The next error is about step² over the distance to the nearest turning point.
            room = min(y - p[g.ends + lap], p[g.ends + lap + 1] - y)
            if step * step < 1e-17 * size * room:
                break
        else:
            y = 0.5 * (lower + upper)
            if not lower < y < upper:
                break
    return y


#: ``tabulate(g, thetas)``: the rows for a matrix of parameters, one vector a line.
tabulate = _primitive(_parabola_table, _addressed_table)
#: ``row(g, table, lane)``: one of those rows.
row = _primitive(
    lambda g, table, lane: (table[0, lane], table[1, lane], table[2, lane]),
    lambda g, table, lane: table[lane],
)
#: ``value(g, p, y)``: g(y).
value = _primitive(
    lambda g, p, y: p[0] + p[1] * ((y - g.centre) * (y - g.centre)),
    lambda g, p, y: _call(g.value, p, y, -1),
)
#: ``value_on(g, p, y, lap)``: g(y) on one lap, so at a jump the limit from that side.
value_on = _primitive(
    lambda g, p, y, lap: value(g, p, y), lambda g, p, y, lap: _call(g.value, p, y, lap)
)
#: ``slope(g, p, y)``: g′(y).
slope = _primitive(
    lambda g, p, y: 2.0 * p[1] * (y - g.centre),
    lambda g, p, y: _call(g.slope, p, y, -1),
)
#: ``lap_end(g, p, j)``: where lap j begins and lap j − 1 ends.
lap_end = _primitive(
    lambda g, p, j: g.centre if j == 1 else (math.inf if j else -math.inf),
    lambda g, p, j: p[g.ends + j],
)
#: ``span(g, p, lap)``: the least and greatest value on a lap; NaN if θ leaves no such lap.
span = _primitive(_parabola_span, _addressed_span)
#: ``inverse(g, p, lap, level, guess)``: the point of a lap where g comes closest to level.
inverse = _primitive(
    _parabola_inverse, lambda g, p, lap, level, guess: _solve(g, p, lap, level, guess)
)


@helper
def bind(g: CompiledMap, theta: Floats) -> Row:
    """Give the row for one vector of parameters."""
    thetas = np.empty((1, len(theta)))
    for j in range(len(theta)):
        thetas[0, j] = theta[j]
    return row(g, tabulate(g, thetas), 0)


@inlined
def lap_of(g: CompiledMap, p: Row, y: float) -> int:
    """Give the lap on which `y` lies."""
    lap = 0
    for j in range(1, g.laps):
        lap += y >= lap_end(g, p, j)
    return lap
