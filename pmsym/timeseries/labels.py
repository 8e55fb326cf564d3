"""Finding the labels that name the steps of a regular clock, however each side spells its times.

Months, quarters and years are matched as periods of the calendar, so the start of a month meets its
end. All other times are matched to the nearest one, within the jitter of a logger.
"""

from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Floats, Integers
from pmsym.files.clock import Clock
from pmsym.files.series.indexes import times_of
from pmsym.files.series.times import DAY, Times, in_seconds

#: Two times are the same within this share of a step, and dates also within so many seconds.
_JITTER, _MOST_JITTER = 0.25, 3600.0
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_NUMBERS = ("number", "year")


def match_on_clock(
    clock: Any, labels: pd.Index | None, rows: Any, index: pd.Index, count: int, what: str
) -> Integers | None:
    """For each of the clock's first `count` steps, the position in `index` of its time, or −1.

    `labels` are the data's own times, at the steps where `rows` is not negative. The answer is None
    if `index` holds no times of the clock's kind.
    """
    times = _times(clock, index, what)
    if times is None:
        return None
    if clock.unit[0] in _MONTHS or (clock.unit == "year" and times.unit not in _NUMBERS):
        return _in_same_period(clock, times, count)
    ticks = _ticks(clock, times)
    if ticks is None:
        return None

    wanted = clock.start + clock.step * np.arange(count)
    stamped = None if labels is None else _times(clock, labels, what)
    if stamped is not None and stamped.unit == clock.unit and np.isfinite(stamped.ticks).all():
        # Jitter can add up, and carry the data's own times away from the even ones.
        steps = np.flatnonzero(rows >= 0)
        wanted += np.interp(range(count), steps, stamped.ticks - wanted[steps])
    return _nearest(ticks, wanted, _tolerance(clock, ticks))


def _times(clock: Clock, index: pd.Index, what: str) -> Times | None:
    """Read labels as times, with any dates on the same wall or steady clock as the data's."""
    if not isinstance(index, pd.DatetimeIndex):
        return times_of(index)
    daily = clock.unit != "date" or clock.step > 0.9 * DAY
    if (index.tz is None) == bool(clock.zone) and not daily:
        raise ValueError(
            f"{what} and the data cannot be matched, since only one of them has a time zone. Give "
            "the other its zone, with tz_localize."
        )
    if index.tz is None:
        return in_seconds(index)
    wall = index.tz_localize(None)
    # Midnight on both sides names a day of the calendar, in whichever zones they were written.
    at_midnight = clock.unit != "date" or not clock.start % DAY
    if daily and (not clock.zone or (at_midnight and (wall == wall.normalize()).all())):
        return in_seconds(wall)
    if clock.utc_offset is None:
        return in_seconds(index.tz_convert(clock.zone).tz_localize(None))
    return Times(in_seconds(index.tz_convert(None)).ticks + clock.utc_offset, "date")


def _dates(times: Times) -> pd.DatetimeIndex | None:
    """Dates as they are, and the first day of each period or whole year."""
    if times.unit in ("number", "elapsed") or not np.isfinite(times.ticks).all():
        return None
    if times.unit == "date":
        return Clock("", "date", 0.0, 1.0).labelled(times.ticks)
    if times.unit == "year":
        if (times.ticks % 1).any():
            return None
        times = Times(times.ticks - 1970, "Y")
    return Clock("", times.unit, 0.0, 1.0, anchor="start").labelled(times.ticks)


def _ticks(clock: Clock, times: Times) -> Floats | None:
    """Times in the unit of a clock that counts seconds or plain numbers."""
    if times.unit == clock.unit or {times.unit, clock.unit} <= set(_NUMBERS):
        return times.ticks
    dates = _dates(times) if clock.unit == "date" else None
    return None if dates is None else in_seconds(dates).ticks


def _tolerance(clock: Clock, ticks: Floats) -> float:
    known = np.unique(ticks[np.isfinite(ticks)])
    if clock.unit in _NUMBERS and not (np.append(known, [clock.start, clock.step]) % 1).any():
        return 0.0
    spacing = min(clock.step, np.median(np.diff(known))) if len(known) > 1 else clock.step
    return min(_JITTER * spacing, _MOST_JITTER if clock.unit == "date" else np.inf)


def _nearest(ticks: Floats, wanted: Floats, tolerance: float) -> Integers:
    distinct, positions = np.unique(ticks[np.isfinite(ticks)], return_index=True)
    nearest = pd.Index(distinct).get_indexer(wanted, "nearest", tolerance=tolerance)
    return np.append(np.flatnonzero(np.isfinite(ticks))[positions], -1)[nearest]


def _in_same_period(clock: Clock, times: Times, count: int) -> Integers | None:
    """Match by the longest period of the calendar in which neither side has two times."""
    wanted = _dates(Times(clock.start + clock.step * np.arange(count), clock.unit))
    dates = _dates(times)
    if dates is None or wanted is None:
        return None
    frequency = "Y" if clock.unit == "year" else clock.unit
    months = _MONTHS[frequency[0]] * clock.step
    longer = [name for name in "YQ" if frequency == "M" and months % _MONTHS[name] == 0]
    for period in [*longer, frequency]:
        if dates.to_period(period).is_unique:
            return dates.to_period(period).get_indexer(wanted.to_period(period))
    # The labels are finer than the steps, so only the very dates of the data will do.
    if not clock.anchor:
        return np.full(count, -1)
    exact = clock.index(np.arange(count)).tz_localize(None)
    return _nearest(in_seconds(dates).ticks, in_seconds(exact).ticks, 0.0)
