"""A move of the whole orbit and θ, for where the inverse branches are missing or barely contract.

Hamiltonian dynamics that bounce off the boundaries of the cells. The orbit's precision matrix is
banded, so a gradient costs O(n).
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


@reordered
def _dot(one: Floats, other: Floats) -> float:
    # Only a proposal depends on this sum.
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@allocating
def _kick(orbit: Orbit, precision: Floats, gains: Floats, velocity: Floats, work: Floats) -> float:
    """Add the log density's gradient, times `gains`, to the velocity; give the log density.

    The velocity is θ's followed by the orbit's, and `gains` has one last entry for the orbit.
    """
    g, lags, theta, _, y = orbit
    size, order = len(theta), len(lags) + 1
    residual, pull, shifted = work[0], work[1], work[2]
    fill_residuals(g, lags, theta, y, residual)
    for i in range(len(pull)):
        pull[i] = residual[i] * precision[i]
    squares = _dot(pull, residual)
    for k in range(size):
        held = theta[k]
        theta[k] += 1.0
        fill_residuals(g, lags, theta, y, shifted)
        theta[k] = held
        velocity[k] += gains[k] * (squares - _dot(pull, shifted))

    f, weights, gain = bind(g, theta), lag_weights(lags, theta), gains[size]
    own, previous, before = velocity[size + order :], velocity[size + order - 1 :], y[order - 1 :]
    for i in range(len(pull)):
        own[i] -= gain * pull[i]
    for i in range(len(pull)):
        previous[i] += gain * pull[i] * slope(f, before[i])
    for j in range(len(weights)):
        weight, earlier = gain * weights[j], velocity[size + order - 2 - j :]
        for i in range(len(pull)):
            earlier[i] += weight * pull[i]
    return -0.5 * squares


@kernel
def trajectory(orbit: Orbit, strides: Floats, steps: int, rng: np.random.Generator) -> float:
    """Move θ and the states along one trajectory, in place; give the log acceptance ratio.

    `strides` holds the leapfrog's step in each parameter, 0 for a fixed one, then in the orbit.
    """
    _, lags, theta, sites, y = orbit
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
    log_ratio -= _kick(orbit, precision, half, velocity, work)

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
        log_density = _kick(orbit, precision, gains, velocity, work)
        if escaped or not math.isfinite(log_density):
            return -math.inf
    return log_ratio + log_density - 0.5 * _dot(velocity, velocity)


_MOST_STEPS = 1000


class Hamiltonian:
    """Proposes θ and the whole orbit at once. The chain accepts, and counts that in `accepted`."""

    def __init__(self, factor: OrbitFactor, theta: Floats, orbit: Floats) -> None:
        self.factor, self.sites = factor, factor.sites
        self.step, self.tried, self.accepted = 0.1, 0, 0
        self.tune(theta, orbit, 0)

    def heat(self, sigma: float) -> None:
        """Raise the noise to at least `sigma`, for annealing. Zero restores it."""
        self.sites = self.factor.sites._replace(sigma=np.maximum(self.factor.sites.sigma, sigma))

    def propose(
        self, theta: Floats, orbit: Floats, free: Booleans, rng: np.random.Generator
    ) -> tuple[Floats, Floats, float]:
        """Give new values of the `free` parameters and the orbit, and the log acceptance ratio."""
        sigma, map = self.sites.sigma.min(), self.factor.map
        # The leapfrog takes the map to be affine in θ.
        strides = np.append(self.widths * free * map.affine, 1.0)
        strides *= self.step * sigma * rng.uniform(0.5, 1.0)
        # Near a fold the orbit is free by about √σ, and a trajectory should cross that.
        steps = min(0.7 * np.sqrt(map.scale / sigma) / self.step, _MOST_STEPS)
        # Trajectories serve a map of order 1 in weak chaos, whose slow stretches are freer still.
        steps *= 4 if map.order == 1 else 1
        steps = 1 + int(steps * rng.uniform(0.5, 1.5))
        theta, orbit = theta.copy(), orbit.copy()
        log_ratio = trajectory(hold(map, theta, self.sites, orbit), strides, steps, rng)
        self.tried += 1
        # Cuts that move with θ are no boundaries to the dynamics, so they are checked here.
        if self.factor.system.moving and not np.isfinite(self.factor.residuals(theta, orbit)).all():
            log_ratio = -np.inf
        return theta, orbit, log_ratio

    def tune(self, theta: Floats, orbit: Floats, draw: int) -> None:
        """Adapt the step to the recent acceptance rate, and θ's share of it to this orbit."""
        if self.tried:
            self.step *= np.exp(0.5 / np.sqrt(1 + draw) * (self.accepted / self.tried - 0.7))
            self.step, self.tried, self.accepted = min(max(self.step, 1e-3), 0.5), 0, 0
        held = hold(self.factor.map, theta, self.sites, orbit)
        precisions = np.array([conditional(held, k)[1] for k in range(len(theta))])
        # A parameter moves three of its conditional widths while the orbit moves one σ.
        self.widths = 3 / np.sqrt(precisions * self.sites.sigma.min() ** 2 + 1)
