"""Reflective Hamiltonian Monte Carlo for θ and the whole orbit together.

It serves where the inverse branches are missing, as for a map of higher order, or barely contract,
as in weak chaos. The log density is −½·Σ_i r_i²/σ_i² for the residuals r_i, and the leapfrog
trajectory is reflected at the boundaries of the cells. Each residual involves only a few
neighbouring states, so a gradient costs O(n).
"""

import math

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym._compat.jit import allocating, kernel, reordered
from pmsym.maps.compiled import bind, slope
from pmsym.maps.stepping import fill_residuals, lag_weights
from pmsym.samplers.factors import OrbitFactor
from pmsym.samplers.orbit.single_site import conditional
from pmsym.system.sites import Orbit, hold

#: A cap on the typical number of leapfrog steps, before it is lengthened for a map of order 1.
_MOST_STEPS = 1000
_TARGET_ACCEPTANCE = 0.7


@reordered
def _dot(one: Floats, other: Floats) -> float:
    # Only a proposal depends on this sum.
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@allocating
def _update_momentum(
    orbit: Orbit, precision: Floats, step_sizes: Floats, momentum: Floats, work: Floats
) -> float:
    """Add the log density's gradient, times `step_sizes`, to the momentum. Returns the log density.

    The momentum is θ's followed by the orbit's, shape (d + n + 1,). `step_sizes` has an entry for
    each parameter and one for the orbit. `precision` is each step's 1/σ², and `work` has three rows
    of the same length.
    """
    g, lags, theta, _, y = orbit
    size, order = len(theta), len(lags) + 1
    residuals, scores, shifted_residuals = work[0], work[1], work[2]
    fill_residuals(g, lags, theta, y, residuals)
    for i in range(len(scores)):
        scores[i] = residuals[i] * precision[i]
    sum_of_squares = _dot(scores, residuals)

    # The map is affine in θ, so a difference over a unit step is the exact derivative.
    for k in range(size):
        saved = theta[k]
        theta[k] += 1.0
        fill_residuals(g, lags, theta, y, shifted_residuals)
        theta[k] = saved
        momentum[k] += step_sizes[k] * (sum_of_squares - _dot(scores, shifted_residuals))

    # Each residual acts on the state that it ends in, on the one before, and on those at each lag.
    f = bind(g, theta)
    lag_coefficients = lag_weights(lags, theta)
    step_size = step_sizes[size]
    at_state, at_previous = momentum[size + order :], momentum[size + order - 1 :]
    previous_states = y[order - 1 :]
    for i in range(len(scores)):
        at_state[i] -= step_size * scores[i]
    for i in range(len(scores)):
        at_previous[i] += step_size * scores[i] * slope(f, previous_states[i])
    for j in range(len(lag_coefficients)):
        coefficient = step_size * lag_coefficients[j]
        at_lag = momentum[size + order - 2 - j :]
        for i in range(len(scores)):
            at_lag[i] += coefficient * scores[i]
    return -0.5 * sum_of_squares


