"""One factor's state in one chain, and how that state follows a change of the parameters.

While the parameters move, a `MarginalState` has no orbit, and a `CollapsedState` integrates its
orbit out. A `NoncentredState` holds the orbit's noise, and a `CentredState` the orbit itself.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.calls import pretyped
from pmsym.maps.compiled import Parabola
from pmsym.samplers.factors import Factor, MarginalFactor, OrbitFactor
from pmsym.samplers.orbit import noncentred
from pmsym.samplers.orbit.block_jumps import jump_blocks
from pmsym.samplers.orbit.hamiltonian import Hamiltonian
from pmsym.samplers.orbit.single_site import sweep
from pmsym.system.sites import Orbit, choose_pivot, hold, scaled_residuals


class FactorState(ABC):
    """The protocol of a parameter update: `refresh`, any number of `log_ratio`, then `accept`."""

    orbit: Floats | None = None
    hamiltonian: Hamiltonian | None = None
    #: The kernels' counts of proposals and acceptances in this draw, as `noncentred` lays them out.
    counters: Floats

    @abstractmethod
    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        """Update the state at fixed parameters."""

    @abstractmethod
    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        """The factor's log density at `proposal`, less that at `parameters`."""

    def accept(self) -> None:  # noqa: B027 (optional)
        """Move to the last proposal."""

    def finish(self, parameters: Floats, rng: np.random.Generator) -> None:  # noqa: B027 (optional)
        """Make the orbit ready for the trace, at the end of a draw."""

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:  # noqa: B027 (optional)
        """Adapt the moves after a tuning draw, from the counters of that draw."""


class MarginalState(FactorState):
    """No orbit: only the marginal log-likelihood is cached, so as not to compute it twice."""

    def __init__(self, factor: MarginalFactor) -> None:
        self.factor = factor
        self.counters = np.zeros(noncentred.COUNTERS)
        #: Each is some parameters, with their log-likelihood.
        self.current = self.proposed = (np.empty(0), 0.0)

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        if not np.array_equal(parameters, self.current[0]):
            self.current = parameters, self.factor.log_likelihood(parameters)

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        if np.array_equal(proposal, self.current[0]):
            self.proposed = self.current
        else:
            self.proposed = proposal, self.factor.log_likelihood(proposal)
        return self.proposed[1] - self.current[1]

    def accept(self) -> None:
        self.current = self.proposed


class CollapsedState(MarginalState):
    """Collapsed Gibbs sampling: the orbit is integrated out while θ moves, then drawn given θ."""

    def __init__(self, factor: OrbitFactor, orbit: Floats) -> None:
        super().__init__(factor.marginal)
        self.orbit_factor = factor
        self.orbit = orbit

    def finish(self, parameters: Floats, rng: np.random.Generator) -> None:
        self.orbit = self.orbit_factor.first_orbit(parameters, rng)


class NoncentredState(FactorState):
    """The orbit of a map of order 1, in the non-centred parameterisation.

    No single pivot suits the whole posterior, so tuning keeps a pool of them, taken from the
    chain's own orbits, and each cycle picks one at random.
    """

    orbit: Floats
    POOL_SIZE = 16
    CYCLES_PER_SWEEP = 4

    def __init__(self, factor: OrbitFactor, theta: Floats, orbit: Floats) -> None:
        self.factor = factor
        self.orbit = orbit
        self.proposed_orbit = np.empty_like(orbit)
        self.counters = np.zeros(noncentred.COUNTERS)
        #: The mean number of steps whose noise is redrawn at once.
        self.block_length = 16.0
        pivot, _ = choose_pivot(factor.map, theta, orbit)
        #: The pivot in use, then the pool.
        self.pivots: Integers = np.full(1 + self.POOL_SIZE, pivot)
        #: The number of proposals in a multiple-try update.
        self.lanes = 16 if isinstance(factor.map.compiled, Parabola) else 4
        #: The probability that a slice update follows it.
        self.slice_probability = 1.0

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        self.pivots[0] = self.pivots[1 + int(rng.random() * self.POOL_SIZE)]
        orbit = self.factor.hold(parameters, self.orbit)
        block_length = int(self.block_length)
        noncentred.refresh(orbit, self.pivots[0], block_length, self.counters, pretyped(rng))
        self.sweep(parameters, 1, rng)

    def sweep(self, parameters: Floats, cycles: int, rng: np.random.Generator) -> None:
        """Make a sweep of single-site updates, with probability `cycles`/`CYCLES_PER_SWEEP`."""
        if rng.random() * self.CYCLES_PER_SWEEP < cycles:
            sweep(self.factor.hold(parameters, self.orbit), 1, pretyped(rng))

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        if np.array_equal(parameters, proposal):
            self.proposed_orbit[:] = self.orbit
            return 0.0
        orbit = self.factor.hold(parameters, self.orbit)
        return noncentred.carry(orbit, proposal, self.pivots[0], self.proposed_orbit)

    def accept(self) -> None:
        self.orbit, self.proposed_orbit = self.proposed_orbit, self.orbit

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:
        blocks, accepted, tries, moves = self.counters.tolist()
        # The block length aims at an acceptance rate of 0.7.
        self.block_length *= math.exp(0.3 * (accepted / blocks - 0.7))
        self.block_length = min(max(self.block_length, 1.0), 256.0)
        if tries:
            # A slice update shrinks onto a peak that all the tries miss, so it follows them the
            # more often the more of them are rejected.
            wanted = 0.05 + 2 * (1 - moves / tries)
            self.slice_probability += 0.03 * (wanted - self.slice_probability)
        # The pool fills at once, then turns over slowly so that its orbits differ.
        if draw < 3 * self.POOL_SIZE or draw % 7 == 0:
            pivot, _ = choose_pivot(self.factor.map, parameters, self.orbit)
            self.pivots[1 + draw % self.POOL_SIZE] = pivot


class CentredState(FactorState):
    """The orbit of a map of higher order, which has no inverse branches.

    It moves by single-site sweeps, block jumps and Hamiltonian Monte Carlo.
    """

    orbit: Floats
    hamiltonian: Hamiltonian

    def __init__(self, factor: OrbitFactor, theta: Floats, orbit: Floats) -> None:
        self.factor = factor
        self.orbit = orbit
        self.hamiltonian = Hamiltonian(factor, theta, orbit)
        self.counters = np.zeros(noncentred.COUNTERS)

    def _orbit_at(self, parameters: Floats) -> Orbit:
        # The Hamiltonian's sites have the raised σ during annealing.
        return hold(self.factor.map, parameters, self.hamiltonian.sites, self.orbit)

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        orbit = self._orbit_at(parameters)
        sweep(orbit, 1, rng)
        jump_blocks(orbit, self.factor.map.domain, 1 + len(self.orbit) // 200, False, rng)

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:
        greedy_jumps = 1 + len(self.orbit) // 30
        jump_blocks(self._orbit_at(parameters), self.factor.map.domain, greedy_jumps, True, rng)

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        old = scaled_residuals(self._orbit_at(parameters))
        new = scaled_residuals(self._orbit_at(proposal))
        return float(0.5 * (old - new) @ (old + new))


def new_state(factor: Factor, parameters: Floats, orbit: Floats | None) -> FactorState:
    """The kind of state that suits a factor."""
    if isinstance(factor, MarginalFactor):
        return MarginalState(factor)
    assert orbit is not None
    if factor.marginalised:
        return CollapsedState(factor, orbit)
    if factor.map.order == 1:
        return NoncentredState(factor, parameters, orbit)
    return CentredState(factor, parameters, orbit)
