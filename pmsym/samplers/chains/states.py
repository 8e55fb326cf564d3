"""One factor's state in one chain, and how that state answers to a change of the parameters."""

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
    #: How many block moves of the orbit were tried and accepted, among the kernels' other counts.
    counters: Floats

    @abstractmethod
    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        """Update the state at fixed parameters."""

    @abstractmethod
    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        """Give the factor's log density at `proposal`, less that at `parameters`."""

    def accept(self) -> None:  # noqa: B027 (optional)
        """Move to the last proposal."""

    def finish(self, parameters: Floats, rng: np.random.Generator) -> None:  # noqa: B027 (optional)
        """Make the orbit ready for the trace, at the end of a draw."""

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:  # noqa: B027 (optional)
        """Adapt the moves after a tuning draw, from the counters of that draw."""


class MarginalState(FactorState):
    """No orbit: only the log-likelihood is kept, so as not to compute it twice."""

    def __init__(self, factor: MarginalFactor) -> None:
        self.factor, self.counters = factor, np.zeros(noncentred.COUNTERS)
        self.current = self.proposed = (np.empty(0), 0.0)

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        if not np.array_equal(parameters, self.current[0]):
            self.current = parameters, self.factor.log_likelihood(parameters)

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        same = np.array_equal(proposal, self.current[0])
        self.proposed = self.current if same else (proposal, self.factor.log_likelihood(proposal))
        return self.proposed[1] - self.current[1]

    def accept(self) -> None:
        self.current = self.proposed


class CollapsedState(MarginalState):
    """An orbit that is integrated out while θ moves, and then drawn afresh."""

    def __init__(self, factor: OrbitFactor, orbit: Floats) -> None:
        super().__init__(factor.marginal)
        self.owner, self.orbit = factor, orbit

    def finish(self, parameters: Floats, rng: np.random.Generator) -> None:
        self.orbit = self.owner.first_orbit(parameters, rng)


class NoncentredState(FactorState):
    """A one-dimensional orbit, which follows θ with its noise held.

    No single pivot suits the whole posterior, so tuning keeps a pool of them, taken from the
    chain's own orbits, and each cycle picks one at random.
    """

    orbit: Floats
    POOL, SWEPT = 16, 4

    def __init__(self, factor: OrbitFactor, theta: Floats, orbit: Floats) -> None:
        self.factor, self.orbit, self.spare = factor, orbit, np.empty_like(orbit)
        self.counters, self.block = np.zeros(noncentred.COUNTERS), 16.0
        #: The pivot in use, then the pool.
        self.pivots: Integers = np.full(1 + self.POOL, choose_pivot(factor.map, theta, orbit)[0])
        #: The proposals in a multiple try, and the share of cycles with a slice update besides.
        self.lanes, self.slicing = 16 if isinstance(factor.map.compiled, Parabola) else 4, 1.0

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        self.pivots[0] = self.pivots[1 + int(rng.random() * self.POOL)]
        held = self.factor.hold(parameters, self.orbit)
        noncentred.refresh(held, self.pivots[0], int(self.block), self.counters, pretyped(rng))
        self.sweep(parameters, 1, rng)

    def sweep(self, parameters: Floats, cycles: int, rng: np.random.Generator) -> None:
        """Make the paper's single-site updates, on average once in `SWEPT` cycles."""
        if rng.random() * self.SWEPT < cycles:
            sweep(self.factor.hold(parameters, self.orbit), 1, pretyped(rng))

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        if np.array_equal(parameters, proposal):
            self.spare[:] = self.orbit
            return 0.0
        held = self.factor.hold(parameters, self.orbit)
        return noncentred.carry(held, proposal, self.pivots[0], self.spare)

    def accept(self) -> None:
        self.orbit, self.spare = self.spare, self.orbit

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:
        blocks, accepted, tries, moves = self.counters.tolist()
        self.block = min(max(self.block * math.exp(0.3 * (accepted / blocks - 0.7)), 1.0), 256.0)
        if tries:  # A slice update shrinks onto a peak that all the tries miss.
            self.slicing += 0.03 * (0.05 + 2 * (1 - moves / tries) - self.slicing)
        # The pool fills at once, then turns over slowly so that its orbits differ.
        if draw < 3 * self.POOL or draw % 7 == 0:
            pivot, _ = choose_pivot(self.factor.map, parameters, self.orbit)
            self.pivots[1 + draw % self.POOL] = pivot


class DelayState(FactorState):
    """An orbit of higher order, with no inverse branches: it moves by trajectories and jumps."""

    orbit: Floats
    hamiltonian: Hamiltonian

    def __init__(self, factor: OrbitFactor, theta: Floats, orbit: Floats) -> None:
        self.factor, self.orbit, self.hamiltonian = factor, orbit, Hamiltonian(factor, theta, orbit)
        self.counters = np.zeros(noncentred.COUNTERS)

    def _held(self, parameters: Floats) -> Orbit:
        return hold(self.factor.map, parameters, self.hamiltonian.sites, self.orbit)

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        sweep(held := self._held(parameters), 1, rng)
        jump_blocks(held, self.factor.map.domain, 1 + len(self.orbit) // 200, False, rng)

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:
        count = 1 + len(self.orbit) // 30
        jump_blocks(self._held(parameters), self.factor.map.domain, count, True, rng)

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        old, new = (scaled_residuals(self._held(theta)) for theta in (parameters, proposal))
        return float(0.5 * (old - new) @ (old + new))


def new_state(factor: Factor, parameters: Floats, orbit: Floats | None) -> FactorState:
    """Give the state that suits a factor."""
    if isinstance(factor, MarginalFactor):
        return MarginalState(factor)
    assert orbit is not None
    if factor.marginalised:
        return CollapsedState(factor, orbit)
    kind = NoncentredState if factor.map.order == 1 else DelayState
    return kind(factor, parameters, orbit)