@kernel
def trajectory(orbit: Orbit, step_sizes: Floats, steps: int, rng: np.random.Generator) -> float:
    """Move θ and the states by `steps` leapfrog steps, in place. Returns the log acceptance ratio.

    `step_sizes`, of shape (d + 1,), has the step size of each parameter, which is 0 for a fixed
    one, and then that of the states.
    """
    _, lags, theta, sites, y = orbit
    size, order = len(theta), len(lags) + 1
    precision = np.empty(len(y) - order)
    for i in range(len(precision)):
        precision[i] = 1.0 / sites.sigma[i + order] ** 2
    work = np.empty((3, len(y) - order))
    momentum = np.empty(size + len(y))
    for j in range(len(momentum)):
        momentum[j] = rng.standard_normal()
    half_steps = np.empty(size + 1)
    for k in range(size + 1):
        half_steps[k] = 0.5 * step_sizes[k]
    initial_energy = 0.5 * _dot(momentum, momentum)
    initial_energy -= _update_momentum(orbit, precision, half_steps, momentum, work)

    state_momentum, step_size = momentum[size:], step_sizes[size]
    lower, upper = sites.lower, sites.upper
    log_density = 0.0
    for step in range(steps):
        for k in range(size):
            theta[k] += step_sizes[k] * momentum[k]
        # A state that is out of its cell even after one reflection rejects the trajectory.
        escaped = 0
        for i in range(len(y)):
            moved = y[i] + step_size * state_momentum[i]
            below, above = moved < lower[i], moved >= upper[i]
            y[i] = 2.0 * lower[i] - moved if below else (2.0 * upper[i] - moved if above else moved)
            state_momentum[i] = -state_momentum[i] if below | above else state_momentum[i]
            escaped += (y[i] < lower[i]) | (y[i] >= upper[i])
        momentum_steps = step_sizes if step < steps - 1 else half_steps
        log_density = _update_momentum(orbit, precision, momentum_steps, momentum, work)
        if escaped or not math.isfinite(log_density):
            return -math.inf
    return initial_energy + log_density - 0.5 * _dot(momentum, momentum)


class Hamiltonian:
    """The tuned proposal for one orbit. The chain accepts it, and counts that in `accepted`."""

    def __init__(self, factor: OrbitFactor, theta: Floats, orbit: Floats) -> None:
        self.factor = factor
        self.sites = factor.sites
        #: The step size of the states, in units of σ.
        self.step_size = 0.1
        self.proposed = 0
        self.accepted = 0
        self.tune(theta, orbit, 0)

    def set_noise_floor(self, sigma: float) -> None:
        """Raise the noise to at least `sigma`, for annealing. Zero restores it."""
        self.sites = self.factor.sites._replace(sigma=np.maximum(self.factor.sites.sigma, sigma))

    def propose(
        self, theta: Floats, orbit: Floats, free: Booleans, rng: np.random.Generator
    ) -> tuple[Floats, Floats, float]:
        """A new θ, in which the `free` parameters have moved; a new orbit; and the log ratio.

        The step size and the number of steps are both jittered. The ratio leaves out θ's prior.
        """
        map = self.factor.map
        sigma = self.sites.sigma.min()
        # The gradient takes the map to be affine in θ, so any other map's θ stays fixed.
        step_sizes = np.append(self.theta_scales * free * map.affine, 1.0)
        step_sizes *= self.step_size * sigma * rng.uniform(0.5, 1.0)
        # Near a fold the orbit is free by about √σ, and a trajectory should cross that.
        typical_steps = min(0.7 * np.sqrt(map.scale / sigma) / self.step_size, _MOST_STEPS)
        if map.order == 1:
            # Such a map is in weak chaos, whose slow stretches are freer still.
            typical_steps *= 4
        steps = 1 + int(typical_steps * rng.uniform(0.5, 1.5))
        theta, orbit = theta.copy(), orbit.copy()
        log_ratio = trajectory(hold(map, theta, self.sites, orbit), step_sizes, steps, rng)
        self.proposed += 1
        # Cuts that move with θ do not reflect the trajectory, so they are checked here.
        if self.factor.system.moving and not np.isfinite(self.factor.residuals(theta, orbit)).all():
            log_ratio = -np.inf
        return theta, orbit, log_ratio

    def tune(self, theta: Floats, orbit: Floats, draw: int) -> None:
        """Adapt the step size by a Robbins-Monro update, and θ's scales to its full conditional."""
        if self.proposed:
            excess = self.accepted / self.proposed - _TARGET_ACCEPTANCE
            self.step_size *= np.exp(0.5 / np.sqrt(1 + draw) * excess)
            self.step_size = min(max(self.step_size, 1e-3), 0.5)
            self.proposed = self.accepted = 0
        bundle = hold(self.factor.map, theta, self.sites, orbit)
        precisions = np.array([conditional(bundle, k)[1] for k in range(len(theta))])
        # A parameter moves three of its conditional sds while the orbit moves one σ.
        self.theta_scales = 3 / np.sqrt(precisions * self.sites.sigma.min() ** 2 + 1)
