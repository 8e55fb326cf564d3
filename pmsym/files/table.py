"""Reading the body of a text, once its layout is known."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from pmsym._common import Floats, Integers
from pmsym.files.cells import extent, is_blank, is_stamp, split
from pmsym.files.clocks import Clock, seconds
from pmsym.files.columns import clocks_of, reading
from pmsym.files.layout import Layout
from pmsym.files.numerals import Numerals
from pmsym.files.text import Chunk
from pmsym.files.tokens import MISSING, check_count, code

#: Turns some cells, and the lines on which they stand, into values.
Convert = Callable[[list[str], Sequence[int]], np.ndarray]
_BLANK = re.compile(r"\n[ \t,;|]*\n")


def read_column(
    chunks: Iterable[Chunk], layout: Layout, position: int, convert: Convert, source: str
) -> tuple[np.ndarray, Integers, list[Clock]]:
    r"""Return the values of one column, the line of each, and the table's clocks.

    Examples
    --------
    >>> from pmsym.files.layout import sniff
    >>> text = "0,0.8\n1,0.2\n2,0.9\n"
    >>> read_column([Chunk(text, 1, 1)], sniff(text, "", "a"), 1, Numerals("a").read, "a")[:2]
    (array([0.8, 0.2, 0.9]), array([1, 2, 3]))
    """
    clocks = {k: _Times(layout, k, source) for k in clocks_of(layout.columns) if k != position}
    values, numbers, count = [], [], 0
    for lines, (cells, *times) in _blocks(chunks, layout, [position, *clocks], source):
        check_count(count := count + len(lines), source)
        values.append(convert(cells, lines))
        numbers.append(np.arange(lines[0], lines[-1] + 1) if isinstance(lines, range) else lines)
        for clock, part in zip(clocks.values(), times, strict=True):
            clock.add(part, lines)
    if not values:
        return np.empty(0), np.empty(0, dtype=int), []
    return np.concatenate(values), np.concatenate(numbers), [c.clock() for c in clocks.values()]


def read_wrapped(chunks: Iterable[Chunk], layout: Layout, source: str) -> Floats:
    r"""Return every value of a text that is no table, line after line.

    Examples
    --------
    >>> read_wrapped([Chunk("0.8,,0.2,\n0.9\n", 1, 1)], Layout(delimiter=","), "a")
    array([0.8, nan, 0.2, 0.9])
    """
    held, count, delimiter = [], 0, layout.delimiter
    for chunk in chunks:  # Counting is quick, so a text with too many is refused before it is read.
        text = re.sub(r'"[^"\n]*"', "0", chunk.text) if '"' in chunk.text else chunk.text
        count += text.count(delimiter) if delimiter else len(text.split())
        check_count(count, source)
        held.append(chunk)
    if len(long := sorted({chunk.line for chunk in held if chunk.column > 1})) > 1:
        warnings.warn(
            f"{source}, line {long[1]}: one long row is joined to another. If they are different "
            "series, keep one.",
            stacklevel=2,
        )
    numerals, parts = Numerals(source, layout.mark), [np.empty(0)]
    while held:
        chunk, cells, lines = held.pop(0), [], []
        for k, line in enumerate(chunk.text.split("\n"), chunk.line):
            if not is_blank(line):
                row = split(line.rstrip(f" {delimiter or ''}"), delimiter)
                cells += row
                lines += [k] * len(row)
        parts.append(numerals.read(cells, lines))
    check_count(sum(map(len, parts)), source)
    return np.concatenate(parts)


class _Times:
    """Gathers a clock's readings, and minds the rows that have a word where the time belongs."""

    def __init__(self, layout: Layout, position: int, source: str) -> None:
        self.column, self.source = layout.columns[position], source
        self.example = next((cell for _, cell in self.column.cells if is_stamp(cell)), "")
        self.numerals = Numerals(source, layout.mark or ",")
        self.parts: list[Floats] = []
        self.words: list[tuple[int, str]] = []
        self.last = 0

    def add(self, cells: list[str], lines: Sequence[int]) -> None:
        if self.column.kind == "dates":
            part = seconds(cells, self.example)
        else:
            with warnings.catch_warnings(action="ignore"):  # A clock's scale does not matter.
                part = self.numerals.read(cells, lines, strict=False)[None]
        self.parts.append(part)
        places = np.flatnonzero(np.isnan(part).all(axis=0)).tolist()
        unread = ((lines[k], cells[k].strip()) for k in places)
        words = [(k, cell) for k, cell in unread if code(cell) != MISSING and not is_stamp(cell)]
        self.words, self.last = (self.words + words)[:1] + words[-1:], lines[-1]

    def clock(self) -> Clock:
        if self.words:
            footer = self.words[-1][0] == self.last
            line, cell = self.words[-footer]
            said = f"{self.source}, line {line}: {cell[:30]!r} is not an index or a time"
            if footer:
                raise ValueError(f"{said}. Correct it, or put # before a line that is not data.")
            warnings.warn(
                f"{said}, but its row is read. If it is not data, put # before it.", stacklevel=2
            )
        return Clock(self.column, np.concatenate(self.parts, axis=1))


