"""A table with a year to a row and a month to a column, as climate records are published."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pmsym.files.names import plain_name
from pmsym.files.series.choice import unit_in
from pmsym.files.tables.base import Block, Column, Table

_STACKED = ("year", "month", "value")
#: How each month's name begins in English, German, French, Spanish, Italian, Portuguese or Dutch.
_MONTH_NAMES = [
    "jan|jän|ene|gen",
    "feb|f[eé]v",
    "m[aä]a?r|mr[zt]",
    "a[pbv]r",
    "ma[yig]|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao[uû]|ago",
    "se[pt]",
    "o[cktu]t",
    "nov",
    "d[eéi][cz]",
]


def stacked_months(table: Table) -> Table | None:
    """The table with a row for each month, or None if it has no twelve months beside a year.

    The months' columns are removed. The last three columns are named year, month and value,
    and any others, such as a station or an annual total, are repeated for each month.
    """
    months = _month_columns(table)
    names = [column.name for column in table.columns]
    others = [k for k in range(len(table.columns)) if k not in months]
    years = [k for k in others if unit_in(table.columns[k]) == "year"]
    if not months or not years:
        return None
    if names[min(months)].isdigit():
        warnings.warn(
            f"{table.source}: the columns named 1 to 12 are read as the months of one series. If "
            "they are separate series, choose one with --column (column=).",
            stacklevel=2,
        )
    others = [k for k in others if plain_name(names[k]) not in _STACKED and k != years[0]]
    repeated = [*others, years[0]]
    numbers = [str(month) for month in months.values()]

    def stacked(position: int, cells: dict[int, Any], count: int) -> list:
        if position < len(repeated):
            return [cell for cell in cells[repeated[position]] for _ in months]
        if position == len(repeated):
            return numbers * count
        return [cell for row in zip(*(cells[k] for k in months), strict=True) for cell in row]

    def blocks(positions: list[int]) -> Iterator[Block]:
        fetched = [*repeated, *months]
        for lines, columns in table.blocks(fetched):
            cells = dict(zip(fetched, columns, strict=True))
            yield np.repeat(lines, 12).tolist(), [stacked(k, cells, len(lines)) for k in positions]

    heads = {k: column.head for k, column in enumerate(table.columns)}
    columns = [table.columns[k] for k in others]
    columns += [Column("numbers", [name]) for name in _STACKED]
    columns = [
        replace(column, head=stacked(k, heads, len(heads[0]))) for k, column in enumerate(columns)
    ]
    return replace(table, columns=columns, blocks=blocks, lines=np.repeat(table.lines, 12).tolist())


def _month_columns(table: Table) -> dict[int, int]:
    """The month, from 1, of each of twelve adjacent columns that name them in turn; else empty."""
    if table.place != "line":
        return {}
    names = [plain_name(column.name) for column in table.columns]
    for start in range(len(names) - 11):
        window = names[start : start + 12]
        if window == list("jfmamjjasond"):
            return dict(enumerate(range(1, 13), start))
        if not (first := _month_of(window[0])):
            continue
        months = [(first + k - 1) % 12 + 1 for k in range(12)]  # A year may begin in any month.
        goes_on = "".join(names[start + 12 : start + 13]).lstrip("month") == "13"
        if list(map(_month_of, window)) == months and not goes_on:
            return dict(enumerate(months, start))
    return {}


def _month_of(name: str) -> int | None:
    if numbered := re.fullmatch(r"(?:m|month)?(\d\d?)", name):
        return int(numbered[1])
    return next((k for k, form in enumerate(_MONTH_NAMES, 1) if re.match(form, name)), None)
