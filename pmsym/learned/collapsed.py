"""The collapsed updates of a learned map's chain, which integrate the map out.

Given the states and the weights of Student's noise, the map is a linear regression, so its marginal
likelihood has a closed form. The spike-and-slab variables move under that by Metropolis steps,
which lets an input drop out. The states move under it by Hamiltonian Monte Carlo, which lets them
and the map move together where σ is small. The map is then drawn from its conditional posterior.
"""

import math

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned import priors, regression
from pmsym.learned.priors import SIGMA
from pmsym.learned.regression import Basis
from pmsym.learned.standard import (
    StandardSeries,
    inputs_of,
    log_normalisers,
    log_observation,
    noises_of,
    observation_precision,
)
from pmsym.learned.state import ChainState, MapDraw, accepts, random_step, transition_precisions

_MAX_LEAPFROG_STEPS = 40


@allocating
def _weighted_targets(x: Floats, root_weights: Floats) -> Floats:
    """The state after each transition, times the root of its weight, shape (T,)."""
    targets = np.empty(len(root_weights))
    next_states = x[len(x) - len(root_weights) :]
    for t in range(len(root_weights)):
        targets[t] = next_states[t] * root_weights[t]
    return targets


@allocating
def _propose_spike_slab(
    current: Floats, prior_means: Floats, k: int, rng: Generator
) -> tuple[Floats, float]:
    """A proposal for the spike-and-slab variables, and its log ratio without the likelihood.

    Variable k is drawn from its prior, or takes a random step. For k beyond the last variable, the
    amplitude and all the inverse lengthscales step in opposite directions, along their ridge.
    """
    proposed = current.copy()
    if k < len(current) and rng.random() < 0.4:
        proposed[k] = prior_means[k] + rng.standard_normal()
        return proposed, 0.0
    step = random_step(rng, 0.1, 1.2)
    if k < len(current):
        proposed[k] += step
    else:
        proposed[0] += step
        for j in range(1, 1 + len(current) // 2):
            proposed[j] += -0.4 * step
    log_ratio = 0.0
    for j in range(len(current)):
        mean = prior_means[j]
        log_ratio += 0.5 * ((current[j] - mean) ** 2 - (proposed[j] - mean) ** 2)
    return proposed, log_ratio


@helper
def _differ(a: Floats, b: Floats) -> bool:
    """Whether two vectors of one length differ in any entry."""
    count = 0
    for j in range(len(a)):
        count += a[j] != b[j]
    return count > 0


@allocating
def update_hyperparameters(
    series: StandardSeries, prior_means: Floats, state: ChainState, rng: Generator
) -> Basis:
    """Take a Metropolis step in each spike-and-slab variable, and then in σ. Returns the basis."""
    inputs = inputs_of(state.x, series.lags, series.covariates)
    targets = _weighted_targets(state.x, state.root_weights)
    sigma = noises_of(series, state.log_noises)[0]
    bound = series.max_inverse_lengthscale
    amplitude, inverse_lengthscales, slope_sds = priors.hyperparameters(state.spike_slab, bound)
    basis = regression.make_basis(series.inducing_points, inverse_lengthscales, series.tolerance)
    statistics = regression.sufficient_statistics(basis, inputs, targets, state.root_weights)
    sds = regression.prior_sds(basis, amplitude, slope_sds)
    log_evidence = regression.posterior(statistics, sds, sigma)[0]

    for k in range(len(state.spike_slab) + 1):
        proposed, log_ratio = _propose_spike_slab(state.spike_slab, prior_means, k, rng)
        amplitude, inverse_lengthscales, slope_sds = priors.hyperparameters(proposed, bound)
        # Only a change of lengthscale needs a new basis, and a step within the spike needs nothing.
        new_basis = basis
        new_statistics = statistics
        new_log_evidence = log_evidence
        rebuilt = _differ(inverse_lengthscales, basis.inverse_lengthscales)
        if rebuilt:
            new_basis = regression.make_basis(
                series.inducing_points, inverse_lengthscales, series.tolerance
            )
            new_statistics = regression.sufficient_statistics(
                new_basis, inputs, targets, state.root_weights
            )
        new_sds = regression.prior_sds(new_basis, amplitude, slope_sds)
        if rebuilt or _differ(new_sds, sds):
            new_log_evidence = regression.posterior(new_statistics, new_sds, sigma)[0]
        if accepts(log_ratio + new_log_evidence - log_evidence, rng):
            basis = new_basis
            statistics = new_statistics
            sds = new_sds
            log_evidence = new_log_evidence
            for j in range(len(proposed)):
                state.spike_slab[j] = proposed[j]

    log_noises = state.log_noises.copy()
    log_noises[SIGMA] += random_step(rng, 1.0, 6.0) / math.sqrt(len(targets))
    log_ratio = priors.log_noise_prior(SIGMA, log_noises[SIGMA])
    log_ratio -= priors.log_noise_prior(SIGMA, state.log_noises[SIGMA])
    new_log_evidence = regression.posterior(statistics, sds, noises_of(series, log_noises)[0])[0]
    if accepts(log_ratio + new_log_evidence - log_evidence, rng):
        state.log_noises[SIGMA] = log_noises[SIGMA]
    return basis


@allocating
def _log_density_and_gradient(
    series: StandardSeries,
    state: ChainState,
    basis: Basis,
    sds: Floats,
    normalisers: Floats,
    x: Floats,
) -> tuple[float, Floats]:
    """Log density of the states `x` with the map integrated out, and its gradient (n,)."""
    lags = series.lags
    sigma, sd, _ = noises_of(series, state.log_noises)
    inputs = inputs_of(x, lags, series.covariates)
    targets = _weighted_targets(x, state.root_weights)
    log_density, by_inputs, by_targets = regression.evidence_gradient(
        basis, sds, sigma, inputs, targets, state.root_weights
    )
    gradient = np.empty(len(x))
    for i in range(len(x)):
        log_likelihood, derivative, _ = log_observation(series, i, x[i], sd, normalisers[i])
        if i < lags:
            log_density += log_likelihood - 0.5 * (x[i] / priors.INITIAL_SD) ** 2
            gradient[i] = derivative - x[i] / priors.INITIAL_SD**2
        else:
            log_density += log_likelihood
            gradient[i] = derivative + by_targets[i - lags]
    for j in range(lags):
        for t in range(len(targets)):
            gradient[lags + t - 1 - j] += by_inputs[j, t]
    return log_density, gradient


@allocating
def update_states(series: StandardSeries, state: ChainState, basis: Basis, rng: Generator) -> float:
    """Move all the states by Hamiltonian Monte Carlo. Returns the acceptance probability.

    The mass matrix is the diagonal of the states' approximate posterior precision.
    """
    n = len(state.x)
    sigma, sd, _ = noises_of(series, state.log_noises)
    bound = series.max_inverse_lengthscale
    amplitude, _, slope_sds = priors.hyperparameters(state.spike_slab, bound)
    sds = regression.prior_sds(basis, amplitude, slope_sds)
    normalisers = log_normalisers(series, sd)

    masses = transition_precisions(state, True)
    momenta = np.empty(n)
    kinetic_loss = 0.0
    # In the posterior's widest direction the transitions are undisturbed, and only the data
    # constrain the states. This is the squared frequency of the motion in that direction.
    slowest = 0.0
    for i in range(n):
        site_precision = observation_precision(series, i, sd) + priors.INITIAL_SD**-2
        masses[i] = site_precision + masses[i] / sigma**2
        momenta[i] = math.sqrt(masses[i]) * rng.standard_normal()
        kinetic_loss += 0.5 * momenta[i] ** 2 / masses[i]
        slowest += site_precision / masses[i] / n
    step_size = math.exp(state.log_step_sizes[int(amplitude > 0.0)]) * (0.5 + 0.7 * rng.random())
    # The trajectory is long enough to cross that direction.
    steps_to_cross = (0.35 + 0.7 * rng.random()) / (step_size * math.sqrt(slowest))
    steps = 1 + int(min(steps_to_cross, _MAX_LEAPFROG_STEPS))

    x = state.x.copy()
    log_density = 0.0
    initial_log_density = 0.0
    for step in range(steps + 1):
        log_density, gradient = _log_density_and_gradient(series, state, basis, sds, normalisers, x)
        if step == 0:
            initial_log_density = log_density
        if not log_density > initial_log_density - 1000.0 - 10.0 * n:  # A divergence, or NaN.
            return 0.0
        for i in range(n):
            momenta[i] += step_size * gradient[i] * (1.0 if 0 < step < steps else 0.5)
            if step < steps:
                x[i] += step_size * momenta[i] / masses[i]
    for i in range(n):
        kinetic_loss -= 0.5 * momenta[i] ** 2 / masses[i]
    log_ratio = log_density - initial_log_density + kinetic_loss
    if accepts(log_ratio, rng):
        for i in range(n):
            state.x[i] = x[i]
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


@allocating
def draw_map(series: StandardSeries, state: ChainState, basis: Basis, rng: Generator) -> MapDraw:
    """Draw the map's coefficients from their normal posterior, given all else."""
    inputs = inputs_of(state.x, series.lags, series.covariates)
    targets = _weighted_targets(state.x, state.root_weights)
    statistics = regression.sufficient_statistics(basis, inputs, targets, state.root_weights)
    bound = series.max_inverse_lengthscale
    amplitude, _, slope_sds = priors.hyperparameters(state.spike_slab, bound)
    sds = regression.prior_sds(basis, amplitude, slope_sds)
    _, lower, scaled = regression.posterior(statistics, sds, noises_of(series, state.log_noises)[0])
    for k in range(len(scaled)):
        scaled[k] += rng.standard_normal()
    return MapDraw(basis, regression.coefficients_at(basis, sds, lower, scaled))
