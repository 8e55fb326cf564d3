"""Each reading in PyTensor: its log density, and where it puts the state behind each datum."""

import math
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf

from pmsym._common import Floats
from pmsym.readings import CustomReading, LogNormal, NegativeBinomial, Normal, Poisson, Reading

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
#: The functions of `math` and NumPy that PyTensor calls otherwise.
_RENAMED = {
    "fabs": "abs",
    "lgamma": "gammaln",
    "power": "pow",
    "atan": "arctan",
    "atan2": "arctan2",
}


def log_density(reading: Reading, at: Mapping[str, Any], data: Any, working: Any, log: bool) -> Any:
    """Give log P(datum | state), where the states are logarithms if `log`."""
    states = pt.exp(working) if log else working
    if isinstance(reading, Normal):
        misses = (data - at["offset"] - at["gain"] * states) / at["sd"]
        return -0.5 * misses**2 - pt.log(at["sd"]) - _LOG_ROOT_TWO_PI
    if isinstance(reading, CustomReading):
        return _traced(reading, *at.values(), states, data)
    # A state that is not positive has a mean of nearly 0, which keeps the gradient finite.
    log_mean = pt.log(at["scale"]) + (working if log else pt.log(pt.maximum(states, 1e-300)))
    if isinstance(reading, LogNormal):
        above = _above(at, data, 1.0)
        misses = (pt.log(above) - log_mean) / at["sd"]
        terms = -0.5 * misses**2 - pt.log(at["sd"] * above) - _LOG_ROOT_TWO_PI
        if "limit" not in at:
            return terms
        return pt.switch(data > 0, terms, normal_lcdf(0.0, 1.0, misses) - pt.log(above))
    own = data * log_mean - pt.gammaln(data + 1)
    if isinstance(reading, Poisson):
        return own - pt.exp(log_mean)
    if not isinstance(reading, NegativeBinomial):
        raise ValueError(f"StateSpace has no density for {reading!r}. Use a CustomReading.")
    alpha, total = at["alpha"], data + at["alpha"]
    ways = pt.switch(  # As in the compiled density, by Stirling's series for a large α.
        alpha < 1e4,
        pt.gammaln(total) - pt.gammaln(alpha) - data * pt.log(alpha),
        (total - 0.5) * pt.log1p(data / alpha) - data - data / alpha / (12 * total),
    )
    return own + ways - total * pt.softplus(log_mean - pt.log(alpha))


def _above(at: Mapping[str, Any], data: Any, share: float) -> Any:
    """Put a share of any limit of detection in the place of each zero."""
    return pt.switch(data > 0, data, share * at["limit"]) if "limit" in at else data


def located(reading: Reading, at: Mapping[str, Any], data: Any, log: bool) -> tuple[Any, Any]:
    """Give the working state that each datum points to, and roughly its variance."""
    if isinstance(reading, Normal):
        centre, variance = (data - at["offset"]) / at["gain"], (at["sd"] / at["gain"]) ** 2
        if not log:
            return centre, variance
        centre = (centre + pt.sqrt(centre**2 + variance)) / 2
        return pt.log(centre), variance / centre**2
    if isinstance(reading, LogNormal):
        centre, variance = _above(at, data, 0.5) / at["scale"], at["sd"] ** 2
        variance += pt.eq(data, 0) if "limit" in at else 0.0
    else:
        centre, variance = (
            (data + 0.5) / at["scale"],
            1 / (data + 0.5) + 1 / at.get("alpha", np.inf),
        )
    return (pt.log(centre), variance) if log else (centre, variance * centre**2)


def searched(reading: Reading, at: Any, data: Floats, log: bool) -> tuple[Floats, Floats]:
    """Do `located` for any reading, in numbers, at typical values of its parameters."""
    size = np.abs(data).max() or 1.0
    logs = np.linspace(-12, 7, 400) + math.log(size)
    grid = logs if log else np.concatenate([-np.exp(logs[::-2]), np.exp(logs)])
    heights = reading.log_density(at, data[:, None], np.exp(grid) if log else grid)
    near = heights > heights.max(axis=1, keepdims=True) - 0.5
    return grid[heights.argmax(axis=1)], (near @ np.gradient(grid) / 2) ** 2


class _Symbolic:
    """Stands for `math` or NumPy, with PyTensor's functions in the place of theirs."""

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        own = getattr(self._module, name)
        if name == "hypot":
            return lambda a, b: pt.sqrt(a * a + b * b)
        return getattr(pt, _RENAMED.get(name, name)) if callable(own) else own


def _traced(reading: CustomReading, *arguments: Any) -> Any:
    def symbolic(item: Any) -> Any:
        if item is math or item is np:
            return _Symbolic(item)
        plain = getattr(item, "__name__", "")
        shared = plain and any(getattr(module, plain, None) is item for module in (math, np))
        return getattr(_Symbolic(math if hasattr(math, plain) else np), plain) if shared else item

    own = reading.function
    seen = {name: symbolic(item) for name, item in own.__globals__.items()}
    seen = {"abs": pt.abs, "max": pt.maximum, "min": pt.minimum, **seen}
    cells = tuple(types.CellType(symbolic(cell.cell_contents)) for cell in own.__closure__ or ())
    try:
        return types.FunctionType(own.__code__, seen, None, own.__defaults__, cells)(*arguments)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            f"StateSpace needs the gradient of the {reading.name} reading, so write it with "
            f"arithmetic and the functions of math or NumPy, and np.where in place of if ({error})."
        ) from error
