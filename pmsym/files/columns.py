"""What a column holds, and which column is meant."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from pmsym.files.cells import is_stamp
from pmsym.files.running_text import RUN
from pmsym.files.tokens import MISSING, SERIES_HINT, code, number

#: The kinds of column that say when, not what.
CLOCKS = ("index", "dates")
_TIME = re.compile(
    r"t|(elapsed|peak)?(time|zeit)(stamp|s|ms|us|ns)?|date(time)?|datum|xvalue|xaxis"
)
_COUNTER = re.compile(
    r"index|idx|i|k|n|no|nr|id|row|step|sample|sequence|scan|iter(ation)?|generation"
    r"|(second|minute|hour|day|week|month|year)s?"
)


@dataclass(frozen=True)
class Column:
    """One column of a table, or one array of a binary file.

    Attributes
    ----------
    kind
        "index" (a counter or a time), "dates", "trend" (values that move one way, as an irregular
        clock would), "symbols", "runs" (of symbols), "numbers", "text" or "empty".
    names
        What stands above it: its name, and then any other headings, such as its unit.
    cells
        Its first cells, each after its place in the file.
    """

    kind: str
    names: Sequence[str] = ()
    cells: Sequence[tuple[str, str]] = ()

    @property
    def name(self) -> str:
        """The name, or an empty string."""
        return self.names[0] if self.names else ""


def plain_name(name: str) -> str:
    """Return a name without its unit, case or punctuation.

    Examples
    --------
    >>> plain_name("CH 1 (V)")
    'ch1'
    """
    return re.sub(r"(?<=.)[(\[<].*|[\W_]", "", name.casefold())


def clock_rank(name: str) -> int:
    """Return 2 for a name that means time, 1 for one that may mean a counter, and else 0.

    Examples
    --------
    >>> clock_rank("Time (s)"), clock_rank("step"), clock_rank("CH1")
    (2, 1, 0)
    """
    word = plain_name(name)
    return 2 if _TIME.fullmatch(word) else int(bool(_COUNTER.fullmatch(word)))


def reading(cell: str) -> float | None:
    """Return a cell's value, near enough to tell its kind: any marks that group digits are ignored.

    Examples
    --------
    >>> reading("1,234.5"), reading("volt")
    (1234.5, None)
    """
    if (value := number(cell)) is None and re.fullmatch(r"[+-]?\d+([,.'’ ]\d{3})+([.,]\d+)?", cell):
        return number(re.sub(r"[,.'’ ](?=\d{3}(?!\d))", "", cell))
    return value


def kind_of(cells: Sequence[str], name: str = "", leading: bool = False) -> str:
    """Return the `Column.kind` of some cells, given their name and whether they lead their rows.

    Examples
    --------
    >>> kind_of(["0", "1", "1"]), kind_of(["0", "1", "2"]), kind_of(["0.3", "0.1", "0.2"])
    ('symbols', 'index', 'numbers')
    """
    present = [cell for cell in cells if code(cell) != MISSING]
    if not present:
        return "symbols" if any(cells) else "empty"
    if sum(map(is_stamp, present)) >= 0.8 * len(present):
        return "dates"
    known = [v for v in map(reading, present) if v is not None and math.isfinite(v)]
    usual = Counter(map(len, present)).most_common(1)[0][0]
    runs = sum(len(cell) > 1 and bool(RUN.fullmatch(cell)) for cell in present) >= 0.5 * len(
        present
    )
    binary = sum(not cell.strip("01LRlr?") for cell in present) >= 0.5 * len(present)
    if runs and usual > 1 and (binary or usual > 19) and not clock_rank(name):
        return "runs"
    if len(known) >= 0.8 * len(cells) and (course := _course(known, clock_rank(name), leading)):
        return course
    small = sum((found := code(cell)) is not None and found < 20 for cell in present)
    if small >= 0.8 * len(present):
        return "symbols"
    return "numbers" if len(known) >= 0.8 * len(present) else "text"


def _course(values: list[float], rank: int, leading: bool) -> str | None:
    """Tell an index from a trend and from a signal. A likelier column needs less to show."""
    steps, different = np.diff(np.clip(values, -1e300, 1e300)), len(set(values))
    if len(values) < 3:
        return "index" if rank and leading and different == len(values) else None
    if different < (3 if rank else max(3, len(values) / 10)):
        return None
    usual, expected = np.median(steps), bool(rank or leading)
    even = np.mean(np.abs(steps - usual) < (0.01 if expected else 1e-6) * abs(usual))
    onward = max(np.mean(steps > 0), np.mean(steps < 0))
    if steps.min() >= 0 or steps.max() <= 0:
        if even >= 0.6 or rank == 2 or (rank and leading):
            return "index"
        return "trend" if leading or rank or steps.min() > 0 else None
    if (rank and even >= 0.6) or (leading and different > 5 and even >= 0.75):
        return "index"
    return "trend" if (leading or rank == 2) and different > 10 and onward >= 0.9 else None


def choose(
    columns: Sequence[Column],
    asked: str | int | None,
    symbols: bool,
    source: str,
    mentioned: Collection[str] = (),
) -> int:
    """Return the position of the column asked for, or of the only one that could be meant.

    Parameters
    ----------
    columns
        All the columns.
    asked
        A name, or else a number from 1.
    symbols
        Whether symbols are wanted, or measured values.
    source
        The file's name.
    mentioned
        The cells of the preamble, which may name a file's only channel.

    Examples
    --------
    >>> choose([Column("index", ["t"]), Column("numbers", ["U (V)"])], "u", False, "scope.csv")
    1
    """
    found = _likely(columns, symbols)
    if asked is not None:
        word = str(asked).strip()
        lone = len(found) == 1 and not word.isdigit() and word.casefold() in mentioned
        found = _named(columns, word, source) or (found if lone else [])
    if len(found) == 1 and columns[found[0]].kind not in (*CLOCKS, "empty"):
        if asked is None and not symbols:
            _note_rivals(columns, found[0], source)
        return found[0]
    if len(found) == 1:
        kind = columns[found[0]].kind
        if kind == "empty" and not any(cell for _, cell in columns[found[0]].cells):
            cause = f"Column {asked!r} of {source} is empty"
        elif kind == "empty" or (kind == "index" and found[0] not in clocks_of(columns)):
            return found[0]
        else:
            cause = f"Column {asked!r} of {source} is an index or a time"
    elif asked is not None:
        cause = f"{source} has {'more than one' if found else 'no'} column {asked!r}"
    elif found:
        cause = f"{source} has several columns that could be meant"
    else:
        cause = f"{source} has no column that could be meant{_flaw(columns, symbols)}"
    listed = ", ".join(f"{_label(columns, k)} ({c.kind})" for k, c in enumerate(columns[:20]))
    raise ValueError(f"{cause}. Choose with --column (column=) among: {listed}.")


def clocks_of(columns: Sequence[Column]) -> list[int]:
    """Return the positions of the columns that say when each row was taken, the surest first.

    Examples
    --------
    >>> clocks_of([Column("index"), Column("index", ["time"]), Column("numbers")])
    [1, 0]
    """
    filled = [k for k, column in enumerate(columns) if column.kind != "empty"]
    ranks = {
        k: 2 if columns[k].kind == "dates" else clock_rank(columns[k].name)
        for k in filled
        if columns[k].kind in (*CLOCKS, "trend")
    }
    found = [k for k, rank in ranks.items() if rank or k == filled[0]]
    found = found or [k for k in ranks if columns[k].kind == "index"][:1]
    return sorted(found, key=lambda k: -ranks[k]) if len(filled) > 1 else []


def _label(columns: Sequence[Column], k: int) -> str:
    return columns[k].name or str(k + 1)


def _likely(columns: Sequence[Column], symbols: bool) -> list[int]:
    free = [k for k, c in enumerate(columns) if len(columns) == 1 or clock_rank(c.name) < 2]

    def having(*kinds: str) -> list[int]:
        return [k for k in free if columns[k].kind in kinds]

    if symbols:
        return having("symbols")
    if len(filled := [k for k, column in enumerate(columns) if column.kind != "empty"]) == 1:
        # The reader then names whatever cell is bad.
        return [k for k in filled if columns[k].kind not in CLOCKS]
    counts = having("symbols", "runs")
    # A trend is the last resort, and not one beside a column that is merely spoilt.
    trends = [] if having("text") else having("trend")
    return having("numbers") or [k for k in counts if _variety(columns[k]) > 2] or counts or trends


def _named(columns: Sequence[Column], word: str, source: str) -> list[int]:
    spellings: tuple[Callable[[str], str], ...] = (str, str.casefold, plain_name)
    for depth in range(max((len(column.names) for column in columns), default=0)):
        for spell in spellings:
            names = [spell(c.names[depth]) if depth < len(c.names) else "" for c in columns]
            # Without its punctuation, a setting such as 0.2 or -2 would pass for a channel.
            loose = spell is plain_name and not any(map(str.isalpha, word))
            if spell(word) and spell(word) in names and not loose:
                return [k for k, name in enumerate(names) if name == spell(word)]
    if not word.isdecimal() or not 0 < int(word) <= len(columns):
        return []
    if (column := columns[int(word) - 1]).name.isdigit():
        warnings.warn(
            f"{source} has no column named {word}, so column {word} from the left is read. Its "
            f"name is {column.name}.",
            stacklevel=2,
        )
    return [int(word) - 1]


def _note_rivals(columns: Sequence[Column], chosen: int, source: str) -> None:
    """Warn of small counts, a slow signal or spoilt numbers that were passed over."""
    for k, column in enumerate(columns):
        rival = column.kind in ("symbols", "text", "trend") and k not in clocks_of(columns)
        if k != chosen and rival and _variety(column) > 2:
            warnings.warn(
                f"Column {_label(columns, chosen)} of {source} is read, though "
                f"{_label(columns, k)} holds numbers too. Choose with --column (column=).",
                stacklevel=2,
            )
            return


def _variety(column: Column) -> int:
    values = {reading(cell) for _, cell in column.cells}
    return sum(value is not None and not math.isnan(value) for value in values)


def _flaw(columns: Sequence[Column], symbols: bool) -> str:
    """Name the first bad cell of the column that has the fewest."""
    read = code if symbols else reading
    spoilt = [
        (len(bad), k, *bad[0])
        for k, column in enumerate(columns)
        if column.kind not in CLOCKS
        and (bad := [(place, cell) for place, cell in column.cells if read(cell) is None])
    ]
    if not spoilt:
        return ""
    _, k, place, cell = min(spoilt)
    real = symbols and reading(cell) is not None
    return (
        f": in {_label(columns, k)}, the likeliest, {place} holds {cell[:30]!r}, which is not a "
        f"{'symbol' if symbols else 'number'}. {SERIES_HINT[:-1] if real else 'Correct it'}"
    )
