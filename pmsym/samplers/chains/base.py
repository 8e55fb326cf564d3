"""A Metropolis-within-Gibbs chain on one block's unknowns and orbits, and its adaptation.

Tuning refits the pseudo-target and the number of cycles in a draw, in windows that double in
length. If the non-centred moves mix slowly, it adds Hamiltonian Monte Carlo.
"""

import arviz as az
import numpy as np

from pmsym._common import Floats
from pmsym.samplers.chains.cycles import Target, run_compiled, run_cycles
from pmsym.samplers.chains.states import NoncentredState, new_state
from pmsym.samplers.factors import GibbsBlock, LogPrior
from pmsym.samplers.orbit.hamiltonian import Hamiltonian
from pmsym.samplers.orbit.noncentred import COUNTERS
from pmsym.samplers.quantile_slice import fit_pseudo_target

#: Tuning adds cycles to a draw until the draws have about this integrated autocorrelation time.
_TARGET_AUTOCORRELATION_TIME = 1.5
_MOST_CYCLES = 64
#: Beyond this many cycles a draw, Hamiltonian moves are the cheaper way, if σ is large enough.
_MANY_CYCLES = 16
#: The least σ for those moves, as a share of the map's scale.
_HAMILTONIAN_SIGMA = 5e-5
#: The tuning draws after which a chain that mixes well is fully adapted.
_ENOUGH_TUNING = 256
#: A chain that is fully adapted moves in only one of so many tuning draws.
_TUNING_THINNING = 10


