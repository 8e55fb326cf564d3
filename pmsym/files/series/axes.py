"""The clocks that a table's columns make, alone and together."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Floats, Integers
from pmsym.files.names import TIME_UNIT, clock_rank, plain_name
from pmsym.files.series import times as parsing
from pmsym.files.series.choice import PARTS, unit_in
from pmsym.files.series.times import DAY, Times
from pmsym.files.tables.base import Column, Convert, Table
from pmsym.files.tables.kinds import MONTH, PART, is_stamp
from pmsym.files.tables.numerals import Numerals
from pmsym.files.tables.wide import as_text
from pmsym.files.tokens import MISSING, code

#: How far a clock is trusted: a calendar, a time, a count of steps, and a row's number.
CALENDAR, TIME, COUNT, ROW = range(4)
_SECONDS = {"day": DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0, "ms": 1e-3}


class TimeAxis(NamedTuple):
    """A clock that a table offers. One that is `doubtful` may be a slow signal instead."""

    times: Times
    name: str
    rank: int
    doubtful: bool = False

    def take(self, rows: Any) -> "TimeAxis":
        """Give the clock of some of the rows."""
        return self._replace(times=self.times._replace(ticks=self.times.ticks[rows]))


def as_labels(cells: Any, lines: Sequence[int]) -> np.ndarray:
    """Keep cells as they are."""
    return cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object, len(cells))


def as_texts(cells: np.ndarray) -> list[str]:
    """Give such cells as text."""
    try:
        return list(map(str.strip, cells.tolist()))
    except TypeError:
        return [as_text(cell).strip() for cell in cells.tolist()]


def clock_cells(table: Table, position: int) -> Convert:
    """Give what turns a clock's cells into numbers where they all are, and else keeps them."""
    numerals = Numerals(table, ",")

    def convert(cells: Any, lines: Sequence[int]) -> np.ndarray:
        try:
            with warnings.catch_warnings(action="ignore"):  # A clock's scale does not matter.
                return numerals.read(cells, lines)
        except ValueError:
            return as_labels(cells, lines)

    return as_labels if table.columns[position].kind in ("dates", "text") else convert


def time_axes(
    table: Table, columns: Mapping[int, np.ndarray], lines: Integers, named: bool
) -> list[TimeAxis]:
    """Give every clock of some columns, the coarser before those that refine them."""
    axes: list[TimeAxis] = []
    parts: dict[str | None, TimeAxis] = {}
    for k, cells in columns.items():
        column, unit = table.columns[k], unit_in(table.columns[k])
        times = _read(table, k, cells, lines, named)
        if times.unit in ("number", "elapsed"):
            rank = TIME if unit in ("time", *_SECONDS) else COUNT
            rank = ROW if unit == "row" or not (unit or column.name or k) else rank
        else:
            rank = CALENDAR
        vague = column.kind not in ("index", "dates") and (unit is None or rank > CALENDAR)
        below = [word for word in column.names[1:3] if TIME_UNIT.fullmatch(word.strip("()[]"))]
        name = f"{column.name} ({below[0].strip('()[]').lower()})" if below else column.name
        axes.append(TimeAxis(times, name, rank, vague and clock_rank(column.name) < 2))
        if times.unit == "elapsed":
            unit = "time of day"
        elif unit == "season" and re.fullmatch(f"(?i)M\\d+|{MONTH}", column.head[-1]):
            unit = "month"
        elif times.unit == "number" and plain_name(column.name) in ("date", "datum"):
            unit = "day"  # As a spreadsheet counts them.
        elif rank == CALENDAR:
            unit = "year" if times.unit == "year" else "date" if times.unit == "date" else None
        parts.setdefault(unit, axes[-1])
    joined = _joined(parts)
    if named and len(axes) > max(len(joined), 1):
        own = [parts[unit] for unit in joined]
        first = [*joined.values()][-1:] if any(axis is axes[0] for axis in own) else []
        return [_in_turn(first + [d for d in axes if not (first and any(d is x for x in own))])]
    # A part that has gone into a greater clock is none by itself.
    alone = [d for d in axes if not any(d is parts.get(unit) for unit in list(joined)[1:])]
    return sorted([*alone, *list(joined.values())[1:]], key=lambda axis: axis.rank)


