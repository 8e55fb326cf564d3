"""The observation model of several variables, each of which has a reading of its own.

    p(z | y) = Π_k p_k(z_k | y_k)

Data and states have the variables along their last axis. A parameter is named with its variable, as
ArviZ would name it: ``sd[hare]``.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pmsym._common import Floats
from pmsym.readings.base import Parameters, Reading
from pmsym.readings.values import Normal


def indexed(name: str, variable: str) -> str:
    """The name of one variable's parameter."""
    return f"{name}[{variable}]"


class Hidden(Normal):
    """Stands for a variable that is never observed. Its simulated data are its states."""

    name = "hidden"

    def __init__(self) -> None:
        super().__init__(1e-100)


class JointReading(Reading):
    """The `readings` of several variables, by name."""

    def __init__(self, readings: Mapping[str, Reading]) -> None:
        self.readings = dict(readings)
        self.name = " and ".join(dict.fromkeys(x.name for x in readings.values()))
        self.discrete = all(x.discrete for x in readings.values())
        self.noun = "counts" if self.discrete else "values"
        self.parameters, self.ranges = {}, {}
        for variable, reading in readings.items():
            self.parameters |= {indexed(k, variable): x for k, x in reading.parameters.items()}
            self.ranges |= {indexed(k, variable): x for k, x in reading.ranges.items()}

    def __getitem__(self, variable: str) -> Reading:
        return self.readings[variable]

    def check(self, data: Any, source: str = "the data") -> Floats:
        """Check each column by its own reading. One with no data is a variable that is hidden."""
        table: Any = np.ma.asarray(data, dtype=object).filled(np.nan)
        columns = [
            np.full(len(column), np.nan)
            if pd.isna(column).all()
            else reading.check(column, f"`{variable}` in {source}")
            for (variable, reading), column in zip(self.readings.items(), table.T, strict=True)
        ]
        if np.isnan(columns).all():
            raise ValueError(f"All of {source} are missing. Give at least one variable's values.")
        return np.column_stack(columns)

    def draw(self, at: Parameters, states: Floats, rng: np.random.Generator) -> np.ndarray:
        each = zip(self.readings.values(), each_setting(self, at.reading), states.T, strict=True)
        return np.column_stack([x.draw(at._replace(reading=own), y, rng) for x, own, y in each])

    def weights(self, *arguments: Any) -> NoReturn:
        raise ValueError("A known map has one variable. Use a LearnedMap or a StateSpace.")

    def prior(self, *arguments: Any) -> NoReturn:
        self.weights()

    def __repr__(self) -> str:
        return repr(self.readings)


def joint_reading(readings: Sequence[Reading], variables: Sequence[str]) -> Reading:
    """The reading of all the `variables`; if there are none by name, the only reading."""
    if not variables:
        return readings[0]
    return JointReading(dict(zip(variables, readings, strict=True)))


def each_reading(reading: Reading) -> list[Reading]:
    """The inverse of `joint_reading`."""
    return list(reading.readings.values()) if isinstance(reading, JointReading) else [reading]


def each_setting(reading: Reading, at: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each variable's parameters among those of all, under the names that its reading knows."""
    if not isinstance(reading, JointReading):
        return [dict(at)]
    pairs = reading.readings.items()
    return [{name: at[indexed(name, variable)] for name in x.parameters} for variable, x in pairs]


def for_each_variable(what: str, given: Any, variables: Sequence[str]) -> list[Any]:
    """A setting for each variable, from one for all, a list of them, or a dict by name.

    A variable that the dict leaves out gets None.
    """
    given = given.readings if isinstance(given, JointReading) else given
    if not variables or not isinstance(given, Mapping | list | tuple):
        return [given] * max(len(variables), 1)
    if isinstance(given, Mapping):
        by_name = {str(name): setting for name, setting in given.items()}
        if by_name.keys() <= set(variables):
            return [by_name.get(name) for name in variables]
    elif len(given) == len(variables):
        return list(given)
    raise ValueError(
        f"{what} does not match the variables, which are {', '.join(variables)}. Give one for all, "
        "a list with one for each, or a dict by those names."
    )
