"""Slice sampling in the quantiles of a rough guess at the posterior.

The guess sends the parameters to the unit cube, where the target is nearly flat even if it is
1e-9 wide and piled against an edge. A slice update then shrinks the whole cube towards the
current point. It has no step size, and a poor guess costs time but not correctness.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._jit import kernel
from pmsym._typing import Floats

#: A slice update gives up, and stays put, after this many proposals.
MOST_PROPOSALS = 200


class Warp(NamedTuple):
    """The guess: x = centre + factor·z, with `factor` lower triangular and the z_k independent.

    Each z_k has equal mass between neighbouring `knots` and in each of two tails, which fall
    like the inverse square of the distance.
    """

    centre: Floats
    factor: Floats
    knots: Floats


@kernel
def from_cube(warp: Warp, u: Floats, x: Floats) -> float:
    """Write the point with quantiles `u` into `x`, and give the log of the Jacobian."""
    bins, log_jacobian = warp.knots.shape[1] - 1, 0.0
    for k in range(len(u)):
        x[k] = warp.centre[k]
    for k in range(len(u)):
        position = u[k] * (bins + 2) - 1.0
        j = min(max(int(math.floor(position)), 0), bins - 1)
        width = warp.knots[k, j + 1] - warp.knots[k, j]
        inner = min(max(position, 0.0), bins)
        room = 1.0 - abs(position - inner)
        z = warp.knots[k, j] + width * (inner - j + (position - inner) / room)
        log_jacobian += math.log(width / (room * room))
        for m in range(k, len(u)):
            x[m] += warp.factor[m, k] * z
    return log_jacobian


@kernel
def to_cube(warp: Warp, x: Floats, u: Floats) -> float:
    """Write the quantiles of `x` into `u`, and give the log of `from_cube`'s Jacobian there."""
    bins, log_jacobian = warp.knots.shape[1] - 1, 0.0
    z = np.empty(len(x))
    for k in range(len(x)):
        rest = x[k] - warp.centre[k]
        for m in range(k):
            rest -= warp.factor[k, m] * z[m]
        z[k] = rest / warp.factor[k, k]
        j = 0
        while j < bins - 1 and z[k] >= warp.knots[k, j + 1]:
            j += 1
        width = warp.knots[k, j + 1] - warp.knots[k, j]
        offset = (z[k] - warp.knots[k, j]) / width
        inner = min(max(offset, 0.0), 1.0)
        room = 1.0 / (1.0 + abs(offset - inner))
        u[k] = (1.0 + j + inner + (offset - inner) * room) / (bins + 2)
        log_jacobian += math.log(width / (room * room))
    return log_jacobian


@kernel
def next_proposal(box: Floats, current: Floats, u: Floats, rng: np.random.Generator) -> None:
    """Shrink `box` to the rejected point `u`, unless that is NaN, and draw a new `u` in it."""
    for k in range(len(u)):
        if u[k] < current[k]:
            box[0, k] = u[k]
        elif u[k] > current[k]:
            box[1, k] = u[k]
        u[k] = box[0, k] + rng.random() * (box[1, k] - box[0, k])
