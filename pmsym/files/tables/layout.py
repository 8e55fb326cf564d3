"""Finding the table among the first rows of a text or a sheet.

The last rows show what a row is like, and the table reaches up to the first that is like them.
It then takes in the rows above which differ only in their labels (see `preamble`). What still
stands above it may name its columns, and is never data.
"""

import math
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pmsym.files.missing import MissingCodes
from pmsym.files.names import clock_rank
from pmsym.files.running_text import RUN, is_prose
from pmsym.files.tables import preamble
from pmsym.files.tables.base import Column, Row
from pmsym.files.tables.cells import cells_at, extent
from pmsym.files.tables.headings import find_names, first_row_suspicion
from pmsym.files.tables.kinds import KEYS, cell_state, kind_of, rough_value
from pmsym.files.tokens import FLAG, code, number, without_flag

#: How many lines are looked at. A preamble must leave room in them for some rows.
HEAD = 5000
_TOKEN, _NUMERAL = re.compile(r"[^\s,;|\"'\[\]]+"), re.compile(r"[+-]?\.?\d")


class Layout(NamedTuple):
    """Where a table begins. The other fields are those of `Table` and `TextBody`."""

    #: The position of the first row of data, and that of the row of names if there is one.
    first: int
    header: int | None
    columns: list[Column]
    regular: bool
    mark: str
    mentioned: frozenset[str]


def find_layout(
    rows: list[Row],
    lines: Sequence[int],
    headings: list[Row],
    delimiter: str | None,
    source: str,
    missing: MissingCodes,
) -> Layout:
    """Lay out some rows that are not blank. `headings` are comments that may name the columns."""
    rows = [missing.masked_row(row) for row in rows]
    typical = typical_lines([" ".join(row[:100]) for row in rows])
    # Flags in cells of their own make the rows ragged, and removing them evens the rows out.
    if len(widths := {len(rows[k]) for k in typical}) > 1:
        unflagged = [_without_flags(row) for row in rows]
        if len({len(unflagged[k]) for k in typical}) < len(widths):
            rows = unflagged
    first, rough = _table_start(rows, lines, typical, source)

    body = [repaired(row, rough) for row in rows[first:]] if delimiter else rows[first:]
    kinds = _kinds(tail := later_half(body), [])
    names = find_names(rows[:first], kinds, delimiter is None)
    if not first and ("numbers" in kinds or (set(kinds) & set(KEYS) and "runs" not in kinds)):
        names = find_names(headings, kinds, delimiter is None)
    kinds = _kinds(tail, names[0] if names else [])
    regular = len(body) > 1 and any(
        sum(size(row) == usual for row in tail) >= 0.9 * len(tail)
        for size, usual in ((len, len(kinds)), (extent, extent(tail[0])))
    )
    if names and delimiter:
        regular |= len(body) > 1 and extent(names[0]) > 1 and "numbers" in kinds
        kinds += ["empty"] * (extent(names[0]) - len(kinds))
    if delimiter == "," and first and _has_split_numbers(rows[first - 1], body):
        names, kinds, regular = [rows[first - 1]], kinds[: len(rows[first - 1])], True
    columns = [Column(kind, cells_at(names, k), cells_at(body, k)) for k, kind in enumerate(kinds)]
    if len(columns) > 1:
        columns = [preamble.retyped_if_labels(column) for column in columns]
    mentioned = frozenset(cell.casefold() for row in rows[: first + 30] for cell in row)
    header = _header_position(rows[:first], names)
    return Layout(first, header, columns, regular, _decimal_mark(tail, delimiter), mentioned)


