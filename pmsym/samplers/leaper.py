"""Hamiltonian proposals for one orbit, and their tuning."""

import numpy as np

from pmsym._typing import Booleans, Floats
from pmsym.kernels.hamiltonian import leap
from pmsym.kernels.sweep import conditional
from pmsym.samplers.terms import OrbitTerm

_MOST_STEPS = 1000


class Leaper:
    """Proposes θ and the whole orbit at once. The chain accepts, and counts that in `accepted`."""

    def __init__(self, term: OrbitTerm, theta: Floats, orbit: Floats) -> None:
        self.term, self.sites = term, term.sites
        self.step, self.tried, self.accepted = 0.1, 0, 0
        self.tune(theta, orbit, 0)

    def heat(self, sigma: float) -> None:
        """Raise the noise to at least `sigma`, for annealing. Zero restores it."""
        self.sites = self.term.sites._replace(sigma=np.maximum(self.term.sites.sigma, sigma))

    def propose(
        self, theta: Floats, orbit: Floats, free: Booleans, rng: np.random.Generator
    ) -> tuple[Floats, Floats, float]:
        """Give new values of the `free` parameters and the orbit, and the log acceptance ratio."""
        sigma, map = self.sites.sigma.min(), self.term.map
        # The leapfrog takes the map to be affine in θ.
        strides = np.append(self.widths * free * map.affine, 1.0)
        strides *= self.step * sigma * rng.uniform(0.5, 1.0)
        # Near a fold the orbit is free by about √σ, and a trajectory should cross that.
        steps = min(0.7 * np.sqrt(map.scale / sigma) / self.step, _MOST_STEPS)
        # Leaps serve a map of order 1 in weak chaos, whose slow stretches are freer still.
        steps *= 4 if map.order == 1 else 1
        steps = 1 + int(steps * rng.uniform(0.5, 1.5))
        theta, orbit = theta.copy(), orbit.copy()
        log_ratio = leap(map.form, self.term.lags, theta, self.sites, orbit, strides, steps, rng)
        self.tried += 1
        # Cuts that move with θ are no walls to the dynamics, so they are checked here.
        if self.term.system.moving and not np.isfinite(self.term.residuals(theta, orbit)).all():
            log_ratio = -np.inf
        return theta, orbit, log_ratio

    def tune(self, theta: Floats, orbit: Floats, draw: int) -> None:
        """Adapt the step to the recent acceptance rate, and θ's share of it to this orbit."""
        if self.tried:
            self.step *= np.exp(0.5 / np.sqrt(1 + draw) * (self.accepted / self.tried - 0.7))
            self.step, self.tried, self.accepted = min(max(self.step, 1e-3), 0.5), 0, 0
        state = self.term.map.form, self.term.lags, theta
        precisions = np.array(
            [conditional(*state, k, self.sites, orbit)[1] for k in range(len(theta))]
        )
        # A parameter moves three of its conditional widths while the orbit moves one σ.
        self.widths = 3 / np.sqrt(precisions * self.sites.sigma.min() ** 2 + 1)
