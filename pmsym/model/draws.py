"""Reading a trace of a user's model as draws of each sequence's parameters."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import clone_replace

from pmsym._common import Floats
from pmsym._compat.traces import groups_of
from pmsym.analysis.declared import Declared
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.known_map import KnownMap
from pmsym.model.declaration import evaluate, free_parents
from pmsym.model.sequences import Sequence, find_sequences
from pmsym.model.state_space.normals import NormalsRV
from pmsym.model.state_space.variables import ReadRV, parted
from pmsym.samplers.factors import OrbitFactor


def fitted_sequences(idata: Any, model: pm.Model | None) -> dict[str, Fitted]:
    """Give each of the model's sequences, by name."""
    if (model := model or pm.Model.get_context(error_if_none=False)) is None:
        raise ValueError("A trace needs its model. Give model=, or call this inside `with model:`.")
    if (posterior := groups_of(idata).get("posterior")) is None:
        raise ValueError("The trace has no posterior. Give what pm.sample returned.")
    found = {own.factor.name: _known(own, model, posterior) for own in find_sequences(model)}
    for rv in dict.fromkeys(model.observed_RVs):
        if isinstance(rv.owner.op, ReadRV):
            found[rv.name] = _declared(rv, model, posterior)
    if not found:
        raise ValueError(
            "The model has no CensoredOrbit, Itinerary, Measured or StateSpace. Give one that has."
        )
    return found


def _at_draws(graph: Any, model: pm.Model, posterior: xr.Dataset, user: str) -> Floats:
    """Give a graph's value at each draw, chain after chain."""
    parents, count = (
        free_parents(model, [graph]),
        posterior.sizes["chain"] * posterior.sizes["draw"],
    )
    for rv in [rv for rv in parents if rv.name not in posterior]:
        raise ValueError(
            f"The trace lacks {rv.name!r}, on which {user!r} depends. Sample again with it among "
            "var_names."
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


def _known(sequence: Sequence, model: pm.Model, posterior: xr.Dataset) -> Fitted:
    factor = sequence.factor
    vectors = _at_draws(sequence.parameters, model, posterior, factor.name)
    held = isinstance(factor, OrbitFactor) and factor.name in posterior
    if (sigma := getattr(factor, "sigma", None)) is not None:
        fixed = [sigma, *factor.system.reading.parameters.values()]
        vectors = np.hstack([vectors, np.tile(fixed, (len(vectors), 1))])
    vectors = vectors.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    orbits = posterior[factor.name].values if held else None
    return KnownMap(factor.system).fitted(factor.data, vectors, orbits)


def _declared(rv: Any, model: pm.Model, posterior: xr.Dataset) -> Fitted:
    op, (_, states, *settings) = rv.owner.op, rv.owner.inputs
    step, (own, others) = states.owner.op.step, parted(states.owner.inputs)

    def drawn(graph: Any) -> Floats:
        return _at_draws(graph, model, posterior, rv.name)

    count = len(step.covariates)
    parameters = {f"parameter {k}": graph for k, graph in enumerate(others[count:])}
    varying = dict(zip(step.covariates, others[:count], strict=True)) | {"sigma": own.sigma}
    varying |= dict(zip(op.reading.parameters, settings, strict=True))
    draws = {name: drawn(graph) for name, graph in (parameters | varying).items()}
    paths = {name: draws[name] for name, graph in varying.items() if graph.ndim}
    draws |= {name: x[:, step.lags :].mean(axis=1) for name, x in paths.items()}
    draws |= {"nu": drawn(own.nu)} if states.owner.op.student else {}
    for name, graph in {"first_mean": own.prior_mean, "first_sd": own.prior_sd}.items():
        draws[name] = drawn(graph).reshape(len(draws["sigma"]), -1) * np.ones(step.lags)
    names, guide = [*step.covariates, *parameters], (drawn(own.centres), drawn(own.precisions))
    dynamics = Declared(step.evaluate, names, step.lags, op.reading, op.log, guide)
    reached = free_parents(model, list(parameters.values()))
    dynamics.learned = any(isinstance(parent.owner.op, NormalsRV) for parent in reached)
    data, orbits = op.reading.check(evaluate(model.rvs_to_values[rv])), drawn(states)
    if orbits.shape[1] != len(data):
        raise ValueError(f"The trace is of other data than {rv.name!r} holds now. Sample again.")
    chains, orbits = posterior.sizes["chain"], dynamics.to_states(orbits)
    return Fitted(dynamics, data, draws, chains, orbits, paths, op.column, op.clock)
