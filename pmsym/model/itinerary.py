"""The marginal distribution of the data, with the orbit integrated out.

    p(z | θ, σ) = ∫ p(y_0) · Π_i N(y_i; g(θ, y_{i−1}), σ²) · p(z_i | y_i) dy

`pmsym.likelihood` evaluates the integral: exactly for perfect symbols with σ = 0, and otherwise by
the backward filter. To PyTensor it is a black box with no gradient.
"""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable

from pmsym._common import Floats, noise_levels
from pmsym._compat.blackbox import Blackbox
from pmsym.likelihood import is_exact, noisy_log_likelihood
from pmsym.likelihood.exact import require_first_order
from pmsym.likelihood.filter import FULL
from pmsym.maps import Map
from pmsym.model import declaration
from pmsym.model.per_step import check_dimension, labelled_by, on_clock
from pmsym.readings import Reading, Symbols
from pmsym.samplers.factors import MarginalFactor
from pmsym.system import System
from pmsym.system.simulation import draw_start, replicate
from pmsym.timeseries import TimeSeries


class ItineraryRV(SymbolicRandomVariable):
    """The data, shape (n,), given a random key, the parameters, and the declared data.

    If the likelihood is `exact` the parameters are θ. Otherwise they are θ, σ and the reading's
    parameters, in one vector. A draw takes only its length from the declared data.
    """

    name = "itinerary"
    extended_signature = "(),(p),(n)->(n)"
    _print_name = ("Itinerary", "\\operatorname{Itinerary}")
    system: System
    exact: bool
    #: The data as they were declared.
    series: TimeSeries


class _Integrated(pm.Distribution):
    """The base of `Itinerary` and `Measured`, which differ only in their observation model."""

    def __new__(
        cls, name: str, *arguments: Any, observed: Any = None, dims: Any = None, **options: Any
    ) -> Any:
        model, names = pm.modelcontext(None), convert_dims(dims)
        if observed is None and names and not {"steps", "shape"} & set(options):
            options["steps"] = int(declaration.evaluate(model.dim_lengths[names[0]]))
        rv = cls.dist(*arguments, like=labelled_by(model, names, observed), **options)
        _, parameters, data = rv.owner.inputs
        declaration.continuous_parents(model, [parameters])
        if names and observed is not None:
            check_dimension(model, names[0], len(rv.owner.op.series), rv.owner.op.series)
        names = names or (declaration.step_dimension(model, f"{name}_step", data, 1),)
        # PyMC would impute the NaN of an array, but leaves those of a constant alone.
        if observed is None:
            observed_value = None
        elif not isinstance(observed, Variable) and "int" in data.dtype:
            observed_value = data.data
        else:
            observed_value = data
        return model.register_rv(rv, name, observed=observed_value, dims=names)

    @staticmethod
    def _variable(system: System, theta: Any, sigma: Any, like: Any, steps: Any, shape: Any) -> Any:
        require_first_order(system)
        series = on_clock(like)
        if like is None:
            data, values = declaration.placeholder(steps, shape), np.zeros(1)
        else:
            data, values = declaration.graph_data(series.values, system)
        if not isinstance(sigma, Variable):
            sigma = 0.0 if sigma is None else sigma
            noise_levels(declaration.evaluate(declaration.scalar("sigma", sigma)))
        exact = not isinstance(sigma, Variable) and is_exact(system, values, sigma)
        parameters = declaration.theta_vector(theta, system.map)
        if not exact:
            settings = {"sigma": sigma, **system.reading.parameters}
            extras = [declaration.scalar(*setting) for setting in settings.items()]
            parameters = pt.concatenate([parameters, pt.stack(extras)])
        system = system.detached()
        inputs = [declaration.random_key(), parameters, data]
        integer = system.reading.discrete and not np.isnan(values).any()
        inner = [item.type() for item in inputs]
        draw = functools.partial(_draw, system, exact)
        output = Blackbox(draw, "int64" if integer else "float64", 1)(*inner)
        op = ItineraryRV(inputs=inner, outputs=[pt.specify_shape(output, inner[2].shape)])
        op.system, op.exact, op.series = system, exact, series.with_values(values)
        return op(*inputs)


