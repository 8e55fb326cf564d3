"""One step of an orbit, for a map of any order: its mean and its residual."""

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper, inlined, kernel
from pmsym.maps.compiled import BoundMap, CompiledMap, at_lane, bind, slope, tabulate, value


@allocating
def lag_weights(lags: Floats, theta: Floats) -> Floats:
    """Give the coefficients of y_{i−2}, …, y_{i−d}."""
    weights = np.zeros(len(lags))
    for j in range(len(lags)):
        for k in range(len(theta)):
            weights[j] += lags[j, k] * theta[k]
    return weights


@inlined
def predict(f: BoundMap, weights: Floats, y: Floats, i: int) -> float:
    """Give the mean of y_i, from the values before it."""
    mean = value(f, y[i - 1])
    for j in range(len(weights)):
        mean += weights[j] * y[i - 2 - j]
    return mean


@inlined
def residual(f: BoundMap, weights: Floats, y: Floats, i: int) -> float:
    """Give the noise that the step into y_i took."""
    return y[i] - predict(f, weights, y, i)


@allocating
def fill_residuals(g: CompiledMap, lags: Floats, theta: Floats, y: Floats, out: Floats) -> None:
    """Write every step's `residual`, a lag at a time so that the loops vectorise."""
    f, weights, order = bind(g, theta), lag_weights(lags, theta), len(lags) + 1
    now, before = y[order:], y[order - 1 :]
    for i in range(len(out)):
        out[i] = now[i] - value(f, before[i])
    for j in range(len(weights)):
        weight, earlier = weights[j], y[order - 2 - j :]
        for i in range(len(out)):
            out[i] -= weight * earlier[i]


@helper
def _run_lanes(g: CompiledMap, table: Floats, weights: Floats, y: Floats) -> None:
    for i in range(len(weights) + 1, len(y)):
        for lane in range(y.shape[1]):
            mean = value(at_lane(g, table, lane), y[i - 1, lane])
            for j in range(len(weights)):
                mean += weights[j, lane] * y[i - 2 - j, lane]
            y[i, lane] += mean


@kernel
def iterate(g: CompiledMap, thetas: Floats, weights: Floats, y: Floats) -> None:
    """Turn each θ's column, of initial values and then each step's noise, into its orbit."""
    _run_lanes(g, tabulate(g, thetas), weights, y)


@helper
def _apply(g: CompiledMap, table: Floats, y: Floats, sloped: bool) -> None:
    for i in range(len(y)):
        for lane in range(y.shape[1]):
            f = at_lane(g, table, lane)
            y[i, lane] = slope(f, y[i, lane]) if sloped else value(f, y[i, lane])


@kernel
def apply(g: CompiledMap, thetas: Floats, y: Floats, sloped: bool) -> None:
    """Replace the states in each θ's column by the map's values, or by its slopes."""
    _apply(g, tabulate(g, thetas), y, sloped)
