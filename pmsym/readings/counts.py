"""Observation models for counts, whose mean is `scale` times the state, or 0 if it is negative."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, xlogy

from pmsym._common import Booleans, Floats, Integers
from pmsym._compat.vectors import vector_exp, vector_log
from pmsym.maps import Map
from pmsym.readings.base import Located, Parameters, Reading, log_of_states
from pmsym.readings.priors import LogUniform, Prior, scale_prior
from pmsym.readings.weights import Weights, shared_callback


class _Counts(Reading):
    """What the two count models share. The Poisson is the negative binomial with α = ∞."""

    noun = "counts"
    discrete = True
    least_sigma = 1e-3
    support = ", which are whole numbers from 0 up"

    def possible(self, data: Floats) -> Booleans:
        return (data >= 0) & (data == np.round(data))

    def weights(self, at: Parameters, data: Floats, map: Map) -> Weights:
        scale, alpha = at.reading["scale"], at.reading.get("alpha", np.inf)
        means = data + 1
        centre, width = means / scale, np.sqrt(means) / scale
        if map.logarithmic:
            width = 0.7 * width * np.sqrt(1 + means / (alpha + 1))
        else:
            # The gamma variate widens the weight, though far less below its peak than above.
            excess = 0.5 / (1 + 1 / alpha) ** 2 / math.sqrt(1 + alpha)
            width = np.hypot(0.7 * math.sqrt(min(alpha, 1)) * width, excess * centre)
        lower, upper = np.where(data > 0, 0.0, -np.inf), np.full(len(data), np.inf)
        function = _negative_binomial if "alpha" in at.reading else _poisson
        row = np.array([scale, alpha])
        address = shared_callback(function).address

        def bulk(k: float) -> tuple[Floats, Floats]:
            # Bernstein's bounds, on the Poisson count and on the gamma variate behind its mean.
            root, log_drop = np.sqrt(data), k * k / 2
            lowest_mean = data * np.exp(-k * np.sqrt(1 / data + 1 / alpha) - log_drop / data)
            gamma_bound = math.exp(min(k / math.sqrt(alpha) + log_drop / alpha, 600.0))
            return (lowest_mean + lower) / scale, (data + k * root + log_drop) * (
                gamma_bound / scale
            )

        return Weights(address, row, data, lower, upper, centre, width, np.zeros(1), bulk=bulk)

    def prior(self, name: str, data: Floats, map: Map) -> Prior:
        if name == "alpha":
            return LogUniform(0.3, 1000.0)
        return scale_prior(max(float(np.nanmean(data)), 0.1) / map.scale)

    def typical(self, at: Parameters, states: Floats) -> Floats:
        return np.clip(np.nan_to_num(at.reading["scale"] * states), 0, 1e15)


class Poisson(_Counts):
    """z ~ Poisson(scale·y).

    Parameters
    ----------
    scale
        If "auto", log-uniform within a factor of 30 of the mean count over the map's `scale`.

    Examples
    --------
    >>> reading = pmsym.readings.Poisson(10)
    >>> counts = pmsym.simulate(3.8, 7, 50, 0.3, 1, map=pmsym.Ricker(), reading=reading).data
    >>> counts.shape, counts.dtype.kind
    ((50,), 'i')
    """

    name = "poisson"
    ranges = {"scale": (0.0, np.inf)}

    def __init__(self, scale: Any) -> None:
        self._set(scale=scale)

    def log_density(self, at: Parameters, data: Floats, states: Floats) -> Floats:
        means = self.typical(at, states)
        return xlogy(data, means) - means - gammaln(data + 1)

    def logp(self, at: Mapping[str, Any], data: Any, states: Any) -> Any:
        import pytensor.tensor as pt

        log_mean = pt.log(at["scale"]) + log_of_states(states)
        return data * log_mean - pt.exp(log_mean) - pt.gammaln(data + 1)

    def locate(self, at: Mapping[str, Any], data: Any, log: bool, xp: Any) -> Located:
        return Located.from_ratio((data + 0.5) / at["scale"], 1 / (data + 0.5), log, xp)

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> Integers:
        return rng.poisson(self.typical(at, states))


class NegativeBinomial(_Counts):
    """A count with mean μ = scale·y and variance μ + μ²/alpha, as in `pymc.NegativeBinomial`.

    Parameters
    ----------
    scale
        As for `Poisson`.
    alpha
        If "auto", log-uniform from 0.3 to 1,000.

    Examples
    --------
    >>> pmsym.readings.NegativeBinomial(10, "auto")
    NegativeBinomial(scale=10.0, alpha='auto')
    """

    name = "negative-binomial"
    ranges = {"scale": (0.0, np.inf), "alpha": (0.0, np.inf)}
    noises = ("alpha",)

    def __init__(self, scale: Any, alpha: Any) -> None:
        self._set(scale=scale, alpha=alpha)

    def log_density(self, at: Parameters, data: Floats, states: Floats) -> Floats:
        alpha = at.reading["alpha"]
        odds = self.typical(at, states) / alpha
        log_coefficient = -betaln(alpha, data + 1) - np.log(data + alpha)
        return log_coefficient + xlogy(data, odds) - (data + alpha) * np.log1p(odds)

    def logp(self, at: Mapping[str, Any], data: Any, states: Any) -> Any:
        import pytensor.tensor as pt

        log_mean = pt.log(at["scale"]) + log_of_states(states)
        alpha, total = at["alpha"], data + at["alpha"]
        # log Γ(z + α) − log Γ(α) − z·log α. For a large α only Stirling's series keeps digits.
        constant = pt.switch(
            alpha < 1e4,
            pt.gammaln(total) - pt.gammaln(alpha) - data * pt.log(alpha),
            (total - 0.5) * pt.log1p(data / alpha) - data - data / alpha / (12 * total),
        )
        constant -= pt.gammaln(data + 1)
        return constant + data * log_mean - total * pt.softplus(log_mean - pt.log(alpha))

    def locate(self, at: Mapping[str, Any], data: Any, log: bool, xp: Any) -> Located:
        variance = 1 / (data + 0.5) + 1 / at["alpha"]
        return Located.from_ratio((data + 0.5) / at["scale"], variance, log, xp)

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> Integers:
        alpha = at.reading["alpha"]
        return rng.poisson(rng.gamma(alpha, self.typical(at, states) / alpha))


def _poisson(row: Any, datum: float, states: Any, masses: Any, count: int) -> None:
    """Multiply each mass by the Poisson probability of the datum. `row` is (scale, ∞)."""
    # Taken about the peak, the terms stay small however large the count is.
    scale, peak = row[0], max(datum, 1.0)
    constant = datum * math.log(peak) - peak - math.lgamma(datum + 1.0)
    per_peak = 1.0 / peak
    for j in range(count):
        mean = scale * states[j] if states[j] > 0.0 else 0.0
        weight = vector_exp(datum * vector_log(mean * per_peak) + (peak - mean) + constant)
        masses[j] *= weight if (mean > 0.0) | (datum == 0.0) else 0.0


def _negative_binomial(row: Any, datum: float, states: Any, masses: Any, count: int) -> None:
    """Multiply each mass by the datum's negative binomial probability. `row` is (scale, α)."""
    alpha, total = row[1], datum + row[1]
    # The log of Γ(datum + α) / (Γ(α)·α^datum). For a large α only Stirling's series keeps digits.
    if alpha < 1e4:
        constant = math.lgamma(total) - math.lgamma(alpha) - datum * math.log(alpha)
    else:
        constant = (total - 0.5) * math.log1p(datum / alpha) - datum - datum / alpha / (12 * total)
    constant -= math.lgamma(datum + 1.0)
    scale = row[0]
    for j in range(count):
        mean = scale * states[j] if states[j] > 0.0 else 0.0
        # This is log1p(odds), with the rounding of the sum divided out.
        odds = mean / alpha
        rounded = (1.0 + odds) - 1.0
        log1p_odds = vector_log(1.0 + odds) * (odds / rounded) if rounded > 0.0 else odds
        weight = vector_exp(constant + datum * vector_log(mean) - total * log1p_odds)
        masses[j] *= weight if (mean > 0.0) | (datum == 0.0) else 0.0
