"""From a table's columns to its series, one for each group."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Floats, Integers
from pmsym.files.arrays import as_symbols
from pmsym.files.missing import MissingCodes, warn_of_unnamed_code
from pmsym.files.names import plain_name, unit_of
from pmsym.files.overloads import without_overloads
from pmsym.files.running_text import stray_message
from pmsym.files.series import choice
from pmsym.files.series.axes import COUNT, TimeAxis, as_labels, clock_cells, time_axes
from pmsym.files.series.groups import rows_by_group
from pmsym.files.series.months import stacked_months
from pmsym.files.series.placing import Placed, Placing
from pmsym.files.series.times import Times
from pmsym.files.series.units import holds_units, in_one_unit
from pmsym.files.tables.base import Convert, Table
from pmsym.files.tables.numerals import Numerals
from pmsym.files.tables.wide import as_text
from pmsym.files.tokens import MISSING, code, resolve_signs

_MOST_WARNINGS = 3


class Request(NamedTuple):
    """What the user said of a file. Most fields are arguments of `pmsym.read`."""

    column: str | None = None
    time: Any = None
    by: Any = None
    #: Whether the values are symbols; None leaves that to the file, before `series_of` is called.
    symbols: bool | None = None
    alphabet: int | None = None
    missing: MissingCodes = MissingCodes()
    #: The option that named `column`, for messages.
    option: str = "column"
    #: The names of all the columns that are read together. A row is empty only if they all are.
    together: Sequence[str] = ()


class Extracted(NamedTuple):
    """One series: values with NaN, or symbols with `MISSING`, where a step has none."""

    name: str
    values: np.ndarray
    placed: Placed | None = None

    def head(self, count: int) -> "Extracted":
        """The first `count` steps."""
        return Extracted(self.name, self.values[:count], self.placed and self.placed.head(count))


class _Roles(NamedTuple):
    """The positions of the columns, by what each is read for."""

    values: int
    clocks: list[int]
    by: list[int]
    units: list[int]
    #: Columns that are constant in their first rows, but may hold a signal that starts late.
    quiet: list[int]
    #: The other columns that are read together with the values.
    companions: list[int]

    @property
    def used(self) -> list[int]:
        return [self.values, *self.clocks, *self.by, *self.units]


def series_of(table: Table, request: Request) -> dict[Any, Extracted]:
    """Each group's series under its label; with no groups, the only one under None."""
    if table.labels and request.by is not None:
        return _series_by_row(table, request)
    if request.column is None and not request.symbols and (stacked := stacked_months(table)):
        choice.named(table, request.time, "time")  # Refuses a name that the file does not have.
        table = stacked
        request = request._replace(column="value", time=["year", "month"])
    roles = _roles(table, request)
    lines, cells = table.fetch(_converters(table, roles, request))

    def where(row: int) -> str:
        return f"{table.source}, {table.place} {lines[row]}"

    def where_value(row: int) -> str:
        return f"{where(row)}, value {row + 1}" if table.place == "line" else where(row)

    values: Any
    if request.symbols:
        values = resolve_signs(cells[roles.values], table.source)
        empty = values == MISSING
    else:
        values = checked_values(cells[roles.values], table, where_value, not roles.clocks)
        empty = np.all([np.isnan(values), *(np.isnan(cells[k]) for k in roles.companions)], axis=0)
        rivals = [k for k in roles.quiet if len(pd.unique(cells[k])) > 3]
        if rivals:
            choice.note_rival(table, roles.values, rivals[0])
    named = request.time is not None
    axes = time_axes(table, {k: cells[k] for k in roles.clocks}, lines, named)
    if table.rate:
        axes = [TimeAxis(Times(np.arange(len(values)) / table.rate, "number"), "time (s)", COUNT)]
    hint = ""
    if suspects := choice.group_suspects(table, roles.used, True):
        label = table.label(suspects[0])
        hint = f"If {label!r} tells series apart, use --by {label} (by=)."

    series = {}
    faults: list[str] = []
    changes = _are_changes(table, roles.values)
    for key, rows in rows_by_group([cells[k] for k in roles.by], empty, where).items():
        for k in roles.units:
            values[rows] = in_one_unit(values[rows], cells[k][rows], table, k)
        placing = Placing(lambda k, rows=rows: where(rows[k]), faults.append, hint)  # type: ignore[misc]
        placed = placing.place([axis.take(rows) for axis in axes], empty[rows], named, changes)
        spread = placed.spread(values[rows], MISSING if request.symbols else np.nan)
        series[key] = Extracted(table.columns[roles.values].name, spread, placed)
    for message in faults[:_MOST_WARNINGS]:
        warnings.warn(message, stacklevel=2)
    if more := len(faults[_MOST_WARNINGS:]):
        warnings.warn(f"{table.source}: {more:,} more series have such faults.", stacklevel=2)
    if not (faults and hint and hint in faults[0]):
        clocked = any(axis.rank <= COUNT for axis in axes) and not table.rate
        _note_unused(table, roles.used, clocked, bool(roles.by))
    return series


def checked_values(
    values: Floats, table: Table, where: Callable[[int], str], unclocked: bool
) -> Floats:
    """Refuse a series that is empty or ends in its total, and put NaN for its overload values."""
    if not len(values):
        raise ValueError(f"{table.source} is empty: it holds no values. Give a column of numbers.")
    if unclocked and values[0] == len(values) - 1 > 9 and (values[1:] % 1).any():
        warnings.warn(
            f"{where(0)}: {values[0]:g} is read as a value, but it is also the number of values "
            "after it. If it counts them, put # before it.",
            stacklevel=2,
        )
    total = np.nansum(values[:-1]) if 5 < len(values) < 100_000 else 0.0
    if total and np.isclose(values[-1], total) and total > 3 * np.nanmax(np.abs(values[:-1])):
        raise ValueError(f"{where(len(values) - 1)} is the total of the others. Put # before it.")
    values = without_overloads(values, where)
    warn_of_unnamed_code(values, where)
    return values


