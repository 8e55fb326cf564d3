"""The collapsed update of one variable's hyperparameters, which integrates its map out.

Given the states, the weights of Student's noise and the other variables' residuals, a variable's
map is a linear regression, so its marginal likelihood has a closed form. The hyperparameters move
under that by Metropolis steps, which lets an input drop out. The map is then drawn from its
conditional posterior.
"""

import math

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned import priors, regression
from pmsym.learned.algebra import dot, solve_transposed
from pmsym.learned.basis import Basis, means_at
from pmsym.learned.noises import log_determinant, log_noise_prior, noises_of
from pmsym.learned.regression import Regressors, SufficientStatistics
from pmsym.learned.standard import inputs_of
from pmsym.learned.state import (
    ChainState,
    MapDraw,
    Posterior,
    accepts,
    copy_into,
    present_noises,
    random_below,
    random_step,
    root_precisions,
    subtract_from_states,
)

#: The most proposals for one map in a cycle. A longer vector has only a stretch of it updated.
_MOST_PROPOSALS = 14


@allocating
def _targets(posterior: Posterior, state: ChainState, k: int) -> tuple[Floats, Floats]:
    """Variable k's regression: its weighted targets, and the root of their precision; each (T,).

    With P = R⁻¹, a standardised residual z_k given the others has the precision P_kk, and the mean
    −Σ_j P_kj·z_j / P_kk.
    """
    series = posterior.series
    noises = present_noises(posterior, state)
    roots = root_precisions(series, state, noises)
    precisions = noises.precision[k]
    targets = np.zeros(roots.shape[1])
    first = series.lags * series.variables + k
    for j in range(series.variables):
        factor = precisions[j] / math.sqrt(precisions[k])
        for t in range(len(targets)):
            value = state.x[first + t * series.variables] if j == k else state.residuals[j, t]
            targets[t] += factor * roots[j, t] * value
    for t in range(len(targets)):
        roots[k, t] *= math.sqrt(precisions[k])
    return targets, roots[k]


