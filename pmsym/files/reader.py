"""Reading symbols and measured series from files as people save them."""

import array
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from pmsym._typing import Floats, Integers
from pmsym.files.arrays import as_symbols, public_symbols
from pmsym.files.layout import Layout, is_blank, sniff, split
from pmsym.files.running_text import read_running_text, stray
from pmsym.files.text import Chunk, Source, opened
from pmsym.files.tokens import SERIES_HINT, check_count, code, number, settle


def read_symbols(
    source: Source, column: str | int | None = None, alphabet: int | None = None
) -> Integers | Floats:
    """Read b_1, …, b_n from text, a table, raw bytes or ``.npy``.

    Parameters
    ----------
    source
        A path, a file opened in binary mode, or "-" for standard input.
    column
        In a table, the column's name or its number from 1. It may be left out where only one
        column holds symbols.
    alphabet
        The number of different symbols. By default two, or up to ten if the file has many
        digits above 1.

    Returns
    -------
    ndarray
        Integers from 0; or floats, with NaN for each missing symbol.
    """
    with opened(source) as (name, content):
        if isinstance(content, np.ndarray):
            return public_symbols(as_symbols(_array_column(content, column, name), alphabet, name))
        layout, chunks = _body(content, name)
        kinds = [kind for kind in layout.kinds if kind != "empty"]
        if kinds and column is None and not {"symbols", "runs"} & set(kinds) and layout.regular:
            if "numbers" in kinds:
                raise ValueError(f"{name} holds real values, not symbols. {SERIES_HINT}")
            if "index" in kinds:
                layout.choose(None, {"symbols"}, name)
        if _is_table(layout, column):
            position = layout.choose(column, {"symbols"}, name)
            codes = _symbol_column(chunks, layout, position, alphabet or 100, name)
        elif layout.delimiter == "\n":
            codes = _symbol_column(chunks, layout, 0, alphabet or 100, name)
        else:
            if column is not None:
                layout.choose(column, {"symbols"}, name)
            codes = read_running_text(chunks, alphabet, name)
            _refuse_counts(layout, codes, name)
    return public_symbols(settle(codes, name))


def read_series(source: Source, column: str | int | None = None) -> Floats:
    """Read a measured signal, with NaN for each missing value.

    An instrument's preamble and decimal commas are understood. The arguments are those of
    `read_symbols`.
    """
    with opened(source) as (name, content):
        if isinstance(content, np.ndarray):
            return np.array(_array_column(content, column, name), dtype=float)
        layout, chunks = _body(content, name)
        if not layout.kinds:
            raise ValueError(f"{name} is empty: it holds no values. Give a column of numbers.")
        cells: Iterable[tuple[int, str]]
        if layout.regular or column is not None or "index" in layout.kinds:
            wanted = {"numbers"} if "numbers" in layout.kinds else {"symbols", "runs"}
            cells = _cells(chunks, layout, layout.choose(column, wanted, name), name)
        else:
            lines = _lines(chunks, name)
            cells = (
                (k, cell)
                for k, line in lines
                if not is_blank(line)
                for cell in split(line, layout.delimiter)
            )
        values = array.array("d")
        for line, cell in cells:
            if (value := number(cell)) is None:
                raise ValueError(
                    f"{name}, line {line}: {cell[:30]!r} is not a number. Correct it, or put NaN."
                )
            values.append(value)
    return np.array(values)


def _array_column(values: np.ndarray, column: str | int | None, name: str) -> np.ndarray:
    if column is None:
        return values
    if values.ndim != 2 or not str(column).isdigit() or not 0 < int(column) <= values.shape[1]:
        raise ValueError(f"{name} has shape {values.shape} and no column {column!r}. Count from 1.")
    return values[:, int(column) - 1]


def _body(chunks: Iterator[Chunk], name: str) -> tuple[Layout, Iterator[Chunk]]:
    """Give the layout, and the chunks from the first line of data on."""
    first = next((chunk for chunk in chunks if chunk.text.strip()), Chunk("", 1, 1))
    layout = sniff(first.text, first.heading)
    data = Chunk(first.text.split("\n", layout.skip)[-1], first.line + layout.skip, 1)
    return layout, _noting_gaps(itertools.chain([data], chunks), layout, name)


