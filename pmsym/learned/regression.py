"""The map given the states: a Bayesian linear regression, whose coefficients can be integrated out.

The Gaussian process is represented by its values at m inducing points, as in the predictive process
of Banerjee and others (2008), so all work is in proportion to the series' length. The map is then
linear in p = 1 + d + m *features*: a constant, the d inputs, and the correlation with each inducing
point. Inducing points that add nothing at the present lengthscales are left out.

With whitened features Φ and targets y, each column times the root of its transition's weight,

    y = Φᵀ·D·β + σ·ε,    β ~ N(0, I),    D = diag(prior sds),

so β has the posterior precision L·Lᵀ = I + D·Φ·Φᵀ·D / σ², and Lᵀ·E[β] = L⁻¹·D·Φ·y / σ².

Arrays have a row for each input or feature, and a column for each of the T transitions.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, helper, inlined, reordered
from pmsym.learned import priors


class Basis(NamedTuple):
    """The features of the regression at some lengthscales."""

    #: Shape (d,).
    inverse_lengthscales: Floats
    #: The places, among all the series' inducing points, of the m that are in use.
    used: Integers
    #: Those points, shape (m, d).
    inducing_points: Floats
    #: Turns the features into ones whose coefficients are independent a priori, shape (p, p).
    whitening: Floats


class SufficientStatistics(NamedTuple):
    """All that the regression needs of its features Φ and its targets y."""

    #: Φ·Φᵀ, shape (p, p).
    gram: Floats
    #: Φ·y, shape (p,).
    cross_products: Floats
    #: yᵀ·y.
    sum_of_squares: float
    transitions: int


@allocating
def _proximities(inputs: Floats, points: Floats, inverse_lengthscales: Floats) -> Floats:
    """q = 1 / (1 + Σ_j r_j²·(v_j − c_j)² / 6) for each point c (m, d) and input v, shape (m, T).

    The Gaussian process has the correlation q³. The denominators are one product of matrices,
    which is far quicker than many short loops.
    """
    d, steps = inputs.shape
    if not len(points):
        return np.empty((0, steps))
    # With s_j = r_j²/6, a row of `left` is (−2·s·c, 1 + Σ s·c², 1), and a column of `right` is
    # (v, 1, Σ s·v²).
    left = np.ones((len(points), d + 2))
    right = np.ones((d + 2, steps))
    for j in range(d):
        weight = inverse_lengthscales[j] ** 2 / 6.0
        for k in range(len(points)):
            left[k, j] = -2.0 * weight * points[k, j]
            left[k, d] += weight * points[k, j] ** 2
        for t in range(steps):
            right[j, t] = inputs[j, t]
            partial_sum = right[d + 1, t] if j else 0.0
            right[d + 1, t] = partial_sum + weight * inputs[j, t] * inputs[j, t]
    proximities = np.dot(left, right)
    flat = proximities.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 1.0 / flat[k]
    return proximities


@inlined
def _fourth_power(x: float) -> float:
    """x⁴ by products, since in a linked function a power is a loop, which does not vectorise."""
    return (x * x) * (x * x)


@reordered
def _dot(a: Floats, b: Floats, count: int) -> float:
    """Inner product of the first `count` entries."""
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@helper
def _subtract_row(vector: Floats, multiple: float, matrix: Floats, j: int) -> None:
    """Subtract a multiple of a matrix's row j from a vector, in place."""
    for k in range(len(vector)):
        vector[k] -= multiple * matrix[j, k]


@allocating
def _triangular_inverse(lower: Floats) -> Floats:
    """Inverse of a lower triangular matrix."""
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        reciprocal = 1.0 / lower[i, i]
        inverse[i, i] = reciprocal
        for j in range(i):
            multiple = lower[i, j] * reciprocal
            for k in range(j + 1):
                inverse[i, k] -= multiple * inverse[j, k]
    return inverse