@allocating
def _propose(current: Floats, means: Floats, j: int, rng: Generator) -> tuple[Floats, float]:
    """A proposal for a vector of hyperparameters, and its log ratio without the likelihood.

    Entry j is drawn from its prior, or takes a random step. For j beyond the last entry, the
    amplitude and all the inverse lengthscales are scaled in opposite directions, along their ridge.
    """
    proposed = current.copy()
    is_location = j == len(current) - 2
    if j < len(current) and rng.random() < 0.4:
        # The cusp's prior would seldom propose one, so it is proposed half of the time.
        centre = 0.0 if j == len(current) - 3 and means[j] > priors.EXCLUDED else means[j]
        proposed[j] = centre + rng.standard_normal()
        return proposed, (means[j] - centre) * (proposed[j] - current[j])
    step = random_step(rng, 0.01 if is_location else 0.1, 1.2)
    log_ratio = 0.0
    if j < len(current):
        proposed[j] += step
    else:
        # The data fix the amplitude times about the second to the fourth power of those.
        power = 2.0 + 2.0 * rng.random()
        for i in range(len(current) // 2 - 1):
            if current[i] > 0.0:
                log_factor = -1.5 * step / power if i else 1.5 * step
                proposed[i] = math.log1p(math.expm1(current[i]) * math.exp(log_factor))
                log_ratio += log_factor + current[i] - proposed[i]  # The Jacobian.
    for i in range(len(current)):
        log_ratio += 0.5 * ((current[i] - means[i]) ** 2 - (proposed[i] - means[i]) ** 2)
    return proposed, log_ratio


@helper
def _differ(a: Floats, b: Floats) -> bool:
    """Whether two vectors of one length differ in any entry."""
    count = 0
    for j in range(len(a)):
        count += a[j] != b[j]
    return count > 0


@allocating
def _update_sigma(
    posterior: Posterior,
    state: ChainState,
    statistics: SufficientStatistics,
    sds: Floats,
    targets: Floats,
    rng: Generator,
) -> float:
    """Take Metropolis steps in the only channel's σ. Returns the factor by which it grew.

    With more channels it would not scale the whole regression, so only `conditional` moves those.
    """
    prior, series = posterior.noise_prior, posterior.series
    k, noises = prior.sigma_parameters[0], present_noises(posterior, state)
    if not prior.free[k] or k == prior.sd_parameters[0] or k == prior.nu_parameter:
        return 1.0
    transitions, sum_of_squares = (
        log_determinant(series, noises)[1],
        dot(targets, targets, len(targets)),
    )
    proposed, factor, log_density = state.log_noises.copy(), 1.0, -math.inf
    # The first turn proposes the present value, and so finds its density.
    for _ in range(3):
        new_factor = noises_of(prior, proposed, state.correlations).sigmas[0] / noises.sigmas[0]
        new_log_density = regression.posterior(statistics, sds, new_factor)[0]
        new_log_density -= 0.5 * sum_of_squares / new_factor**2 + transitions * math.log(new_factor)
        new_log_density += log_noise_prior(prior, k, proposed[k])
        if accepts(new_log_density - log_density, rng):
            state.log_noises[k], factor, log_density = proposed[k], new_factor, new_log_density
        proposed[k] = state.log_noises[k] + random_step(rng, 1.0, 6.0) / math.sqrt(transitions)
    return factor


@allocating
def update_map(posterior: Posterior, state: ChainState, k: int, rng: Generator) -> MapDraw:
    """Take Metropolis steps in variable k's hyperparameters, and then draw its map."""
    series, prior, vector = posterior.series, posterior.map_prior, state.hyperparameters[k]
    inputs = inputs_of(series, state.x)
    targets, roots = _targets(posterior, state, k)
    shape = priors.hyperparameters(prior, k, vector)
    regressors = regression.make_regressors(prior, k, shape)
    statistics = regression.sufficient_statistics(regressors, inputs, targets, roots)
    sds = regression.prior_sds(regressors, shape)
    log_evidence, lower, beta = regression.posterior(statistics, sds, 1.0)

    moves = len(vector) + 1
    first = random_below(rng, moves)
    for turn in range(min(moves, _MOST_PROPOSALS)):
        proposed, log_ratio = _propose(vector, prior.means[k], (first + turn) % moves, rng)
        threshold = math.log(rng.random()) - log_ratio
        new_shape = priors.hyperparameters(prior, k, proposed)
        # Only a change of lengthscale needs new inducing points, only that or a change of the cusp
        # needs new sums, and a step within the spike needs nothing.
        new_regressors, new_statistics, new_sds = regressors, statistics, sds
        new_log_evidence, new_lower, new_beta = log_evidence, lower, beta
        rescaled = _differ(new_shape.inverse_lengthscales, shape.inverse_lengthscales)
        rebuilt = rescaled or _differ(new_shape.cusp, shape.cusp)
        if rescaled:
            new_regressors = regression.make_regressors(prior, k, new_shape)
        elif rebuilt:
            basis = Basis(
                regressors.basis.inducing_points, shape.inverse_lengthscales, new_shape.cusp
            )
            new_regressors = Regressors(basis, regressors.used, regressors.whitening)
        if rebuilt:
            new_statistics = regression.sufficient_statistics(
                new_regressors, inputs, targets, roots
            )
        if rebuilt or _differ(new_shape.sds, shape.sds):
            new_sds = regression.prior_sds(new_regressors, new_shape)
            new_log_evidence, new_lower, new_beta = regression.posterior(
                new_statistics, new_sds, 1.0
            )
        if new_log_evidence - log_evidence > threshold:
            shape, regressors, statistics, sds = new_shape, new_regressors, new_statistics, new_sds
            log_evidence, lower, beta = new_log_evidence, new_lower, new_beta
            copy_into(vector, proposed)

    if len(posterior.noise_prior.spreads) == 1:
        factor = _update_sigma(posterior, state, statistics, sds, targets, rng)
        _, lower, beta = regression.posterior(statistics, sds, factor)
    for j in range(len(beta)):
        beta[j] += rng.standard_normal()
    solve_transposed(lower, beta)
    coefficients = regression.coefficients_of(regressors, sds, beta)
    means = means_at(regressors.basis, coefficients, inputs)
    subtract_from_states(series, state.x, k, means, state.residuals)
    return MapDraw(regressors, sds, beta, coefficients)
