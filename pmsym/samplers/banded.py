"""The states of a linear model with normal noise, from standard normals; and the gradient of that.

The model's energy, in departures d from a reference path, is half of

    Σ_i p_i·(d_i − Σ_k J_ki·d_{i−k} − r_i)² + Σ_i w_i·d_i².

Its precision is banded, Q = C·Cᵀ, and its mean solves Q·d = b. So d = C⁻ᵀ·(C⁻¹·b + u) has its law
if u is standard normal. `local` has a line for each J_k, and then r, p, w and u. Both functions
are written for numba, which compiles them where they are used.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating


@allocating
def factor(local: Floats) -> Floats:
    """Give a line for each band of C, from the diagonal outwards, then C⁻¹·b, and then d."""
    lags, n = len(local) - 4, local.shape[1]
    out, row = np.zeros((lags + 3, n)), np.ones(lags + 1)
    mean, states = out[lags + 1], out[lags + 2]
    for i in range(n):
        for k in range(lags):
            row[k + 1] = -local[k, i]
        out[0, i] += local[lags + 2, i]
        for j in range(min(lags, i) + 1):
            mean[i - j] += local[lags + 1, i] * row[j] * local[lags, i]
            for k in range(j, min(lags, i) + 1):
                out[k - j, i - j] += local[lags + 1, i] * row[j] * row[k]
    for i in range(n):
        for k in range(min(lags, i), -1, -1):
            rest = out[k, i]
            for m in range(k + 1, min(lags, i) + 1):
                rest -= out[m, i] * out[m - k, i - k]
            out[k, i] = rest / out[0, i - k] if k else math.sqrt(max(rest, 1e-14 * out[0, i]))
            mean[i] = mean[i] - out[k, i] * mean[i - k] if k else mean[i] / out[0, i]
    for i in range(n - 1, -1, -1):
        rest = mean[i] + local[lags + 3, i]
        for k in range(1, min(lags, n - 1 - i) + 1):
            rest -= out[k, i + k] * states[i + k]
        states[i] = rest / out[0, i]
    return out


def pull_back(local: Floats, out: Floats, gradient: Floats) -> Floats:
    """Turn a gradient by what `factor` gave into one by `local`: each of its steps, in reverse."""
    lags, n = len(local) - 4, local.shape[1]
    g, found, row = gradient.copy(), np.zeros((lags + 4, n)), np.ones(lags + 1)
    mean, states, by_mean, by_states = out[lags + 1], out[lags + 2], g[lags + 1], g[lags + 2]
    for i in range(n):
        share = found[lags + 3, i] = by_states[i] / out[0, i]
        by_mean[i] += share
        for k in range(min(lags, n - 1 - i) + 1):
            g[k, i + k] -= share * states[i + k]
            by_states[i + k] -= share * out[k, i + k]
    for i in range(n - 1, -1, -1):
        by_mean[i] /= out[0, i]
        for k in range(min(lags, i) + 1):
            g[k, i] -= by_mean[i] * mean[i - k]
            if k:
                by_mean[i - k] -= by_mean[i] * out[k, i]
                g[k, i] /= out[0, i - k]
                g[0, i - k] -= g[k, i] * out[k, i]
            else:
                g[0, i] /= 2 * out[0, i]
            for m in range(k + 1, min(lags, i) + 1):
                g[m, i] -= g[k, i] * out[m - k, i - k]
                g[m - k, i - k] -= g[k, i] * out[m, i]
    for i in range(n):
        for k in range(lags):
            row[k + 1] = -local[k, i]
        offset, precision, found[lags + 2, i] = local[lags, i], local[lags + 1, i], g[0, i]
        for j in range(min(lags, i) + 1):
            by_row = by_mean[i - j] * offset
            found[lags, i] += by_mean[i - j] * precision * row[j]
            found[lags + 1, i] += by_row * row[j]
            for k in range(min(lags, i) + 1):
                entry = g[abs(k - j), i - min(j, k)] * (2.0 if j == k else 1.0)
                by_row += entry * row[k]
                found[lags + 1, i] += 0.5 * entry * row[j] * row[k]
            if j:
                found[j - 1, i] = -precision * by_row
    return found
