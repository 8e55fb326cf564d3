"""Cells to numbers, where a comma may be a decimal mark or may group thousands."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.files.tables.base import Table
from pmsym.files.tokens import number, without_flag

#: Digits grouped in threes, by the mark that groups them.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([{decimal}]\d+)?")
    for mark, decimal in ((",", "."), (".", ","), (" ", ".,"), ("'", ".,"), ("’", ".,"))
}


class Numerals:
    """Reads the cells of one column, block by block, and settles what its commas mean.

    The rest of the table may suggest its decimal mark.
    """

    def __init__(self, table: Table, mark: str = "") -> None:
        self.where = f"{table.source}, {table.place}"
        self.mark = table.mark or mark
        self.thousands: bool | None = None

    def read(self, cells: Any, lines: Any, strict: bool = True) -> Floats:
        """The cells' values. Text is refused, or becomes NaN if not `strict`."""
        if isinstance(cells, np.ndarray):
            return cells.astype(float)
        try:
            joined = "\n".join(cells)
        except TypeError:  # A workbook's numbers, perhaps with some text among them.
            texts = [k for k, cell in enumerate(cells) if isinstance(cell, str)]
            values = np.array(cells, dtype=object)
            values[texts] = self.read(values[texts].tolist(), [lines[k] for k in texts], strict)
            return values.astype(float)
        if "," in joined and self.thousands is None:
            self.thousands = self._commas_group(cells, lines)
        try:
            if "_" in joined or self.thousands:
                raise ValueError
            plain = joined.replace(",", ".").split("\n") if "," in joined else cells
            values = np.fromiter(map(float, plain), float, len(cells))
        except ValueError:
            parsed = [self._value(without_flag(cell.strip(" \t'\""))) for cell in cells]
            if strict and None in parsed:
                k = parsed.index(None)
                raise ValueError(
                    f"{self.where} {lines[k]}: {cells[k].strip()[:30]!r} is not a number. "
                    "Correct it. If it marks a missing value, name it with --missing (missing=)."
                ) from None
            values = np.array(parsed, dtype=float)
        if strict and "." in joined:
            self._check_points(cells, lines, values)
        return values

    def _value(self, cell: str) -> float | None:
        if self.thousands and "," in cell:
            return float(cell.replace(",", "")) if _GROUPED[","].fullmatch(cell) else None
        if (value := number(cell)) is not None:
            return value
        marks = [mark for mark, form in _GROUPED.items() if form.fullmatch(cell)]
        return number(cell.replace(marks[0], "")) if marks else None

    def _commas_group(self, cells: list[str], lines: Sequence[int]) -> bool:
        """Whether the commas in some cells group thousands. Warns if that is a guess."""
        cells = [without_flag(cell.strip()) for cell in cells]
        marked = [k for k, cell in enumerate(cells) if "," in cell]
        pointed = sum("." in cell and "," not in cell for cell in cells)
        subject = f"{self.where} {lines[marked[0]]}: {cells[marked[0]][:30]!r}"
        if not all(_GROUPED[","].fullmatch(cells[k]) for k in marked):
            if pointed > len(marked) and number(cells[marked[0]]) is not None:
                warnings.warn(
                    f"{subject} is read with a decimal comma, though most values have a point. If "
                    "it is two values, correct it.",
                    stacklevel=2,
                )
            return False
        if pointed or any(number(cells[k]) is None for k in marked):
            return True
        # Decimals that all have three places do not stand beside whole numbers.
        whole = [abs(int(cell)) for cell in cells if re.fullmatch(r"[+-]?\d{1,3}", cell)]
        sure = max(whole, default=0) >= 100 or len(whole) > len(marked)
        thousands = sure or self.mark == "."
        if sure == (self.mark == ","):
            value = cells[marked[0]].replace(",", "" if thousands else ".")
            warnings.warn(
                f"{subject} is read as {value}. If that is wrong, save the numbers with a decimal "
                "point and no thousands separator.",
                stacklevel=2,
            )
        return thousands

    def _check_points(self, cells: list[str], lines: Sequence[int], values: Floats) -> None:
        """Refuse 2.047 beside 750, where the point more likely groups thousands."""
        size = np.abs(values)
        large = np.flatnonzero((size >= 100) & (size < 999) & (size == np.round(size)))
        whole = size[[k for k in large if "." not in cells[k]]]
        if not len(whole):
            return
        pointed = [k for k, cell in enumerate(cells) if "." in cell and "," not in cell]
        if (
            pointed
            and all(_GROUPED["."].fullmatch(cells[k].strip()) for k in pointed)
            and (self.thousands is False or whole.max() > 10 * np.median(size[pointed]))
            and (len(whole) > 1 or self.mark == ",")
        ):
            raise ValueError(
                f"{self.where} {lines[pointed[0]]}: the point in "
                f"{cells[pointed[0]].strip()!r} seems to group thousands, beside {whole[0]:g}. "
                "Save the numbers with no thousands separator, or all with their decimals."
            )
