"""The priors of parameters that a fit infers, as maps from the unit interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Uniform:
    """Uniform from `lower` to `upper`."""

    lower: float
    upper: float

    def quantile(self, u: Any) -> Any:
        """The inverse of the cdf, at the probability `u`."""
        return self.lower + u * (self.upper - self.lower)

    def cdf(self, x: Any) -> Any:
        """The prior probability below `x`."""
        return (x - self.lower) / (self.upper - self.lower)

    def __str__(self) -> str:
        return f"uniform from {self.lower:.3g} to {self.upper:.3g}"


class LogUniform(Uniform):
    """Uniform in the logarithm."""

    def quantile(self, u: Any) -> Any:
        return self.lower * (self.upper / self.lower) ** u

    def cdf(self, x: Any) -> Any:
        return np.log(x / self.lower) / np.log(self.upper / self.lower)

    def __str__(self) -> str:
        return f"log-{super().__str__()}"


class MostlySmall(Uniform):
    """Beta(1, 9), cut off at `lower` and `upper`."""

    def quantile(self, u: Any) -> Any:
        first, last = (1 - self.lower) ** 9, (1 - self.upper) ** 9
        return 1 - (first - u * (first - last)) ** (1 / 9)

    def cdf(self, x: Any) -> Any:
        first, last = (1 - self.lower) ** 9, (1 - self.upper) ** 9
        return (first - (1 - x) ** 9) / (first - last)

    def __str__(self) -> str:
        above = f"above {self.lower:g} and " if self.lower else ""
        return f"Beta(1, 9) {above}below {self.upper:g}"


Prior = Uniform


def scale_prior(typical: float) -> Prior:
    """The prior of a factor from states to data: log-uniform within 30 times `typical`.

    `typical` is in the data's unit, so the answer does not depend on that unit.
    """
    return LogUniform(typical / 30, typical * 30)
