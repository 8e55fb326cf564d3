"""The times at which a series was observed, and the sentence that describes what was read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import in_words
from pmsym.files.names import TIME_UNIT, unit_of

_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_FREQUENCIES = {
    "year": "yearly",
    "month": "monthly",
    "week": "weekly",
    "day": "daily",
    "hour": "hourly",
    "quarter": "quarterly",
}


@dataclass(frozen=True)
class Clock:
    """Position k of a series, from 0, was taken at `start` + k·`step`."""

    name: str
    #: "number" or "year"; "date" or "elapsed", in seconds; or the code of a pandas period, as "M".
    unit: str
    start: float
    step: float
    #: Whether the steps are equal. If not, `step` is their mean, and positions have no times.
    regular: bool = True
    #: For periods that stand for dates: "start" or "end".
    anchor: str = ""
    #: What a reader should know of how the times were read.
    remark: str = ""
    # A batch knows its saved fits by the clock's repr, which the next two must stay out of.
    #: The time zone of the dates, if they had one.
    zone: str = field(default="", repr=False)
    #: If the steps ignore summer time, the seconds by which their ticks are ahead of UTC. Otherwise
    #: the ticks are local wall-clock times.
    utc_offset: float | None = field(default=None, repr=False)

    def index(self, positions: Any) -> pd.Index:
        """The times of some positions, which count from 0."""
        return self.labelled(self.start + self.step * np.asarray(positions, dtype=float))

    def at_uneven(self, positions: np.ndarray) -> "Clock":
        """The clock of some of the positions, such as a signal's peaks."""
        start = self.start + self.step * positions[0]
        step = self.step * np.diff(positions).mean()
        return replace(
            self, start=float(start), step=float(step), regular=False, remark="its peaks"
        )

    def labelled(self, ticks: np.ndarray) -> pd.Index:
        """Turn ticks, which are times in the clock's `unit`, into a pandas index."""
        if self.unit in ("date", "elapsed"):
            convert: Any = pd.to_datetime if self.unit == "date" else pd.to_timedelta
            index = convert(np.round(ticks * 1e6), unit="us")
        elif self.unit in ("number", "year"):
            ticks = np.round(ticks, 6 - int(np.floor(np.log10(self.step))))
            needs_floats = (ticks % 1).any() or np.abs(ticks).max() > 1e18
            index = pd.Index(ticks if needs_floats else ticks.astype(np.int64))
        else:
            index = pd.PeriodIndex.from_ordinals(np.round(ticks).astype(np.int64), freq=self.unit)
            index = index.to_timestamp(how=self.anchor).normalize() if self.anchor else index
        if self.utc_offset is not None:
            in_utc = (index - pd.Timedelta(seconds=self.utc_offset)).tz_localize("UTC")
            index = in_utc.tz_convert(self.zone)
        elif self.zone and isinstance(index, pd.DatetimeIndex):
            summer = np.ones(len(index), dtype=bool)
            index = index.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")
        return index.rename(self.name or "time")

    def labels(self, positions: Any) -> list[str]:
        """The times of some positions as text, with dates in local time."""
        index = _local_times(self.index(positions))
        if self.unit == "number" or self.unit == "year":
            return [f"{time:.{12 if self.regular else 6}g}" for time in index]
        dates_only = self.unit == "date" and self.step >= _SECONDS["day"] and not self.step % 60
        midnight = " 00:00:00" if dates_only else ""
        return [text.removeprefix("0 days ").removesuffix(midnight) for text in index.astype(str)]

    @property
    def duration(self) -> tuple[float, str] | None:
        """A step's length, and the unit of time that suits it, if the clock says."""
        if self.unit in ("date", "elapsed"):
            for unit, seconds in _SECONDS.items():
                if self.step >= seconds and not round(self.step / seconds, 3) % 1:
                    return self.step / seconds, unit
            unit = "day" if self.step >= _SECONDS["day"] else "second"
            return self.step / _SECONDS[unit], unit
        if self.unit != "number":
            unit = {"y": "year", "Y": "year", "Q": "quarter", "M": "month"}[self.unit[0]]
            if unit == "month" and not self.step % 12:
                return self.step / 12, "year"
            return self.step, unit
        bracketed = re.search(r"[(\[](\w+)[)\]]", self.name)
        named = unit_of(self.name)
        if bracketed and (named == "time" or TIME_UNIT.fullmatch(bracketed[1])):
            return self.step, re.sub(r"^s(ec(onds?)?)?$", "second", bracketed[1])
        if named in ("time", "month", "quarter", *_SECONDS):
            return self.step, f"unit of `{self.name}`" if named == "time" else named
        return None

    def describe(self, count: int) -> str:
        """When `count` data were taken, as in "yearly from 1980 to 2009"."""
        first, last = self.labels([0, count - 1])
        size, unit = self.duration or (self.step, "")
        if not self.regular:
            frequency = "at uneven times"
        elif unit in _FREQUENCIES and abs(size - 1) < 1e-6:
            frequency = _FREQUENCIES[unit]
        elif unit in (*_FREQUENCIES, *_SECONDS):
            frequency = f"every {size:.6g} {unit}s"
            frequency = frequency.replace(" 1 minutes", " minute").replace(" 1 seconds", " second")
        else:
            frequency = f"by `{self.name}`" if self.name else "numbered"
            if size != 1:
                frequency += f" in steps of {size:.6g}"
        remark = f" ({self.remark})" if self.remark else ""
        return f"{frequency} from {first} to {last}{remark}"


def _local_times(times: pd.Index) -> pd.Index:
    """The times with any zone dropped, as a local clock shows them."""
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times


def times_at(clock: Clock | None, positions: Any) -> pd.Index | None:
    """The times of some positions, if there is a clock on which they have any."""
    return clock.index(positions) if clock and clock.regular else None


def time_coordinate(times: pd.Index) -> tuple[np.ndarray, dict[str, str]]:
    """The values and attributes of an xarray coordinate for some times, which NetCDF can hold.

    It holds neither periods nor zones. So a period stands as its first day, and a zoned date as its
    local time, with the zone in the attribute `time_zone`.
    """
    attributes = {"long_name": str(times.name)}
    if getattr(times, "tz", None) is not None:
        attributes["time_zone"] = str(times.tz)
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else _local_times(times)
    return np.asarray(times), attributes


def time_labels(clock: Clock | None, positions: Any) -> list[str] | None:
    """`times_at` as text."""
    return clock.labels(positions) if clock and clock.regular else None


def listed(names: Sequence[str]) -> str:
    """Some columns' names in a sentence, as in "`a`, `b` and `c`"."""
    return in_words([f"`{name}`" for name in names])


def describe(
    data: np.ndarray,
    noun: str,
    columns: str | Sequence[str] | None,
    clock: Clock | None,
    sites: int = 0,
) -> str:
    """Say what some data are, as in "30 counts of `count`, yearly from 1980 to 2009, 3 missing"."""
    noun = "rows" if data.ndim > 1 else noun
    text = f"{len(data):,} {noun[:-1] if len(data) == 1 else noun}"
    if columns:
        text += f" of {listed([columns] if isinstance(columns, str) else columns)}"
    if sites:
        text += f" at {sites} site{'s' * (sites > 1)}"
    if clock:
        text += f", {clock.describe(len(data))}"
    if missing := int(np.sum(data != data)):
        text += f", {missing:,} missing"
    return text
