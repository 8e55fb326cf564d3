"""The state-space model linearised about a reference path, as `samplers.banded` takes it.

A step's D residuals are correlated. Each is therefore regressed on those before it in the step,
which leaves independent terms. Each of these has a coefficient of 1 on its own state, and others on
the b = (lags + 1)·D − 1 states before that. So the flat states form a scalar model of b lags.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned.noises import Noises
from pmsym.learned.standard import (
    CENSORED,
    COUNT,
    MISSING,
    Observations,
    StandardSeries,
    place_of_input,
)


@helper
def normal_approximation(data: Observations, i: int, x: float, sd: float) -> tuple[float, float]:
    """Precision of a normal that stands in for datum i near x, and its log density's slope at x."""
    kind, z = data.kinds[i], data.values[i]
    if kind == MISSING or (kind == CENSORED and x < z):
        return 0.0, 0.0
    if kind != COUNT:
        precision = 1.0 / sd**2
        return precision, precision * (z - x)
    if z < 3:  # So small a count is far from normal, so take its score and Fisher information.
        spread = data.spreads[i]
        mean = math.exp(min(data.centres[i] + spread * x, 300.0))
        factor = spread / (1.0 + mean * (sd * spread) ** 2)
        return factor * spread * mean, factor * (z - mean)
    precision = 1.0 / (sd**2 + data.extra_variances[i])
    return precision, precision * (data.implied_states[i] - x)


@allocating
def transition_rows(
    series: StandardSeries, noises: Noises, roots: Floats, residuals: Floats, slopes: Floats
) -> Floats:
    """The input of `banded.factor`, shape (b + 4, N), with only the transitions filled in.

    `roots` are the `root_precisions`. The `residuals` and `slopes` are those along the reference.
    """
    variables, steps = roots.shape
    first, bands = series.lags * variables, (series.lags + 1) * variables - 1
    model = np.zeros((bands + 4, len(series.channels)))
    shares = np.empty(steps)
    for k in range(variables):
        own = noises.whitening[k, k]
        for t in range(steps):
            model[bands + 1, first + t * variables + k] = (own * roots[k, t]) ** 2
        for j in range(k + 1):
            # The coefficient of variable j's residual in the term of variable k.
            for t in range(steps):
                ratio = roots[j, t] / roots[k, t] if series.has_transition[t] else 0.0
                shares[t] = noises.whitening[k, j] / own * ratio
                model[bands, first + t * variables + k] -= shares[t] * residuals[j, t]
                if j < k:
                    model[k - j - 1, first + t * variables + k] = -shares[t]
            for lagged in range(first):
                row = model[first + k - place_of_input(series, lagged) - 1]
                for t in range(steps):
                    row[first + t * variables + k] += shares[t] * slopes[j, lagged, t]
    return model
