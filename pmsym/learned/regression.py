"""One variable's map given the states: a Bayesian linear regression on the features of `basis`.

Let Φ hold the whitened features and y the targets, each column over its transition's sd. Then

    y = Φᵀ·S·β + ε,    β ~ N(0, I),    ε ~ N(0, I),    S = diag(prior sds),

so β has the posterior precision L·Lᵀ = I + S·Φ·Φᵀ·S, and Lᵀ·E[β] = L⁻¹·S·Φ·y. The coefficients can
therefore be integrated out. Shapes are as in `basis`.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating
from pmsym.learned import priors
from pmsym.learned.algebra import cholesky, dot, dot_rows, solve_lower
from pmsym.learned.basis import Basis, features_at, select_inducing_points
from pmsym.learned.priors import Hyperparameters, MapPrior


class Regressors(NamedTuple):
    """A basis with its coefficients' prior."""

    basis: Basis
    #: The places of its m inducing points among the candidates.
    used: Integers
    #: Turns their features into ones whose coefficients are independent a priori, shape (m, m).
    whitening: Floats


class SufficientStatistics(NamedTuple):
    """All that the regression needs of its design and its targets."""

    #: Φ, shape (p, T).
    design: Floats
    #: Φ·Φᵀ, shape (p, p).
    gram: Floats
    #: Φ·y, shape (p,).
    cross_products: Floats


@allocating
def make_regressors(prior: MapPrior, k: int, shape: Hyperparameters) -> Regressors:
    """The regressors of variable k at some hyperparameters."""
    tolerance = priors.tolerance_at(prior.residual_sds[k])
    used, points, whitening = select_inducing_points(
        prior.inducing_points, shape.inverse_lengthscales, tolerance
    )
    return Regressors(Basis(points, shape.inverse_lengthscales, shape.cusp), used, whitening)


@allocating
def prior_sds(regressors: Regressors, shape: Hyperparameters) -> Floats:
    """The diagonal of S, shape (p,). Every inducing point has the amplitude."""
    last = len(shape.sds) - 1
    sds = np.empty(last + len(regressors.used))
    for j in range(len(sds)):
        sds[j] = shape.sds[min(j, last)]
    return sds


@allocating
def sufficient_statistics(
    regressors: Regressors, inputs: Floats, targets: Floats, root_precisions: Floats
) -> SufficientStatistics:
    """Sum over the transitions. The `targets` (T,) must have been divided by their sds already."""
    features = features_at(regressors.basis, inputs, np.empty(0))
    linear = len(features) - len(regressors.used)
    design = np.empty(features.shape)
    if len(regressors.used):
        np.dot(regressors.whitening, features[linear:], design[linear:])
    for j in range(len(design)):
        row = design[j]
        if j < linear:
            for t in range(len(row)):
                row[t] = features[j, t] * root_precisions[t]
        else:
            for t in range(len(row)):
                row[t] *= root_precisions[t]
    gram = np.empty((len(design), len(design)))
    np.dot(design, design.T, gram)
    return SufficientStatistics(design, gram, dot_rows(design, targets))


@allocating
def posterior(
    statistics: SufficientStatistics, sds: Floats, factor: float
) -> tuple[float, Floats, Floats]:
    """The log marginal likelihood less its terms in y alone, the factor L, and Lᵀ·E[β].

    The noise's sd is taken to be `factor` times what it was in the statistics.
    """
    size = len(sds)
    lower = np.empty((size, size))
    scaled_mean = np.empty(size)
    for i in range(size):
        scale = sds[i] / factor**2
        scaled_mean[i] = scale * statistics.cross_products[i]
        for j in range(i + 1):
            lower[i, j] = scale * sds[j] * statistics.gram[i, j]
        lower[i, i] += 1.0
    cholesky(lower, 1.0)
    solve_lower(lower, scaled_mean)
    log_evidence = 0.5 * dot(scaled_mean, scaled_mean, size)
    for i in range(size):
        log_evidence -= math.log(lower[i, i])
    return log_evidence, lower, scaled_mean


@allocating
def coefficients_of(regressors: Regressors, sds: Floats, beta: Floats) -> Floats:
    """The coefficients of the plain features at some β, shape (p,)."""
    linear = len(sds) - len(regressors.used)
    coefficients = np.zeros(len(sds))
    for i in range(linear):
        coefficients[i] = sds[i] * beta[i]
    nonlinear = coefficients[linear:]
    for i in range(len(nonlinear)):
        scaled = sds[linear + i] * beta[linear + i]
        for j in range(i + 1):
            nonlinear[j] += regressors.whitening[i, j] * scaled
    return coefficients


@allocating
def gradient_by_beta(regressors: Regressors, sds: Floats, by_coefficients: Floats) -> Floats:
    """Carry a gradient by the plain coefficients back through `coefficients_of`, shape (p,)."""
    linear = len(sds) - len(regressors.used)
    gradient = np.empty(len(sds))
    for i in range(linear):
        gradient[i] = sds[i] * by_coefficients[i]
    for i in range(len(regressors.used)):
        whitened = dot(regressors.whitening[i], by_coefficients[linear:], i + 1)
        gradient[linear + i] = sds[linear + i] * whitened
    return gradient
