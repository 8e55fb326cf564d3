"""Locating a function's turning points and jumps from its values alone."""

import math
from collections.abc import Callable
from typing import Any

import numba

from pmsym.maps.compiled import Row

#: The number of intervals in the grid that is scanned.
_GRID = 512


def branch_finder(function: Callable[[Row, float], float], lower: float, upper: float) -> Any:
    """Compile ``find(row, out)``, which writes the breakpoints in order and returns their number.

    The number may exceed ``len(out)``. The grid is of Chebyshev points, which crowd towards the
    ends of the domain. A branch narrower than their spacing, a 300th of the domain in the middle,
    is missed.
    """
    width = upper - lower

    @numba.njit(error_model="numpy")
    def node(j: int) -> float:
        return lower + width * math.sin(0.5 * math.pi * min(max(j, 0), _GRID) / _GRID) ** 2

    @numba.njit(error_model="numpy")
    def locate_jump(row: Row, left: float, right: float, slope: float) -> float:
        """Bisect towards the greatest departure from `slope`; NaN if the function is continuous."""
        at_left, at_right = function(row, left), function(row, right)
        for _ in range(60):
            middle = 0.5 * (left + right)
            at_middle = function(row, middle)
            expected_rise = slope * (middle - left)
            if abs(at_middle - at_left - expected_rise) > abs(at_right - at_middle - expected_rise):
                right, at_right = middle, at_middle
            else:
                left, at_left = middle, at_middle
        return right if abs(at_right - at_left) > 1e-4 * width else math.nan

    @numba.njit(error_model="numpy")
    def locate_extremum(row: Row, left: float, right: float, sign: float) -> float:
        """Ternary search for the maximum of `sign` times the function."""
        for _ in range(90):
            a, b = left + (right - left) / 3, right - (right - left) / 3
            if sign * function(row, a) < sign * function(row, b):
                left = a
            else:
                right = b
        return 0.5 * (left + right)

    @numba.njit(error_model="numpy")
    def find(row: Row, out: Any) -> int:
        count = 0
        last_slope = math.nan
        # The direction of the last interval that was not flat, or 0 after a jump; and its left end.
        sign = 0.0
        last_left = lower
        left, at_left = lower, function(row, lower)
        for j in range(1, _GRID + 1):
            right = node(j)
            at_right = function(row, right)
            slope = (at_right - at_left) / (right - left)
            point = math.nan
            if abs(slope - last_slope) * (right - left) > 1e-3 * width:
                point = locate_jump(row, left, right, last_slope)
            if not math.isnan(point):
                sign = 0.0
            else:
                last_slope = slope
                if abs(at_right - at_left) > 1e-14 * width:
                    if sign * slope < 0.0:
                        point = locate_extremum(row, last_left, right, sign)
                    sign = math.copysign(1.0, slope)
                    last_left = left
            if lower + 1e-9 * width < point < upper - 1e-9 * width:
                out[min(count, len(out) - 1)] = point
                count += 1
            left, at_left = right, at_right
        return count

    return find
