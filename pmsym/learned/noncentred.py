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
from pmsym._compat.jit import allocating
from pmsym.learned.algebra import dot
from pmsym.learned.linear import normal_approximation, transition_rows
from pmsym.learned.noises import (
    NoisePrior,
    Noises,
    log_determinant,
    log_noise_prior,
    noises_of,
    squared_distances,
)
from pmsym.learned.standard import StandardSeries, log_initial, log_inlier, log_normalisers
from pmsym.learned.state import (
    ChainState,
    MapDraw,
    Posterior,
    accepts,
    copy_into,
    linearise,
    present_noises,
    random_below,
    random_step,
    residuals_of,
    root_precisions,
)
from pmsym.samplers import banded

_ATTEMPTS = 3


class _Linearisation(NamedTuple):
    """The maps to first order about a reference path."""

    #: The noisy copy of the states, shape (N,), and the precision of its noise.
    auxiliary: Floats
    auxiliary_precision: float
    #: The reference path, shape (N,), and the residuals and the slopes along it.
    reference: Floats
    residuals: Floats
    slopes: Floats


@allocating
def _linearisation(
    series: StandardSeries, state: ChainState, maps: list[MapDraw], rng: Generator
) -> tuple[_Linearisation, Floats]:
    """Draw the auxiliary copy, and linearise about it, shrunk towards the states' running means.

    With it comes each variable's amplification: 1 plus its map's mean squared slopes, which tells
    how much observation noise a prediction from the data inherits.
    """
    slopes = linearise(series, maps, state.state_means)[1]
    amplifications = np.zeros(len(maps))
    # A map whose slopes have the variance V departs from its tangent by σ over a distance whose
    # square is about 2σ/√V. That is the variance of the copy's noise.
    precision = 1e-6
    for k in range(len(maps)):
        slope_variance, amplifications[k] = 0.0, 1.0
        for j in range(slopes.shape[1]):
            row, mean = slopes[k, j], 0.0
            for t in range(len(row)):
                mean += row[t] / len(row)
            mean_square = dot(row, row, len(row)) / len(row)
            amplifications[k] += mean_square
            slope_variance += max(mean_square - mean**2, 0.0)
        sigma = math.exp(state.log_sigmas[series.channels[k]])
        precision = max(precision, 0.5 * math.sqrt(slope_variance) / sigma)

    auxiliary = np.empty(len(state.x))
    reference = np.empty(len(state.x))
    for i in range(len(state.x)):
        auxiliary[i] = state.x[i] + rng.standard_normal() / math.sqrt(precision)
        gain = 1.0 - 1.0 / (1.0 + state.state_variances[i] * precision)
        reference[i] = state.state_means[i] + gain * (auxiliary[i] - state.state_means[i])
    residuals, slopes = linearise(series, maps, reference)
    return _Linearisation(auxiliary, precision, reference, residuals, slopes), amplifications


@allocating
def _factorise(
    series: StandardSeries,
    state: ChainState,
    noises: Noises,
    linear: _Linearisation,
    normals: Floats,
) -> Floats:
    """`banded.factor` of the linearised model, shape (b + 3, N).

    Rows 0 to b are the bands of C. The last row has the states m + C⁻ᵀ·u, for u = `normals`.
    """
    roots = root_precisions(series, state, noises)
    model = transition_rows(series, noises, roots, linear.residuals, linear.slopes)
    bands = len(model) - 4
    offsets, transition_precisions, precisions = model[bands], model[bands + 1], model[bands + 2]
    copy_into(model[bands + 3], normals)
    # It works in departures from where the observations put the states: at reference + shifts.
    shifts = np.empty(len(normals))
    for i in range(len(normals)):
        sd, reference = noises.sds[series.channels[i]], linear.reference[i]
        precision, score = normal_approximation(series.data, i, reference, sd)
        precisions[i] = state.inliers[i] * precision + linear.auxiliary_precision
        pull = (linear.auxiliary[i] - reference) * linear.auxiliary_precision
        shifts[i] = (state.inliers[i] * score + pull) / precisions[i]
        if series.initial_precisions[i]:
            offsets[i] = series.initial_means[i] - reference
            transition_precisions[i] = series.initial_precisions[i]
        offsets[i] -= shifts[i]
        for k in range(min(bands, i)):
            offsets[i] += model[k, i] * shifts[i - 1 - k]
    factored = banded.factor(model)
    for i in range(len(normals)):
        factored[bands + 2, i] += linear.reference[i] + shifts[i]
    return factored


