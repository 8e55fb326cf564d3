"""From a table's columns to its series, one for each group."""

import itertools
import os
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Floats, Integers
from pmsym.files.arrays import as_symbols
from pmsym.files.names import plain_name, unit_of
from pmsym.files.overloads import without_overloads
from pmsym.files.running_text import stray
from pmsym.files.series import choice
from pmsym.files.series.axes import COUNT, TimeAxis, as_labels, as_texts, clock_cells, time_axes
from pmsym.files.series.placing import Placed, Placing
from pmsym.files.series.times import Times
from pmsym.files.tables.base import Convert, Table
from pmsym.files.tables.numerals import Numerals
from pmsym.files.tables.wide import as_text
from pmsym.files.tokens import MISSING, code, resolve_signs

_PREFIXES = {"": 1, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3}
_PREFIXES |= {"K": 1e3, "M": 1e6, "G": 1e9}
_UNIT = re.compile(r"[pnuµμmkKMG]?(V|A|W|Ω|[Oo]hms?|Hz|F|Pa|g|s)( ?[AD]C)?|")


class Request(NamedTuple):
    """What the user named, and the alphabet if the values are to be `symbols`."""

    column: str | None
    time: Any
    by: Any
    symbols: bool
    alphabet: int | None = None


class Extracted(NamedTuple):
    """One series: values with NaN, or symbols with `MISSING`, where a step has none."""

    name: str
    values: np.ndarray
    placed: Placed | None = None


def series_of(table: Table, asked: Request) -> dict[Any, Extracted]:
    """Give each group's series; with no groups, the only one under None."""
    if table.labels and asked.by is not None:
        return _rows_of(table, asked)
    time, by = choice.named(table, asked.time, "time"), choice.named(table, asked.by, "by")
    own = choice.value_column(table, asked.column, [*time, *by], asked.symbols)
    beside = [
        k for k, c in enumerate(table.columns) if c.length == table.columns[own].length and k != own
    ]
    for k in set(time + by) - set(beside):
        raise ValueError(
            f"{table.source}: {table.label(k)!r} is the values, or is not as long as they are. "
            "Name another column."
        )
    clocks = time or [k for k in choice.clock_columns(table) if k in beside and k not in by]
    spare = [k for k in beside if k not in clocks + by]
    units = [k for k in spare if _holds_units(table, k, own)][: not asked.symbols]
    quiet = [
        k for k in spare if len(table.columns[k].head) > 2000 and len(table.columns[k].numbers) == 1
    ]
    wanted = {
        own: _symbol_cells(table, own, asked.alphabet) if asked.symbols else Numerals(table).read
    }
    wanted |= {
        k: clock_cells(table, k)
        for k in clocks + quiet * (asked.column is None and not asked.symbols)
    }
    lines, cells = table.fetch(wanted | dict.fromkeys(by + units, as_labels))

    def where(row: int) -> str:
        return f"{table.source}, {table.place} {lines[row]}"

    values = cells[own]
    if asked.symbols:
        values = resolve_signs(values, table.source)
    else:
        values = checked_values(
            values,
            table,
            lambda k: where(k) + f", value {k + 1}" * (table.place == "line"),
            not clocks,
        )
        for k in [k for k in quiet if k in cells and len(pd.unique(cells[k])) > 3][:1]:
            choice.note_rival(table, own, k)
    empty = values == MISSING if asked.symbols else np.isnan(values)
    axes = time_axes(table, {k: cells[k] for k in clocks}, lines, bool(time))
    if table.rate:
        axes = [TimeAxis(Times(np.arange(len(values)) / table.rate, "number"), "time (s)", COUNT)]
    suspects = [
        table.label(k) for k in choice.group_suspects(table, [own, *clocks, *by, *units], True)
    ]
    hint = (
        f"If {suspects[0]!r} tells series apart, use --by {suspects[0]} (by=)." if suspects else ""
    )
    found, changes = {}, _are_changes(table, own)
    said: list[str] = []
    for key, rows in _groups([cells[k] for k in by], empty, where).items():
        for k in units:
            values[rows] = _in_one_unit(values[rows], cells[k][rows], table, k)
        placing = Placing(lambda k, rows=rows: where(rows[k]), said.append, hint)  # type: ignore[misc]
        placed = placing.place(
            [d.take(rows) for d in axes],
            empty[rows],
            bool(time),
            changes,
        )
        found[key] = Extracted(
            table.columns[own].name,
            placed.spread(values[rows], MISSING if asked.symbols else np.nan),
            placed,
        )
    for message in said[:3] + [
        f"{table.source}: {len(said) - 3:,} more series have such faults."
    ] * (len(said) > 3):
        warnings.warn(message, stacklevel=2)
    if not (said and hint and hint in said[0]):
        _note_unused(
            table,
            [own, *clocks, *by, *units],
            any(d.rank <= COUNT for d in axes) and not table.rate,
            bool(by),
        )
    return found


def checked_values(
    values: Floats, table: Table, where: Callable[[int], str], alone: bool
) -> Floats:
    """Refuse a series with no values or with its total, and take out its overloads."""
    if not len(values):
        raise ValueError(f"{table.source} is empty: it holds no values. Give a column of numbers.")
    if alone and values[0] == len(values) - 1 > 9 and (values[1:] % 1).any():
        warnings.warn(
            f"{where(0)}: {values[0]:g} is read as a value, but it is also the number of values "
            "after it. If it counts them, put # before it.",
            stacklevel=2,
        )
    total = np.nansum(values[:-1]) if 5 < len(values) < 100_000 else 0.0
    if total and np.isclose(values[-1], total) and total > 3 * np.nanmax(np.abs(values[:-1])):
        raise ValueError(f"{where(len(values) - 1)} is the total of the others. Put # before it.")
    return without_overloads(values, where)


