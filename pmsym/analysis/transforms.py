"""Power transforms of values and counts, and the densities that they give in the data's units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betaln, stdtr

from pmsym._common import Floats

#: The power transforms of positive data, with 0 for the logarithm, and their prior probabilities.
_POWERS = {0.0: 0.5, 0.5: 0.25, 1.0: 0.25}


@dataclass(frozen=True)
class Scale:
    """A standardised power transform.

    A count z stands for the interval from z to z + 1. Among values, a zero may be censored: it then
    stands for the interval up to a `limit`, as it does in `readings.CensoredLogNormal`.
    """

    power: float
    counts: bool
    centre: float = 0.0
    spread: float = 1.0
    limit: float = 0.0

    def widths(self, data: Floats) -> Floats:
        """The length of the interval that each datum stands for, or 0 if it is exact."""
        return np.where(self.counts, 1.0, self.limit * (data == 0))

    def __call__(self, data: Floats, within: float = 0.5) -> Floats:
        """Transform the data. Each is first moved by the fraction `within` of its interval."""
        widths = self.widths(data)
        z = data + within * widths
        with np.errstate(divide="ignore", invalid="ignore"):
            x = ((z**self.power if self.power else np.log(z)) - self.centre) / self.spread
        return np.where((z == 0) & (widths > 0), -np.inf, x)

    def fitted_to(self, data: Floats) -> "Scale":
        """The same power, standardised so that `data` have mean 0 and sd 1."""
        x = replace(self, centre=0.0, spread=1.0)(data)
        return replace(self, centre=float(np.nanmean(x)), spread=float(np.nanstd(x)) or 1.0)

    def log_student(self, data: Floats, mean: Any, sd: Any, df: Any) -> Floats:
        """Each datum's log density if its transform is Student's t; for an interval, the mean."""
        widths = self.widths(data)
        z = data + 0.5 * widths
        with np.errstate(divide="ignore", invalid="ignore"):
            jacobian = (self.power or 1.0) * z ** (self.power - 1) / (self.spread * sd)
            log_kernel = (df + 1) / 2 * np.log1p(((self(data) - mean) / sd) ** 2 / df)
            log_density = np.log(jacobian / np.sqrt(df)) - betaln(0.5, df / 2) - log_kernel
            if not widths.any():
                return log_density
            lower, upper = ((self(data, end) - mean) / sd for end in (0.0, 1.0))
            side = np.where(lower > 0, -1, 1)  # The cdf is precise only in the lower tail.
            mass = np.abs(stdtr(df, side * upper) - stdtr(df, side * lower))
            resolved = (upper - lower > 1e-3) & (mass > 0)
            return np.where(resolved, np.log(mass / widths), log_density)


def scales(data: Floats, noun: str) -> dict[Scale, float]:
    """The transforms that suit the data, the most usual first, with their prior probabilities.

    Under a logarithm or a root, a zero among positive values is censored at the least of those.
    """
    counts, least = noun == "counts", np.nanmin(data)
    if not counts and (least < 0 or np.nanmax(data) == 0):
        return {Scale(1.0, False): 1.0}
    limit = 0.0 if counts or least > 0 else float(data[data > 0].min())
    return {
        Scale(power, counts, limit=limit * (power < 1)): weight for power, weight in _POWERS.items()
    }
