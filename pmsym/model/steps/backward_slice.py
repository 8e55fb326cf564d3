"""The step method that `pymc.sample` picks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.step_methods.compound import Competence

from pmsym._common.arguments import whole_number
from pmsym._common.typing import Floats
from pmsym._compat.pymc import pymc_call
from pmsym.model.blocks import ModelComponent
from pmsym.model.declaration import is_claimed, is_pooling
from pmsym.model.orbit import OrbitRV
from pmsym.model.predictions import Predictions
from pmsym.model.sequences import follows_orbit, is_a
from pmsym.model.steps.base import SequenceStep, Stats
from pmsym.model.unknowns import Point
from pmsym.samplers.chain import Chain, switch_mode
from pmsym.samplers.factors import Link, OrbitFactor
from pmsym.samplers.hierarchy import HierarchyChain
from pmsym.samplers.marginal.independence import IndependenceChain
from pmsym.samplers.orbit.noncentred import ACCEPTED, BLOCKS
from pmsym.samplers.starts import Modes
from pmsym.samplers.states import FactorState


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
        """Claim orbits, what follows them, and the variables that a declaration has marked."""
        if not (is_a(var, OrbitRV) or is_claimed(var) or is_pooling(var) or follows_orbit(var)):
            return Competence.INCOMPATIBLE
        if (sampler := (pymc_call("sampling", "sample") or {}).get("nuts_sampler")) not in (
            None,
            "pymc",
        ):
            raise ValueError(
                f"nuts_sampler={sampler!r} cannot sample this model: NUTS cannot cross the "
                "boundaries that the symbols put up. Leave nuts_sampler out; pm.sample then uses "
                "BackwardSlice, and NUTS for the other variables."
            )
        return Competence.IDEAL

    def variables(self) -> list[Any]:
        self.predictions = Predictions(self.model, self.compile_kwargs)
        return super().variables() + self.predictions.vars

    def check(self, component: ModelComponent) -> None:
        for factor in component.factors:
            if not (isinstance(factor, OrbitFactor) and factor.costly):
                continue
            if self.model[factor.name].owner.op.window is not None or np.ptp(factor.sites.sigma):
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
        component: ModelComponent,
        link: Link,
        x: Floats,
        orbits: list[Floats | None],
        found: Modes,
    ) -> tuple[Any, Floats, list[Floats | None]]:
        own = int(np.argmin([np.abs(cloud - x).sum(axis=1).min() for cloud in found.clouds]))
        missing: list[Floats | None] = [None] * len(orbits)
        chains = []
        kind: Callable[..., Chain] = Chain
        if found.proposal:
            kind = functools.partial(IndependenceChain, proposal=found.proposal)
        elif found.table:
            kind = functools.partial(HierarchyChain, table=found.table)
        for peak, cloud in enumerate(found.clouds):
            start, given = (x, orbits) if peak == own else (cloud[0], missing)
            chains.append(kind(component, link, start, given, cloud, self.rng, self.cycles))
        return [chains, chains[own]], chains[own].x, [state.orbit for state in chains[own].states]

    def update(self, point: Point, vector: Floats, orbits: Point) -> Stats:
        blocks, accepted, cycles, evaluations = 0.0, 0.0, 0, 0
        for component, modes, own in zip(
            self.components, self.modes, self.chains or [], strict=True
        ):
            (chains, chain), link = own, self.unknowns.link(component, point, vector)
            chain.x = vector[component.places]
            for name, state in _named_states(component, chain):
                state.orbit = np.array(point[name])
            cycles += chain.cycles
            chain.draw(link, self.rng, self.tune)
            blocks, accepted = blocks + chain.counters[BLOCKS], accepted + chain.counters[ACCEPTED]
            evaluations += chain.evaluations
            if len(chains) > 1:
                reference = self.unknowns.link(component, self.searched_at, self.unknowns.start)
                chain = own[1] = switch_mode(
                    chains, chain, modes.log_masses, link, reference, self.rng, self.tune
                )
            vector[component.places] = chain.x
            for name, state in _named_states(component, chain):
                orbits[name] = np.array(state.orbit)
        return {
            "cycles": cycles,
            "evaluations": evaluations / max(cycles, 1),
            "block_accept": accepted / blocks if blocks else np.nan,
        }

    def stop_tuning(self) -> None:
        """Freeze the moves, after fitting them to the whole of tuning."""
        for chains, _ in self.chains or []:
            for chain in chains:
                chain.adapt()
        self.tune = False


def _named_states(component: ModelComponent, chain: Chain) -> list[tuple[str, FactorState]]:
    """Give the states that hold an orbit, each with the name of its variable."""
    return [(s.orbit, w) for s, w in zip(component.sequences, chain.states, strict=True) if s.orbit]
