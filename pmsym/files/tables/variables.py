"""The arrays of a binary file, as the columns of a table."""

import numpy as np

from pmsym.files.tables.base import Column, Table
from pmsym.files.tables.binary import Arrays
from pmsym.files.tables.kinds import kind_of
from pmsym.files.tokens import check_count

_MOST_COLUMNS = 10_000


def array_table(arrays: Arrays, source: str, rate: float | None = None) -> Table:
    """A column for each vector, and for each column of a matrix ``m``: ``m:1``, ``m:2``, ….

    A recording has a `rate`, and its channels are all values.
    """
    usable = {
        name: x for name, x in arrays.items() if not isinstance(x, str) and np.squeeze(x).ndim < 3
    }
    series = {name: array for name, array in usable.items() if array.size > 1} or usable
    vectors = [part for name, array in series.items() for part in _columns(name, array, source)]
    others = {
        name: x if isinstance(x, str) else f"array of shape {x.shape}"
        for name, x in arrays.items()
        if name not in usable
    }
    if not vectors:
        listed = ", ".join(f"{name} ({kind})".strip() for name, kind in others.items())
        raise ValueError(
            f"{source} holds no vector or matrix of real numbers{listed and ', only '}{listed}. "
            "Save one column of numbers."
        )
    check_count(max(len(values) for _, values in vectors), source)
    columns = []
    most = max(20, min(2000, 50_000 // len(vectors)))
    for k, (names, values) in enumerate(vectors):
        # A channel that starts silent is judged by the whole of it.
        sample = (
            values[:most]
            if (values[:most] != values[:1]).any()
            else values[:: len(values) // most + 1]
        )
        head = sample.astype(str).tolist()
        kind = "numbers" if rate else kind_of(head, names[0], k == 0 and len(vectors) > 1)
        columns.append(
            Column("dates" if values.dtype.kind in "Mm" else kind, names, head, len(values))
        )

    def blocks(positions: list[int]) -> list:
        cells = [vectors[k][1] for k in positions]
        lines = range(1, len(cells[0]) + 1)
        if not lines:
            return []
        return [(lines, [x.astype(str).tolist() if x.dtype.kind in "US" else x for x in cells])]

    columns += [Column(f"{kind}, which pmsym cannot use", [name]) for name, kind in others.items()]
    return Table(source, columns, blocks, range(1, 2 * most + 1), "value", rate=rate)


def _columns(name: str, array: np.ndarray, source: str) -> list[tuple[list[str], np.ndarray]]:
    """The names and the values of each vector in an array of one or two dimensions."""
    array = np.atleast_1d(np.squeeze(array))
    names = [name, name.rpartition(".")[2]]
    if array.ndim == 1:
        return [(names, array)]
    if len(array) <= 16 < array.shape[1]:
        array = array.T  # A row to a channel.
    if array.shape[1] > _MOST_COLUMNS:
        raise ValueError(
            f"{source} holds an array of shape {array.shape}, and pmsym takes {_MOST_COLUMNS:,} "
            "columns at most. Save the one series that you need."
        )
    return [([name and f"{name}:{k}", *names], part) for k, part in enumerate(array.T, 1)]
