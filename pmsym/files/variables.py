"""The arrays of a binary file, taken as the columns of a table."""

import numpy as np

from pmsym.files.binary import Arrays
from pmsym.files.clocks import Clock
from pmsym.files.columns import Column, choose, clocks_of, kind_of
from pmsym.files.tokens import check_count

_MOST_COLUMNS = 10_000


def pick(
    arrays: Arrays, column: str | int | None, symbols: bool, source: str
) -> tuple[np.ndarray, list[Clock]]:
    """Return the series that is meant, and the clocks that are as long as it.

    The arguments are those of `columns.choose`. The columns of a matrix ``m`` are named ``m:1``,
    ``m:2`` and so on, and all go by ``m`` too.

    Examples
    --------
    >>> pick({"t": np.arange(3), "u": np.array([0.8, 0.2, 0.9])}, None, False, "run.npz")[0]
    array([0.8, 0.2, 0.9])
    """
    series = {name: array for name, array in arrays.items() if array.size > 1} or arrays
    found = [part for name, array in series.items() for part in _columns(name, array, source)]
    if not found:
        shapes = ", ".join(f"{name} {array.shape}".strip() for name, array in arrays.items())
        raise ValueError(
            f"{source} holds no vector or matrix of real numbers{shapes and ', only '}{shapes}. "
            "Save one column of numbers."
        )
    check_count(max(len(values) for _, values in found), source)
    if len(found) == 1 and column is None:
        return found[0][1], []
    columns = []
    for k, (names, values) in enumerate(found):
        head = values[: max(20, min(2000, 50_000 // len(found)))]
        cells = [str(value) for value in head.tolist()]
        kind = kind_of(cells, names[0], k == 0 and len(found) > 1)
        columns.append(Column(kind, names, [(f"value {n}", c) for n, c in enumerate(cells, 1)]))
    # Nothing but a number can name a column of a bare matrix, so the number is obeyed.
    bare = list(arrays) == [""] and str(column) in map(str, range(1, len(found) + 1))
    position = int(str(column)) - 1 if bare else choose(columns, column, symbols, source)
    values = found[position][1]
    clocks = [
        Clock(columns[k], found[k][1].astype(float)[None])
        for k in clocks_of(columns)
        if k != position and len(found[k][1]) == len(values) and found[k][1].dtype.kind in "iuf"
    ]
    return values, clocks


def _columns(name: str, array: np.ndarray, source: str) -> list[tuple[list[str], np.ndarray]]:
    array = np.atleast_1d(np.squeeze(array))
    names = [name, name.rpartition(".")[2]]
    if array.ndim != 2:
        return [(names, array)] if array.ndim == 1 else []
    if len(array) <= 16 < array.shape[1]:
        array = array.T  # A row to a channel.
    if array.shape[1] > _MOST_COLUMNS:
        raise ValueError(
            f"{source} holds an array of shape {array.shape}, and pmsym takes {_MOST_COLUMNS:,} "
            "columns at most. Save the one series that you need."
        )
    return [([name and f"{name}:{k}", *names], part) for k, part in enumerate(array.T, 1)]
