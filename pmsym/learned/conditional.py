"""The updates of a learned map's chain that hold the maps, and integrate the latent variables out.

These are cheap Metropolis steps in the states and in each noise parameter, under Student's t
density and the mixture of inliers and outliers. They make the moves that a Hamiltonian trajectory
cannot: a state crosses a fold of the map, or a datum changes between outlier and inlier. The
weights and the outliers are then drawn afresh.
"""

import math

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper, inlined
from pmsym.learned import priors
from pmsym.learned.noises import (
    Noises,
    log_noise_prior,
    log_transitions,
    noises_of,
    squared_distances,
)
from pmsym.learned.standard import (
    MISSING,
    StandardSeries,
    log_initial,
    log_inlier,
    log_normalisers,
    observation_precision,
    place_of_input,
)
from pmsym.learned.state import (
    ChainState,
    MapDraw,
    Posterior,
    accepts,
    copy_into,
    present_noises,
    random_below,
    random_step,
    residuals_of,
)

#: The most sets of states that one cycle proposes to move. Each takes an evaluation of every map.
_MOST_SETS = 8


@inlined
def _log_site(
    series: StandardSeries, i: int, x: float, noises: Noises, normalisers: Floats
) -> tuple[float, float]:
    """The log density's terms in state i alone, and the probability that its datum is an inlier."""
    log_prior = log_initial(series, i, x)[0]
    if series.data.kinds[i] == MISSING:
        return log_prior, 1.0
    as_inlier = normalisers[i] + log_inlier(series.data, i, x, noises.sds[series.channels[i]])[0]
    log_odds = series.data.log_outlier[i] - as_inlier
    if log_odds > 40.0:
        return log_prior + series.data.log_outlier[i], 0.0
    odds = math.exp(log_odds)
    return log_prior + as_inlier + math.log(1.0 + odds), 1.0 / (1.0 + odds)


@allocating
def _log_sites(series: StandardSeries, x: Floats, noises: Noises) -> tuple[float, Floats]:
    """The sum of all the states' `_log_site` terms, and each datum's probability of an inlier."""
    normalisers = log_normalisers(series, noises.sds)
    probabilities = np.empty(len(x))
    total = 0.0
    for i in range(len(x)):
        term, probabilities[i] = _log_site(series, i, x[i], noises, normalisers)
        total += term
    return total, probabilities


@helper
def _cauchy(x: float, centre: float, scale: float) -> float:
    """π times the Cauchy density."""
    return scale / (scale**2 + (x - centre) ** 2)


@helper
def _propose_state(
    series: StandardSeries, state: ChainState, noises: Noises, i: int, rng: Generator
) -> tuple[float, float]:
    """A proposal for state i, and its Hastings ratio.

    It is a random walk, or an even mixture of two Cauchy distributions: one about the datum, and
    one about the map's prediction.
    """
    variables, x, channel = series.variables, state.x[i], series.channels[i]
    k, t = i % variables, i // variables - series.lags
    precision = observation_precision(series.data, i, noises.sds[channel]) + priors.INITIAL_SD**-2
    if rng.random() < 0.5:
        prediction, scale = series.initial_means[i], 1.0
        if not series.initial_precisions[i]:
            prediction, scale = x - state.residuals[k, t], noises.sigmas[channel]
        implied, width = series.data.implied_states[i], precision**-0.5
        variate = math.tan(math.pi * (rng.random() - 0.5))
        new = implied + width * variate if rng.random() < 0.5 else prediction + scale * variate
        backward = _cauchy(x, implied, width) + _cauchy(x, prediction, scale)
        return new, backward / (_cauchy(new, implied, width) + _cauchy(new, prediction, scale))

    # A zero constrains its state from one side only, so some steps are longer.
    if series.data.extra_variances[i] and rng.random() < 0.5:
        precision *= 0.1
    precision += series.initial_precisions[i] or noises.sigmas[channel] ** -2
    for j in range(k, series.lags * variables, variables):
        later = (i - place_of_input(series, j)) // variables
        for other in range(variables if 0 <= later < len(state.root_weights) else 0):
            sigma = noises.sigmas[channel - k + other]
            precision += state.squared_slopes[other, j, later] / sigma**2
    return x + 2.2 * rng.standard_normal() / math.sqrt(precision), 1.0


