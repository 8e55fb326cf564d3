"""The base class of the step methods: it finds a model's sequences, and initialises each chain."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from pmsym._common import STRONG_SIGMA, Floats, Notice, announce
from pmsym.model.blocks import ModelBlock
from pmsym.model.unknowns import Point, Unknowns
from pmsym.samplers.chains.starts import NoStartError, Starts, admits, find_starts
from pmsym.samplers.factors import LogPrior, OrbitFactor

Stats = dict[str, float]
#: A residual of this many σ does not happen by chance.
_IMPLAUSIBLE_RESIDUAL = 10.0


def strained_notice(windowed: bool) -> Notice:
    """The warning for a posterior all of whose orbits need residuals of many σ."""
    cause = (
        "The windows hold no orbit" if windowed else "No theta that the model allows has an orbit"
    )
    message = (
        f"{cause} that spells the symbols with noise as small as sigma. The posterior exists, but "
        "it is that of the orbit which strains least against these limits, and the paper's updates "
        "creep towards it by about sigma a sweep. So the draws show the start and the drift from "
        "it. They do not show the uncertainty of theta or y0, and their mean is no estimate."
    )
    return Notice(code="strained", message=message)


@dataclass_state
class SequenceStepState(StepMethodState):
    """A chain's state. `chains` is None until the first step."""

    tune: bool
    chains: list[Any] | None


