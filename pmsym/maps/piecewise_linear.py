"""The two-piece linear maps of chaotic ciphers and random-number circuits.

Each piece goes on beyond [0, 1], so an orbit that noise carries outside does not come back.
"""

from collections.abc import Callable, Mapping
from typing import Any

from pmsym.maps.base import AddressedMap
from pmsym.maps.compiled import Row

# A row holds the parameter, then the lower limit, the breakpoint and the upper limit.
_BREAK = 2


class _MovingBreakpoint(AddressedMap):
    """A map of two linear pieces, which meet at a point that depends on the parameter."""

    domain = (0.0, 1.0)
    state = "x"
    moving = True
    affine = False
    symbolic = False


class SkewTent(_MovingBreakpoint):
    """x/p below `p`, and (1 − x)/(1 − p) from there on. The symbol is 1 where x ≥ p.

    Examples
    --------
    >>> pmsym.simulate(0.25, 0.125, 2, map=pmsym.SkewTent()).orbit.round(3)
    array([0.125, 0.5  , 0.667])
    """

    name = "skew-tent"
    parameters = {"p": (0.0, 1.0)}
    turning_points = (0.5,)

    def __call__(self, theta: Any, y: Any) -> Any:
        return y / theta[0] if y < theta[0] or theta[0] == 1 else (1.0 - y) / (1.0 - theta[0])

    def functions(self) -> Mapping[str, Callable[..., float]]:
        return {
            "value": _tent,
            "slope": _tent_slope,
            "inverse": _tent_inverse,
            "prepare": _prepare_tent,
        }


class Shift(_MovingBreakpoint):
    """K·x mod 1, for `K` in (1, 2]. The symbol is 1 where x ≥ 1/K.

    Examples
    --------
    >>> pmsym.simulate(1.5, 0.5, 2, map=pmsym.Shift()).orbit
    array([0.5  , 0.75 , 0.125])
    """

    name = "shift"
    parameters = {"K": (1.0, 2.0)}
    turning_points = (2 / 3,)

    def __call__(self, theta: Any, y: Any) -> Any:
        return theta[0] * y - (y >= 1.0 / theta[0])

    def functions(self) -> Mapping[str, Callable[..., float]]:
        return {
            "value": _shift,
            "slope": _gain,
            "inverse": _shift_inverse,
            "prepare": _prepare_shift,
        }


class Multiplier(AddressedMap):
    """K·x below ½, and K·x − (K − 1) from there on, for `K` in (1, 2]. The symbol is 1 where x ≥ ½.

    This is the map of a hardware random generator built on modular multiplication, whose amplifier
    has the gain K. Without noise the orbit settles in [1 − K/2, K/2]. The ends 0 and 1 are
    repelling fixed points, so an orbit that noise carries past one gives one symbol for ever.

    Examples
    --------
    >>> pmsym.simulate(1.5, 0.375, 2, map=pmsym.Multiplier()).orbit
    array([0.375  , 0.5625 , 0.34375])
    """

    name = "multiplier"
    parameters = {"K": (1.0, 2.0)}
    domain = (0.0, 1.0)
    turning_points = (0.5,)
    state = "x"

    def __call__(self, theta: Any, y: Any) -> Any:
        return theta[0] * y - (theta[0] - 1.0) * (y >= 0.5)

    def functions(self) -> Mapping[str, Callable[..., float]]:
        return {"value": _multiplier, "slope": _gain, "inverse": _multiplier_inverse}


def _tent(row: Row, y: float, branch: int) -> float:
    return y / row[0] if branch == 0 or (branch < 0 and y < row[0]) else (1.0 - y) / (1.0 - row[0])


def _tent_slope(row: Row, y: float, branch: int) -> float:
    return 1.0 / row[0] if y < row[0] else 1.0 / (row[0] - 1.0)


def _tent_inverse(row: Row, level: float, branch: int) -> float:
    return 1.0 - level * (1.0 - row[0]) if branch else level * row[0]


def _prepare_tent(row: Row, y: float, branch: int) -> float:
    # At p = 0 or 1 one slope would be infinite.
    row[0] = row[_BREAK] = min(max(row[0], 1e-15), 1.0 - 1e-15)
    return 0.0


def _shift(row: Row, y: float, branch: int) -> float:
    return row[0] * y - (branch if branch >= 0 else y >= row[_BREAK])


def _gain(row: Row, y: float, branch: int) -> float:
    return row[0]


def _shift_inverse(row: Row, level: float, branch: int) -> float:
    return (level + branch) / row[0]


def _prepare_shift(row: Row, y: float, branch: int) -> float:
    row[_BREAK] = 1.0 / row[0]
    return 0.0


def _multiplier(row: Row, y: float, branch: int) -> float:
    return row[0] * y - (row[0] - 1.0) * (branch if branch >= 0 else y >= 0.5)


def _multiplier_inverse(row: Row, level: float, branch: int) -> float:
    return (level + (row[0] - 1.0) * branch) / row[0]
