"""The two random variables of a `StateSpace`, their log densities, and the states' transform.

    y_1, …, y_lags ~ the initial distribution
    y_i = f(y_{i−1}, …, y_{i−lags}; x_i; θ) + σ_i·ε_i    (`StatesRV`)
    z_i ~ p(z_i | y_i)                                   (`ObservationRV`)

ε_i is standard normal or Student's t. The observation model p(z | y) is a `Reading`.
"""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pmsym._common import Floats
from pmsym._compat.blackbox import Blackbox
from pmsym._compat.compiled_op import CompiledOp
from pmsym.model import declaration
from pmsym.model.state_space.first_states import empirical_moments, guide_graph
from pmsym.model.state_space.step import Step
from pmsym.readings import Parameters, Reading
from pmsym.samplers import banded
from pmsym.timeseries import TimeSeries

_factor = CompiledOp(banded.factor, banded.pull_back)
#: How often a nonlinear f is linearised: about the guide's centres, then about the smoothed mean.
_LINEARISATIONS = 2


class Inputs(NamedTuple):
    """The inputs that every `StatesRV` has. The last four serve the transform, not the density."""

    #: The initial distribution, shape (lags,).
    first: Any
    #: The scale of the transition noise, shape () or (n,).
    sigma: Any
    #: Its degrees of freedom, shape (); ignored if the noise is normal.
    nu: Any
    #: The mean and sd of the initial distribution, each of shape () or (lags,).
    prior_mean: Any
    prior_sd: Any
    #: The *guide* approximates p(z_i | y_i) by N(y_i; centres_i, 1/precisions_i); shape (n,).
    centres: Any
    precisions: Any


def split_inputs(inputs: Any) -> tuple[Inputs, Any]:
    """Split a `StatesRV` node's inputs into its `Inputs`, and its covariates and parameters."""
    count = 1 + len(Inputs._fields)
    return Inputs(*inputs[1:count]), inputs[count:]


class StatesRV(SymbolicRandomVariable):
    """The states y, shape (n,), given a random key, the `Inputs`, the covariates and θ."""

    name = "states"
    ndim_supp = 1
    _print_name = ("States", "\\operatorname{States}")
    step: Step
    student: bool
    #: `Transition.description`, if the function is one.
    description: Any = None


class ObservationRV(SymbolicRandomVariable):
    """The data z, shape (n,), given a key, y, the declared data and the reading's parameters."""

    name = "state_space"
    ndim_supp = 0
    _print_name = ("StateSpace", "\\operatorname{StateSpace}")
    reading: Reading
    log: bool
    #: The data as they were declared, and the known future of each input that has one.
    series: TimeSeries
    futures: dict[str, Floats]
    #: How many of the first states have a prior that was taken from those data.
    empirical_lags: int


def _simulator_op(op_class: Any, draw: Any, dtype: str, inputs: list[Any], shape_from: int) -> Any:
    """An op that calls `draw` in NumPy. Its output has the shape of ``inputs[shape_from]``."""
    inner = [item.type() for item in inputs]
    output = pt.specify_shape(Blackbox(draw, dtype, 1)(*inner), inner[shape_from].shape)
    return op_class(inputs=inner, outputs=[output], ndim_supp=op_class.ndim_supp)


def states_variable(step: Step, student: bool, state_inputs: Inputs, others: list[Any]) -> Any:
    """The random variable y_1, …, y_n. `others` are the covariates and then the parameters."""
    inputs = [declaration.random_key(), *state_inputs, *others]
    draw = functools.partial(_draw_states, step, student)
    op = _simulator_op(StatesRV, draw, "float64", inputs, 1 + Inputs._fields.index("centres"))
    op.step, op.student = step, student
    return op(*inputs)


def data_variable(states: Any, data: Any, reading: Reading, at: list[Any], log: bool) -> Any:
    """The random variable z_1, …, z_n."""
    inputs = [declaration.random_key(), states, data, *at]
    op = _simulator_op(
        ObservationRV, functools.partial(_draw_data, reading, log), data.dtype, inputs, 1
    )
    op.reading, op.log = reading, log
    return op(*inputs)


