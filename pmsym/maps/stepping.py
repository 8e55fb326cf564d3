"""The conditional mean and the residual of one step, for a map of any order d.

    E[y_i | past] = f(θ, y_{i−1}) + Σ_{j=2..d} c_j·y_{i−j},

where the lag coefficients (c_2, …, c_d) are called `weights`.
"""

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper, inlined, kernel
from pmsym.maps.compiled import BoundMap, CompiledMap, at_lane, bind, slope, tabulate, value


@allocating
def lag_weights(lags: Floats, theta: Floats) -> Floats:
    """The lag coefficients c_2, …, c_d, which are `lags`·θ, shape (d − 1,)."""
    weights = np.zeros(len(lags))
    for j in range(len(lags)):
        for k in range(len(theta)):
            weights[j] += lags[j, k] * theta[k]
    return weights


@inlined
def predict(f: BoundMap, weights: Floats, y: Floats, i: int) -> float:
    """The conditional mean of y_i, given the states before it."""
    mean = value(f, y[i - 1])
    for j in range(len(weights)):
        mean += weights[j] * y[i - 2 - j]
    return mean


@inlined
def residual(f: BoundMap, weights: Floats, y: Floats, i: int) -> float:
    """y_i less its conditional mean."""
    return y[i] - predict(f, weights, y, i)


@allocating
def fill_residuals(g: CompiledMap, lags: Floats, theta: Floats, y: Floats, out: Floats) -> None:
    """Write all n residuals into `out`, a lag at a time so that the loops vectorise."""
    f = bind(g, theta)
    weights = lag_weights(lags, theta)
    order = len(lags) + 1
    current, previous = y[order:], y[order - 1 :]
    for i in range(len(out)):
        out[i] = current[i] - value(f, previous[i])
    for j in range(len(weights)):
        weight = weights[j]
        lagged = y[order - 2 - j :]
        for i in range(len(out)):
            out[i] -= weight * lagged[i]


@helper
def _iterate(g: CompiledMap, table: Floats, weights: Floats, y: Floats) -> None:
    for i in range(len(weights) + 1, len(y)):
        for lane in range(y.shape[1]):
            mean = value(at_lane(g, table, lane), y[i - 1, lane])
            for j in range(len(weights)):
                mean += weights[j, lane] * y[i - 2 - j, lane]
            y[i, lane] += mean


@kernel
def iterate(g: CompiledMap, thetas: Floats, weights: Floats, y: Floats) -> None:
    """Turn each column of `y`, d initial values and then the noise of n steps, into an orbit.

    The shapes are (k, parameters) for `thetas`, (d − 1, k) for `weights` and (d + n, k) for `y`.
    """
    _iterate(g, tabulate(g, thetas), weights, y)


@helper
def _apply(g: CompiledMap, table: Floats, y: Floats, sloped: bool) -> None:
    for i in range(len(y)):
        for lane in range(y.shape[1]):
            f = at_lane(g, table, lane)
            y[i, lane] = slope(f, y[i, lane]) if sloped else value(f, y[i, lane])


@kernel
def apply(g: CompiledMap, thetas: Floats, y: Floats, sloped: bool) -> None:
    """Replace y[i, k] by f(thetas[k], y[i, k]), or by the derivative there if `sloped`."""
    _apply(g, tabulate(g, thetas), y, sloped)
