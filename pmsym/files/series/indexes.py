"""Series on a clock as pandas holds them: out of the reader, and into a fit."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Notice
from pmsym.files.clock import Clock
from pmsym.files.names import unit_of
from pmsym.files.series.axes import CALENDAR, TIME, TimeAxis, time_axes
from pmsym.files.series.placing import Placed, Placing
from pmsym.files.series.times import Times, in_seconds, unevenness
from pmsym.files.tables.base import Column, Table
from pmsym.files.tables.kinds import kind_of


class Timed(NamedTuple):
    """Data by position, with their name, their clock, and any warnings about that."""

    data: Any
    column: str | None = None
    clock: Clock | None = None
    notices: tuple[Notice, ...] = ()


def as_series(values: np.ndarray, name: str, placed: Placed | None) -> pd.Series:
    """Give values with their times. `attrs` holds the clock, which vouches for the index."""
    if placed is None or (clock := placed.clock) is None or placed.times is None:
        return pd.Series(values, name=name or None)
    index = (
        clock.index(np.arange(len(values))) if clock.regular else clock.labelled(placed.times.ticks)
    )
    series = pd.Series(values, index, name=name or None)
    series.attrs["clock"] = asdict(clock)
    return series


def by_position(data: Any) -> Timed:
    """Put a Series on the clock of its index, with NaN for each step that it skips."""
    if isinstance(data, Timed):
        return data
    if not isinstance(data, pd.Series) or len(data) < 2:
        return Timed(data)
    column, known = data.name if isinstance(data.name, str) else None, data.attrs.get("clock", {})
    index, said = data.index, []
    if not (dials := _dials(index, known)):
        steps = np.diff(index.to_numpy(float)) if index.dtype.kind in "iuf" else np.ones(1)
        steps *= np.sign(steps[0])
        if steps.min() > 0 and (skipped := int(np.sum(np.floor(steps / steps.min() + 0.1) - 1))):
            said.append(
                f"The Series' index skips {skipped:,} of its numbers, but is no clock, so the data "
                "are taken to follow each other. If steps were dropped, put NaN for them."
            )
        return Timed(data, column, None, tuple(Notice(code="clock", message=m) for m in said))
    hint = "If it holds several series, fit each by itself."
    placing = Placing(lambda k: f"Entry {k + 1} of the Series", said.append, hint)
    placed = placing.place(dials, data.isna().to_numpy(), True)
    values = pd.Series(data.to_numpy()[placed.rows], placed.steps).reindex(
        range(placed.steps[-1] + 1)
    )
    clock = placed.clock and replace(
        placed.clock, remark=known.get("remark") or placed.clock.remark
    )
    said = [] if known and clock and not clock.regular else said  # The reader has said so.
    return Timed(values, column, clock, tuple(Notice(code="clock", message=m) for m in said))


def _dials(index: pd.Index, known: dict[str, Any]) -> list[TimeAxis]:
    """Give the clocks of an index: as its type says, or else as a table's columns would."""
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
    # Days follow the local clock, and shorter steps one that never changes.
    local, steady = (
        in_seconds(index.tz_localize(None)).ticks,
        in_seconds(index.tz_convert(None)).ticks,
    )
    readings = [steady + local[0] - steady[0], local]
    return Times(min(readings, key=unevenness), "date", zoned=True)
