"""The maps that are quadratic in the last state: quadratic, logistic and Hénon."""

import functools
from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.maps.base import Map
from pmsym.maps.compiled import Parabola


class Quadratic(Map):
    """The paper's map, 1 + θ·y², for θ in [−2, 0). The symbol is 1 where y ≥ 0.

    Examples
    --------
    >>> pmsym.simulate(-1.5, 0.5, 2, map=pmsym.Quadratic()).orbit.round(3)
    array([0.5  , 0.625, 0.414])
    """

    name = "quadratic"
    parameters = {"theta": (-2.0, 0.0)}
    domain = (-1.0, 1.0)
    turning_points = (0.0,)
    even = True
    full_shift = -2.0
    compiled = Parabola(centre=0.0, offset=1.0, peak_per_theta=0.0, curvature_per_theta=1.0)

    def __call__(self, theta: Any, y: Any) -> Any:
        # Chaos magnifies the last bit, so the order of these operations is part of the contract.
        return 1.0 + theta[0] * (y * y)

    def squared_offset(self, theta: Any, level: Any) -> Any:
        return (level - 1) / theta


class Logistic(Map):
    """The logistic map, r·x·(1 − x), for r in (0, 4]. The symbol is 1 where x ≥ ½.

    Examples
    --------
    >>> pmsym.simulate(3.6, 0.5, 2, map=pmsym.Logistic()).orbit.round(3)
    array([0.5  , 0.9  , 0.324])
    """

    name = "logistic"
    parameters = {"r": (0.0, 4.0)}
    domain = (0.0, 1.0)
    turning_points = (0.5,)
    state = "x"
    even = True
    full_shift = 4.0
    compiled = Parabola(centre=0.5, offset=0.0, peak_per_theta=0.25, curvature_per_theta=-1.0)

    def __call__(self, theta: Any, y: Any) -> Any:
        return theta[0] * y * (1.0 - y)

    def squared_offset(self, theta: Any, level: Any) -> Any:
        return 0.25 - level / theta


class Henon(Map):
    """Hénon's map, 1 − a·y_{i−1}² + b·y_{i−2}. The symbol is 1 where y ≥ 0.

    References
    ----------
    M. Hénon (1976), A two-dimensional mapping with a strange attractor, Communications in
    Mathematical Physics 50, 69.

    Examples
    --------
    >>> pmsym.simulate((1.4, 0.3), 0.0, 2, map=pmsym.Henon()).orbit.round(3)
    array([ 0. ,  0. ,  1. , -0.4])
    """

    name = "henon"
    parameters = {"a": (0.0, 2.0), "b": (-0.5, 0.5)}
    domain = (-1.5, 1.5)
    turning_points = (0.0,)
    compiled = Parabola(centre=0.0, offset=1.0, peak_per_theta=0.0, curvature_per_theta=-1.0)

    def __call__(self, theta: Any, y: Any) -> Any:
        return 1.0 - theta[0] * (y * y)

    @functools.cached_property
    def lags(self) -> Floats:
        return np.array([[0.0, 1.0]])
