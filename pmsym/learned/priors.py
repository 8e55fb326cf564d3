"""The model of a learned map and its priors, for states and covariates of mean 0 and sd 1.

Each variable's state follows x_i = f(v_i) + σ·ε_i, where the inputs v_i are the last few states of
all the variables and the present covariates, and ε_i is Student's t with ν degrees of freedom. The
map is a linear term, a cusp, and a Gaussian process with a rational quadratic kernel:

    f(v) = a + Σ_j b_j·v_j + k·|v_own − c|^γ + g(v),
    Cov(g(v), g(v′)) = h²·(1 + Σ_j r_j²·(v_j − v′_j)² / 6)⁻³.

Where the data call for it, a jump k·sign(v_own − c) takes the cusp's place, and is marked by γ = 0.

The amplitude h, each inverse lengthscale r_j, and the prior sds of each slope b_j and of k have
spike-and-slab priors. Each is a function of a *spike-and-slab variable* u ~ N(μ, 1), and is exactly
0 where u ≤ 0. So an input can drop out, or the map be linear, with no discrete variable.

Inputs that belong together, such as a season's sine and cosine, form a *group* and share their
variables. For G groups, one variable's map has 2G + 4 *hyperparameters* in one vector:

    the amplitude's | G inverse lengthscales' | G slopes' | the cusp's, its location c, its power's

Traces and saved files use shorter names:

================  ==================================================================================
``rates``         the inverse lengthscales r_j
``knots``         the inducing points c_k, at which the Gaussian process is represented
``coefficients``  a, each b_j, and each w_k in g(v) = Σ_k w_k·Corr(g(v), g(c_k))
``cusp``          its coefficient k, its location c and its power γ
``f_gates``       the hyperparameters of ``LearnedMap.prior("f", ...)``
``f_weights``     its coefficients, whitened so that their prior is standard normal
================  ==================================================================================
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Booleans, Floats, Integers
from pmsym._compat.jit import allocating, helper

#: The prior probability that the Gaussian process is in the map at all, and that a cusp is. The
#: second is small because the data themselves propose the cusp's place.
NONLINEAR, CUSPED = 0.5, 0.005
#: A prior mean that keeps a spike-and-slab variable in its spike.
EXCLUDED = -10.0
#: For u > 0 the amplitude is this times exp(u) − 1.
AMPLITUDE = 1.2
#: For u > 0 an inverse lengthscale is this times exp(u) − 1, until it nears its bound.
INVERSE_LENGTHSCALE = 0.35
#: That bound is this over the residual sd of the data. Finer wiggles would only mimic the noise.
RESOLUTION = 1.5
#: For u > 0 a slope's prior sd is `SLOPE_SD` times tanh(`SLOPE_STEEPNESS`·u), and the cusp's is
#: `CUSP_SD` times the same.
SLOPE_SD, CUSP_SD = 0.8, 2.0
SLOPE_STEEPNESS = 2.0
#: Its location is the best of a scan, plus this times sinh(`CUSP_TAILS`·u).
CUSP_WIDTH, CUSP_TAILS = 0.04, 1.8
#: The cusp is rounded off over this share of the residual sd, so that its slope stays finite.
CUSP_ROUNDING = 0.1
#: The prior sd of the intercept.
INTERCEPT_SD = 1.0
#: The prior sd of each initial state, which has no lags to follow from.
INITIAL_SD = 1.5

#: The noise parameters have log-normal priors. These are the median, and the sd in logarithms, of
#: σ above its floor, of the reading's sd, and of ν − 2.
SIGMA_PRIOR, READING_SD_PRIOR, NU_PRIOR = (0.2, 1.75), (0.15, 1.5), (6.0, 1.0)
#: With observation noise s, σ's floor is `FLOOR` + s·min(`floor_share` + s/2, `MAX_FLOOR_SHARE`).
#: Below it, chaos binds each state so tightly to the last that no chain can move them.
FLOOR = 5e-4
MAX_FLOOR_SHARE = 0.4
#: A count's sd beyond Poisson's stays under this share of its mean. More is put down to dynamics.
MAX_OVERDISPERSION = 0.35
#: The shape η of the LKJ prior, ∝ det(R)^(η − 1), on the correlations R of one step's noises.
LKJ_SHAPE = 2.0

#: The prior probability that a datum is an outlier.
OUTLIER_RATE = 0.002
#: The scale of an outlier's Cauchy distribution, which does not depend on the state.
OUTLIER_SCALE = 3.0


class MapPrior(NamedTuple):
    """The prior of the maps of D variables, each of which may read the same d inputs."""

    #: The prior means μ of each variable's hyperparameters, shape (D, 2G + 4).
    means: Floats
    #: The group of each input, shape (d,).
    groups: Integers
    #: Each input's inverse lengthscale and its slope's sd, relative to its group's; shape (d,).
    lengthscale_factors: Floats
    slope_factors: Floats
    #: The candidates among which each map selects its inducing points, shape (d, M).
    inducing_points: Floats
    #: Each variable's residual sd when it is regressed on the data, shape (D,). It sets the finest
    #: detail that the noise lets one see.
    residual_sds: Floats
    #: What `singularity.scan` gives for each variable, both of shape (D,).
    cusp_centres: Floats
    jumps: Booleans


class Hyperparameters(NamedTuple):
    """What one variable's vector of hyperparameters stands for."""

    #: Shape (d,), and all 0 if the map has no Gaussian process.
    inverse_lengthscales: Floats
    #: The cusp's input, location, power and rounding. They are all 0 if the map has no cusp.
    cusp: Floats
    #: The prior sds of the intercept, of each slope and of the cusp, and the amplitude; (d + 3,).
    sds: Floats


