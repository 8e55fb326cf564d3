"""The one type of data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Booleans, Floats, Notice
from pmsym.files.clock import Clock
from pmsym.files.series.indexes import place_index
from pmsym.timeseries.alignment import Aligned, Timeline, as_pandas

#: Beyond this size, or within its reciprocal, the square of a datum is no float64.
_LARGEST = 1e150
#: The most variables that are fitted together.
MOST_VARIABLES = 8
#: A number of steps: one for all the sites, or one for each.
Lengths = int | Sequence[int]


def after(starts: Lengths, lengths: Sequence[int]) -> Booleans:
    """Which steps follow the first `starts` of their site, for sites that lie end to end."""
    pairs = zip(lengths, np.broadcast_to(starts, len(lengths)), strict=True)
    return np.concatenate([np.arange(length) >= start for length, start in pairs])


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
    sites
        If several sites share one map, the series of each. `values` then has them end to end, and
        only the sites have timelines and covariates.
    """

    values: Any
    columns: tuple[str | None, ...] = (None,)
    timeline: Timeline = Timeline()
    covariates: Mapping[str, Floats] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    sites: Mapping[str, "TimeSeries"] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any) -> "TimeSeries":
        """Sort labelled data by the clock of their index, and put NaN at each step that it skips.

        Data with no labels are taken as they stand.
        """
        if isinstance(data, TimeSeries):
            return data
        if isinstance(getattr(data, "time_series", None), TimeSeries):
            return data.time_series
        labelled_table = getattr(data, "ndim", None) == 2 and hasattr(data, "indexes")
        data = data.to_pandas() if labelled_table else as_pandas(data)
        if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
            data = data.iloc[:, 0]
        if not isinstance(data, pd.Series | pd.DataFrame) or len(data) < 2:
            return cls(data)

        table = pd.DataFrame(data)
        empty = table.isna().all(axis=1).to_numpy()
        placed, messages = place_index(data.index, empty, data.attrs.get("clock", {}))
        rows = placed.spread(np.arange(len(data)), -1)
        steps = data.reset_index(drop=True).reindex(rows)
        columns: tuple[str | None, ...]
        if data.ndim == 2:
            values = np.where(steps.isna(), np.nan, steps.to_numpy(object))
            columns = tuple(map(str, data))
        else:
            values, columns = steps.to_numpy(), (data.name if isinstance(data.name, str) else None,)
        return cls(
            values,
            columns,
            Timeline(placed.clock, data.index, rows),
            notices=tuple(Notice(code="clock", message=message) for message in messages),
        )

    @classmethod
    def pooled(cls, sites: Mapping[str, "TimeSeries"]) -> "TimeSeries":
        """Lay the checked series of some sites end to end."""
        notices = tuple(
            Notice(code=notice["code"], message=f"At site {name}: {notice['message']}")
            for name, site in sites.items()
            for notice in site.notices
        )
        values = np.concatenate([site.values for site in sites.values()])
        names = {site.columns for site in sites.values()}
        columns = names.pop() if len(names) == 1 else (None,)
        return cls(values, columns, notices=notices, sites=sites)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def column(self) -> str | None:
        """The name of the variable, if there is only one."""
        return self.columns[0] if len(self.columns) == 1 else None

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, if there are several. Those of an array are x1, x2, …."""
        shape: tuple[int, ...] = self.values.shape if isinstance(self.values, np.ndarray) else ()
        if isinstance(self.values, list | tuple):
            shape = np.array(self.values, dtype=object).shape
        if len(shape) != 2 or 1 in shape:
            return ()
        names = self.columns if len(self.columns) == shape[1] else [None] * shape[1]
        return tuple(name or f"x{k}" for k, name in enumerate(names, 1))

    @property
    def table(self) -> Floats:
        """The checked values with shape (n, d), even for one variable."""
        return self.values.reshape(len(self), -1)

    @property
    def by_site(self) -> list["TimeSeries"]:
        """The series of each site; with no sites, this one."""
        return list(self.sites.values()) or [self]

    @property
    def lengths(self) -> list[int]:
        """The number of steps at each site."""
        return [len(site) for site in self.by_site]

    @property
    def clock(self) -> Clock | None:
        """When the steps were, if that is known."""
        return self.timeline.clock

    @property
    def offsets(self) -> Floats:
        """The steps by which each site starts after the earliest; 0 with no shared clock."""
        clocks = [site.clock for site in self.by_site if site.clock and site.clock.regular]
        if len(clocks) < len(self.by_site) or len({clock.unit for clock in clocks}) > 1:
            return np.zeros(len(self.by_site))
        starts = np.array([clock.start for clock in clocks])
        return (starts - starts.min()) / clocks[0].step

    def with_values(self, values: Any) -> "TimeSeries":
        """The same steps with other values, such as the checked ones."""
        if not self.sites:
            return replace(self, values=values)
        parts = zip(self.sites.items(), np.split(values, np.cumsum(self.lengths)[:-1]), strict=True)
        sites = {name: site.with_values(part) for (name, site), part in parts}
        return replace(self, values=values, sites=sites)

    def head(self, steps: Lengths) -> "TimeSeries":
        """The first `steps` of each site. The later values of a covariate become its future."""
        counts = np.broadcast_to(steps, len(self.by_site)).tolist()
        if self.sites:
            pairs = zip(self.sites.items(), counts, strict=True)
            return self.pooled({name: site.head(count) for (name, site), count in pairs})
        return replace(self, values=self.values[: counts[0]], timeline=self.timeline.head(*counts))

    def align(self, given: Any, what: str) -> Aligned:
        """Match something that has a value for each step to these steps. `what` names it."""
        return self.timeline.align(given, len(self), what)

    def require_few_variables(self, source: str = "the data") -> None:
        """Refuse more variables than are served, or two of one name."""
        variables = self.variables
        if len(variables) > MOST_VARIABLES:
            raise ValueError(
                f"pmsym fits at most {MOST_VARIABLES} variables together, and {source} have "
                f"{len(variables):,} columns. Choose among them, with a row for each step."
            )
        if repeated := [name for name in variables if variables.count(name) > 1]:
            raise ValueError(f"Two columns of {source} are called `{repeated[0]}`. Keep one.")

    def require_moderate_size(self, source: str = "the data") -> None:
        """Refuse values in a unit so large or small that their variance cannot be computed."""
        largest = float(np.nanmax(np.abs(self.values)))
        if largest > _LARGEST or 0 < largest < 1 / _LARGEST:
            raise ValueError(
                f"The largest of {source} is {largest:.3g} in size, and float64 cannot hold its "
                "square. Rescale them to a unit in which they lie nearer to 1, or put NaN for a "
                "value that is a fault."
            )
