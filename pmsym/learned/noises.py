"""The noises of a learned map: their parameters, their priors, and the transitions' density.

The D residuals of a step are multivariate Student's t, with scales σ_k, correlations R and ν
degrees of freedom. That is a scale mixture of normals: given a weight λ_t ~ Gamma(ν/2, ν/2), they
are normal with the sds σ_k/√λ_t. If ν is infinite, every weight is 1. Shapes are as in `standard`.

A chain holds the logarithms of K *noise parameters*. Each channel takes its σ from one of them and
its reading's sd from another, so channels may share them or have their own.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Booleans, Floats, Integers
from pmsym._compat.jit import allocating, helper
from pmsym.learned import priors
from pmsym.learned.algebra import add_to, cholesky, triangular_inverse
from pmsym.learned.standard import StandardSeries

#: The points at which a noise parameter's prior is tabulated.
GRID = 2049


class NoisePrior(NamedTuple):
    """Which parameter serves which noise, and the prior of each."""

    #: For each channel, the parameter of its σ and that of its reading's sd.
    sigma_parameters: Integers
    sd_parameters: Integers
    nu_parameter: int
    #: Whether each parameter is inferred, shape (K,).
    free: Booleans
    #: The log prior density of each parameter's logarithm, at a rising grid of those logarithms.
    #: Both have shape (K, `GRID`). A parameter that is not free has its value in all of its grid.
    grids: Floats
    log_densities: Floats
    #: Whether the limits of `priors` apply to the free parameters, as they do in `estimate`.
    limited: bool
    #: `priors.floor_share` of the series.
    floor_share: float
    #: For each channel: the sd of its data's rounding, which is a floor under the reading's sd;
    #: that of Poisson counting, if it has counts; and then the spread of their logarithms.
    rounding_sds: Floats
    counting_sds: Floats
    spreads: Floats


class Noises(NamedTuple):
    """The noises themselves."""

    #: For each channel.
    sigmas: Floats
    sds: Floats
    nu: float
    #: The inverse of the Cholesky factor of R, and the inverse of R; each of shape (D, D).
    whitening: Floats
    precision: Floats


def tabulated(setting: float | tuple[float, float]) -> tuple[Floats, Floats]:
    """The grid and the log densities of a fixed value, or of a log-normal (median, sd)."""
    if not isinstance(setting, tuple):
        return np.full(GRID, math.log(setting) if setting else -np.inf), np.zeros(GRID)
    normals = np.linspace(-9.0, 9.0, GRID)
    return math.log(setting[0]) + setting[1] * normals, -0.5 * normals**2


@helper
def log_noise_prior(prior: NoisePrior, k: int, logarithm: float) -> float:
    """Interpolate the log prior density of parameter k's logarithm. It is −∞ beyond the grid."""
    low, high = 0, prior.grids.shape[1] - 1
    if not prior.grids[k, low] <= logarithm < prior.grids[k, high]:
        return -math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if prior.grids[k, middle] <= logarithm else (low, middle)
    share = (logarithm - prior.grids[k, low]) / (prior.grids[k, high] - prior.grids[k, low])
    return (1.0 - share) * prior.log_densities[k, low] + share * prior.log_densities[k, high]


@allocating
def noises_of(prior: NoisePrior, log_noises: Floats, correlations: Floats) -> Noises:
    """The noises at some values of their parameters."""
    sigmas, sds = np.empty(len(prior.spreads)), np.empty(len(prior.spreads))
    for channel in range(len(sds)):
        for_sigma, for_sd = prior.sigma_parameters[channel], prior.sd_parameters[channel]
        sigma, sd = math.exp(log_noises[for_sigma]), math.exp(log_noises[for_sd])
        if prior.limited and prior.free[for_sd]:
            if prior.counting_sds[channel]:
                excess = sd * prior.spreads[channel] / priors.MAX_OVERDISPERSION
                sd /= math.sqrt(1.0 + excess**2)
            sd += prior.rounding_sds[channel]
        if prior.limited and prior.free[for_sigma]:
            total_sd = math.sqrt(sd**2 + prior.counting_sds[channel] ** 2)
            share = min(prior.floor_share + 0.5 * total_sd, priors.MAX_FLOOR_SHARE)
            sigma += priors.FLOOR + total_sd * share
        sigmas[channel], sds[channel] = sigma, sd
    nu = math.exp(log_noises[prior.nu_parameter]) + (2.0 if prior.limited else 0.0)
    lower = correlations.copy()
    cholesky(lower, 0.0)
    whitening, precision = triangular_inverse(lower), np.zeros(lower.shape)
    for i in range(len(lower)):
        for k in range(i + 1):
            add_to(precision[k], whitening[i, k], whitening[i])
    return Noises(sigmas, sds, nu, whitening, precision)


@allocating
def squared_distances(series: StandardSeries, noises: Noises, residuals: Floats) -> Floats:
    """Each step's squared Mahalanobis distance, shape (T,), from its residuals (D, T).

    A void transition has 0.
    """
    variables, steps = residuals.shape
    channels = series.channels[series.lags * variables :]
    distances = np.zeros(steps)
    whitened = np.empty(steps)
    for k in range(variables):
        for j in range(k + 1):
            factors = np.empty(len(noises.sigmas))
            for channel in range(len(factors)):
                factors[channel] = noises.whitening[k, j] / noises.sigmas[channel]
            for t in range(steps):
                partial_sum = whitened[t] if j else 0.0
                whitened[t] = partial_sum + residuals[j, t] * factors[channels[t * variables + j]]
        for t in range(steps):
            distances[t] += whitened[t] * whitened[t] if series.has_transition[t] else 0.0
    return distances


@allocating
def log_determinant(series: StandardSeries, noises: Noises) -> tuple[float, int]:
    """Half the log determinant of all the transitions' scale matrices, and their number."""
    variables = series.variables
    counts = np.zeros(len(noises.sigmas))
    transitions = 0
    for t in range(len(series.has_transition)):
        if series.has_transition[t]:
            transitions += 1
            for k in range(variables):
                counts[series.channels[(series.lags + t) * variables + k]] += 1.0
    total = 0.0
    for channel in range(len(counts)):
        total += counts[channel] * math.log(noises.sigmas[channel])
    for k in range(variables):
        total -= transitions * math.log(noises.whitening[k, k])
    return total, transitions


@allocating
def log_transitions(series: StandardSeries, noises: Noises, residuals: Floats) -> float:
    """Log density of all the residuals (D, T), with the weights integrated out."""
    distances = squared_distances(series, noises, residuals)
    log_scales, count = log_determinant(series, noises)
    nu, variables = noises.nu, series.variables
    if nu > 1e8:
        total = count * variables * math.log(2 * math.pi)
        for distance in distances:
            total += distance
        return -0.5 * total - log_scales
    # A running product takes one logarithm for many terms.
    log_product = 0.0
    product = 1.0
    for distance in distances:
        product *= 1.0 + distance / nu
        if product > 1e200:
            log_product += math.log(product)
            product = 1.0
    constant = math.lgamma((nu + variables) / 2) - math.lgamma(nu / 2)
    constant -= 0.5 * variables * math.log(nu * math.pi)
    return count * constant - log_scales - (nu + variables) / 2 * (log_product + math.log(product))