def _table_start(
    rows: list[Row], lines: Sequence[int], typical: list[int], source: str
) -> tuple[int, list[str]]:
    """The position of the first row of data, and the kinds of column that the last rows have."""
    sample = [rows[k] for k in later_half(typical)]
    kinds = _kinds(sample, [])
    first = _first_row(rows[: later_half(typical)[-1] + 1], kinds, typical[0])
    # A setting or two look like rows, until a blank line and then a header or one label follow.
    for k in range(first + 1, min(first + 4, len(rows) - 1)):
        worded = all(cell and cell_state(cell, "symbols") == "word" for cell in rows[k])
        labelled = (
            kinds[0] == "text" and rows[k - 1][0] != rows[k][0] == rows[k + 1][0] == rows[-1][0]
        )
        if (worded or labelled) and len(rows[k]) == len(kinds) > 1 and lines[k] > lines[k - 1] + 1:
            first = k + worded

    # A sheet pads its title to the table's width, so only the blank line below sets it apart.
    titled = extent(rows[first]) == 1 < len(kinds) and kinds[0] == "text"
    if titled and first + 1 < len(rows) and lines[first + 1] > lines[first] + 1:
        first += 1

    touching = [k for k in range(max(first - 2, 0), first) if lines[first] - lines[k] == first - k]
    if _numbers_the_columns(rows[first:], kinds) and not (touching and len(kinds) == 1):
        return first + 1 + _first_row(rows[first + 1 :], kinds, 0), kinds
    above = [repaired(row, kinds) for row in rows[:first]]
    start, doubtful = preamble.split_preamble(above, rows[first:], sample, kinds)
    if doubtful:
        more = f" and {len(doubtful) - 1:,} more like it are" if doubtful[1:] else " is"
        warnings.warn(
            f"{source}, line {lines[doubtful[0]]}: {' '.join(rows[doubtful[0]])[:30]!r}{more} "
            f"skipped as preamble, and the table is read from line {lines[start]}. If that is "
            "data, give it the columns of the later rows, under one header. If not, put # before "
            "it.",
            stacklevel=2,
        )
    elif start == first and touching and not set(kinds) & set(KEYS):
        width = len(kinds) - kinds.count("empty")
        suspicion = first_row_suspicion([rows[k] for k in touching], width)
        if suspicion == "likely":
            start -= 1
        elif suspicion:
            warnings.warn(
                f"{source}, line {lines[first - 1]}: {' '.join(rows[first - 1])[:30]!r} is taken "
                "for a heading. If it is a value, correct it.",
                stacklevel=2,
            )
    return start, kinds


def _header_position(above: list[Row], names: list[Row]) -> int | None:
    """The position of the row that the columns' names were taken from, if any was."""
    if not names or not any(names[0]):
        return None
    spelling = " ".join(names[0]).split()
    matches = [k for k, row in enumerate(above) if " ".join(row).split() == spelling]
    return matches[-1] if matches else None


def _without_flags(row: Row) -> Row:
    """A row without the cells that only flag the number before them."""
    return [
        cell
        for k, cell in enumerate(row)
        if not (k and FLAG.fullmatch(cell) and _NUMERAL.match(row[k - 1]))
    ]


def repaired(row: Row, kinds: Sequence[str]) -> Row:
    """Fit a row that is too wide, where the cause is beyond doubt.

    That is a flag in a cell of its own, or a note that the delimiter has cut for want of quotes.
    """
    if len(row) > len(kinds) == len(unflagged := _without_flags(row)):
        return unflagged
    extra = len(row) - len(kinds)
    for k in range(len(kinds) if extra > 0 and len(kinds) > 1 else 0):
        note = row[k : k + extra + 1]
        last = k == len(kinds) - 1
        words = [rough_value(cell) is None for cell in note[: 1 if last else None]]
        if kinds[k] in ("text", "empty") and all(words):
            return [*row[:k], ", ".join(note), *row[k + extra + 1 :]]
    return row


