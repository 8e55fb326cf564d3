"""Matching what has a value for each step, such as a covariate, to the steps of the data.

There is one rule. What has labels is matched by them, as pandas would, and by the instant where
there are time zones. What has none goes with the rows as the user gave them, through any sorting
and filling of gaps. Where neither can be done, the input is refused.

Both kinds of match give *positions*: for each step, the entry that belongs to it, or −1.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Floats, Integers, Notice
from pmsym.files.clock import Clock
from pmsym.timeseries.labels import match_on_clock

_USE_LABELS = "Give it as a pandas Series with an index like the data's, which then places it."


class Aligned(NamedTuple):
    """Values with a last axis over the steps, NaN where there is none, and any warnings."""

    values: Floats
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True, eq=False)
class Timeline:
    """What is known of when the steps were.

    Attributes
    ----------
    clock
        The times of the steps, if the labels are times.
    index
        The labels of the user's rows, in the user's order.
    rows
        For each step, the user's row that it came from, or −1 for a gap; shape (n,).
    """

    clock: Clock | None = None
    index: pd.Index | None = None
    rows: Integers | None = None

    def head(self, count: int) -> "Timeline":
        """The first `count` steps."""
        return self if self.rows is None else replace(self, rows=self.rows[:count])

    @property
    def regular(self) -> bool:
        """Whether every step has a time, those of gaps and of the future included."""
        return self.clock is not None and self.clock.regular

    @property
    def reordered(self) -> bool:
        """Whether the steps are in another order than the user's rows."""
        return self.rows is not None and bool((np.diff(self.rows[self.rows >= 0]) < 0).any())

    @property
    def labels(self) -> pd.Index | None:
        """The label of each step that came from a row."""
        if self.index is None or self.rows is None:
            return None
        return self.index[self.rows[self.rows >= 0]]

    def align(self, given: Any, n: int, what: str) -> Aligned:
        """The values of `given` at the n steps, and at any later steps that it reaches.

        If it has no labels and is too short, so is the result.
        """
        index, numbers = _labels_and_numbers(given, what)
        if numbers.ndim != 1:
            raise ValueError(
                f"{what} must have one value for each datum, but has shape {numbers.shape}. Give "
                "one column."
            )
        if index is not None and self.index is not None and index.equals(self.index):
            return self._by_row(numbers, what)
        positions = self._by_label(index, n, len(numbers), what)
        if positions is not None and ((positions >= 0).any() or not self._counts_rows(index)):
            last = np.flatnonzero(positions >= 0).max(initial=0)
            return Aligned(_taken(numbers, positions[: max(n, last + 1)]))

        aligned = self._by_row(numbers, what)
        if index is None or self.index is None or self._counts_rows(index):
            return aligned
        message = f"{what} has labels of another kind than the data's"
        if len(index) != len(self.index):
            raise ValueError(f"{message}, and another length. {_USE_LABELS}")
        notice = Notice(code="clock", message=f"{message}, so they were matched row by row.")
        return aligned._replace(notices=(*aligned.notices, notice))

    def future(self, given: Any, past: Floats | None, n: int, steps: int, what: str) -> Aligned:
        """The values of `given` at the `steps` that follow the n data; shape (..., steps) or less.

        With no labels it begins at the first of those steps, unless it begins with its own `past`.
        """
        index, numbers = _labels_and_numbers(given, what)
        positions = self._by_label(index, n, steps, what)
        if positions is not None and ((positions[n:] >= 0).any() or not _is_default(index)):
            return Aligned(_taken(numbers, positions[n:]))

        length = numbers.shape[-1]
        if length <= steps or length < n:
            return Aligned(numbers[..., :steps])
        if past is not None and np.mean(np.isclose(numbers[..., :n], past)) > 0.5:
            return Aligned(numbers[..., n : n + steps])
        message = (
            f"{what} has {length} values and no times, so its first {steps} were taken for the "
            f"next {steps} steps. If it holds the past too, give only the future."
        )
        return Aligned(numbers[..., :steps], (Notice(code="clock", message=message),))

    def _counts_rows(self, index: pd.Index | None) -> bool:
        """Whether either side has only the index that pandas gives to data with no labels."""
        return _is_default(index) or _is_default(self.index)

    def _by_label(self, index: pd.Index | None, n: int, ahead: int, what: str) -> Integers | None:
        """The positions for n + `ahead` steps; None if the two sides have no labels of one kind."""
        if index is None or (self.index is None and not self.regular):
            return None
        exact = np.full(n + ahead, -1)
        _require_unique(index, what)
        if self.rows is not None and self.index is not None and index.nlevels == self.index.nlevels:
            exact[:n][self.rows >= 0] = index.get_indexer(self.labels)

        if self.regular:
            timed = match_on_clock(self.clock, self.labels, self.rows, index, n + ahead, what)
            # Equal labels have the last word. They show up a clock that was read otherwise.
            if timed is not None and (timed == exact)[exact >= 0].all():
                return timed
        elif (later := _following(self.labels, index, ahead)) is not None:
            exact[n : n + len(later)] = later
            return exact
        return exact if (exact >= 0).any() else None

    def _by_row(self, numbers: Floats, what: str) -> Aligned:
        """Move each value as its row was moved. Any beyond the last row are the future."""
        rows = self.rows
        if self.index is None or rows is None or np.array_equal(rows, range(len(self.index))):
            return Aligned(numbers)
        given, extra = len(self.index), len(numbers) - len(self.index)
        if extra == 0 or (extra > 0 and not self.reordered and len(numbers) < len(rows)):
            return Aligned(np.append(_taken(numbers, rows), numbers[given:]))
        if len(numbers) == len(rows) and not self.reordered:
            message = (
                f"{what} has no labels, and has {len(rows)} values for the data's {given} rows, so "
                "it is taken to have one for each step, the gaps included."
            )
            return Aligned(numbers, (Notice(code="clock", message=message),))
        change = "sorted by time" if self.reordered else "put on their clock, with its gaps"
        raise ValueError(
            f"{what} has {len(numbers)} values and no labels, and the data's {given} rows were "
            f"{change}, so which value goes with which step cannot be known. {_USE_LABELS}"
        )


