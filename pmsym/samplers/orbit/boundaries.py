"""The non-centred parameterisation of one step, by inverse transform near a boundary.

A step puts a value x within the noise of a centre. A boundary is a cut going forwards, or a fold
of the map going backwards. Far from one, the step's *noise* is the residual x − centre, and holding
it lets x follow the centre. Near one, that would run x across. So there x keeps its quantile under
the truncated distribution instead, and its noise is the standard normal deviate e of that quantile.

In units of σ, let the centre lie at the *margin* m inside the boundary, and x at the *depth* r². A
table gives the root r against e, since r is nearly linear in e at both kinds of boundary. The
step's density in x is φ(r² − m), and dx = 2r·(dr/de)·de. So its density in e is φ(e) times

    weight = exp((e² − (r² − m)²)/2) · 2r·dr/de.

That is exact for the interpolated table, whose error therefore costs speed and not accuracy. The
weight is returned as its exponent and its Jacobian, so that callers need no logarithm at each step.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import helper, inlined

#: At a CUT the density of x just ends. At a FOLD of the map it climbs like depth^(−1/2).
CUT, FOLD = 0, 1
# In units of σ: the spacing of the table's two grids, and how far they reach to each side of zero.
_MARGIN_SPACING, _MARGIN_LIMIT = 0.25, 6.0
_NOISE_SPACING, _NOISE_LIMIT = 0.125, 5.0
_MARGINS = np.arange(-_MARGIN_LIMIT, _MARGIN_LIMIT + 1e-9, _MARGIN_SPACING)
_NOISES = np.arange(-_NOISE_LIMIT, _NOISE_LIMIT + 1e-9, _NOISE_SPACING)


def _root_quantiles(kind: int, margin: float) -> Floats:
    """The quantile Φ(e) of the root r at each e of `_NOISES`, by the midpoint rule."""
    edges = np.linspace(0, math.sqrt(max(margin, 0) + 7), 1001)
    roots = 0.5 * (edges[1:] + edges[:-1])
    cdf = np.cumsum(np.exp(-0.5 * (roots**2 - margin) ** 2) * (roots if kind == CUT else 1))
    probabilities = [0.0, *(0.5 * math.erfc(-noise / math.sqrt(2)) for noise in _NOISES[1:])]
    return np.interp(probabilities, np.append(0, cdf / cdf[-1]), edges)


#: The table of r, shape (2 kinds, margins, noises).
_ROOTS = np.array([[_root_quantiles(kind, margin) for margin in _MARGINS] for kind in (CUT, FOLD)])


@inlined
def _nearer_boundary(centre: float, lower: float, upper: float) -> tuple[float, float]:
    """The boundary that is nearer to `centre`, and the sign of the direction inwards from it."""
    return (lower, 1.0) if centre - lower < upper - centre else (upper, -1.0)


@inlined
def _root(kind: int, margin: float, column: int) -> float:
    """The root r at the noise ``_NOISES[column]``, interpolated linearly in the margin."""
    position = max(margin + _MARGIN_LIMIT, 0.0) / _MARGIN_SPACING
    row = min(int(position), len(_MARGINS) - 2)
    below, above = _ROOTS[kind, row, column], _ROOTS[kind, row + 1, column]
    return below + (position - row) * (above - below)


@inlined
def _with_weight(
    result: float, noise: float, margin: float, root: float, increment: float
) -> tuple[float, float, float]:
    """`result`, and the weight's exponent and Jacobian. `increment` is r's between two columns."""
    residual = root * root - margin
    exponent = 0.5 * (noise - residual) * (noise + residual)
    return result, exponent, root * increment * (2.0 / _NOISE_SPACING)


@helper
def _noise_at(kind: int, margin: float, depth: float) -> tuple[float, float, float]:
    """The noise e at a depth, with the weight. All are in units of σ."""
    # Rounding can leave x on the boundary. No move starts or ends there, until a sweep frees it.
    root = math.sqrt(depth) if depth > 0.0 else math.nan
    # A binary search for the last column whose root is no greater.
    column, last = 0, len(_NOISES) - 2
    for jump in (64, 32, 16, 8, 4, 2, 1):
        further = min(column + jump, last)
        column = further if _root(kind, margin, further) <= root else column
    start = _root(kind, margin, column)
    increment = _root(kind, margin, column + 1) - start
    noise = (column + (root - start) / increment) * _NOISE_SPACING - _NOISE_LIMIT
    return _with_weight(noise, noise, margin, root, increment)


@helper
def _depth_at(kind: int, margin: float, noise: float) -> tuple[float, float, float]:
    """Inverse of `_noise_at`: the depth r² at a noise, with the weight."""
    position = (noise + _NOISE_LIMIT) / _NOISE_SPACING
    if not position > 0.0:
        return math.nan, math.nan, math.nan
    column = int(min(position, len(_NOISES) - 2.0))
    start = _root(kind, margin, column)
    increment = _root(kind, margin, column + 1) - start
    root = start + (position - column) * increment
    return _with_weight(root * root, noise, margin, root, increment)


@inlined
def is_near(centre: float, lower: float, upper: float, sigma: float) -> bool:
    """Whether `centre` is so near a boundary that the step's noise is not its residual."""
    return (centre - lower < _MARGIN_LIMIT * sigma) | (upper - centre < _MARGIN_LIMIT * sigma)


@inlined
def to_noise(
    kind: int, x: float, centre: float, lower: float, upper: float, sigma: float
) -> tuple[float, float, float]:
    """The noise σ·e of the value `x` between two boundaries; the weight's exponent and Jacobian."""
    if not is_near(centre, lower, upper, sigma):
        return x - centre, 0.0, 1.0
    boundary, inwards = _nearer_boundary(centre, lower, upper)
    unit = inwards * sigma
    noise, exponent, jacobian = _noise_at(kind, (centre - boundary) / unit, (x - boundary) / unit)
    return unit * noise, exponent, jacobian


@inlined
def from_noise(
    kind: int, noise: float, centre: float, lower: float, upper: float, sigma: float
) -> tuple[float, float, float]:
    """Inverse of `to_noise`: x, or NaN if none has this noise; the exponent and the Jacobian."""
    if not is_near(centre, lower, upper, sigma):
        return centre + noise, 0.0, 1.0
    boundary, inwards = _nearer_boundary(centre, lower, upper)
    unit = inwards * sigma
    depth, exponent, jacobian = _depth_at(kind, (centre - boundary) / unit, noise / unit)
    return boundary + unit * depth, exponent, jacobian
