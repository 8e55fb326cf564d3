"""The time axes that a table's columns offer, each by itself and joined as the parts of a date.

A table may offer several, such as a row number, a year, and that year joined with a month.
`placing` chooses among them.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Floats, Integers
from pmsym.files.names import TIME_UNIT, clock_rank, plain_name
from pmsym.files.series import date_parts
from pmsym.files.series import times as parsing
from pmsym.files.series.choice import unit_in
from pmsym.files.series.times import DAY, Times
from pmsym.files.tables.base import Column, Convert, Table
from pmsym.files.tables.kinds import MONTH, PART, is_stamp
from pmsym.files.tables.numerals import Numerals
from pmsym.files.tables.wide import as_text
from pmsym.files.tokens import MISSING, code

#: The ranks of an axis, the most trusted first: a calendar, a time, a count of steps, a row number.
CALENDAR, TIME, COUNT, ROW = range(4)
_DATE_NAME = re.compile(r"(?i)date|datum|fecha|serial")


class TimeAxis(NamedTuple):
    """A time for each row of a table, which may serve as the clock of its series."""

    times: Times
    name: str
    rank: int
    #: Whether the column may be a slow signal instead.
    doubtful: bool = False
    #: Whether a long step means that rows are absent. If not, the axis only orders the rows.
    shows_gaps: bool = True

    def take(self, rows: Any) -> "TimeAxis":
        """The axis of some of the rows."""
        return self._replace(times=self.times._replace(ticks=self.times.ticks[rows]))


def as_labels(cells: Any, lines: Sequence[int]) -> np.ndarray:
    """The `Convert` that keeps cells as they are."""
    return cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object, len(cells))


def as_texts(cells: np.ndarray) -> list[str]:
    """Cells of any type as stripped text."""
    try:
        return list(map(str.strip, cells.tolist()))
    except TypeError:
        return [as_text(cell).strip() for cell in cells.tolist()]


def clock_cells(table: Table, position: int) -> Convert:
    """The `Convert` for a column of times: to numbers where they all are, and else as they are."""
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
    """Every axis that some columns make, by rank, and the coarser before those that refine them.

    `columns` holds the cells under each column's position. Several that the user `named` make one
    axis, in which every one of them counts.
    """
    axes, units = [], []
    for position, cells in columns.items():
        column = table.columns[position]
        axis = _single_axis(column, position, _read(table, position, cells, lines, named))
        axes.append(axis)
        units.append(_unit_as_part(column, axis))
    if named and len(axes) > 1:
        units = date_parts.inferred_units([axis.times for axis in axes], units)
    positions = {unit: units.index(unit) for unit in units if unit}
    stages = date_parts.joined(
        {unit: (axes[k].times, axes[k].name) for unit, k in positions.items()}
    )
    used = [positions[unit] for unit in stages]
    joined = [
        TimeAxis(times, name, CALENDAR if "year" in stages else axes[used[0]].rank)
        for times, name in stages.values()
    ]
    if "season" in stages:
        years, seasons = (axes[positions[unit]].times.ticks for unit in ("year", "season"))
        # Where few years reach the greatest part, the others are not known to lack it.
        if 2 * len(np.unique(years[seasons == np.nanmax(seasons)])) < len(np.unique(years)):
            joined = [axis._replace(shows_gaps=False) for axis in joined]
    if named and len(axes) > max(len(joined), 1):
        if 0 in used:
            axes = [joined[-1], *(axis for k, axis in enumerate(axes) if k not in used)]
        return [_nested(axes)]
    if named and joined[1:]:
        return joined
    # A part that has gone into a date is no axis by itself.
    alone = [axis for k, axis in enumerate(axes) if k not in used[1:]]
    return sorted([*alone, *joined[1:]], key=lambda axis: axis.rank)


def _single_axis(column: Column, position: int, times: Times) -> TimeAxis:
    unit = unit_in(column)
    if times.unit not in ("number", "elapsed"):
        rank = CALENDAR
    elif unit == "row" or not (unit or column.name or position):
        rank = ROW
    else:
        rank = TIME if unit in ("time", *date_parts.SECONDS) else COUNT
    vague = column.kind not in ("index", "dates") and (unit is None or rank > CALENDAR)
    # A second heading may give the unit of time.
    below = [word.strip("()[]") for word in column.names[1:3]]
    below = [word for word in below if TIME_UNIT.fullmatch(word)]
    name = f"{column.name} ({below[0].lower()})" if below else column.name
    return TimeAxis(times, name, rank, vague and clock_rank(column.name) < 2)


def _unit_as_part(column: Column, axis: TimeAxis) -> str | None:
    """Which part of a date or a time a column could be, as `date_parts.joined` names them."""
    unit = unit_in(column)
    if axis.times.unit == "elapsed":
        return "time of day"
    if unit == "season" and re.fullmatch(f"(?i)M\\d+|{MONTH}", column.head[-1]):
        return "month"
    if unit is None and column.kind == "text" and re.fullmatch(f"(?i){MONTH}", column.head[-1]):
        return "month"
    if axis.times.unit == "number" and plain_name(column.name) in ("date", "datum"):
        return "day"
    if axis.rank == CALENDAR:
        return axis.times.unit if axis.times.unit in ("year", "date") else None
    return unit


def _read(table: Table, position: int, cells: np.ndarray, lines: Integers, named: bool) -> Times:
    """Parse one column, and refuse or warn of the rows that have a word where the time belongs."""
    column = table.columns[position]
    unit = unit_in(column)
    dated = unit == "week" or (unit == "time" and bool(_DATE_NAME.search(column.name)))
    if cells.dtype.kind in "Mm":
        return parsing.in_seconds(cells)
    if cells.dtype != object:
        return parsing.from_numbers(np.where(np.abs(cells) < 1e30, cells, np.nan), unit, dated)
    texts = pd.Series(as_texts(cells), dtype=object)
    if column.kind == "dates":
        times = parsing.from_text(texts, next(filter(is_stamp, column.head)))
    elif re.fullmatch(f"(?i){PART}", column.head[-1]):
        times = Times(parsing.part_numbers(texts), "number")
    else:
        with warnings.catch_warnings(action="ignore"):
            numbers = Numerals(table, ",").read(_without_affixes(texts, column), lines, False)
        times = parsing.from_numbers(numbers, unit, dated)
        if np.isnan(times.ticks).all() and re.search(f"(?i){MONTH}", column.head[-1]):
            times = parsing.from_text(texts, column.head[-1])
    if times.unit == "date" and np.ptp(times.ticks // DAY) == 0 > times.ticks[0]:
        times = Times(times.ticks % DAY, "elapsed")  # A spreadsheet dates a bare time in 1899.
    if named and np.isnan(times.ticks).all():
        raise ValueError(
            f"{table.source}: {table.label(position)!r} holds no times. Write them as numbers, or "
            "as 2024-01-31."
        )
    unread = [k for k in np.flatnonzero(np.isnan(times.ticks)) if code(texts[k]) != MISSING]
    if unread:
        is_footer = (
            unread[-1] == len(cells) - 1
            and len(unread) < len(cells) / 2
            and not is_stamp(texts[unread[-1]])
        )
        k = unread[-1 if is_footer else 0]
        fault = (
            f"{table.source}, {table.place} {lines[k]}: {texts[k][:30]!r} is not an index or a time"
        )
        if is_footer:
            raise ValueError(f"{fault}. Correct it, or put # before a line that is not data.")
        warnings.warn(
            f"{fault} that pmsym understands in column {table.label(position)!r}, but its row is "
            "read. If it is not data, put # before it.",
            stacklevel=2,
        )
    return times


def _without_affixes(texts: pd.Series, column: Column) -> list[str]:
    """Strip what stands round every number, as in FY2019 or 5 min, or in 20210601_1000."""
    if column.kind == "text" and (parts := re.fullmatch(r"(\D*)\d[\d.]*(\D*)", column.head[-1])):
        return texts.str.removeprefix(parts[1]).str.removesuffix(parts[2]).tolist()
    if column.kind == "text" and re.fullmatch(r"(19|20)\d\d(\D?\d{2,3}){1,5}", column.head[-1]):
        return texts.str.replace(r"\D", "", regex=True).tolist()
    return texts.tolist()


def _nested(axes: list[TimeAxis]) -> TimeAxis:
    """Join axes that no calendar relates: each counts through its values within the one before.

    Nothing says how many values a finer axis should have, so a step that it skips is no gap.
    """

    def least_step(ticks: Floats) -> float:
        return min(np.diff(np.unique(ticks[~np.isnan(ticks)])), default=1.0)

    ticks, unit = axes[0].times.ticks, axes[0].times.unit
    for axis in axes[1:]:
        part = axis.times.ticks - np.nanmin(axis.times.ticks)
        ticks = ticks + least_step(ticks) * part / (np.nanmax(part) + least_step(part))
    times = Times(ticks, unit if unit in ("year", "date", "elapsed") else "number")
    name = ", ".join(axis.name for axis in axes if axis.name)
    return TimeAxis(times, name, axes[0].rank, shows_gaps=False)
