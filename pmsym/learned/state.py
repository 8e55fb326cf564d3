"""The state of a learned map's chain, and the densities and proposals that its updates share.

Student's t noise is a scale mixture of normals: given a weight λ_t ~ Gamma(ν/2, ν/2), transition t
has the sd σ/√λ_t. Shapes are as in `standard`, and transition t leads to state lags + t.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned import priors, regression
from pmsym.learned.regression import Basis
from pmsym.learned.standard import StandardSeries, inputs_of, log_normalisers, log_observation


class ChainState(NamedTuple):
    """Where a chain is, and what it has tuned. The updates change these arrays in place."""

    #: The standardised hidden states, shape (n,).
    x: Floats
    #: The spike-and-slab variables, shape (1 + 2d,).
    spike_slab: Floats
    #: The logarithms of the noise parameters, in the order `priors.SIGMA`, `READING_SD`, `NU`.
    log_noises: Floats
    #: √λ_t for each transition, shape (T,).
    root_weights: Floats

    #: The running mean of the map's squared slope by each lag, shape (lags, T). It sets the
    #: mass matrix.
    squared_slopes: Floats
    #: The logarithm of the leapfrog step size, for a linear map and for a nonlinear one.
    log_step_sizes: Floats
    #: The running mean and variance of each state, shape (n,).
    state_means: Floats
    state_variances: Floats
    #: The running mean of the probability that each datum is an inlier, shape (n,).
    inlier_probabilities: Floats


class MapDraw(NamedTuple):
    """One draw of the map: a basis, and the coefficients of its plain features."""

    basis: Basis
    coefficients: Floats


@helper
def accepts(log_ratio: float, rng: Generator) -> bool:
    """The Metropolis-Hastings decision. A ratio of NaN is rejected."""
    return log_ratio > 0.0 or math.log(rng.random()) < log_ratio


@helper
def random_step(rng: Generator, min_sd: float, max_sd: float) -> float:
    """Draw a normal increment whose sd is log-uniform, so that no step size need be tuned."""
    return min_sd * (max_sd / min_sd) ** rng.random() * rng.standard_normal()


@helper
def total_of(values: Floats) -> float:
    """The sum of a vector, taken in order."""
    total = 0.0
    for value in values:
        total += value
    return total


@allocating
def residuals_of(series: StandardSeries, map: MapDraw, x: Floats) -> Floats:
    """Each state less the map's value at its inputs, shape (T,)."""
    inputs = inputs_of(x, series.lags, series.covariates)
    residuals = regression.means_at(
        inputs, map.basis.inducing_points, map.basis.inverse_lengthscales, map.coefficients
    )
    for t in range(len(residuals)):
        residuals[t] = x[series.lags + t] - residuals[t]
    return residuals


@allocating
def slopes_along(series: StandardSeries, map: MapDraw, x: Floats) -> Floats:
    """The map's derivative by each input along the states `x`, shape (d, T)."""
    inputs = inputs_of(x, series.lags, series.covariates)
    return regression.slopes_at(
        inputs, map.basis.inducing_points, map.basis.inverse_lengthscales, map.coefficients
    )


@allocating
def transition_precisions(state: ChainState, weighted: bool) -> Floats:
    """Diagonal of the transition precision for σ = 1, shape (n,). Unless `weighted`, λ_t = 1."""
    lags = len(state.squared_slopes)
    diagonal = np.zeros(len(state.x))
    for t in range(len(state.root_weights)):
        weight = state.root_weights[t] ** 2 if weighted else 1.0
        diagonal[lags + t] += weight
        for j in range(lags):
            diagonal[lags + t - 1 - j] += weight * state.squared_slopes[j, t]
    return diagonal


@helper
def log_site(series: StandardSeries, i: int, x: float, sd: float, log_normaliser: float) -> float:
    """The log density's terms in state i alone: its observation, and an initial state's prior."""
    log_prior = -0.5 * (x / priors.INITIAL_SD) ** 2 if i < series.lags else 0.0
    return log_prior + log_observation(series, i, x, sd, log_normaliser)[0]


@allocating
def log_sites(series: StandardSeries, x: Floats, sd: float) -> Floats:
    """`log_site` for every state, shape (n,)."""
    terms = log_normalisers(series, sd)
    for i in range(len(x)):
        terms[i] = log_site(series, i, x[i], sd, terms[i])
    return terms


@helper
def log_transitions(residuals: Floats, sigma: float, nu: float) -> float:
    """Log density of all the residuals under Student's t, with the weights integrated out."""
    scale = 1.0 / (nu * sigma**2)
    # A running product takes one logarithm for many terms.
    log_product = 0.0
    product = 1.0
    for t in range(len(residuals)):
        product *= 1.0 + scale * residuals[t] ** 2
        if product > 1e200:
            log_product += math.log(product)
            product = 1.0
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) + 0.5 * math.log(scale / math.pi)
    return len(residuals) * constant - (nu + 1) / 2 * (log_product + math.log(product))