@allocating
def _log_joint(
    series: StandardSeries,
    state: ChainState,
    noises: Noises,
    linear: _Linearisation,
    factored: Floats,
    x: Floats,
    residuals: Floats,
) -> float:
    """Log density of the data, the auxiliary copy and u, given the noises and the weights."""
    total = -log_determinant(series, noises)[0]
    distances = squared_distances(series, noises, residuals)
    for t in range(len(distances)):
        total -= 0.5 * state.root_weights[t] ** 2 * distances[t]
    normalisers = log_normalisers(series, noises.sds)
    for i in range(len(x)):
        total += log_initial(series, i, x[i])[0] - math.log(factored[0, i])
        total -= 0.5 * linear.auxiliary_precision * (x[i] - linear.auxiliary[i]) ** 2
        if state.inliers[i]:
            sd = noises.sds[series.channels[i]]
            total += normalisers[i] + log_inlier(series.data, i, x[i], sd)[0]
    return total


@allocating
def _propose(
    prior: NoisePrior,
    current: Floats,
    channel: int,
    amplification: float,
    steps: int,
    rng: Generator,
) -> tuple[Floats, float]:
    """Propose a channel's σ and its reading's sd, and give the log ratio of their priors.

    Most proposals keep σ² + `amplification`·sd², the variance of a datum given the earlier ones,
    which the data fix well. The others move the reading's sd alone, which serves where that is
    small or near its bound.
    """
    proposed = current.copy()
    sigma, sd = prior.sigma_parameters[channel], prior.sd_parameters[channel]
    if prior.free[sd] and (rng.random() < 0.25 or not prior.free[sigma]):
        proposed[sd] += random_step(rng, 3.0 / math.sqrt(steps), 3.0)
    elif prior.free[sigma]:
        proposed[sigma] += random_step(rng, 3.0 / math.sqrt(steps), 3.0)
        if prior.free[sd] and sd != sigma:
            from_readings = amplification * math.exp(2 * current[sd])
            before = math.exp(2 * current[sigma]) + from_readings
            after = math.exp(2 * proposed[sigma]) + from_readings
            proposed[sigma] += 0.5 * math.log(before / after)
            proposed[sd] += 0.5 * math.log(before / after)
    log_ratio = 0.0
    for k in range(len(current)):
        if proposed[k] != current[k]:
            log_ratio += log_noise_prior(prior, k, proposed[k])
            log_ratio -= log_noise_prior(prior, k, current[k])
    return proposed, log_ratio


@allocating
def update_variances(
    posterior: Posterior, state: ChainState, maps: list[MapDraw], rng: Generator
) -> None:
    """Take several non-centred Metropolis-Hastings steps, each in the two noises of a channel."""
    series, prior, x = posterior.series, posterior.noise_prior, state.x
    linear, amplifications = _linearisation(series, state, maps, rng)
    # With u = 0 the last row is the mean m, from which u = Cᵀ·(x − m) follows.
    noises, normals = present_noises(posterior, state), np.zeros(len(x))
    factored = _factorise(series, state, noises, linear, normals)
    bands = len(factored) - 3
    for i in range(len(x)):
        for k in range(min(bands, len(x) - 1 - i) + 1):
            normals[i] += factored[k, i + k] * (x[i + k] - factored[bands + 2, i + k])
    log_density = _log_joint(series, state, noises, linear, factored, x, state.residuals)

    channels = len(noises.sds)
    first = random_below(rng, channels)
    for attempt in range(_ATTEMPTS + channels // 2):
        channel = (first + attempt) % channels
        amplification = amplifications[channel % series.variables]
        proposed, log_ratio = _propose(
            prior, state.log_noises, channel, amplification, len(state.root_weights), rng
        )
        noises = noises_of(prior, proposed, state.correlations)
        factored = _factorise(series, state, noises, linear, normals)
        new_x = factored[bands + 2]
        residuals = residuals_of(series, maps, new_x)
        new_log_density = _log_joint(series, state, noises, linear, factored, new_x, residuals)
        if accepts(log_ratio + new_log_density - log_density, rng):
            log_density = new_log_density
            copy_into(state.log_noises, proposed)
            copy_into(x, new_x)
            copy_into(state.residuals.reshape(-1), residuals.reshape(-1))
