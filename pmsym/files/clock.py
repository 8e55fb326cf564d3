"""The clock that goes with a series, and the sentence that says what was read."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pmsym.files.names import TIME_UNIT, unit_of

_SPANS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_EVERY = {"year": "yearly", "month": "monthly", "week": "weekly", "day": "daily", "hour": "hourly"}
_EVERY |= {"quarter": "quarterly"}


@dataclass(frozen=True)
class Clock:
    """Position k of a series, from 0, was taken at `start` + k·`step`."""

    name: str
    #: "number" or "year"; "date" or "elapsed", in seconds; or the code of a pandas period, as "M".
    unit: str
    start: float
    step: float
    #: If not, `step` is only the mean one, and positions have no times.
    regular: bool = True
    #: For periods that stand for dates: "start" or "end".
    anchor: str = ""
    #: What a reader should know of how the times were read.
    remark: str = ""
    # A batch knows its saved fits by the clock's repr, which the next two must stay out of.
    #: The time zone of the dates, if they had one.
    zone: str = field(default="", repr=False)
    #: If the steps ignore summer time, the seconds by which their ticks are ahead of UTC. Otherwise
    #: the ticks are those of the clock on the wall.
    utc_offset: float | None = field(default=None, repr=False)

    def index(self, positions: Any) -> pd.Index:
        """The times of some positions, which count from 0."""
        return self.labelled(self.start + self.step * np.asarray(positions, dtype=float))

    def at_uneven(self, positions: np.ndarray) -> "Clock":
        """The clock of some of the positions, such as a signal's peaks."""
        start, step = self.start + self.step * positions[0], self.step * np.diff(positions).mean()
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
            index = pd.Index(
                ticks if (ticks % 1).any() or np.abs(ticks).max() > 1e18 else ticks.astype(np.int64)
            )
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
        """The times of some positions as text, with dates as the clock on the wall shows them."""
        index = _on_the_wall(self.index(positions))
        if self.unit == "number" or self.unit == "year":
            return [f"{time:.{12 if self.regular else 6}g}" for time in index]
        short = self.unit == "date" and self.step >= _SPANS["day"] and not self.step % 60
        return [
            text.removeprefix("0 days ").removesuffix(" 00:00:00" * short)
            for text in index.astype(str)
        ]

    @property
    def duration(self) -> tuple[float, str] | None:
        """A step's length, and the unit of time that suits it, if the clock says."""
        if self.unit in ("date", "elapsed"):
            unit = next(
                (
                    u
                    for u, span in _SPANS.items()
                    if self.step >= span and not round(self.step / span, 3) % 1
                ),
                None,
            )
            unit = unit or ("day" if self.step >= _SPANS["day"] else "second")
            return self.step / _SPANS[unit], unit
        if self.unit != "number":
            unit = {"y": "year", "Y": "year", "Q": "quarter", "M": "month"}[self.unit[0]]
            return (
                (self.step / 12, "year")
                if unit == "month" and not self.step % 12
                else (self.step, unit)
            )
        bracketed, unit = re.search(r"[(\[](\w+)[)\]]", self.name), unit_of(self.name)
        if bracketed and (unit == "time" or TIME_UNIT.fullmatch(bracketed[1])):
            return self.step, re.sub(r"^s(ec(onds?)?)?$", "second", bracketed[1])
        if unit in ("time", "month", "quarter", *_SPANS):
            return self.step, f"unit of `{self.name}`" if unit == "time" else unit
        return None

    def describe(self, count: int) -> str:
        """Say when so many data were taken."""
        (first, last), (size, unit) = self.labels([0, count - 1]), self.duration or (self.step, "")
        if not self.regular:
            pace = "at uneven times"
        elif unit in _EVERY and abs(size - 1) < 1e-6:
            pace = _EVERY[unit]
        elif unit in (*_EVERY, *_SPANS):
            pace = f"every {size:.6g} {unit}s".replace(" 1 minutes", " minute").replace(
                " 1 seconds", " second"
            )
        else:
            pace = f"by `{self.name}`" if self.name else "numbered"
            pace += f" in steps of {size:.6g}" * (size != 1)
        return f"{pace} from {first} to {last}" + f" ({self.remark})" * bool(self.remark)


def _on_the_wall(times: pd.Index) -> pd.Index:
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
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else _on_the_wall(times)
    return np.asarray(times), attributes


def time_labels(clock: Clock | None, positions: Any) -> list[str] | None:
    """`times_at` as text."""
    return clock.labels(positions) if clock and clock.regular else None


def describe(data: np.ndarray, noun: str, column: str | None, clock: Clock | None) -> str:
    """Say what some data are, as in "30 counts of `count`, yearly from 1980 to 2009, 3 missing"."""
    parts = [
        f"{len(data):,} {noun[:-1] if len(data) == 1 else noun}" + f" of `{column}`" * bool(column)
    ]
    parts += [clock.describe(len(data))] if clock else []
    missing = int(np.sum(data != data))
    return ", ".join(parts + [f"{missing:,} missing"] * bool(missing))
