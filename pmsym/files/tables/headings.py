"""The lines above a table: which of them name its columns, and whether one is a mistyped row."""

import re

from pmsym.files.names import clock_rank
from pmsym.files.tables.cells import extent
from pmsym.files.tables.kinds import CLOCKS, KEYS, rough_value
from pmsym.files.tokens import MISSING, code

_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[pnuµμmk]?(s|sec|seconds?|v|volts?|a|amps?|amperes?|w|watts?|hz|pa|ohms?)"
    r"|[mck]?m|°.|deg[cf]?|%|dbm?|a\.?u\.?|counts|units?:?|sequence|-?"
)
_NUMBERED = re.compile(
    r"(?i)(ch|chan|channel|kanal|run|trial|col|column|series|signal|sensor|trace|input|sample"
    r"|samples|points|sequence|seq|symbols?|dev|test|experiment|data|set|no|n)\.? .*|.*[=:].*"
)


def find_names(above: list[list[str]], kinds: list[str], spaced: bool) -> list[list[str]]:
    """The rows that line up with a table's columns: that of the names, then the others.

    `spaced` says that white space parts the cells, so that any sentence has several.
    """
    data = [k for k, kind in enumerate(kinds) if kind not in (*CLOCKS, "empty", "text")]
    rows: list[list[str]] = []
    for distance, cells in enumerate(reversed(above)):
        row = _aligned(_with_units(cells) if spaced else cells, kinds, spaced)
        if distance and len(cells) == 1 < len(kinds) - kinds.count("empty"):
            continue  # A title.
        named = [bool(row[k]) for k in data] if row else [False]
        needed = [k for k in data if distance > 1 or kinds[k] == "symbols"]
        if row and (any(named) or not data) and all(row[k] for k in needed):
            rows.append(row)
        elif not rows and set(kinds) <= {"symbols", "runs", "empty"}:
            break  # Any title could have as many words as a line has symbols.
    if not rows:
        return []
    units = [all(_UNIT.fullmatch(row[k]) for k in data) for row in rows]
    main = units.index(False) if False in units[:3] else 0
    # A logger may put units and methods under the names, which begin with that of the time.
    timed = [k for k, row in enumerate(rows[:4]) if clock_rank(row[0]) == 2 and not units[k]]
    main = timed[0] if timed and not any(cell[:1].isdigit() for cell in rows[timed[0]]) else main
    rows.insert(0, rows.pop(main))
    # A number is a name among the names of channels, and not in a setting such as "Probe,10,1".
    numbered = (
        main > 0 or not rows[0][0] or clock_rank(rows[0][0]) or rows[0][0] in ("x", "X", "0", "1")
    )
    if not numbered and any(rows[0][k].isdecimal() for k in data):
        rows.insert(0, [""] * len(kinds))
    return [
        [
            cell if (numbered and not depth) or not _is_position(cell, len(kinds)) else ""
            for cell in row
        ]
        for depth, row in enumerate(rows)
    ]


def _is_position(cell: str, width: int) -> bool:
    return cell.isdecimal() and len(cell) < 9 and int(cell) <= width


def _with_units(cells: list[str]) -> list[str]:
    """Join each bracketed unit to the name before it."""
    row: list[str] = []
    for cell in cells:
        if row and cell[:1] in ("(", "[") and row[-1][-1:] not in ")]":
            row[-1] += f" {cell}"
        else:
            row.append(cell)
    return row


def _aligned(row: list[str], kinds: list[str], spaced: bool) -> list[str] | None:
    """Set a row's cells over the columns, from the left unless only the index lacks a name."""
    width = extent([kind.replace("empty", "") for kind in kinds])
    if len(row) >= width:
        wrapped = width > 3 and set(kinds) <= {"symbols", "runs", "empty"}
        return None if (spaced or wrapped) and extent(row) > len(kinds) else row
    if not row or kinds[0] not in KEYS:
        return None
    timed = clock_rank(row[0]) == 2 and kinds[1] not in KEYS
    if len(row) == width - 1 and not timed:
        return ["", *row]  # As R writes it.
    return row + [""] * (width - len(row)) if timed and len(row) > 1 else None


def first_row_suspicion(above: list[list[str]], width: int) -> str | None:
    """Judge whether the last line above a table that has no index is really its first row.

    That is "likely" if it holds a value and stands under a heading, and "possible" if only one of
    the two is so. `above` are the rows that touch the table.
    """
    if not above:
        return None
    line = " ".join(above[-1]).strip()
    words = line.split()
    if _NUMBERED.fullmatch(line) or all(map(_UNIT.fullmatch, words)) and line != "-":
        return None
    valued = [word for word in words if rough_value(word) is not None and code(word) != MISSING]
    before = [cell for cell in above[-2] if cell] if len(above) > 1 else []
    headed = len(before) == width and all(re.match(r"[^\W\d][^,;=:]*$", cell) for cell in before)
    if len(before) > width and extent(above[-1]) == len(before):
        return None  # One setting among others.
    if width > 1:
        return "possible" if valued and headed else None
    if valued and len(words) <= 3:
        return "likely" if headed else "possible"
    return "possible" if headed and len(words) == len(before[0].split()) == 1 else None
