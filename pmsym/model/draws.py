"""Reading a trace of a user's model as draws of each sequence's parameters and states."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pmsym._common import Floats
from pmsym._compat.traces import Groups
from pmsym.analysis.declared import Declared, Nonparametric, causes_of
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.joint import joint
from pmsym.analysis.known_map import KnownMap
from pmsym.model.declaration import evaluate, free_parents
from pmsym.model.orbit import SymbolsRV
from pmsym.model.sequences import Sequence, find_sequences, is_a
from pmsym.model.state_space.first_states import empirical_moments
from pmsym.model.state_space.inputs import split_inputs
from pmsym.model.state_space.normals import NormalsRV
from pmsym.model.state_space.variables import ObservationRV
from pmsym.readings.guide import guide_of_draws
from pmsym.readings.joint import each_reading, each_setting
from pmsym.samplers.factors import OrbitFactor
from pmsym.timeseries import TimeSeries


def model_or_context(model: Any) -> pm.Model:
    """The model that was given, or else the open one."""
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise ValueError("A trace needs its model. Give model=, or call this inside `with model:`.")
    if not isinstance(model, pm.Model):
        raise ValueError(f"model must be the PyMC model that was sampled, not {model!r}.")
    return model


def sequence_names(model: pm.Model) -> list[str]:
    """The names of the model's variables that have one of pmsym's four distributions."""
    names = [sequence.factor.name for sequence in find_sequences(model)]
    names += [rv.name for rv in dict.fromkeys(model.observed_RVs) if is_a(rv, ObservationRV)]
    if not names:
        raise ValueError(
            "The model has no CensoredOrbit, Itinerary, Measured or StateSpace. Give one that has."
        )
    return names


def chosen_name(model: pm.Model, name: str | None) -> str:
    """The name of the model's only sequence, or the one that was asked for."""
    names = sequence_names(model)
    if name is None and len(names) == 1:
        return names[0]
    if name not in names:
        raise ValueError(f"Say which sequence is meant, with name= one of: {', '.join(names)}.")
    return name


def observed_variable(model: pm.Model, name: str) -> Any:
    """The variable that holds a sequence's data. For a `CensoredOrbit` that is its symbols."""
    for rv in model.observed_RVs:
        if rv.name == name or (is_a(rv, SymbolsRV) and rv.owner.inputs[-1].name == name):
            return rv
    raise ValueError(f"{name!r} has no observed data. Give it some, or use pm.observe.")


def observed_series(model: pm.Model, name: str) -> TimeSeries:
    """A sequence's checked data, on their clock unless they have been replaced since."""
    op = model[name].owner.op
    if isinstance(op, ObservationRV):
        data = op.reading.check(evaluate(model.rvs_to_values[model[name]]))
    else:
        data = _sequence(model, name).factor.data
    if np.array_equal(op.series.values, data, equal_nan=True):
        return op.series.with_values(data)
    return TimeSeries(data, op.series.variables or (None,))


def fitted_sequence(groups: Groups, model: pm.Model, name: str) -> Fitted:
    """One sequence of a model, with the draws that a trace of that model holds."""
    if "posterior" not in groups:
        raise ValueError("The trace has no posterior. Give what pm.sample returned.")
    _require_same_data(groups, model, name)
    series = observed_series(model, name)
    read = _state_space if is_a(model[name], ObservationRV) else _known_map
    fitted = read(model, name, series, groups["posterior"])
    if fitted.orbits is not None:
        steps = fitted.orbits.shape[1] + fitted.dynamics.first_step - 1
        if steps != len(series):
            raise ValueError(f"The trace is of other data than {name!r} holds now. Sample again.")
    return replace(fitted, column=series.column, timeline=series.timeline)


def _require_same_data(groups: Groups, model: pm.Model, name: str) -> None:
    """Refuse a model whose data, or any `pm.Data` that they hang on, are not the trace's."""
    rv = observed_variable(model, name)
    value = model.rvs_to_values[rv]
    upstream = set(ancestors([rv, value]))
    held = [("observed_data", rv.name, value)]
    held += [("constant_data", data.name, data) for data in model.data_vars if data in upstream]
    for group, key, graph in held:
        if key not in groups.get(group, ()):
            continue
        then, now = groups[group][key].values, evaluate(graph)
        if not np.array_equal(np.ravel(then), np.ravel(now), equal_nan=True):
            raise ValueError(
                f"The trace is of other data than {key!r} holds now. Sample again, or put the old "
                "data back. The future of a covariate goes to pmsym.forecast, as covariates=."
            )