def _roles(table: Table, request: Request) -> _Roles:
    columns = table.columns
    time = choice.named(table, request.time, "time")
    by = choice.named(table, request.by, "by")
    symbols = bool(request.symbols)
    values = choice.value_column(table, request.column, [*time, *by], symbols, request.option)
    length = columns[values].length
    beside = [k for k, column in enumerate(columns) if column.length == length and k != values]
    if misfits := [k for k in time + by if k not in beside]:
        raise ValueError(
            f"{table.source}: {table.label(misfits[0])!r} is the values, or is not as long as they "
            "are. Name another column."
        )
    clocks = time or [k for k in choice.clock_columns(table) if k in beside and k not in by]
    spare = [] if symbols else [k for k in beside if k not in clocks + by]
    units = [k for k in spare if holds_units(table, k, values)][:1]
    quiet = []
    if request.column is None:
        quiet = [k for k in spare if len(columns[k].head) > 2000 and len(columns[k].numbers) == 1]
    together = [k for name in request.together for k in choice.columns_named(table, name)]
    companions = [k for k in spare if k in together and k not in units]
    return _Roles(values, clocks, by, units, quiet, companions)


def _converters(table: Table, roles: _Roles, request: Request) -> dict[int, Convert]:
    """The `Convert` of each column that is needed. Codes for missing data apply to values only."""

    def value_cells(position: int) -> Convert:
        if request.symbols:
            convert = _symbol_cells(table, position, request.alphabet)
        else:
            convert = Numerals(table).read
        return lambda cells, lines: convert(request.missing.masked_cells(cells), lines)

    converters = {k: value_cells(k) for k in [roles.values, *roles.companions]}
    converters |= {k: clock_cells(table, k) for k in roles.clocks + roles.quiet}
    return converters | dict.fromkeys(roles.by + roles.units, as_labels)


def _series_by_row(table: Table, request: Request) -> dict[Any, Extracted]:
    """The series of a table that had one to a row, under the labels of its rows."""
    headings = {plain_name(heading): cells for heading, cells in table.labels.items()}
    count = len(table.columns) - 1
    words = choice.listed(request.by, table.labels)
    labels = [np.array(headings.get(plain_name(word), [""] * count), object) for word in words]
    groups = rows_by_group(labels, np.ones(count, bool), lambda row: table.source)
    if len(groups) < count:
        raise ValueError(
            f"{table.source} has a series to a row, and {request.by!r} does not tell them all "
            f"apart. Choose with --by (by=) among: {', '.join(table.labels)}."
        )

    def single(key: Any, k: int) -> Extracted:
        columns = [table.columns[0], replace(table.columns[k], names=[as_text(key)])]
        pair = replace(table, columns=columns, blocks=lambda _: table.blocks([k, 0]))
        narrowed = request._replace(column=as_text(key), by=None, time=table.label(0))
        return series_of(pair, narrowed)[None]

    return {
        key: single(key, k + 1) for key, (k,) in groups.items() if any(table.columns[k + 1].head)
    }


def _symbol_cells(table: Table, position: int, alphabet: int | None) -> Convert:
    """The `Convert` for a column of symbols, which refuses any other cell by its place."""
    size = alphabet or 100

    def convert(cells: Any, lines: Sequence[int]) -> Integers:
        if table.place == "value":
            return as_symbols(cells, alphabet, table.source)
        codes = {cell: code(as_text(cell).strip()) for cell in set(cells)}
        if bad := {cell for cell, symbol in codes.items() if symbol is None or symbol >= size}:
            k = next(k for k, cell in enumerate(cells) if cell in bad)
            place = f"{table.place} {lines[k]}, column {position + 1}"
            raise ValueError(stray_message(table.source, place, as_text(cells[k]).strip(), size))
        return np.fromiter(map(codes.__getitem__, cells), np.int8, len(cells))

    return convert


def _are_changes(table: Table, position: int) -> bool:
    """Whether a column holds bits, and each row of all the bits differs from the one before."""
    bits = {k: c.head for k, c in enumerate(table.columns) if set(c.head) <= {"0", "1"} and c.head}
    rows = list(zip(*bits.values(), strict=False))[:-1]
    return position in bits and len(rows) > 10 and all(a != b for a, b in itertools.pairwise(rows))


def _note_unused(table: Table, used: list[int], clocked: bool, grouped: bool) -> None:
    """Warn of a column that looks like a clock or a group, and was not taken for one."""
    for k, column in enumerate(table.columns):
        if clocked or k in used or column.length != table.columns[used[0]].length:
            continue
        timed = unit_of(column.name) not in (None, "row", "step") and len(set(column.head)) > 2
        if timed and (len(plain_name(column.name)) > 3 or plain_name(column.name) == "day"):
            warnings.warn(
                f"{table.source}: the column {column.name!r} looks like a clock, but was not "
                "understood as one, so no gap is known. If it is one, name it with --time (time=).",
                stacklevel=2,
            )
            return
    if suspects := choice.group_suspects(table, used, not (clocked or grouped)):
        label = table.label(suspects[0])
        warnings.warn(
            f"{table.source}: the column {label!r} seems to tell several series apart, but all "
            f"rows are read as one. To part them, use --by {label} (by=).",
            stacklevel=2,
        )
