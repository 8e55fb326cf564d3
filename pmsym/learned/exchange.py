"""The move that trades one noise for the other, and carries the states along.

The data fix the two noises' total far better than its split, but the states fix each. So the move
makes the model linear, as the transform of a `StateSpace` does, and holds the states' standard
normals. It is linear about a blurred copy of the states, which is drawn afresh and joins the target
as one more reading. That keeps the move exact, and the line close to the states.
"""

import math

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned import priors, regression
from pmsym.learned.moves import Curve, State, accepts, log_readings, misses_of, nudge, total_of
from pmsym.learned.standard import BELOW, COUNT, MISSING, Standard, inputs_of, noises_of
from pmsym.samplers import banded


@allocating
def slopes_along(series: Standard, curve: Curve, x: Floats) -> Floats:
    """Give the map's slopes along some states."""
    inputs, basis = inputs_of(x, series.lags, series.covariates), curve.basis
    return regression.slopes_at(inputs, basis.knots, basis.rates, curve.coefficients)


@helper
def _pull(series: Standard, i: int, x: float, sd: float) -> tuple[float, float]:
    """Give the precision of a normal that stands in for a reading near x, and its slope there."""
    kind, z = series.kinds[i], series.data[i]
    if kind == MISSING or (kind == BELOW and x < z):
        return 0.0, 0.0
    if kind == COUNT and z < 3:
        mean = math.exp(min(series.centre + series.spread * x, 300.0))
        share = series.spread / (1.0 + mean * (sd * series.spread) ** 2)
        return share * series.spread * mean, share * (z - mean)
    precision = 1.0 / (sd**2 + (series.variances[i] if kind == COUNT else 0.0))
    return precision, precision * ((series.guides[i] if kind == COUNT else z) - x)


@allocating
def _factored(
    series: Standard, state: State, noises: Floats, line: Floats, normals: Floats, blur: float
) -> Floats:
    """Give `banded.factor` of the linear model, in departures from where it was made linear.

    `line` has the slopes, and then those states, their misses, and the blurred copy.
    """
    (sigma, sd, _), lags, n = noises_of(series, noises), series.lags, len(normals)
    local, centres = np.zeros((lags + 4, n)), np.empty(n)
    for i in range(n):
        precision, slope = _pull(series, i, line[lags, i], sd)
        local[lags + 2, i] = state.usual[2, i] * precision + blur**-2
        slope = state.usual[2, i] * slope + (line[lags + 2, i] - line[lags, i]) * blur**-2
        centres[i], local[lags + 3, i] = slope / local[lags + 2, i], normals[i]
        if i < lags:
            local[lags, i], local[lags + 1, i] = -line[lags, i] - centres[i], priors.FIRST**-2
        else:
            local[lags, i] = -line[lags + 1, i] - centres[i]
            local[lags + 1, i] = (state.roots[i - lags] / sigma) ** 2
            for j in range(lags):
                local[j, i] = line[j, i]
                local[lags, i] += line[j, i] * centres[i - 1 - j]
    out = banded.factor(local)
    for i in range(n):
        out[lags + 2, i] += line[lags, i] + centres[i]
    return out


@allocating
def _log_joint(series: Standard, state: State, curve: Curve, noises: Floats, x: Floats) -> float:
    (sigma, sd, _), misses = noises_of(series, noises), misses_of(series, curve, x)
    total = total_of(log_readings(series, x, sd)) - len(misses) * math.log(sigma)
    for t in range(len(misses)):
        total -= 0.5 * (state.roots[t] * misses[t] / sigma) ** 2
    return total + priors.log_noise_prior(0, noises[0]) + priors.log_noise_prior(1, noises[1])


@allocating
def exchange(series: Standard, state: State, curve: Curve, tries: int, rng: Generator) -> None:
    """Try the move so many times."""
    lags, x, n = series.lags, state.x, len(state.x)
    slopes, bend, gain = slopes_along(series, curve, state.usual[0]), 1e-12, 1.0
    for j in range(lags):
        mean = total_of(slopes[j]) / (n - lags)
        for t in range(n - lags):
            bend += (slopes[j, t] - mean) ** 2 / (n - lags)
            gain += slopes[j, t] ** 2 / (n - lags)
    present = _log_joint(series, state, curve, state.noises, x)
    for turn in range(tries):
        # The second try moves the reading's sd alone, which serves where that is small or bounded.
        noises, alone = state.noises.copy(), turn == 1 and math.isnan(series.sd)
        noises[int(alone)] += nudge(rng, 1.0 if alone else 3.0 / math.sqrt(n), 3.0)
        if math.isnan(series.sd) and not alone:
            before = math.exp(2 * state.noises[0]) + gain * math.exp(2 * noises[1])
            shift = 0.5 * math.log(
                before / (math.exp(2 * noises[0]) + gain * math.exp(2 * noises[1]))
            )
            noises[0], noises[1] = noises[0] + shift, noises[1] + shift
        # Over this distance the map departs from its line by about σ.
        sigma = math.sqrt(noises_of(series, state.noises)[0] * noises_of(series, noises)[0])
        blur, line = math.sqrt(2.0 * sigma / math.sqrt(bend)), np.zeros((lags + 3, n))
        for i in range(n):
            line[lags + 2, i] = x[i] + blur * rng.standard_normal()
            share = state.usual[1, i] / (state.usual[1, i] + blur**2)
            line[lags, i] = state.usual[0, i] + share * (line[lags + 2, i] - state.usual[0, i])
        misses, slopes = (
            misses_of(series, curve, line[lags]),
            slopes_along(series, curve, line[lags]),
        )
        for t in range(n - lags):
            line[lags + 1, lags + t] = misses[t]
            for j in range(lags):
                line[j, lags + t] = slopes[j, t]
        normals = np.zeros(n)
        old = _factored(series, state, state.noises, line, normals, blur)
        for i in range(n):
            for j in range(min(lags, n - 1 - i) + 1):
                normals[i] += old[j, i + j] * (x[i + j] - old[lags + 2, i + j])
        new = _factored(series, state, noises, line, normals, blur)
        moved, rest = new[lags + 2], 0.0
        for i in range(n):
            copy = line[lags + 2, i]
            rest += math.log(old[0, i] / new[0, i])
            rest += 0.5 * (x[i] - moved[i]) * (x[i] + moved[i] - 2 * copy) / blur**2
        tried = _log_joint(series, state, curve, noises, moved)
        if accepts(tried - present + rest, rng):
            present, state.noises[0], state.noises[1] = tried, noises[0], noises[1]
            for i in range(n):
                x[i] = moved[i]
