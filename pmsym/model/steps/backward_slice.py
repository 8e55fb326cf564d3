"""The default step method: non-centred updates of θ and the orbit, and Gibbs jumps among modes."""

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
    residual_quantile = 1.0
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
        # NUTS fails at the default start, where θ may admit no orbit, so this step must run first.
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
        starts: Starts,
    ) -> tuple[Any, Floats, list[Floats | None]]:
        """Start one chain in each mode. The block's state is the list [chains, current chain].

        The chain of the mode nearest to `x` starts there, and is the current one.
        """
        distances = [np.abs(points - x).sum(axis=1).min() for points in starts.points]
        nearest = int(np.argmin(distances))
        no_orbits: list[Floats | None] = [None] * len(orbits)
        chains = []
        chain_class: Callable[..., Chain] = Chain
        if starts.proposal:
            chain_class = functools.partial(IndependenceChain, proposal=starts.proposal)
        elif starts.table:
            chain_class = functools.partial(HierarchyChain, table=starts.table)
        for mode, points in enumerate(starts.points):
            start, start_orbits = (x, orbits) if mode == nearest else (points[0], no_orbits)
            chains.append(
                chain_class(block, prior, start, start_orbits, points, self.rng, self.cycles)
            )
        current = chains[nearest]
        return [chains, current], current.x, [state.orbit for state in current.states]

    def update(self, point: Point, vector: Floats, orbits: Point) -> Stats:
        tried, accepted, cycles, evaluations = 0.0, 0.0, 0, 0
        for block, starts, block_state in zip(
            self.blocks, self.starts, self.chains or [], strict=True
        ):
            chains, chain = block_state
            prior = self.unknowns.prior(block, point, vector)
            chain.x = vector[block.places]
            for name, state in _named_states(block, chain):
                state.orbit = np.array(point[name])
            cycles += chain.cycles
            chain.draw(prior, self.rng, self.tune)
            tried += chain.counters[BLOCKS]
            accepted += chain.counters[ACCEPTED]
            evaluations += chain.evaluations
            if len(chains) > 1:
                reference = self.unknowns.prior(block, self.reference_point, self.unknowns.start)
                chain = block_state[1] = _switch_mode(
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
    """Refuse a parent of θ that another step method must sample."""
    rivals = rival_steps(var, BackwardSlice)
    if rivals:
        raise ValueError(
            f"theta depends on {var.name!r}, which only {rivals[0].__name__} can sample, and that "
            "step cannot carry the orbit along. Give theta a prior that has a density."
        )


def _named_states(block: ModelBlock, chain: Chain) -> list[tuple[str, FactorState]]:
    """The chain's states that hold an orbit, each with the name of its value variable."""
    return [
        (sequence.orbit, state)
        for sequence, state in zip(block.sequences, chain.states, strict=True)
        if sequence.orbit
    ]


def _switch_mode(
    chains: list[Chain],
    current: Chain,
    log_masses: Floats,
    prior: LogPrior,
    reference: LogPrior,
    rng: np.random.Generator,
    tune: bool,
) -> Chain:
    """Advance the chains in the other modes, and draw the mode that supplies the next draw.

    The modes' masses were computed under a *reference* prior: the real one, with the model's other
    variables at their initial values. The idle chains sample under that prior, so they serve as the
    pseudo-priors of Carlin and Chib, and the Gibbs update of the mode is

        P(mode k) ∝ mass_k · prior(x_k) / reference(x_k).

    It is drawn by the Gumbel-max trick.
    """
    for chain in chains:
        if chain is not current:
            chain.draw(reference, rng, tune)
    log_ratios = np.array([prior(chain.x)[0] - reference(chain.x)[0] for chain in chains])
    # Only the current chain can lie where the reference prior is zero, and then it stays.
    return chains[np.argmax(log_masses + log_ratios + rng.gumbel(size=len(log_ratios)))]
