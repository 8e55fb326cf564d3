"""Hamiltonian Monte Carlo on the states and the maps' coefficients together.

Where σ is small the states are bound to the map, and neither can move far without the other. The
mass matrix is therefore the Gauss-Newton precision of both, which is banded with a dense border:

    M = | Q   B |  =  F·Fᵀ,    F = | C    0 |,    C·Cᵀ = Q,    W = C⁻¹·B,    L·Lᵀ = G − Wᵀ·W.
        | Bᵀ  G |                  | Wᵀ   L |

For P coefficients in all, F takes O(N·P²) time once, and each leapfrog step O(N·P).

M may not depend on the states or the coefficients that it moves. So it is taken along the states'
running means from tuning, with the maps that a regression on those gives at the present
hyperparameters. The true slopes vary about these, and their variance is added to the diagonal of Q.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating
from pmsym.learned import priors, regression
from pmsym.learned.algebra import (
    add_to,
    cholesky,
    combine_rows,
    dot,
    dot_rows,
    solve_lower,
    solve_transposed,
)
from pmsym.learned.basis import features_and_slopes
from pmsym.learned.linear import normal_approximation, transition_rows
from pmsym.learned.noises import Noises
from pmsym.learned.standard import (
    StandardSeries,
    inputs_of,
    log_initial,
    log_inlier,
    observation_precision,
    place_of_input,
)
from pmsym.learned.state import (
    ChainState,
    MapDraw,
    Posterior,
    accepts,
    copy_into,
    linearise,
    present_noises,
    root_precisions,
    subtract_from_states,
)
from pmsym.samplers import banded

_MAX_LEAPFROG_STEPS = 16
#: The acceptance rate to which the step size is tuned.
_TARGET_ACCEPTANCE = 0.7


class _Mass(NamedTuple):
    """The factor F of the mass matrix."""

    #: The bands of C, with ``bands[i, k] = C[i, i − k]``, and the reciprocal of its diagonal at k =
    #: 0.
    bands: Floats
    #: W, shape (N, P), and L, shape (P, P).
    border: Floats
    lower: Floats


@allocating
def _reference(
    series: StandardSeries, state: ChainState, maps: list[MapDraw], noises: Noises, roots: Floats
) -> tuple[Floats, Floats, Floats]:
    """The linearisation about the states' running means: its residuals and slopes, and its design.

    The design, shape (N, P), is the derivative of each state's whitened transition term by −β.
    """
    variables, steps = roots.shape
    inputs, first = inputs_of(series, state.state_means), series.lags * variables
    size = 0
    for k in range(variables):
        size += len(maps[k].sds)
    design = np.zeros((len(state.x), size))
    regressed = []
    targets = np.empty(steps)
    start = 0
    for j in range(variables):
        regressors, sds = maps[j].regressors, maps[j].sds
        for t in range(steps):
            targets[t] = roots[j, t] * state.state_means[first + t * variables + j]
        statistics = regression.sufficient_statistics(regressors, inputs, targets, roots[j])
        _, lower, beta = regression.posterior(statistics, sds, 1.0)
        solve_transposed(lower, beta)
        coefficients = regression.coefficients_of(regressors, sds, beta)
        regressed.append(MapDraw(regressors, sds, beta, coefficients))
        for k in range(j, variables):
            for t in range(steps):
                row = design[first + t * variables + k, start:]
                for feature in range(len(sds)):
                    scale = noises.whitening[k, j] * sds[feature]
                    row[feature] = scale * statistics.design[feature, t]
        start += len(sds)
    residuals, slopes = linearise(series, regressed, state.state_means)
    return residuals, slopes, design


@allocating
def _factorise(
    series: StandardSeries,
    state: ChainState,
    noises: Noises,
    roots: Floats,
    model: Floats,
    design: Floats,
) -> _Mass:
    """Add the observations to a linear `model` of the transitions, and factorise the whole."""
    count, size = design.shape
    bands, variables = len(model) - 4, series.variables
    diagonal = model[bands + 2]
    for i in range(count):
        sd = noises.sds[series.channels[i]]
        precision = normal_approximation(series.data, i, state.state_means[i], sd)[0]
        precision = max(precision, observation_precision(series.data, i, sd))
        # A state that nothing else holds still stays within the series' range.
        diagonal[i] = state.inliers[i] * precision + max(
            series.initial_precisions[i], priors.INITIAL_SD**-2
        )
    for k in range(variables):
        for j in range(series.lags * variables):
            first = place_of_input(series, j)
            for t in range(roots.shape[1]):
                diagonal[first + t * variables] += roots[k, t] ** 2 * state.slope_variances[k, j, t]
    factored = banded.factor(model)

    factor = np.zeros((count, bands + 1))
    border = np.zeros((count, size))
    for i in range(count):
        for k in range(min(bands, count - 1 - i) + 1):
            # State i has this coefficient in the whitened term of state i + k.
            coefficient = math.sqrt(model[bands + 1, i + k]) * (-model[k - 1, i + k] if k else 1.0)
            add_to(border[i], -coefficient, design[i + k])
        for k in range(1, min(bands, i) + 1):
            factor[i, k] = factored[k, i]
            add_to(border[i], -factor[i, k], border[i - k])
        factor[i, 0] = 1.0 / factored[0, i]
        for j in range(size):
            border[i, j] *= factor[i, 0]

    # G − Wᵀ·W is I plus the symmetric part of (Φ + W)ᵀ·(Φ − W), which takes one product, not two.
    sums = np.empty((count, size))
    for i in range(count):
        for j in range(size):
            sums[i, j] = design[i, j] + border[i, j]
            design[i, j] -= border[i, j]
    lower = np.empty((size, size))
    np.dot(sums.T, design, lower)
    for i in range(size):
        for j in range(i):
            lower[i, j] = 0.5 * (lower[i, j] + lower[j, i])
        lower[i, i] += 1.0
    cholesky(lower, 1.0)
    return _Mass(factor, border, lower)


@allocating
def _solve(mass: _Mass, vector: Floats) -> None:
    """Overwrite a vector of length N + P with F⁻¹ times it."""
    count, bands = len(mass.bands), mass.bands.shape[1] - 1
    for i in range(count):
        remainder = vector[i]
        for k in range(min(bands, i), 0, -1):
            remainder -= mass.bands[i, k] * vector[i - k]
        vector[i] = remainder * mass.bands[i, 0]
    add_to(vector[count:], -1.0, combine_rows(vector[:count], mass.border))
    solve_lower(mass.lower, vector[count:])


@allocating
def _solve_transposed(mass: _Mass, vector: Floats) -> None:
    """Overwrite a vector of length N + P with F⁻ᵀ times it."""
    count, bands = len(mass.bands), mass.bands.shape[1] - 1
    solve_transposed(mass.lower, vector[count:])
    add_to(vector[:count], -1.0, dot_rows(mass.border, vector[count:]))
    for i in range(count - 1, -1, -1):
        remainder = vector[i]
        for k in range(min(bands, count - 1 - i), 0, -1):
            remainder -= mass.bands[i + k, k] * vector[i + k]
        vector[i] = remainder * mass.bands[i, 0]


@allocating
def log_density_and_gradient(
    series: StandardSeries,
    state: ChainState,
    maps: list[MapDraw],
    noises: Noises,
    roots: Floats,
    position: Floats,
) -> tuple[float, Floats, Floats]:
    """The log density of the states and each map's β, which lie end to end in `position`.

    With it come its gradient and the residuals (D, T). All else in the chain is held.
    """
    count, (variables, steps) = len(state.x), roots.shape
    x, first = position[:count], series.lags * variables
    gradient = np.empty(len(position))
    log_density = -0.5 * dot(position[count:], position[count:], len(position) - count)
    for i in range(count):
        log_term, gradient[i] = log_initial(series, i, x[i])
        if state.inliers[i]:
            log_likelihood, score = log_inlier(series.data, i, x[i], noises.sds[series.channels[i]])
            log_term += log_likelihood
            gradient[i] += score
        log_density += log_term

    inputs = inputs_of(series, x)
    residuals = np.empty((variables, steps))
    standardised = np.empty((variables, steps))
    evaluations = []
    start = count
    for k in range(variables):
        regressors, sds = maps[k].regressors, maps[k].sds
        coefficients = regression.coefficients_of(regressors, sds, position[start:])
        evaluations.append(features_and_slopes(regressors.basis, coefficients, inputs))
        subtract_from_states(series, x, k, combine_rows(coefficients, evaluations[k][0]), residuals)
        for t in range(steps):
            standardised[k, t] = residuals[k, t] * roots[k, t]
        start += len(sds)

    start = count
    for k in range(variables):
        by_means = combine_rows(noises.precision[k], standardised)
        log_density -= 0.5 * dot(by_means, standardised[k], steps)
        features, slopes = evaluations[k]
        for t in range(steps):
            by_means[t] *= roots[k, t]
            gradient[first + t * variables + k] -= by_means[t]
        for j in range(first):
            place = place_of_input(series, j)
            for t in range(steps):
                gradient[place + t * variables] += slopes[j, t] * by_means[t]
        by_coefficients = dot_rows(features, by_means)
        by_beta = regression.gradient_by_beta(maps[k].regressors, maps[k].sds, by_coefficients)
        for j in range(len(by_beta)):
            gradient[start + j] = by_beta[j] - position[start + j]
        start += len(by_beta)
    return log_density, gradient, residuals


@allocating
def update_states_and_maps(
    posterior: Posterior, state: ChainState, maps: list[MapDraw], rate: float, rng: Generator
) -> None:
    """Follow one trajectory, and accept or reject its end. Tune at the given `rate`, if not 0."""
    series, noises = posterior.series, present_noises(posterior, state)
    roots = root_precisions(series, state, noises)
    residuals, slopes, design = _reference(series, state, maps, noises, roots)
    if rate:
        _tune_slopes(state, linearise(series, maps, state.x)[1], slopes, rate)
    model = transition_rows(series, noises, roots, residuals, slopes)
    mass = _factorise(series, state, noises, roots, model, design)

    count = len(state.x)
    position = np.empty(count + len(mass.lower))
    copy_into(position, state.x)
    start, nonlinear = count, 0
    for k in range(len(maps)):
        map = maps[k]
        copy_into(position[start:], map.beta)
        start += len(map.beta)
        nonlinear |= len(map.regressors.used) > 0 or map.regressors.basis.cusp[3] > 0.0
    momenta = np.empty(len(position))
    for i in range(len(momenta)):
        momenta[i] = rng.standard_normal()
    step_size = math.exp(state.log_step_sizes[nonlinear]) * (0.4 + 0.9 * rng.random())
    # A quarter of a period, which is π/2, would give an independent draw from a normal target.
    steps = 1 + int(min((1.0 + rng.random()) / step_size, _MAX_LEAPFROG_STEPS - 1))

    log_ratio = 0.0
    initial_energy = 0.0
    for step in range(steps + 1):
        log_density, force, residuals = log_density_and_gradient(
            series, state, maps, noises, roots, position
        )
        if step == 0:
            initial_energy = 0.5 * dot(momenta, momenta, len(momenta)) - log_density
        _solve(mass, force)
        add_to(momenta, step_size * (0.5 if step else 0.0), force)
        log_ratio = initial_energy + log_density - 0.5 * dot(momenta, momenta, len(momenta))
        if step == steps or not abs(log_ratio) < 1e4:  # The end, a divergence, or NaN.
            break
        add_to(momenta, 0.5 * step_size, force)
        velocity = momenta.copy()
        _solve_transposed(mass, velocity)
        add_to(position, step_size, velocity)

    log_ratio = log_ratio if abs(log_ratio) < 1e4 else -math.inf
    acceptance = math.exp(min(log_ratio, 0.0))
    state.log_step_sizes[nonlinear] += 4.0 * rate * (acceptance - _TARGET_ACCEPTANCE)
    if accepts(log_ratio, rng):
        copy_into(state.x, position[:count])
        start = count
        for k in range(len(maps)):
            map = maps[k]
            copy_into(state.residuals[k], residuals[k])
            copy_into(map.beta, position[start : start + len(map.beta)])
            copy_into(
                map.coefficients, regression.coefficients_of(map.regressors, map.sds, map.beta)
            )
            start += len(map.beta)


@allocating
def _tune_slopes(state: ChainState, slopes: Floats, reference: Floats, rate: float) -> None:
    """Update the running moments of the maps' slopes."""
    squares, variances = state.squared_slopes.reshape(-1), state.slope_variances.reshape(-1)
    present, assumed = slopes.reshape(-1), reference.reshape(-1)
    for i in range(len(present)):
        squares[i] += rate * (present[i] ** 2 - squares[i])
        variances[i] += rate * ((present[i] - assumed[i]) ** 2 - variances[i])
