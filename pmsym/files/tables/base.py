"""A table of typed, named cells, whatever file it came from."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pmsym._common import Integers
from pmsym.files.tables.kinds import rough_value
from pmsym.files.text import Chunk
from pmsym.files.tokens import check_count

Row = list[str]
#: Some rows: the line of each, and the cells of some columns. Cells are text, or have their type.
Block = tuple[Sequence[int], list[Any]]
#: Turns some cells, and the lines on which they stand, into an array.
Convert = Callable[[Any, Sequence[int]], np.ndarray]


@dataclass(frozen=True)
class Column:
    """One column of a table, or one array of a binary file."""

    #: One of the kinds of `kinds.kind_of`; or what a variable is, if pmsym cannot use it.
    kind: str
    #: What stands above it: its name, and then any other headings, such as its unit.
    names: Sequence[str] = ()
    #: Its first cells, as text.
    head: Sequence[str] = ()
    #: The length of an array, which need not be that of the others.
    length: int | None = None

    @functools.cached_property
    def numbers(self) -> set[float]:
        """The different numbers among its first cells."""
        cells = set(self.head) if self.kind != "dates" else ()
        return {x for x in map(rough_value, cells) if x is not None and x == x}

    @property
    def name(self) -> str:
        """The name, or an empty string."""
        return self.names[0] if self.names else ""


class TextBody(NamedTuple):
    """The data's text, for where it is one sequence that runs on from line to line."""

    chunks: Iterable[Chunk]
    delimiter: str | None
    first: Row
    #: Whether there are several rows, nearly all as wide as each other.
    regular: bool


@dataclass(frozen=True)
class Table:
    """The columns of a file, which can be fetched once."""

    source: str
    columns: list[Column]
    #: Yields the cells of the columns at some positions, block by block.
    blocks: Callable[[list[int]], Iterable[Block]]
    #: The line of each cell of a `head`, and what such a place is called.
    lines: Sequence[int]
    place: str = "line"
    body: TextBody | None = None
    #: The decimal mark that the table suggests, and the words of its preamble in lower case.
    mark: str = ""
    mentioned: frozenset[str] = frozenset()
    #: A recording's samples a second.
    rate: float | None = None
    #: For a table that had a series to a row: the labels of those, under each heading.
    labels: Mapping[str, Row] = field(default_factory=dict)
    #: The lines that are neither blank, nor the header, nor data. Comments among the data are
    #: added as the rows are fetched.
    skipped: set[int] = field(default_factory=set)

    @property
    def kinds(self) -> list[str]:
        """What each column holds, leaving out the empty ones."""
        return [column.kind for column in self.columns if column.kind != "empty"]

    def label(self, position: int) -> str:
        """A column's name, or else its number from 1."""
        return self.columns[position].name or str(position + 1)

    def fetch(self, wanted: Mapping[int, Convert]) -> tuple[Integers, dict[int, np.ndarray]]:
        """The line of each row, and each `wanted` column, converted, under its position."""
        parts: dict[int, list[np.ndarray]] = {k: [] for k in wanted}
        numbers = [np.empty(0, dtype=int)]
        count = 0
        for lines, columns in self.blocks(list(wanted)):
            count += len(lines)
            check_count(count, self.source)
            ranged = isinstance(lines, range)
            numbers.append(np.arange(lines[0], lines[-1] + 1) if ranged else np.array(lines))
            for k, cells in zip(wanted, columns, strict=True):
                parts[k].append(wanted[k](cells, lines))
        return np.concatenate(numbers), {
            k: np.concatenate(x or [np.empty(0)]) for k, x in parts.items()
        }
