"""The non-centred update of the two variances, which carries the states along.

The data fix the total of the dynamic and the observation noise far better than its split, but the
states fix each. So with the states held, the split hardly moves. This update linearises the model,
as the transform of a `StateSpace` does. The states are then normal, with a mean m and a banded
precision C·Cᵀ that depend on the variances, and the update holds u = Cᵀ·(x − m) instead of x.

A linearisation about x itself would not be reversible. So it is made about an auxiliary variable: a
noisy copy of the states, which is drawn afresh and joins the target as one more observation. That
keeps the update exact, and the linearisation close to the states.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned import priors
from pmsym.learned.priors import READING_SD, SIGMA
from pmsym.learned.standard import CENSORED, COUNT, MISSING, StandardSeries, noises_of
from pmsym.learned.state import (
    ChainState,
    MapDraw,
    accepts,
    log_sites,
    random_step,
    residuals_of,
    slopes_along,
    total_of,
)
from pmsym.samplers import banded


class _Linearisation(NamedTuple):
    """The map to first order about a reference path."""

    #: The noisy copy of the states, shape (n,), and the sd of its noise.
    auxiliary: Floats
    auxiliary_sd: float
    #: The reference path, shape (n,), and the residuals (T,) and the map's slopes (d, T) along it.
    reference: Floats
    residuals: Floats
    slopes: Floats


@allocating
def _linearise(
    series: StandardSeries, state: ChainState, map: MapDraw, auxiliary_sd: float, rng: Generator
) -> _Linearisation:
    """Draw the auxiliary copy, and linearise about it, shrunk towards the states' running means."""
    n = len(state.x)
    auxiliary = np.empty(n)
    reference = np.empty(n)
    for i in range(n):
        auxiliary[i] = state.x[i] + auxiliary_sd * rng.standard_normal()
        gain = state.state_variances[i] / (state.state_variances[i] + auxiliary_sd**2)
        reference[i] = state.state_means[i] + gain * (auxiliary[i] - state.state_means[i])
    residuals = residuals_of(series, map, reference)
    slopes = slopes_along(series, map, reference)
    return _Linearisation(auxiliary, auxiliary_sd, reference, residuals, slopes)


@helper
def _normal_approximation(
    series: StandardSeries, i: int, x: float, sd: float
) -> tuple[float, float]:
    """Precision of a normal that stands in for datum i near x, and its log density's slope at x."""
    kind, z = series.kinds[i], series.data[i]
    if kind == MISSING or (kind == CENSORED and x < z):
        return 0.0, 0.0
    if kind != COUNT:
        precision = 1.0 / sd**2
        return precision, precision * (z - x)
    if z < 3:  # So small a count is far from normal, so take its score and Fisher information.
        mean = math.exp(min(series.centre + series.spread * x, 300.0))
        factor = series.spread / (1.0 + mean * (sd * series.spread) ** 2)
        return factor * series.spread * mean, factor * (z - mean)
    precision = 1.0 / (sd**2 + series.extra_variances[i])
    return precision, precision * (series.implied_states[i] - x)


@allocating
def _factorise(
    series: StandardSeries,
    state: ChainState,
    log_noises: Floats,
    linear: _Linearisation,
    normals: Floats,
) -> Floats:
    """`banded.factor` of the linearised model, shape (lags + 3, n).

    Rows 0 to lags are the bands of C. The last row has the states m + C⁻ᵀ·u, for u = `normals`.
    """
    lags, n = series.lags, len(normals)
    sigma, sd, _ = noises_of(series, log_noises)
    # After the slopes, `banded.factor` takes a row of each of these.
    offset_row, transition_row, observation_row, normals_row = lags, lags + 1, lags + 2, lags + 3
    model = np.zeros((lags + 4, n))
    # It works in departures from where the observations put the states: at reference + shifts.
    shifts = np.empty(n)
    auxiliary_precision = linear.auxiliary_sd**-2
    for i in range(n):
        precision, score = _normal_approximation(series, i, linear.reference[i], sd)
        inlier = state.inlier_probabilities[i]
        model[observation_row, i] = inlier * precision + auxiliary_precision
        score = inlier * score + (linear.auxiliary[i] - linear.reference[i]) * auxiliary_precision
        shifts[i] = score / model[observation_row, i]
        model[normals_row, i] = normals[i]
        if i < lags:
            model[offset_row, i] = -linear.reference[i] - shifts[i]
            model[transition_row, i] = priors.INITIAL_SD**-2
        else:
            t = i - lags
            model[offset_row, i] = -linear.residuals[t] - shifts[i]
            model[transition_row, i] = (state.root_weights[t] / sigma) ** 2
            for j in range(lags):
                model[j, i] = linear.slopes[j, t]
                model[offset_row, i] += linear.slopes[j, t] * shifts[i - 1 - j]
    factored = banded.factor(model)
    for i in range(n):
        factored[lags + 2, i] += linear.reference[i] + shifts[i]
    return factored


