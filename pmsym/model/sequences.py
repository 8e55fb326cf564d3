"""Finding a model's sequences in its graph, and the free variables that they depend on.

A *sequence* is one `CensoredOrbit`, `Itinerary` or `Measured`. Each contributes one factor to the
posterior. Its *parents* are the free variables on which its parameters depend directly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pmsym._common import resolvable_noise
from pmsym.model.declaration import continuous_parents, evaluate, free_parents, held_data
from pmsym.model.itinerary import ItineraryRV
from pmsym.model.orbit import OrbitRV, SymbolsRV
from pmsym.readings import Symbols
from pmsym.samplers.factors import Factor, MarginalFactor, OrbitFactor

#: For each location-scale family, the index of the location parameter. The scale comes next.
_LOCATION_INDEX = dict.fromkeys(("normal", "truncated_normal", "laplace", "cauchy", "logistic"), 0)
_LOCATION_INDEX |= {"studentt": 1, "t": 1}
#: The most scalar hyperparameters of one prior that are taken over from NUTS.
_MAX_HYPERPARAMETERS = 8


@dataclass(frozen=True)
class Sequence:
    """A sequence's factor of the posterior, and the graph of its parameter vector.

    `orbit` is the name of the orbit's value variable, or None if the orbit is integrated out.
    """

    factor: Factor
    parameters: Any
    orbit: str | None


def is_a(rv: Any, kind: Any) -> bool:
    """Whether a variable is the output of an op of the class, or one of the classes, `kind`."""
    return rv.owner is not None and isinstance(rv.owner.op, kind)


def follows_orbit(graph: Any) -> bool:
    """Whether a variable is downstream of a `CensoredOrbit`."""
    is_censored_orbit = is_a(graph, (OrbitRV, SymbolsRV))
    # An orbit and its symbols count as downstream only if their θ depends on an orbit.
    inputs = graph.owner.inputs[1:2] if is_censored_orbit else [graph]
    return any(is_a(ancestor, OrbitRV) for ancestor in ancestors(inputs))


def sequence_variables(model: pm.Model) -> list[Any]:
    """Each `Itinerary` and `Measured`, and each orbit that is a free variable."""
    return [
        rv
        for rv in model.basic_RVs
        if is_a(rv, ItineraryRV) or (is_a(rv, OrbitRV) and rv in model.free_RVs)
    ]


def other_factors(model: pm.Model) -> list[Any]:
    """The variables and potentials that neither belong to a sequence nor depend on an orbit."""
    sequences = sequence_variables(model)
    others = [rv for rv in model.basic_RVs if rv not in sequences and not is_a(rv, SymbolsRV)]
    return [graph for graph in others + list(model.potentials) if not follows_orbit(graph)]


def find_sequences(model: pm.Model) -> list[Sequence]:
    """The model's sequences, with their current data."""
    sequences = []
    for rv in sequence_variables(model):
        op = rv.owner.op
        _, parameters, *rest = rv.owner.inputs
        data = _observed_data(model, rv)
        if isinstance(op, ItineraryRV):
            marginal = MarginalFactor(rv.name, op.system, data, 0.0 if op.exact else None)
            sequences.append(Sequence(marginal, parameters, None))
        elif model.rvs_to_transforms[rv] is not None:
            raise ValueError(f"The orbit {rv.name!r} is sampled as it is. Remove its transform.")
        else:
            sigma = resolvable_noise(evaluate(rest[0]), len(data), op.system.map.scale)
            factor = OrbitFactor(rv.name, op.system, data, sigma, op.window)
            sequences.append(Sequence(factor, parameters, model.rvs_to_values[rv].name))
    _refuse_factors_on_orbits(model)
    return sequences


def _observed_data(model: pm.Model, rv: Any) -> np.ndarray:
    """A sequence's current data, shape (n,), allowing for `pm.observe` and `pm.set_data`."""
    observed_rvs = [
        other
        for other in model.observed_RVs
        if (other is rv and is_a(rv, ItineraryRV))
        or (is_a(other, SymbolsRV) and other.owner.inputs[-1] is rv)
    ]
    if not observed_rvs:
        raise ValueError(f"{rv.name!r} has no observed data. Give it some, or use pm.observe.")
    declared = rv.owner.inputs[-1]
    values = evaluate(model.rvs_to_values[observed_rvs[0]])
    system = rv.owner.op.system
    reading = system.reading
    # Only data given at the declaration can have missing values.
    as_declared = isinstance(declared, Constant) and np.array_equal(
        declared.data, values, equal_nan=True
    )
    if as_declared and np.all(reading.possible(values) | reading.missing(values)):
        return values.astype(np.int8 if isinstance(reading, Symbols) else float)
    return held_data(values, system)


def _refuse_factors_on_orbits(model: pm.Model) -> None:
    dependents = list(filter(follows_orbit, [*model.observed_RVs, *model.potentials]))
    if dependents:
        name = dependents[0].name
        raise ValueError(
            f"{name!r} depends on the orbit, and the orbit's moves cannot allow for that. "
            "Give limits on the orbit as window= or first_symbol=, extra thresholds as partition=, "
            "and measured values of it to pmsym.Measured."
        )


def parents_of_sequences(model: pm.Model) -> list[Any]:
    """The free variables on which the sequences' parameters depend directly."""
    return continuous_parents(model, [rv.owner.inputs[1] for rv in sequence_variables(model)])


def hyperparameters(model: pm.Model, parents: list[Any]) -> list[Any]:
    """The hyperparameters of each parent whose prior has an unknown scale.

    NUTS would meet a funnel there as the scale nears zero, so `BackwardSlice` takes them over. It
    can do so only if they are few, continuous and univariate, and have fixed priors.
    """
    hyperparameter_rvs = []
    for location_scale in filter(None, map(location_and_scale, parents)):
        shared = (
            free_parents(model, list(location_scale))
            if free_parents(model, [location_scale[1]])
            else []
        )
        sliceable = all(
            rv.dtype.startswith("float")
            and rv.owner.op.ndim_supp == 0
            and not free_parents(model, list(rv.owner.inputs))
            for rv in shared
        )
        if sliceable and sum(np.prod(evaluate(rv.shape)) for rv in shared) <= _MAX_HYPERPARAMETERS:
            hyperparameter_rvs += shared
    return hyperparameter_rvs


def location_and_scale(rv: Any) -> tuple[Any, Any] | None:
    """The graphs of a variable's location and scale, or None if it has no such family."""
    op = rv.owner.op
    first = _LOCATION_INDEX.get(getattr(op, "name", ""))
    return None if first is None else tuple(op.dist_params(rv.owner)[first : first + 2])