def _read(table: Table, position: int, cells: np.ndarray, lines: Integers, named: bool) -> Times:
    """Read one column, and mind the rows that have a word where the time belongs."""
    column, unit = table.columns[position], unit_in(table.columns[position])
    if cells.dtype.kind in "Mm":
        return parsing.in_seconds(cells)
    if cells.dtype != object:
        return parsing.from_numbers(np.where(np.abs(cells) < 1e30, cells, np.nan), unit)
    texts = pd.Series(as_texts(cells), dtype=object)
    if column.kind == "dates":
        times = parsing.from_text(texts, next(filter(is_stamp, column.head)))
    elif re.fullmatch(f"(?i){PART}", column.head[-1]):
        times = Times(parsing.part_numbers(texts), "number")
    else:
        with warnings.catch_warnings(action="ignore"):
            numbers = Numerals(table, ",").read(_bare(texts, column), lines, False)
        times = parsing.from_numbers(numbers, unit)
        if np.isnan(times.ticks).all() and re.search(f"(?i){MONTH}", column.head[-1]):
            times = parsing.from_text(texts, column.head[-1])
    if times.unit == "date" and np.ptp(times.ticks // DAY) == 0 > times.ticks[0]:
        times = Times(times.ticks % DAY, "elapsed")  # A spreadsheet dates a bare time in 1899.
    unread = [k for k in np.flatnonzero(np.isnan(times.ticks)) if code(texts[k]) != MISSING]
    if named and np.isnan(times.ticks).all():
        raise ValueError(
            f"{table.source}: {table.label(position)!r} holds no times. Write them as numbers, or "
            "as 2024-01-31."
        )
    if unread:
        footer = (
            unread[-1] == len(cells) - 1
            and len(unread) < len(cells) / 2
            and not is_stamp(texts[unread[-1]])
        )
        k = unread[-1 if footer else 0]
        said = (
            f"{table.source}, {table.place} {lines[k]}: {texts[k][:30]!r} is not an index or a time"
        )
        if footer:
            raise ValueError(f"{said}. Correct it, or put # before a line that is not data.")
        warnings.warn(
            f"{said} that pmsym understands in column {table.label(position)!r}, but its row is "
            "read. If it is not data, put # before it.",
            stacklevel=2,
        )
    return times


def _bare(texts: pd.Series, column: Column) -> list[str]:
    """Strip what stands round every number, as in FY2019 or 5 min, or in 20210601_1000."""
    if column.kind == "text" and (parts := re.fullmatch(r"(\D*)\d[\d.]*(\D*)", column.head[-1])):
        return texts.str.removeprefix(parts[1]).str.removesuffix(parts[2]).tolist()
    if column.kind == "text" and re.fullmatch(r"(19|20)\d\d(\D?\d{2,3}){1,5}", column.head[-1]):
        return texts.str.replace(r"\D", "", regex=True).tolist()
    return texts.tolist()


def _in_turn(axes: list[TimeAxis]) -> TimeAxis:
    """Join clocks that no calendar relates: each counts through its values within the last."""

    def least_step(ticks: Floats) -> float:
        return min(np.diff(np.unique(ticks[~np.isnan(ticks)])), default=1.0)

    ticks, unit = axes[0].times[:2]
    for part in (axis.times.ticks - np.nanmin(axis.times.ticks) for axis in axes[1:]):
        ticks = ticks + least_step(ticks) * part / (np.nanmax(part) + least_step(part))
    times = Times(ticks, unit if unit in ("year", "date", "elapsed") else "number")
    return TimeAxis(times, ", ".join(axis.name for axis in axes), axes[0].rank)


def _joined(parts: Mapping[str | None, TimeAxis]) -> dict[str, TimeAxis]:
    """Refine a year, a date or a day by each finer column in turn. Each stage is a clock."""
    first = next(
        (unit for unit in ("date", "year", "month", "day", "hour", "minute") if unit in parts), None
    )
    stages = {first: parts[first]} if first else {}
    for unit in [*list(PARTS)[:-1], "time of day", "ms"] if first else []:
        if unit in parts and unit not in stages:
            last = list(stages.values())[-1]
            base = stages["year"] if unit == "month" and "quarter" in stages else last
            if times := _refined(base.times, list(stages)[-1], unit, parts[unit].times.ticks):
                stages[unit] = TimeAxis(
                    times, f"{last.name}, {parts[unit].name}", stages[str(first)].rank
                )
    return stages


def _refined(times: Times, stage: str, unit: str, part: Floats) -> Times | None:
    ticks = times.ticks
    if times.unit == "year" and unit in ("quarter", "season", "month", "week"):
        if (stage != "year" and unit != "month") or not np.nanmax(part, initial=0):
            return None
        readings = parsing.within_years(ticks, part, unit[0].upper())
        return min(readings, key=lambda times: parsing.unevenness(times.ticks))
    if times.unit == "number" and (stage, unit) == ("month", "day"):
        year = 2000 if np.any((ticks == 2) & (part == 29)) else 2001
        ticks = 12 * (year - 1970) + ticks - 1
        times = Times(ticks, "M", "in no stated year")
    if times.unit in ("year", "M") and unit == "day" and stage in ("year", "month"):
        starts = np.nan_to_num(ticks - 1970 * (stage == "year")).astype(f"M8[{stage[0].upper()}]")
        return Times(
            parsing.in_seconds(starts).ticks + DAY * (part - 1) + 0 * ticks, "date", times.remark
        )
    if times.unit == "number" and stage in ("day", "hour", "minute"):
        times = Times(ticks * _SECONDS[stage], "elapsed")
    if times.unit not in ("date", "elapsed") or unit not in (*list(_SECONDS)[1:], "time of day"):
        return None
    if stage == "date" and unit != "ms" and np.nanmax(ticks % DAY, initial=0):
        return None  # The date has its time already.
    packed = unit == "hour" and np.nanmax(part, initial=0) > 24
    return times._replace(
        ticks=times.ticks
        + (parsing.time_of_day(part) if packed else part * _SECONDS.get(unit, 1.0))
    )