class SequenceStep(BlockedStep):
    """A step method for the sequences that `vars` belong to.

    PyMC's default start is the same for all chains, and its orbit is a placeholder. So the first
    step of a chain replaces a start that is no orbit with a dispersed one, θ included.
    """

    stats_dtypes_shapes: dict[str, tuple[type, list[int]]]
    _state_class = SequenceStepState
    #: Whether the step updates the orbits, and whether it updates the parents of θ.
    moves: tuple[bool, bool]
    #: A start is rejected if this quantile of its absolute residuals is implausibly large.
    residual_quantile = 0.5
    #: Whether the step must start from an orbit with residuals of the size of σ. The paper's
    #: updates need only states that lie in their cells.
    needs_orbit = True

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        self.model = pm.modelcontext(model)
        self.compile_kwargs = compile_kwargs or {}
        self.requested_vars = (
            None if vars is None else get_value_vars_from_user_vars(vars, self.model)
        )
        self.data = [
            variable
            for variable in ancestors([*self.model.basic_RVs, *self.model.potentials])
            if isinstance(variable, SharedVariable) and isinstance(variable.type, TensorType)
        ]
        self._prepare(initial_point or self.model.initial_point())
        updatable = self.variables()
        self.vars = self.requested_vars or updatable
        foreign = [value.name for value in self.vars if value not in updatable]
        if foreign or not updatable:
            culprit = foreign if self.vars else "this model"
            raise ValueError(
                f"{type(self).__name__} cannot update {culprit}. "
                "OrbitSlice takes the orbit of a CensoredOrbit, ParameterGibbs its theta, and "
                "BackwardSlice either."
            )
        self.set_rng(rng)

    def _prepare(self, point: Point) -> None:
        """Find the model's Gibbs blocks and their starts, or refuse it if no chain could start."""
        self.data_values = [variable.get_value() for variable in self.data]
        self.unknowns = layout = Unknowns(self.model, point, self.compile_kwargs, all(self.moves))
        self.blocks = [
            block
            for block in layout.blocks
            if self.requested_vars is None
            or set(self.requested_vars) & set(layout.variables([block], True, True))
        ]
        self.default_point = self.model.initial_point()
        self.default_unknowns = layout.read(self.default_point)
        self.reference_point = {name: np.array(value) for name, value in point.items()}
        self.starts = []
        #: Whether some block has no orbit whose residuals are of the size of σ.
        self.strained = False
        for block in self.blocks:
            self.check(block)
            prior = layout.prior(block, point, layout.start)
            self.starts.append(self._find_starts(block, prior, layout.start[block.places]))

    def _find_starts(self, block: ModelBlock, prior: LogPrior, x: Floats) -> Starts:
        """Dispersed starts for a block. With none, the paper's updates warn and start at `x`."""
        try:
            return find_starts(block, prior, x)
        except NoStartError:
            orbits = [factor for factor in block.factors if isinstance(factor, OrbitFactor)]
            if self.needs_orbit or len(orbits) < len(block.factors) or not block.allows(*prior(x)):
                raise
        self.strained = True
        announce([strained_notice(any(factor.windowed for factor in orbits))])
        return Starts([x[None]])

    def variables(self) -> list[Any]:
        """The value variables that this step can update."""
        return self.unknowns.variables(self.blocks, *self.moves)

    def check(self, block: ModelBlock) -> None:
        """Refuse a block that this step cannot update."""

    def set_rng(self, rng: Any) -> None:
        """Begin a chain. PyMC 5 calls this."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.chains: list[Any] | None = None
        self.last: tuple[list[bytes], Floats] | None = None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain. PyMC 6 calls this."""
        self.set_rng(rng)

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        """Make one draw."""
        if self.chains is None:
            point = self._start(point)
        assert self.chains is not None
        names = self.unknowns.names
        # A round trip through the transform rounds θ, so reuse the last vector if no other step has
        # changed the point.
        if self.last and [point[name].tobytes() for name in names] == self.last[0]:
            vector = self.last[1].copy()
        else:
            vector = self.unknowns.read(point)
        orbits: Point = {}
        stats = self.update(point, vector, orbits)
        point = (self.unknowns.write(point, vector) if self.moves[1] else point) | orbits
        self.last = [point[name].tobytes() for name in names], vector
        return point, [stats]

    @abstractmethod
    def update(self, point: Point, vector: Floats, orbits: Point) -> Stats:
        """Update the unknowns `vector` in place, add new orbits to `orbits`, and return stats."""

    def begin(
        self,
        block: ModelBlock,
        prior: LogPrior,
        x: Floats,
        orbits: list[Floats | None],
        starts: Starts,
    ) -> tuple[Any, Floats, list[Floats | None]]:
        """A block's initial sampler state, unknowns and orbits. An orbit that is None is drawn."""
        return None, x, block.complete(prior(x)[1], orbits, self.rng)

    def _start(self, point: Point) -> Point:
        """Initialise a chain: keep each block's start if valid, and else draw a dispersed one."""
        # A step made by hand may be used again after pm.set_data.
        if not all(map(np.array_equal, self.data_values, [data.get_value() for data in self.data])):
            self._prepare(point)
        vector = self.unknowns.read(point)
        self.chains = []
        for block, starts in zip(self.blocks, self.starts, strict=True):
            prior = self.unknowns.prior(block, point, vector)
            x = vector[block.places]
            orbits = [np.array(point[s.orbit]) if s.orbit else None for s in block.sequences]
            valid = self._is_valid_start(block, prior, x, orbits)
            user_supplied = not np.array_equal(x, self.default_unknowns[block.places])
            if not valid and not (user_supplied and (self.strained or admits(block, prior, x))):
                points = np.vstack(starts.points)
                x = points[self.rng.integers(len(points))]
            if not valid:
                orbits = [None] * len(orbits)
            chain, vector[block.places], orbits = self.begin(block, prior, x, orbits, starts)
            self.chains.append(chain)
            pairs = zip(block.sequences, orbits, strict=True)
            point = {**point, **{s.orbit: y for s, y in pairs if s.orbit and y is not None}}
        point = self.unknowns.write(point, vector)
        self.last = [point[name].tobytes() for name in self.unknowns.names], vector
        return point

    def _is_valid_start(
        self, block: ModelBlock, prior: LogPrior, x: Floats, orbits: list[Floats | None]
    ) -> bool:
        """Whether the start's orbits follow the dynamics, as those that a user supplies may."""
        log_prior, parameters = prior(x)
        if not block.allows(log_prior, parameters) or all(y is None for y in orbits):
            return False
        for sequence, theta, y in zip(block.sequences, parameters, orbits, strict=False):
            factor = sequence.factor
            if isinstance(factor, OrbitFactor) and y is not None:
                residuals = np.abs(factor.residuals(theta, y))
                if not np.isfinite(residuals).all():
                    return False
                # At large σ the paper's sweeps recover from any start, and if no orbit has small
                # residuals there is no better one.
                large_sigma = factor.sigma >= STRONG_SIGMA * factor.map.scale
                supplied = not np.array_equal(y, self.default_point[sequence.orbit or ""])
                if supplied and not self.needs_orbit and (large_sigma or self.strained):
                    continue
                if (
                    np.quantile(residuals[factor.map.order :], self.residual_quantile)
                    > _IMPLAUSIBLE_RESIDUAL
                ):
                    return False
            elif not factor.admits(theta):
                return False
        return True
