"""Cutting lines into cells, and telling what a cell is."""

import csv
import re
from itertools import pairwise

from pmsym.files.tokens import code, number

_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?|[+-]?\d{1,3}(\.\d{3})+(,\d+)?")
_GROUPED = re.compile(r"[+-]?\d{1,3}((,\d{3})*(\.\d+)?|( \d{3})*([.,]\d+)?)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_STAMP = re.compile(
    r"(?i)((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|(?!0\.)\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d{4}-(\d\d|Q\d)"
    rf"|(\d\d?[-. ]+)?{_MONTH}[- ]\d+(,? \d{{4}}|-\d+)?|\d+:\d\d[\d:.,]*( ?[ap]m)?)([ T_,].*|Z)?"
)


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of one line.

    Examples
    --------
    >>> split('1, "2,047",', ",")
    ['1', '2,047', '']
    """
    if delimiter == "\n":
        return [line.strip().strip('"')]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    text = line if delimiter else " ".join(line.split())
    try:
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(
            f"The line {line[:30]!r}… is not CSV ({error}). Check its quotes."
        ) from None
    return [cell.strip() for cell in cells]


def extent(row: list[str]) -> int:
    """Return the number of cells up to the last that is not empty.

    Examples
    --------
    >>> extent(["", "1", ""])
    2
    """
    return next((k for k in range(len(row), 0, -1) if row[k - 1]), 0)


def is_blank(line: str) -> bool:
    """Return whether a line holds no cell at all, or only empty ones side by side.

    Examples
    --------
    >>> is_blank(",,"), is_blank('""')
    (True, False)
    """
    return line.strip() != '""' and not line.strip(' \t\r,;|"')


def is_stamp(cell: str) -> bool:
    """Return whether a cell is a date or a time of day.

    Examples
    --------
    >>> is_stamp("3 Feb 2024 10:00"), is_stamp("3.2")
    (True, False)
    """
    return bool(_STAMP.fullmatch(cell))


def is_mistyped(cell: str) -> bool:
    """Return whether a cell that is no number is nearer to one than to a name.

    Examples
    --------
    >>> is_mistyped("O.838"), is_mistyped("CH1")
    (True, False)
    """
    letters, digits = sum(map(str.isalpha, cell)), sum(map(str.isdigit, cell))
    if not digits or cell.isidentifier() or is_stamp(cell) or re.search(r"[=:(\[/]", cell):
        return False
    return letters == 1 < digits if cell[0].isalpha() else letters <= 2


def find_delimiter(lines: list[str], above: str) -> str | None:
    r"""Return what parts the cells: None for white space, and a line end if nothing does.

    Parameters
    ----------
    lines
        Some lines of data.
    above
        The line above the data, which may name their columns.

    Examples
    --------
    >>> find_delimiter(["0,5;1", "0,7;0"], ""), find_delimiter(["0,5", "0,25", "0,75"], "")
    (';', '\n')
    """
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines]
    for delimiter in "\t;|":
        if sum(delimiter in line for line in bare) > len(bare) / 2:
            return delimiter
    names = split(above, ",")
    headed = extent(names) > 1 and all(number(name) is None for name in names[1:2])
    # Rows of cells are as wide as each other, and have no cell like 047.
    uneven = len({line.count(",") + line.count(" ") for line in bare[:-1]}) > 1
    padded = any(re.search(r"\d[, ]0\d+$|^-0,", line) for line in bare)
    leading = [number(re.split("[, ]", line)[0]) or 0 for line in bare]
    grouped = all(map(_GROUPED.fullmatch, bare)) and not _counts(leading)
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
        two_columns = (headed and not padded) or _counts(leading)
        if not two_columns and len(bare) > 2 and (whole or not symbols):
            return "\n"
    return ","


def _counts(values: list[float]) -> bool:
    """Tell whether values move one way, or do so by ones but for a restart."""
    steps = [b - a for a, b in pairwise(values)]
    if len(set(values)) < max(3, len(values) / 10):
        return False
    return min(steps) >= 0 or max(steps) <= 0 or steps.count(1) >= max(5, 0.8 * len(steps))
