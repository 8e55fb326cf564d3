"""Text that is one sequence, running on from line to line, and no table."""

import re
import warnings

import numpy as np

from pmsym._common import Floats, Integers
from pmsym.files.missing import MissingCodes
from pmsym.files.running_text import RUN, read_running_text
from pmsym.files.series.choice import clock_columns
from pmsym.files.tables.base import Table, TextBody
from pmsym.files.tables.cells import is_blank, records
from pmsym.files.tables.kinds import KEYS
from pmsym.files.tables.numerals import Numerals
from pmsym.files.text import Chunk
from pmsym.files.tokens import SERIES_HINT, check_count, resolve_signs


def spells_symbols(table: Table, labels: list[int]) -> bool:
    """Whether a file of unstated type holds symbols that are no plain numbers, such as LR or 0110.

    The columns at the positions `labels` tell groups apart, and are no evidence.
    """
    cells = [
        cell
        for k, column in enumerate(table.columns)
        if column.kind in ("symbols", "runs") and k not in labels
        for cell in column.head
    ]
    if "numbers" in table.kinds or not cells:
        return False
    spelt = any(
        re.fullmatch(r"(?i)[lr?]*[lr][lr?]*|true|false|0[\d?]+|[\d?]{16,}", cell) for cell in cells
    )
    return spelt or (
        len(table.kinds) > 3
        and set(cells) <= {"0", "1", "?", ""}
        and set(table.kinds) == {"symbols"}
    )


def is_one_sequence(table: Table, body: TextBody, symbols: bool, named: bool) -> bool:
    """Whether a text is one sequence, and no table. `named` says that a column was asked for."""
    kinds = table.kinds
    if not symbols:
        return not (body.regular or named or clock_columns(table))
    if not named and body.regular and kinds in (["numbers"], ["trend"], ["index"]):
        raise ValueError(f"{table.source} holds real values, not symbols. {SERIES_HINT}")
    if len(table.columns) < 2 or (not named and "runs" in kinds and "symbols" not in kinds):
        return body.delimiter != "\n"
    headed = any(column.names for column in table.columns)
    # Nobody wraps a sequence at two or three symbols a line, so those are columns.
    narrow = len(kinds) <= 3 and "runs" not in kinds
    mixed = not set(kinds) <= {"symbols", "runs"}
    keyed = set(kinds) & set(KEYS) or (headed and named)
    return not (keyed or (body.regular and (narrow or mixed or headed or named)))


def read_values(table: Table, body: TextBody, missing: MissingCodes) -> Floats:
    """All the values, line after line."""
    delimiter = body.delimiter
    held: list[Chunk] = []
    count = 0
    for chunk in body.chunks:  # Counting is quick, so too many are refused before they are read.
        text = re.sub(r'"[^"\n]*"', "0", chunk.text) if '"' in chunk.text else chunk.text
        count += text.count(delimiter) if delimiter else len(text.split())
        check_count(count, table.source)
        held.append(chunk)
    if len(long := sorted({chunk.line for chunk in held if chunk.column > 1})) > 1:
        warnings.warn(
            f"{table.source}, line {long[1]}: one long row is joined to another. If they are "
            "different series, keep one.",
            stacklevel=2,
        )
    numerals = Numerals(table)
    parts = [np.empty(0)]
    while held:
        chunk = held.pop(0)
        cells: list[str] = []
        lines: list[int] = []
        for k, row in records(chunk, delimiter, table.source):
            while len(row) > 1 and not row[-1]:  # A delimiter that ends a line is no cell.
                row.pop()
            if not is_blank(row):
                cells += row
                lines += [k] * len(row)
        parts.append(numerals.read(missing.masked_cells(cells), lines))
    check_count(sum(map(len, parts)), table.source)
    return np.concatenate(parts)


def read_codes(
    table: Table, body: TextBody, alphabet: int | None, missing: MissingCodes
) -> Integers:
    """All the symbols. Refuses a first line that counts them, and warns of a line such as 1?."""
    runs = (alphabet or 2) <= 10
    chunks = (chunk._replace(text=missing.masked_text(chunk.text, runs)) for chunk in body.chunks)
    codes = read_running_text(chunks, alphabet, table.source)
    line = re.findall(r"\d+", " ".join(body.first))
    counted = len(line) == 1 and len(line[0]) > 1 and line[0] == str(len(codes) - len(line[0]))
    if counted or (len(line) > 10 and line[:11] in ([*map(str, range(k, k + 11))] for k in (0, 1))):
        raise ValueError(
            f"{table.source}, line {table.lines[0]} seems to count the symbols, not to hold them. "
            "Put # before it."
        )
    cells = table.columns[0].head if table.kinds == ["symbols"] and (alphabet or 2) <= 10 else []
    crowded = [k for k, cell in enumerate(cells) if len(cell) > 1 and RUN.fullmatch(cell)]
    if crowded and len(cells) > 10 * len(crowded):
        warnings.warn(
            f"{table.source}, line {table.lines[crowded[0]]}: {cells[crowded[0]][:30]!r} is read "
            "as several symbols, though the other lines hold one each. Correct it if it is a slip.",
            stacklevel=3,
        )
    return resolve_signs(codes, table.source)
