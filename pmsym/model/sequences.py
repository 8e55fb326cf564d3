"""Reading a PyMC model's graph: its sequences, and the free variables that they hang on."""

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

#: For each family with a location and a scale, the place of the location among its parameters.
_LOCATION_FIRST = dict.fromkeys(("normal", "truncated_normal", "laplace", "cauchy", "logistic"), 0)
_LOCATION_FIRST |= {"studentt": 1, "t": 1}
_MOST_SHARED = 8


@dataclass(frozen=True)
class Sequence:
    """A factor, the graph of its parameters, and its orbit's key in a point, if it has one."""

    factor: Factor
    parameters: Any
    orbit: str | None


def is_a(rv: Any, kind: Any) -> bool:
    """Tell whether a variable is the output of an op of some kind."""
    return rv.owner is not None and isinstance(rv.owner.op, kind)


def follows_orbit(graph: Any) -> bool:
    """Tell whether a variable of the user's own is computed from a `CensoredOrbit`."""
    own = is_a(graph, (OrbitRV, SymbolsRV))
    # A sequence's own variables follow only an orbit that their theta reads.
    inputs = graph.owner.inputs[1:2] if own else [graph]
    return any(is_a(earlier, OrbitRV) for earlier in ancestors(inputs))


def sequence_variables(model: pm.Model) -> list[Any]:
    """Give each `Itinerary` and `Measured`, and each orbit that is not itself observed."""
    return [
        rv
        for rv in model.basic_RVs
        if is_a(rv, ItineraryRV) or (is_a(rv, OrbitRV) and rv in model.free_RVs)
    ]


def other_factors(model: pm.Model) -> list[Any]:
    """Give the variables and potentials that neither belong to a sequence nor follow an orbit."""
    ours = sequence_variables(model)
    others = [rv for rv in model.basic_RVs if rv not in ours and not is_a(rv, SymbolsRV)]
    return [graph for graph in others + list(model.potentials) if not follows_orbit(graph)]


def find_sequences(model: pm.Model) -> list[Sequence]:
    """Give each `CensoredOrbit` and `Itinerary` of the model, with its data as they are now."""
    sequences = []
    for rv in sequence_variables(model):
        op, (_, parameters, *rest) = rv.owner.op, rv.owner.inputs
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
    _refuse_readers_of_orbits(model)
    return sequences


def _observed_data(model: pm.Model, rv: Any) -> np.ndarray:
    """Read the data where `pm.observe` and `pm.set_data` put new ones."""
    seen = [
        other
        for other in model.observed_RVs
        if (other is rv and is_a(rv, ItineraryRV))
        or (is_a(other, SymbolsRV) and other.owner.inputs[-1] is rv)
    ]
    if not seen:
        raise ValueError(f"{rv.name!r} has no observed data. Give it some, or use pm.observe.")
    declared, values = rv.owner.inputs[-1], evaluate(model.rvs_to_values[seen[0]])
    # Only data given at the declaration can have missing ones.
    system, reading = rv.owner.op.system, rv.owner.op.system.reading
    own = isinstance(declared, Constant) and np.array_equal(declared.data, values, equal_nan=True)
    if own and np.all(reading.possible(values) | reading.missing(values)):
        return values.astype(np.int8 if isinstance(reading, Symbols) else float)
    return held_data(values, system)


def _refuse_readers_of_orbits(model: pm.Model) -> None:
    for graph in filter(follows_orbit, [*model.observed_RVs, *model.potentials]):
        raise ValueError(
            f"{graph.name!r} depends on the orbit, and the orbit's moves cannot allow for that. "
            "Give limits on the orbit as window= or first_symbol=, extra thresholds as partition=, "
            "and measured values of it to pmsym.Measured."
        )


def parents_of_sequences(model: pm.Model) -> list[Any]:
    """Give the free variables that the sequences' parameters read."""
    return continuous_parents(model, [rv.owner.inputs[1] for rv in sequence_variables(model)])


def hyperparameters(model: pm.Model, parents: list[Any]) -> list[Any]:
    """Give the variables behind each prior whose scale is unknown, if a slice can move them.

    NUTS would meet a funnel there, as the scale nears zero.
    """
    found = []
    for frame in filter(None, map(location_and_scale, parents)):
        shared = free_parents(model, list(frame)) if free_parents(model, [frame[1]]) else []
        plain = all(
            rv.dtype.startswith("float")
            and rv.owner.op.ndim_supp == 0
            and not free_parents(model, list(rv.owner.inputs))
            for rv in shared
        )
        if plain and sum(np.prod(evaluate(rv.shape)) for rv in shared) <= _MOST_SHARED:
            found += shared
    return found


def location_and_scale(rv: Any) -> tuple[Any, Any] | None:
    """Give the graphs of a variable's location and scale, if its family has them."""
    op = rv.owner.op
    first = _LOCATION_FIRST.get(getattr(op, "name", ""))
    return None if first is None else tuple(op.dist_params(rv.owner)[first : first + 2])
