"""A table with a time above each column, and a series to a row."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmsym.files.missing import MissingCodes
from pmsym.files.names import unit_of
from pmsym.files.tables.base import Column, Row, Table
from pmsym.files.tables.cells import cells_at, extent, is_blank
from pmsym.files.tables.kinds import is_stamp, kind_of, rough_value

#: A number with the letters that R, Stata and others put before it: X1980, yr_1980, day 3.
_NUMBERED = re.compile(r"(?i)([a-z]*)[ _.]?(\d+(?:\.\d+)?)(?: \[.*\])?")
_FEWEST_TIMES = 5


def as_text(cell: Any) -> str:
    """A cell of a text or of a workbook as text."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _times(row: Row) -> tuple[int, int, Row]:
    """Where the times of a header begin and end, and how they are written; empty if it has none."""
    places = [k for k, cell in enumerate(row) if is_stamp(cell) or _NUMBERED.fullmatch(cell)]
    if len(places) < _FEWEST_TIMES or len(places) != places[-1] + 1 - places[0]:
        return 0, 0, []
    start, stop = places[0], places[-1] + 1
    if all(map(is_stamp, cells := row[start:stop])):
        return start, stop, cells if len(set(cells)) == len(cells) else []
    matches = [match for cell in cells if (match := _NUMBERED.fullmatch(cell))]
    numbers = np.array([float(match[2]) for match in matches])
    if len(matches) < len(cells) or len({match[1] for match in matches}) > 1:
        return 0, 0, []
    steps = np.diff(numbers)
    unit = unit_of(matches[0][1].lstrip("T") or "".join(row[:start][-1:]))
    even = (
        abs(np.sign(steps).sum()) == len(steps)
        and np.mean(np.isclose(steps, np.median(steps))) > 0.5
    )
    timed = unit not in (None, "row") or 1500 < numbers.min() < numbers.max() < 2200
    return start, stop, [match[2] for match in matches] if even and timed else []


def wide_header(rows: list[Row], missing: MissingCodes) -> int | None:
    """Find the row that has a time above each column, if the table has one."""
    for k, (row, below) in enumerate(zip(rows[:50], rows[1:], strict=False)):
        start, stop, times = _times(row)
        values = [
            cell for cell in missing.masked_row(below[start:stop]) if rough_value(cell) is not None
        ]
        # A table whose clock runs down its side has numbered channels, and is not wide.
        beside = zip(row[:start], below, strict=False)
        tall = any(
            is_stamp(cell) or (unit_of(name) not in (None, "row") and cell[:1].isdigit())
            for name, cell in beside
        )
        if times and not tall and len(values) > 0.8 * len(times) and extent(below) <= len(row) + 1:
            # Under a header of years stand values, and not more of the same.
            return k if not _times(below)[2] or start else None
    return None


def transposed(rows: Sequence[Sequence[Any]], source: str, skipped: set[int]) -> Table:
    """The table of a wide one's rows, from its header on, with the times as a first column."""
    header, *texts = [[as_text(cell) for cell in row] for row in rows]
    body = [
        row
        for row, text in zip(rows[1:], texts, strict=True)
        if not is_blank(text) and len(row) > 1
    ]
    if extent(texts[0]) == len(header) + 1:  # R leaves the first column without a name.
        header = ["", *header]
    start, stop, times = _times(header)
    if any(extent(text) > len(header) for text in texts):
        raise ValueError(f"{source} has a row that is longer than its header of times. Correct it.")
    labels = {
        header[k] or str(k + 1): [as_text(c) for c in cells_at(body, k)] for k in range(start)
    }
    prefix = re.match(r"[a-zA-Z]*", header[start])[0]  # type: ignore[index]
    clock_names = [
        word for word in (prefix, *header[:start][-1:]) if unit_of(word) not in (None, "row")
    ]
    name = clock_names[0] if clock_names else "time" if is_stamp(times[0]) else "year"
    lines = [times, *([*row[start:stop], *[""] * (stop - len(row))] for row in body)]
    columns = [Column("dates" if is_stamp(times[0]) else "index", [name], times)]
    for k, line in enumerate(lines[1:]):
        names = [labelled[k] for labelled in labels.values()]
        head = [as_text(cell) for cell in line]
        columns.append(Column("empty" if kind_of(head) == "empty" else "numbers", names, head))
    places = range(start + 1, stop + 1)
    return Table(
        source,
        columns,
        lambda ks: [(places, [lines[k] for k in ks])],
        places,
        "column",
        labels=labels,
        skipped=skipped,
    )
