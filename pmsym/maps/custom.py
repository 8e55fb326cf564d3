"""A one-dimensional map made from a plain Python function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numba
import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.np.unsafe.ndarray import to_fixed_tuple

from pmsym.maps.base import (
    AddressedMap,
    checked_parameters,
    checked_range,
    is_even,
    trial_parameters,
)
from pmsym.maps.compiled import Row


class CustomMap(AddressedMap):
    """Your own map, with one symbol for each stretch between its turning points.

    The function is called inside the domain only. Where noise carries an orbit outside, the map
    goes on along its tangent.

    Parameters
    ----------
    function
        ``function(*parameters, y)`` on plain numbers, written with arithmetic, ``if``, and the
        functions of `math` or NumPy.
    parameters
        Each parameter's name and range, in the order of the function's arguments.
    domain
        The interval that the map sends into itself.
    turning_points
        Where the map turns. They must not depend on the parameters.
    name
        What reports call the map; by default the function's name.

    Examples
    --------
    >>> import math
    >>> def sine(r, y):
    ...     return r * math.sin(math.pi * y)
    >>> map = CustomMap(sine, {"r": (0, 1)}, domain=(0, 1), turning_points=[0.5])
    """

    symbolic = False
    cacheable = False

    def __init__(
        self,
        function: Callable[..., float],
        parameters: Mapping[str, tuple[float, float]],
        domain: tuple[float, float],
        turning_points: Sequence[float],
        name: str | None = None,
    ) -> None:
        self.function = getattr(function, "py_func", function)
        self.name = name or getattr(function, "__name__", "custom").strip("<>")
        self.parameters = checked_parameters(parameters)
        self.domain = checked_range("The domain", domain)
        self.turning_points = tuple(float(point) for point in np.atleast_1d(turning_points))
        if not self.turning_points or not np.all(np.diff(self._ends) > 0):
            raise ValueError(
                f"turning_points must be one or more increasing points inside {self.domain}, "
                f"not {list(self.turning_points)}."
            )
        try:
            self.compiled  # noqa: B018 (compiles, so that a bad function is refused at once)
        except (NumbaError, UnsupportedBytecodeError, TypeError) as error:
            raise ValueError(
                f"The function {self.name} cannot be compiled. It must take the numbers "
                f"({', '.join(self.parameters)}, y) and return one number, using only "
                "arithmetic, if, and functions of math or NumPy; not SciPy or your other functions."
            ) from error
        self._check_laps()
        self.even = is_even(self)
        self.affine = self._is_affine()

    @property
    def _ends(self) -> tuple[float, ...]:
        return (self.domain[0], *self.turning_points, self.domain[1])

    def _check_laps(self) -> None:
        # Points crowd towards each end, to catch a turning point that is only nearly right.
        near = np.geomspace(1e-6, 0.5, 120)
        fractions = np.unique([*near, *(1 - near), *np.linspace(0, 1, 201)])
        for theta in trial_parameters(self.bounds):
            where = ", ".join(f"{k} = {v:.4g}" for k, v in zip(self.parameters, theta, strict=True))
            for lower, upper in zip(self._ends, self._ends[1:], strict=False):
                y = lower + fractions * (upper - lower)
                values = self.values(theta, y)
                if not np.isfinite(values).all():
                    raise ValueError(
                        f"The function {self.name} is not finite at y = "
                        f"{y[~np.isfinite(values)][0]:.6g} for {where}. Narrow the domain."
                    )
                against = np.diff(values) * np.sign(values[-1] - values[0]) < -1e-14 * self.scale
                if against.any() or values[-1] == values[0]:
                    raise ValueError(
                        f"The function {self.name} is not monotone between {lower:g} and "
                        f"{upper:g} for {where}: it runs the other way near y = "
                        f"{y[against.argmax()]:.6g}. List every turning point, in full precision."
                    )

    def _is_affine(self) -> bool:
        y, thetas = np.linspace(*self.domain, 33), trial_parameters(self.bounds)
        bends = [
            self.values(a, y) + self.values(b, y) - 2 * self.values((a + b) / 2, y)
            for a, b in zip(thetas, thetas[1:], strict=False)
        ]
        return bool(np.abs(bends).max() < 1e-12 * self.scale)

    def __call__(self, theta: Any, y: Any) -> Any:
        if self.domain[0] <= y <= self.domain[1]:
            return float(self.function(*theta, y))
        return float(self.values(theta, np.array([y]))[0])

    @property
    def arguments(self) -> None:
        return None

    def functions(self) -> Mapping[str, Callable[..., float]]:
        function = numba.njit(error_model="numpy")(self.function)
        count, ends = len(self.parameters), np.array(self._ends)
        lower, upper = self.domain
        widest, narrowest = 1e-5 * self.scale, 1e-7 * self.scale

        @numba.njit(error_model="numpy")
        def inside(row: Row, y: float) -> float:
            return function(*to_fixed_tuple(numba.carray(row, count), count), y) * 1.0

        @numba.njit(error_model="numpy")
        def derivative(row: Row, y: float) -> float:
            # The differences stay on one lap, since the map may have a kink where it turns.
            y = min(max(y, lower), upper)
            lap = 0
            while lap < len(ends) - 2 and y >= ends[lap + 1]:
                lap += 1
            left, right = y - ends[lap], ends[lap + 1] - y
            h = min(widest, max(narrowest, 1e-3 * min(left, right)))
            if min(left, right) >= h:
                return (inside(row, y + h) - inside(row, y - h)) / (2 * h)
            h = h if left < right else -h
            return (4 * inside(row, y + h) - 3 * inside(row, y) - inside(row, y + 2 * h)) / (2 * h)

        def value(row: Row, y: float, lap: int) -> float:
            if lower <= y <= upper:
                return inside(row, y)
            end = lower if y < lower else upper
            return inside(row, end) + derivative(row, end) * (y - end)

        return {"value": value, "slope": lambda row, y, lap: derivative(row, y)}
