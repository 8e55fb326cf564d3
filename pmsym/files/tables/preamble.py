"""The boundary between a table and its preamble, where the rows above it may be data.

A table is first found from its last rows. A column of labels need not be of one type, so the rows
of site "north" differ from those of site 7 and yet belong with them. Here such rows are taken
back into the table, and any others that look like data are reported.
"""

from collections import Counter
from dataclasses import replace

from pmsym.files.names import clock_rank, names_groups
from pmsym.files.tables.base import Column, Row
from pmsym.files.tables.cells import cells_at, extent
from pmsym.files.tables.kinds import cell_state, is_stamp


def split_preamble(
    above: list[Row], below: list[Row], sample: list[Row], kinds: list[str]
) -> tuple[int, list[int]]:
    """Find how far the table whose rows are `below` reaches into those `above` it.

    `sample` holds the rows from which the `kinds` of the columns were told. Returns the position
    of the first row of data, and those of the rows above it that look like data.
    """
    if not above or len(kinds) - kinds.count("empty") < 2:
        return len(above), []
    shape = _Shape(sample, kinds)
    # A header's words and a setting's name do not come again beside values, as a label does.
    labels = Counter(shape.words(row) for row in [*above, *below[:200]] if shape.count_values(row))
    headers = [
        k
        for k in shape.headers(above)
        if labels[shape.words(above[k])] <= bool(shape.count_values(above[k]))
    ]
    top = len(above)
    while top and top - 1 not in headers and shape.is_as_wide(above[top - 1]):
        top -= 1
    candidates = [k for k in range(top, len(above)) if shape.admits(above[k])]
    data = [
        k
        for k in candidates
        if (words := shape.words(above[k])) and labels[words] > bool(shape.count_values(above[k]))
    ]
    if top - 1 in headers:
        # Under a header any row with a value is data, and so is one that is labelled as it is.
        valued = [k for k in candidates if shape.count_values(above[k])]
        labelled = {shape.word_columns(above[k]) for k in valued}
        data += [k for k in candidates if shape.word_columns(above[k]) in labelled]
    start = min(data, default=len(above))
    return start, _like_data(above[:start], [k for k in headers if k < start], shape)


def retyped_if_labels(column: Column) -> Column:
    """Make text of a column whose later cells are numbers, if it holds labels of both types."""
    if column.kind in ("dates", "text", "empty"):
        return column
    cells = set(column.head)
    if len(cells) > len(column.head) / 2:
        return column
    words = {cell for cell in cells if cell_state(cell, column.kind) in ("word", "mistyped")}
    share = sum(cell in words for cell in column.head) / len(column.head)
    # A few words among values are slips, which must be refused by their line.
    is_labels = share > 0.2 or (share and names_groups(column.name))
    return replace(column, kind="text") if is_labels else column


class _Shape:
    """What the rows of a table are like, allowing a word in any column that could hold labels."""

    def __init__(self, sample: list[Row], kinds: list[str]) -> None:
        self.kinds = kinds
        self.width = extent([kind.replace("empty", "") for kind in kinds])
        #: The columns in which the sample has values, and those of them that could be labels.
        self.valued = [k for k, kind in enumerate(kinds) if kind not in ("empty", "text")]
        self.labels = {k for k in self.valued if _could_be_labels(cells_at(sample, k), kinds[k])}

    def _states(self, row: Row) -> dict[int, str]:
        return {k: cell_state(row[k], self.kinds[k]) for k in self.valued if k < len(row)}

    def count_values(self, row: Row) -> int:
        """The number of values that a row has where the table has them."""
        return list(self._states(row).values()).count("value")

    def words(self, row: Row) -> tuple[tuple[int, str], ...]:
        """The position and the text of each word that stands where the table has values."""
        states = self._states(row)
        return tuple((k, row[k]) for k in states if states[k] in ("word", "mistyped"))

    def word_columns(self, row: Row) -> frozenset[int]:
        """The positions of those words."""
        return frozenset(k for k, _ in self.words(row))

    def is_as_wide(self, row: Row) -> bool:
        """Whether a row has a cell for each column of the table, and no more."""
        return len(row) >= self.width and extent(row) <= len(self.kinds)

    def admits(self, row: Row) -> bool:
        """Whether a row differs from the table's in its labels at most."""
        words = self.word_columns(row)
        return self.is_as_wide(row) and words <= self.labels and len(words) < len(self.valued)

    def headers(self, rows: list[Row]) -> list[int]:
        """The positions of the rows that could name the columns.

        Such a row has a word above every value, or else numbers beside one name such as "site" or
        "time". R and pandas leave the first column without a name.
        """
        words = [self.words(row) for row in rows]
        positions: list[int] = []
        for k, row in enumerate(rows):
            if not max(self.width - 1, 2) <= extent(row) <= len(self.kinds) or not words[k]:
                continue
            unnamed = {0} if not row[0] else set()
            worded = self._states(row).keys() - unnamed == self.word_columns(row)
            if worded or self._has_numbered_names(row, bool(positions)):
                positions.append(k)
        return positions

    def _has_numbered_names(self, row: Row, under_header: bool) -> bool:
        """Whether a row is like "site,1,2". Under a header, "day" or "T" is more likely a label."""
        numbers = [row[k] for k, state in self._states(row).items() if state == "value"]
        if not numbers or not all(map(str.isdecimal, numbers)):
            return False
        names = [word for _, word in self.words(row)]
        if under_header:
            return any(clock_rank(name) == 2 and len(name) > 1 for name in names)
        if len(numbers) == 1:
            return any(clock_rank(name) == 2 or name in ("x", "X") for name in names)
        return any(clock_rank(name) or names_groups(name) or name in ("x", "X") for name in names)


def _could_be_labels(cells: Row, kind: str) -> bool:
    """Whether cells are few, repeat or are whole numbers, unlike times and measurements."""
    if len(set(cells)) <= max(len(cells) / 2, 9):
        return True
    return kind != "dates" and all(cell.lstrip("-").isdigit() for cell in cells if cell)


def _like_data(skipped: list[Row], headers: list[int], shape: _Shape) -> list[int]:
    """The positions of the skipped rows that could be data, and are not plainly settings."""

    def is_value(cell: str) -> bool:
        return cell_state(cell, "numbers") == "value" or is_stamp(cell)

    valued = [
        k
        for k, row in enumerate(skipped)
        if k not in headers and len(row) > 1 and any(map(is_value, row))
    ]
    # Each setting has a name of its own, whereas different rows of data share their labels.
    labels = Counter(row[0] for row in {tuple(skipped[k]) for k in valued})
    shared = {k for k in valued if labels[skipped[k][0]] > 2}
    # A line of units has a word above every value, and may have settings beside those.
    valued = [k for k in valued if k in shared or len(shape.words(skipped[k])) < len(shape.valued)]
    if not headers:
        return [k for k in valued if k in shared or shape.admits(skipped[k])]
    # Whatever follows the header is suspect, and so is whatever follows an earlier copy of it.
    header = skipped.index(skipped[headers[-1]])
    return [k for k in valued if k in shared or k > header]