@allocating
def update_states(
    posterior: Posterior, state: ChainState, maps: list[MapDraw], rng: Generator
) -> None:
    """Take Metropolis-Hastings steps in single states.

    One variable's states that are lags + 1 steps apart share no transition, so one evaluation of
    the maps serves the proposals of such a set.
    """
    series, x, noises = posterior.series, state.x, present_noises(posterior, state)
    variables, nu = series.variables, min(noises.nu, 1e9)
    normalisers = log_normalisers(series, noises.sds)
    distances = squared_distances(series, noises, state.residuals)
    hastings = np.empty(len(x))
    sets = (series.lags + 1) * variables
    start = random_below(rng, sets)
    for turn in range(min(2 * sets, _MOST_SETS)):
        first, proposed = (start + turn) % sets, x.copy()
        for i in range(first, len(x), sets):
            proposed[i], hastings[i] = _propose_state(series, state, noises, i, rng)
        residuals = residuals_of(series, maps, proposed)
        new_distances = squared_distances(series, noises, residuals)
        for i in range(first, len(x), sets):
            step = i // variables
            affected = range(max(step - series.lags, 0), min(step + 1, len(distances)))
            ratio = 1.0
            for t in affected:
                ratio *= (nu + distances[t]) / (nu + new_distances[t])
            log_ratio = math.log(hastings[i]) + (nu + variables) / 2 * math.log(ratio)
            log_ratio += _log_site(series, i, proposed[i], noises, normalisers)[0]
            if accepts(log_ratio - _log_site(series, i, x[i], noises, normalisers)[0], rng):
                x[i] = proposed[i]
                for t in affected:
                    distances[t] = new_distances[t]
                    for k in range(variables):
                        state.residuals[k, t] = residuals[k, t]


@allocating
def update_noises(
    posterior: Posterior, state: ChainState, states_move: bool, rng: Generator
) -> tuple[float, Floats]:
    """Update each noise parameter and correlation, and then draw the weights and the outliers.

    Returns the log density of the transitions, and each datum's probability of being an inlier.
    Unless the `states_move`, they are the data, so the readings' sds stay as they are.
    """
    series, prior, noises = (
        posterior.series,
        posterior.noise_prior,
        present_noises(posterior, state),
    )
    log_density = log_transitions(series, noises, state.residuals)
    log_sites, probabilities = _log_sites(series, state.x, noises)
    least_step = 1.0 / math.sqrt(len(state.root_weights))
    for turn in range(3 * len(state.log_noises)):
        k, of_reading = turn % len(state.log_noises), False
        for parameter in prior.sd_parameters:
            of_reading |= parameter == k
        # A reading's sd costs the most to try, so it gets one turn in three.
        if not prior.free[k] or (of_reading and (turn != k or not states_move)):
            continue
        proposed = state.log_noises.copy()
        proposed[k] += random_step(rng, least_step * (6.0 if k == prior.nu_parameter else 1.0), 1.5)
        new_noises = noises_of(prior, proposed, state.correlations)
        new_log_density = log_transitions(series, new_noises, state.residuals)
        new_log_sites, new_probabilities = log_sites, probabilities
        if of_reading:
            new_log_sites, new_probabilities = _log_sites(series, state.x, new_noises)
        log_ratio = log_noise_prior(prior, k, proposed[k])
        log_ratio -= log_noise_prior(prior, k, state.log_noises[k])
        if accepts(log_ratio + new_log_density - log_density + new_log_sites - log_sites, rng):
            state.log_noises[k] = proposed[k]
            noises, log_density = new_noises, new_log_density
            log_sites, probabilities = new_log_sites, new_probabilities

    for k in range(series.variables):
        for j in range(k):
            correlations = state.correlations.copy()
            correlations[k, j] += random_step(rng, 0.3 * least_step, 0.5)
            correlations[j, k] = correlations[k, j]
            new_noises = noises_of(prior, state.log_noises, correlations)
            new_log_density = log_transitions(series, new_noises, state.residuals)
            log_ratio = new_log_density - log_density
            for i in range(series.variables):
                shrinkage = noises.whitening[i, i] / new_noises.whitening[i, i]
                log_ratio += 2 * (priors.LKJ_SHAPE - 1) * math.log(shrinkage)
            if accepts(log_ratio, rng):
                copy_into(state.correlations.reshape(-1), correlations.reshape(-1))
                noises, log_density = new_noises, new_log_density

    if noises.nu < 1e8:
        distances = squared_distances(series, noises, state.residuals)
        for t in range(len(distances)):
            gamma = rng.standard_gamma((noises.nu + series.variables) / 2)
            weight = 2.0 * gamma / (noises.nu + distances[t])
            state.root_weights[t] = series.has_transition[t] * math.sqrt(weight)
    for i in range(len(probabilities) if states_move else 0):
        state.inliers[i] = rng.random() < probabilities[i]
    return log_density, probabilities
