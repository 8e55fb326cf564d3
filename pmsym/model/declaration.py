"""What `CensoredOrbit` and `Itinerary` do alike when they enter a model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmsym._internals import step_first
from pmsym._typing import Integers
from pmsym.files.arrays import as_symbols
from pmsym.maps import Map
from pmsym.system import System


def current_model() -> pm.Model:
    """Give the model being declared, or refuse one that cannot be sampled in float64."""
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"pmsym needs float64, but PyTensor's floatX is {pytensor.config.floatX}, which is "
            "coarser than the posterior is wide. Set pytensor.config.floatX = 'float64' before "
            "you declare the model."
        )
    return pm.modelcontext(None)


def evaluate(variable: Any) -> np.ndarray:
    """Give the value of a graph that has no random inputs, without compiling it."""
    if isinstance(variable, SharedVariable):
        return np.asarray(variable.get_value())
    return np.asarray(variable.eval(mode="FAST_COMPILE"))


def free_parents(model: pm.Model, graphs: list[Any]) -> list[Any]:
    """Give the free variables that the graphs read directly, in the model's order."""
    reached = set(ancestors(graphs, blockers=model.root.basic_RVs))
    return [rv for rv in model.root.free_RVs if rv in reached]


def theta_vector(theta: Any, map: Map) -> Any:
    """Give θ as a float64 vector with one entry for each of the map's parameters."""
    size = len(map.parameters)
    vector = pt.stack(list(theta)) if isinstance(theta, list | tuple) else pt.as_tensor(theta)
    vector = pt.atleast_1d(vector)
    if vector.ndim > 1 or vector.type.shape[0] not in ((1,) if size == 1 else (size, None)):
        expected = "a scalar" if size == 1 else f"[{', '.join(map.parameters)}]"
        raise ValueError(
            f"theta must be {expected} for the {map.name} map. For several sequences, declare one "
            "variable for each, with theta[j]."
        )
    return pt.specify_shape(vector.astype("float64"), size)


def symbol_data(symbols: Any, system: System) -> tuple[Any, Integers]:
    """Give the symbols as a graph's input, `pm.Data` staying as it is, and their codes now."""
    if isinstance(symbols, Variable):
        return symbols, data_codes(evaluate(symbols), system)
    codes = as_symbols(symbols, system.alphabet)
    return pt.constant(codes.astype(np.int64)), codes


def data_codes(values: np.ndarray, system: System) -> Integers:
    """Check symbols held in `pm.Data`, which the graph reads just as they are."""
    codes = as_symbols(values, system.alphabet)
    if not np.array_equal(codes, values):
        raise ValueError(
            "Symbols in pm.Data or pm.observe must be a vector of 0, 1, … with none missing. "
            "Convert them with pmsym.read_symbols, or pass them in the declaration."
        )
    return codes


def step_dimension(model: pm.Model, name: str, symbols: Any, first: int) -> str:
    """Add a dimension that counts the steps from `first` to n, and follows `pm.set_data`."""
    name = model.name_for(name)
    if (n := symbols.type.shape[0]) is None:
        model.add_coord(name, length=symbols.shape[0] + 1 - first)
    else:
        model.add_coord(name, values=range(first, n + 1))
    return name


def random_key() -> Any:
    """Give the one random number from which a simulation takes all its randomness."""
    return pm.Uniform.dist(0.0, 2.0**53)


def claim(model: pm.Model, graphs: list[Any]) -> None:
    """Mark the free variables that the graphs read, so that `BackwardSlice` is assigned to them.

    A step's competence sees one variable and no model, hence the mark. NUTS fails at the default
    start, where θ may admit no orbit, so the marked variables go first and mend that start.
    """
    parents = free_parents(model, graphs)
    for rv in parents:
        if not rv.dtype.startswith("float"):
            raise ValueError(
                f"theta depends on the discrete variable {rv.name!r}, which could never change "
                "once the symbols pin theta down. Fit each of its values, or marginalise it."
            )
        rv.tag.drives_orbit = True
    step_first(model, is_claimed)


def is_claimed(rv: Any) -> bool:
    """Tell whether `claim` has marked a variable."""
    return getattr(rv.tag, "drives_orbit", False)


def in_range(theta: Any, bounds: np.ndarray) -> Any:
    """Tell, symbolically, whether the parameters lie within their ranges."""
    return pt.all((theta >= bounds[0]) & (theta <= bounds[1]))
