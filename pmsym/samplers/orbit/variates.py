"""Random numbers: streams for vector loops, and the truncated normal."""

import math

import numpy as np

from pmsym._common import Integers
from pmsym._compat.intrinsics import reinterpret
from pmsym._compat.jit import allocating, inlined, kernel
from pmsym._compat.vectors import ONE

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@allocating
def new_streams(count: int, rng: np.random.Generator) -> Integers:
    """Seed one xoroshiro128+ generator for each lane of a loop, through SplitMix64."""
    key = np.uint64(rng.random() * 2.0**53) * np.uint64(0xD1342543DE82EF95)
    states = np.empty(2 * count, dtype=np.uint64)
    for j in range(len(states)):
        z = key + np.uint64(j) * _GOLDEN
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        states[j] = z ^ (z >> np.uint64(31))
    return states


@inlined
def next_uniform(a: np.uint64, b: np.uint64) -> tuple[float, np.uint64, np.uint64]:
    """Give a number in (0, 1) from a stream's two words, and the stream's next words."""
    uniform = reinterpret((a + b) >> np.uint64(12) | ONE) - (1.0 - 2.0**-53)
    b ^= a
    a = (a << np.uint64(24) | a >> np.uint64(40)) ^ b ^ (b << np.uint64(16))
    return uniform, a, b << np.uint64(37) | b >> np.uint64(27)


@kernel
def truncated_normal(
    mean: float, sd: float, lower: float, upper: float, rng: np.random.Generator
) -> float:
    """Draw a normal on (lower, upper), by rejection.

    In a tail the draw is an offset from the near end, so it keeps its precision however far
    the mean lies outside.
    """
    sign, near = (1.0, lower) if mean < 0.5 * (lower + upper) else (-1.0, upper)
    distance, length = sign * (near - mean) / sd, (upper - lower) / sd
    if distance < 0.0 and length > 2.0:
        while True:
            draw = mean + sd * rng.standard_normal()
            if lower <= draw <= upper:
                return draw
    # Propose from an exponential cut to the interval. The density ratio peaks at `peak`.
    rate = 0.5 * (distance + math.hypot(distance, 2.0))
    peak = min(1.0 / rate, length)
    while True:
        offset = -math.log1p(rng.random() * math.expm1(-rate * length)) / rate
        shortfall = (offset - 1.0 / rate) ** 2 - (peak - 1.0 / rate) ** 2
        if 2.0 * rng.standard_exponential() >= shortfall:
            return near + sign * sd * offset