def _is_table(layout: Layout, column: str | int | None) -> bool:
    kinds = [kind for kind in layout.kinds if kind != "empty"]
    if len(layout.kinds) < 2 or (column is None and "runs" in kinds and "symbols" not in kinds):
        return False
    if "index" in kinds or (layout.header and column is not None):
        return True
    # Nobody wraps a sequence at two or three symbols a line, so those are columns.
    narrow = len(kinds) <= 3 and "runs" not in kinds
    mixed = not set(kinds) <= {"symbols", "runs"}
    return layout.regular and bool(narrow or mixed or layout.header or column is not None)


def _refuse_counts(layout: Layout, codes: Integers, name: str) -> None:
    """Refuse a first line that counts or numbers the symbols, which would be read as more."""
    line = re.findall(r"\d+", layout.first_line)
    counted = len(line) == 1 and len(line[0]) > 1 and line[0] == str(len(codes) - len(line[0]))
    if counted or (len(line) > 10 and line[:11] in ([*map(str, range(k, k + 11))] for k in (0, 1))):
        raise ValueError(
            f"{name}, line {layout.skip + 1} seems to count the symbols, not to hold them. Put # "
            "before it."
        )


def _noting_gaps(chunks: Iterator[Chunk], layout: Layout, name: str) -> Iterator[Chunk]:
    """Warn once if a blank line interrupts a column, where it might stand for an empty cell."""
    watching = layout.kinds in (["symbols"], ["numbers"])
    for chunk in chunks:
        gaps = watching and "\n\n" in chunk.text.rstrip()
        if gaps and (gap := re.search(r"\S\n\n(?=\s*\S)", chunk.text)):
            watching = False
            line = chunk.line + chunk.text.count("\n", 0, gap.end() - 1)
            warnings.warn(
                f"{name}, line {line}: blank lines are skipped. If one stands for a missing "
                "value, put ? on it.",
                stacklevel=2,
            )
        yield chunk


def _lines(chunks: Iterable[Chunk], name: str) -> Iterator[tuple[int, str]]:
    """Give each line that is not empty, with its number; count them first, which is quick."""
    held, count = [], 0
    for chunk in chunks:
        count += chunk.text.count("\n") - chunk.text.count("\n\n") - chunk.text.count("\n \n")
        check_count(count, name)
        held.append(chunk)
    while held:
        chunk = held.pop(0)
        numbered = enumerate(chunk.text.split("\n"), chunk.line)
        yield from ((k, line) for k, line in numbered if line.strip(" "))


def _cells(
    chunks: Iterable[Chunk], layout: Layout, position: int, name: str
) -> Iterator[tuple[int, str]]:
    width, gaps = len(layout.kinds), []
    for k, line in _lines(chunks, name):
        # An empty row is a missing value, unless it ends the table or an index would show it.
        if is_blank(line):
            gaps += [(k, "")] * (width > 1 and not {"index", "text"} & set(layout.kinds))
            continue
        yield from gaps
        gaps = []
        row = split(line, layout.delimiter)
        # Between spaces an empty cell leaves no trace, unless it is the only one that can be.
        shifted = layout.delimiter is None and len(row) < width and width > 2
        if any(row[width:]) or shifted:
            raise ValueError(
                f"{name}, line {k} has {len(row)} cells where the others have {width}. Correct it, "
                "and write NA for an empty cell."
            )
        if len(row) == 1 < width and number(row[0]) is None:
            raise ValueError(f"{name}, line {k}: {line[:30]!r} is not a row. Put # before it.")
        yield k, row[position] if position < len(row) else ""


def _symbol_column(
    chunks: Iterable[Chunk], layout: Layout, position: int, alphabet: int, name: str
) -> Integers:
    codes = array.array("b")
    for line, cell in _cells(chunks, layout, position, name):
        found = code(cell)
        if found is None or found >= alphabet:
            raise ValueError(stray(name, f"line {line}, column {position + 1}", cell, alphabet))
        codes.append(found)
    check_count(len(codes), name)
    return np.array(codes, dtype=np.int8)