def later_half(items: list) -> list:
    """The last half, but at least eight, of the first two thousand items."""
    items = items[:2000]
    return items[max(0, min(len(items) // 2, len(items) - 8)) :]


def typical_lines(lines: list[str]) -> list[int]:
    """The positions of the lines that hold values, after no more words than the last lines have."""
    words, sizes = {}, {}
    for k, line in enumerate(lines):
        tokens = _TOKEN.findall(line[:400])
        for count, token in enumerate(tokens):
            if _NUMERAL.match(token) or code(token) is not None or RUN.fullmatch(token):
                words[k], sizes[k] = count, len(tokens)
                break
    if not words:
        return [len(lines) - 1]
    last = list(words)[-5:]
    # One line may be odd, unless it is a whole series on a line of its own.
    alone = len(last) < 3 or sizes[last[-1]] > 2 * sizes[last[-2]]
    most = sorted(words[k] for k in last)[0 if alone else 1]
    return [k for k, count in words.items() if count <= most]


def _kinds(rows: list[Row], names: Row) -> list[str]:
    """The kind of each column, among the rows that have the commonest width."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    filled = [k for k, cells in enumerate(columns) if any(cells)]
    if names and not names[0] and len(filled) > 1:
        names = ["index", *names[1:]]  # As pandas and R leave it.
    return [
        kind_of(cells, names[k] if k < len(names) else "", len(filled) > 1 and k == filled[0])
        for k, cells in enumerate(columns)
    ]


def _first_row(rows: list[Row], kinds: list[str], otherwise: int) -> int:
    """Find the first row that is like the last ones. A bad row below it is then an error."""
    if set(kinds) <= {"symbols", "runs", "empty"}:
        likenesses = [0 if is_prose(" ".join(row)) else 2 if any(row) else 1 for row in rows]
    else:
        likenesses = [_likeness(repaired(row, kinds), kinds) for row in rows]
    key = next((k for k, kind in enumerate(kinds) if kind in KEYS), None)
    top = 0
    if key is not None and len(kinds) > 1:
        # The clock's name is a sure sign of the header: a row of values under it is data, and a
        # line or two of numbers above it are not.
        named = (k for k, row in enumerate(rows) if clock_rank("".join(row[key:][:1])))
        header = next((k for k in named if _likeness(rows[k], kinds, key) == 0), None)
        if header is not None and likenesses[:header].count(2) < 3:
            top = header + 1
            if likenesses[top + 1 :][:1] == [2] and _likeness(rows[top], kinds, key) == 2:
                likenesses[top] = 2
    first = likenesses.index(2, top) if 2 in likenesses[top:] else otherwise
    while first > top and likenesses[first - 1]:
        first -= 1
    return first


def _likeness(row: Row, kinds: list[str], ignored: int | None = None) -> int:
    """How like the data a row is: 0 not, 1 but for missing values, and 2 surely."""
    filled = [k for k, kind in enumerate(kinds) if kind not in ("empty", "text") and k != ignored]
    if extent(row) > len(kinds) or (len(row) == 1 and len(kinds) - kinds.count("empty") > 1):
        # Of another width: a row with a note or a slip, a line of a wrapped series, or no row.
        values = sum(rough_value(cell) is not None for cell in row if cell)
        noted = len(kinds) > 1 and all(rough_value(cell) is not None for cell in row[: len(kinds)])
        mostly = values > extent(row) / 2 and cell_state(row[0], "numbers") != "word"
        return 2 if len(row) > 1 and (mostly or noted) else 0
    states = {k: cell_state(row[k] if k < len(row) else "", kinds[k]) for k in filled}
    key = next((k for k in filled if kinds[k] in KEYS), None)
    others = [state for k, state in states.items() if k != key or len(filled) == 1]
    valued = "value" in others or "mistyped" in others
    if key is not None and len(filled) > 1:
        if states[key] == "missing":
            return int(valued and "word" not in others)
        return 0 if states[key] == "word" else 2 if valued else int(states[key] == "value")
    # With no index to go by, a setting shows by its name or by its lack of cells.
    start = next((k for k, kind in enumerate(kinds) if kind != "empty"), 0)
    short = "text" in kinds and len(row) < len(kinds)
    if any(row[:start]) or short or not filled:
        return 0
    if "word" in others:
        return 2 if others[0] in ("value", "mistyped") and len(row) >= len(kinds) else 0
    return 2 if valued else 1


def _numbers_the_columns(rows: list[Row], kinds: list[str]) -> bool:
    """Recognise the 0, 1, … or 1, 2, … above unnamed columns, where it cannot be data."""
    indexed = rows[0][:1] == [""]
    names = rows[0][indexed:]
    start = int(len(names) > 1 and names[0] == "1" and not indexed and set(kinds) == {"numbers"})
    if len(rows) < 3 or not names or names != [str(start + k) for k in range(len(names))]:
        return False
    if indexed:
        return len(rows[1]) == len(rows[0]) and all(row[0] for row in rows[1:3])
    if len(kinds) > 1 and kinds[0] in KEYS:
        return kinds[0] == "dates" or (number(rows[1][0]) or 0) <= 0 and rows[1] != rows[0]
    cells = [cell for row in rows[1:] for cell in row]
    return len(rows[1]) == len(names) and not any(re.fullmatch(r"-?\d[^.]*", c) for c in cells)


def _has_split_numbers(header: Row, body: list[Row]) -> bool:
    """Whether commas inside numbers, with no quotes, make rows wider than their header."""
    extra = [cell for row in body for cell in row[len(header) :] if cell]
    if not extra or len(header) < 2 or any(number(cell) is not None for cell in header):
        return False
    if any(len(row) == len(header) for row in body[:-1]):
        return all(re.fullmatch(r"\d{3}(\.\d+)?", cell) for cell in extra)
    whole = all(re.fullmatch(r"[+-]?\d*", cell) for row in body for cell in row)
    return whole and any(re.fullmatch(r"-0|0\d+", cell) for row in body for cell in row[1:])


def _decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    """The decimal mark that the first rows show beyond doubt, or that the delimiter suggests."""
    for cell in (without_flag(cell) for row in rows[:20] for cell in row):
        value = number(cell)
        match = re.fullmatch(r"[+-]?(?:0([.,])\d+|\d+([.,])(?!\d{3}$)\d+.*)", cell)
        if match and value is not None and math.isfinite(value):
            return match.group(1) or match.group(2)
    return "," if delimiter == ";" else ""
