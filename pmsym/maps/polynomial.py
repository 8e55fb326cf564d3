"""Polynomial maps of any degree that are affine in their parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from pmsym._common import Floats, checked_parameters, checked_range
from pmsym._compat.jit import helper
from pmsym.maps.base import AddressedMap, is_even, trial_parameters
from pmsym.maps.compiled import Row

# A row opens with the numbers of coefficients, parameters and branches, whether the turning points
# move, and the domain. The coefficients at θ follow, and then `Polynomial.matrix`.
_LENGTH, _N_PARAMETERS, _BRANCHES, _MOVING, _LOWER, _UPPER, _COEFFICIENTS = range(7)
#: The number of intervals in which the derivative is searched for a change of sign.
_GRID = 384


class Polynomial(AddressedMap):
    """The map offset(y) + Σ θ_k·term_k(y), with one symbol for each branch.

    The cuts are the critical points inside the domain, which may move with θ. Their number is
    the greatest that the ranges allow; a θ that gives fewer has likelihood zero.

    Parameters
    ----------
    terms
        For each parameter, the coefficients that it multiplies, lowest power first.
    parameters
        Each parameter's range.
    offset
        The coefficients that no parameter multiplies.
    domain
        The interval on which the map lives.
    name
        What reports call the map.

    Examples
    --------
    θ·y³ + (1 − θ)·y:

    >>> cubic = pmsym.Polynomial({"theta": [0, -1, 0, 1]}, {"theta": (1, 4)}, offset=[0, 1])
    >>> cubic([4.0], 0.5), len(cubic.turning_points)
    (-1.0, 2)
    """

    def __init__(
        self,
        terms: Mapping[str, Sequence[float]],
        parameters: Mapping[str, tuple[float, float]],
        offset: Sequence[float] = (0.0,),
        domain: tuple[float, float] = (-1.0, 1.0),
        name: str = "polynomial",
    ) -> None:
        self.name = name
        self.parameters = checked_parameters(parameters)
        self.domain = checked_range("The domain", domain)
        if not isinstance(terms, Mapping) or set(terms) != set(parameters):
            raise ValueError(
                f"terms needs a list of coefficients for each of {', '.join(parameters)}, and "
                "for nothing else."
            )
        rows = [offset, *(terms[key] for key in parameters)]
        length = max(len(row) for row in rows)
        #: The coefficients of the offset and of each term, shape (1 + parameters, degree + 1).
        self.matrix = np.array([[*row, *[0] * (length - len(row))] for row in rows], float)
        if not np.isfinite(self.matrix).all():
            raise ValueError("A coefficient is not a finite number. Check terms and offset.")
        if np.linalg.matrix_rank(self.matrix[1:]) < len(parameters):
            raise ValueError(
                "A term is zero or a combination of the others, so no data could tell its "
                "parameter. Drop it."
            )
        trials = [self._critical_points(theta) for theta in trial_parameters(self.bounds)]
        typical = max(trials, key=len)
        if not len(typical):
            raise ValueError(
                f"The polynomial never turns inside {self.domain}, so it has one symbol only. "
                "Check the coefficients (lowest power first) and the domain."
            )
        self.moving = any(
            len(points) != len(typical) or np.abs(points - typical).max() > 1e-12 * self.scale
            for points in trials
        )
        self.turning_points = tuple(round(float(point), 14) + 0.0 for point in typical)
        header = [length, len(parameters), len(typical) + 1, self.moving, *self.domain]
        self.constants = [*header, *np.zeros(length), *self.matrix.ravel()]
        self.even = is_even(self)

    def _critical_points(self, theta: Floats) -> Floats:
        """The points inside the domain at which the derivative changes sign, in order."""
        derivative = polynomial.polyder(self.matrix[0] + theta @ self.matrix[1:])
        roots = polynomial.polyroots(polynomial.polytrim(derivative))
        real = np.unique(roots[np.abs(roots.imag) < 1e-9].real)
        step = 1e-5 * self.scale
        before, after = (polynomial.polyval(real + side, derivative) for side in (-step, step))
        return real[(before * after < 0) & (real > self.domain[0]) & (real < self.domain[1])]

    def __call__(self, theta: Any, y: Any) -> Any:
        total = 0.0
        for constant, *weights in self.matrix.T[::-1].tolist():
            total = total * y + constant + sum(theta[k] * w for k, w in enumerate(weights) if w)
        return total

    @property
    def arguments(self) -> dict[str, Any]:
        return {
            "terms": dict(zip(self.parameters, self.matrix[1:].tolist(), strict=True)),
            "parameters": self.parameters,
            "offset": self.matrix[0].tolist(),
            "domain": self.domain,
            "name": self.name,
        }

    def functions(self) -> Mapping[str, Callable[..., float]]:
        return {"value": _value, "slope": _slope, "prepare": _prepare}


def _value(row: Row, y: float, branch: int) -> float:
    total = 0.0
    for power in range(int(row[_LENGTH]) - 1, -1, -1):
        total = total * y + row[_COEFFICIENTS + power]
    return total


@helper
def _slope(row: Row, y: float, branch: int) -> float:
    total = 0.0
    for power in range(int(row[_LENGTH]) - 1, 0, -1):
        total = total * y + power * row[_COEFFICIENTS + power]
    return total


def _prepare(row: Row, y: float, branch: int) -> float:
    """Fill in the coefficients at θ, and the branches' ends by a grid search and bisection."""
    length, n_parameters, branches = int(row[_LENGTH]), int(row[_N_PARAMETERS]), int(row[_BRANCHES])
    # These three are offsets into the row.
    matrix = _COEFFICIENTS + length
    theta = matrix + (n_parameters + 1) * length
    ends = theta + n_parameters
    for power in range(length):
        total = row[matrix + power]
        for k in range(n_parameters):
            total += row[theta + k] * row[matrix + (k + 1) * length + power]
        row[_COEFFICIENTS + power] = total

    first = row[ends]
    spacing = (row[ends + branches] - first) / _GRID
    n_turns = 0
    rising = _slope(row, first, 0) > 0.0
    for j in range(_GRID):
        left, right = first + j * spacing, first + (j + 1) * spacing
        if (_slope(row, right, 0) > 0.0) == rising:
            continue
        for _ in range(50):
            middle = 0.5 * (left + right)
            if (_slope(row, middle, 0) > 0.0) == rising:
                left = middle
            else:
                right = middle
        rising = not rising
        # The outer branches end at the nearest critical point outside the domain.
        if left <= row[_LOWER]:
            row[ends] = left
        elif right >= row[_UPPER]:
            row[ends + branches] = right
            break
        else:
            # A branch narrower than the grid spoils the count, as it does when the grid skips it.
            too_narrow = n_turns > 0 and right - row[ends + min(n_turns, branches)] < spacing
            n_turns += branches if too_narrow else 1
            if row[_MOVING] and n_turns < branches:
                row[ends + n_turns] = right
    if row[_MOVING] and n_turns != branches - 1:
        for j in range(branches + 1):
            row[ends + j] = math.nan
    return 0.0
