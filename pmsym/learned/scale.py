"""From a reading's data to the states that they point to, and so to the sampler's `Standard`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import cauchy

from pmsym._common import Floats
from pmsym.learned import priors
from pmsym.learned import standard as kinds
from pmsym.learned.standard import Standard, centre_and_spread, spread_knots
from pmsym.readings import CensoredLogNormal, LogNormal, NegativeBinomial, Normal, Poisson, Reading
from pmsym.readings.base import is_auto

_SERVED = (Normal, LogNormal, CensoredLogNormal, Poisson, NegativeBinomial)
#: However coarse the rounding, it is taken to blur no more than this.
_MOST_ROUNDING = 0.15


def settled(reading: Reading) -> Reading:
    """Give the reading with its unit fixed, since a learned map would absorb any; or refuse it."""
    if type(reading) not in _SERVED:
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
            settings[name] = float(name != "offset")
    return type(reading)(**settings)


def _unitless(values: Floats) -> Floats:
    """Round away what a change of unit leaves in the last digits, so that a seed repeats."""
    return np.round(values, 8) + 0.0


def located(reading: Reading, data: Floats) -> Floats:
    """Give the working state that each datum points to: in logarithms, unless it is normal."""
    at = reading.parameters
    if isinstance(reading, Normal):
        return (data - at["offset"]) / at["gain"]
    least = 0.5 * at.get("limit", 0.0)
    return np.log((data + 0.5 if reading.discrete else np.maximum(data, least)) / at["scale"])


@dataclass(frozen=True)
class Scale:
    """A reading, with the mean and the sd of the working states that some data point to."""

    reading: Reading
    centre: float
    spread: float

    @classmethod
    def of(cls, reading: Reading, data: Floats) -> "Scale":
        """Take the scale from the data."""
        return cls(reading, *centre_and_spread(located(reading, data)))

    def standard(self, data: Floats) -> Floats:
        """Give the standard state that each datum points to."""
        return _unitless((located(self.reading, data) - self.centre) / self.spread)

    def width(self, noises: Mapping[str, Any]) -> Any:
        """Give the reading's sd in the working coordinate, beside any noise of counting."""
        if "sd" in noises:
            return noises["sd"] / abs(self.reading.parameters.get("gain", 1.0))
        return noises["alpha"] ** -0.5 if "alpha" in noises else 0.0

    def noises(self, width: Floats) -> dict[str, Floats]:
        """Undo `width`, for the parameters that are inferred."""
        at = self.reading.parameters
        inferred = [name for name in self.reading.noises if is_auto(at[name])]
        return {k: width * abs(at.get("gain", 1.0)) if k == "sd" else width**-2 for k in inferred}

    def counting(self, data: Floats) -> Floats:
        """Give the variance that counting adds to each working state."""
        return 1 / (data + 0.5) if self.reading.discrete else np.zeros_like(data)

    def noise_variance(self, noises: Mapping[str, Any], data: Floats) -> Any:
        """Give the variance of a typical datum about its working state."""
        return self.width(noises) ** 2 + np.nanmedian(self.counting(data))

    def rounding(self, known: Floats) -> float:
        """Give the standard sd of rounding, if most of some values are tied; else 0."""
        levels = np.unique(self.standard(known))
        if self.reading.discrete or len(known) < 2 * len(levels):
            return 0.0
        if np.array_equal(known[len(levels) :], known[: -len(levels)]):  # It is an exact cycle.
            return 0.0
        return min(float(np.median(np.diff(levels))) / math.sqrt(12), _MOST_ROUNDING)

    def log_stretch(self, data: Floats) -> Floats:
        """Give what turns a log probability of the `Standard` into one of the data."""
        at = self.reading.parameters
        if self.reading.discrete:
            return np.zeros_like(data)
        if isinstance(self.reading, Normal):
            return np.full_like(data, -math.log(self.spread * abs(at["gain"])))
        return -np.log(np.where(data == 0, at.get("limit", 1.0), data * self.spread))

    def log_wild(self, data: Floats) -> Floats:
        """Give the log probability in the `Standard` that each datum is wild, and is what it is."""
        x, at = self.standard(data) / priors.WILD_SCALE, self.reading.parameters
        chances = cauchy.pdf(x) / priors.WILD_SCALE
        if self.reading.discrete:
            chances *= np.log1p(1 / np.maximum(data, 1)) / self.spread
        if self.reading.discrete or "limit" in at:
            top = self.standard(np.array(at.get("limit", 0.5))) / priors.WILD_SCALE
            chances = np.where(data == 0, cauchy.cdf(top), chances)
        return np.log(priors.WILD_RATE * np.maximum(chances, 1e-300))

    def series(self, data: Floats, lags: int, covariates: Floats, sigma: Any = "auto") -> Standard:
        """Give the data, and standardised covariates with a line each, as a chain takes them."""
        at, known, places = self.reading.parameters, ~np.isnan(data), np.arange(len(data))
        x, below = self.standard(data), (data == 0) & ("limit" in at)
        guides = np.interp(places, places[known], x[known])
        # A zero leaves its state free to lie anywhere below.
        variances = _unitless(np.nan_to_num(self.counting(data) + below) / self.spread**2)
        kind = kinds.COUNT if self.reading.discrete else np.where(below, kinds.BELOW, kinds.VALUE)
        own = (
            data
            if self.reading.discrete
            else self.standard(np.maximum(data, at.get("limit", -np.inf)))
        )
        inferred = any(is_auto(at[name]) for name in self.reading.noises)
        covariates = np.ascontiguousarray(_unitless(covariates))
        return Standard(
            lags,
            self.centre + math.log(at["scale"]) if self.reading.discrete else 0.0,
            self.spread if self.reading.discrete else 1.0,
            np.where(known, kind, kinds.MISSING).astype(np.int64),
            np.nan_to_num(own),
            guides,
            variances,
            math.sqrt(np.median(variances[known])) * self.reading.discrete,
            np.nan_to_num(self.log_wild(data)),
            covariates,
            spread_knots(kinds.inputs_of(guides, lags, covariates), lags),
            1e-10,
            1e3,
            self.rounding(data[known]),
            np.nan if is_auto(sigma) else sigma / self.spread,
            np.nan if inferred else self.width(at) / self.spread,
        )