class Chain:
    """One chain's unknowns and orbits, and the tuning of their moves.

    It starts at `x`, of shape (d,), and makes each of the `orbits` that is None. The first
    pseudo-target is fitted to the approximate draws in `points`, of shape (count, d). Tuning
    chooses the `cycles` in a draw, unless they are given.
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
        self.block = block
        self.x = x.copy()
        self.pseudo_target = fit_pseudo_target(points) if len(x) else None
        parameters = prior(x)[1]
        starting_orbits = block.complete(parameters, orbits, rng)
        self.states = list(map(new_state, block.factors, parameters, starting_orbits))
        self.counters = np.zeros(COUNTERS)
        self.evaluations = 0
        #: For each tuning draw in which the chain moved, x after each cycle, shape (cycles, d).
        self.history: list[Floats] = []
        self.tuning_draws = 0
        #: The cycles that a draw needs, by the latest estimate of the autocorrelation time.
        self.cycles_needed = np.inf
        one_orbit = len(self.states) == 1 and isinstance(self.states[0], NoncentredState)
        uniform_theta = block.uniform is not None and block.slots and (block.slots[0] >= 0).all()
        #: Whether the cycles run as machine code.
        self.compiled = bool(one_orbit and uniform_theta)
        self.fixed_cycles = cycles
        self.cycles = cycles or self._cycle_range()[0]
        if any(orbit is None for orbit in orbits):
            self._anneal(prior, rng)

    def draw(self, prior: LogPrior, rng: np.random.Generator, tune: bool) -> None:
        """Advance by one draw, and leave its counts in `counters` and `evaluations`."""
        if tune:
            self.tuning_draws += 1
            if self.tuning_draws % _TUNING_THINNING and self._is_adapted():
                self.evaluations = 0
                return
        for state in self.states:
            state.counters.fill(0)
        path = np.empty((self.cycles, len(self.x)))
        self.evaluations = self._run(prior, path, rng)
        self.counters = sum((state.counters for state in self.states), np.zeros(COUNTERS))
        if tune:
            self._tune(prior, path, rng)

    def _is_adapted(self) -> bool:
        return self.compiled and len(self.history) >= _ENOUGH_TUNING and self.cycles_needed < 1.5

    def _tune(self, prior: LogPrior, path: Floats, rng: np.random.Generator) -> None:
        parameters = [self.x.copy()] if self.compiled else prior(self.x)[1]
        self._tune_states(parameters, len(self.history), rng)
        self.history.append(path)
        is_power_of_two = len(self.history).bit_count() == 1
        if not is_power_of_two or self.adapt() <= _MANY_CYCLES:
            return
        # In weak chaos the inverse branches hardly contract, and noise outruns them.
        for state, theta in zip(self.states, parameters, strict=False):
            if isinstance(state, NoncentredState) and not state.hamiltonian:
                factor = state.factor
                if factor.sites.sigma.min() >= _HAMILTONIAN_SIGMA * factor.map.scale:
                    state.hamiltonian = Hamiltonian(factor, theta, state.orbit)
                    self.compiled = False
                    self.history = []
                    self.cycles = self.fixed_cycles or 2

    def _tune_states(self, parameters: list[Floats], draw: int, rng: np.random.Generator) -> None:
        for state, theta in zip(self.states, parameters, strict=False):
            state.tune(theta, draw, rng)
            if state.hamiltonian and state.orbit is not None:
                state.hamiltonian.tune(theta, state.orbit, draw)

    def _recent_draws(self) -> Floats:
        """x after each cycle in the last two thirds of tuning, shape (count, d)."""
        return np.vstack(self.history[len(self.history) // 3 :])

    def adapt(self) -> float:
        """Refit the pseudo-target and the cycles of a draw to recent tuning.

        Returns the number of cycles that a draw would need.
        """
        if len(self.history) < 16 or not len(self.x):
            return 0.0
        recent = self._recent_draws()
        self.pseudo_target = fit_pseudo_target(recent)
        needed = max(map(_autocorrelation_time, recent.T)) / _TARGET_AUTOCORRELATION_TIME
        if any(isinstance(state, NoncentredState) and state.hamiltonian for state in self.states):
            needed /= 2  # Long trajectories are dear, so their draws may be less independent.
        self.cycles_needed = needed
        self.cycles = self.fixed_cycles or int(np.clip(round(needed), *self._cycle_range()))
        return needed

    def _cycle_range(self) -> tuple[int, int]:
        """The least and the most cycles that tuning may give a draw."""
        if self.block.marginalised:
            return 1, 1
        if any(state.hamiltonian for state in self.states):
            return 1, _MANY_CYCLES
        if not self.compiled:
            return 2, _MOST_CYCLES
        # PyMC spends about as long on a draw as a compiled cycle of 1,000 sites takes. The number
        # is odd, since a second antithetic jump would undo the first one's change of side.
        return min(750 // len(self.block.factors[0].data), 4) | 1, _MOST_CYCLES

    def _run(self, prior: LogPrior, path: Floats, rng: np.random.Generator) -> int:
        """Run a cycle for each row of `path`, which records x. Returns the number of proposals."""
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
        """The cycles as plain Python. A subclass overrides this to make other moves."""
        return run_cycles.py_func(target, self.x, self.pseudo_target, path, rng)  # type: ignore[attr-defined]

    def _anneal(self, prior: LogPrior, rng: np.random.Generator) -> None:
        """Simulated annealing of orbits of higher order, from a σ at which any start will do."""
        hamiltonians = [state.hamiltonian for state in self.states if state.hamiltonian]
        if not hamiltonians:
            return
        highest = 0.2 * max(hamiltonian.factor.map.scale for hamiltonian in hamiltonians)
        lowest = min(highest, *(hamiltonian.sites.sigma.min() for hamiltonian in hamiltonians))
        for sigma in np.geomspace(highest, lowest, 100):
            for hamiltonian in hamiltonians:
                hamiltonian.set_noise_floor(sigma)
            self._run(prior, np.empty((5, len(self.x))), rng)
            self._tune_states(prior(self.x)[1], 10, rng)
        for hamiltonian in hamiltonians:
            hamiltonian.set_noise_floor(0.0)


def _autocorrelation_time(series: Floats) -> float:
    """Integrated autocorrelation time of the ranks of a series; its length if it never moved."""
    # ArviZ's default splits the series, and so takes what is left of its start for slow mixing.
    ranks = np.searchsorted(np.sort(series), series)[None].astype(float)
    ess = float(az.ess(ranks, method="identity")) if ranks.any() else 1.0
    return len(series) / ess
