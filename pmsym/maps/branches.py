"""Finding where a function turns or jumps, from its values alone."""

import math
from collections.abc import Callable
from typing import Any

import numba

from pmsym.maps.compiled import Row

_SCAN = 512


def branch_finder(function: Callable[[Row, float], float], lower: float, upper: float) -> Any:
    """Compile ``find(row, out)``, which writes the branches' inner ends and gives their number.

    The scan's points crowd towards the ends of the domain. A branch narrower than their spacing, a
    300th of the domain in the middle, is missed.
    """
    width = upper - lower

    @numba.njit(error_model="numpy")
    def node(j: int) -> float:
        return lower + width * math.sin(0.5 * math.pi * min(max(j, 0), _SCAN) / _SCAN) ** 2

    @numba.njit(error_model="numpy")
    def jump_in(row: Row, left: float, right: float, trend: float) -> float:
        """Close in on the greatest departure from a slope of `trend`; NaN if it fades away."""
        low, high = function(row, left), function(row, right)
        for _ in range(60):
            middle = 0.5 * (left + right)
            height, expected = function(row, middle), trend * (middle - left)
            if abs(height - low - expected) > abs(high - height - expected):
                right, high = middle, height
            else:
                left, low = middle, height
        return right if abs(high - low) > 1e-4 * width else math.nan

    @numba.njit(error_model="numpy")
    def extreme_in(row: Row, left: float, right: float, sign: float) -> float:
        for _ in range(90):
            one, other = left + (right - left) / 3, right - (right - left) / 3
            if sign * function(row, one) < sign * function(row, other):
                left = one
            else:
                right = other
        return 0.5 * (left + right)

    @numba.njit(error_model="numpy")
    def find(row: Row, out: Any) -> int:
        count, sign, left, trend, since = 0, 0.0, lower, math.nan, lower
        low = function(row, lower)
        for j in range(1, _SCAN + 1):
            right = node(j)
            high, end = function(row, right), math.nan
            slope = (high - low) / (right - left)
            if abs(slope - trend) * (right - left) > 1e-3 * width:
                end = jump_in(row, left, right, trend)
            if end == end:
                sign = 0.0
            else:
                trend = slope
                if abs(high - low) > 1e-14 * width:
                    if sign * slope < 0.0:
                        end = extreme_in(row, since, right, sign)
                    sign, since = math.copysign(1.0, slope), left
            if lower + 1e-9 * width < end < upper - 1e-9 * width:
                out[min(count, len(out) - 1)] = end
                count += 1
            left, low = right, high
        return count

    return find
