"""A series as the learned map's sampler takes it: free of any unit, with knots among its states."""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, helper, inlined
from pmsym.learned import priors

#: What a datum is: lost; a normal reading of its state; such a reading below a limit; or a count.
MISSING, VALUE, BELOW, COUNT = range(4)
#: The fewest and the most knots.
_KNOTS = 32, 56


class Standard(NamedTuple):
    """Data whose states y are held as x = (y − centre) / spread."""

    lags: int
    centre: float
    spread: float
    kinds: Integers
    #: Each datum as a state, or its limit as one; for a count, itself.
    data: Floats
    #: Where each datum puts its state, and the variance of that beside the reading's sd².
    guides: Floats
    variances: Floats
    #: The root of a typical count's variance there, or 0.
    counting: float
    #: Each datum's log probability of being wild and having the value that it has.
    log_wild: Floats
    #: A line for each covariate, standardised; and for each input, its place at each knot.
    covariates: Floats
    knots: Floats
    #: The share of the process's variance that the knots in use may miss.
    tolerance: float
    #: The highest rate that the noise lets one see, and the least sd that rounding gives a reading.
    sharpest: float
    rounding: float
    #: σ and the reading's sd where they are stated, and else NaN.
    sigma: float
    sd: float


def centre_and_spread(values: Floats) -> tuple[float, float]:
    """Give the mean and the sd, with any value far beyond the rest drawn in."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.06, 0.94], method="nearest")
    kept = np.clip(values, 2 * low - high, 2 * high - low) if high > low else values
    return float(kept.mean()), float(kept.std()) or 1.0


def spread_knots(inputs: Floats, lags: int) -> Floats:
    """Choose steps that lie far apart, the later lags counting for less."""
    inputs = inputs[:, np.abs(inputs).max(axis=0) <= max(5.0, np.abs(inputs).max(axis=0).min())]
    weights = np.append(1 / np.arange(1, lags + 1), np.full(len(inputs) - lags, 0.5))
    count = int(np.clip(2 * math.sqrt(inputs.shape[1]), *_KNOTS))
    chosen = [int(np.argmin(weights @ inputs**2))]
    distances = np.full(inputs.shape[1], np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, weights @ (inputs - inputs[:, chosen[-1:]]) ** 2)
        if distances.max() < 1e-12:
            break
        chosen.append(int(distances.argmax()))
    return np.ascontiguousarray(inputs[:, chosen])


@allocating
def inputs_of(x: Floats, lags: int, covariates: Floats) -> Floats:
    """Give what each step reads: a line for each lag, and then for each covariate."""
    inputs = np.empty((lags + len(covariates), len(x) - lags))
    for j in range(len(inputs)):
        line, source = inputs[j], x[lags - 1 - j :] if j < lags else covariates[j - lags, lags:]
        for t in range(len(line)):
            line[t] = source[t]
    return inputs


@helper
def noises_of(series: Standard, logs: Floats) -> tuple[float, float, float]:
    """Give σ, the reading's sd and ν, from the logarithms of the `priors.NOISES`."""
    sd = math.exp(logs[1])
    if series.counting:
        sd /= math.sqrt(1.0 + (sd * series.spread / priors.MOST_EXCESS) ** 2)
    sd = series.rounding + sd if math.isnan(series.sd) else series.sd
    blur = math.sqrt(sd**2 + series.counting**2)
    floor = priors.LEAST_SIGMA + blur * min(priors.LEAST_SHARE + 0.5 * blur, priors.MOST_SHARE)
    sigma = floor + math.exp(logs[0]) if math.isnan(series.sigma) else series.sigma
    return sigma, sd, 2.0 + math.exp(logs[2])


@allocating
def normalisers(series: Standard, sd: float) -> Floats:
    """Give the part of each datum's log probability, if it is sound, that no state changes."""
    sound, found = math.log1p(-priors.WILD_RATE), np.empty(len(series.data))
    normal, alpha = -math.log(sd * math.sqrt(2 * math.pi)), 1.0 / (sd * series.spread) ** 2
    shape = math.lgamma(alpha)
    for i in range(len(found)):
        z, found[i] = series.data[i], sound + (normal if series.kinds[i] == VALUE else 0.0)
        if series.kinds[i] == COUNT:
            found[i] -= math.lgamma(z + 1.0)
            if alpha < 1e4:
                found[i] += math.lgamma(z + alpha) - shape - z * math.log(alpha)
            elif sd:  # By Stirling's series, which keeps its digits.
                found[i] += (z + alpha - 0.5) * math.log1p(z / alpha) - z
                found[i] -= z / alpha / (12 * (z + alpha))
    return found


@inlined
def log_reading(
    series: Standard, i: int, x: float, sd: float, constant: float
) -> tuple[float, float, float]:
    """Give a datum's log probability at a state, the derivative of that, and its chance if wild."""
    kind, z = series.kinds[i], series.data[i]
    if kind == MISSING:
        return 0.0, 0.0, 0.0
    if kind == VALUE:
        sound, slope = -0.5 * ((z - x) / sd) ** 2, (z - x) / sd**2
    elif kind == BELOW:
        miss = max((z - x) / sd, -30.0)
        chance = 0.5 * math.erfc(-miss / math.sqrt(2.0))
        sound = math.log(chance)
        slope = -math.exp(-0.5 * miss**2) / (math.sqrt(2 * math.pi) * sd * chance)
    else:
        y = min(series.centre + series.spread * x, 300.0)
        mean, excess = math.exp(y), (sd * series.spread) ** 2
        sound = z * y - ((z + 1 / excess) * math.log1p(mean * excess) if sd else mean)
        slope = series.spread * (z - mean) / (1.0 + mean * excess)
    sound += constant
    odds = math.exp(min(series.log_wild[i] - sound, 200.0))
    total = sound + math.log(1.0 + odds) if odds < 1e80 else series.log_wild[i]
    return total, slope / (1.0 + odds) if odds < 1e80 else 0.0, odds / (1.0 + odds)
