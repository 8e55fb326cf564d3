"""Quantile slice sampling (Heiner, Johnson, Christensen and Dahl).

A rough approximation of the posterior, the *pseudo-target*, maps the parameters to their quantiles
in the unit cube. There the target is nearly flat, even if it is 1e-9 wide and piled against an
edge. Neal's shrinkage procedure then starts from the whole cube, so the sampler has no step size.
A poor pseudo-target costs time but not correctness.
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
    """The distribution of x = centre + cholesky·z, where the z_k are independent histograms.

    Each z_k has equal mass in each of its bins and in each of two tails, whose density falls like
    the inverse square of the distance.
    """

    #: Shape (d,).
    centre: Floats
    #: Lower triangular, shape (d, d).
    cholesky: Floats
    #: The edges of each z_k's bins, shape (d, bins + 1).
    edges: Floats


@kernel
def from_cube(pseudo_target: PseudoTarget, u: Floats, x: Floats) -> float:
    """Write the point with quantiles `u` into `x`. Returns log |dx/du|, up to a constant."""
    bins = pseudo_target.edges.shape[1] - 1
    log_jacobian = 0.0
    for k in range(len(u)):
        x[k] = pseudo_target.centre[k]
    for k in range(len(u)):
        # The position counts bins. The tails lie in (−1, 0) and (bins, bins + 1).
        position = u[k] * (bins + 2) - 1.0
        j = min(max(int(math.floor(position)), 0), bins - 1)
        width = pseudo_target.edges[k, j + 1] - pseudo_target.edges[k, j]
        clipped = min(max(position, 0.0), bins)
        # The share of a tail that lies beyond the point; 1 within the bins.
        survival = 1.0 - abs(position - clipped)
        z = pseudo_target.edges[k, j] + width * (clipped - j + (position - clipped) / survival)
        log_jacobian += math.log(width / (survival * survival))
        for m in range(k, len(u)):
            x[m] += pseudo_target.cholesky[m, k] * z
    return log_jacobian


@kernel
def to_cube(pseudo_target: PseudoTarget, x: Floats, u: Floats) -> float:
    """Write the quantiles of `x` into `u`. Returns log |dx/du|, as `from_cube` does."""
    bins = pseudo_target.edges.shape[1] - 1
    log_jacobian = 0.0
    z = np.empty(len(x))
    for k in range(len(x)):
        remainder = x[k] - pseudo_target.centre[k]
        for m in range(k):
            remainder -= pseudo_target.cholesky[k, m] * z[m]
        z[k] = remainder / pseudo_target.cholesky[k, k]
        j = 0
        while j < bins - 1 and z[k] >= pseudo_target.edges[k, j + 1]:
            j += 1
        width = pseudo_target.edges[k, j + 1] - pseudo_target.edges[k, j]
        offset = (z[k] - pseudo_target.edges[k, j]) / width
        clipped = min(max(offset, 0.0), 1.0)
        survival = 1.0 / (1.0 + abs(offset - clipped))
        u[k] = (1.0 + j + clipped + (offset - clipped) * survival) / (bins + 2)
        log_jacobian += math.log(width / (survival * survival))
    return log_jacobian


@allocating
def slice_update(
    target: Any, x: Floats, pseudo_target: PseudoTarget, rng: np.random.Generator
) -> tuple[bool, int]:
    """Make one slice update of `x` in place. Returns whether it moved, and the proposals tried.

    ``target.log_ratio(proposal)`` is log p(proposal) − log p(x), or NaN if no proposal can
    succeed. The last proposal that it sees is the one accepted, if any is. This function runs as
    plain Python too, for a density that cannot be compiled.
    """
    size = len(x)
    lower, upper = np.zeros(size), np.ones(size)
    u_current, u, proposal = np.empty(size), np.empty(size), np.empty(size)
    slice_level = to_cube(pseudo_target, x, u_current) - rng.standard_exponential()
    for evaluations in range(1, MOST_PROPOSALS + 1):
        for k in range(size):
            u[k] = lower[k] + rng.random() * (upper[k] - lower[k])
        log_density = from_cube(pseudo_target, u, proposal) + _log_ratio(target, proposal)
        if log_density > slice_level:
            for k in range(size):
                x[k] = proposal[k]
        # The update ends on acceptance, and on NaN.
        if not log_density <= slice_level:
            return log_density > slice_level, evaluations
        for k in range(size):
            if u[k] < u_current[k]:
                lower[k] = u[k]
            else:
                upper[k] = u[k]
    return False, MOST_PROPOSALS


def fit_pseudo_target(draws: Floats) -> PseudoTarget:
    """Fit a pseudo-target to draws of shape (count, d): whiten them, then take their quantiles."""
    count, size = draws.shape
    centre = np.median(draws, axis=0)
    offsets = draws - centre
    sd = np.maximum(offsets.std(axis=0), 4 * np.spacing(np.abs(centre) + 1e-30))
    standardised = (offsets - offsets.mean(axis=0)) / sd
    # Few draws can lie along a line by chance, so their correlation is shrunk towards zero.
    shrinkage = size / (count + size)
    correlation = (1 - shrinkage) * standardised.T @ standardised / count + shrinkage * np.eye(size)
    cholesky = sd[:, None] * np.linalg.cholesky(correlation)
    bins = int(np.clip(count // 16, 2, 30))
    whitened = np.linalg.solve(cholesky, offsets.T)
    edges = np.quantile(whitened, np.arange(1, bins + 2) / (bins + 2), axis=1).T
    # Repeated draws must not leave a bin of zero width.
    edges += 1e-3 * np.linspace(-1, 1, bins + 1)
    return PseudoTarget(centre, cholesky, np.ascontiguousarray(edges))
