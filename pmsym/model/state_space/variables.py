"""The two random variables of a `StateSpace`, and their log densities.

    y_1, …, y_lags ~ the initial distribution
    y_i = f(y_{i−1}, …, y_{i−lags}; x_i; θ) + σ_i·ε_i    (`StatesRV`)
    z_i ~ p(z_i | y_i)                                   (`ObservationRV`)

ε_i is standard normal or Student's t. The observation model p(z | y) is a `Reading`.

For D variables, the states, the data, the guide and σ gain a last axis of that length, which the
shapes here leave out. σ is then the same at every step, and Student's t is the multivariate one.
"""

import functools
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pmsym._common import Floats
from pmsym._compat.blackbox import Blackbox
from pmsym.model import declaration
from pmsym.model.state_space.first_states import empirical_prior, guide_graph
from pmsym.model.state_space.inputs import Inputs, after_lags, split_inputs
from pmsym.model.state_space.step import Step, columns_of, from_columns
from pmsym.model.state_space.whitening import Whitened
from pmsym.readings import Parameters, Reading
from pmsym.readings.joint import Hidden, each_reading, each_setting
from pmsym.timeseries import TimeSeries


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
    #: Whether the states are logarithms: one flag, or one for each variable.
    log: Any
    #: The data as they were declared, and the known future of each input that has one.
    series: TimeSeries
    futures: dict[str, Floats]
    #: How many of the first states have a prior that was taken from those data.
    empirical_lags: int
    #: Whether each variable had any data.
    seen: list[bool]


def _simulator_op(op_class: Any, draw: Any, dtype: str, inputs: list[Any], shape_from: int) -> Any:
    """An op that calls `draw` in NumPy. Its output has the shape of ``inputs[shape_from]``."""
    inner = [item.type() for item in inputs]
    like = inner[shape_from]
    output = pt.specify_shape(Blackbox(draw, dtype, like.ndim)(*inner), like.shape)
    return op_class(inputs=inner, outputs=[output], ndim_supp=op_class.ndim_supp and like.ndim)


def states_variable(step: Step, student: bool, state_inputs: Inputs, others: list[Any]) -> Any:
    """The random variable y_1, …, y_n. `others` are the covariates and then the parameters."""
    inputs = [declaration.random_key(), *state_inputs, *others]
    draw = functools.partial(_draw_states, step, student)
    op = _simulator_op(StatesRV, draw, "float64", inputs, 1 + Inputs._fields.index("centres"))
    op.step, op.student = step, student
    return op(*inputs)


def data_variable(states: Any, data: Any, reading: Reading, at: list[Any], log: Any) -> Any:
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
    sigma = {} if step.shape else {"sigma": state_inputs.sigma}
    _check_lengths(n, sigma | dict(zip(step.covariates, others, strict=False)))
    noise = rng.standard_normal((n, step.size))
    if student:
        noise *= np.sqrt(state_inputs.nu / rng.chisquare(state_inputs.nu, (n, 1)))
    y = state_inputs.sigma * noise.reshape(n, *step.shape)
    y[:lags] = state_inputs.first
    rows = y.reshape(n, -1)
    for i in range(lags, n):
        covariates = [x[i] for x in others[:n_covariates]]
        arguments = [*rows[i - lags : i][::-1].ravel(), *covariates, *others[n_covariates:]]
        for k in range(step.size):
            rows[i, k] += step.evaluate(False, [arguments[j] for j in step.orders[k]], k)[0]
    return y


def _draw_data(
    reading: Reading, log: Any, key: Any, working: Floats, _: Any, *at: Any
) -> np.ndarray:
    """Simulate z given the states, shape (n,). If `log`, the `working` states are logarithms."""
    _check_lengths(len(working), dict(zip(reading.parameters, at, strict=True)))
    parameters = Parameters(np.empty(0), 0.0, dict(zip(reading.parameters, at, strict=True)))
    states = np.where(log, np.exp(np.minimum(working, 700.0)), working)
    return reading.draw(parameters, states, np.random.default_rng(int(key)))


def _check_lengths(n: int, inputs: dict[str, Any]) -> None:
    for name, values in inputs.items():
        if np.ndim(values) and len(values) != n:
            raise ValueError(
                f"{name!r} now has {len(values)} values, and the StateSpace has {n} steps. To "
                "predict, leave its past in the model, and give its future to pmsym.forecast as "
                "covariates=."
            )


def _student_logp(residuals: Any, sigma: Any, nu: Any) -> Any:
    """The log density of each row of residuals (n, D), under a multivariate t with scales σ."""
    size = sigma.shape[0]
    constant = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(nu * np.pi)
    kernel = (nu + size) / 2 * pt.log1p(pt.sum((residuals / sigma) ** 2, axis=1) / nu)
    terms = constant - pt.log(sigma).sum() - kernel
    return check_parameters(terms, nu > 0, sigma > 0, msg="nu > 0, sigma > 0")


@_logprob.register(StatesRV)
def _states_logp(op: StatesRV, values: Any, *inputs: Any, **_: Any) -> Any:
    """log p(y_1, …, y_lags) + Σ_{i > lags} log p(y_i | y_{i−1}, …, y_{i−lags}), shape ()."""
    (y,) = values
    state_inputs, others = split_inputs(inputs)
    lags = op.step.lags
    mean, sigma = op.step.means(y, others), after_lags(state_inputs.sigma, op.step)
    if not op.student:
        transitions = pm.logp(pm.Normal.dist(mean, sigma), y[lags:], warn_rvs=False)
    elif op.step.shape:
        transitions = _student_logp(y[lags:] - mean, sigma, state_inputs.nu)
    else:
        student = pm.StudentT.dist(state_inputs.nu, mu=mean, sigma=sigma)
        transitions = pm.logp(student, y[lags:], warn_rvs=False)
    return pm.logp(state_inputs.first, y[:lags], warn_rvs=False).sum() + transitions.sum()


def _column_logp(reading: Reading, at: dict[str, Any], data: Any, working: Any, log: bool) -> Any:
    """One variable's terms of `_data_logp`."""
    if isinstance(reading, Hidden):
        return pt.zeros_like(data)
    missing, states = pt.isnan(data), pt.exp(working) if log else working
    return pt.switch(missing, 0.0, reading.logp(at, pt.switch(missing, 1.0, data), states))


@_logprob.register(ObservationRV)
def _data_logp(
    op: ObservationRV, values: Any, key: Any, working: Any, declared: Any, *settings: Any, **_: Any
) -> Any:
    """log p(z_i | y_i), shape (n,); 0 where a datum is missing."""
    data = values[0].astype("float64")
    at = dict(zip(op.reading.parameters, settings, strict=True))
    shape = None, *declared.type.shape[1:]
    data, states = (pt.specify_shape(x, shape) if x.ndim > 1 else x for x in (data, working))
    readings, own = each_reading(op.reading), each_setting(op.reading, at)
    columns = map(
        _column_logp, readings, own, columns_of(data), columns_of(states), np.ravel(op.log)
    )
    terms = from_columns(list(columns))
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
            pm.Normal.dist(*empirical_prior(guide_graph(op.reading, at, data, op.log), op.seen)),
            first,
        )
        for data in (old, new)
    )
    return after - before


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