def _draw_states(step: Step, student: bool, *inputs: Any) -> Floats:
    """Simulate y from its prior, shape (n,)."""
    rng = np.random.default_rng(int(inputs[0]))
    state_inputs, others = split_inputs(inputs)
    n, lags, n_covariates = len(state_inputs.centres), step.lags, len(step.covariates)
    _check_lengths(
        n, {"sigma": state_inputs.sigma, **dict(zip(step.covariates, others, strict=False))}
    )
    y = state_inputs.sigma * (
        rng.standard_t(state_inputs.nu, n) if student else rng.standard_normal(n)
    )
    y[:lags] = state_inputs.first
    for i in range(lags, n):
        past = y[i - lags : i][::-1]
        covariates = [x[i] for x in others[:n_covariates]]
        y[i] += step.evaluate(False, [*past, *covariates, *others[n_covariates:]])[0]
    return y


def _draw_data(
    reading: Reading, log: bool, key: Any, working: Floats, _: Any, *at: Any
) -> np.ndarray:
    """Simulate z given the states, shape (n,). If `log`, the `working` states are logarithms."""
    _check_lengths(len(working), dict(zip(reading.parameters, at, strict=True)))
    parameters = Parameters(np.empty(0), 0.0, dict(zip(reading.parameters, at, strict=True)))
    states = np.exp(np.minimum(working, 700.0)) if log else working
    return reading.draw(parameters, states, np.random.default_rng(int(key)))


def _check_lengths(n: int, inputs: dict[str, Any]) -> None:
    for name, values in inputs.items():
        if np.ndim(values) and len(values) != n:
            raise ValueError(
                f"{name!r} now has {len(values)} values, and the StateSpace has {n} steps. To "
                "predict, leave its past in the model, and give its future to pmsym.forecast as "
                "covariates=."
            )


def _after_lags(value: Any, lags: int) -> Any:
    """The entries that belong to transitions, shape (n − lags,); a scalar stays as it is."""
    return value[lags:] if value.ndim else value


@_logprob.register(StatesRV)
def _states_logp(op: StatesRV, values: Any, *inputs: Any, **_: Any) -> Any:
    """log p(y_1, …, y_lags) + Σ_{i > lags} log p(y_i | y_{i−1}, …, y_{i−lags}), shape ()."""
    (y,) = values
    state_inputs, others = split_inputs(inputs)
    lags = op.step.lags
    mean, sigma = op.step.along(y, others)[0], _after_lags(state_inputs.sigma, lags)
    transition = (
        pm.StudentT.dist(state_inputs.nu, mu=mean, sigma=sigma)
        if op.student
        else pm.Normal.dist(mean, sigma)
    )
    return (
        pm.logp(state_inputs.first, y[:lags], warn_rvs=False).sum()
        + pm.logp(transition, y[lags:], warn_rvs=False).sum()
    )


@_logprob.register(ObservationRV)
def _data_logp(
    op: ObservationRV, values: Any, key: Any, working: Any, declared: Any, *settings: Any, **_: Any
) -> Any:
    """log p(z_i | y_i), shape (n,); 0 where a datum is missing."""
    data = values[0].astype("float64")
    at = dict(zip(op.reading.parameters, settings, strict=True))
    missing = pt.isnan(data)
    states = pt.exp(working) if op.log else working
    terms = pt.switch(missing, 0.0, op.reading.logp(at, pt.switch(missing, 1.0, data), states))
    in_model = not isinstance(getattr(working.owner, "op", None), StatesRV)
    if op.empirical_lags and in_model and not _same_data(data, declared):
        lags = op.empirical_lags
        terms = terms[:lags].inc(_prior_correction(op, at, working[:lags], declared, data))
    positive = [at[name] > 0 for name, ends in op.reading.ranges.items() if ends == (0, np.inf)]
    return check_parameters(terms, *positive, msg="a reading's scales > 0") if positive else terms


def _same_data(observed: Any, declared: Any) -> bool:
    """Whether two graphs of data are equal now, and will stay so under `pm.set_data`."""
    sources = [
        {x for x in graph_inputs([data]) if not isinstance(x, Constant)}
        for data in (observed, declared)
    ]
    now, then = map(declaration.evaluate, (observed, declared))
    return sources[0] == sources[1] and np.array_equal(now, then, equal_nan=True)


def _prior_correction(op: ObservationRV, at: dict[str, Any], first: Any, old: Any, new: Any) -> Any:
    """The log ratio of the empirical initial prior under `new` and `old` data, shape (lags,).

    `pm.observe` replaces only the observed variable, and the states cannot depend on that, since it
    depends on them. So only the observation density sees the new data, and it carries this term.
    """
    warnings.warn(
        "After pm.observe a StateSpace has the right posterior, but its sampler is still guided by "
        "the old data, and may mix slowly. Declare it with the new data, or use pm.Data.",
        stacklevel=1,
    )
    before, after = (
        pm.logp(
            pm.Normal.dist(*empirical_moments(guide_graph(op.reading, at, data, op.log))), first
        )
        for data in (old, new)
    )
    return after - before