def values_at_draws(graph: Any, model: pm.Model, posterior: xr.Dataset, user: str) -> Floats:
    """A graph's value at each draw, chain after chain; shape (draws, ...). `user` needs it."""
    parents = free_parents(model, [graph])
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    if lacking := [rv.name for rv in parents if rv.name not in posterior]:
        raise ValueError(
            f"The trace lacks {lacking[0]!r}, on which {user!r} depends. Sample again with it "
            "among var_names."
        )
    arrays = [posterior[rv.name].transpose("chain", "draw", ...).values for rv in parents]
    columns = [array.reshape(count, *array.shape[2:]) for array in arrays]
    if graph in parents:
        return columns[0]
    # What an observed variable stands for is its data, and not a new draw.
    seen = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    inputs = {rv: rv.type() for rv in parents}
    graph = seen[graph] if graph in seen else clone_replace(graph, seen | inputs)
    if not parents:
        return np.broadcast_to(value := evaluate(graph), (count, *value.shape))
    function = pm.compile(list(inputs.values()), graph, mode="FAST_COMPILE")
    return np.array([function(*values) for values in zip(*columns, strict=True)])


def _sequence(model: pm.Model, name: str) -> Sequence:
    return next(sequence for sequence in find_sequences(model) if sequence.factor.name == name)


def _known_map(model: pm.Model, name: str, series: TimeSeries, posterior: xr.Dataset) -> Fitted:
    sequence = _sequence(model, name)
    factor = sequence.factor
    vectors = values_at_draws(sequence.parameters, model, posterior, name)
    if (sigma := getattr(factor, "sigma", None)) is not None:
        fixed = [sigma, *factor.system.reading.parameters.values()]
        vectors = np.hstack([vectors, np.tile(fixed, (len(vectors), 1))])
    vectors = vectors.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    sampled = isinstance(factor, OrbitFactor) and name in posterior
    orbits = posterior[name].transpose("chain", "draw", ...).values if sampled else None
    return KnownMap(factor.system).fitted(series.values, vectors, orbits)


def step_inputs(model: pm.Model, name: str) -> dict[str, Any]:
    """The graphs that may change from step to step: covariates, σ and the reading's parameters."""
    if not is_a(rv := model[name], ObservationRV):
        return {}
    _, states, _, *settings = rv.owner.inputs
    inputs, others = split_inputs(states.owner.inputs)
    covariates = dict(zip(states.owner.op.step.covariates, others, strict=False))
    reading = dict(zip(rv.owner.op.reading.parameters, settings, strict=True))
    return {**covariates, "sigma": inputs.sigma, **reading}


def _state_space(model: pm.Model, name: str, series: TimeSeries, posterior: xr.Dataset) -> Fitted:
    op, states = model[name].owner.op, model[name].owner.inputs[1]
    step, variables = states.owner.op.step, op.series.variables
    inputs, others = split_inputs(states.owner.inputs)

    def drawn(graphs: Mapping[str, Any]) -> dict[str, Floats]:
        return {key: values_at_draws(x, model, posterior, name) for key, x in graphs.items()}

    parameters = {f"parameter {k}": x for k, x in enumerate(others[len(step.covariates) :])}
    varying = drawn(step_inputs(model, name))
    paths = {k: x for k, x in varying.items() if x.ndim > 1 and not (variables and k == "sigma")}
    normals = [rv for rv in free_parents(model, list(parameters.values())) if is_a(rv, NormalsRV)]
    # A learned map evaluates itself in a kernel. Its interpreted graph would take minutes.
    if (learned := states.owner.op.description) is not None and len(normals) == 2:
        functions, covariates = [learned.evaluate], learned.covariates
        draws = learned.parameter_draws(
            *(values_at_draws(x, model, posterior, name) for x in normals)
        )
    else:
        functions = [functools.partial(step.evaluate, k=k) for k in range(step.size)]
        covariates, draws = step.covariates, drawn(parameters)
    names = [*covariates, *draws]
    draws |= varying
    draws |= {key: values[:, step.lags :].mean(axis=1) for key, values in paths.items()}
    if states.owner.op.student:
        draws |= drawn({"nu": inputs.nu})

    count, readings, logs = len(draws["sigma"]), each_reading(op.reading), np.ravel(op.log).tolist()
    at = each_setting(op.reading, {k: varying[k].reshape(count, -1) for k in op.reading.parameters})
    guides = list(map(guide_of_draws, readings, at, series.table.T, logs))
    if op.empirical_lags:
        by_variable = zip(*empirical_moments(guides, op.seen), strict=True)
        moments = [np.column_stack([np.broadcast_to(x, count) for x in xs]) for xs in by_variable]
    else:
        moments = list(drawn({"mean": inputs.prior_mean, "sd": inputs.prior_sd}).values())
    for key, values in zip(("first_mean", "first_sd"), moments, strict=True):
        draws[key] = values.reshape(count, -1, *step.shape) * np.ones((step.lags, *step.shape))

    working, parts = values_at_draws(states, model, posterior, name), []
    for k, reading in enumerate(readings):
        located = guides[k].centres if op.seen[k] else working[..., k].mean(axis=0)
        causes, span = causes_of(k, variables, step.lags), (located.min(), located.max())
        part = (Nonparametric if normals else Declared)(
            functions[k], [*causes, *names], step.lags, reading, logs[k], span
        )
        part.causes, part.linear = causes, step.linear
        part.futures = {key: op.futures[key] for key in paths}
        parts.append(part)
    dynamics = joint(parts, variables, names)
    orbits = dynamics.to_states(working)
    return Fitted(dynamics, series.values, draws, posterior.sizes["chain"], orbits, paths)
