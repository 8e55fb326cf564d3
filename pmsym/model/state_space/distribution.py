"""The declaration of a `StateSpace`, and the checks of what it is given."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, convert_dims
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Variable

from pmsym._common import Floats, announce, whole_number
from pmsym.files.clock import Clock, timeline
from pmsym.files.series.indexes import by_position
from pmsym.model import declaration
from pmsym.model.state_space import densities
from pmsym.model.state_space.noises import soften
from pmsym.model.state_space.step import Step
from pmsym.model.state_space.variables import Inputs, data_variable, parted, states_variable
from pmsym.readings import CustomReading, LogNormal, Normal, Parameters, Reading, Symbols

#: The default sd of the first states, in that of all the states that the data point to.
_VAGUE = 3.0


class StateSpace(pm.Distribution):
    """Values or counts read from y_i = function(y_{i−1}, …, y_{i−lags}, covariates) + sigma·ε_i.

    It adds the observed variable `name`, and the states as ``name + "_state"``. NUTS samples those,
    so it takes some dynamic noise: for chaos with almost none, use `Measured`.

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
        datum i reads, so the first `lags` entries are not used.
    log
        Whether the states are logarithms, so that the reading sees their exponentials.
    nu
        If given, the noise is Student's with so many degrees of freedom, and `sigma` is its scale.
    init_dist
        The prior of the first `lags` states: an unnamed distribution, for each or for all. By
        default each is normal, with the mean of the states that the data point to, and three times
        their sd. With no data it is standard normal.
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
        rv, data = cls._variable(*arguments, like=observed, **options)
        if names and (length := model.dim_lengths.get(names[0])) is not None:
            _check_length(f"The dimension {names[0]!r}", int(declaration.evaluate(length)), data)
        if observed is not None and isinstance(rv.owner.op.reading, Normal | LogNormal):
            soften(model, _noises(rv, data))
        names = names or (declaration.step_dimension(model, f"{name}_step", data, 1),)
        model.register_rv(rv.owner.inputs[1], f"{name}_state", dims=names)
        return model.register_rv(rv, name, observed=None if observed is None else data, dims=names)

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
        if not isinstance(reading, Reading) or isinstance(reading, Symbols):
            raise ValueError("StateSpace needs a reading, such as pmsym.readings.Normal(0.1).")
        declaration.require_float64()
        lags, timed = whole_number("lags", lags, 1), by_position(like)
        announce(timed.notices)
        data, values = _data(timed.data, reading, steps, shape)
        if len(values) <= lags:
            raise ValueError(f"lags = {lags} takes more than {len(values)} data. Use fewer lags.")

        def per_step(name: str, setting: Any, unused: int = 0) -> Any:
            return _per_step(name, setting, data, timed.clock, unused)

        given = dict(covariates if covariates is not None else {})
        for key in given.keys() & {"sigma", "nu", *reading.parameters}:
            raise ValueError(f"The model has a {key!r} already. Call the covariate otherwise.")
        step, parameters = Step.traced(function, lags, list(given))
        paths = [
            per_step(f"The covariate {key!r}", x, lags) + pt.zeros(data.shape)
            for key, x in given.items()
        ]
        at = {name: per_step(name, setting) for name, setting in reading.parameters.items()}
        sigma = per_step("sigma", sigma, lags)
        centres, precisions = _guide(reading, at, data, values, log)
        first, mean, sd = _first_states(init_dist, centres, precisions, lags, like is not None)
        own = Inputs(
            first,
            sigma,
            declaration.scalar("nu", 1.0 if nu is None else nu),
            mean,
            sd,
            centres,
            precisions,
        )
        states = states_variable(step, nu is not None, own, [*paths, *parameters])
        reading = copy.copy(reading)
        reading.parameters = dict.fromkeys(at, "auto")  # An operator must hold no variable.
        densities.log_density(reading, at, data, states, log)  # Refuses one that has no gradient.
        rv = data_variable(states, reading, list(at.values()), log, data.dtype)
        rv.owner.op.column, rv.owner.op.clock = timed.column, timed.clock
        return rv, data


def _noises(rv: Any, data: Any) -> list[tuple[Any, float]]:
    """Give σ and the reading's sd, each with the sd of the changes in what it blurs."""
    (_, states, sd, *_), values = rv.owner.inputs, declaration.evaluate(data).astype(float)
    own = parted(states.owner.inputs)[0]
    values = np.log(values[values > 0]) if isinstance(rv.owner.op.reading, LogNormal) else values
    centres = np.std(np.diff(_drawn(own.centres, 9)), axis=1)
    return [
        (own.sigma, float(np.median(centres))),
        (sd, float(np.std(np.diff(values[values == values])))),
    ]