class Whitened(Transform):
    """A non-centred parametrisation of the states, by a Gaussian approximation to p(y | z, θ).

    With f linearised and each observation replaced by its normal guide, the states are normal, with
    a mean m and a banded precision C·Cᵀ, where C is lower triangular. NUTS samples u, shape (n,):

        y = m + C⁻ᵀ·u,    u = Cᵀ·(y − m),    log|∂y/∂u| = −Σ_i log C_ii.

    m and C depend on the parameters and not on u, and cost O(n·lags²). For a linear Gaussian model
    u is exactly standard normal, so NUTS meets no funnel in either noise, and no ridge between the
    states and the parameters. Otherwise the approximation affects the speed, never the posterior.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, step: Step) -> None:
        self.step = step

    def _factored(self, normals: Any, inputs: Any) -> tuple[Any, Any]:
        """The guide's centres c, shape (n,), and the Cholesky factorisation, shape (lags + 3, n).

        The rows of the second are the lags + 1 bands of C from the diagonal outwards, then Cᵀ·(m −
        c), and last y − c at u = `normals`.
        """
        state_inputs, others = split_inputs(inputs)
        centres, prior_sd = state_inputs.centres, state_inputs.prior_sd
        lags = self.step.lags
        rounds = 1 if self.step.linear else _LINEARISATIONS
        padding = pt.zeros(lags)
        # A floor on σ, since the Cholesky factor loses all its digits if σ is tiny beside y.
        variance = _after_lags(state_inputs.sigma, lags) ** 2 + (1e-6 * prior_sd.max()) ** 2
        transition_precision = 1 / variance
        path = centres
        for k in range(rounds):
            # Linearise f about the path, and evaluate that linear function at the centres.
            mean, *slopes = self.step.along(path, others)
            if k > 0:
                for lag, slope in enumerate(slopes, 1):
                    mean += slope * (centres - path)[lags - lag : -lag]
            # The first `lags` entries of each row stand for the initial distribution.
            rows = [
                *(pt.concatenate([padding, slope]) for slope in slopes),
                pt.concatenate([padding + state_inputs.prior_mean, mean]) - centres,
                pt.concatenate(
                    [padding + prior_sd**-2, transition_precision + pt.zeros_like(centres[lags:])]
                ),
                state_inputs.precisions,
                normals if k == rounds - 1 else pt.zeros_like(centres),
            ]
            factored = _factor(pt.stack(rows))
            # Far from the posterior m may lie anywhere, so the next path is held within one sd of
            # the data from the centres.
            data_variance = centres.var() + 1e-12
            path = centres + factored[-1] / pt.sqrt(1 + factored[-1] ** 2 / data_variance)
        return centres, factored

    def backward(self, value: Any, *inputs: Any) -> Any:
        centres, factored = self._factored(value, inputs)
        return pt.specify_shape(centres + factored[-1], value.type.shape)

    def forward(self, value: Any, *inputs: Any) -> Any:
        centres, factored = self._factored(pt.zeros_like(value), inputs)
        # u = Cᵀ·(y − c) − Cᵀ·(m − c), a band of C at a time.
        departures = value - centres
        normals = factored[0] * departures - factored[-2]
        for lag in range(1, self.step.lags + 1):
            normals = normals[:-lag].inc((factored[lag] * departures)[lag:])
        return pt.specify_shape(normals, value.type.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.log(self._factored(value, inputs)[1][0]).sum()


@_default_transform.register(StatesRV)
def _whitened(op: StatesRV, rv: Any) -> Whitened:
    return Whitened(op.step)


@_support_point.register(StatesRV)
def _states_support_point(op: StatesRV, rv: Any, *inputs: Any) -> Any:
    """Start at u = 0, the approximate posterior mean of the states given the parameters."""
    if (
        op.description is not None
    ):  # Its step method finds its own start, and this compiles at once.
        return split_inputs(inputs)[0].centres
    return Whitened(op.step).backward(pt.zeros_like(split_inputs(inputs)[0].centres), *inputs)


@_support_point.register(ObservationRV)
def _data_support_point(op: ObservationRV, rv: Any, *_: Any) -> Any:
    return pt.ones_like(rv)
