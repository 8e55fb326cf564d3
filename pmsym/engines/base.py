"""What the workflow asks of an engine, and what an engine gives."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from pmsym._common import Notice
from pmsym._compat.traces import Groups
from pmsym.analysis.summaries import Summary
from pmsym.options import Options
from pmsym.results.result import Result
from pmsym.timeseries import TimeSeries
from pmsym.timeseries.series import Lengths


class Streams(NamedTuple):
    """Independent generators from one seed, so that no part of a fit changes another's draws."""

    #: For an engine's first two stages.
    first: np.random.Generator
    second: np.random.Generator
    checks: np.random.Generator
    robust: np.random.Generator
    #: For the exponent and the forecast.
    questions: np.random.Generator

    @classmethod
    def of(cls, seed: int) -> "Streams":
        """The generators of a seed."""
        return cls(*np.random.default_rng(seed).spawn(len(cls._fields)))


@dataclass(frozen=True)
class Fit:
    """A posterior that has not yet been checked.

    Attributes
    ----------
    series
        The data, as users get them.
    groups
        The groups of the trace.
    parameters
        The summary of each variable in the report.
    diagnosed
        The summaries whose ESS and R-hat must pass. There are none if the draws are independent.
    settings, fields
        `Result.settings`, and the other fields of the result that this engine fills.
    notices, caveats
        Warnings about the input and the run, and then about the posterior.
    notes
        The sentences under the report.
    contradiction
        Any sign of misfit that the engine has found by a check of its own, as a clause.
    outliers
        The flat positions, from 0, of the data that the model itself takes for outliers.
    """

    series: TimeSeries
    groups: Groups
    parameters: dict[str, Summary]
    diagnosed: dict[str, Summary]
    settings: dict[str, Any]
    fields: Mapping[str, Any]
    notices: Sequence[Notice] = ()
    caveats: Sequence[Notice] = ()
    notes: Sequence[str] = ()
    contradiction: str | None = None
    outliers: list[int] = field(default_factory=list)


class Engine(ABC):
    """One way from some data to a posterior. Making an engine checks its input, and is quick."""

    #: The checked data.
    series: TimeSeries

    @abstractmethod
    def fit(self, seed: int) -> Fit:
        """Draw from the posterior."""

    @abstractmethod
    def baseline(self, result: Result, streams: Streams) -> dict[str, Any] | None:
        """`Result.baseline`, by whichever score is fair to this engine's model."""

    @abstractmethod
    def advice(self, result: Result, warning: str) -> str:
        """What to try after the warning `misfit` or `baseline-wins`."""

    def review(self, result: Result, streams: Streams) -> list[Notice]:
        """Make the engine's further checks, such as a search for outliers; list their warnings."""
        return []

    def finish(self, result: Result) -> None:  # noqa: B027
        """Complete a result that has all its warnings."""


class MapEngine(Engine):
    """An engine of `pmsym.estimate`, which is made from data and options alone."""

    options: Options

    @abstractmethod
    def __init__(self, data: Any, options: Options, source: str | None = None) -> None:
        """`source` names the data in an error."""

    @classmethod
    @abstractmethod
    def check_options(cls, options: Options) -> dict[str, Any]:
        """Refuse options that no data could suit; list any to replace for another process."""

    @classmethod
    @abstractmethod
    def read(cls, path: os.PathLike[str], options: Options) -> Any:
        """The series in a file, as this engine takes it."""

    @abstractmethod
    def head(self, steps: Lengths) -> Self:
        """An engine for the first `steps` of each site, whose fit is to predict the others."""

    def step_at(self, position: Lengths | None) -> Lengths | None:
        """The step of `series` that holds a position of the user's data, if one is given."""
        return position

    def paths(self, steps: Lengths) -> Mapping[str, np.ndarray]:
        """All that the map reads besides its states, at the first `steps` of each whole site."""
        return {}

    @abstractmethod
    def identity(self, given: Mapping[str, Any]) -> tuple[np.ndarray, tuple[Any, ...]]:
        """The numbers and the settings that decide the answer, with the options as `given`.

        A batch knows its saved fits by the digest of these, so they must never change.
        """
