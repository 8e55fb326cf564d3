"""Which columns hold the values, the clock and the groups. What the user names is obeyed."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any, NoReturn

from pmsym.files.names import clock_rank, names_groups, plain_name, unit_of
from pmsym.files.tables.base import Column, Table
from pmsym.files.tables.kinds import CLOCKS, KEYS, PART, rough_value
from pmsym.files.tokens import SERIES_HINT, code

_DIGIT = re.compile(r"\d")
#: The parts of a date or a time that may have a column each, and the greatest value of each.
PARTS = {"quarter": 4, "season": 53, "month": 12, "week": 53, "day": 366, "hour": 2400}
PARTS |= {"minute": 59, "second": 60, "ms": 999}
#: What each is a part of.
_WHOLES = dict.fromkeys(PARTS, {"year"}) | {"day": {"year", "month"}, "hour": {"time", "day"}}
_WHOLES |= {"minute": {"hour"}, "second": {"minute"}, "ms": {"second", "time"}}


class Undecided(Exception):
    """The cause of a refusal that asks for a column. Its argument is the table."""


def unit_in(column: Column) -> str | None:
    """The unit of a column as a clock: what its name says, unless it plainly holds years."""
    unit = "time" if column.kind == "dates" else unit_of(column.name)
    known = column.numbers if column.kind in KEYS and unit not in ("time", "row") else set()
    years = known and 1500 < min(known) < max(known) < min(2200, min(known) + 6 * len(known))
    return "year" if years else unit


def clock_columns(table: Table) -> list[int]:
    """The positions of the columns that could say when each row was taken."""
    filled = [k for k, column in enumerate(table.columns) if column.kind != "empty"]
    units = {k: unit_in(table.columns[k]) for k in filled if len(filled) > 1}
    clocks = []
    for k, unit in units.items():
        column = table.columns[k]
        named, known = unit is not None and column.name.casefold() != "x", column.numbers
        years = unit == "year" and known and all(1500 < x < 2200 or x == -9999 for x in known)
        part = unit in PARTS and bool(_WHOLES[str(unit)] & set(units.values()))
        within = all(0 <= x <= PARTS.get(str(unit), 0) and x % 1 == 0 for x in known)
        part = part and (within if known else _spells_parts(column))
        keyed = column.kind in KEYS and (named or k == filled[0] or column.kind == "index")
        timed = clock_rank(column.name) == 2 and column.kind != "text" and column.name != "T"
        # A date in a form that is not known may still be one.
        timed |= unit == "time" and column.kind == "text" and all(map(_DIGIT.search, column.head))
        if column.head and (years or part or timed or keyed) and not _is_group(column):
            clocks.append(k)
    return clocks


def _spells_parts(column: Column) -> bool:
    return all(re.fullmatch(f"(?i){PART}|", cell) for cell in column.head)


def _is_group(column: Column) -> bool:
    return names_groups(column.name) and len(set(column.head)) <= len(column.head) / 2


def group_suspects(table: Table, taken: Sequence[int], unclocked: bool) -> list[int]:
    """The columns that look as if they told several series apart, the likeliest first.

    Where a clock has the rows in order, only labels that take turns can do so.
    """
    suspects = []
    for k, column in enumerate(table.columns):
        cells = [cell for cell in column.head if cell]
        levels = sum(count > 1 for count in Counter(cells).values())
        if k not in taken and 1 < levels <= len(cells) / 2 and len(cells) == len(column.head):
            blocks = sum(a != b for a, b in zip(cells, cells[1:], strict=False)) < levels
            alternating, named = cells[levels:] == cells[:-levels], names_groups(column.name)
            patterned = (
                column.kind == "text" and (blocks or alternating) and len(cells) >= 5 * levels
            )
            if (named or patterned) if unclocked else (named and (alternating or blocks)):
                suspects.append(k)
    return sorted(suspects, key=lambda k: not names_groups(table.columns[k].name))


def listed(asked: Any, names: Collection[str]) -> list[str]:
    """The names in an argument: one of `names`, a list, or several with commas between them."""
    if isinstance(asked, list | tuple):
        return [str(word) for word in asked]
    return [asked] if asked in names else str(asked).split(",")


def named(table: Table, asked: Any, option: str) -> list[int]:
    """The positions of the columns that `time=` or `by=` names. Refuses an unknown name."""
    if asked is None:
        return []
    positions = []
    for word in listed(asked, [name for column in table.columns for name in column.names]):
        matches = columns_named(table, word.strip())
        if len(matches) != 1 or not table.columns[matches[0]].head:
            count = "more than one" if len(matches) > 1 else "no"
            _ask(table, f"has {count} column {word!r}", option)
        positions.append(matches[0])
    return positions


def value_column(
    table: Table, asked: str | None, taken: Sequence[int], symbols: bool, option: str = "column"
) -> int:
    """The column asked for, or the only one beside those `taken` that could be meant.

    `option` is the option by which the user asked, which a refusal names.
    """
    matches = _likely_values(table, taken, symbols)
    if asked is not None:
        # A preamble may name a file's only channel.
        lone = len(matches) == 1 and not asked.isdigit() and asked.casefold() in table.mentioned
        matches = columns_named(table, asked.strip()) or (matches if lone else [])
    if len(matches) != 1:
        if asked is not None:
            cause = f"{'more than one' if matches else 'no'} column {asked!r}"
        elif matches:
            cause = "several columns that could be meant"
        else:
            cause = f"no column that could be meant{_first_bad_cell(table, symbols)}"
        _ask(table, f"has {cause}", option)
    chosen = matches[0]
    column = table.columns[chosen]
    if not any(column.head) or (symbols and column.kind in CLOCKS and len(table.columns) > 1):
        what = "an index or a time" if any(column.head) else column.kind
        _ask(table, f"has no values in column {table.label(chosen)!r}, which is {what}", option)
    if asked is None and not symbols:
        rivals = [
            k
            for k in _unused(table, taken)
            if k != chosen
            and table.columns[k].kind in ("symbols", "runs", "text", "trend")
            and len(table.columns[k].numbers) > 2
            and not _is_counter(table.columns[k])
        ]
        if rivals:
            note_rival(table, chosen, rivals[0])
    return chosen


def note_rival(table: Table, chosen: int, rival: int) -> None:
    """Warn of small counts, a slow signal or mistyped numbers that were passed over."""
    warnings.warn(
        f"Column {table.label(chosen)} of {table.source} is read, though {table.label(rival)} "
        "holds numbers too. Choose with --column (column=).",
        stacklevel=2,
    )


def _ask(table: Table, cause: str, option: str) -> NoReturn:
    """Refuse the table, and list the columns among which the user may choose by an option."""
    offered = ", ".join(f"{table.label(k)} ({c.kind})" for k, c in enumerate(table.columns[:20]))
    every = (
        f" Or take them all, with --by {next(iter(table.labels))} (by=)." if table.labels else ""
    )
    # Only the command line reads covariates from a file.
    spelling = f"--{option}" if option in ("covariate", "columns") else f"--{option} ({option}=)"
    if cause.startswith("has several columns"):
        every += (
            " A learned map can take several together, with --columns A,B (a list for column=)."
        )
    error = ValueError(f"{table.source} {cause}. Choose with {spelling} among: {offered}.{every}")
    raise error from Undecided(table)


def _unused(table: Table, taken: Sequence[int]) -> list[int]:
    """The columns that are neither taken, nor a clock, nor a group."""
    used = {*taken, *clock_columns(table)}
    return [k for k, c in enumerate(table.columns) if k not in used and not _is_group(c)]


def _likely_values(table: Table, taken: Sequence[int], symbols: bool) -> list[int]:
    """The columns that are likeliest to hold the values, where none was named."""
    columns, free = table.columns, _unused(table, taken)
    if len(filled := [k for k, column in enumerate(columns) if any(column.head)]) == 1:
        # The reader then names whatever cell is bad.
        return [k for k in filled if columns[k].kind not in CLOCKS]

    def having(*kinds: str) -> list[int]:
        return [k for k in free if columns[k].kind in kinds]

    if symbols:
        return having("symbols")
    counts = having("symbols", "runs")
    # Values that only grow are the last resort, and not one beside a column that is merely spoilt.
    spoilt = any(columns[k].numbers for k in having("text"))
    growing = [k for k in filled[1:] if columns[k].kind in ("trend", "index") and k not in taken]
    calendar = ("year", "quarter", "month", "week", "time")
    growing = [k for k in growing if unit_in(columns[k]) not in calendar and not spoilt]
    varied = [k for k in counts if len(columns[k].numbers) > 2]
    measured = [k for k in having("numbers") if not _is_counter(columns[k])]
    varied = [k for k in varied if not _is_counter(columns[k])]
    binary = [k for k in counts if len(columns[k].numbers) == 2 and having("numbers")]
    return measured or varied or binary or having("numbers") or counts or growing


def _is_counter(column: Column) -> bool:
    """Whether a column counts up by ones but for its restarts, as the number of a week does."""
    if not all(cell.isdecimal() and len(cell) < 5 for cell in column.head):
        return False
    steps = [int(later) - int(earlier) for earlier, later in itertools.pairwise(column.head)]
    return steps.count(1) >= max(10, 0.8 * len(steps))


def columns_named(table: Table, word: str) -> list[int]:
    """The columns that a word names: exactly, else in any case, else loosely, else by number."""
    columns = table.columns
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
            f"{table.source} has no column named {word}, so column {word} from the left is read. "
            f"Its name is {column.name}.",
            stacklevel=2,
        )
    return [int(word) - 1]


def _first_bad_cell(table: Table, symbols: bool) -> str:
    """A clause that names the first bad cell of the column that has the fewest."""
    read = code if symbols else rough_value
    spoilt = [
        (len(bad), k, bad[0])
        for k, column in enumerate(table.columns)
        if column.kind not in CLOCKS
        and (bad := [j for j, cell in enumerate(column.head) if read(cell) is None])
    ]
    if not spoilt:
        return ""
    _, k, j = min(spoilt)
    cell = table.columns[k].head[j]
    cure = "Correct it, or name it with --missing (missing=)"
    if symbols and rough_value(cell) is not None:
        cure = SERIES_HINT.removesuffix(".")
    return (
        f": in {table.label(k)}, the likeliest, {table.place} {table.lines[j]} holds "
        f"{cell[:30]!r}, which is not a {'symbol' if symbols else 'number'}. {cure}"
    )
