"""Standardised data, as the learned map's sampler takes them, and their observation model.

The sampler's kernels know four kinds of datum, which serve all the built-in readings. A datum may
be an outlier, which says nothing of its state. Otherwise it is an inlier, and follows the reading.

There are n steps of D variables. Sites that share a map lie end to end. States and data are flat,
of length N = n·D, with variable k of step i at i·D + k. Transition t leads to step lags + t, so
there are T = n − lags, of which those that would reach from one site into the next are void. A
*channel* is one variable at the sites that share its noises. The map has d inputs: the D states of
the last step, those of the step before, and so on, and then the covariates.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Booleans, Floats, Integers
from pmsym._compat.jit import allocating, helper, inlined

#: The kinds of datum: a gap; the state plus normal noise; such a value that is known only to lie
#: below a limit; and a Poisson or negative binomial count.
MISSING, VALUE, CENSORED, COUNT = range(4)


class Observations(NamedTuple):
    """The data, each field of shape (N,)."""

    kinds: Integers
    #: Each value or censoring limit on the scale of the states x, or each count as it is.
    values: Floats
    #: A count's mean is exp(centre + spread·x).
    centres: Floats
    spreads: Floats
    #: The state that each datum implies, with gaps interpolated.
    implied_states: Floats
    #: The variance that counting or censoring adds to the reading's sd² there.
    extra_variances: Floats
    #: The log density of each datum as an outlier, plus the log prior odds of that.
    log_outlier: Floats


class StandardSeries(NamedTuple):
    """The data, and all that is known of each state but its map and its noises."""

    lags: int
    variables: int
    data: Observations
    #: The channel of each state, shape (N,).
    channels: Integers
    #: Whether each transition stays within its site, shape (T,).
    has_transition: Booleans
    #: The normal prior of each state that no transition leads to, shape (N,). The others have a
    #: precision of 0.
    initial_means: Floats
    initial_precisions: Floats
    #: The standardised covariates, shape (d − lags·D, n).
    covariates: Floats


def centre_and_spread(values: Floats) -> tuple[float, float]:
    """The mean and the sd of the finite values, winsorised so that no outlier sets the scale."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.06, 0.94], method="nearest")
    winsorised = np.clip(values, 2 * low - high, 2 * high - low) if high > low else values
    return float(winsorised.mean()), float(winsorised.std()) or 1.0


@helper
def place_of_input(series: StandardSeries, j: int) -> int:
    """The place among the states of input j at transition 0. Each later transition adds D."""
    return (series.lags - 1 - j // series.variables) * series.variables + j % series.variables


@allocating
def inputs_of(series: StandardSeries, x: Floats) -> Floats:
    """The map's inputs at each transition, shape (d, T)."""
    lagged, variables = series.lags * series.variables, series.variables
    inputs = np.empty((lagged + len(series.covariates), len(series.has_transition)))
    for j in range(len(inputs)):
        row = inputs[j]
        source = x[place_of_input(series, j) :] if j < lagged else series.covariates[j - lagged]
        first, stride = (0, variables) if j < lagged else (series.lags, 1)
        for t in range(len(row)):
            row[t] = source[first + t * stride]
    return inputs


@allocating
def log_normalisers(series: StandardSeries, sds: Floats) -> Floats:
    """The terms of each inlier's log density that are free of its state, shape (N,).

    `sds` has the reading's sd in each channel. A negative binomial count has the shape
    α = (sd·spread)⁻², and a Poisson count has sd = 0.
    """
    data = series.data
    log_constants = np.empty(len(sds))
    for channel in range(len(sds)):
        log_constants[channel] = -math.log(sds[channel] * math.sqrt(2 * math.pi))
    terms = np.zeros(len(data.values))
    for i in range(len(terms)):
        if data.kinds[i] == VALUE:
            terms[i] = log_constants[series.channels[i]]
        elif data.kinds[i] == COUNT:
            z, sd = data.values[i], sds[series.channels[i]]
            alpha = 1.0 / (sd * data.spreads[i]) ** 2
            terms[i] = -math.lgamma(z + 1.0)
            if alpha < 1e4:
                terms[i] += math.lgamma(z + alpha) - math.lgamma(alpha) - z * math.log(alpha)
            elif sd:  # By Stirling's series, since the log gammas would cancel to few digits.
                terms[i] += (z + alpha - 0.5) * math.log1p(z / alpha) - z
                terms[i] -= z / alpha / (12 * (z + alpha))
    return terms


@inlined
def log_inlier(data: Observations, i: int, x: float, sd: float) -> tuple[float, float]:
    """log p(z_i | x) for an inlier, less its `log_normalisers` term, and its derivative by x."""
    kind, z = data.kinds[i], data.values[i]
    if kind == VALUE:
        score = (z - x) / (sd * sd)
        return -0.5 * (z - x) * score, score
    if kind == MISSING:
        return 0.0, 0.0
    if kind == CENSORED:
        margin = (z - x) / sd
        if margin < -30.0:  # The normal's tail, where its probability would underflow.
            return -0.5 * margin**2 - math.log(-margin * math.sqrt(2 * math.pi)), margin / sd
        probability = 0.5 * math.erfc(-margin / math.sqrt(2.0))
        density = math.exp(-0.5 * margin**2) / math.sqrt(2 * math.pi)
        return math.log(probability), -density / (sd * probability)
    log_mean = min(data.centres[i] + data.spreads[i] * x, 300.0)
    mean = math.exp(log_mean)
    dispersion = (sd * data.spreads[i]) ** 2  # 1/α
    score = data.spreads[i] * (z - mean) / (1.0 + mean * dispersion)
    if sd:
        return z * log_mean - (z + 1 / dispersion) * math.log1p(mean * dispersion), score
    return z * log_mean - mean, score


@inlined
def log_initial(series: StandardSeries, i: int, x: float) -> tuple[float, float]:
    """The log prior of state i up to a constant if it is an initial one, and its derivative."""
    score = series.initial_precisions[i] * (series.initial_means[i] - x)
    return -0.5 * score * (series.initial_means[i] - x), score


@helper
def observation_precision(data: Observations, i: int, sd: float) -> float:
    """Rough precision with which datum i fixes its state, if it is an inlier."""
    if data.kinds[i] == MISSING:
        return 0.0
    return 1.0 / (sd**2 + data.extra_variances[i])
