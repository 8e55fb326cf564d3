"""A standardised series, as the learned map's sampler takes it, and its observation model.

The sampler's kernels know four kinds of datum, which serve all the built-in readings. Each datum's
density is a mixture: with probability `priors.OUTLIER_RATE` it is an outlier, which says nothing of
its state, and otherwise it is an inlier, which follows the reading.

In shapes, n is the number of data, T = n − lags the number of transitions, d the number of inputs
(lags and covariates), and m the number of inducing points.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, helper, inlined
from pmsym.learned import priors

#: The kinds of datum: a gap; the state plus normal noise; such a value that is known only to lie
#: below a limit; and a Poisson or negative binomial count.
MISSING, VALUE, CENSORED, COUNT = range(4)
_MIN_INDUCING_POINTS = 32
_MAX_INDUCING_POINTS = 56


class StandardSeries(NamedTuple):
    """Data whose working states y are sampled as x = (y − centre) / spread."""

    lags: int
    #: A count's mean is exp(centre + spread·x). For other data these are 0 and 1.
    centre: float
    spread: float
    #: The kind of each datum, shape (n,).
    kinds: Integers
    #: Each value or censoring limit on the scale of x, or each count as it is, shape (n,).
    data: Floats
    #: The state that each datum implies, with gaps interpolated, shape (n,).
    implied_states: Floats
    #: The variance that counting or censoring adds to the reading's sd² there, shape (n,).
    extra_variances: Floats
    #: The root of the median of those variances for counts, and 0 for other data.
    counting_sd: float
    #: The log joint density of each datum and of its being an outlier, shape (n,).
    log_outlier: Floats
    #: The standardised covariates, shape (d − lags, n).
    covariates: Floats
    #: Shape (d, m).
    inducing_points: Floats
    #: The share of the Gaussian process's variance that the inducing points in use may miss.
    tolerance: float
    #: The finest detail that the noise lets one see.
    max_inverse_lengthscale: float
    #: The sd of the data's rounding, which is a floor under the reading's sd.
    rounding_sd: float
    #: σ and the reading's sd where the user has fixed them, and else NaN.
    fixed_sigma: float
    fixed_sd: float


def centre_and_spread(values: Floats) -> tuple[float, float]:
    """The mean and the sd of the finite values, winsorised so that no outlier sets the scale."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.06, 0.94], method="nearest")
    winsorised = np.clip(values, 2 * low - high, 2 * high - low) if high > low else values
    return float(winsorised.mean()), float(winsorised.std()) or 1.0


def choose_inducing_points(inputs: Floats, lags: int) -> Floats:
    """Choose m of the inputs (d, T) by farthest-point traversal from the centre, shape (d, m).

    Later lags and covariates count for less in the distance. Inputs beyond 5 sd are passed over.
    """
    sizes = np.abs(inputs).max(axis=0)
    inputs = inputs[:, sizes <= max(5.0, sizes.min())]
    weights = np.append(1 / np.arange(1, lags + 1), np.full(len(inputs) - lags, 0.5))
    count = int(np.clip(2 * math.sqrt(inputs.shape[1]), _MIN_INDUCING_POINTS, _MAX_INDUCING_POINTS))
    chosen = [int(np.argmin(weights @ inputs**2))]
    distances = np.full(inputs.shape[1], np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, weights @ (inputs - inputs[:, chosen[-1:]]) ** 2)
        if distances.max() < 1e-12:
            break
        chosen.append(int(distances.argmax()))
    return np.ascontiguousarray(inputs[:, chosen])


@allocating
def inputs_of(x: Floats, lags: int, covariates: Floats) -> Floats:
    """The map's inputs at each transition, shape (d, T): the lags, and then the covariates."""
    inputs = np.empty((lags + len(covariates), len(x) - lags))
    for j in range(len(inputs)):
        row = inputs[j]
        source = x[lags - 1 - j :] if j < lags else covariates[j - lags, lags:]
        for t in range(len(row)):
            row[t] = source[t]
    return inputs


