"""Whitening of a linear Gaussian state-space model by a banded Cholesky factor, and its gradient.

Let d, of shape (n,), be the deviations of the states from a reference path. With L lags, the
negative log density is half of

    Σ_i p_i·(d_i − Σ_k J_ki·d_{i−k} − r_i)² + Σ_i w_i·d_i²,

where J_ki is the transition's Jacobian in lag k, r_i its offset, p_i its precision, and w_i the
precision of the observation. The precision matrix of d is banded, Q = C·Cᵀ, and the mean solves
Q·d = b. So d = C⁻ᵀ·(C⁻¹·b + u) has the model's distribution if u is standard normal. This is the
precision sampler of a Gaussian Markov random field, and takes O(n·L²) time.

Both functions take the model as one array of shape (L + 4, n), with the rows J_1..J_L, r, p, w and
u. They are written for numba, which compiles them where they are used.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating


@allocating
def factor(model: Floats) -> Floats:
    """Cholesky factor, whitened mean and states of the linear model, shape (L + 3, n).

    Row k ≤ L is a band of C, with ``out[k, i] = C[i, i − k]``. Then come C⁻¹·b and d.
    """
    lags, n = len(model) - 4, model.shape[1]
    out = np.zeros((lags + 3, n))
    mean, states = out[lags + 1], out[lags + 2]
    # The coefficients of d_i, ..., d_{i−L} in the residual of one step.
    row = np.ones(lags + 1)

    # Assemble Q and b.
    for i in range(n):
        for k in range(lags):
            row[k + 1] = -model[k, i]
        offset, precision = model[lags, i], model[lags + 1, i]
        out[0, i] += model[lags + 2, i]
        for j in range(min(lags, i) + 1):
            mean[i - j] += precision * row[j] * offset
            for k in range(j, min(lags, i) + 1):
                out[k - j, i - j] += precision * row[j] * row[k]

    # Factorise Q in place, and solve for C⁻¹·b by forward substitution.
    for i in range(n):
        for k in range(min(lags, i), -1, -1):
            remainder = out[k, i]
            for m in range(k + 1, min(lags, i) + 1):
                remainder -= out[m, i] * out[m - k, i - k]
            if k:
                out[k, i] = remainder / out[0, i - k]
                mean[i] = mean[i] - out[k, i] * mean[i - k]
            else:
                # Rounding must not make the diagonal zero or negative.
                out[0, i] = math.sqrt(max(remainder, 1e-14 * out[0, i]))
                mean[i] = mean[i] / out[0, i]

    # Solve for d by back substitution.
    for i in range(n - 1, -1, -1):
        remainder = mean[i] + model[lags + 3, i]
        for k in range(1, min(lags, n - 1 - i) + 1):
            remainder -= out[k, i + k] * states[i + k]
        states[i] = remainder / out[0, i]
    return out


def pull_back(model: Floats, out: Floats, gradient: Floats) -> Floats:
    """Vector-Jacobian product of `factor`, by reverse-mode differentiation of its three loops.

    `out` is ``factor(model)``, and `gradient` a gradient with respect to it, shape (L + 3, n).
    Returns the gradient with respect to `model`, shape (L + 4, n).
    """
    lags, n = len(model) - 4, model.shape[1]
    grad_out = gradient.copy()
    grad_model = np.zeros((lags + 4, n))
    row = np.ones(lags + 1)
    mean, states = out[lags + 1], out[lags + 2]
    grad_mean, grad_states = grad_out[lags + 1], grad_out[lags + 2]

    # The back substitution.
    for i in range(n):
        grad_normal = grad_states[i] / out[0, i]
        grad_model[lags + 3, i] = grad_normal
        grad_mean[i] += grad_normal
        for k in range(min(lags, n - 1 - i) + 1):
            grad_out[k, i + k] -= grad_normal * states[i + k]
            grad_states[i + k] -= grad_normal * out[k, i + k]

    # The forward substitution and the factorisation.
    for i in range(n - 1, -1, -1):
        grad_mean[i] /= out[0, i]
        for k in range(min(lags, i) + 1):
            grad_out[k, i] -= grad_mean[i] * mean[i - k]
            if k:
                grad_mean[i - k] -= grad_mean[i] * out[k, i]
                grad_out[k, i] /= out[0, i - k]
                grad_out[0, i - k] -= grad_out[k, i] * out[k, i]
            else:
                grad_out[0, i] /= 2 * out[0, i]
            for m in range(k + 1, min(lags, i) + 1):
                grad_out[m, i] -= grad_out[k, i] * out[m - k, i - k]
                grad_out[m - k, i - k] -= grad_out[k, i] * out[m, i]

    # The assembly of Q and b.
    for i in range(n):
        for k in range(lags):
            row[k + 1] = -model[k, i]
        offset, precision = model[lags, i], model[lags + 1, i]
        grad_model[lags + 2, i] = grad_out[0, i]
        for j in range(min(lags, i) + 1):
            grad_row = grad_mean[i - j] * offset
            grad_model[lags, i] += grad_mean[i - j] * precision * row[j]
            grad_model[lags + 1, i] += grad_row * row[j]
            for k in range(min(lags, i) + 1):
                grad_entry = grad_out[abs(k - j), i - min(j, k)] * (2.0 if j == k else 1.0)
                grad_row += grad_entry * row[k]
                grad_model[lags + 1, i] += 0.5 * grad_entry * row[j] * row[k]
            if j:
                grad_model[j - 1, i] = -precision * grad_row
    return grad_model
