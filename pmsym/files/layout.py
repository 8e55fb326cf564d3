"""Working out, from the head of a text, where its data begin and what its columns hold."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from pmsym.files.running_text import RUN
from pmsym.files.tokens import MISSING, code, number

_INDEX_NAMES = {"index", "idx", "i", "n", "no", "nr", "id", "row", "step", "t", "time"}
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Layout:
    """The shape of a text.

    Attributes
    ----------
    skip
        How many lines stand before the data.
    first_line
        The first line of data.
    delimiter
        What parts the cells: None for white space, and a line end if nothing does.
    header
        The rows that name the columns.
    kinds
        What each column holds: "index", "reversed" (an index that falls), "symbols", "runs" (of
        symbols), "numbers", "text" or "empty".
    regular
        Whether there are several rows, nearly all as wide as each other.
    """

    skip: int
    first_line: str
    delimiter: str | None
    header: list[list[str]]
    kinds: list[str]
    regular: bool

    def choose(self, column: str | int | None, wanted: set[str], source: str) -> int:
        """Give the position of the column asked for, or of the only one of a wanted kind."""
        positions = range(len(self.kinds))
        if column is None:
            found = [k for k in positions if self.kinds[k] in wanted]
            if len(self.kinds) > 1:
                found = [k for k in found if self._label(k).casefold() not in ("t", "time")]
        else:
            asked = str(column).strip().casefold()
            found = [k for k in positions if asked in {row[k].casefold() for row in self.header}]
            if not found and asked.isdigit() and int(asked) - 1 in positions:
                found = [int(asked) - 1]
        if "reversed" in self.kinds:
            raise ValueError(f"The index of {source} runs backwards. Sort the rows oldest first.")
        if len(found) == 1 and self.kinds[found[0]] != "index":
            return found[0]
        if len(found) == 1:
            cause = f"Column {column!r} of {source} is an index or a time"
        elif column is not None:
            cause = f"{source} has {'more than one' if found else 'no'} column {column!r}"
        else:
            cause = (
                f"{source} has {'several columns' if found else 'no column'} that could be meant"
            )
        listed = ", ".join(f"{self._label(k)} ({self.kinds[k]})" for k in positions[:20])
        raise ValueError(f"{cause}. Choose with --column (column=) among: {listed}.")

    def _label(self, k: int) -> str:
        return next((row[k] for row in self.header if row[k]), str(k + 1))


def split(line: str, delimiter: str | None) -> list[str]:
    """Cut one line into its cells."""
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


def is_blank(line: str) -> bool:
    """Tell whether a line holds no cell at all, or only empty ones side by side."""
    return line.strip() != '""' and not line.strip(' \t\r,;|"')


def sniff(text: str, heading: str) -> Layout:
    """Read the layout off the first two thousand lines, and the comment above them."""
    head = text.split("\n", 2000)[:2000]
    numbered = [(k, line[:20_000]) for k, line in enumerate(head) if not is_blank(line)]
    # A spreadsheet saves the empty row under a title as it does an empty cell.
    pairs = zip(numbered, [*numbered[1:], (0, "")], strict=False)
    numbered = [row for row, below in pairs if row[1].strip() != '""' or not _is_prose(below[1])]
    if not numbered:
        return Layout(0, "", None, [], [], False)
    lines = [line for _, line in numbered]
    # A preamble may be long, so the last lines say what the data look like.
    leading = next((k for k, line in enumerate(lines) if not _is_prose(line)), 0)
    body = max(leading, min(len(lines) // 2, len(lines) - 8))
    delimiter = _delimiter(lines[body:], lines[:leading])
    rows = [split(line, delimiter) for line in lines]
    width, count = Counter(map(len, rows[body:])).most_common(1)[0]
    columns = zip(*(row for row in rows[body:] if len(row) == width), strict=True)
    kinds = [_kind(cells) for cells in columns]

    first = 0
    while first < min(max(body, 1), len(rows) - 1) and _is_preamble(
        lines[first], rows[first], kinds, first == 0
    ):
        first += 1
    if _is_pandas_header(rows[first:]):
        first += 1
    header: list[list[str]] = []
    for row in reversed(rows[:first] or ([split(heading, delimiter)] if width > 1 else [])):
        if len(row) == width - 1 and not header and kinds[0] == "index" and width > 2:
            row = ["", *row]  # R leaves the index without a heading.
        named = all(cell for cell, kind in zip(row, kinds, strict=False) if kind == "symbols")
        if len(row) != width or not named or len(header) == 2:
            break
        header.insert(0, row)
    if not first and header and ("index" not in kinds or "runs" in kinds):
        header = []  # Any comment could have as many words as a line has symbols.
    # Two rows cannot show that a column counts up, so its name has to.
    unsure = width > 1 and len(rows) - first < 3
    if unsure and header and header[0][0].casefold() in _INDEX_NAMES:
        kinds[0] = "index"
    regular = len(rows) - first > 1 and count >= 0.9 * (len(rows) - body)
    return Layout(*numbered[first], delimiter, header, kinds, regular)


def _is_pandas_header(rows: list[list[str]]) -> bool:
    """Recognise the 0 that pandas puts above an unnamed Series, where it cannot be a value."""
    if len(rows) < 3 or rows[0] not in (["0"], ["", "0"]) or len(rows[1]) != len(rows[0]):
        return False
    if len(rows[0]) == 2:
        return all(row[0] and code(row[0]) is None for row in rows[1:])
    return not any(row[0].lstrip("-")[:1].isdigit() and "." not in row[0] for row in rows[1:])


def _delimiter(lines: list[str], titles: list[str]) -> str | None:
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for delimiter in "\t;|":
        if sum(delimiter in line for line in bare) > len(bare) / 2:
            return delimiter
    if sum("," in line for line in bare) <= len(bare) / 2:
        return None
    if all(_DECIMAL_COMMA.fullmatch(cell) for line in bare for cell in line.split()):
        cells = [line.split(",") for line in bare]
        if all(" " in line for line in bare):
            return None
        whole = all(not rest[-1].strip("0") for _, *rest in cells if rest)
        first_kind = _kind(tuple(row[0] for row in cells))
        padded = any(re.fullmatch(r"0\d+", row[-1]) for row in cells)
        headed = titles and "," in titles[-1] and not padded
        two_columns = headed or first_kind in ("index", "reversed")
        symbols = all(code(cell) is not None and len(cell) < 3 for row in cells for cell in row)
        if not two_columns and len(bare) > 2 and (whole or not symbols):
            return "\n"
    return ","


def _kind(cells: tuple[str, ...]) -> str:
    present = [cell for cell in cells if code(cell) != MISSING]
    if not present:
        return "symbols" if any(cells) else "empty"
    values = [number(cell) for cell in present]
    known = [value for value in values if value is not None and math.isfinite(value)]
    lengths = Counter(map(len, present))
    longest, count = lengths.most_common(1)[0]
    runs = sum(bool(RUN.fullmatch(cell)) for cell in present) >= 0.5 * len(present)
    binary = sum(not cell.strip("01LRlr?") for cell in present) >= 0.5 * len(present)
    if runs and longest > 1 and (binary or longest > 19):
        return "runs"
    # pandas leaves an empty cell above its index.
    if len(known) >= len(cells) - (cells[0] == "") and len(set(known)) >= max(3, len(known) / 10):
        steps = {math.copysign(1, b - a) for a, b in pairwise(known) if a != b}
        if len(steps) == 1:
            return "index" if steps == {1} else "reversed"
    if sum(code(cell) is not None and (code(cell) or 0) < 20 for cell in present) >= 0.8 * len(
        present
    ):
        return "symbols"
    return "numbers" if len(known) >= 0.8 * len(present) else "text"


def _is_prose(line: str) -> bool:
    """Tell a title or a heading from data, even from data that has a stray character in it."""
    words = [w for w in re.split(r"[\s,;|\"'\[\]]+", line) if number(w) is None and code(w) is None]
    letters = sum(c.isalpha() and c not in "LRlr" for word in words for c in word)
    if re.search(r"[01LRlr]{12}", line) or not words:
        return False
    digits = sum(c.isdigit() for c in line)
    named = line.strip(" \"',;\t")[:1].isalpha() and digits <= letters and len(line) < 12
    titled = any(re.fullmatch(r"[^\W\d]{3,}:?", word) and word.strip("LRlr") for word in words[:1])
    titled &= line.strip(' "')[:1].isalpha() and not re.search(r"([01][\s,;]+){6}", line)
    return (
        titled
        or bool(letters and named)
        or letters >= max(3, digits / 4)
        or not line.strip("-=_* ")
    )


def _is_preamble(line: str, row: list[str], kinds: list[str], first: bool) -> bool:
    if set(kinds) <= {"symbols", "runs", "empty"}:
        return _is_prose(line)
    if len(row) != len(kinds):
        return _is_prose(line) or len(row) == 1 or number(row[0]) is None
    pairs = list(zip(row, kinds, strict=True))
    if "index" in kinds:
        counter = number(row[kinds.index("index")])
        # A row that lacks its time but has its symbol is data; pandas' heading is not.
        spelt = [code(cell) not in (None, MISSING) for cell, kind in pairs if kind == "symbols"]
        valued = [
            bool(number(cell) is not None and cell) for cell, kind in pairs if kind == "numbers"
        ]
        heading = not any(spelt + valued) or (row == ["", "0"] and first)
        return heading and (counter is None or math.isnan(counter))
    data = [cell for cell, kind in pairs if kind in ("symbols", "numbers")]
    untitled = not any(data) and not any(character.isdigit() for character in line)
    return untitled or any(number(cell) is None and code(cell) is None for cell in data)
