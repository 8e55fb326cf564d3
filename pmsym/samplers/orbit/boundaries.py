"""Noise that gives way at a boundary: a cut going forwards, or a fold of the map going back.

A step puts a value x within the noise of a centre. Far from a boundary, holding x − centre lets x
follow the centre. Near one, that would run x across, so x keeps its quantile under the truncated
law instead, and its *noise* is the normal deviate e of that quantile.

In units of σ, let the centre lie `room` inside the boundary, and x at the depth r². A table gives
r against e, since r is nearly linear in e at both kinds of boundary. The step's density in x is
φ(r² − room), and dx = 2r·(dr/de)·de, so per unit of e it is φ(e) times the weight
exp((e² − (r² − room)²)/2)·2r·dr/de. That is exact for the interpolated table, whose error therefore
costs speed and not accuracy.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import helper, inlined

#: At a CUT the density of x just ends. At a FOLD of the map it climbs like depth^(−1/2).
CUT, FOLD = 0, 1
# In units of σ: the tables' steps, and how far they reach to each side of zero.
_ROOM_STEP, _ROOM_REACH = 0.25, 6.0
_NOISE_STEP, _NOISE_REACH = 0.125, 5.0
_ROOMS = np.arange(-_ROOM_REACH, _ROOM_REACH + 1e-9, _ROOM_STEP)
_NOISES = np.arange(-_NOISE_REACH, _NOISE_REACH + 1e-9, _NOISE_STEP)


def _quantiles(kind: int, room: float) -> Floats:
    """Give the root of x's depth at each noise, for a centre `room` inside the boundary."""
    edges = np.linspace(0, math.sqrt(max(room, 0) + 7), 1001)
    roots = 0.5 * (edges[1:] + edges[:-1])
    mass = np.cumsum(np.exp(-0.5 * (roots**2 - room) ** 2) * (roots if kind == CUT else 1))
    levels = [0.0, *(0.5 * math.erfc(-noise / math.sqrt(2)) for noise in _NOISES[1:])]
    return np.interp(levels, np.append(0, mass / mass[-1]), edges)


_ROOTS = np.array([[_quantiles(kind, room) for room in _ROOMS] for kind in (CUT, FOLD)])


@inlined
def _nearer_boundary(centre: float, lower: float, upper: float) -> tuple[float, float]:
    """Give the boundary, and the direction from it inwards."""
    return (lower, 1.0) if centre - lower < upper - centre else (upper, -1.0)


@inlined
def _root(kind: int, room: float, column: int) -> float:
    position = max(room + _ROOM_REACH, 0.0) / _ROOM_STEP
    line = min(int(position), len(_ROOMS) - 2)
    below, above = _ROOTS[kind, line, column], _ROOTS[kind, line + 1, column]
    return below + (position - line) * (above - below)


@inlined
def _weighed(
    answer: float, noise: float, room: float, root: float, rise: float
) -> tuple[float, float, float]:
    miss = root * root - room
    return answer, 0.5 * (noise - miss) * (noise + miss), root * rise * (2.0 / _NOISE_STEP)


@helper
def _noise_at(kind: int, room: float, depth: float) -> tuple[float, float, float]:
    # Rounding can leave x on the boundary. No move starts or ends there, until a sweep frees it.
    root, column, last = math.sqrt(depth) if depth > 0.0 else math.nan, 0, len(_NOISES) - 2
    for stride in (64, 32, 16, 8, 4, 2, 1):
        further = min(column + stride, last)
        column = further if _root(kind, room, further) <= root else column
    start = _root(kind, room, column)
    rise = _root(kind, room, column + 1) - start
    noise = (column + (root - start) / rise) * _NOISE_STEP - _NOISE_REACH
    return _weighed(noise, noise, room, root, rise)


@helper
def _depth_at(kind: int, room: float, noise: float) -> tuple[float, float, float]:
    position = (noise + _NOISE_REACH) / _NOISE_STEP
    if not position > 0.0:
        return math.nan, math.nan, math.nan
    column = int(min(position, len(_NOISES) - 2.0))
    start = _root(kind, room, column)
    rise = _root(kind, room, column + 1) - start
    root = start + (position - column) * rise
    return _weighed(root * root, noise, room, root, rise)


@inlined
def is_near(centre: float, lower: float, upper: float, sigma: float) -> bool:
    """Tell whether a step round `centre` must give way to a boundary."""
    return (centre - lower < _ROOM_REACH * sigma) | (upper - centre < _ROOM_REACH * sigma)


@inlined
def noise_of(
    kind: int, x: float, centre: float, lower: float, upper: float, sigma: float
) -> tuple[float, float, float]:
    """Give the noise that places `x`, and the weight, as an exponent and a factor."""
    if not is_near(centre, lower, upper, sigma):
        return x - centre, 0.0, 1.0
    boundary, inwards = _nearer_boundary(centre, lower, upper)
    unit = inwards * sigma
    noise, exponent, factor = _noise_at(kind, (centre - boundary) / unit, (x - boundary) / unit)
    return unit * noise, exponent, factor


@inlined
def place(
    kind: int, noise: float, centre: float, lower: float, upper: float, sigma: float
) -> tuple[float, float, float]:
    """Undo `noise_of`: give x, or NaN if none has this noise, and the weight."""
    if not is_near(centre, lower, upper, sigma):
        return centre + noise, 0.0, 1.0
    boundary, inwards = _nearer_boundary(centre, lower, upper)
    unit = inwards * sigma
    depth, exponent, factor = _depth_at(kind, (centre - boundary) / unit, noise / unit)
    return boundary + unit * depth, exponent, factor
