"""The codes for a missing value that the user names, such as −1 or "n.d."."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.files.running_text import RUN
from pmsym.files.tokens import number

#: Negative numbers that archives use so often for a missing value that one is enough for a warning.
_USUAL_CODES = {-1.0, -9.0, -99.0, -999.0}


@dataclass(frozen=True)
class MissingCodes:
    """Numbers, which match by value (−1 matches -1.0), and words, which match in any case."""

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()

    @classmethod
    def of(cls, missing: Any) -> "MissingCodes":
        """Parse `missing=`: a code, a list of codes, or a string with commas between them."""
        if missing is None:
            return cls()
        if isinstance(missing, str):
            missing = missing.split(",")
        codes = missing if isinstance(missing, Iterable) else [missing]
        values = {text: number(text) for text in (str(code).strip() for code in codes)}
        return cls(
            tuple(value for value in values.values() if value is not None),
            frozenset(text.casefold() for text, value in values.items() if value is None),
        )

    def __bool__(self) -> bool:
        return bool(self.numbers or self.words)

    def masked_row(self, row: list[str]) -> list[str]:
        """A row with NA for each of the words, so that they do not pass for headings or labels."""
        if not self.words:
            return row
        if " ".join(row).casefold() in self.words:  # White space has cut a code such as "no data".
            return ["NA"]
        return ["NA" if cell.casefold() in self.words else cell for cell in row]

    def masked_cells(self, cells: Any) -> Any:
        """A column's cells, which are a list or an array of numbers, with every code as missing."""
        if not self:
            return cells
        if not isinstance(cells, np.ndarray):
            codes = {cell for cell in set(cells) if self._is_code(cell)}
            return ["NA" if cell in codes else cell for cell in cells]
        if cells.dtype.kind not in "iuf":
            return cells
        # In single precision, −99.9 equals only a code that is rounded in the same way.
        numbers = np.array(self.numbers, cells.dtype if cells.dtype.kind == "f" else float)
        return np.where(np.isin(cells, numbers), np.nan, cells)

    def masked_text(self, text: str, runs: bool) -> str:
        """Running symbols with ? for each code. With `runs`, each character may be a symbol."""
        if not self:
            return text

        def masked(match: re.Match[str]) -> str:
            if self._is_code(token := match[0]):
                return "?"
            run = token.translate(characters)
            return run if runs and RUN.fullmatch(run) else token

        spellings = [*self.words, *(f"{value:g}" for value in self.numbers)]
        singles = "".join(code + code.upper() for code in spellings if len(code) == 1)
        characters = dict.fromkeys(map(ord, singles), "?")
        return re.sub(r"[^\s,;|\"'\[\]]+", masked, text)

    def _is_code(self, cell: str | float) -> bool:
        if not isinstance(cell, str):
            return cell in self.numbers
        return cell.strip(" \t'\"").casefold() in self.words or number(cell) in self.numbers


def warn_of_unnamed_code(values: Floats, place: Callable[[int], str]) -> None:
    """Warn if the only negative values among positive data look like a code. They are kept."""
    negative = values < 0
    if not negative.any() or len(np.unique(values[values >= 0][:100_000])) < 3:
        return
    levels = np.unique(values[negative]).tolist()
    if set(levels) <= _USUAL_CODES or len(levels) == 1 < negative.sum():
        codes = ",".join(f"{level:.10g}" for level in reversed(levels))
        warnings.warn(
            f"{place(int(negative.argmax()))}: {codes.replace(',', ' or ')} stands for "
            f"{negative.sum():,} of the values, and no other is negative. It is read as a value. "
            f"If it marks a missing one, use --missing {codes} (missing=).",
            stacklevel=3,
        )
