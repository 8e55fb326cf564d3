"""The features in which one variable's map is linear, and the map's values and slopes.

The Gaussian process is represented by its values at m inducing points, as in the predictive process
of Banerjee and others (2008), so all work is in proportion to the series' length. The map is then
linear in p = d + 2 + m *features*: a constant, the d inputs, the cusp, and the correlation with
each inducing point. Inducing points that add nothing at the present lengthscales are left out.

Arrays have a row for each input or feature, and a column for each of the T transitions.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, helper
from pmsym.learned.algebra import add_to, combine_rows, dot, triangular_inverse

#: The inducing points' correlations gain this share of the tolerance on their diagonal.
JITTER = 0.1


class Basis(NamedTuple):
    """The features at some hyperparameters, which `priors.Hyperparameters` describes."""

    #: Shape (m, d).
    inducing_points: Floats
    inverse_lengthscales: Floats
    cusp: Floats


@allocating
def _distances(inputs: Floats, points: Floats, inverse_lengthscales: Floats, out: Floats) -> None:
    """Write 1 + Σ_j r_j²·(v_j − c_j)² / 6 for each point c (m, d) and input v to `out`, (m, T).

    The Gaussian process's correlation is the inverse cube of that. It is one product of matrices,
    which is far quicker than many short loops.
    """
    d, steps = inputs.shape
    active = 0
    for j in range(d):
        active += inverse_lengthscales[j] > 0.0
    # With s_j = r_j²/6, a row of `left` is (1 + Σ s·c², 1, −2·s·c), and a column of `right` is
    # (1, Σ s·v², v).
    left = np.empty((len(points), 2 + active))
    right = np.empty((2 + active, steps))
    for k in range(len(points)):
        left[k, 0] = left[k, 1] = 1.0
    for t in range(steps):
        right[0, t], right[1, t] = 1.0, 0.0
    column = 2
    for j in range(d):
        if inverse_lengthscales[j] > 0.0:
            weight = inverse_lengthscales[j] ** 2 / 6.0
            for k in range(len(points)):
                left[k, column] = -2.0 * weight * points[k, j]
                left[k, 0] += weight * points[k, j] ** 2
            for t in range(steps):
                right[column, t] = inputs[j, t]
                right[1, t] += weight * inputs[j, t] * inputs[j, t]
            column += 1
    np.dot(left, right, out)


@allocating
def select_inducing_points(
    candidates: Floats, inverse_lengthscales: Floats, tolerance: float
) -> tuple[Integers, Floats, Floats]:
    """Select inducing points from `candidates` (d, M), by a pivoted Cholesky factorisation.

    It stops once the conditional variance of every other candidate is under `tolerance`. A map
    whose inverse lengthscales are all 0 gets none. Returns the places of the m points, the points
    (m, d), and the matrix (m, m) that turns their features into ones with independent coefficients.
    """
    d = len(candidates)
    count = candidates.shape[1] if dot(inverse_lengthscales, inverse_lengthscales, d) > 0.0 else 0
    distances = np.empty((count, count))
    points = np.empty((count, d))
    if count:
        for k in range(count):
            for j in range(d):
                points[k, j] = candidates[j, k]
        _distances(candidates, points, inverse_lengthscales, distances)
    factor = np.empty((count, count))
    variances = np.empty(count)
    for k in range(count):
        variances[k] = 1.0 + JITTER * tolerance
    used = np.empty(count, np.int64)
    rank = 0
    pivot = 0
    while rank < count and variances[pivot] > tolerance:
        used[rank] = pivot
        for j in range(d):
            points[rank, j] = candidates[j, pivot]
        # Each candidate's covariance with the pivot, given the points that are already in use.
        covariances = distances[pivot]
        for k in range(count):
            covariances[k] = 1.0 / (covariances[k] * covariances[k] * covariances[k])
        for j in range(rank):
            add_to(covariances, -factor[j, pivot], factor[j])
        covariances[pivot] = variances[pivot]
        reciprocal_sd = 1.0 / math.sqrt(variances[pivot])
        for k in range(count):
            factor[rank, k] = covariances[k] * reciprocal_sd
            variances[k] -= factor[rank, k] * factor[rank, k]
        for k in range(count):
            if variances[k] > variances[pivot]:
                pivot = k
        rank += 1

    lower = np.zeros((rank, rank))
    for i in range(rank):
        for j in range(i + 1):
            lower[i, j] = factor[j, used[i]]
    return used[:rank], points[:rank], triangular_inverse(lower)


@helper
def _cusp_at(cusp: Floats, value: float) -> float:
    """(ε² + (v − c)²)^(γ/2), which is |v − c|^γ rounded off over a width ε; or such a jump."""
    square = cusp[3] ** 2 + (value - cusp[1]) ** 2
    if cusp[2] == 0.0:
        return math.tanh((value - cusp[1]) / cusp[3])
    return math.sqrt(square) if cusp[2] == 1.0 else math.exp(0.5 * cusp[2] * math.log(square))


@allocating
def features_at(basis: Basis, inputs: Floats, fourth_powers: Floats) -> Floats:
    """The features at the inputs (d, T), shape (p, T).

    `slopes_from` needs each correlation to the power 4/3. Those are written to `fourth_powers`, of
    shape (m·T,), unless it is empty.
    """
    d, steps = inputs.shape
    features = np.empty((d + 2 + len(basis.inducing_points), steps))
    for t in range(steps):
        features[0, t] = 1.0
        features[d + 1, t] = 0.0
    for j in range(d):
        for t in range(steps):
            features[1 + j, t] = inputs[j, t]
    if basis.cusp[3]:
        for t in range(steps):
            features[d + 1, t] = _cusp_at(basis.cusp, inputs[int(basis.cusp[0]), t])
    if len(basis.inducing_points):
        _distances(inputs, basis.inducing_points, basis.inverse_lengthscales, features[d + 2 :])
        flat = features[d + 2 :].reshape(-1)
        for k in range(len(fourth_powers)):
            q = 1.0 / flat[k]
            flat[k] = q * q * q
            fourth_powers[k] = (q * q) * (q * q)
        for k in range(0 if len(fourth_powers) else len(flat)):
            flat[k] = 1.0 / (flat[k] * flat[k] * flat[k])
    return features


@allocating
def means_at(basis: Basis, coefficients: Floats, inputs: Floats) -> Floats:
    """The map's value at each input, shape (T,)."""
    return combine_rows(coefficients, features_at(basis, inputs, np.empty(0)))


