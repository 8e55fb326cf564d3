"""The model of a learned map and its priors, for states and covariates of mean 0 and sd 1.

The state follows x_i = f(v_i) + σ·ε_i, where the inputs v_i are the last few states and the present
covariates, and ε_i is Student's t with ν degrees of freedom. The map is a linear term plus a
Gaussian process with a rational quadratic kernel:

    f(v) = a + Σ_j b_j·v_j + g(v),    Cov(g(v), g(v′)) = h²·(1 + Σ_j r_j²·(v_j − v′_j)² / 6)⁻³.

The amplitude h, each inverse lengthscale r_j and the prior sd of each slope b_j have spike-and-slab
priors. Each is a function of a *spike-and-slab variable* u ~ N(μ, 1), and is exactly 0 where u ≤ 0.
So an input can drop out, or the map be linear, with no discrete variable. For d inputs the 1 + 2d
variables lie in one vector: the amplitude's, the inverse lengthscales', and the slopes'.

Traces and saved files use shorter names:

================  ==================================================================================
``rates``         the inverse lengthscales r_j
``knots``         the inducing points c_k, at which the Gaussian process is represented
``coefficients``  a, each b_j, and each w_k in g(v) = Σ_k w_k·Corr(g(v), g(c_k))
``f_gates``       the spike-and-slab variables of ``LearnedMap.prior("f", ...)``
``f_weights``     its coefficients, whitened so that their prior is standard normal
================  ==================================================================================
"""

import math

import numpy as np
from scipy.special import ndtri

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper

#: For u > 0 the amplitude is this times exp(u) − 1.
AMPLITUDE = 1.2
#: For u > 0 an inverse lengthscale is this times exp(u) − 1, until it nears its bound.
INVERSE_LENGTHSCALE = 0.35
#: That bound is this over the residual sd of the data. Finer wiggles would only mimic the noise.
RESOLUTION = 1.5
#: For u > 0 a slope's prior sd is `SLOPE_SD` times tanh(`SLOPE_STEEPNESS`·u).
SLOPE_SD = 0.8
SLOPE_STEEPNESS = 2.0
#: The prior sd of the intercept.
INTERCEPT_SD = 1.0
#: The prior sd of each initial state, which has no lags to follow from.
INITIAL_SD = 1.5

#: The places of the noise parameters in a vector: σ above its floor, the reading's sd, and ν − 2.
SIGMA, READING_SD, NU = range(3)
#: Their priors are log-normal. Each row has the median, and the sd in logarithms.
_NOISE_PRIORS = np.array([[0.2, 1.75], [0.15, 1.5], [6.0, 1.0]])
#: With observation noise s, σ's floor is `FLOOR` + s·min(`FLOOR_SHARE` + s/2, `MAX_FLOOR_SHARE`).
#: Below it, chaos binds each state so tightly to the last that no chain can move them.
FLOOR = 5e-4
FLOOR_SHARE = 0.1
MAX_FLOOR_SHARE = 0.4
#: A count's sd beyond Poisson's stays under this share of its mean. More is put down to dynamics.
MAX_OVERDISPERSION = 0.35

#: The prior probability that a datum is an outlier.
OUTLIER_RATE = 0.002
#: The scale of an outlier's Cauchy distribution, which does not depend on the state.
OUTLIER_SCALE = 3.0


def spike_slab_means(lags: int, covariates: int) -> Floats:
    """Prior means μ of the spike-and-slab variables, shape (1 + 2d,).

    Φ(μ) is the prior inclusion probability. It is a half for the Gaussian process as a whole, and
    falls with each further lag.
    """
    lag = np.arange(1, lags + 1)
    nonlinear = [*(0.85 / lag**0.9), *[0.3] * covariates]
    linear = [*(0.8 / lag**0.9), *[0.5] * covariates]
    return ndtri([0.5, *nonlinear, *linear])


@allocating
def hyperparameters(spike_slab: Floats, bound: float) -> tuple[float, Floats, Floats]:
    """The amplitude, the inverse lengthscales (d,) and the slopes' prior sds (d,).

    The inverse lengthscales stay under `bound`. They and the amplitude are 0 if the map is linear.
    """
    d = len(spike_slab) // 2
    amplitude = 0.0
    inverse_lengthscales = np.zeros(d)
    slope_sds = np.empty(d)
    for j in range(d):
        slope_sds[j] = SLOPE_SD * math.tanh(SLOPE_STEEPNESS * max(spike_slab[1 + d + j], 0.0))
        if spike_slab[0] > 0.0 and spike_slab[1 + j] > 0.0:
            amplitude = AMPLITUDE * math.expm1(spike_slab[0])
            unbounded = INVERSE_LENGTHSCALE * math.expm1(spike_slab[1 + j])
            inverse_lengthscales[j] = bound * math.tanh(unbounded / bound)
    return amplitude, inverse_lengthscales, slope_sds


@helper
def log_noise_prior(k: int, logarithm: float) -> float:
    """Log prior density, up to a constant, of the logarithm of the k-th noise parameter."""
    return -0.5 * ((logarithm - math.log(_NOISE_PRIORS[k, 0])) / _NOISE_PRIORS[k, 1]) ** 2
