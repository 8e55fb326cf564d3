"""One step of an orbit, for a map of any order: its mean and its residual."""

import numpy as np

from pmsym._common.typing import Floats
from pmsym._compat.jit import allocating, helper, inlined, kernel
from pmsym.maps.compiled import CompiledMap, Row, bind, value


@allocating
def lag_weights(lags: Floats, theta: Floats) -> Floats:
    """Give the coefficients of y_{i−2}, …, y_{i−d}."""
    weights = np.zeros(len(lags))
    for j in range(len(lags)):
        for k in range(len(theta)):
            weights[j] += lags[j, k] * theta[k]
    return weights


@inlined
def predict(g: CompiledMap, p: Row, weights: Floats, y: Floats, i: int) -> float:
    """Give the mean of y_i, from the values before it."""
    mean = value(g, p, y[i - 1])
    for j in range(len(weights)):
        mean += weights[j] * y[i - 2 - j]
    return mean


@inlined
def residual(g: CompiledMap, p: Row, weights: Floats, y: Floats, i: int) -> float:
    """Give the noise that the step into y_i took."""
    return y[i] - predict(g, p, weights, y, i)


@helper
def fill_residuals(g: CompiledMap, lags: Floats, theta: Floats, y: Floats, out: Floats) -> None:
    """Write every step's `residual`, a lag at a time so that the loops vectorise."""
    p, weights, order = bind(g, theta), lag_weights(lags, theta), len(lags) + 1
    now, before = y[order:], y[order - 1 :]
    for i in range(len(out)):
        out[i] = now[i] - value(g, p, before[i])
    for j in range(len(weights)):
        weight, earlier = weights[j], y[order - 2 - j :]
        for i in range(len(out)):
            out[i] -= weight * earlier[i]


@kernel
def iterate(g: CompiledMap, lags: Floats, theta: Floats, y: Floats) -> None:
    """Turn the initial values, followed by each step's noise, into the orbit, in place."""
    p, weights = bind(g, theta), lag_weights(lags, theta)
    for i in range(len(lags) + 1, len(y)):
        y[i] += predict(g, p, weights, y, i)