@allocating
def make_basis(candidates: Floats, inverse_lengthscales: Floats, tolerance: float) -> Basis:
    """Select inducing points from `candidates` (d, count), by a pivoted Cholesky factorisation.

    It stops once the conditional variance of every other candidate is under `tolerance`. A linear
    map, whose inverse lengthscales are all 0, gets none.
    """
    d = len(candidates)
    nonlinear = _dot(inverse_lengthscales, inverse_lengthscales, d) > 0.0
    count = candidates.shape[1] if nonlinear else 0
    proximities = _proximities(candidates, candidates.T[:count], inverse_lengthscales)
    factor = np.empty((count, count))
    variances = np.ones(count)
    used = np.empty(count, np.int64)
    points = np.empty((count, d))
    rank = 0
    pivot = 0
    while rank < count and variances[pivot] > tolerance:
        used[rank] = pivot
        for j in range(d):
            points[rank, j] = candidates[j, pivot]
        # Each candidate's covariance with the pivot, given the points that are already in use.
        covariances = proximities[pivot]
        for k in range(count):
            covariances[k] *= covariances[k] * covariances[k]
        for j in range(rank):
            _subtract_row(covariances, factor[j, pivot], factor, j)
        reciprocal_sd = 1.0 / math.sqrt(variances[pivot])
        for k in range(count):
            factor[rank, k] = covariances[k] * reciprocal_sd
            variances[k] -= factor[rank, k] * factor[rank, k]
        for k in range(count):
            if variances[k] > variances[pivot]:
                pivot = k
        rank += 1

    lower = np.zeros((1 + d + rank, 1 + d + rank))
    for j in range(1 + d):
        lower[j, j] = 1.0
    for i in range(rank):
        for j in range(i + 1):
            lower[1 + d + i, 1 + d + j] = factor[j, used[i]]
    return Basis(inverse_lengthscales, used[:rank], points[:rank], _triangular_inverse(lower))


@allocating
def prior_sds(basis: Basis, amplitude: float, slope_sds: Floats) -> Floats:
    """Prior sd of each whitened feature's coefficient: the diagonal of D, shape (p,)."""
    sds = np.empty(len(basis.whitening))
    sds[0] = priors.INTERCEPT_SD
    for k in range(1, len(sds)):
        sds[k] = slope_sds[k - 1] if k <= len(slope_sds) else amplitude
    return sds


@allocating
def _features(inputs: Floats, proximities: Floats) -> Floats:
    """The features before whitening, shape (p, T)."""
    linear = 1 + len(inputs)
    features = np.empty((linear + len(proximities), inputs.shape[1]))
    for k in range(linear):
        for t in range(inputs.shape[1]):
            features[k, t] = inputs[k - 1, t] if k else 1.0
    correlations = features[linear:].reshape(-1)
    flat = proximities.reshape(-1)
    for k in range(len(flat)):
        correlations[k] = flat[k] * flat[k] * flat[k]
    return features


@allocating
def _whiten_and_weight(basis: Basis, features: Floats, root_weights: Floats) -> Floats:
    """Φ from the plain features, which may be overwritten."""
    if len(basis.used):
        features = np.dot(basis.whitening, features)
    for k in range(len(features)):
        for t in range(len(root_weights)):
            features[k, t] *= root_weights[t]
    return features


@allocating
def _statistics_of(design: Floats, targets: Floats) -> SufficientStatistics:
    steps = len(targets)
    gram = np.dot(design, design.T)
    return SufficientStatistics(gram, np.dot(design, targets), _dot(targets, targets, steps), steps)


@allocating
def sufficient_statistics(
    basis: Basis, inputs: Floats, targets: Floats, root_weights: Floats
) -> SufficientStatistics:
    """Sum over the transitions. The `targets` (T,) must be weighted already."""
    proximities = _proximities(inputs, basis.inducing_points, basis.inverse_lengthscales)
    design = _whiten_and_weight(basis, _features(inputs, proximities), root_weights)
    return _statistics_of(design, targets)


@allocating
def posterior(
    statistics: SufficientStatistics, sds: Floats, sigma: float
) -> tuple[float, Floats, Floats]:
    """The log marginal likelihood up to a constant, the Cholesky factor L, and Lᵀ·E[β]."""
    size = len(sds)
    precision = sigma**-2
    lower = np.zeros((size, size))
    scaled_mean = np.empty(size)
    reciprocals = np.empty(size)
    log_evidence = -statistics.transitions * math.log(sigma)
    log_evidence -= 0.5 * precision * statistics.sum_of_squares
    for i in range(size):
        row = lower[i]
        scale = sds[i] * precision
        for j in range(i):
            entry = scale * sds[j] * statistics.gram[i, j]
            row[j] = (entry - _dot(row, lower[j], j)) * reciprocals[j]
        # The prior alone makes each pivot at least 1, which rounding must not undo.
        entry = scale * sds[i] * statistics.gram[i, i]
        row[i] = math.sqrt(1.0 + max(entry - _dot(row, row, i), 0.0))
        reciprocals[i] = 1.0 / row[i]
        entry = scale * statistics.cross_products[i]
        scaled_mean[i] = (entry - _dot(row, scaled_mean, i)) * reciprocals[i]
        log_evidence += 0.5 * scaled_mean[i] ** 2 - math.log(row[i])
    return log_evidence, lower, scaled_mean


