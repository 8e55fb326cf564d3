"""Reading symbols and measured series from files as people and instruments save them."""

import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pmsym._common import Floats, Integers
from pmsym.files.arrays import as_symbols, public_symbols
from pmsym.files.clocks import Clock, steps_of
from pmsym.files.columns import CLOCKS, choose, clocks_of
from pmsym.files.layout import HEAD, Layout, sniff
from pmsym.files.numerals import Numerals
from pmsym.files.overloads import without_overloads
from pmsym.files.running_text import RUN, read_running_text, stray
from pmsym.files.sources import Source, opened
from pmsym.files.table import read_column, read_wrapped
from pmsym.files.text import Chunk
from pmsym.files.tokens import MISSING, SERIES_HINT, code, settle
from pmsym.files.variables import pick


def read_symbols(
    source: Source, column: str | int | None = None, alphabet: int | None = None
) -> Integers | Floats:
    r"""Read b_1, …, b_n from text, a table, a workbook, raw bytes, or NumPy's or MATLAB's files.

    Parameters
    ----------
    source
        A path, a file opened in binary mode, or "-" for standard input.
    column
        In a table, the column's name or else its number from 1. It may be left out where only one
        column holds symbols.
    alphabet
        The number of different symbols. By default two, or up to ten if the file has many
        digits above 1.

    Returns
    -------
    ndarray
        Integers from 0; or floats, with NaN for each missing symbol and for each step that a
        regular index skips.

    Examples
    --------
    >>> import io
    >>> read_symbols(io.BytesIO(b"step,state\n1,R\n2,L\n3,R\n"))
    array([1, 0, 1])
    """
    with opened(source, column) as (name, data, column):
        if isinstance(data, dict):
            values, clocks = pick(data, column, True, name)
            codes = as_symbols(values, alphabet, name)
            return public_symbols(_in_step(codes, MISSING, clocks, name, _value))
        layout, chunks = _body(data, name)
        table = _is_table(layout, column)
        if column is None and layout.regular and not {"symbols", "runs"} & set(layout.kinds):
            if layout.kinds in (["numbers"], ["trend"]):
                raise ValueError(f"{name} holds real values, not symbols. {SERIES_HINT}")
            table |= layout.kinds == ["index"]
        position = 0
        if table or column is not None:
            position = choose(layout.columns, column, True, name, layout.mentioned)
        if table or layout.delimiter == "\n":
            convert = _symbol_cells(alphabet or 100, position, name)
            codes, lines, clocks = read_column(chunks, layout, position, convert, name)
            codes = _in_step(codes, MISSING, clocks, name, lambda k: f"line {lines[k]}")
        else:
            codes = read_running_text(chunks, alphabet, name)
            _refuse_counts(layout, codes, name)
            _note_crowding(layout, alphabet or 2, name)
    return public_symbols(settle(codes, name))


def read_series(source: Source, column: str | int | None = None) -> Floats:
    r"""Read measured values or counts from text, a table, a workbook, WAV, NumPy or MATLAB.

    Parameters
    ----------
    source
        A path, a file opened in binary mode, or "-" for standard input.
    column
        The column's name or else its number from 1; in a binary file, the array's name or the
        channel's number. It may be left out where only one could be meant.

    Returns
    -------
    ndarray
        Floats, with NaN for each missing value. An overload value, and a step that a regular
        index skips, are missing too and bring a warning.

    Examples
    --------
    >>> import io
    >>> export = b"Points,3\nTime (s),CH1 (V),CH2 (V)\n0,0.8,0.1\n1,0.2,0.7\n2,0.9,0.3\n"
    >>> read_series(io.BytesIO(export), "CH2")
    array([0.1, 0.7, 0.3])
    """
    place: Callable[[int], str] = _value
    with opened(source, column) as (name, data, column):
        if isinstance(data, dict):
            values, clocks = pick(data, column, False, name)
            if values.dtype.kind == "U":
                values = Numerals(name).read(values.tolist(), range(1, len(values) + 1))
            values = np.array(values, dtype=float)
        else:
            layout, chunks = _body(data, name)
            if not _holds_values(layout):
                values, clocks = np.empty(0), []
            elif layout.regular or column is not None or clocks_of(layout.columns):
                position = choose(layout.columns, column, False, name, layout.mentioned)
                convert = Numerals(name, layout.mark).read
                values, lines, clocks = read_column(chunks, layout, position, convert, name)

                def place(k: int) -> str:
                    return f"line {lines[k]}, value {k + 1}"
            else:
                values, clocks = read_wrapped(chunks, layout, name), []
    if not len(values):
        raise ValueError(f"{name} is empty: it holds no values. Give a column of numbers.")
    if not clocks and values[0] == len(values) - 1 > 9 and (values[1:] % 1).any():
        warnings.warn(
            f"{name}, {place(0)}: {values[0]:g} is read as a value, but it is also the number of "
            "values after it. If it counts them, put # before it.",
            stacklevel=2,
        )
    values = without_overloads(values, lambda k: f"{name}, {place(k)}")
    return _in_step(values, np.nan, clocks, name, lambda k: place(k).partition(",")[0])


