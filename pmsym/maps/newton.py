"""A custom map's inverse for several parameter vectors at once, in a loop that vectorises."""

import math
from collections.abc import Callable
from typing import Any

import numba

from pmsym._jit import larger, smaller
from pmsym.maps.compiled import LANES, Row, line_of

#: A finite difference's widest and narrowest step, for a map of unit scale.
WIDEST, NARROWEST = 1e-5, 1e-7


def lane_solver(
    inside: Callable[[Row, float], float], domain: tuple[float, float], first: int, laps: int
) -> Callable[..., None]:
    """Give `Addressed`'s function `lanes`, for a map whose laps' ends begin at `first` in a row.

    It takes Halley's steps, with both derivatives from the same three values. Each cubes the
    error, so a step under a millionth of the way to the lap's end is the last.
    """
    (lower, upper), width = domain, first + 3 * laps + 1
    widest, narrowest = (step * (upper - lower) / 2 for step in (WIDEST, NARROWEST))

    def solve(rows: Any, state: Any, lanes: int, lap: int, guess: float) -> None:
        table = numba.carray(rows, (lanes, width))
        for lane in range(lanes):
            state[2 * LANES + lane] = guess
        for _ in range(4):
            moving = False
            for lane in range(min(lanes, LANES)):
                row = line_of(table, lane)
                floor = larger(row[numba.uint64(first + lap)], lower)
                ceiling = smaller(row[numba.uint64(first + lap + 1)], upper)
                y = smaller(larger(state[2 * LANES + lane], floor + narrowest), ceiling - narrowest)
                room = smaller(y - floor, ceiling - y)
                h = smaller(larger(1e-3 * room, narrowest), widest)
                left, here, right = inside(row, y - h), inside(row, y), inside(row, y + h)
                per_rise = 1.0 / (right - left)
                step = (here - state[LANES + lane]) * 2.0 * h * per_rise
                bend = step / h * (left - 2.0 * here + right) * per_rise
                state[2 * LANES + lane] = y - step * (1.0 + bend)
                slope = (right - left) / (2.0 * h) * (1.0 - 2.0 * bend)
                state[3 * LANES + lane] = slope if abs(step) < 1e-6 * room else math.nan
                moving |= abs(step) >= 1e-6 * room
            if not moving:
                break

    return solve