def _data(like: Any, reading: Reading, steps: int | None, shape: Any) -> tuple[Any, Floats]:
    """Give the data as a graph's input, and their values now; all NaN if there are none."""
    if like is None:
        blank = declaration.placeholder(steps, shape)
        return blank if reading.discrete else blank.astype("float64"), np.full(
            blank.type.shape, np.nan
        )
    if isinstance(like, Variable):
        return like, reading.check(declaration.evaluate(like))
    values = reading.check(like)
    whole = reading.discrete and not np.isnan(values).any()
    return pt.constant(values.astype(np.int64) if whole else values), values


def _check_length(what: str, length: int, data: Any) -> None:
    if length != (n := int(declaration.evaluate(data.shape[0]))):
        raise ValueError(
            f"{what} has {length} values, and there are {n} data, gaps included. Give one for each."
        )


def _per_step(what: str, setting: Any, data: Any, clock: Clock | None, unused: int) -> Any:
    """Give a scalar, or a vector with an entry for each datum. The first few may be `unused`."""
    if isinstance(setting, str):
        raise ValueError(f"In a model, give {what} a number or a prior, not {setting!r}.")
    if not isinstance(setting, Variable):
        own, n = by_position(setting), int(declaration.evaluate(data.shape[0]))
        if (times := timeline(clock, range(n))) is not None and own.clock:
            setting = own.data.set_axis(own.clock.index(range(len(own.data)))).reindex(times)
        try:
            setting = np.asarray(setting, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{what} must be numbers. Code a category as 0 and 1.") from None
        checked = np.ravel(setting)[unused * (setting.ndim > 0) :]
        if (holes := np.flatnonzero(~np.isfinite(checked)) + unused * (setting.ndim > 0)).size:
            when = f" ({times[holes[0]]})" if isinstance(times, pd.Index) and holes[0] < n else ""
            raise ValueError(
                f"{what} is missing at entry {holes[0] + 1}{when}, one of {holes.size} holes. Fill "
                "them, or make it a PyMC variable with observed=, which imputes them."
            )
        if what == "sigma" and (checked <= 0).any():
            raise ValueError("sigma must be positive. For no dynamic noise, use Measured.")
        setting = np.nan_to_num(setting)
    variable = pt.as_tensor(setting).astype("float64")
    if (variable := variable.squeeze() if 1 in variable.type.shape else variable).ndim > 1:
        raise ValueError(f"{what} must be a scalar or a vector. Declare each site by itself.")
    if variable.ndim:
        _check_length(what, int(declaration.evaluate(variable.shape[0])), data)
    return variable


def _guide(
    reading: Reading, at: dict[str, Any], data: Any, values: Floats, log: bool
) -> tuple[Any, Any]:
    """Give the path about which the model is made linear, and each datum's precision there."""
    known, places = ~np.isnan(values), np.arange(len(values))
    if not known.any():
        return pt.zeros(data.shape), pt.zeros(data.shape)
    filled = data if known.all() else np.interp(places, places[known], values[known])
    if isinstance(reading, CustomReading):
        typical = {name: float(np.median(_drawn(x))) for name, x in at.items()}
        own = np.interp(places, places[known], values[known])
        found = densities.searched(reading, Parameters(np.empty(0), 0.0, typical), own, log)
        centres, variances = map(pt.as_tensor, found)
    else:
        centres, variances = densities.located(reading, at, pt.as_tensor(filled), log)
    return centres, pt.ones_like(centres) * (1.0 if known.all() else known) / variances


def _drawn(variable: Any, count: int = 100) -> Floats:
    return np.array(pm.draw(variable, count, random_seed=0, mode="FAST_COMPILE"))


def _first_states(
    init_dist: Any, centres: Any, precisions: Any, lags: int, seen: bool
) -> list[Any]:
    """Give the law of the first states, and its mean and sd."""
    if init_dist is None:
        # The reading's own variance keeps the prior wide where the data hardly vary.
        spread = (
            _VAGUE * pt.sqrt(centres.var() + 1 / precisions.mean())
            if seen
            else pt.constant(1.0, dtype="float64")
        )
        return [pm.Normal.dist(centres.mean(), spread, shape=lags), centres.mean(), spread]
    if (
        not isinstance(init_dist, Variable)
        or init_dist.owner is None
        or init_dist.type.shape not in ((), (1,), (lags,))
    ):
        raise ValueError(
            f"init_dist must be a distribution of one state or of {lags}, such as "
            f"pm.Normal.dist(0, 5), not {init_dist!r}."
        )
    check_dist_not_registered(init_dist)
    first = init_dist if init_dist.type.shape == (lags,) else change_dist_size(init_dist, (lags,))
    if isinstance(first.owner.op, pm.Normal):
        return [
            first,
            *(
                x.astype("float64") + pt.zeros(lags)
                for x in first.owner.op.dist_params(first.owner)
            ),
        ]
    lower, median, upper = np.quantile(_drawn(first), [0.16, 0.5, 0.84], axis=0)
    return [first, pt.constant(median), pt.constant((upper - lower) / 2)]
