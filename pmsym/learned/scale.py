"""Standardisation: from a reading and its data to the `Observations` that the sampler takes.

A reading is an observation model. The map acts on the *working* state y, which is the state itself
under a normal reading, and its logarithm under any other. The sampler's state is
x = (y − centre) / spread, so that one prior serves data in any unit.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import cauchy

from pmsym._common import Floats
from pmsym.learned import priors, standard
from pmsym.learned.standard import Observations, centre_and_spread
from pmsym.readings import CensoredLogNormal, LogNormal, NegativeBinomial, Normal, Poisson, Reading
from pmsym.readings.base import is_auto

SUPPORTED_READINGS = (Normal, LogNormal, CensoredLogNormal, Poisson, NegativeBinomial)
#: However coarse the rounding, its standardised sd is taken to be no more than this.
_MAX_ROUNDING_SD = 0.15


def with_fixed_unit(reading: Reading) -> Reading:
    """Check a reading, and fix any "auto" offset, gain or scale, which the map would absorb."""
    if type(reading) not in SUPPORTED_READINGS:
        raise ValueError(
            f"estimate learns a map only through the built-in readings, not {reading!r}. Put "
            "LearnedMap.prior and that reading in a StateSpace of your own."
        )
    settings = dict(reading.parameters)
    for name, setting in settings.items():
        if not (is_auto(setting) or isinstance(setting, float)):
            raise ValueError(
                f"Here {name} must be one number or 'auto'. For more, put LearnedMap.prior in a "
                "StateSpace of your own."
            )
        if is_auto(setting) and name not in reading.noises:
            settings[name] = 0.0 if name == "offset" else 1.0
    return type(reading)(**settings)


def rounded(values: Floats) -> Floats:
    """Round away the last digits and the sign of zero, so that a seed repeats in any unit."""
    return np.round(values, 8) + 0.0


def implied_states(reading: Reading, data: Floats) -> Floats:
    """The working state that each datum implies, if it has no noise.

    A count gains a half, and a censored zero stands at half its limit, so that each has a log.
    """
    parameters = reading.parameters
    if isinstance(reading, Normal):
        return (data - parameters["offset"]) / parameters["gain"]
    if reading.discrete:
        return np.log((data + 0.5) / parameters["scale"])
    return np.log(np.maximum(data, 0.5 * parameters.get("limit", 0.0)) / parameters["scale"])


@dataclass(frozen=True)
class Scale:
    """A reading, with the mean and the sd of the working states that some data imply."""

    reading: Reading
    centre: float
    spread: float

    @classmethod
    def of(cls, reading: Reading, data: Floats) -> "Scale":
        """Take the centre and the spread from the data."""
        return cls(reading, *centre_and_spread(implied_states(reading, data)))

    def standardise(self, data: Floats) -> Floats:
        """The standardised state x that each datum implies."""
        return rounded((implied_states(self.reading, data) - self.centre) / self.spread)

    def reading_sd(self, noises: Mapping[str, Any]) -> Any:
        """The sd of the observation noise on the working scale, beyond that of Poisson counting."""
        if "sd" in noises:
            return noises["sd"] / abs(self.reading.parameters.get("gain", 1.0))
        return noises["alpha"] ** -0.5 if "alpha" in noises else 0.0

    def stated_sd(self) -> float | None:
        """`reading_sd` if the user has fixed it, and None if it is to be inferred."""
        parameters = self.reading.parameters
        inferred = any(is_auto(parameters[name]) for name in self.reading.noises)
        return None if inferred else self.reading_sd(parameters)

    def noise_parameters(self, reading_sd: Floats) -> dict[str, Floats]:
        """The inverse of `reading_sd`: the reading's `sd` or `alpha`, if that is inferred."""
        gain = abs(self.reading.parameters.get("gain", 1.0))
        return {
            name: reading_sd * gain if name == "sd" else reading_sd**-2
            for name in self.reading.noises
            if is_auto(self.reading.parameters[name])
        }

    def counting_variance(self, data: Floats) -> Floats:
        """The variance that Poisson counting adds to each implied working state."""
        return 1 / (data + 0.5) if self.reading.discrete else np.zeros_like(data)

    def counting_sd(self, known: Floats) -> float:
        """The standardised sd that Poisson counting gives a typical datum."""
        return float(rounded(np.sqrt(np.median(self.counting_variance(known))) / self.spread))

    def noise_variance(self, noises: Mapping[str, Any], data: Floats) -> Any:
        """The whole observation variance of a typical datum, on the working scale."""
        return self.reading_sd(noises) ** 2 + np.nanmedian(self.counting_variance(data))

    def rounding_sd(self, known: Floats) -> float:
        """The standardised sd of rounding, if the values repeat as rounded ones do; else 0."""
        levels = np.unique(self.standardise(known))
        if self.reading.discrete or len(known) < 2 * len(levels):
            return 0.0
        if np.array_equal(known[len(levels) :], known[: -len(levels)]):  # It is an exact cycle.
            return 0.0
        return min(float(np.median(np.diff(levels))) / math.sqrt(12), _MAX_ROUNDING_SD)

    def log_jacobian(self, data: Floats) -> Floats:
        """The term that takes each datum's log density from the standardised scale to its unit."""
        parameters = self.reading.parameters
        if self.reading.discrete:
            return np.zeros_like(data)
        if isinstance(self.reading, Normal):
            return np.full_like(data, -math.log(self.spread * abs(parameters["gain"])))
        return -np.log(np.where(data == 0, parameters.get("limit", 1.0), data * self.spread))

    def log_outlier(self, data: Floats) -> Floats:
        """Log joint density, on the standardised scale, of each datum and of its being an outlier.

        An outlier's implied state is Cauchy. A count has the mass of its bin, and a zero all the
        mass below its limit.
        """
        parameters = self.reading.parameters
        densities = cauchy.pdf(self.standardise(data) / priors.OUTLIER_SCALE) / priors.OUTLIER_SCALE
        if self.reading.discrete:
            densities *= np.log1p(1 / np.maximum(data, 1)) / self.spread
        if self.reading.discrete or "limit" in parameters:
            limit = self.standardise(np.array(parameters.get("limit", 0.5))) / priors.OUTLIER_SCALE
            densities = np.where(data == 0, cauchy.cdf(limit), densities)
        return np.log(priors.OUTLIER_RATE * np.maximum(densities, 1e-300))

    def observations(self, data: Floats) -> Observations:
        """One variable's data, shape (n,), as a chain takes them."""
        parameters = self.reading.parameters
        known = ~np.isnan(data)
        positions = np.arange(len(data))
        implied = np.zeros(len(data))
        if known.any():  # One of several sites may lack a variable.
            implied = np.interp(positions, positions[known], self.standardise(data)[known])
        censored = (data == 0) & ("limit" in parameters)
        # A censored zero leaves its state free to lie anywhere below, so it adds a variance of 1.
        extra_variances = np.nan_to_num(self.counting_variance(data) + censored)
        if self.reading.discrete:
            centre, spread = self.centre + np.log(parameters["scale"]), self.spread
            kinds = np.full(len(data), standard.COUNT)
            values = data
        else:
            centre, spread = 0.0, 1.0
            kinds = np.where(censored, standard.CENSORED, standard.VALUE)
            values = self.standardise(np.maximum(data, parameters.get("limit", -np.inf)))
        return Observations(
            kinds=np.where(known, kinds, standard.MISSING).astype(np.int64),
            values=np.nan_to_num(values),
            centres=np.full(len(data), centre),
            spreads=np.full(len(data), spread),
            implied_states=implied,
            extra_variances=rounded(extra_variances / self.spread**2),
            log_outlier=np.nan_to_num(self.log_outlier(data)) - math.log1p(-priors.OUTLIER_RATE),
        )
