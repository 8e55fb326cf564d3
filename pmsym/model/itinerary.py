"""The distribution of the symbols, with the orbit integrated out."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable

from pmsym._checks import GRID_SIGMA, grid_noise
from pmsym._typing import Floats, Integers
from pmsym.likelihood import ExactLikelihood, GridLikelihood, marginal_sigma
from pmsym.likelihood.exact import require_first_order
from pmsym.maps import Map
from pmsym.model import declaration
from pmsym.model.blackbox import Blackbox
from pmsym.readings import Partition
from pmsym.simulation import draw_start, replicate
from pmsym.system import System


class ItineraryRV(SymbolicRandomVariable):
    """Symbols, given a key, the parameters and the observed symbols.

    The parameters are θ if the likelihood is `exact`, and otherwise θ, σ and the flip rate.
    """

    name = "itinerary"
    extended_signature = "(),(p),(n)->(n)"
    _print_name = ("Itinerary", "\\operatorname{Itinerary}")
    system: System
    exact: bool


def Itinerary(
    name: str,
    theta: Any,
    sigma: Any = None,
    flip_rate: Any = 0.0,
    *,
    observed: Any,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
    dims: str | tuple[str] | None = None,
) -> Any:
    """Declare observed symbols whose log-probability is `pmsym.log_likelihood`.

    No orbit is stored, and σ and the flip rate may be random. Plain `pymc.sample` assigns
    `BackwardSlice` to whatever θ, σ and the flip rate depend on.

    Parameters
    ----------
    name
        The variable's name.
    theta, map, partition, first_symbol
        As for `CensoredOrbit`.
    sigma
        A number or a scalar variable. By default 0; with wrong or missing symbols, 1e-3. A
        positive σ costs time in proportion to 1/σ. A fixed one must be at least 2e-4, and a random
        one counts as 2e-4 wherever it is less.
    flip_rate
        The probability that a symbol is wrong: a number or a scalar variable.
    observed
        b_1, …, b_n. Missing symbols are integrated out, and stand as −1 in the trace.
    dims
        The symbols' dimension. By default ``name + "_step"``.
    """
    model, system = (
        declaration.current_model(),
        System(map, partition, first_symbol, flip_rate=flip_rate),
    )
    require_first_order(system)
    system.require_generating()
    data, codes = declaration.symbol_data(observed, system)
    if not isinstance(sigma, Variable):
        sigma = np.float64(marginal_sigma(system, codes, sigma))
    elif not declaration.free_parents(model, [sigma]):
        grid_noise(declaration.evaluate(sigma), system.map.scale)
    exact = not isinstance(sigma, Variable) and sigma == 0
    parameters = declaration.theta_vector(theta, system.map)
    if not exact:
        extras = [
            pt.as_tensor(item, dtype=None).astype("float64")
            for item in (sigma, *system.reading.parameters.values())
        ]
        if any(item.ndim for item in extras):
            raise ValueError(
                "In Itinerary, sigma and flip_rate are scalars. For a sigma that differs from "
                "step to step, use CensoredOrbit."
            )
        parameters = pt.concatenate([parameters, pt.stack(extras)])
    declaration.claim(model, [parameters])

    inputs = [declaration.random_key(), parameters, data]
    inner = [item.type() for item in inputs]
    output = Blackbox(functools.partial(_draw, system, exact), "int64", 1)(*inner)
    op = ItineraryRV(inputs=inner, outputs=[pt.specify_shape(output, inner[2].shape)])
    op.system, op.exact = system, bool(exact)
    dims = dims or declaration.step_dimension(model, f"{name}_step", data, 1)
    seen = data if isinstance(observed, Variable) else data.data
    return model.register_rv(op(*inputs), name, observed=seen, dims=convert_dims(dims))


def _draw(system: System, exact: bool, key: Any, parameters: Floats, like: Integers) -> Integers:
    rng = np.random.default_rng(int(key))
    at = system.at(parameters, 0.0) if exact else system.split(parameters)
    at = at if exact else at._replace(sigma=max(at.sigma, GRID_SIGMA * system.map.scale))
    return replicate(system, at, draw_start(system, rng), len(like), rng).symbols


def _log_likelihood(system: System, exact: bool, parameters: Floats, symbols: Integers) -> float:
    if exact:
        return ExactLikelihood(system, symbols.astype(np.int8))(parameters)[0]
    return GridLikelihood(system, symbols).at(system.split(parameters))


@_logprob.register(ItineraryRV)
def _logp(op: ItineraryRV, values: Any, key: Any, parameters: Any, *_: Any, **__: Any) -> Any:
    function = functools.partial(_log_likelihood, op.system, op.exact)
    return Blackbox(function, "float64", 0)(parameters, values[0])