@helper
def noises_of(series: StandardSeries, log_noises: Floats) -> tuple[float, float, float]:
    """σ, the reading's sd and ν, from the three unconstrained parameters that the chain moves."""
    sd = math.exp(log_noises[priors.READING_SD])
    if series.counting_sd:
        sd /= math.sqrt(1.0 + (sd * series.spread / priors.MAX_OVERDISPERSION) ** 2)
    sd = series.rounding_sd + sd if math.isnan(series.fixed_sd) else series.fixed_sd
    sigma = series.fixed_sigma
    if math.isnan(sigma):
        total_sd = math.sqrt(sd**2 + series.counting_sd**2)
        share = min(priors.FLOOR_SHARE + 0.5 * total_sd, priors.MAX_FLOOR_SHARE)
        sigma = priors.FLOOR + total_sd * share + math.exp(log_noises[priors.SIGMA])
    return sigma, sd, 2.0 + math.exp(log_noises[priors.NU])


@allocating
def log_normalisers(series: StandardSeries, sd: float) -> Floats:
    """The terms of each datum's log density as an inlier that are free of the state, shape (n,).

    They include the prior probability of an inlier. A negative binomial count has the shape
    α = (sd·spread)⁻², and a Poisson count has sd = 0.
    """
    log_inlier_rate = math.log1p(-priors.OUTLIER_RATE)
    log_normal_constant = -math.log(sd * math.sqrt(2 * math.pi))
    alpha = 1.0 / (sd * series.spread) ** 2
    log_gamma_alpha = math.lgamma(alpha)
    terms = np.empty(len(series.data))
    for i in range(len(terms)):
        z = series.data[i]
        terms[i] = log_inlier_rate
        if series.kinds[i] == VALUE:
            terms[i] += log_normal_constant
        elif series.kinds[i] == COUNT:
            terms[i] -= math.lgamma(z + 1.0)
            if alpha < 1e4:
                terms[i] += math.lgamma(z + alpha) - log_gamma_alpha - z * math.log(alpha)
            elif sd:  # By Stirling's series, since the log gammas would cancel to few digits.
                terms[i] += (z + alpha - 0.5) * math.log1p(z / alpha) - z
                terms[i] -= z / alpha / (12 * (z + alpha))
    return terms


@inlined
def log_observation(
    series: StandardSeries, i: int, x: float, sd: float, log_normaliser: float
) -> tuple[float, float, float]:
    """log p(z_i | x), its derivative by x, and the probability that z_i is an outlier given x."""
    kind, z = series.kinds[i], series.data[i]
    if kind == MISSING:
        return 0.0, 0.0, 0.0
    if kind == VALUE:
        log_inlier = -0.5 * ((z - x) / sd) ** 2
        derivative = (z - x) / sd**2
    elif kind == CENSORED:
        margin = max((z - x) / sd, -30.0)
        probability = 0.5 * math.erfc(-margin / math.sqrt(2.0))
        log_inlier = math.log(probability)
        derivative = -math.exp(-0.5 * margin**2) / (math.sqrt(2 * math.pi) * sd * probability)
    else:
        log_mean = min(series.centre + series.spread * x, 300.0)
        mean = math.exp(log_mean)
        dispersion = (sd * series.spread) ** 2  # 1/α
        if sd:
            log_inlier = z * log_mean - (z + 1 / dispersion) * math.log1p(mean * dispersion)
        else:
            log_inlier = z * log_mean - mean
        derivative = series.spread * (z - mean) / (1.0 + mean * dispersion)
    log_inlier += log_normaliser
    odds = math.exp(min(series.log_outlier[i] - log_inlier, 200.0))
    if odds < 1e80:
        return log_inlier + math.log(1.0 + odds), derivative / (1.0 + odds), odds / (1.0 + odds)
    return series.log_outlier[i], 0.0, odds / (1.0 + odds)


@helper
def observation_precision(series: StandardSeries, i: int, sd: float) -> float:
    """Rough precision with which datum i fixes its state, if it is an inlier."""
    if series.kinds[i] == MISSING:
        return 0.0
    return 1.0 / (sd**2 + series.extra_variances[i])
