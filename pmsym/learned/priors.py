"""The priors of a learned map, for states and covariates with a mean of 0 and an sd of 1.

    f(x) = a + Σ_j b_j·x_j + g(x),    Cov(g(x), g(x′)) = h²·(1 + Σ_j r_j²·(x_j − x′_j)² / 6)⁻³

The height h, each rate r_j and the sd of each b_j come from a *gate*: a normal with an sd of 1,
which gives exactly 0 wherever it is negative. So an input can drop out, or the map be a line, with
no discrete variable. The gates lie in one vector: the height's, the rates', and the slopes'.
"""

import math

import numpy as np
from scipy.special import ndtri

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper

#: An open gate u gives a height or a rate of this times exp(u) − 1.
HEIGHT, RATE = 1.2, 0.35
#: It gives a slope an sd of `SLOPE` times tanh(`STEEPNESS`·u).
SLOPE, STEEPNESS = 0.8, 2.0
#: The sd of the intercept, and of each of the first states.
INTERCEPT, FIRST = 1.0, 1.5
#: The median, and the sd in logarithms, of: σ above its floor; the reading's sd; and ν − 2.
NOISES = np.array([[0.2, 1.75], [0.15, 1.5], [6.0, 1.0]])
#: σ's floor is a constant plus a share of the reading's noise, and the share grows by half of that
#: noise. Below it, chaos ties each state so tightly to the last that no chain can move them.
LEAST_SIGMA, LEAST_SHARE, MOST_SHARE = 5e-4, 0.1, 0.4
#: A count's sd beyond Poisson's stays under this share of its mean. More is put down to dynamics.
MOST_EXCESS = 0.35
#: A rate stays under this over the data's scatter. Finer wiggles would only mimic the noise.
SHARPEST = 1.5
#: The chance that a datum is wild, and the scale of the Cauchy law that it then has.
WILD_RATE, WILD_SCALE = 0.002, 3.0


def gate_means(lags: int, covariates: int) -> Floats:
    """Give the gates' means. A line has even odds, and each further lag is less likely to count."""
    later = np.arange(1, lags + 1)
    bends, lines = 0.85 / later**0.9, 0.8 / later**0.9
    return ndtri([0.5, *bends, *[0.3] * covariates, *lines, *[0.5] * covariates])


@allocating
def opened(gates: Floats, sharpest: float) -> tuple[float, Floats, Floats]:
    """Give the height, the rates and the slopes' sds. If the map is a line, the first two are 0."""
    count = len(gates) // 2
    rates, sds, height = np.zeros(count), np.empty(count), 0.0
    for j in range(count):
        sds[j] = SLOPE * math.tanh(STEEPNESS * max(gates[1 + count + j], 0.0))
        if gates[0] > 0.0 and gates[1 + j] > 0.0:
            height = HEIGHT * math.expm1(gates[0])
            rates[j] = sharpest * math.tanh(RATE * math.expm1(gates[1 + j]) / sharpest)
    return height, rates, sds


@helper
def log_noise_prior(k: int, logarithm: float) -> float:
    """Give the log density, less a constant, of the logarithm of the k-th of `NOISES`."""
    return -0.5 * ((logarithm - math.log(NOISES[k, 0])) / NOISES[k, 1]) ** 2
