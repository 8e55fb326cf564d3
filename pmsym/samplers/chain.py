"""The joint sampler of one component of unknowns and its orbits, with its tuning."""

import threading
from typing import Any

import numpy as np

from pmsym._common.typing import Floats
from pmsym._compat.calls import pretyped
from pmsym._compat.jit import kernel
from pmsym.samplers.factors import Component, Link
from pmsym.samplers.orbit.hamiltonian import Hamiltonian
from pmsym.samplers.orbit.noncentred import COUNTERS, UniformPriorTarget
from pmsym.samplers.quantile_slice import PseudoTarget, fit_pseudo_target, slice_update
from pmsym.samplers.states import FactorState, NoncentredState, complete_orbits, new_state

#: Tuning adds cycles to a draw until successive draws are about this far from independent.
_AUTOCORRELATION_TIME = 1.5
_MOST_CYCLES = 64
#: Beyond this many cycles a draw, Hamiltonian moves are the cheaper way, if σ is large enough.
_MANY_CYCLES = 16
_HAMILTONIAN_SIGMA = 5e-5


@kernel
def run_cycles(
    target: Any, x: Floats, guess: PseudoTarget, path: Floats, rng: np.random.Generator
) -> int:
    """Make one *cycle* for each line of `path`: refresh the orbits, then move `x` with them.

    `x` changes in place, and `path` records it. Returns the number of proposals. The loop is
    compiled for a `UniformPriorTarget`, and runs as plain Python for a `Chain`.
    """
    evaluations = 0
    for cycle in range(len(path)):
        target.refresh(rng)
        count, slicing = target.leap(guess, rng)
        evaluations += count
        if slicing:
            moved, count = slice_update(target, x, guess, rng)
            evaluations += count
            if moved:
                target.accept()
        for k in range(len(x)):
            path[cycle, k] = x[k]
    return evaluations


_rooms = threading.local()


def _room(sites: int, lanes: int) -> Floats:
    """Give this thread's scratch array, which is no part of a chain's state."""
    if getattr(_rooms, "shape", None) != (sites, lanes):
        _rooms.shape, _rooms.array = (sites, lanes), np.empty((sites, lanes))
    return _rooms.array