@allocating
def _log_joint(
    series: StandardSeries, state: ChainState, map: MapDraw, log_noises: Floats, x: Floats
) -> float:
    """Log posterior density of the variances and the states, given the map and the weights."""
    sigma, sd, _ = noises_of(series, log_noises)
    residuals = residuals_of(series, map, x)
    total = total_of(log_sites(series, x, sd)) - len(residuals) * math.log(sigma)
    for t in range(len(residuals)):
        total -= 0.5 * (state.root_weights[t] * residuals[t] / sigma) ** 2
    total += priors.log_noise_prior(SIGMA, log_noises[SIGMA])
    return total + priors.log_noise_prior(READING_SD, log_noises[READING_SD])


@allocating
def _propose_noises(
    series: StandardSeries, current: Floats, attempt: int, amplification: float, rng: Generator
) -> Floats:
    """Propose σ and the reading's sd, keeping about the same σ² + `amplification`·sd².

    That is the variance of a datum given the earlier ones, which the data fix well. The second
    attempt moves the reading's sd alone, which serves where that is small or near its bound.
    """
    proposed = current.copy()
    sd_is_inferred = math.isnan(series.fixed_sd)
    if attempt == 1 and sd_is_inferred:
        proposed[READING_SD] += random_step(rng, 1.0, 3.0)
        return proposed
    proposed[SIGMA] += random_step(rng, 3.0 / math.sqrt(len(series.data)), 3.0)
    if sd_is_inferred:
        from_readings = amplification * math.exp(2 * current[READING_SD])
        before = math.exp(2 * current[SIGMA]) + from_readings
        after = math.exp(2 * proposed[SIGMA]) + from_readings
        shift = 0.5 * math.log(before / after)
        proposed[SIGMA] += shift
        proposed[READING_SD] += shift
    return proposed


@allocating
def update_variances(
    series: StandardSeries, state: ChainState, map: MapDraw, attempts: int, rng: Generator
) -> None:
    """Take several non-centred Metropolis-Hastings steps in σ and the reading's sd."""
    lags, x, n = series.lags, state.x, len(state.x)
    # The variance of the slopes measures the map's nonlinearity. Their squares tell how much
    # observation noise a prediction from the data inherits.
    slopes = slopes_along(series, map, state.state_means)
    slope_variance = 1e-12
    amplification = 1.0
    for j in range(lags):
        mean_slope = total_of(slopes[j]) / (n - lags)
        for t in range(n - lags):
            slope_variance += (slopes[j, t] - mean_slope) ** 2 / (n - lags)
            amplification += slopes[j, t] ** 2 / (n - lags)

    log_density = _log_joint(series, state, map, state.log_noises, x)
    for attempt in range(attempts):
        proposed = _propose_noises(series, state.log_noises, attempt, amplification, rng)
        # Over this distance the map departs from its tangent by about σ. The geometric mean of
        # the two σs keeps the step reversible.
        sigma = math.sqrt(noises_of(series, state.log_noises)[0] * noises_of(series, proposed)[0])
        auxiliary_sd = math.sqrt(2.0 * sigma / math.sqrt(slope_variance))
        linear = _linearise(series, state, map, auxiliary_sd, rng)

        # With u = 0 the last row is the mean m, from which u = Cᵀ·(x − m) follows.
        normals = np.zeros(n)
        old = _factorise(series, state, state.log_noises, linear, normals)
        for i in range(n):
            for j in range(min(lags, n - 1 - i) + 1):
                normals[i] += old[j, i + j] * (x[i + j] - old[lags + 2, i + j])
        new = _factorise(series, state, proposed, linear, normals)
        new_x = new[lags + 2]

        # The Jacobian of x → new_x, and the change in the density of the auxiliary copy.
        correction = 0.0
        for i in range(n):
            correction += math.log(old[0, i] / new[0, i])
            departures = x[i] + new_x[i] - 2 * linear.auxiliary[i]
            correction += 0.5 * (x[i] - new_x[i]) * departures / auxiliary_sd**2
        new_log_density = _log_joint(series, state, map, proposed, new_x)
        if accepts(new_log_density - log_density + correction, rng):
            log_density = new_log_density
            state.log_noises[SIGMA] = proposed[SIGMA]
            state.log_noises[READING_SD] = proposed[READING_SD]
            for i in range(n):
                x[i] = new_x[i]
