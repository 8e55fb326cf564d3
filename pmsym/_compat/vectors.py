"""Functions for loops that should vectorise, which a call to libm would prevent."""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.intrinsics import reinterpret
from pmsym._compat.jit import fused, inlined, larger, smaller

#: The bits of 1.0.
ONE = np.uint64(0x3FF0000000000000)
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_TWO_52 = np.uint64(0x4330000000000000)
#: Adding this rounds a float to a whole number, which then stands in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
#: log 2, as a part whose multiples are exact and the rest.
_LOG_2, _LOG_2_REST = 0.693359375, -2.1219444005469057e-4


@inlined
def vector_log(x: float) -> float:
    """log(x) to 1e-13, from the series of 2·artanh((m − 1)/(m + 1)) for the mantissa m."""
    bits = reinterpret(x)
    biased = (bits + (ONE - _ROOT_HALF)) >> np.uint64(52)
    exponent = reinterpret(biased | _TWO_52) - (2.0**52 + 1023.0)
    mantissa = reinterpret(bits - (biased << np.uint64(52)) + ONE)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    t = s * s
    u = t * t
    even = 2.0 + u * (2 / 5 + u * (2 / 9 + u * (2 / 13)))
    odd = 2 / 3 + u * (2 / 7 + u * (2 / 11 + u * (2 / 15)))
    return exponent * math.log(2.0) + s * (even + t * odd)


@fused
def vector_exp(x: float) -> float:
    """exp(x) to 1e-14, as 2^k times a Taylor series; 0 below −708, and at most exp(709)."""
    clipped = smaller(larger(x, -708.0), 709.0)
    rounded = clipped * (1 / math.log(2.0)) + _ROUNDER
    r = (clipped - (rounded - _ROUNDER) * _LOG_2) - (rounded - _ROUNDER) * _LOG_2_REST
    t = r * r
    even = 1.0 + t * (1 / 2 + t * (1 / 24 + t * (1 / 720 + t * (1 / 40320 + t * (1 / 3628800)))))
    odd = 1.0 + t * (1 / 6 + t * (1 / 120 + t * (1 / 5040 + t * (1 / 362880 + t * (1 / 39916800)))))
    power = reinterpret((reinterpret(rounded) << np.uint64(52)) + ONE)
    return (even + r * odd) * power if x > -708.0 else 0.0


@inlined
def sum_of(values: Floats, count: int) -> float:
    """Sum the first `count` values, in two partial sums that the processor runs side by side."""
    even = odd = 0.0
    for j in range(count // 2):
        even += values[np.uint64(2 * j)]
        odd += values[np.uint64(2 * j + 1)]
    return even + odd + (values[np.uint64(count - 1)] if count % 2 else 0.0)