def _rows_of(table: Table, asked: Request) -> dict[Any, Extracted]:
    """Give the series of a wide table, by the labels of its rows."""
    headings = {plain_name(heading): cells for heading, cells in table.labels.items()}
    words, count = choice.listed(asked.by, table.labels), len(table.columns) - 1
    labels = [np.array(headings.get(plain_name(word), [""] * count), object) for word in words]
    if len(groups := _groups(labels, np.ones(count, bool), str)) < count:
        raise ValueError(
            f"{table.source} has a series to a row, and {asked.by!r} does not tell them all apart. "
            f"Choose with --by (by=) among: {', '.join(table.labels)}."
        )

    def alone(key: Any, k: int) -> Extracted:
        columns = [table.columns[0], replace(table.columns[k], names=[as_text(key)])]
        own = replace(table, columns=columns, blocks=lambda _: table.blocks([k, 0]))
        return series_of(own, asked._replace(column=as_text(key), by=None, time=table.label(0)))[
            None
        ]

    return {
        key: alone(key, k + 1) for key, (k,) in groups.items() if any(table.columns[k + 1].head)
    }


def _groups(
    labels: list[np.ndarray], empty: np.ndarray, where: Callable[[int], str]
) -> dict[Any, Any]:
    """Give the rows of each group, under its label: a number if all are, and else text."""
    if not labels:
        return {None: np.arange(len(empty))}
    frame = pd.DataFrame({k: as_texts(own) for k, own in enumerate(labels)})
    if ((blank := (frame == "").any(axis=1)) & ~empty).any():
        raise ValueError(
            f"{where((blank & ~empty).idxmax())} has a value, and no group. Fill it in."
        )
    frame = frame[~blank]
    for k in frame:
        if frame[k].str.fullmatch(r"-?(0|[1-9]\d{0,15})").all():
            frame[k] = frame[k].astype(np.int64)
    groups = frame.groupby(list(frame), sort=False)
    return {_key(key): own.index.to_numpy() for key, own in groups}


def _key(labels: tuple) -> Any:
    plain = tuple(x.item() if isinstance(x, np.generic) else x for x in labels)
    return plain if len(plain) > 1 else plain[0]


def _symbol_cells(table: Table, position: int, alphabet: int | None) -> Convert:
    def convert(cells: Any, lines: Sequence[int]) -> Integers:
        if table.place == "value":
            return as_symbols(cells, alphabet, table.source)
        codes, most = {cell: code(as_text(cell).strip()) for cell in set(cells)}, alphabet or 100
        if bad := {cell for cell, found in codes.items() if found is None or found >= most}:
            k = next(k for k, cell in enumerate(cells) if cell in bad)
            place = f"{table.place} {lines[k]}, column {position + 1}"
            raise ValueError(stray(table.source, place, as_text(cells[k]).strip(), most))
        return np.fromiter(map(codes.__getitem__, cells), np.int8, len(cells))

    return convert


def _are_changes(table: Table, own: int) -> bool:
    """Tell whether the values are bits, and every row of those differs from the last."""
    bits = {k: c.head for k, c in enumerate(table.columns) if set(c.head) <= {"0", "1"} and c.head}
    rows = list(zip(*bits.values(), strict=False))[:-1]
    return own in bits and len(rows) > 10 and all(a != b for a, b in itertools.pairwise(rows))


def _holds_units(table: Table, position: int, own: int) -> bool:
    """Tell whether a column gives the unit of each value, as a meter that finds its range does."""
    column = table.columns[position]
    named = plain_name(column.name) in ("unit", "units") and len(column.numbers) == 0
    others = [c for k, c in enumerate(table.columns) if k != own and c.kind == "numbers"]
    near = position == own + 1 or (named and not others)
    return near and column.kind == "text" and (named or all(map(_UNIT.fullmatch, column.head)))


def _in_one_unit(values: Floats, cells: np.ndarray, table: Table, position: int) -> Floats:
    codes, units = pd.factorize(pd.Series(cells).mask(np.isnan(values)))
    units = [as_text(unit).strip() for unit in units]
    if len(set(units)) < 2:
        return values
    base = os.path.commonprefix([unit[::-1] for unit in units])[::-1]
    factors = [_PREFIXES.get(unit.removesuffix(base)) for unit in units]
    if not base or None in factors:
        raise ValueError(
            f"{table.source}: the values have different units, {', '.join(map(repr, units[:9]))}, "
            f"in column {table.label(position)!r}. Convert them, or part them with --by (by=)."
        )
    # Dividing by a power of ten is exact where multiplying by its inverse is not.
    factors = np.array(factors, dtype=float)[codes]
    return np.where(factors < 1, values / np.round(1 / factors).clip(1), values * factors)


def _note_unused(table: Table, used: list[int], clocked: bool, grouped: bool) -> None:
    """Warn of a column that looks like a clock or a group, and was not taken for one."""
    for k, column in enumerate(table.columns):
        timed = unit_of(column.name) not in (None, "row", "step") and len(set(column.head)) > 2
        timed &= len(plain_name(column.name)) > 3 or plain_name(column.name) == "day"
        if (
            timed
            and k not in used
            and not clocked
            and column.length == table.columns[used[0]].length
        ):
            return warnings.warn(
                f"{table.source}: the column {column.name!r} looks like a clock, but was not "
                "understood as one, so no gap is known. If it is one, name it with --time (time=).",
                stacklevel=2,
            )
    for k in choice.group_suspects(table, used, not (clocked or grouped))[:1]:
        warnings.warn(
            f"{table.source}: the column {table.label(k)!r} seems to tell several series apart, "
            f"but all rows are read as one. To part them, use --by {table.label(k)} (by=).",
            stacklevel=2,
        )