class Itinerary(_Integrated):
    """Symbols whose log-probability is `pmsym.log_likelihood`.

    No orbit is stored, and the noise, the faults and the cuts may all be random. Plain
    `pymc.sample` assigns `BackwardSlice` to whatever they and θ depend on.

    Parameters
    ----------
    name
        The variable's name.
    theta, map, first_symbol, y0, init_dist
        As for `CensoredOrbit`.
    sigma, flip_rate, readout_noise
        As for `pmsym.log_likelihood`: each a number or a scalar variable.
    partition
        A `pmsym.Partition`, whose cuts may be variables. By default, the map's turning points.
    observed
        b_1, …, b_n. Missing symbols are integrated out, and stand as −1 in the trace. A pandas
        Series is put on its clock.
    steps, shape
        The number of symbols, if none are observed.
    dims
        The symbols' dimension. By default ``name + "_step"``.

    Returns
    -------
    TensorVariable
        b_1, …, b_n.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     theta, rate = pm.Uniform("theta", -2, 0), pm.Beta("rate", 1, 50)
    ...     b = pmsym.Itinerary("b", theta, flip_rate=rate, observed="10110?1110")
    >>> pm.logp(pmsym.Itinerary.dist(-2, steps=4), [0, 1, 1, 0]).eval().round(3).item()
    -3.171
    """

    @classmethod
    def dist(
        cls,
        theta: Any,
        sigma: Any = None,
        flip_rate: Any = 0.0,
        *,
        readout_noise: Any = 0.0,
        map: Map | None = None,
        partition: Any = None,
        first_symbol: int | None = None,
        y0: float | None = None,
        init_dist: Any = None,
        steps: int | None = None,
        shape: Any = None,
        like: Any = None,
    ) -> Any:
        """Return the distribution outside any model: of `steps` symbols, or as many as `like`."""
        faults = {"flip_rate": flip_rate, "readout_noise": readout_noise}
        system = System(map, partition, first_symbol, y0=y0, init_dist=init_dist, **faults)
        return cls._variable(system, theta, sigma, like, steps, shape)


class Measured(_Integrated):
    """Values or counts read from an orbit, whose log density is `pmsym.log_likelihood`.

    This is `Itinerary` for any other reading. `pmsym.draw_states` gives the hidden states
    afterwards.

    Parameters
    ----------
    name, theta, sigma, map, y0, init_dist, steps, shape, dims
        As for `Itinerary`.
    reading
        From `pmsym.readings`. Its parameters may be variables.
    observed
        z_1, …, z_n, with NaN where one is missing. A pandas Series is put on its clock.

    Returns
    -------
    TensorVariable
        z_1, …, z_n.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     log_r, sigma = pm.Uniform("log_r", 3, 5), pm.Uniform("sigma", 0.05, 0.8)
    ...     reading = pmsym.readings.Poisson(pm.Uniform("scale", 4, 20))
    ...     z = pmsym.Measured(
    ...         "z", log_r, sigma, reading=reading, observed=[3, 97, 0, 2], map=pmsym.Ricker(), y0=7
    ...     )
    >>> z.type.shape
    (4,)
    """

    @classmethod
    def dist(
        cls,
        theta: Any,
        sigma: Any = None,
        reading: Reading | None = None,
        *,
        map: Map | None = None,
        y0: float | None = None,
        init_dist: Any = None,
        steps: int | None = None,
        shape: Any = None,
        like: Any = None,
    ) -> Any:
        """Return the distribution outside any model: of `steps` data, or as many as `like`."""
        if reading is None:
            raise ValueError(
                "Measured needs a reading, such as pmsym.readings.Normal(0.1). For symbols, use "
                "Itinerary."
            )
        system = System(map, reading=reading, y0=y0, init_dist=init_dist)
        return cls._variable(system, theta, sigma, like, steps, shape)


def _draw(system: System, exact: bool, key: Any, parameters: Floats, like: Any) -> np.ndarray:
    """Simulate an orbit from its prior, and data from that; shape (n,)."""
    rng = np.random.default_rng(int(key))
    at = system.at(parameters, 0.0) if exact else system.split(parameters)
    return replicate(system, at, draw_start(system, rng), len(like), rng).data


def _log_likelihood(system: System, exact: bool, parameters: Floats, data: np.ndarray) -> float:
    """log p(z | parameters); −∞ for data outside the support of the observation model."""
    reading = system.reading
    if not np.all(reading.possible(data) | reading.missing(data)):
        return -np.inf
    data = data.astype(np.int8 if isinstance(reading, Symbols) else float)
    factor = MarginalFactor("", system, data, 0.0 if exact else None, FULL)
    if isinstance(reading, Symbols) or not factor.allows(parameters):
        return factor.log_likelihood(parameters)
    return float(noisy_log_likelihood(system, data, [factor.point(parameters)])[0])


@_logprob.register(ItineraryRV)
def _logp(op: ItineraryRV, values: Any, key: Any, parameters: Any, *_: Any, **__: Any) -> Any:
    declaration.refuse_unsuited_call("chaotic likelihood", optimisable=True)
    function = functools.partial(_log_likelihood, op.system, op.exact)
    return Blackbox(function, "float64", 0)(parameters, values[0])


@_support_point.register(ItineraryRV)
def _data_support_point(op: ItineraryRV, rv: Any, *_: Any) -> Any:
    return pt.ones_like(rv)
