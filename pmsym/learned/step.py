"""The step method of a learned map, which runs `pmsym.estimate`'s chain in `pymc.sample`."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pmsym._common import Floats, Notice, announce, whole_number
from pmsym._compat.pymc import model_of, register_steps
from pmsym.learned.chain import ADAPTATION_RATES, Chain
from pmsym.learned.served import ServedMap, gates_of, served_map
from pmsym.learned.standard import inputs_of
from pmsym.learned.state import Posterior
from pmsym.learned.user_priors import Unserved
from pmsym.model.declaration import evaluate

Point = dict[str, Floats]
#: The cycles of each quarter of the tuning but the last, which goes on to its end.
_QUARTER = 50


@dataclass_state
class LearnedGibbsState(StepMethodState):
    """A chain's state. `runs` is None until the first step."""

    tune: bool
    runs: list[Any] | None


class LearnedGibbs(BlockedStep):
    """Samples a learned map, with the states and the noises of each `StateSpace` that has it.

    `pymc.sample` chooses it by itself for the function of `LearnedMap.prior`. It makes the cycles
    of `pmsym.estimate`, under your own priors on the noises.

    Parameters
    ----------
    vars
        The variables to sample; by default all those of the model's learned maps.
    cycles
        The cycles of the sampler from one draw to the next. Tuning makes one for each.
    model, initial_point, compile_kwargs, rng, blocked
        As for any of PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> values = pmsym.simulate(-1.9, 0.3, 40, 0.02, 1).orbit
    >>> with pm.Model():
    ...     f = pmsym.LearnedMap(lags=1).prior("f", values)
    ...     reading = pmsym.readings.Normal(0.02)
    ...     z = pmsym.StateSpace("z", f, pm.HalfNormal("sigma", 0.1), reading, observed=values)
    ...     step = pmsym.LearnedGibbs(cycles=20)
    >>> [variable.name for variable in step.vars]
    ['f_gates', 'f_weights', 'z_state', 'sigma_log__']
    """

    name = "learned_gibbs"
    stats_dtypes_shapes: dict[str, tuple[type, list[int]]] = {"cycles": (int, [])}  # noqa: RUF012
    _state_class = LearnedGibbsState

    def __init__(
        self,
        vars: Any = None,
        *,
        cycles: int = 3,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        self.model, self.cycles = pm.modelcontext(model).root, whole_number("cycles", cycles, 1)
        values = self.model.rvs_to_values
        asked = None if vars is None else set(get_value_vars_from_user_vars(vars, self.model))
        try:
            self.maps = [
                _untransformed_map(self.model, gates)
                for gates in gates_of(self.model)
                if asked is None or values[gates] in asked
            ]
        except Unserved as reason:
            raise ValueError(f"LearnedGibbs cannot sample this map, since {reason}.") from None
        self.vars = [values[rv] for served in self.maps for rv in served.variables]
        if not self.maps or asked not in (None, set(self.vars)):
            raise ValueError(
                "LearnedGibbs samples the variables of LearnedMap.prior, its states and their "
                "noises, all together. Leave vars out, and give none of those to another step."
            )
        self.set_rng(rng)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim every variable of a map that can be served, and warn of any map that cannot."""
        model = model_of(var)
        for gates in gates_of(model) if model is not None else ():
            try:
                if var in _untransformed_map(model, gates).variables:
                    return Competence.IDEAL
            except Unserved as reason:
                if var is gates:
                    message = (
                        f"The learned map of {var.name!r} goes to NUTS, which takes minutes to "
                        "compile and is hundreds of times slower. LearnedGibbs cannot sample it, "
                        f"since {reason}."
                    )
                    announce([Notice(code="slow-sampler", message=message)])
        return Competence.INCOMPATIBLE

    def set_rng(self, rng: Any) -> None:
        """Begin a chain. PyMC 5 calls this."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.runs: list[_Run] | None = None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain. PyMC 6 calls this."""
        self.set_rng(rng)

    def step(self, point: Point) -> tuple[Point, list[dict[str, int]]]:
        """Make one draw."""
        if self.runs is None:
            self.runs = [_Run(served, point, self.rng) for served in self.maps]
        cycles = 1 if self.tune else self.cycles
        for served, run in zip(self.maps, self.runs, strict=True):
            point = point | run.advance(served, point, cycles, self.tune)
        return point, [{"cycles": cycles}]


def _untransformed_map(model: pm.Model, gates: Any) -> ServedMap:
    """`served_map`, which must also hold the map and its states as they are."""
    served = served_map(model, gates)
    for rv in (served.gates, served.weights, *served.states):
        if model.rvs_to_transforms[rv] is not None:
            raise Unserved(f"{rv.name!r} has a transform")
    return served


class _Run:
    """One map's chain, and the tables of its noises' priors. It holds no graph."""

    def __init__(self, served: ServedMap, point: Point, rng: np.random.Generator) -> None:
        series = served.series()
        self._tabulate(served, point)
        self.chain = Chain(
            Posterior(series, served.declared.prior, served.noise_prior(self.tables)), rng
        )
        self.tuned = 0
        # PyMC's default start is the same for all chains, so only another one is kept.
        if not np.array_equal(point[served.gates.name], evaluate(served.gates.owner.inputs[-2])):
            self._start_at(served, point)

    def _tabulate(self, served: ServedMap, point: Point) -> None:
        self.tables = {k: element.tabulate(point) for k, element in served.elements.items()}
        self.held = {name: point[name] for x in served.elements.values() for name in x.held}

    def _start_at(self, served: ServedMap, point: Point) -> None:
        """Take over the point's map, states and noises, and draw Student's weights given those."""
        declared, state, series = served.declared, self.chain.state, self.chain.posterior.series
        states = np.concatenate([point[rv.name] for rv in served.states])
        state.x[:] = (states - declared.centres[0]) / declared.spreads[0]
        state.hyperparameters[0] = point[served.gates.name]
        for k, element in served.elements.items():
            values, log_noises, _ = self.tables[k]
            order = np.argsort(values)
            value = np.ravel(point[element.name])[element.index]
            state.log_noises[k] = np.interp(value, values[order], log_noises[order])
        prior = self.chain.posterior.noise_prior
        if np.isfinite(nu := np.exp(state.log_noises[prior.nu_parameter])):
            variables = (point[rv.name][None] for rv in (served.gates, served.weights))
            inputs = declared.centres + declared.spreads * inputs_of(series, state.x).T
            arguments = [*inputs.T[..., None], *declared.parameter_draws(*variables).values()]
            residuals = states[series.lags :] - declared.evaluate(False, arguments)[0][:, 0]
            sigmas = np.exp(state.log_noises[prior.sigma_parameters])[
                series.channels[series.lags :]
            ]
            distances = (residuals / declared.spreads[0] / sigmas) ** 2
            weights = self.chain.rng.gamma((nu + 1) / 2, 2 / (nu + distances))
            state.root_weights[:] = series.has_transition * np.sqrt(weights)

    def advance(self, served: ServedMap, point: Point, cycles: int, tune: bool) -> Point:
        """Run some cycles, and give the new values of the map's variables."""
        chain, declared = self.chain, served.declared
        if not all(np.array_equal(point[name], value) for name, value in self.held.items()):
            self._tabulate(served, point)
            chain.posterior = chain.posterior._replace(noise_prior=served.noise_prior(self.tables))
            chain.restricted = chain.posterior
        if tune:
            record = chain.tune(cycles, min(self.tuned // _QUARTER, len(ADAPTATION_RATES) - 1))
            self.tuned += cycles
        else:
            record = chain.draw(1, cycles)

        gates = record.hyperparameters[0, 0]
        weights = declared.weights_of(gates, record.coefficients[0, 0], chain.rng)
        values = {served.gates.name: gates, served.weights.name: weights}
        states = declared.centres[0] + declared.spreads[0] * record.x[0]
        for rv in served.states:
            values[rv.name], states = np.split(states, [len(point[rv.name])])
        for k, element in served.elements.items():
            unconstrained, log_noises, _ = self.tables[k]
            array = values.setdefault(element.name, np.array(point[element.name]))
            array.flat[element.index] = np.interp(
                chain.state.log_noises[k], log_noises, unconstrained
            )
        return values


register_steps(LearnedGibbs)
