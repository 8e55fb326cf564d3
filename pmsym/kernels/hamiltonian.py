"""A block move of the whole orbit and θ, for maps that have no branches to run backwards.

Hamiltonian dynamics that bounce off the walls of the cells. The orbit's precision matrix is
banded, so a gradient costs O(n).
"""

import math

import numba
import numpy as np

from pmsym._jit import helper, kernel
from pmsym._typing import Floats
from pmsym.kernels.sweep import lag_weights
from pmsym.maps import Sites
from pmsym.maps.forms import Form, bind, slope, value


@numba.extending.register_jitable(fastmath={"reassoc"})
def _dot(one: Floats, other: Floats) -> float:
    # The one sum that may be reordered, so that it vectorises: only a proposal depends on it.
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@helper
def _residuals(form: Form, lags: Floats, theta: Floats, y: Floats, out: Floats) -> None:
    p, weights, order = bind(form, theta), lag_weights(lags, theta), len(lags) + 1
    now, before = y[order:], y[order - 1 :]
    for i in range(len(out)):
        out[i] = now[i] - value(form, p, before[i])
    for j in range(len(weights)):
        weight, earlier = weights[j], y[order - 2 - j :]
        for i in range(len(out)):
            out[i] -= weight * earlier[i]


@helper
def _kick(
    form: Form,
    lags: Floats,
    theta: Floats,
    y: Floats,
    precision: Floats,
    gains: Floats,
    velocity: Floats,
    work: Floats,
) -> float:
    """Add the log density's gradient, times `gains`, to the velocity; give the log density.

    The velocity is θ's followed by the orbit's, and `gains` has one last entry for the orbit.
    """
    size, order = len(theta), len(lags) + 1
    residual, pull, shifted = work[0], work[1], work[2]
    _residuals(form, lags, theta, y, residual)
    for i in range(len(pull)):
        pull[i] = residual[i] * precision[i]
    squares = _dot(pull, residual)
    for k in range(size):
        held = theta[k]
        theta[k] += 1.0
        _residuals(form, lags, theta, y, shifted)
        theta[k] = held
        velocity[k] += gains[k] * (squares - _dot(pull, shifted))

    p, weights, gain = bind(form, theta), lag_weights(lags, theta), gains[size]
    own, previous, before = velocity[size + order :], velocity[size + order - 1 :], y[order - 1 :]
    for i in range(len(pull)):
        own[i] -= gain * pull[i]
    for i in range(len(pull)):
        previous[i] += gain * pull[i] * slope(form, p, before[i])
    for j in range(len(weights)):
        weight, earlier = gain * weights[j], velocity[size + order - 2 - j :]
        for i in range(len(pull)):
            earlier[i] += weight * pull[i]
    return -0.5 * squares


@kernel
def leap(
    form: Form,
    lags: Floats,
    theta: Floats,
    sites: Sites,
    y: Floats,
    strides: Floats,
    steps: int,
    rng: np.random.Generator,
) -> float:
    """Move `theta` and `y` along one trajectory, in place; give the log acceptance ratio.

    `strides` holds the leapfrog's step in each parameter, 0 for a fixed one, then in the orbit.
    """
    size, order = len(theta), len(lags) + 1
    precision, work = np.empty(len(y) - order), np.empty((3, len(y) - order))
    for i in range(len(precision)):
        precision[i] = 1.0 / sites.sigma[i + order] ** 2
    velocity, half = np.empty(size + len(y)), np.empty(size + 1)
    for j in range(len(velocity)):
        velocity[j] = rng.standard_normal()
    for k in range(size + 1):
        half[k] = 0.5 * strides[k]
    log_ratio = 0.5 * _dot(velocity, velocity)
    log_ratio -= _kick(form, lags, theta, y, precision, half, velocity, work)

    speed, stride, floors, ceilings = velocity[size:], strides[size], sites.lower, sites.upper
    log_density = 0.0
    for step in range(steps):
        for k in range(size):
            theta[k] += strides[k] * velocity[k]
        escaped = 0
        for i in range(len(y)):
            free = y[i] + stride * speed[i]
            below, above = free < floors[i], free >= ceilings[i]
            y[i] = (
                2.0 * floors[i] - free if below else (2.0 * ceilings[i] - free if above else free)
            )
            speed[i] = -speed[i] if below | above else speed[i]
            escaped += (y[i] < floors[i]) | (y[i] >= ceilings[i])
        gains = strides if step < steps - 1 else half
        log_density = _kick(form, lags, theta, y, precision, gains, velocity, work)
        if escaped or not math.isfinite(log_density):
            return -math.inf
    return log_ratio + log_density - 0.5 * _dot(velocity, velocity)
