"""The step method that `pymc.sample` picks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.step_methods.compound import Competence

from pmsym._common import Floats, whole_number
from pmsym._compat.pymc import external_sampler, model_of, rival_steps, step_first
from pmsym.model.blocks import ModelBlock
from pmsym.model.orbit import OrbitRV
from pmsym.model.predictions import Predictions
from pmsym.model.sequences import (
    follows_orbit,
    hyperparameters,
    is_a,
    parents_of_sequences,
    sequence_variables,
)
from pmsym.model.steps.base import SequenceStep, Stats
from pmsym.model.unknowns import Point
from pmsym.samplers.chains.base import Chain
from pmsym.samplers.chains.hierarchy import HierarchyChain
from pmsym.samplers.chains.independence import IndependenceChain
from pmsym.samplers.chains.starts import Starts
from pmsym.samplers.chains.states import FactorState
from pmsym.samplers.factors import LogPrior
from pmsym.samplers.orbit.noncentred import ACCEPTED, BLOCKS


class BackwardSlice(SequenceStep):
    """Update θ and the orbit together, by holding the orbit's noise instead of its values.

    A cycle redraws the noise in blocks, and slice-samples θ under its declared prior while the
    orbit follows through the map's inverse branches. Under a uniform prior, a choice among several
    proposals mostly takes the slice's place. Some cycles also sweep as `OrbitSlice` does. Where the
    branches do not contract, tuning adds Hamiltonian moves. Where the orbit is integrated out with
    noise, most proposals come instead from a mixture that was fitted to every peak of the
    posterior. In a hierarchy, the location and the scale move too.

    The sampler stats are `cycles`, `evaluations` (of the density, a cycle) and `block_accept`.

    Parameters
    ----------
    vars
        Orbits, or variables behind θ; by default all. The step moves every variable that is tied
        to them.
    cycles
        How many cycles make a draw. By default tuning chooses enough, up to 64, to make the draws
        nearly independent.
    **options
        `model`, `rng`, `initial_point` and `compile_kwargs`, as for PyMC's own steps.

    References
    ----------
    R. M. Neal (2003), Slice sampling, Annals of Statistics 31, 705.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     theta = pm.Uniform("theta", -2, 0)
    ...     y = pmsym.CensoredOrbit("y", theta, 0.01, symbols="101110")
    ...     step = pmsym.BackwardSlice(cycles=4)  # for pm.sample(step=...)
    >>> sorted(variable.name for variable in step.vars)
    ['theta_interval__', 'y']
    """

    name = "backward_slice"
    moves = (True, True)
    strictness = 1.0
    stats_dtypes_shapes = {
        "cycles": (np.int64, []),
        "evaluations": (np.float64, []),
        "block_accept": (np.float64, []),
    }

    def __init__(self, vars: Any = None, *, cycles: int | None = None, **options: Any) -> None:
        self.cycles = None if cycles is None else whole_number("cycles", cycles, 1)
        super().__init__(vars, **options)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim orbits, what follows them, and the variables behind the sequences' parameters."""
        if not (model := model_of(var)) or not sequence_variables(model):
            return Competence.INCOMPATIBLE
        # NUTS fails at the default start, where θ may admit no orbit, and this step mends it.
        step_first(BackwardSlice)
        if not (is_a(var, OrbitRV) or follows_orbit(var)):
            parents = parents_of_sequences(model)
            if var not in parents and var not in hyperparameters(model, parents):
                return Competence.INCOMPATIBLE
            _refuse_rivals(var)
        if sampler := external_sampler():
            raise ValueError(
                f"nuts_sampler={sampler!r} cannot sample this model: NUTS cannot cross the "
                "boundaries that the symbols put up. Leave nuts_sampler out; pm.sample then uses "
                "BackwardSlice, and NUTS for the other variables."
            )
        return Competence.IDEAL

    def variables(self) -> list[Any]:
        self.predictions = Predictions(self.model, self.compile_kwargs)
        return super().variables() + self.predictions.vars

    def check(self, block: ModelBlock) -> None:
        for factor in block.factors:
            if factor.marginalised and not factor.integrable:
                raise ValueError(
                    f"{factor.name!r} has y0, init_dist or cuts that miss a turning point, so "
                    "BackwardSlice draws its orbit whole, which allows no window and only one "
                    "sigma. Leave those out, or use OrbitSlice and ParameterGibbs."
                )

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        if self.chains is None:
            self.predictions.seed(self.rng)
        point, stats = super().step(point)
        return self.predictions.redraw(point), stats

    def begin(
        self,
        block: ModelBlock,
        prior: LogPrior,
        x: Floats,
        orbits: list[Floats | None],
        found: Starts,
    ) -> tuple[Any, Floats, list[Floats | None]]:
        own = int(np.argmin([np.abs(points - x).sum(axis=1).min() for points in found.points]))
        missing: list[Floats | None] = [None] * len(orbits)
        chains = []
        kind: Callable[..., Chain] = Chain
        if found.proposal:
            kind = functools.partial(IndependenceChain, proposal=found.proposal)
        elif found.table:
            kind = functools.partial(HierarchyChain, table=found.table)
        for mode, points in enumerate(found.points):
            start, given = (x, orbits) if mode == own else (points[0], missing)
            chains.append(kind(block, prior, start, given, points, self.rng, self.cycles))
        return [chains, chains[own]], chains[own].x, [state.orbit for state in chains[own].states]

    def update(self, point: Point, vector: Floats, orbits: Point) -> Stats:
        tried, accepted, cycles, evaluations = 0.0, 0.0, 0, 0
        for block, starts, own in zip(self.blocks, self.starts, self.chains or [], strict=True):
            (chains, chain), prior = own, self.unknowns.prior(block, point, vector)
            chain.x = vector[block.places]
            for name, state in _named_states(block, chain):
                state.orbit = np.array(point[name])
            cycles += chain.cycles
            chain.draw(prior, self.rng, self.tune)
            tried, accepted = tried + chain.counters[BLOCKS], accepted + chain.counters[ACCEPTED]
            evaluations += chain.evaluations
            if len(chains) > 1:
                reference = self.unknowns.prior(block, self.searched_at, self.unknowns.start)
                chain = own[1] = _switch_mode(
                    chains, chain, starts.log_masses, prior, reference, self.rng, self.tune
                )
            vector[block.places] = chain.x
            for name, state in _named_states(block, chain):
                orbits[name] = np.array(state.orbit)
        return {
            "cycles": cycles,
            "evaluations": evaluations / max(cycles, 1),
            "block_accept": accepted / tried if tried else np.nan,
        }

    def stop_tuning(self) -> None:
        """Freeze the moves, after fitting them to the whole of tuning."""
        for chains, _ in self.chains or []:
            for chain in chains:
                chain.adapt()
        self.tune = False


def _refuse_rivals(var: Any) -> None:
    for step in rival_steps(var, BackwardSlice):
        raise ValueError(
            f"theta depends on {var.name!r}, which only {step.__name__} can sample, and that step "
            "cannot carry the orbit along. Give theta a prior that has a density."
        )


def _named_states(block: ModelBlock, chain: Chain) -> list[tuple[str, FactorState]]:
    """Give the states that hold an orbit, each with the name of its variable."""
    return [(s.orbit, w) for s, w in zip(block.sequences, chain.states, strict=True) if s.orbit]


def _switch_mode(
    chains: list[Chain],
    current: Chain,
    log_masses: Floats,
    prior: LogPrior,
    reference: LogPrior,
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
    tilts = np.array([prior(chain.x)[0] - reference(chain.x)[0] for chain in chains])
    # Only the current chain can lie where the reference prior is zero, and then it stays.
    return chains[np.argmax(log_masses + tilts + rng.gumbel(size=len(tilts)))]
