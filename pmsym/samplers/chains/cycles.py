"""A cycle of moves: compiled for one orbit under a uniform prior, and else in Python."""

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
_rooms = threading.local()


@kernel
def run_cycles(
    target: Any, x: Floats, pseudo_target: PseudoTarget, path: Floats, rng: np.random.Generator
) -> int:
    """Make one *cycle* for each line of `path`: refresh the orbits, then move `x` with them.

    `x` changes in place, and `path` records it. Returns the number of proposals. The loop is
    compiled for a `UniformPriorTarget`, and runs as plain Python for a `Target`.
    """
    evaluations = 0
    for cycle in range(len(path)):
        _refresh(target, rng)
        count, slicing = _multiple_try(target, pseudo_target, rng)
        evaluations += count
        if slicing:
            moved, count = slice_update(target, x, pseudo_target, rng)
            evaluations += count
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
    """Do `run_cycles` for one orbit whose θ is uniform within `bounds`."""
    orbit, room = state.factor.hold(x, state.orbit), _room(len(state.orbit), state.lanes)
    moves = state.pivots, int(state.block), state.counters, state.slicing
    target = UniformPriorTarget(orbit, bounds, state.spare, room, *moves)
    evaluations = 0
    for first in range(0, len(path), state.SWEPT):
        part = path[first : first + state.SWEPT]
        evaluations += run_cycles(target, x, pseudo_target, part, pretyped(rng))
        state.sweep(x, len(part), rng)
    return evaluations


def _room(sites: int, lanes: int) -> Floats:
    """Give this thread's scratch array, which is no part of a chain's state."""
    if getattr(_rooms, "shape", None) != (sites, lanes):
        _rooms.shape, _rooms.array = (sites, lanes), np.empty((sites, lanes))
    return _rooms.array


class Target:
    """Any Gibbs block under any prior, for the length of one draw. `x` changes in place."""

    def __init__(
        self, block: GibbsBlock, states: list[FactorState], x: Floats, prior: LogPrior
    ) -> None:
        self.block, self.states, self.x, self.prior = block, states, x, prior
        self.log_prior, self.parameters = self.proposed = prior(x)

    def refresh(self, rng: np.random.Generator) -> None:
        """Update each orbit."""
        for index, state in enumerate(self.states):
            state.refresh(self.parameters[index], rng)
            if state.hamiltonian:
                self._hamiltonian_move(index, state, rng)

    def multiple_try(self, pseudo_target: Any, rng: np.random.Generator) -> tuple[int, bool]:
        """Make none; give its number of proposals, and whether a slice is to follow."""
        return 0, len(self.x) > 0

    def log_ratio(self, x: Floats) -> float:
        """Give the log density at `x`, with the orbits carried there, less the present one."""
        log_prior, proposals = self.proposed = self.prior(x)
        if not self.block.allows(log_prior, proposals):
            return -np.inf
        total = log_prior - self.log_prior
        for state, old, new in zip(self.states, self.parameters, proposals, strict=False):
            if total > -np.inf:
                total += state.log_ratio(old, new)
        return total

    def accept(self) -> None:
        """Move to the last point that `log_ratio` saw."""
        self.log_prior, self.parameters = self.proposed
        for state in self.states:
            state.accept()

    def _hamiltonian_move(self, index: int, state: FactorState, rng: np.random.Generator) -> None:
        """Make a Hamiltonian move, which takes θ along if θ is this factor's own unknowns."""
        assert state.hamiltonian and state.orbit is not None
        theta, slots = self.parameters[index], self.block.slots
        slot = slots[0] if slots and len(slots) == 1 else np.full(len(theta), -1)
        theta, orbit, log_ratio = state.hamiltonian.propose(theta, state.orbit, slot >= 0, rng)
        if not log_ratio > -np.inf:
            return
        x = self.x.copy()
        x[slot[slot >= 0]] = theta[slot >= 0]
        log_prior, parameters = self.prior(x)
        log_ratio += log_prior - self.log_prior
        if self.block.allows(log_prior, parameters) and log_ratio > -rng.standard_exponential():
            state.hamiltonian.accepted += 1
            self.x[:], state.orbit = x, orbit
            self.log_prior, self.parameters = log_prior, parameters
