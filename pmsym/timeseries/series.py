"""The one type of data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Floats, Notice
from pmsym.files.clock import Clock
from pmsym.files.series.indexes import place_index
from pmsym.timeseries.alignment import Aligned, Timeline, as_pandas

#: Beyond this size, or within its reciprocal, the square of a datum is no float64.
_LARGEST = 1e150


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Observations z_1, …, z_n in the order of time, with one entry for each step.

    Attributes
    ----------
    values
        Shape (n,), or (n, d) for d variables, with NaN at each gap. Until an observation model has
        checked them they may be anything that it takes, such as a string of symbols.
    columns
        The name of each variable, where it has one.
    timeline
        When each step was, and which of the user's rows it came from.
    covariates
        By name, each of shape (n + h,): a value for each step, and for any h steps of the future.
    notices
        What the user should know of how the rows were placed.
    """

    values: Any
    columns: tuple[str | None, ...] = (None,)
    timeline: Timeline = Timeline()
    covariates: Mapping[str, Floats] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, data: Any) -> "TimeSeries":
        """Sort labelled data by the clock of their index, and put NaN at each step that it skips.

        Data with no labels are taken as they stand.
        """
        if isinstance(data, TimeSeries):
            return data
        if isinstance(getattr(data, "time_series", None), TimeSeries):
            return data.time_series
        data = as_pandas(data)
        if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
            data = data.iloc[:, 0]
        if not isinstance(data, pd.Series | pd.DataFrame) or len(data) < 2:
            return cls(data)

        table = pd.DataFrame(data)
        empty = table.isna().all(axis=1).to_numpy()
        placed, messages = place_index(data.index, empty, data.attrs.get("clock", {}))
        rows = placed.spread(np.arange(len(data)), -1)
        names = table.columns if data.ndim == 2 else [data.name]
        return cls(
            data.reset_index(drop=True).reindex(rows).to_numpy(),
            tuple(name if isinstance(name, str) else None for name in names),
            Timeline(placed.clock, data.index, rows),
            notices=tuple(Notice(code="clock", message=message) for message in messages),
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def column(self) -> str | None:
        """The name of the first variable."""
        return self.columns[0]

    @property
    def clock(self) -> Clock | None:
        """When the steps were, if that is known."""
        return self.timeline.clock

    def with_values(self, values: Any) -> "TimeSeries":
        """The same steps with other values, such as the checked ones."""
        return replace(self, values=values)

    def head(self, count: int) -> "TimeSeries":
        """The first `count` steps. The later values of a covariate become its future."""
        return replace(self, values=self.values[:count], timeline=self.timeline.head(count))

    def align(self, given: Any, what: str) -> Aligned:
        """Match something that has a value for each step to these steps. `what` names it."""
        return self.timeline.align(given, len(self), what)

    def require_moderate_size(self, source: str = "the data") -> None:
        """Refuse values in a unit so large or small that their variance cannot be computed."""
        largest = float(np.nanmax(np.abs(self.values)))
        if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
            raise ValueError(
                f"The largest of {source} is {largest:.3g} in size, and float64 cannot hold its "
                "square. Rescale them to a unit in which they lie nearer to 1, or put NaN for a "
                "value that is a fault."
            )