class Chain:
    """One chain's unknowns and orbits, and the tuning of their moves.

    Parameters
    ----------
    component
        The unknowns' factors.
    link
        The prior and the factors' parameters, as a function of the unknowns.
    x
        The unknowns at the start.
    orbits
        Each factor's orbit at the start; where it is None, one is made.
    cloud
        Rough draws of the unknowns, from which the first guess at the posterior is taken.
    rng
        The chain's generator.
    cycles
        How many cycles make a draw. By default tuning chooses.
    """

    def __init__(
        self,
        component: Component,
        link: Link,
        x: Floats,
        orbits: list[Floats | None],
        cloud: Floats,
        rng: np.random.Generator,
        cycles: int | None = None,
    ) -> None:
        self.component, self.x = component, x.copy()
        self.guess = fit_pseudo_target(cloud) if len(x) else None
        parameters = link(x)[1]
        complete = complete_orbits(component.factors, parameters, orbits, rng)
        self.states = list(map(new_state, component.factors, parameters, complete))
        self.counters, self.evaluations = np.zeros(COUNTERS), 0
        self.paths: list[Floats] = []
        quick = len(self.states) == 1 and isinstance(self.states[0], NoncentredState)
        self.compiled = bool(
            quick
            and component.uniform is not None
            and component.slots
            and (component.slots[0] >= 0).all()
        )
        self.fixed_cycles, self.cycles = cycles, cycles or self._cycle_range()[0]
        if any(orbit is None for orbit in orbits):
            self._anneal(link, rng)

    def draw(self, link: Link, rng: np.random.Generator, tune: bool) -> None:
        """Advance by one draw, and leave its counts in `counters` and `evaluations`."""
        for state in self.states:
            state.counters.fill(0)
        path = np.empty((self.cycles, len(self.x)))
        self.evaluations = self._run(link, path, rng)
        if self.compiled:
            self.counters = self.states[0].counters
        else:
            self.counters = sum((state.counters for state in self.states), np.zeros(COUNTERS))
            for state, parameters in zip(self.states, self.parameters, strict=False):
                state.finish(parameters, rng)
        if tune:
            self._tune(link, path, rng)

    def _tune(self, link: Link, path: Floats, rng: np.random.Generator) -> None:
        everything = [self.x.copy()] if self.compiled else link(self.x)[1]
        self._tune_states(everything, len(self.paths), rng)
        self.paths.append(path)
        if len(self.paths) & (len(self.paths) - 1) or self.adapt() <= _MANY_CYCLES:
            return
        # In weak chaos the inverse branches hardly contract, and noise outruns them.
        for state, parameters in zip(self.states, everything, strict=False):
            if isinstance(state, NoncentredState) and not state.hamiltonian:
                factor = state.factor
                if factor.sites.sigma.min() >= _HAMILTONIAN_SIGMA * factor.map.scale:
                    state.hamiltonian = Hamiltonian(factor, parameters, state.orbit)
                    self.compiled, self.paths, self.cycles = False, [], self.fixed_cycles or 2

    def _tune_states(self, everything: list[Floats], draw: int, rng: np.random.Generator) -> None:
        for state, parameters in zip(self.states, everything, strict=False):
            state.tune(parameters, draw, rng)
            if state.hamiltonian and state.orbit is not None:
                state.hamiltonian.tune(parameters, state.orbit, draw)

    def adapt(self) -> float:
        """Refit the guess and the cycles of a draw to recent tuning.

        Returns the number of cycles that a draw would need.
        """
        if len(self.paths) < 16 or not len(self.x):
            return 0.0
        recent = np.vstack(self.paths[len(self.paths) // 3 :])
        self.guess = fit_pseudo_target(recent)
        wanted = max(map(autocorrelation_time, recent.T)) / _AUTOCORRELATION_TIME
        if any(isinstance(state, NoncentredState) and state.hamiltonian for state in self.states):
            wanted /= 2  # Long trajectories are dear, so their draws may be less independent.
        self.cycles = self.fixed_cycles or int(np.clip(round(wanted), *self._cycle_range()))
        return wanted

    def _cycle_range(self) -> tuple[int, int]:
        if self.component.costly:
            return 1, 1
        if any(state.hamiltonian for state in self.states):
            return 1, _MANY_CYCLES
        if not self.compiled:
            return 2, _MOST_CYCLES
        # PyMC spends about as long on a draw as a compiled cycle of 1,000 sites takes.
        # The number is odd, since a second jump would undo the first one's change of side.
        return min(750 // len(self.component.factors[0].symbols), 4) | 1, _MOST_CYCLES

    def _run(self, link: Link, path: Floats, rng: np.random.Generator) -> int:
        if not self.compiled:
            self.link, (self.log_prior, self.parameters) = link, link(self.x)
            evaluations = self._cycles(path, rng)
            del self.link  # It holds compiled functions, which a chain's state must not.
            return evaluations
        state, bounds = self.states[0], self.component.uniform
        assert isinstance(state, NoncentredState) and bounds is not None and self.guess is not None
        orbit = state.factor.sites, state.orbit, state.spare, _room(len(state.orbit), state.lanes)
        moves = state.pivots, int(state.block), state.counters, state.slicing
        target = UniformPriorTarget(state.factor.map.compiled, self.x, bounds, *orbit, *moves)
        evaluations = 0
        for first in range(0, len(path), state.SWEPT):
            part = path[first : first + state.SWEPT]
            evaluations += run_cycles(target, self.x, self.guess, part, pretyped(rng))
            state.sweep(self.x, len(part), rng)
        return evaluations

    def _cycles(self, path: Floats, rng: np.random.Generator) -> int:
        return run_cycles.py_func(self, self.x, self.guess, path, rng)  # type: ignore[attr-defined]

    def refresh(self, rng: np.random.Generator) -> None:
        """Update each orbit."""
        for index, state in enumerate(self.states):
            state.refresh(self.parameters[index], rng)
            if state.hamiltonian:
                self._hamiltonian_move(index, state, self.link, rng)

    def leap(self, guess: PseudoTarget | None, rng: np.random.Generator) -> tuple[int, bool]:
        """Make no multiple try; give its number of proposals, and whether a slice is to follow."""
        return 0, len(self.x) > 0

    def log_ratio(self, x: Floats) -> float:
        """Give the log density at `x`, with the orbits carried there, less the present one."""
        log_prior, proposals = self.proposed = self.link(x)
        if not self.component.allows(log_prior, proposals):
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

    def _hamiltonian_move(
        self, index: int, state: FactorState, link: Link, rng: np.random.Generator
    ) -> None:
        """Make a Hamiltonian move, which takes θ along if θ is this factor's own unknowns."""
        assert state.hamiltonian and state.orbit is not None
        theta, slots = self.parameters[index], self.component.slots
        slot = slots[0] if slots and len(slots) == 1 else np.full(len(theta), -1)
        theta, orbit, log_ratio = state.hamiltonian.propose(theta, state.orbit, slot >= 0, rng)
        if not log_ratio > -np.inf:
            return
        x = self.x.copy()
        x[slot[slot >= 0]] = theta[slot >= 0]
        log_prior, parameters = link(x)
        log_ratio += log_prior - self.log_prior
        if self.component.allows(log_prior, parameters) and log_ratio > -rng.standard_exponential():
            state.hamiltonian.accepted += 1
            self.x[:], state.orbit = x, orbit
            self.log_prior, self.parameters = log_prior, parameters

    def _anneal(self, link: Link, rng: np.random.Generator) -> None:
        """Cool orbits of higher order from a noise at which any start will do."""
        hamiltonians = [state.hamiltonian for state in self.states if state.hamiltonian]
        if not hamiltonians:
            return
        hottest = 0.2 * max(hamiltonian.factor.map.scale for hamiltonian in hamiltonians)
        coldest = min(hottest, *(hamiltonian.sites.sigma.min() for hamiltonian in hamiltonians))
        for sigma in np.geomspace(hottest, coldest, 100):
            for hamiltonian in hamiltonians:
                hamiltonian.heat(sigma)
            self._run(link, np.empty((5, len(self.x))), rng)
            self._tune_states(self.parameters, 10, rng)
        for hamiltonian in hamiltonians:
            hamiltonian.heat(0.0)


def switch_mode(
    chains: list[Chain],
    current: Chain,
    log_masses: Floats,
    link: Link,
    reference: Link,
    rng: np.random.Generator,
    tune: bool,
) -> Chain:
    """Advance the chains that wait in the other modes, and choose which gives the next draw.

    The modes were weighed under a *reference* prior: the real one, with the model's other variables
    at their first values. The waiting chains sample under that prior, so a Gibbs update of the
    mode needs only the masses and the ratio of the two priors at each chain.
    """
    for chain in chains:
        if chain is not current:
            chain.draw(reference, rng, tune)
    tilts = np.array([link(chain.x)[0] - reference(chain.x)[0] for chain in chains])
    # Only the current chain can lie where the reference prior is zero, and then it stays.
    return chains[np.argmax(log_masses + tilts + rng.gumbel(size=len(tilts)))]


def autocorrelation_time(series: Floats) -> float:
    """Estimate the autocorrelation time of a series' ranks, by Geyer's positive pairs."""
    ranks = np.searchsorted(np.sort(series), series).astype(float)
    ranks -= ranks.mean()
    if not ranks.any():
        return float(len(series))
    covariance = np.fft.irfft(np.abs(np.fft.rfft(ranks, 2 * len(ranks))) ** 2)
    pairs = covariance[: len(ranks) // 2 * 2].reshape(-1, 2).sum(axis=1) / covariance[0]
    return float(2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1)
