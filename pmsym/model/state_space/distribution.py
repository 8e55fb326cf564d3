"""The declaration of a `StateSpace`, and the checks of what it is given."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph.basic import Constant, Variable

from pmsym._common import Floats, whole_number
from pmsym.model import declaration
from pmsym.model.per_step import check_dimension, labelled_by, on_clock, per_step
from pmsym.model.state_space.first_states import first_states, guide_graph
from pmsym.model.state_space.noises import soften
from pmsym.model.state_space.step import Step, Transition
from pmsym.model.state_space.variables import Inputs, data_variable, split_inputs, states_variable
from pmsym.readings import LogNormal, Normal, Reading, Symbols


class StateSpace(pm.Distribution):
    """Values or counts read from y_i = function(y_{i−1}, …, y_{i−lags}, covariates) + sigma·ε_i.

    It adds the observed variable `name`, and the states as ``name + "_state"``. NUTS samples those,
    so it takes some dynamic noise: for chaos with almost none, use `Measured`. If the function is a
    learned map, `LearnedGibbs` samples them.

    Parameters
    ----------
    name
        The variable's name.
    function
        Takes the last `lags` states, the newest first, and then the covariates by name. It gives
        the next state's mean, in PyTensor, and may use any of the model's variables.
    sigma
        The noise of each step: a number or a variable, or one for each datum.
    reading
        From `pmsym.readings`. Its parameters may be variables, and may have a value for each datum.
    observed
        z_1, …, z_n, with NaN where one is missing. A pandas Series is put on its clock.
    lags
        How many past states the function reads.
    covariates
        Data or variables, by name, with a value for each datum. Entry i acts on the state that
        datum i reads, so the first `lags` entries are not used. A Series is matched to the data by
        its labels, and any later values are its future. An array goes with the rows as given.
    log
        Whether the states are logarithms, so that the reading sees their exponentials.
    nu
        If given, the noise is Student's with so many degrees of freedom, and `sigma` is its scale.
    init_dist
        The prior of the first `lags` states: an unnamed distribution, for each or for all. By
        default each is normal, with the mean of the states that the data point to, and three times
        their sd. With no data it is standard normal, and for a learned map it is that of
        `estimate`.
    steps, shape, dims
        As for `Itinerary`.

    Returns
    -------
    TensorVariable
        z_1, …, z_n.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     a, b, sigma = pm.Normal("a", 0, 3), pm.Normal("b"), pm.HalfNormal("sigma")
    ...     z = pmsym.StateSpace(
    ...         "z", lambda last: a + b * last, sigma,
    ...         reading=pmsym.readings.Poisson(1), log=True, observed=[18, 10, 9, 14, 17],
    ...     )
    >>> [variable.name for variable in model.basic_RVs]
    ['a', 'b', 'sigma', 'z_state', 'z']
    """

    def __new__(
        cls, name: str, *arguments: Any, observed: Any = None, dims: Any = None, **options: Any
    ) -> Any:
        model, names = pm.modelcontext(None), convert_dims(dims)
        if observed is None and names and not {"steps", "shape"} & set(options):
            options["steps"] = int(declaration.evaluate(model.dim_lengths[names[0]]))
        rv, data = cls._variable(*arguments, like=labelled_by(model, names, observed), **options)
        if names:
            check_dimension(model, names[0], len(rv.owner.op.series), rv.owner.op.series)
        if observed is not None and isinstance(rv.owner.op.reading, Normal | LogNormal):
            soften(model, _noises(rv, data))
        names = names or (declaration.step_dimension(model, f"{name}_step", data, 1),)
        model.register_rv(rv.owner.inputs[1], f"{name}_state", dims=names)
        rv = model.register_rv(rv, name, observed=None if observed is None else data, dims=names)
        if isinstance(function := options.get("function", next(iter(arguments), None)), Transition):
            function.adopt(model)
        return rv

    @classmethod
    def dist(cls, *arguments: Any, **options: Any) -> Any:
        """Return the distribution outside any model, to draw `steps` data from."""
        return cls._variable(*arguments, **options)[0]

    @staticmethod
    def _variable(
        function: Callable[..., Any],
        sigma: Any,
        reading: Reading | None = None,
        *,
        lags: int = 1,
        covariates: Mapping[str, Any] | None = None,
        log: bool = False,
        nu: Any = None,
        init_dist: Any = None,
        steps: int | None = None,
        shape: Any = None,
        like: Any = None,
    ) -> tuple[Any, Any]:
        """The observed random variable, and its data as a tensor; both of shape (n,).

        `like` holds the observed data, if any. The states are the variable's second input.
        """
        if not isinstance(reading, Reading) or isinstance(reading, Symbols):
            raise ValueError("StateSpace needs a reading, such as pmsym.readings.Normal(0.1).")
        declaration.require_float64()
        lags, series = whole_number("lags", lags, 1), on_clock(like)
        data, values = _data(series.values, reading, steps, shape)
        series = series.with_values(values)
        if len(values) <= lags:
            raise ValueError(f"lags = {lags} takes more than {len(values)} data. Use fewer lags.")
        if like is not None:
            series.require_moderate_size()

        given = dict(covariates if covariates is not None else {})
        if reserved := given.keys() & {"sigma", "nu", *reading.parameters}:
            raise ValueError(
                f"The model has a {reserved.pop()!r} already. Call the covariate otherwise."
            )
        # The transition needs its inputs from step `lags` on, and the reading only at a datum.
        has_transition = np.arange(len(values)) >= lags
        has_datum = ~np.isnan(values) | (like is None)
        aligned = {
            k: per_step(f"The covariate {k!r}", x, series, has_transition) for k, x in given.items()
        }
        aligned["sigma"] = per_step("sigma", sigma, series, has_transition)
        aligned |= {k: per_step(k, x, series, has_datum) for k, x in reading.parameters.items()}
        sigma = aligned["sigma"][0]
        if (
            isinstance(sigma, Constant)
            and (np.broadcast_to(sigma.data, len(values)) <= 0)[lags:].any()
        ):
            raise ValueError("sigma must be positive. For no dynamic noise, use Measured.")
        paths = {name: _as_path(aligned[name][0], data) for name in given}
        at = {name: aligned[name][0] for name in reading.parameters}

        reading = copy.copy(reading)
        reading.parameters = dict.fromkeys(at, "auto")  # An operator must hold no variable.
        reading.logp(at, data, data.astype("float64"))  # Refuses a reading that has no density.
        guide = guide_graph(reading, at, pt.constant(values) if like is None else data, log)
        step, parameters = Step.traced(function, lags, paths, guide.centres)
        if isinstance(function, Transition) and init_dist is None:
            init_dist = function.first_states()
        first = first_states(init_dist, None if like is None else guide, lags)
        degrees_of_freedom = declaration.scalar("nu", 1.0 if nu is None else nu)
        inputs = Inputs(first.dist, sigma, degrees_of_freedom, first.mean, first.sd, *guide)
        states = states_variable(step, nu is not None, inputs, [*paths.values(), *parameters])
        states.owner.op.description = (
            function.description if isinstance(function, Transition) else None
        )

        rv = data_variable(states, data, reading, list(at.values()), log)
        rv.owner.op.series = series
        rv.owner.op.futures = {name: future for name, (_, future) in aligned.items()}
        rv.owner.op.empirical_lags = lags if init_dist is None and like is not None else 0
        return rv, data


def _as_path(covariate: Any, data: Any) -> Any:
    """A covariate broadcast to shape (n,)."""
    return covariate if covariate.ndim else covariate + pt.zeros(data.shape)


def _noises(rv: Any, data: Any) -> list[tuple[Any, float]]:
    """σ and the observation sd, each with its typical size.

    That is the sd of the first differences: of the guide's centres for σ, and of the data for the
    observation sd.
    """
    _, states, _, sd, *_ = rv.owner.inputs
    inputs = split_inputs(states.owner.inputs)[0]
    centres = declaration.prior_draws(inputs.centres, 9)
    values = declaration.evaluate(data).astype(float)
    values = np.log(values[values > 0]) if isinstance(rv.owner.op.reading, LogNormal) else values
    return [
        (inputs.sigma, float(np.median(np.std(np.diff(centres), axis=1)))),
        (sd, float(np.std(np.diff(values[~np.isnan(values)])))),
    ]


def _data(like: Any, reading: Reading, steps: int | None, shape: Any) -> tuple[Any, Floats]:
    """The data as a graph's input, and their values now, which are all NaN if there are none."""
    if like is None:
        blank = declaration.placeholder(steps, shape)
        blank = blank if reading.discrete else blank.astype("float64")
        return blank, np.full(blank.type.shape, np.nan)
    if isinstance(like, Variable):
        return like, reading.check(declaration.evaluate(like))
    values = reading.check(like)
    integer = reading.discrete and not np.isnan(values).any()
    return pt.constant(values.astype(np.int64) if integer else values), values
