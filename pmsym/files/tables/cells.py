"""Cutting text into rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from pmsym.files.tables.base import Row
from pmsym.files.tables.kinds import is_stamp, rough_value
from pmsym.files.text import HASH, Chunk
from pmsym.files.tokens import code, number

_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?|[+-]?\d{1,3}(\.\d{3})+(,\d+)?")
_GROUPED = re.compile(r"[+-]?\d{1,3}((,\d{3})*(\.\d+)?|( \d{3})*([.,]\d+)?)")
_VALUE = r"(?:^|[,;\t|])[ +-]*(?:[\d.e+-]*\d|nan?|[?LR]) *"
#: A comment begins a line, or follows a value or a quoted cell. Anywhere else a # is text.
_COMMENT = (
    rf'(?i)^\s*(?:{HASH}.*|"{HASH}[^"]*"[\s,;]*$)|("[^"]*(?:"|$))(?: *{HASH}.*)?|(%s){HASH}.*'
)
#: Between spaces no cell has a space in it, so a comment may follow any.
_DELIMITED, _SPACED = re.compile(_COMMENT % _VALUE), re.compile(_COMMENT % r"[\s\d?]|\b[LR]")


def uncommented(line: str, delimiter: str | None = ",") -> str:
    """A line without its comment."""
    return (_DELIMITED if delimiter else _SPACED).sub(r"\1\2", line) if "#" in line else line


def records(
    chunk: Chunk, delimiter: str | None, source: str, width: int = 0
) -> Iterator[tuple[int, Row]]:
    """Yield each row that is not blank, after the number of the line on which it begins.

    A # is text if its line would else fall short of the table's `width`. In a single column,
    #### is a number that was too wide for its cell, unless beside a comment.
    """
    lines = chunk.text.split("\n")
    numbered = enumerate(lines)
    for k, line in numbered:
        neighbours = (
            lines[k - 1 : k + 2 : 2] if width == 1 and k and line.startswith("##") else [""]
        )
        overflowed = not line.strip("# ") and all(
            re.match(r"[^#\s]", other) for other in neighbours
        )
        bare = line if overflowed else uncommented(line, delimiter)
        if not bare.strip(" "):
            continue
        hash_is_text = (
            delimiter
            and bare is not line
            and bare.count(delimiter) < line.count(delimiter) == width - 1
        )
        line = line if hash_is_text else bare
        try:
            yield chunk.line + k, split(line, delimiter, (later for _, later in numbered))
        except csv.Error as error:
            raise ValueError(
                f"{source}, line {chunk.line + k}: {line[:30]!r} is not CSV ({error}). Check its "
                "quotes."
            ) from None


def split(line: str, delimiter: str | None, rest: Iterator[str] | None = None) -> Row:
    """The cells of a line. A quoted one may run on into the `rest` of the lines."""
    if delimiter == "\n":
        return [line.strip().strip('"')]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]

    def later() -> Iterator[str]:
        for other in rest or ():
            if '"' not in other and (delimiter or "") in other and re.search(r"\d *$|^\d", other):
                break  # That is a row, and would be lost in the cell.
            yield f" {other}"
        if rest:
            raise csv.Error("a quote is never closed")

    lines = itertools.chain([line if delimiter else " ".join(line.split())], later())
    cells = next(csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def cells_at(rows: Sequence[Sequence], position: int) -> list:
    """A column of some rows, with an empty cell where a row is too short."""
    return [row[position] if position < len(row) else "" for row in rows]


def extent(row: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((k for k in range(len(row), 0, -1) if row[k - 1]), 0)


def is_blank(row: Row) -> bool:
    """Whether a row has no cell at all, or only empty ones side by side."""
    return row != [""] and not "".join(row).strip(",;|")


def find_delimiter(lines: list[str], above: str) -> str | None:
    """The delimiter of some lines: None for white space, and a line end for one cell a line.

    Of the marks that most lines have, it is the one that makes values of the most text, and that
    cuts the line `above` into as many names.
    """
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines]

    def score(mark: str) -> float:
        rows = [split(line[:400], mark) for line in lines[-20:]]
        cells = (cell for row in rows for cell in row)
        parsed = sum(len(cell) for cell in cells if rough_value(cell) is not None or is_stamp(cell))
        total = sum(len(line[:400]) for line in lines[-20:])
        names = split(above, mark)
        named = len(names) == len(rows[-1]) > 1 and not any(name[:1].isdigit() for name in names)
        # A comma may be a decimal mark, so it loses a tie.
        return (parsed + 0.01 * (mark != ",")) / total + named

    marks = [mark for mark in "\t;|," if sum(mark in line for line in bare) > len(bare) / 2]
    if marks and (best := max(marks, key=score)) != ",":
        return best
    names = split(above, ",")
    headed = extent(names) > 1 and all(number(name) is None for name in names[1:2])
    # Rows of cells are as wide as each other, and have no cell like 047.
    uneven = len({line.count(",") + line.count(" ") for line in bare[:-1]}) > 1
    padded = any(re.search(r"\d[, ]0\d+$|^-0,", line) for line in bare)
    leading = [number(re.split("[, ]", line)[0]) or 0 for line in bare]
    grouped = all(map(_GROUPED.fullmatch, bare)) and not _is_index(leading)
    if grouped and (padded or (uneven and not headed and min(map(len, bare[:-1])) < 5)):
        return "\n"
    if sum("," in line for line in bare) <= len(bare) / 2:
        return None
    cells = [cell for line in bare for cell in line.split() if code(cell) != -1]
    if all(map(_DECIMAL_COMMA.fullmatch, cells)):
        if all(" " in line for line in bare):
            return None
        rows = [line.split(",") for line in bare]
        whole = all(not rest[-1].strip("0") for _, *rest in rows if rest)
        symbols = all(code(cell) in range(-2, 20) for row in rows for cell in row) and not padded
        two_columns = (headed and not padded) or _is_index(leading)
        if not two_columns and len(bare) > 2 and (whole or not symbols):
            return "\n"
    return ","


def _is_index(values: list[float]) -> bool:
    """Whether values move one way, or do so by ones but for a restart."""
    steps = [b - a for a, b in itertools.pairwise(values)]
    if len(set(values)) < max(3, len(values) / 10):
        return False
    return min(steps) >= 0 or max(steps) <= 0 or steps.count(1) >= max(5, 0.8 * len(steps))
