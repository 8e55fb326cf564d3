"""A custom map's inverse by Halley's method, from a good guess, with the user's function inlined.

For the residual r = f(y) − level, an iteration subtracts (r/f′)·(1 + r·f″/(2f′²)): Halley's step,
to first order in its correction. Both derivatives are central differences of the same three values.
Each iteration cubes the error, so a step under a millionth of the way to the branch's end is the
last.
"""

import math
from collections.abc import Callable
from typing import Any

import numba

from pmsym._compat.intrinsics import line_of
from pmsym._compat.jit import larger, smaller
from pmsym.maps.compiled import LANES, LEVELS, POINTS, SLOPES, Row

#: The greatest and the least step size of a finite difference, for a map of unit scale.
MAX_STEP, MIN_STEP = 1e-5, 1e-7
_MAX_ITERATIONS = 4


def halley_solvers(
    function: Callable[[Row, float], float],
    domain: tuple[float, float],
    ends_offset: int,
    branches: int,
) -> dict[str, Callable[..., Any]]:
    """Build `Addressed.nearby` and `Addressed.lanes` for a function that is valid in `domain`."""
    lower, upper = domain
    row_length = ends_offset + 3 * branches + 1
    max_step, min_step = (step * (upper - lower) / 2 for step in (MAX_STEP, MIN_STEP))

    @numba.njit(error_model="numpy", inline="always")
    def iterate(row: Row, level: float, branch: int, y: float) -> tuple[float, float, float]:
        """The next point, the slope there, and the step's excess over the tolerance."""
        left = larger(row[numba.uint64(ends_offset + branch)], lower)
        right = smaller(row[numba.uint64(ends_offset + branch + 1)], upper)
        y = smaller(larger(y, left + min_step), right - min_step)
        distance = smaller(y - left, right - y)
        h = smaller(larger(1e-3 * distance, min_step), max_step)
        before, here, after = function(row, y - h), function(row, y), function(row, y + h)
        per_rise = 1.0 / (after - before)
        relative_residual = (here - level) * per_rise
        newton_step = 2.0 * h * relative_residual
        correction = 2.0 * relative_residual * (before - 2.0 * here + after) * per_rise
        slope = (after - before) / (2.0 * h) * (1.0 - 2.0 * correction)
        # A difference that touches the branch's end may reach across a jump, so it never converges.
        tolerance = 1e-6 * (distance - 2.0 * min_step)
        return y - newton_step * (1.0 + correction), slope, abs(newton_step) - tolerance

    def nearby(row: Row, level: float, branch: int, y: float) -> float:
        for _ in range(_MAX_ITERATIONS):
            y, _slope, excess = iterate(row, level, branch, y)
            if excess < 0.0:
                return y
        return math.nan

    def lanes(rows: Any, state: Any, count: int, branch: int, guess: float) -> None:
        table = numba.carray(rows, (count, row_length))
        for lane in range(count):
            state[POINTS + lane] = guess
        for _ in range(_MAX_ITERATIONS):
            unconverged = False
            for lane in range(min(count, LANES)):
                level, y = state[LEVELS + lane], state[POINTS + lane]
                y, slope, excess = iterate(line_of(table, lane), level, branch, y)
                state[POINTS + lane] = y
                state[SLOPES + lane] = slope if excess < 0.0 else math.nan
                unconverged |= excess >= 0.0
            if not unconverged:
                break

    return {"nearby": nearby, "lanes": lanes}
