"""Random variates for compiled code: uniform streams for vector loops, and the truncated normal."""

import math

import numpy as np

from pmsym._common import Integers
from pmsym._compat.intrinsics import reinterpret
from pmsym._compat.jit import allocating, inlined, kernel
from pmsym._compat.vectors import ONE

#: SplitMix64's increment: 2⁶⁴ over the golden ratio.
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@allocating
def new_streams(count: int, rng: np.random.Generator) -> Integers:
    """States of `count` xoroshiro128+ generators, seeded through SplitMix64, shape (2·count,)."""
    key = np.uint64(rng.random() * 2.0**53) * np.uint64(0xD1342543DE82EF95)
    states = np.empty(2 * count, dtype=np.uint64)
    for j in range(len(states)):
        z = key + np.uint64(j) * _GOLDEN_GAMMA
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        states[j] = z ^ (z >> np.uint64(31))
    return states


@inlined
def next_uniform(a: np.uint64, b: np.uint64) -> tuple[float, np.uint64, np.uint64]:
    """One step of xoroshiro128+ from the state (a, b): a uniform on (0, 1), and the next state."""
    uniform = reinterpret((a + b) >> np.uint64(12) | ONE) - (1.0 - 2.0**-53)
    b ^= a
    a = (a << np.uint64(24) | a >> np.uint64(40)) ^ b ^ (b << np.uint64(16))
    return uniform, a, b << np.uint64(37) | b >> np.uint64(27)


@kernel
def truncated_normal(
    mean: float, sd: float, lower: float, upper: float, rng: np.random.Generator
) -> float:
    """Draw a normal truncated to (lower, upper), by Robert's rejection sampler.

    In a tail the draw is an offset from the nearer bound, so it keeps its precision however far
    the mean lies outside.
    """
    inwards, bound = (1.0, lower) if mean < 0.5 * (lower + upper) else (-1.0, upper)
    # In units of sd. The distance is negative if the mean lies inside the interval.
    distance = inwards * (bound - mean) / sd
    length = (upper - lower) / sd
    if distance < 0.0 and length > 2.0:
        while True:
            draw = mean + sd * rng.standard_normal()
            if lower <= draw <= upper:
                return draw
    # Propose from an exponential that is truncated to the interval. The ratio of the target's
    # density to the proposal's is greatest at the offset `peak`.
    rate = 0.5 * (distance + math.hypot(distance, 2.0))
    peak = min(1.0 / rate, length)
    while True:
        offset = -math.log1p(rng.random() * math.expm1(-rate * length)) / rate
        deviance = (offset - 1.0 / rate) ** 2 - (peak - 1.0 / rate) ** 2
        if 2.0 * rng.standard_exponential() >= deviance:
            return bound + inwards * sd * offset
