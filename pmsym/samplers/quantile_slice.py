"""Slice sampling in the quantiles of a rough guess at the posterior, the *pseudo-target*.

It sends the parameters to the unit cube, where the target is nearly flat even if it is
1e-9 wide and piled against an edge. A slice update then shrinks the whole cube towards the
current point. It has no step size, and a poor one costs time but not correctness.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating, kernel, method

#: A slice update gives up, and stays put, after this many proposals.
MOST_PROPOSALS = 200
_log_ratio = method("log_ratio")


class PseudoTarget(NamedTuple):
    """x = centre + factor·z, with `factor` lower triangular and the z_k independent.

    Each z_k has equal mass between neighbouring `knots` and in each of two tails, which fall
    like the inverse square of the distance.
    """

    centre: Floats
    factor: Floats
    knots: Floats


@kernel
def from_cube(pseudo_target: PseudoTarget, u: Floats, x: Floats) -> float:
    """Write the point with quantiles `u` into `x`, and give the log of the Jacobian."""
    bins, log_jacobian = pseudo_target.knots.shape[1] - 1, 0.0
    for k in range(len(u)):
        x[k] = pseudo_target.centre[k]
    for k in range(len(u)):
        position = u[k] * (bins + 2) - 1.0
        j = min(max(int(math.floor(position)), 0), bins - 1)
        width = pseudo_target.knots[k, j + 1] - pseudo_target.knots[k, j]
        inner = min(max(position, 0.0), bins)
        room = 1.0 - abs(position - inner)
        z = pseudo_target.knots[k, j] + width * (inner - j + (position - inner) / room)
        log_jacobian += math.log(width / (room * room))
        for m in range(k, len(u)):
            x[m] += pseudo_target.factor[m, k] * z
    return log_jacobian


@kernel
def to_cube(pseudo_target: PseudoTarget, x: Floats, u: Floats) -> float:
    """Write the quantiles of `x` into `u`, and give the log of `from_cube`'s Jacobian there."""
    bins, log_jacobian = pseudo_target.knots.shape[1] - 1, 0.0
    z = np.empty(len(x))
    for k in range(len(x)):
        rest = x[k] - pseudo_target.centre[k]
        for m in range(k):
            rest -= pseudo_target.factor[k, m] * z[m]
        z[k] = rest / pseudo_target.factor[k, k]
        j = 0
        while j < bins - 1 and z[k] >= pseudo_target.knots[k, j + 1]:
            j += 1
        width = pseudo_target.knots[k, j + 1] - pseudo_target.knots[k, j]
        offset = (z[k] - pseudo_target.knots[k, j]) / width
        inner = min(max(offset, 0.0), 1.0)
        room = 1.0 / (1.0 + abs(offset - inner))
        u[k] = (1.0 + j + inner + (offset - inner) * room) / (bins + 2)
        log_jacobian += math.log(width / (room * room))
    return log_jacobian


@allocating
def slice_update(
    target: Any, x: Floats, pseudo_target: PseudoTarget, rng: np.random.Generator
) -> tuple[bool, int]:
    """Update `x` in place; tell whether it moved, and how many proposals were tried.

    ``target.log_ratio(proposal)`` is the log of a proposal's density over that of `x`, or NaN
    if no proposal can succeed. The last proposal that it sees is the one accepted, if any is.
    This runs as plain Python too, for a density that cannot be compiled.
    """
    size = len(x)
    lower, upper, current = np.zeros(size), np.ones(size), np.empty(size)
    u, proposal = np.empty(size), np.empty(size)
    level = to_cube(pseudo_target, x, current) - rng.standard_exponential()
    for evaluations in range(1, MOST_PROPOSALS + 1):
        for k in range(size):
            u[k] = lower[k] + rng.random() * (upper[k] - lower[k])
        log_density = from_cube(pseudo_target, u, proposal) + _log_ratio(target, proposal)
        if log_density > level:
            for k in range(size):
                x[k] = proposal[k]
        if not log_density <= level:
            return log_density > level, evaluations
        for k in range(size):
            if u[k] < current[k]:
                lower[k] = u[k]
            else:
                upper[k] = u[k]
    return False, MOST_PROPOSALS


def fit_pseudo_target(draws: Floats) -> PseudoTarget:
    """Guess the posterior from draws, one a line: whiten them, then take quantiles."""
    count, size = draws.shape
    centre = np.median(draws, axis=0)
    offsets = draws - centre
    spread = np.maximum(offsets.std(axis=0), 4 * np.spacing(np.abs(centre) + 1e-30))
    scaled = (offsets - offsets.mean(axis=0)) / spread
    # Few draws can lie along a line by chance, so their correlation is not trusted in full.
    doubt = size / (count + size)
    correlation = (1 - doubt) * scaled.T @ scaled / count + doubt * np.eye(size)
    factor = spread[:, None] * np.linalg.cholesky(correlation)
    bins = int(np.clip(count // 16, 2, 30))
    knots = np.quantile(
        np.linalg.solve(factor, offsets.T), np.arange(1, bins + 2) / (bins + 2), 1
    ).T
    knots += 1e-3 * np.linspace(-1, 1, bins + 1)
    return PseudoTarget(centre, factor, np.ascontiguousarray(knots))
