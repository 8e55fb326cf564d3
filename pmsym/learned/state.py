"""The state of a learned map's chain, and what its updates share. Shapes are as in `standard`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pmsym._common import Booleans, Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned.algebra import combine_rows
from pmsym.learned.basis import features_and_slopes, means_at
from pmsym.learned.noises import NoisePrior, Noises, noises_of
from pmsym.learned.priors import MapPrior
from pmsym.learned.regression import Regressors
from pmsym.learned.standard import StandardSeries, inputs_of


class Posterior(NamedTuple):
    """What a chain samples: the data, and the priors of the maps and of the noises."""

    series: StandardSeries
    map_prior: MapPrior
    noise_prior: NoisePrior


class ChainState(NamedTuple):
    """Where a chain is, and what it has tuned. The updates change these arrays in place."""

    #: The standardised hidden states, shape (N,).
    x: Floats
    #: Each variable's vector of hyperparameters, shape (D, 2G + 4).
    hyperparameters: Floats
    #: Each state less its map's value, shape (D, T). From one cycle to the next, a map is
    #: remembered only by these.
    residuals: Floats
    #: The logarithms of the noise parameters, shape (K,).
    log_noises: Floats
    #: The correlations of one step's noises, shape (D, D).
    correlations: Floats
    #: √λ_t for each transition, and 0 for a void one, shape (T,).
    root_weights: Floats
    #: Whether each datum is an inlier, shape (N,).
    inliers: Booleans

    #: The running mean and variance of each state, shape (N,).
    state_means: Floats
    state_variances: Floats
    #: The running mean of each map's squared slope by each lagged state, and of its squared
    #: departure from the slope in the mass matrix; both of shape (D, lags·D, T).
    squared_slopes: Floats
    slope_variances: Floats
    #: The running mean of each channel's log σ.
    log_sigmas: Floats
    #: The logarithm of the leapfrog step size, for linear maps and for nonlinear ones.
    log_step_sizes: Floats


class MapDraw(NamedTuple):
    """One draw of one variable's map. The last three have shape (p,), as in `regression`."""

    regressors: Regressors
    sds: Floats
    beta: Floats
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
def random_below(rng: Generator, count: int) -> int:
    """Draw one of 0, …, count − 1."""
    return int(rng.random() * count)


@helper
def copy_into(target: Floats, source: Floats) -> None:
    """Overwrite one vector with another. numba's assignment to a slice is slow to compile."""
    for i in range(len(source)):
        target[i] = source[i]


@allocating
def present_noises(posterior: Posterior, state: ChainState) -> Noises:
    """The noises where the chain now is."""
    return noises_of(posterior.noise_prior, state.log_noises, state.correlations)


@allocating
def root_precisions(series: StandardSeries, state: ChainState, noises: Noises) -> Floats:
    """√λ_t/σ for each variable and transition, shape (D, T)."""
    variables = series.variables
    roots = np.empty((variables, len(state.root_weights)))
    for k in range(variables):
        for t in range(len(state.root_weights)):
            channel = series.channels[(series.lags + t) * variables + k]
            roots[k, t] = state.root_weights[t] / noises.sigmas[channel]
    return roots


@helper
def subtract_from_states(
    series: StandardSeries, x: Floats, k: int, means: Floats, residuals: Floats
) -> None:
    """Write the residuals of variable k, whose map has the values `means`, into their row."""
    first = series.lags * series.variables + k
    for t in range(len(means)):
        residuals[k, t] = x[first + t * series.variables] - means[t]


@allocating
def residuals_of(series: StandardSeries, maps: list[MapDraw], x: Floats) -> Floats:
    """Each state less its map's value, shape (D, T)."""
    inputs = inputs_of(series, x)
    residuals = np.empty((len(maps), inputs.shape[1]))
    for k in range(len(maps)):
        means = means_at(maps[k].regressors.basis, maps[k].coefficients, inputs)
        subtract_from_states(series, x, k, means, residuals)
    return residuals


@allocating
def linearise(series: StandardSeries, maps: list[MapDraw], x: Floats) -> tuple[Floats, Floats]:
    """The residuals (D, T) along `x`, and each map's slope by each lagged state (D, lags·D, T)."""
    inputs = inputs_of(series, x)
    residuals = np.empty((len(maps), inputs.shape[1]))
    slopes = np.empty((len(maps), series.lags * series.variables, inputs.shape[1]))
    for k in range(len(maps)):
        coefficients = maps[k].coefficients
        features, by_input = features_and_slopes(maps[k].regressors.basis, coefficients, inputs)
        subtract_from_states(series, x, k, combine_rows(coefficients, features), residuals)
        for j in range(slopes.shape[1]):
            copy_into(slopes[k, j], by_input[j])
    return residuals, slopes
