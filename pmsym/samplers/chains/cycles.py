"""The cycle of moves: update the orbits at fixed unknowns, then the unknowns with the orbits.

One loop serves two targets. It is compiled for a `UniformPriorTarget`, which is one orbit under a
uniform prior. It runs as plain Python for a `Target`, which is any Gibbs block under any prior.
"""

import threading
from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym._compat.calls import pretyped
from pmsym._compat.jit import kernel, method
from pmsym.samplers.chains.states import FactorState, NoncentredState
from pmsym.samplers.factors import GibbsBlock, LogPrior
from pmsym.samplers.orbit.noncentred import UniformPriorTarget
from pmsym.samplers.quantile_slice import PseudoTarget, slice_update

_refresh, _multiple_try, _accept = map(method, ("refresh", "multiple_try", "accept"))
_scratch = threading.local()


@kernel
def run_cycles(
    target: Any, x: Floats, pseudo_target: PseudoTarget, path: Floats, rng: np.random.Generator
) -> int:
    """Run one cycle for each row of `path`, of shape (cycles, d).

    `x` changes in place, and `path` records it. Returns the number of proposals.
    """
    evaluations = 0
    for cycle in range(len(path)):
        _refresh(target, rng)
        proposals, slice_follows = _multiple_try(target, pseudo_target, rng)
        evaluations += proposals
        if slice_follows:
            moved, proposals = slice_update(target, x, pseudo_target, rng)
            evaluations += proposals
            if moved:
                _accept(target)
        for k in range(len(x)):
            path[cycle, k] = x[k]
    return evaluations


def run_compiled(
    state: NoncentredState,
    x: Floats,
    bounds: Floats,
    pseudo_target: PseudoTarget,
    path: Floats,
    rng: np.random.Generator,
) -> int:
    """`run_cycles` for one orbit whose θ is uniform within `bounds`, with sweeps in between."""
    target = UniformPriorTarget(
        orbit=state.factor.hold(x, state.orbit),
        bounds=bounds,
        proposed_orbit=state.proposed_orbit,
        lane_orbits=_scratch_array((len(state.orbit), state.lanes)),
        pivots=state.pivots,
        block_length=int(state.block_length),
        counters=state.counters,
        slice_probability=state.slice_probability,
    )
    evaluations = 0
    for first in range(0, len(path), state.CYCLES_PER_SWEEP):
        batch = path[first : first + state.CYCLES_PER_SWEEP]
        evaluations += run_cycles(target, x, pseudo_target, batch, pretyped(rng))
        state.sweep(x, len(batch), rng)
    return evaluations


def _scratch_array(shape: tuple[int, int]) -> Floats:
    """This thread's work array, which is no part of a chain's state."""
    if getattr(_scratch, "shape", None) != shape:
        _scratch.array = np.empty(shape)
        _scratch.shape = shape
    return _scratch.array


class Target:
    """The posterior of any Gibbs block under any prior, for one draw. `x` changes in place."""

    def __init__(
        self, block: GibbsBlock, states: list[FactorState], x: Floats, prior: LogPrior
    ) -> None:
        self.block = block
        self.states = states
        self.x = x
        self.prior = prior
        #: The log prior and the factors' parameters at the last point that `log_ratio` saw.
        self.proposed = prior(x)
        self.log_prior, self.parameters = self.proposed

    def refresh(self, rng: np.random.Generator) -> None:
        """Update each orbit."""
        for index, state in enumerate(self.states):
            state.refresh(self.parameters[index], rng)
            if state.hamiltonian:
                self._hamiltonian_update(index, state, rng)

    def multiple_try(self, pseudo_target: Any, rng: np.random.Generator) -> tuple[int, bool]:
        """This target has no such move: it makes 0 proposals, and asks for a slice update."""
        return 0, len(self.x) > 0

    def log_ratio(self, x: Floats) -> float:
        """Log density at `x`, with the orbits carried there, less the current one."""
        self.proposed = self.prior(x)
        log_prior, parameters = self.proposed
        if not self.block.allows(log_prior, parameters):
            return -np.inf
        total = log_prior - self.log_prior
        for state, old, new in zip(self.states, self.parameters, parameters, strict=False):
            if total > -np.inf:
                total += state.log_ratio(old, new)
        return total

    def accept(self) -> None:
        """Move to the last point that `log_ratio` saw."""
        self.log_prior, self.parameters = self.proposed
        for state in self.states:
            state.accept()

    def _hamiltonian_update(self, index: int, state: FactorState, rng: np.random.Generator) -> None:
        """Update one orbit by HMC; θ moves too if it is the unknowns, and has no other factor."""
        assert state.hamiltonian and state.orbit is not None
        theta = self.parameters[index]
        slots = self.block.slots
        indices = slots[0] if slots and len(slots) == 1 else np.full(len(theta), -1)
        free = indices >= 0
        theta, orbit, log_ratio = state.hamiltonian.propose(theta, state.orbit, free, rng)
        if not log_ratio > -np.inf:
            return
        x = self.x.copy()
        x[indices[free]] = theta[free]
        log_prior, parameters = self.prior(x)
        log_ratio += log_prior - self.log_prior
        if self.block.allows(log_prior, parameters) and log_ratio > -rng.standard_exponential():
            state.hamiltonian.accepted += 1
            state.orbit = orbit
            self.x[:] = x
            self.log_prior, self.parameters = log_prior, parameters
