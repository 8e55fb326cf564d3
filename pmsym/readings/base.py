"""What every layer may ask of a reading."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pmsym._typing import Floats


class Parameters(NamedTuple):
    """One value of all that a system depends on: the map's θ, the noise, and the reading's own."""

    theta: Floats
    sigma: Any
    reading: dict[str, float]

    def with_reading(self, **values: float) -> "Parameters":
        """Give a copy in which some of the reading's parameters differ."""
        return self._replace(reading=self.reading | values)


class Reading(ABC):
    """The law of a datum given the state.

    Attributes
    ----------
    parameters
        Each parameter's setting, by name: a number, "auto", or a PyMC variable.
    ranges
        Each parameter's range.
    """

    parameters: dict[str, Any]
    ranges: dict[str, tuple[float, float]]

    @abstractmethod
    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> np.ndarray:
        """Draw a datum for each state."""


def is_auto(setting: Any) -> bool:
    """Tell whether a parameter is left to be inferred."""
    return isinstance(setting, str) and setting == "auto"


def is_variable(setting: Any) -> bool:
    """Tell whether a parameter is a PyTensor variable, without importing PyTensor."""
    return hasattr(setting, "owner")
