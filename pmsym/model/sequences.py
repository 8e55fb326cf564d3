"""Finding the sequences in a PyMC model, and handing them to the samplers as factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from pmsym._checks import resolvable_noise
from pmsym._typing import Integers
from pmsym.model.declaration import data_codes, evaluate, free_parents
from pmsym.model.itinerary import ItineraryRV
from pmsym.model.orbit import OrbitRV, SymbolsRV
from pmsym.samplers.factors import ExactFactor, Factor, GridFactor, OrbitFactor


@dataclass(frozen=True)
class Sequence:
    """A factor, the graph of its parameters, and its orbit's key in a point, if it has one."""

    factor: Factor
    parameters: Any
    orbit: str | None


def is_a(rv: Any, kind: Any) -> bool:
    """Tell whether a variable is the output of an op of some kind."""
    return rv.owner is not None and isinstance(rv.owner.op, kind)


def other_factors(model: pm.Model) -> list[Any]:
    """Give the variables and potentials that do not come from pmsym."""
    ours = (OrbitRV, SymbolsRV, ItineraryRV)
    return [rv for rv in model.basic_RVs if not is_a(rv, ours)] + list(model.potentials)


def find_sequences(model: pm.Model) -> list[Sequence]:
    """Give each `CensoredOrbit` and `Itinerary` of the model, with its data as they are now."""
    sequences = []
    for rv in model.basic_RVs:
        if not (is_a(rv, ItineraryRV) or (is_a(rv, OrbitRV) and rv in model.free_RVs)):
            continue
        op, (_, parameters, *rest) = rv.owner.op, rv.owner.inputs
        codes = _observed_codes(model, rv)
        if isinstance(op, ItineraryRV):
            kind = ExactFactor if op.exact else GridFactor
            sequences.append(Sequence(kind(rv.name, op.system, codes), parameters, None))
        else:
            sigma = resolvable_noise(evaluate(rest[0]), len(codes), op.system.map.scale)
            factor = OrbitFactor(
                rv.name, op.system, codes, op.system.sites(codes, sigma, op.window)
            )
            sequences.append(Sequence(factor, parameters, model.rvs_to_values[rv].name))
    _refuse_readers_of_orbits(model, sequences)
    return sequences


def _observed_codes(model: pm.Model, rv: Any) -> Integers:
    """Read the symbols where `pm.observe` and `pm.set_data` put new ones."""
    seen = [
        other
        for other in model.observed_RVs
        if (other is rv and is_a(rv, ItineraryRV))
        or (is_a(other, SymbolsRV) and other.owner.inputs[-1] is rv)
    ]
    if not seen:
        raise ValueError(f"The symbols of {rv.name!r} are no longer observed. Declare it again.")
    declared, symbols = rv.owner.inputs[-1], evaluate(model.rvs_to_values[seen[0]])
    # Only symbols given at the declaration use −1 for a missing one.
    if isinstance(declared, Constant) and np.array_equal(declared.data, symbols):
        return symbols.astype(np.int8)
    return data_codes(symbols, rv.owner.op.system)


def _refuse_readers_of_orbits(model: pm.Model, sequences: list[Sequence]) -> None:
    readers = [
        (rv.name, [rv] if rv in model.potentials else rv.owner.inputs)
        for rv in other_factors(model)
    ]
    readers += [(sequence.factor.name, [sequence.parameters]) for sequence in sequences]
    for name, graphs in readers:
        for parent in free_parents(model, list(graphs)):
            if is_a(parent, OrbitRV):
                raise ValueError(
                    f"{name!r} depends on the orbit {parent.name!r}, and the orbit's moves cannot "
                    "allow for that. Give limits on the orbit as window= or first_symbol=, extra "
                    "thresholds as partition=, and quantities to report as pm.Deterministic."
                )