@allocating
def features_and_slopes(
    basis: Basis, coefficients: Floats, inputs: Floats
) -> tuple[Floats, Floats]:
    """The features (p, T), and the map's derivative by each input (d, T).

    With the correlations q_k³, the Gaussian process adds r_j²·Σ_k w_k·q_k⁴·(c_kj − v_j).
    """
    d, steps = inputs.shape
    points = basis.inducing_points
    fourth_powers = np.empty(len(points) * steps)
    features = features_at(basis, inputs, fourth_powers)
    slopes = np.empty((d, steps))
    for j in range(d):
        for t in range(steps):
            slopes[j, t] = coefficients[1 + j]
    if len(points):
        weighted_points = np.empty((d + 1, len(points)))
        for k in range(len(points)):
            weighted_points[d, k] = coefficients[d + 2 + k]
            for j in range(d):
                weighted_points[j, k] = coefficients[d + 2 + k] * points[k, j]
        sums = np.empty((d + 1, steps))
        np.dot(weighted_points, fourth_powers.reshape(len(points), steps), sums)
        for j in range(d):
            squared = basis.inverse_lengthscales[j] ** 2
            for t in range(steps if squared else 0):
                slopes[j, t] += squared * (sums[j, t] - inputs[j, t] * sums[d, t])
    if basis.cusp[3]:
        j, location, power, rounding = (
            int(basis.cusp[0]),
            basis.cusp[1],
            basis.cusp[2],
            basis.cusp[3],
        )
        for t in range(steps):
            offset, feature = inputs[j, t] - location, features[d + 1, t]
            if power:
                derivative = power * feature * offset / (rounding**2 + offset**2)
            else:
                derivative = (1.0 - feature**2) / rounding
            slopes[j, t] += coefficients[d + 1] * derivative
    return features, slopes
