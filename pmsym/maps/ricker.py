"""Ricker's map of a population, with multiplicative noise.

It is computed in x = log N, where the noise adds: x′ = x + log_r − exp(x) + σε.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pmsym._common import one_number
from pmsym.maps.base import AddressedMap
from pmsym.maps.compiled import Row


class Ricker(AddressedMap):
    """N′ = N·exp(log_r − N + σε), for `log_r` from 0 to `highest`. The symbol is 1 where N ≥ 1.

    States, cuts and y0 are population sizes. Unless it is given, the first state is log-uniform
    from 0.01 to 60.

    References
    ----------
    W. E. Ricker (1954), Stock and recruitment; as a test of inference, S. N. Wood (2010), Nature
    466, 1102.

    Examples
    --------
    >>> pmsym.simulate(3.8, 7.0, 2, map=pmsym.Ricker()).orbit.round(3)
    array([7.   , 0.285, 9.589])
    """

    name = "ricker"
    parameters = {"log_r": (0.0, 5.0)}
    highest = 5.0
    domain = (math.log(0.01), math.log(60.0))
    turning_points = (0.0,)
    state = "N"
    logarithmic = True
    scale = noisiest = 1.0
    limits = (-300.0, 7.0)

    def __init__(self, highest: float = 5.0) -> None:
        self.highest = one_number("highest", highest)
        # Beyond this an orbit would pass the `limits`, and count as escaped.
        if not 0 < self.highest <= 6.5:
            raise ValueError(f"The highest log_r must be above 0 and at most 6.5, not {highest}.")
        self.parameters = {"log_r": (0.0, self.highest)}

    @property
    def arguments(self) -> dict[str, Any]:
        return {} if self.highest == 5 else {"highest": self.highest}

    def __call__(self, theta: Any, y: Any) -> Any:
        return y * np.exp(theta[0] - y)

    def functions(self) -> Mapping[str, Callable[..., float]]:
        return {"value": _value, "slope": _slope, "nearby": _nearby}


def _value(row: Row, x: float, branch: int) -> float:
    return x + row[0] - math.exp(x)


def _slope(row: Row, x: float, branch: int) -> float:
    return -math.expm1(x)


def _nearby(row: Row, level: float, branch: int, x: float) -> float:
    """Invert a branch by Halley's method from the guess `x`; NaN if it does not converge.

    Each iteration cubes the error, and costs one exponential.
    """
    for _ in range(5):
        population = math.exp(x)
        residual = x + row[0] - population - level
        slope = 1.0 - population
        step = residual * slope / (slope * slope + 0.5 * residual * population)
        x -= step
        # Next to the turning point Halley's step is short even far from the root, but not Newton's.
        if max(abs(step), abs(residual / slope)) < 1e-6 * min(abs(x), 1.0):
            return x if (x > 0.0) == (branch > 0) else math.nan
    return math.nan