def _blocks(
    chunks: Iterable[Chunk], layout: Layout, positions: list[int], source: str
) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
    """Give the line of each row and the cells of some columns, a chunk at a time."""
    width = len(layout.columns)
    # An empty row is a missing value, unless it ends the table or an index would show it.
    telling = width > 1 and "text" not in layout.kinds and not clocks_of(layout.columns)
    waiting: list[int] = []
    for chunk in chunks:
        if not waiting and (even := _even(chunk.text, layout, positions)):
            yield range(chunk.line, chunk.line + len(even[0])), even
            continue
        lines: list[int] = []
        rows: list[list[str]] = []
        for k, line in enumerate(chunk.text.split("\n"), chunk.line):
            if is_blank(line):
                waiting += [k] * (telling and bool(line.strip(" ")))
                continue
            lines += [*waiting, k]
            rows += [[]] * len(waiting) + [_row(line, layout, f"{source}, line {k}")]
            waiting = []
        check_count(len(waiting), source)
        if lines:
            yield lines, [[row[k] if k < len(row) else "" for row in rows] for k in positions]


def _even(text: str, layout: Layout, positions: list[int]) -> list[list[str]] | None:
    """Cut a whole chunk at once, if all its rows are plain and equally wide."""
    text, delimiter = text.removesuffix("\n"), layout.delimiter
    if '"' in text or _BLANK.search(f"\n{text}\n"):
        return None
    if delimiter == "\n" or (len(layout.columns) == 1 and not any(c in text for c in " \t,;|")):
        return [text.split("\n")]
    joint, count = delimiter or " ", text.count("\n") + 1
    cells = f"{text}\n".replace("\n", f"{joint}\0{joint}").split(delimiter)
    width = cells.index("\0")
    if (
        not max(positions) < width <= len(layout.columns)
        or cells[width :: width + 1] != ["\0"] * count
    ):
        return None
    if delimiter is None and width < len(layout.columns):
        return None
    return [cells[k : count * (width + 1) : width + 1] for k in positions]


def _row(line: str, layout: Layout, place: str) -> list[str]:
    row, width = split(line, layout.delimiter), len(layout.columns)
    # Between spaces an empty cell leaves no trace, unless it is the only one that can be.
    shifted = layout.delimiter is None and len(row) < width and width > 2
    if shifted or (len(row) > width and extent(row) > width):
        if width == 1 and reading(row[0]) is None:
            return [line.strip()]
        raise ValueError(
            f"{place} has {len(row)} cells where the table has {width}. Correct it: write NA for "
            "an empty cell, and quotes round a number that has a comma in it."
        )
    if len(row) == 1 < width and reading(row[0]) is None and not is_stamp(row[0]):
        raise ValueError(f"{place}: {line[:30]!r} is not a row. Put # before it.")
    return row
