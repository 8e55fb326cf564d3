"""A table with a year to a row and a month to a column, as climate records are published."""

import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pmsym.files.names import plain_name
from pmsym.files.series.choice import unit_in
from pmsym.files.tables.base import Block, Column, Table

_NUMBERED = re.compile(r"(?:m|month)?(\d\d?)")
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
    """The month, from 1, of each of twelve columns that name them, in time's order; or empty."""
    if table.place != "line":
        return {}
    names = [plain_name(column.name) for column in table.columns]
    for start in range(len(names) - 11):
        if names[start : start + 12] == list("jfmamjjasond"):
            return dict(enumerate(range(1, 13), start))
        months = [_month_of(name) or 0 for name in names[start : start + 12]]
        # Numbered channels may run on below 1 or beyond 12.
        others = names[:start] + names[start + 12 :]
        if sorted(months) != list(range(1, 13)) or any(map(_NUMBERED.fullmatch, others)):
            continue
        columns = list(enumerate(months, start))
        # A year may begin in any month. In any other order, such as the alphabet's, it is January.
        in_turn = all(later == earlier % 12 + 1 for earlier, later in itertools.pairwise(months))
        return dict(columns if in_turn else sorted(columns, key=lambda column: column[1]))
    return {}


def _month_of(name: str) -> int | None:
    if numbered := _NUMBERED.fullmatch(name):
        return int(numbered[1])
    return next((k for k, form in enumerate(_MONTH_NAMES, 1) if re.match(form, name)), None)
