"""The two random variables of a `StateSpace`: its states, and the data that are read from them."""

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
#: How often a nonlinear step is made linear: about the data, and then about the last round's mean.
_ROUNDS = 2


class Inputs(NamedTuple):
    """What the states hang on. Only the transform reads the last four."""

    #: The law of the first states.
    first: Any
    sigma: Any
    nu: Any
    #: The mean and the sd of that law; where each datum puts its state, and with what precision.
    prior_mean: Any
    prior_sd: Any
    centres: Any
    precisions: Any


def parted(inputs: Any) -> tuple[Inputs, Any]:
    """Give the `Inputs` of the states' node, and then its covariates and parameters."""
    count = 1 + len(Inputs._fields)
    return Inputs(*inputs[1:count]), inputs[count:]


class StatesRV(SymbolicRandomVariable):
    """The states, given a key, the `Inputs`, the covariates and the step's parameters."""

    name = "states"
    ndim_supp = 1
    _print_name = ("States", "\\operatorname{States}")
    step: Step
    student: bool


class ReadRV(SymbolicRandomVariable):
    """The data, given a key, the states, the data as declared, and the reading's parameters."""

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


def _made(kind: Any, draw: Any, dtype: str, inputs: list[Any], like: int) -> Any:
    """Give the operator of a vector that `draw` makes in NumPy, as long as one of the inputs."""
    inner = [item.type() for item in inputs]
    output = pt.specify_shape(Blackbox(draw, dtype, 1)(*inner), inner[like].shape)
    return kind(inputs=inner, outputs=[output], ndim_supp=kind.ndim_supp)


def states_variable(step: Step, student: bool, own: Inputs, others: list[Any]) -> Any:
    """Give the states."""
    inputs = [declaration.random_key(), *own, *others]
    draw = functools.partial(_draw_states, step, student)
    op = _made(StatesRV, draw, "float64", inputs, 1 + Inputs._fields.index("centres"))
    op.step, op.student = step, student
    return op(*inputs)


def data_variable(states: Any, data: Any, reading: Reading, at: list[Any], log: bool) -> Any:
    """The random variable z_1, …, z_n."""
    inputs = [declaration.random_key(), states, data, *at]
    op = _made(ReadRV, functools.partial(_draw_data, reading, log), data.dtype, inputs, 1)
    op.reading, op.log = reading, log
    return op(*inputs)


def _draw_states(step: Step, student: bool, *inputs: Any) -> Floats:
    rng, (own, others) = np.random.default_rng(int(inputs[0])), parted(inputs)
    n, lags, count = len(own.centres), step.lags, len(step.covariates)
    _check_lengths(n, {"sigma": own.sigma, **dict(zip(step.covariates, others, strict=False))})
    y = own.sigma * (rng.standard_t(own.nu, n) if student else rng.standard_normal(n))
    y[:lags] = own.first
    for i in range(lags, n):
        now = [*y[i - lags : i][::-1], *(x[i] for x in others[:count]), *others[count:]]
        y[i] += step.evaluate(False, now)[0]
    return y


def _draw_data(
    reading: Reading, log: bool, key: Any, working: Floats, _: Any, *at: Any
) -> np.ndarray:
    _check_lengths(len(working), dict(zip(reading.parameters, at, strict=True)))
    own = Parameters(np.empty(0), 0.0, dict(zip(reading.parameters, at, strict=True)))
    states = np.exp(np.minimum(working, 700.0)) if log else working
    return reading.draw(own, states, np.random.default_rng(int(key)))


def _check_lengths(n: int, inputs: dict[str, Any]) -> None:
    for name, values in inputs.items():
        if np.ndim(values) and len(values) != n:
            raise ValueError(
                f"{name!r} now has {len(values)} values, and the StateSpace has {n} steps. To "
                "predict, leave its past in the model, and give its future to pmsym.forecast as "
                "covariates=."
            )


def _later(value: Any, lags: int) -> Any:
    return value[lags:] if value.ndim else value


@_logprob.register(StatesRV)
def _states_logp(op: StatesRV, values: Any, *inputs: Any, **_: Any) -> Any:
    (y,), (own, others), lags = values, parted(inputs), op.step.lags
    mean, sigma = op.step.along(y, others)[0], _later(own.sigma, lags)
    noise = (
        pm.StudentT.dist(own.nu, mu=mean, sigma=sigma)
        if op.student
        else pm.Normal.dist(mean, sigma)
    )
    return (
        pm.logp(own.first, y[:lags], warn_rvs=False).sum()
        + pm.logp(noise, y[lags:], warn_rvs=False).sum()
    )


@_logprob.register(ReadRV)
def _data_logp(
    op: ReadRV, values: Any, key: Any, working: Any, declared: Any, *settings: Any, **_: Any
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
        terms = terms[:lags].inc(_exchanged_prior(op, at, working[:lags], declared, data))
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


def _exchanged_prior(op: ReadRV, at: dict[str, Any], first: Any, old: Any, new: Any) -> Any:
    """The log ratio of the first states' empirical prior under `new` data to that under `old`.

    `pm.observe` replaces the observed variable alone, and the states cannot depend on that, since
    it depends on them. So only this density sees the new data, and it makes the exchange.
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
    """Holds the states as standard normals, under the model made linear about its likeliest path.

    For a linear model with normal noises that is exact, so NUTS meets no funnel in either noise,
    and no ridge between the states and the parameters. For any other it is only a good guess,
    which changes the speed and never the posterior.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, step: Step) -> None:
        self.step = step

    def _factored(self, normals: Any, inputs: Any) -> tuple[Any, Any]:
        (own, others), lags = parted(inputs), self.step.lags
        path, none, rounds = own.centres, pt.zeros(lags), 1 if self.step.linear else _ROUNDS
        # A noise that is far smaller than the states would leave the factor no digits.
        steps = 1 / (_later(own.sigma, lags) ** 2 + (1e-6 * own.prior_sd.max()) ** 2)
        for k in range(rounds):
            mean, *slopes = self.step.along(path, others)
            for lag, slope in enumerate(slopes if k else [], 1):
                mean += slope * (own.centres - path)[lags - lag : -lag]
            lines = [
                *(pt.concatenate([none, slope]) for slope in slopes),
                pt.concatenate([none + own.prior_mean, mean]) - own.centres,
                pt.concatenate(
                    [none + own.prior_sd**-2, steps + pt.zeros_like(own.centres[lags:])]
                ),
                own.precisions,
                normals if k == rounds - 1 else pt.zeros_like(own.centres),
            ]
            factored = _factor(pt.stack(lines))
            # Far from the posterior that mean may lie anywhere, so it is kept near the data.
            reach = own.centres.var() + 1e-12
            path = own.centres + factored[-1] / pt.sqrt(1 + factored[-1] ** 2 / reach)
        return own.centres, factored

    def backward(self, value: Any, *inputs: Any) -> Any:
        centres, factored = self._factored(value, inputs)
        return pt.specify_shape(centres + factored[-1], value.type.shape)

    def forward(self, value: Any, *inputs: Any) -> Any:
        centres, factored = self._factored(pt.zeros_like(value), inputs)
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
def _likeliest(op: StatesRV, rv: Any, *inputs: Any) -> Any:
    return Whitened(op.step).backward(pt.zeros_like(parted(inputs)[0].centres), *inputs)


@_support_point.register(ReadRV)
def _ones(op: ReadRV, rv: Any, *_: Any) -> Any:
    return pt.ones_like(rv)
