"""Series on a clock as pandas holds them: out of the reader, and into a fit."""

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Notice
from pmsym.files.clock import Clock
from pmsym.files.names import unit_of
from pmsym.files.series.dials import CALENDAR, COUNT, TIME, Dial
from pmsym.files.series.placing import Placed, Placing
from pmsym.files.series.times import Times, from_numbers, in_seconds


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
    if (dial := _dial(index, known)) is None:
        steps = np.diff(index) if index.dtype.kind in "iu" else np.ones(1)
        if steps.min() > 0 and (skipped := int(np.sum(steps // steps.min() - 1))):
            said.append(
                f"The Series' index skips {skipped:,} of its numbers, but is no clock, so the data "
                "are taken to follow each other. If steps were dropped, put NaN for them."
            )
        return Timed(data, column, None, tuple(Notice(code="clock", message=m) for m in said))
    hint = "If it holds several series, fit each by itself."
    placing = Placing(lambda k: f"Entry {k + 1} of the Series", said.append, hint)
    placed = placing.place([dial], data.isna().to_numpy(), True)
    values = pd.Series(data.to_numpy()[placed.rows], placed.steps).reindex(
        range(placed.steps[-1] + 1)
    )
    clock = placed.clock and replace(
        placed.clock, remark=known.get("remark") or placed.clock.remark
    )
    said = [] if known and clock and not clock.regular else said  # The reader has said so.
    return Timed(values, column, clock, tuple(Notice(code="clock", message=m) for m in said))


def _dial(index: pd.Index, known: dict[str, Any]) -> Dial | None:
    name = index.name if isinstance(index.name, str) else ""
    if isinstance(index, pd.PeriodIndex) and index.freqstr[0] in "YQM":
        return Dial(
            Times(np.where(index.isna(), np.nan, index.asi8), index.freqstr), name, CALENDAR
        )
    if index.inferred_type in ("date", "datetime", "datetime64", "period"):
        dates = (
            index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
        )
        return Dial(in_seconds(dates.tz_localize(None)), name, CALENDAR)
    if isinstance(index, pd.TimedeltaIndex):
        return Dial(in_seconds(index), name, TIME)
    vouched, unit = known and name == (known["name"] or "time"), unit_of(name)
    if index.dtype.kind not in "iuf" or not (vouched or unit not in (None, "row")):
        return None
    ticks = index.to_numpy(float)
    times = Times(ticks, known["unit"]) if vouched else from_numbers(ticks, unit)
    return Dial(times, known["name"] if vouched else name, TIME if unit == "time" else COUNT)