@allocating
def coefficients_at(basis: Basis, sds: Floats, lower: Floats, scaled: Floats) -> Floats:
    """The plain features' coefficients at β = L⁻ᵀ·`scaled`, shape (p,).

    Lᵀ·E[β] gives their posterior mean, and that plus standard normals gives a draw.
    """
    beta = scaled.copy()
    coefficients = np.zeros(len(sds))
    for i in range(len(sds) - 1, -1, -1):
        beta[i] /= lower[i, i]
        for j in range(i):
            beta[j] -= lower[i, j] * beta[i]
        for j in range(i + 1):
            coefficients[j] += basis.whitening[i, j] * sds[i] * beta[i]
    return coefficients


@allocating
def means_at(
    inputs: Floats, inducing_points: Floats, inverse_lengthscales: Floats, coefficients: Floats
) -> Floats:
    """The map's value at each input, shape (T,). The inducing points have shape (m, d)."""
    proximities = _proximities(inputs, inducing_points, inverse_lengthscales)
    return np.dot(coefficients, _features(inputs, proximities))


@allocating
def _nonlinear_slopes(
    inputs: Floats, inducing_points: Floats, inverse_lengthscales: Floats, factors: Floats
) -> Floats:
    """∂/∂v_j of Σ_k w_k·q_k³, which is r_j²·Σ_k w_k·q_k⁴·(c_kj − v_j), shape (d, T).

    `factors` holds w_k·q_k⁴, shape (m, T).
    """
    d, steps = inputs.shape
    slopes = np.zeros((d, steps))
    if len(inducing_points):
        points_and_ones = np.ones((d + 1, len(inducing_points)))
        for j in range(d):
            for k in range(len(inducing_points)):
                points_and_ones[j, k] = inducing_points[k, j]
        sums = np.dot(points_and_ones, factors)
        for j in range(d):
            squared = inverse_lengthscales[j] ** 2
            for t in range(steps):
                slopes[j, t] = squared * (sums[j, t] - inputs[j, t] * sums[d, t])
    return slopes


@allocating
def slopes_at(
    inputs: Floats, inducing_points: Floats, inverse_lengthscales: Floats, coefficients: Floats
) -> Floats:
    """The map's derivative by each input at each transition, shape (d, T)."""
    d, steps = inputs.shape
    factors = _proximities(inputs, inducing_points, inverse_lengthscales)
    for k in range(len(inducing_points)):
        coefficient = coefficients[1 + d + k]
        for t in range(steps):
            factors[k, t] = coefficient * _fourth_power(factors[k, t])
    slopes = _nonlinear_slopes(inputs, inducing_points, inverse_lengthscales, factors)
    for j in range(d):
        for t in range(steps):
            slopes[j, t] += coefficients[1 + j]
    return slopes


@allocating
def evidence_gradient(
    basis: Basis, sds: Floats, sigma: float, inputs: Floats, targets: Floats, root_weights: Floats
) -> tuple[float, Floats, Floats]:
    """The log marginal likelihood, and its gradients by the inputs (d, T) and the targets (T,).

    The `targets` must be weighted already, but the gradient is by the unweighted ones.
    """
    d, steps = inputs.shape
    points, inverse_lengthscales = basis.inducing_points, basis.inverse_lengthscales
    proximities = _proximities(inputs, points, inverse_lengthscales)
    design = _whiten_and_weight(basis, _features(inputs, proximities), root_weights)
    log_evidence, lower, scaled_mean = posterior(_statistics_of(design, targets), sds, sigma)

    # Let V = L⁻¹·D·Φ and s = Lᵀ·E[β]. The residuals are e = y − Vᵀ·s. The gradient by y is −e/σ²,
    # and that by V, with L⁻¹·D held, is (s·eᵀ − V)/σ². Each array is reused for its gradient.
    transform = _triangular_inverse(lower)
    for i in range(len(sds)):
        for j in range(i + 1):
            transform[i, j] *= sds[j]
    by_transformed = np.dot(transform, design)
    by_targets = np.dot(scaled_mean, by_transformed)
    for t in range(steps):
        by_targets[t] = (by_targets[t] - targets[t]) * root_weights[t] / sigma**2
    precision = sigma**-2
    for k in range(len(sds)):
        mean = scaled_mean[k]
        for t in range(steps):
            weighted = by_transformed[k, t] * root_weights[t]
            by_transformed[k, t] = -mean * by_targets[t] - weighted * precision

    by_features = np.dot(np.dot(transform, basis.whitening).T, by_transformed)
    by_correlations = by_features[1 + d :].reshape(-1)
    factors = proximities.reshape(-1)  # A view, so `proximities` holds the factors afterwards.
    for k in range(len(factors)):
        factors[k] = by_correlations[k] * _fourth_power(factors[k])
    by_inputs = _nonlinear_slopes(inputs, points, inverse_lengthscales, proximities)
    for j in range(d):
        for t in range(steps):
            by_inputs[j, t] += by_features[1 + j, t]
    return log_evidence, by_inputs, by_targets
