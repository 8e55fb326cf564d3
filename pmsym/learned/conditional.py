"""The updates of a learned map's chain that hold the map, and integrate the weights out.

These are cheap Metropolis steps in each state and each noise parameter, under Student's t density.
They make the moves that a Hamiltonian trajectory cannot: a state crosses a fold of the map, or a
datum changes between outlier and inlier. The weights are then drawn from their gamma posterior.

The updates share two arrays, and keep them current: the `residuals` (T,), and the `site_terms` (n,)
of `state.log_sites`.
"""

import math

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned import priors
from pmsym.learned.priors import NU, READING_SD, SIGMA
from pmsym.learned.standard import StandardSeries, log_normalisers, noises_of, observation_precision
from pmsym.learned.state import (
    ChainState,
    MapDraw,
    accepts,
    log_site,
    log_sites,
    log_transitions,
    random_step,
    residuals_of,
    total_of,
    transition_precisions,
)


@helper
def _cauchy(x: float, centre: float, scale: float) -> float:
    """π times the Cauchy density."""
    return scale / (scale**2 + (x - centre) ** 2)


@allocating
def _sweep(
    series: StandardSeries,
    state: ChainState,
    map: MapDraw,
    residuals: Floats,
    site_terms: Floats,
    independent: bool,
    rng: Generator,
) -> None:
    """Take a Metropolis-Hastings step in each state.

    The proposal is a random walk or, if `independent`, an even mixture of two Cauchy distributions:
    one about the datum, and one about the map's prediction. States that are lags + 1 apart share no
    transition, so one evaluation of the map serves all their proposals.
    """
    lags, x = series.lags, state.x
    sigma, sd, nu = noises_of(series, state.log_noises)
    normalisers = log_normalisers(series, sd)
    precisions = transition_precisions(state, False)
    log_hastings = np.zeros(len(x))
    for first in range(lags + 1):
        proposed = x.copy()
        for i in range(first, len(x), lags + 1):
            site_precision = observation_precision(series, i, sd) + priors.INITIAL_SD**-2
            if independent:
                prediction, scale = (x[i] - residuals[i - lags], sigma) if i >= lags else (0.0, 1.0)
                implied = series.implied_states[i]
                width = site_precision**-0.5
                variate = math.tan(math.pi * (rng.random() - 0.5))
                if rng.random() < 0.5:
                    proposed[i] = implied + width * variate
                else:
                    proposed[i] = prediction + scale * variate
                new = proposed[i]
                backward = _cauchy(x[i], implied, width) + _cauchy(x[i], prediction, scale)
                forward = _cauchy(new, implied, width) + _cauchy(new, prediction, scale)
                log_hastings[i] = math.log(backward / forward)
            else:
                # A zero constrains its state from one side only, so some steps are longer.
                if series.extra_variances[i] and rng.random() < 0.5:
                    site_precision *= 0.1
                precision = site_precision + precisions[i] / sigma**2
                proposed[i] += 2.2 * rng.standard_normal() / math.sqrt(precision)

        new_residuals = residuals_of(series, map, proposed)
        offset = nu * sigma**2
        for i in range(first, len(x), lags + 1):
            affected = range(max(i - lags, 0), min(i + 1, len(residuals)))
            ratio = 1.0
            for t in affected:
                ratio *= (offset + residuals[t] ** 2) / (offset + new_residuals[t] ** 2)
            new_term = log_site(series, i, proposed[i], sd, normalisers[i])
            log_ratio = log_hastings[i] + new_term - site_terms[i] + (nu + 1) / 2 * math.log(ratio)
            if accepts(log_ratio, rng):
                x[i] = proposed[i]
                site_terms[i] = new_term
                for t in affected:
                    residuals[t] = new_residuals[t]


@allocating
def _update_noise(
    series: StandardSeries,
    state: ChainState,
    residuals: Floats,
    site_terms: Floats,
    k: int,
    rng: Generator,
) -> None:
    """Take a Metropolis step in the k-th noise parameter, with the states held."""
    proposed = state.log_noises.copy()
    proposed[k] += random_step(rng, (6.0 if k == NU else 1.0) / math.sqrt(len(residuals)), 1.5)
    sigma, _, nu = noises_of(series, state.log_noises)
    new_sigma, new_sd, new_nu = noises_of(series, proposed)
    new_terms = log_sites(series, state.x, new_sd) if k == READING_SD else site_terms
    log_ratio = priors.log_noise_prior(k, proposed[k])
    log_ratio -= priors.log_noise_prior(k, state.log_noises[k])
    before = log_transitions(residuals, sigma, nu)
    log_ratio += log_transitions(residuals, new_sigma, new_nu) - before
    if accepts(log_ratio + total_of(new_terms) - total_of(site_terms), rng):
        state.log_noises[k] = proposed[k]
        for i in range(len(new_terms)):
            site_terms[i] = new_terms[i]


@allocating
def update_given_map(
    series: StandardSeries, state: ChainState, map: MapDraw, sweeps: int, rng: Generator
) -> float:
    """Update the states, the noises and the weights. Returns the log density of the transitions.

    With no `sweeps`, the states and the reading's sd stay as they are.
    """
    residuals = residuals_of(series, map, state.x)
    site_terms = log_sites(series, state.x, noises_of(series, state.log_noises)[1])
    last = READING_SD if sweeps and math.isnan(series.fixed_sd) else NU
    for sweep in range(max(sweeps, 1)):
        if sweeps:
            _sweep(series, state, map, residuals, site_terms, sweep == 0, rng)
        for k in (SIGMA, NU, SIGMA, NU, SIGMA, last):
            _update_noise(series, state, residuals, site_terms, k, rng)
    sigma, _, nu = noises_of(series, state.log_noises)
    for t in range(len(residuals)):
        weight = 2.0 * rng.standard_gamma((nu + 1) / 2) / (nu + (residuals[t] / sigma) ** 2)
        state.root_weights[t] = math.sqrt(weight)
    return log_transitions(residuals, sigma, nu)
