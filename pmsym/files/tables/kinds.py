"""What a cell is, and what a column holds."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pmsym.files.names import clock_rank
from pmsym.files.running_text import RUN
from pmsym.files.tokens import MISSING, code, number

#: The kinds of column that say when, not what; and those that may.
CLOCKS = ("index", "dates")
KEYS = (*CLOCKS, "trend")
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
#: A part of a year, such as Q1, M01, W5 or spring.
PART = rf"(?:[QKTHSMW]\d\d?|{MONTH}|spring|summer|autumn|fall|winter)"
_STAMP = re.compile(
    r"(?i)((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|(?!0\.)\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d{8}T[\d:]+"
    rf"|\d{{4}}[-/–]\d\d?(\d\d)?|\d\d?[-/]\d{{4}}|\d{{4}}[-_ :.]*{PART}|{PART}[-_ /]+\d{{4}}"
    rf"|(\d\d?[-. ]+)?{MONTH}[- ]\d+(,? \d{{4}}|-\d+)?|\d{{4}}-{MONTH}-\d\d"
    r"|(\d+ days?,? )?\d+:\d\d[\d:.,]*( ?[ap]m)?)([ T_,].*|/\d{4}-.*|Z)?"
)


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date or a time of day."""
    return bool(_STAMP.fullmatch(cell))


def is_mistyped(cell: str) -> bool:
    """Whether a cell that is no number is nearer to one than to a name."""
    letters, digits = sum(map(str.isalpha, cell)), sum(map(str.isdigit, cell))
    if not digits or cell.isidentifier() or is_stamp(cell) or re.search(r"[=:(\[/]", cell):
        return False
    return letters == 1 < digits if cell[0].isalpha() else letters <= 2


def rough_value(cell: str) -> float | None:
    """A cell's value, near enough to tell its kind: marks that group digits are ignored."""
    if (value := number(cell)) is None and re.fullmatch(r"[+-]?\d+([,.'’ ]\d{3})+([.,]\d+)?", cell):
        return number(re.sub(r"[,.'’ ](?=\d{3}(?!\d))", "", cell))
    return value


def cell_state(cell: str, kind: str) -> str:
    """Classify a cell in a column of some kind, as "value", "missing", "mistyped" or "word"."""
    if code(cell) == MISSING:
        return "missing"
    if is_stamp(cell) if kind == "dates" else rough_value(cell) is not None:
        return "value"
    if kind in ("symbols", "runs") and (code(cell) is not None or RUN.fullmatch(cell)):
        return "value"
    return "mistyped" if kind != "dates" and is_mistyped(cell) else "word"


def kind_of(cells: Sequence[str], name: str = "", leading: bool = False) -> str:
    """The kind of a column, from its cells, its name and whether it leads its rows.

    That is "index" (a counter or a time), "dates", "trend" (values that move one way, as an
    irregular clock would), "symbols", "runs" (of symbols), "numbers", "text" or "empty".
    """
    present = [cell for cell in cells if code(cell) != MISSING]
    if not present:
        return "symbols" if any(cells) else "empty"
    if sum(map(is_stamp, present)) >= 0.8 * len(present):
        return "dates"
    known = [v for v in map(rough_value, present) if v is not None and math.isfinite(v)]
    usual = Counter(map(len, present)).most_common(1)[0][0]
    run_count = sum(len(cell) > 1 and bool(RUN.fullmatch(cell)) for cell in present)
    runs = run_count >= 0.5 * len(present)
    binary = sum(not cell.strip("01LRlr?") for cell in present) >= 0.5 * len(present)
    if runs and usual > 1 and (binary or usual > 19) and not clock_rank(name):
        return "runs"
    if len(known) >= 0.8 * len(cells) and (
        monotone := _monotone_kind(known, clock_rank(name), leading)
    ):
        return monotone
    small = sum((symbol := code(cell)) is not None and symbol < 20 for cell in present)
    if small >= 0.8 * len(present):
        return "symbols"
    return "numbers" if len(known) >= 0.8 * len(present) else "text"


def _monotone_kind(values: list[float], rank: int, leading: bool) -> str | None:
    """The kind "index" or "trend", or None for a signal. A likelier column needs less evidence."""
    steps = np.diff(np.clip(values, -1e300, 1e300))
    different = len(set(values))
    if len(values) < 3:
        return "index" if rank and leading and different == len(values) else None
    if different < (3 if rank else max(3, len(values) / 10)):
        return None
    usual = np.median(steps)
    expected = bool(rank or leading)
    even = np.mean(np.abs(steps - usual) < (0.01 if expected else 1e-6) * abs(usual))
    onward = max(np.mean(steps > 0), np.mean(steps < 0))
    if steps.min() >= 0 or steps.max() <= 0:
        if even >= 0.6 or rank == 2 or (rank and leading):
            return "index"
        return "trend" if leading or rank or steps.min() > 0 else None
    if (rank and even >= 0.6) or (leading and different > 5 and even >= 0.75):
        return "index"
    return "trend" if (leading or rank == 2) and different > 10 and onward >= 0.9 else None
