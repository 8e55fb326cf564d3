"""The declaration of a `StateSpace`, and the checks of what it is given."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.subtensor import Subtensor

from pmsym._common import Booleans, Floats, whole_number
from pmsym.model import declaration
from pmsym.model.per_step import check_dimension, labelled_by, on_clock, per_step
from pmsym.model.state_space import several
from pmsym.model.state_space.first_states import first_states, guide_graph
from pmsym.model.state_space.inputs import Inputs, split_inputs
from pmsym.model.state_space.noises import soften
from pmsym.model.state_space.step import Step, Transition, columns_of
from pmsym.model.state_space.variables import data_variable, states_variable
from pmsym.readings import LogNormal, Normal, Reading
from pmsym.readings.joint import each_reading, each_setting, for_each_variable
from pmsym.timeseries import TimeSeries


class StateSpace(pm.Distribution):
    """Values or counts read from y_i = function(y_{i−1}, …, y_{i−lags}, covariates) + sigma·ε_i.

    It adds the observed variable `name`, and the states as ``name + "_state"``. NUTS samples those,
    so it takes some dynamic noise: for chaos with almost none, use `Measured`. If the function is a
    learned map, `LearnedGibbs` samples them.

    If the data have a column for each of several variables, each state is a vector. A column that
    is all NaN is a variable that was never observed.

    Parameters
    ----------
    name
        The variable's name.
    function
        Takes the last `lags` states, the newest first, and then the covariates by name. It gives
        the next state's mean, in PyTensor, and may use any of the model's variables. For several
        variables it takes vectors, and gives a vector or a list.
    sigma
        The noise of each step: a number or a variable, or one for each datum. For several
        variables it is one for all, or one for each.
    reading
        From `pmsym.readings`. Its parameters may be variables, and may have a value for each datum.
        Several variables may have a list, or a dict by column, with None for one that is hidden.
    observed
        z_1, …, z_n, with NaN where one is missing. A pandas Series or DataFrame is put on its
        clock.
    lags
        How many past states the function reads.
    covariates
        Data or variables, by name, with a value for each datum. Entry i acts on the state that
        datum i reads, so the first `lags` entries are not used. A Series is matched to the data by
        its labels, and any later values are its future. An array goes with the rows as given.
    log
        Whether the states are logarithms, so that the reading sees their exponentials; for all
        the variables, or for each.
    nu
        If given, the noise is Student's with so many degrees of freedom, and `sigma` is its scale.
    init_dist
        The prior of the first `lags` states: an unnamed distribution, for each or for all. By
        default each is normal, with the mean of the states that the data point to, and three times
        their sd. With no data it is standard normal, and for a learned map it is that of
        `estimate`.
    steps, shape, dims
        As for `Itinerary`. Several variables have a second axis.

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
        like = labelled_by(model, names, observed)
        labels = model.coords.get(names[1]) if names and len(names) > 1 else None
        rv, data = cls._variable(*arguments, like=like, labels=labels, **options)
        op = rv.owner.op
        if names:
            check_dimension(model, names[0], len(op.series), op.series)
        if observed is not None:
            soften(model, _noises(rv, data))
        names = names or (declaration.step_dimension(model, f"{name}_step", data, 1),)
        if variables := op.series.variables:
            names = (*names, model.name_for(f"{name}_variable"))[:2]
            _add_variables(model, names[1], variables)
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
        reading: Any = None,
        *,
        lags: int = 1,
        covariates: Mapping[str, Any] | None = None,
        log: Any = False,
        nu: Any = None,
        init_dist: Any = None,
        steps: int | None = None,
        shape: Any = None,
        like: Any = None,
        labels: Any = None,
    ) -> tuple[Any, Any]:
        """The observed random variable, and its data as a tensor; both of shape (n,).

        `like` holds the observed data, if any, and `labels` those of any second dimension. The
        states are the variable's second input.
        """
        declaration.require_float64()
        lags, series = whole_number("lags", lags, 1), on_clock(like)
        variables = several.names(series, reading, shape, labels)
        reading = several.checked_reading(reading, variables)
        data, values = _data(series.values, reading, steps, shape)
        series = replace(series, values=values, columns=variables or series.columns)
        series.require_few_variables()
        has_datum = ~np.isnan(series.table).T
        seen = [bool(row.any()) for row in has_datum]
        several.require_readings(reading, seen)
        log = list(map(bool, for_each_variable("log", log, variables))) if variables else bool(log)
        if len(values) <= lags:
            raise ValueError(f"lags = {lags} takes more than {len(values)} data. Use fewer lags.")
        if like is not None:
            series.require_moderate_size()

        given = dict(covariates if covariates is not None else {})
        sigma, aligned = _aligned(series, lags, given, sigma, reading, has_datum | (like is None))
        paths = {name: _as_path(aligned[name][0], data) for name in given}
        at = {name: aligned[name][0] for name in reading.parameters}

        reading = several.without_variables(reading)
        # This refuses a reading that has no density.
        for own, settings, column in zip(
            each_reading(reading), each_setting(reading, at), columns_of(data), strict=True
        ):
            own.logp(settings, column, column.astype("float64"))
        guide = guide_graph(reading, at, pt.constant(values) if like is None else data, log)
        step, parameters = Step.traced(function, lags, paths, guide.centres)
        if isinstance(function, Transition) and init_dist is None:
            init_dist = function.first_states()
        first = first_states(init_dist, guide, seen, (lags, *step.shape))
        if variables:  # With no data to point anywhere, f is first linearised at the prior's mean.
            prior_means = (first.mean + pt.zeros((lags, len(variables))))[-1]
            guide = guide._replace(centres=pt.switch(np.array(seen), guide.centres, prior_means))
        degrees_of_freedom = declaration.scalar("nu", 1.0 if nu is None else nu)
        inputs = Inputs(first.dist, sigma, degrees_of_freedom, first.mean, first.sd, *guide)
        states = states_variable(step, nu is not None, inputs, [*paths.values(), *parameters])
        states.owner.op.description = (
            function.description if isinstance(function, Transition) else None
        )

        rv = data_variable(states, data, reading, list(at.values()), log)
        rv.owner.op.series, rv.owner.op.seen = series, seen
        rv.owner.op.futures = {name: future for name, (_, future) in aligned.items()}
        rv.owner.op.empirical_lags = lags if init_dist is None and like is not None else 0
        return rv, data


