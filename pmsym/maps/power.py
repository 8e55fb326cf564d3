"""The power family of unimodal maps."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from pmsym.maps.base import AddressedMap
from pmsym.maps.compiled import Row


class Power(AddressedMap):
    """The map 1 + θ·|y|^p, for θ in [−2, 0). The symbol is 1 where y ≥ 0.

    Parameters
    ----------
    p
        The exponent: 1 gives the tent, and less than 1 a cusp like the Lorenz map's.

    Examples
    --------
    >>> pmsym.simulate(-1.5, 0.5, 2, map=pmsym.Power(1)).orbit
    array([0.5  , 0.25 , 0.625])
    """

    name = "power"
    parameters = {"theta": (-2.0, 0.0)}
    domain = (-1.0, 1.0)
    turning_points = (0.0,)
    even = True

    def __init__(self, p: float) -> None:
        if not 0 < p < math.inf:
            raise ValueError(f"The exponent p must be positive, not {p}. The tent has p = 1.")
        self.p = float(p)
        self.constants = (self.p,)

    def __call__(self, theta: Any, y: Any) -> Any:
        return 1.0 + theta[0] * abs(y) ** self.p

    @property
    def arguments(self) -> dict[str, Any]:
        return {"p": self.p}

    def functions(self) -> Mapping[str, Callable[..., float]]:
        return {"value": _value, "slope": _slope, "inverse": _inverse}


# A row holds the exponent p, and then θ.


def _value(row: Row, y: float, branch: int) -> float:
    return 1.0 + row[1] * abs(y) ** row[0]


def _slope(row: Row, y: float, branch: int) -> float:
    return math.copysign(row[0] * max(abs(y), 1e-100) ** (row[0] - 1.0), y) * row[1]


def _inverse(row: Row, level: float, branch: int) -> float:
    root = ((level - 1.0) / row[1]) ** (1.0 / row[0])
    return root if branch else -root
