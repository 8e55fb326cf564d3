"""Series on a clock as pandas holds them: out of the reader, and into a fit."""

from dataclasses import asdict, replace
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Booleans
from pmsym.files.names import unit_of
from pmsym.files.series.axes import CALENDAR, TIME, TimeAxis, time_axes
from pmsym.files.series.placing import Placed, Placing
from pmsym.files.series.times import Times, in_seconds, unevenness
from pmsym.files.tables.base import Column, Table
from pmsym.files.tables.kinds import kind_of


def as_series(values: np.ndarray, name: str, placed: Placed | None) -> pd.Series:
    """Values with their times. `attrs` holds the clock, which vouches for the index."""
    if placed is None or (clock := placed.clock) is None or placed.times is None:
        return pd.Series(values, name=name or None)
    index = (
        clock.index(np.arange(len(values))) if clock.regular else clock.labelled(placed.times.ticks)
    )
    series = pd.Series(values, index, name=name or None)
    series.attrs["clock"] = asdict(clock)
    return series


def place_index(
    index: pd.Index, empty: Booleans, known: dict[str, Any]
) -> tuple[Placed, list[str]]:
    """Put rows on the clock of their index, and list the warnings about it.

    `empty` marks the rows with no value, and `known` is any clock that the reader left in `attrs`.
    """
    if not (axes := _axes(index, known)):
        rows = np.arange(len(index))
        return Placed(rows, rows), _skipped_numbers(index)
    messages: list[str] = []
    hint = "If it holds several series, fit each by itself."
    placing = Placing(lambda k: f"Entry {k + 1} of the Series", messages.append, hint)
    placed = placing.place(axes, empty, True)
    if (clock := placed.clock) is None:
        return placed, messages
    clock = replace(clock, remark=known.get("remark") or clock.remark)
    if getattr(index, "tz", None) is not None:
        steady = clock.unit == "date" and not _follows_wall_clock(index)
        offset = _first_offset(index) if steady else None
        clock = replace(clock, zone=_zone_name(index), utc_offset=offset)
    # The reader has warned already of a clock that it found to be uneven.
    return placed._replace(clock=clock), [] if known and not clock.regular else messages


def times_of(index: pd.Index) -> Times | None:
    """The labels of an index as times: as a clock would read them, or else as plain numbers."""
    if axes := _axes(index, {}):
        return max((axis.times for axis in axes), key=lambda times: len(np.unique(times.ticks)))
    return Times(index.to_numpy(float), "number") if index.dtype.kind in "iuf" else None


def _skipped_numbers(index: pd.Index) -> list[str]:
    """Warn of holes in numbers that are no clock, as `dropna` leaves."""
    steps = np.diff(index.to_numpy(float)) if index.dtype.kind in "iuf" else np.ones(1)
    steps *= np.sign(steps[0])
    if steps.min() <= 0 or not (skipped := int(np.sum(np.floor(steps / steps.min() + 0.1) - 1))):
        return []
    return [
        f"The Series' index skips {skipped:,} of its numbers, but is no clock, so the data are "
        "taken to follow each other. If steps were dropped, put NaN for them."
    ]


def _axes(index: pd.Index, known: dict[str, Any]) -> list[TimeAxis]:
    """The time axes of an index: as its type says, or else as a table's columns would."""
    name = index.name if isinstance(index.name, str) else ""
    if isinstance(index, pd.PeriodIndex) and index.freqstr[0] in "YQM":
        ticks = np.where(index.isna(), np.nan, index.asi8)
        return [TimeAxis(Times(ticks, index.freqstr), name, CALENDAR)]
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return [TimeAxis(_instants(index), name, CALENDAR)]
    if known and name == (known["name"] or "time") and index.dtype.kind in "iuf":
        return [TimeAxis(Times(index.to_numpy(float), known["unit"]), known["name"], TIME)]
    columns, cells = [], {}
    for k in range(index.nlevels):
        level = index.get_level_values(k)
        word, head = level.name if isinstance(level.name, str) else "", list(map(str, level[:2000]))
        columns.append(Column(kind_of(head, word, True), [word], head))
        if columns[-1].kind == "dates" or unit_of(word) not in (None, "row"):
            plain = level.dtype.kind in "iuf"
            cells[k] = level.to_numpy(float) if plain else np.array(list(map(str, level)), object)
    table = Table("The Series", columns, lambda positions: (), (), "entry")
    return time_axes(table, cells, np.arange(len(index)) + 1, False)


def _instants(index: Any) -> Times:
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if getattr(index, "tz", None) is None:
        return in_seconds(index)
    if _follows_wall_clock(index):
        return Times(in_seconds(index.tz_localize(None)).ticks, "date", zoned=True)
    steady = in_seconds(index.tz_convert(None)).ticks + _first_offset(index)
    return Times(steady, "date", zoned=True)


def _follows_wall_clock(index: pd.DatetimeIndex) -> bool:
    """Whether zoned times keep their hour when summer time begins, rather than their spacing.

    Where the index does not show which, days do, and shorter steps do not.
    """

    def roughness(naive: pd.DatetimeIndex) -> tuple[int, ...]:
        ticks = in_seconds(naive).ticks
        hours = np.round(np.diff(np.sort(ticks[np.isfinite(ticks)])) / 3600)
        return *unevenness(ticks), len(np.unique(hours))

    wall, steady = roughness(index.tz_localize(None)), roughness(index.tz_convert(None))
    if wall != steady:
        return wall < steady
    return bool(index.dropna().sort_values().diff().median() >= pd.Timedelta(hours=22))


def _first_offset(index: pd.DatetimeIndex) -> float:
    return index.dropna()[0].utcoffset().total_seconds()


def _zone_name(index: pd.DatetimeIndex) -> str:
    """A name by which pandas knows the index's zone; failing that, its last offset from UTC."""
    # Of dateutil's zones, pandas prints the file that they were read from.
    name = str(index.tz).removesuffix("')").rpartition("zoneinfo/")[2]
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return str(timezone(index.max().utcoffset()))
    return name
