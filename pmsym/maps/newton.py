"""A custom map's inverse from a good guess, with the user's function inlined.

Both solvers take Halley's steps, with two derivatives from the same three values. Each step cubes
the error, so one under a millionth of the way to the branch's end is the last.
"""

import math
from collections.abc import Callable
from typing import Any

import numba

from pmsym._compat.intrinsics import line_of
from pmsym._compat.jit import larger, smaller
from pmsym.maps.compiled import LANES, Row

#: A finite difference's widest and narrowest step, for a map of unit scale.
WIDEST, NARROWEST = 1e-5, 1e-7
_MOST_STEPS = 4


def solvers(
    inside: Callable[[Row, float], float], domain: tuple[float, float], first: int, branches: int
) -> dict[str, Callable[..., Any]]:
    """Give `Addressed`'s `nearby` and `lanes`, for branches whose ends begin at `first`."""
    (lower, upper), width = domain, first + 3 * branches + 1
    widest, narrowest = (step * (upper - lower) / 2 for step in (WIDEST, NARROWEST))

    @numba.njit(error_model="numpy", inline="always")
    def halley(row: Row, level: float, branch: int, y: float) -> tuple[float, float, float]:
        """Give the next point, the slope there, and how far the step was from being the last."""
        floor = larger(row[numba.uint64(first + branch)], lower)
        ceiling = smaller(row[numba.uint64(first + branch + 1)], upper)
        y = smaller(larger(y, floor + narrowest), ceiling - narrowest)
        room = smaller(y - floor, ceiling - y)
        h = smaller(larger(1e-3 * room, narrowest), widest)
        left, here, right = inside(row, y - h), inside(row, y), inside(row, y + h)
        per_rise = 1.0 / (right - left)
        half = (here - level) * per_rise
        step, bend = 2.0 * h * half, 2.0 * half * (left - 2.0 * here + right) * per_rise
        slope = (right - left) / (2.0 * h) * (1.0 - 2.0 * bend)
        # A difference that touches the branch's end may reach across a jump, and settles nothing.
        return y - step * (1.0 + bend), slope, abs(step) - 1e-6 * (room - 2.0 * narrowest)

    def nearby(row: Row, level: float, branch: int, y: float) -> float:
        for _ in range(_MOST_STEPS):
            y, _slope, excess = halley(row, level, branch, y)
            if excess < 0.0:
                return y
        return math.nan

    def lanes(rows: Any, state: Any, count: int, branch: int, guess: float) -> None:
        table = numba.carray(rows, (count, width))
        for lane in range(count):
            state[2 * LANES + lane] = guess
        for _ in range(_MOST_STEPS):
            moving = False
            for lane in range(min(count, LANES)):
                level, y = state[LANES + lane], state[2 * LANES + lane]
                state[2 * LANES + lane], slope, excess = halley(
                    line_of(table, lane), level, branch, y
                )
                state[3 * LANES + lane] = slope if excess < 0.0 else math.nan
                moving |= excess >= 0.0
            if not moving:
                break

    return {"nearby": nearby, "lanes": lanes}