@allocating
def hyperparameters(prior: MapPrior, k: int, vector: Floats) -> Hyperparameters:
    """Read the vector of variable k."""
    d, count = len(prior.groups), (len(vector) - 4) // 2
    bound = RESOLUTION / prior.residual_sds[k]
    inverse_lengthscales, cusp, sds = np.zeros(d), np.zeros(4), np.zeros(d + 3)
    sds[0] = INTERCEPT_SD
    for j in range(d):
        nonlinear, linear = vector[1 + prior.groups[j]], vector[1 + count + prior.groups[j]]
        if linear > 0.0:
            sds[1 + j] = SLOPE_SD * prior.slope_factors[j] * math.tanh(SLOPE_STEEPNESS * linear)
        if vector[0] > 0.0 and nonlinear > 0.0:
            sds[d + 2] = AMPLITUDE * math.expm1(vector[0])
            unbounded = INVERSE_LENGTHSCALE * math.expm1(nonlinear)
            bounded = bound * math.tanh(unbounded / bound)
            inverse_lengthscales[j] = prior.lengthscale_factors[j] * bounded
    if vector[-3] > 0.0:
        sds[d + 1] = CUSP_SD * math.tanh(SLOPE_STEEPNESS * vector[-3])
        cusp[0] = k
        cusp[1] = prior.cusp_centres[k] + CUSP_WIDTH * math.sinh(CUSP_TAILS * vector[-2])
        # Half of the power's prior is on a kink, γ = 1.
        cusp[2] = 0.0 if prior.jumps[k] else 1.0 / (1.0 + max(vector[-1], 0.0))
        cusp[3] = CUSP_ROUNDING * prior.residual_sds[k]
    return Hyperparameters(inverse_lengthscales, cusp, sds)


def floor_share(steps: int) -> float:
    """The least ratio of σ to the reading's sd.

    A higher floor lets the chains mix better. It costs a short series some of its evidence for
    chaos, and a long one next to nothing.
    """
    return min(max(steps / 500, 0.1), 0.25)


@helper
def tolerance_at(residual_sd: float) -> float:
    """The share of the Gaussian process's variance that the inducing points in use may miss."""
    return min(max((residual_sd / 300) ** 2, 1e-10), 1e-6)
