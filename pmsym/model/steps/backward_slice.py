"""The step method that `pymc.sample` picks."""

import inspect
from typing import Any

import numpy as np
from pymc.step_methods.compound import Competence

from pmsym._checks import whole_number
from pmsym._typing import Floats
from pmsym.kernels.backward import ACCEPTED, BLOCKS, COUNTERS, EVALUATIONS
from pmsym.model.blocks import Block
from pmsym.model.coupling import Point
from pmsym.model.declaration import is_claimed
from pmsym.model.orbit import OrbitRV
from pmsym.model.sequences import is_a
from pmsym.model.steps.base import SequenceStep, Stats
from pmsym.samplers.chain import Chain
from pmsym.samplers.rivals import Rivals
from pmsym.samplers.survey import Survey
from pmsym.samplers.terms import Link
from pmsym.samplers.walkers import Walker


class BackwardSlice(SequenceStep):
    """Update θ and the orbit together, by holding the orbit's noise instead of its values.

    A cycle redraws the noise in blocks, sweeps as `OrbitSlice` does, and slice-samples θ under
    its declared prior while the orbit follows through the map's inverse branches. Where those do
    not contract, tuning adds Hamiltonian moves. For an `Itinerary` only the slice update remains.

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
        """Claim orbits, and the variables that `CensoredOrbit` or `Itinerary` has marked."""
        if not (is_a(var, OrbitRV) or is_claimed(var)):
            return Competence.INCOMPATIBLE
        _refuse_external_nuts()
        return Competence.IDEAL

    def begin(
        self, block: Block, link: Link, x: Floats, orbits: list[Floats | None], found: Survey
    ) -> tuple[Any, Floats, list[Floats | None]]:
        own = int(np.argmin([np.abs(cloud - x).sum(axis=1).min() for cloud in found.clouds]))
        missing: list[Floats | None] = [None] * len(orbits)
        chains = []
        for peak, cloud in enumerate(found.clouds):
            start, given = (x, orbits) if peak == own else (cloud[0], missing)
            chains.append(Chain(block.group, link, start, given, cloud, self.rng, self.cycles))
        rivals = Rivals(chains, found.log_masses, own)
        return rivals, rivals.current.x, [walker.orbit for walker in rivals.current.walkers]

    def update(self, point: Point, unknowns: Floats, orbits: Point) -> Stats:
        counters, cycles = np.zeros(COUNTERS), 0
        for block, rivals in zip(self.blocks, self.chains or [], strict=True):
            chain, link = rivals.current, self.coupling.link(block, point, unknowns)
            chain.x = unknowns[block.unknowns]
            for name, walker in _named_walkers(block, chain):
                walker.orbit = np.array(point[name])
            cycles += chain.cycles
            chain.draw(link, self.rng, self.tune)
            counters += chain.counters
            if len(rivals.chains) > 1:
                reference = self.coupling.link(block, self.surveyed_at, self.coupling.start)
                rivals.switch(link, reference, self.rng, self.tune)
            unknowns[block.unknowns] = rivals.current.x
            for name, walker in _named_walkers(block, rivals.current):
                orbits[name] = np.array(walker.orbit)
        return {
            "cycles": cycles,
            "evaluations": counters[EVALUATIONS] / cycles,
            "block_accept": counters[ACCEPTED] / counters[BLOCKS] if counters[BLOCKS] else np.nan,
        }

    def stop_tuning(self) -> None:
        """Freeze the moves, after fitting them to the whole of tuning."""
        for rivals in self.chains or []:
            for chain in rivals.chains:
                chain.adapt()
        self.tune = False


def _named_walkers(block: Block, chain: Chain) -> list[tuple[str, Walker]]:
    """Give the walkers that hold an orbit, each with the name of its variable."""
    return [(s.orbit, w) for s, w in zip(block.sequences, chain.walkers, strict=True) if s.orbit]


def _refuse_external_nuts() -> None:
    """Give the cure with the refusal that `pymc.sample` is about to make without one.

    PyMC tells a step nothing of the call that it serves, so the caller's arguments are looked up.
    """
    frame = inspect.currentframe()
    while frame and (frame.f_globals.get("__name__"), frame.f_code.co_name) != (
        "pymc.sampling.mcmc",
        "sample",
    ):
        frame = frame.f_back
    if frame and (sampler := frame.f_locals.get("nuts_sampler")) not in (None, "pymc"):
        raise ValueError(
            f"nuts_sampler={sampler!r} cannot sample this model: NUTS cannot cross the walls that "
            "the symbols put up. Leave nuts_sampler out; pm.sample then uses BackwardSlice, and "
            "NUTS for the other variables."
        )