def as_pandas(given: Any) -> Any:
    """A labelled xarray vector as a Series. Anything else is left as it is."""
    if getattr(given, "ndim", None) == 1 and len(getattr(given, "indexes", ())) == 1:
        return given.to_series()
    return given


def _labels_and_numbers(given: Any, what: str) -> tuple[pd.Index | None, Floats]:
    """The labels of the last axis, if it has any, and floats with NaN for whatever is masked."""
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    index = given.index if isinstance(given, pd.Series) else None
    if hasattr(given, "indexes") and given.ndim:
        index = given.indexes.get(given.dims[-1])
    try:
        if isinstance(given, pd.Series):
            return index, given.to_numpy(float, na_value=np.nan)
        return index, np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers. Code a category as 0 and 1.") from None


def _is_default(index: pd.Index | None) -> bool:
    return index is not None and index.name is None and index.equals(pd.RangeIndex(len(index)))


def _taken(numbers: Floats, positions: Integers) -> Floats:
    padded = np.concatenate([numbers, np.full((*numbers.shape[:-1], 1), np.nan)], axis=-1)
    return padded[..., positions]


def _require_unique(index: pd.Index, what: str) -> None:
    if index.has_duplicates:
        raise ValueError(
            f"{what} has the label {index[index.duplicated()][0]} more than once, so it cannot be "
            "matched to the data. Give it one value for each time."
        )


def _following(labels: pd.Index | None, index: pd.Index, count: int) -> Integers | None:
    """The positions in `index` of up to `count` steps after the last of some clockless `labels`.

    Evenly spaced numbers go on as they began. Other rising labels are followed by the later ones,
    provided that `index` has no more labels than the data over their span. None if the two kinds
    of label cannot be compared.
    """
    if labels is None:
        return None
    kinds = labels.dtype.kind + index.dtype.kind
    numbers = set(kinds) <= set("iuf")
    zones = {getattr(side, "tz", None) is None for side in (labels, index)}
    if not (numbers or (kinds in ("MM", "mm") and len(zones) == 1)):
        return None
    if numbers and len(spacing := np.unique(np.diff(labels.to_numpy(float)))) == 1:
        return index.get_indexer(labels[-1] + spacing * np.arange(1, count + 1))
    within = (labels[0] <= index) & (index <= labels[-1])
    if not labels.is_monotonic_increasing or within.sum() > len(labels):
        return np.empty(0, dtype=int)
    later = np.flatnonzero(index > labels[-1])
    return later[index[later].argsort()][:count]
