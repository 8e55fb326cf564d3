"""Argument checks and graph utilities that pmsym's distributions share."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmsym._common import whole_number
from pmsym._compat.pymc import find_map_start, in_smc
from pmsym.maps import Map
from pmsym.system import System


def evaluate(variable: Any) -> np.ndarray:
    """The value of a graph that has no random inputs, without compiling it to machine code."""
    if isinstance(variable, SharedVariable):
        return np.asarray(variable.get_value())
    return np.asarray(variable.eval(mode="FAST_COMPILE"))


def prior_draws(variable: Any, count: int = 100) -> np.ndarray:
    """Seeded draws of a graph from the prior, along a new first axis, without compiling it."""
    drawn = np.array(pm.draw(variable, count, random_seed=0, mode="FAST_COMPILE"))
    return drawn[None] if count == 1 else drawn


def free_parents(model: pm.Model, graphs: list[Any]) -> list[Any]:
    """The free variables that the graphs depend on directly, in the model's order."""
    reached = set(ancestors(graphs, blockers=model.root.basic_RVs))
    return [rv for rv in model.root.free_RVs if rv in reached]


def continuous_parents(model: pm.Model, graphs: list[Any]) -> list[Any]:
    """The `free_parents` of some sequences' parameters. A discrete one is refused."""
    parents = free_parents(model, graphs)
    discrete = [rv.name for rv in parents if not rv.dtype.startswith("float")]
    if discrete:
        raise ValueError(
            f"theta depends on the discrete variable {discrete[0]!r}, which could never change "
            "once the data pin theta down. Fit each of its values, or marginalise it."
        )
    return parents


def require_float64() -> None:
    """Refuse any `floatX` but float64: the posterior can be narrower than float32 resolves."""
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"pmsym needs float64, but PyTensor's floatX is {pytensor.config.floatX}, which is "
            "coarser than the posterior is wide. Set pytensor.config.floatX = 'float64' before "
            "you declare the model."
        )


def theta_vector(theta: Any, map: Map) -> Any:
    """θ as a float64 tensor of shape (p,), for a map with p parameters."""
    require_float64()
    size = len(map.parameters)
    listed = isinstance(theta, list | tuple)
    vector = pt.stack([scalar("theta", item) for item in theta]) if listed else pt.as_tensor(theta)
    vector = pt.atleast_1d(vector.squeeze())
    if vector.ndim > 1 or vector.type.shape[0] not in ((1,) if size == 1 else (size, None)):
        expected = "a scalar" if size == 1 else f"[{', '.join(map.parameters)}]"
        raise ValueError(
            f"theta must be {expected} for the {map.name} map. For several sequences, declare one "
            "variable for each, with theta[j]. For values or counts whose theta changes from step "
            "to step, use StateSpace."
        )
    return pt.specify_shape(vector.astype("float64"), size)


def scalar(name: str, setting: Any) -> Any:
    """A number, or a variable with one entry, as a float64 tensor of shape ()."""
    if isinstance(setting, str):
        raise ValueError(f"In a model, give {name} a number or a prior, not {setting!r}.")
    variable = pt.as_tensor(
        setting if isinstance(setting, Variable) else np.asarray(setting, float)
    )
    if any(length not in (1, None) for length in variable.type.shape) or (
        variable.ndim and np.prod(evaluate(variable.shape)) != 1
    ):
        raise ValueError(
            f"{name} must be a scalar here. For several sequences, declare one variable for each; "
            "for what differs from step to step, use StateSpace, or CensoredOrbit's sigma."
        )
    return variable.astype("float64").reshape(())


def graph_data(data: Any, system: System) -> tuple[Any, np.ndarray]:
    """The data as a tensor of shape (n,), and their current values, checked by the reading.

    A `pm.Data` is passed through, so that the graph follows `pm.set_data`. A missing symbol is
    coded as −1, and a missing value as NaN.
    """
    if isinstance(data, Variable):
        return data, held_data(evaluate(data), system)
    values = system.reading.check(data)
    integer = system.reading.discrete and not np.isnan(values).any()
    return pt.constant(values.astype(np.int64) if integer else values), values


def held_data(values: np.ndarray, system: System) -> np.ndarray:
    """Check data held in `pm.Data`, which must need no recoding: the graph reads them raw."""
    checked = system.reading.check(values)
    if not np.array_equal(checked, values):
        raise ValueError(
            "Data in pm.Data or pm.observe must be a vector with none missing, and symbols must be "
            "0, 1, …. Convert them with pmsym.read_symbols, or pass them in the declaration."
        )
    return checked


def placeholder(steps: int | None, shape: Any, extra: int = 0) -> Any:
    """Zeros of shape (n,), which carry the length of a sequence that is not observed.

    n is `steps`, or else the length in `shape` less the `extra` entries that have no datum.
    """
    if steps is None and shape is not None:
        if np.size(shape) != 1:
            raise ValueError(f"A variable is one sequence, so shape must be (n,), not {shape}.")
        steps = int(np.ravel(shape)[0]) - extra
    if steps is None:
        raise ValueError("Give the sequence's length as steps=, or give its data.")
    return pt.constant(np.zeros(whole_number("steps", steps, 1), dtype=np.int64))


def refuse_unsuited_call(name: str, optimisable: bool) -> None:
    """Refuse `pm.find_MAP` and `pm.sample_smc` where they would fail or mislead.

    An `optimisable` density allows SMC, and allows `pm.find_MAP` from a start that the user gives.
    """
    if (start := find_map_start()) and not (optimisable and start == "given"):
        raise ValueError(
            f"pm.find_MAP cannot find the peak of a {name}, which is narrow and lies beside "
            "parameters that are impossible. Use pm.sample, or pmsym.estimate, whose 'mode' is "
            "the best fit."
        )
    if not optimisable and in_smc():
        raise ValueError(
            f"pm.sample_smc cannot sample a {name}: no orbit from the prior spells the symbols. "
            "Use pmsym.Itinerary, which has no orbit, or pm.sample; for the evidence, "
            "pmsym.estimate(...).log_evidence."
        )


def step_dimension(model: pm.Model, name: str, data: Any, first: int) -> str:
    """Add a dimension that counts the steps from `first` to n, and follows `pm.set_data`."""
    name = model.name_for(name)
    if (n := data.type.shape[0]) is None:
        model.add_coord(name, length=data.shape[0] + 1 - first)
    else:
        model.add_coord(name, values=range(first, n + 1))
    return name


def random_key() -> Any:
    """A scalar random variable whose value seeds a simulation in NumPy.

    The simulation is then a deterministic function of its inputs, and PyMC controls the seed.
    """
    return pm.Uniform.dist(0.0, 2.0**53)
