"""An observation model as the filter's kernels take it.

A state's *weight* is the observation density p(z | y), as a function of y. A C function computes
it, and arrays tell the quadrature where it is steep and where it is negligible.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from pmsym._common import Floats
from pmsym._compat.intrinsics import call_at
from pmsym._compat.jit import callback
from pmsym.maps.base import Coordinate
from pmsym.maps.compiled import ARRAY

SIGNATURE = types.void(ARRAY, types.float64, ARRAY, ARRAY, types.int64)


class Weights(NamedTuple):
    """P(datum | state) for each datum, at one value of the reading's parameters."""

    #: The address of ``f(row, datum, states, masses, count)``, which multiplies masses by weights.
    address: int
    #: The parameters, in whatever form that function wants them.
    row: Floats
    #: The data; NaN where one is missing.
    data: Floats
    #: For each datum, the states outside which its weight is negligible.
    lower: Floats
    upper: Floats
    #: For each datum, where its weight is steepest, and the distance over which it changes much
    #: there. The width is infinite for a weight that changes only at the `steps`.
    centre: Floats
    width: Floats
    #: The states at which the weights jump, and the sd by which those jumps are smoothed.
    steps: Floats = np.empty(0)
    blur: float = 0.0
    #: For smooth weights with one peak: given k, the states at which each has fallen about as far
    #: as a normal's has k sd out. The filter checks those, so they bear only on its speed.
    #: Such a weight must grow smoother with the distance from its `centre`.
    bulk: Callable[[float], tuple[Floats, Floats]] | None = None

    def steepest(self, map: Coordinate) -> Floats:
        """`centre`; or in logarithms, for a weight that reaches down to 0, its upper flank."""
        return np.fmax(self.centre, 4 * self.width) if map.logarithmic else self.centre

    def working_width(self, map: Coordinate) -> Floats:
        """`width` in a map's working coordinate."""
        if not map.logarithmic:
            return self.width
        # Symbols have no width at all, and that must not become inf / inf.
        steep = np.isfinite(self.width)
        relative = np.divide(self.width, self.steepest(map), where=steep, out=self.width.copy())
        return np.where(steep, np.minimum(relative, 1.0), np.inf)


@functools.cache
def shared_callback(function: Callable[..., None]) -> Any:
    """Compile a built-in weight function, once."""
    return callback(function, True, SIGNATURE)


#: ``weigh(address, row, datum, states, masses, count)`` calls a weight function from a kernel.
weigh = call_at(SIGNATURE)