def _value(position: int) -> str:
    return f"value {position + 1}"


def _holds_values(layout: Layout) -> bool:
    cells = (cell for found in layout.columns for _, cell in found.cells)
    return any(code(cell) is not None or re.search(r"\d", cell) for cell in cells)


def _in_step(
    values: np.ndarray, gap: float, clocks: list[Clock], name: str, place: Callable[[int], str]
) -> np.ndarray:
    """Put each value at its step on the clock, and `gap` at the steps that have none."""
    if (steps := steps_of(clocks, name, place)) is None:
        return values
    spread = np.full(steps[-1] + 1, gap, dtype=values.dtype)
    spread[steps] = values
    return spread


def _body(chunks: Iterator[Chunk], name: str) -> tuple[Layout, Iterator[Chunk]]:
    """Give the layout, and the chunks from the first line of data on."""
    head = [next((chunk for chunk in chunks if chunk.text.strip()), Chunk("", 1, 1))]
    text = head[0].text
    while len(text) < 1 << 20 and text.count("\n") < HEAD and (more := next(chunks, None)):
        head.append(more)
        text += more.text
    layout = sniff(text, head[0].heading, name, head[0].line)
    start = head[0].line + layout.skip
    data = (
        chunk
        if chunk.line >= start
        else Chunk(
            "".join(chunk.text.split("\n", start - chunk.line)[start - chunk.line :]), start, 1
        )
        for chunk in head
    )
    return layout, _noting_gaps(itertools.chain(data, chunks), layout, name)


def _is_table(layout: Layout, column: str | int | None) -> bool:
    kinds = layout.kinds
    if len(layout.columns) < 2 or (column is None and "runs" in kinds and "symbols" not in kinds):
        return False
    if set(kinds) & {*CLOCKS, "trend"} or (layout.headed and column is not None):
        return True
    # Nobody wraps a sequence at two or three symbols a line, so those are columns.
    narrow = len(kinds) <= 3 and "runs" not in kinds
    mixed = not set(kinds) <= {"symbols", "runs"}
    return layout.regular and (narrow or mixed or layout.headed or column is not None)


def _symbol_cells(
    alphabet: int, position: int, name: str
) -> Callable[[list[str], Sequence[int]], Integers]:
    def convert(cells: list[str], lines: Sequence[int]) -> Integers:
        codes = {cell: code(cell.strip()) for cell in set(cells)}
        if bad := {cell for cell, found in codes.items() if found is None or found >= alphabet}:
            k = next(k for k, cell in enumerate(cells) if cell in bad)
            place = f"line {lines[k]}, column {position + 1}"
            raise ValueError(stray(name, place, cells[k].strip(), alphabet))
        return np.fromiter(map(codes.__getitem__, cells), np.int8, len(cells))

    return convert


def _refuse_counts(layout: Layout, codes: Integers, name: str) -> None:
    """Refuse a first line that counts or numbers the symbols, which would be read as more."""
    line = re.findall(r"\d+", layout.first_line)
    counted = len(line) == 1 and len(line[0]) > 1 and line[0] == str(len(codes) - len(line[0]))
    if counted or (len(line) > 10 and line[:11] in ([*map(str, range(k, k + 11))] for k in (0, 1))):
        raise ValueError(
            f"{name}, line {layout.skip + 1} seems to count the symbols, not to hold them. Put # "
            "before it."
        )


def _note_crowding(layout: Layout, alphabet: int, name: str) -> None:
    """Warn of a line such as 1? in a column that has one symbol to a line."""
    cells = layout.columns[0].cells if layout.kinds == ["symbols"] and alphabet <= 10 else []
    crowded = [(place, cell) for place, cell in cells if len(cell) > 1 and RUN.fullmatch(cell)]
    if crowded and len(cells) > 10 * len(crowded):
        warnings.warn(
            f"{name}, {crowded[0][0]}: {crowded[0][1][:30]!r} is read as several symbols, though "
            "the other lines hold one each. If it is a slip, correct it.",
            stacklevel=3,
        )


def _noting_gaps(chunks: Iterator[Chunk], layout: Layout, name: str) -> Iterator[Chunk]:
    """Warn once if a blank line interrupts a column, where it might stand for an empty cell."""
    watching = len(layout.columns) == 1 and layout.kinds != ["runs"]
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
