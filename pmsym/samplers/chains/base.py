"""One chain of a Gibbs block and its orbits, and how tuning adapts its cycles."""

import arviz as az
import numpy as np

from pmsym._common import Floats
from pmsym.samplers.chains.cycles import Target, run_compiled, run_cycles
from pmsym.samplers.chains.states import NoncentredState, new_state
from pmsym.samplers.factors import GibbsBlock, LogPrior
from pmsym.samplers.orbit.hamiltonian import Hamiltonian
from pmsym.samplers.orbit.noncentred import COUNTERS
from pmsym.samplers.quantile_slice import fit_pseudo_target

#: Tuning adds cycles to a draw until successive draws are about this far from independent.
_AUTOCORRELATION_TIME = 1.5
_MOST_CYCLES = 64
#: Beyond this many cycles a draw, Hamiltonian moves are the cheaper way, if σ is large enough.
_MANY_CYCLES = 16
_HAMILTONIAN_SIGMA = 5e-5
#: A chain that has nothing more to learn moves in only one of so many draws of tuning.
_RESTING = 10
#: The draws of tuning after which a chain that mixes well has learnt all that it can.
_LEARNT = 256


class Chain:
    """One chain's unknowns and orbits, and the tuning of their moves.

    It starts at `x`, and makes each of the `orbits` that is None. The first pseudo-target is fitted
    to the rough draws in `points`. Tuning chooses the `cycles` in a draw, unless they are given.
    """

    def __init__(
        self,
        block: GibbsBlock,
        prior: LogPrior,
        x: Floats,
        orbits: list[Floats | None],
        points: Floats,
        rng: np.random.Generator,
        cycles: int | None = None,
    ) -> None:
        self.block, self.x = block, x.copy()
        self.pseudo_target = fit_pseudo_target(points) if len(x) else None
        parameters = prior(x)[1]
        complete = block.complete(parameters, orbits, rng)
        self.states = list(map(new_state, block.factors, parameters, complete))
        self.counters, self.evaluations = np.zeros(COUNTERS), 0
        self.paths: list[Floats] = []
        #: The draws of tuning so far, and the cycles that a draw was last found to need.
        self.tuned, self.wanted = 0, np.inf
        quick = len(self.states) == 1 and isinstance(self.states[0], NoncentredState)
        plain = block.uniform is not None and block.slots and (block.slots[0] >= 0).all()
        self.compiled = bool(quick and plain)
        self.fixed_cycles, self.cycles = cycles, cycles or self._cycle_range()[0]
        if any(orbit is None for orbit in orbits):
            self._anneal(prior, rng)

    def draw(self, prior: LogPrior, rng: np.random.Generator, tune: bool) -> None:
        """Advance by one draw, and leave its counts in `counters` and `evaluations`."""
        self.tuned += tune
        if tune and self.tuned % _RESTING and self._has_learnt():
            self.evaluations = 0
            return
        for state in self.states:
            state.counters.fill(0)
        path = np.empty((self.cycles, len(self.x)))
        self.evaluations = self._run(prior, path, rng)
        self.counters = sum((state.counters for state in self.states), np.zeros(COUNTERS))
        if tune:
            self._tune(prior, path, rng)

    def _has_learnt(self) -> bool:
        return self.compiled and len(self.paths) >= _LEARNT and self.wanted < 1.5

    def _tune(self, prior: LogPrior, path: Floats, rng: np.random.Generator) -> None:
        everything = [self.x.copy()] if self.compiled else prior(self.x)[1]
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
        """Refit the pseudo-target and the cycles of a draw to recent tuning.

        Returns the number of cycles that a draw would need.
        """
        if len(self.paths) < 16 or not len(self.x):
            return 0.0
        recent = np.vstack(self.paths[len(self.paths) // 3 :])
        self.pseudo_target = fit_pseudo_target(recent)
        wanted = max(map(_autocorrelation_time, recent.T)) / _AUTOCORRELATION_TIME
        if any(isinstance(state, NoncentredState) and state.hamiltonian for state in self.states):
            wanted /= 2  # Long trajectories are dear, so their draws may be less independent.
        self.wanted = wanted
        self.cycles = self.fixed_cycles or int(np.clip(round(wanted), *self._cycle_range()))
        return wanted

    def _cycle_range(self) -> tuple[int, int]:
        if self.block.marginalised:
            return 1, 1
        if any(state.hamiltonian for state in self.states):
            return 1, _MANY_CYCLES
        if not self.compiled:
            return 2, _MOST_CYCLES
        # PyMC spends about as long on a draw as a compiled cycle of 1,000 sites takes.
        # The number is odd, since a second jump would undo the first one's change of side.
        return min(750 // len(self.block.factors[0].data), 4) | 1, _MOST_CYCLES

    def _run(self, prior: LogPrior, path: Floats, rng: np.random.Generator) -> int:
        if self.compiled:
            state, bounds = self.states[0], self.block.uniform
            assert isinstance(state, NoncentredState) and bounds is not None and self.pseudo_target
            return run_compiled(state, self.x, bounds, self.pseudo_target, path, rng)
        target = Target(self.block, self.states, self.x, prior)
        evaluations = self._cycles(target, path, rng)
        for state, parameters in zip(self.states, target.parameters, strict=False):
            state.finish(parameters, rng)
        return evaluations

    def _cycles(self, target: Target, path: Floats, rng: np.random.Generator) -> int:
        return run_cycles.py_func(target, self.x, self.pseudo_target, path, rng)  # type: ignore[attr-defined]

    def _anneal(self, prior: LogPrior, rng: np.random.Generator) -> None:
        """Cool orbits of higher order from a noise at which any start will do."""
        hamiltonians = [state.hamiltonian for state in self.states if state.hamiltonian]
        if not hamiltonians:
            return
        hottest = 0.2 * max(hamiltonian.factor.map.scale for hamiltonian in hamiltonians)
        coldest = min(hottest, *(hamiltonian.sites.sigma.min() for hamiltonian in hamiltonians))
        for sigma in np.geomspace(hottest, coldest, 100):
            for hamiltonian in hamiltonians:
                hamiltonian.heat(sigma)
            self._run(prior, np.empty((5, len(self.x))), rng)
            self._tune_states(prior(self.x)[1], 10, rng)
        for hamiltonian in hamiltonians:
            hamiltonian.heat(0.0)


def _autocorrelation_time(series: Floats) -> float:
    # ArviZ's default splits the series, and so takes what is left of its start for slow mixing.
    ranks = np.searchsorted(np.sort(series), series)[None].astype(float)
    return len(series) / (float(az.ess(ranks, method="identity")) if ranks.any() else 1.0)