def _aligned(
    series: TimeSeries,
    lags: int,
    covariates: dict[str, Any],
    sigma: Any,
    reading: Reading,
    has_datum: Booleans,
) -> tuple[Any, dict[str, tuple[Any, Floats]]]:
    """σ; and by name all that may change from step to step, each with its known future.

    The transition needs its inputs from step `lags` on, and a reading only where its variable has
    a datum. `has_datum` has shape (D, n).
    """
    if reserved := covariates.keys() & {"sigma", "nu", *reading.parameters}:
        raise ValueError(
            f"The model has a {reserved.pop()!r} already. Call the covariate otherwise."
        )
    has_transition = np.arange(len(series)) >= lags
    aligned = {
        k: per_step(f"The covariate {k!r}", x, series, has_transition)
        for k, x in covariates.items()
    }
    if series.variables:
        sigma = several.sigmas(sigma, series.variables)
    else:
        aligned["sigma"] = per_step("sigma", sigma, series, has_transition)
        sigma = aligned["sigma"][0]
    by_variable = each_setting(reading, {name: name for name in reading.parameters})
    for names, needed in zip(by_variable, has_datum, strict=True):
        aligned |= {k: per_step(k, reading.parameters[k], series, needed) for k in names.values()}
    if isinstance(sigma, Constant) and np.any(
        np.broadcast_to(sigma.data, series.values.shape)[lags:] <= 0
    ):
        raise ValueError("sigma must be positive. For no dynamic noise, use Measured.")
    return sigma, aligned


def _as_path(covariate: Any, data: Any) -> Any:
    """A covariate broadcast to shape (n,)."""
    return covariate if covariate.ndim else covariate + pt.zeros(data.shape[:1])


def _add_variables(model: pm.Model, dimension: str, variables: tuple[str, ...]) -> None:
    """Add the variables' dimension to a model, or refuse one that would mislabel them."""
    if dimension not in model.dim_lengths:
        return model.add_coord(dimension, variables)
    labels = model.coords[dimension]
    if labels is not None and tuple(map(str, labels)) != variables:
        raise ValueError(
            f"The dimension {dimension!r} has the labels {list(labels)}, and the data have the "
            f"columns {list(variables)}. Put them in the same order."
        )


def _noises(rv: Any, data: Any) -> list[tuple[Any, float]]:
    """σ and the observation sd of each variable, with their typical sizes; or none.

    That size is the sd of the first differences: of the guide's centres for σ, and of the data for
    the observation sd. An entry of a vector over several variables is listed as that vector.
    """
    op, (_, states, _, *settings) = rv.owner.op, rv.owner.inputs
    readings, inputs = each_reading(op.reading), split_inputs(states.owner.inputs)[0]
    if not (all(op.seen) and all(isinstance(x, Normal | LogNormal) for x in readings)):
        return []
    changes = np.diff(declaration.prior_draws(inputs.centres, 9), axis=1)
    noises = [(inputs.sigma, size) for size in np.ravel(np.median(changes.std(axis=1), axis=0))]
    at = each_setting(op.reading, dict(zip(op.reading.parameters, settings, strict=True)))
    for reading, own, column in zip(readings, at, columns_of(data), strict=True):
        values, sd = declaration.evaluate(column).astype(float), own["sd"]
        values = np.log(values[values > 0]) if isinstance(reading, LogNormal) else values
        if len(readings) > 1 and isinstance(getattr(sd.owner, "op", None), Subtensor):
            sd = sd.owner.inputs[0]
        noises.append((sd, np.std(np.diff(values[~np.isnan(values)]))))
    return noises


def _data(like: Any, reading: Reading, steps: int | None, shape: Any) -> tuple[Any, Floats]:
    """The data as a graph's input, and their values now, which are all NaN if there are none."""
    count = len(each_reading(reading))
    if like is None:
        blank = declaration.placeholder(steps, shape[:1] if shape and count > 1 else shape)
        blank = pt.constant(np.tile(blank.data[:, None], count)) if count > 1 else blank
        blank = blank if reading.discrete else blank.astype("float64")
        return blank, np.full(blank.type.shape, np.nan)
    if isinstance(like, Variable):
        values = reading.check(declaration.evaluate(like))
        return pt.specify_shape(like, (None, count)) if count > 1 else like, values
    values = reading.check(like)
    integer = reading.discrete and not np.isnan(values).any()
    return pt.constant(values.astype(np.int64) if integer else values), values
