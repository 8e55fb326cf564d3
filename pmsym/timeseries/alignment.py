"""Matching what has a value for each step, such as a covariate, to the steps of the data.

There is one rule. What has labels is matched by them, as pandas would, and by the instant where
there are time zones. What has none goes with the rows as the user gave them, through any sorting
and filling of gaps. Where neither can be done, the input is refused.

Both kinds of match give *positions*: for each step, the entry that belongs to it, or −1.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Floats, Integers, Notice
from pmsym.files.clock import Clock
from pmsym.files.series.indexes import times_of
from pmsym.timeseries.labels import match_on_clock

_USE_LABELS = "Give it as a pandas Series with an index like the data's, which then places it."


class Aligned(NamedTuple):
    """Values with a last axis over the steps, NaN where there is none, and any warnings."""

    values: Floats
    notices: tuple[Notice, ...] = ()

    def warned(self, message: str) -> "Aligned":
        """The same with one more warning."""
        return self._replace(notices=(*self.notices, Notice(code="clock", message=message)))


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
    def moved(self) -> bool:
        """Whether any row is not the step of its own position, for a sorting or a gap."""
        if self.index is None or self.rows is None:
            return False
        return not np.array_equal(self.rows, range(len(self.index)))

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
            aligned = Aligned(_taken(numbers, positions[: max(n, last + 1)]))
            if self._counts_rows(index) and len(numbers) == n and (positions[:n] < 0).any():
                return aligned.warned(
                    f"{what} is as long as the data but has another index, and was matched by "
                    "that. If you mean row by row, give it with .to_numpy()."
                )
            return aligned

        aligned = self._by_row(numbers, what)
        if index is None or self.index is None or self._counts_rows(index):
            return self._warn_if_unsorted(aligned, index, what)
        message = f"{what} has labels of another kind than the data's"
        if len(index) != len(self.index):
            raise ValueError(f"{message}, and another length. {_USE_LABELS}")
        return aligned.warned(f"{message}, so they were matched row by row.")

    def future(self, given: Any, past: Floats | None, n: int, steps: int, what: str) -> Aligned:
        """The values of `given` at the `steps` that follow the n data; shape (..., steps) or less.

        With no labels it begins at the first of those steps, unless it begins with its own `past`.
        """
        index, numbers = _labels_and_numbers(given, what)
        positions = self._by_label(index, n, steps, what)
        if positions is not None and ((positions[n:] >= 0).any() or not _is_default(index)):
            return Aligned(_taken(numbers, positions[n:]))

        length = numbers.shape[-1]
        first = self._warn_if_unsorted(Aligned(numbers[..., :steps]), index, what)
        if length <= steps:
            return first
        if _begins_with(numbers, past):
            return Aligned(numbers[..., n : n + steps]).warned(
                f"{what} begins with the {n} values that were fitted, so those were skipped."
            )
        rows = n if self.labels is None else len(self.labels)
        if length < rows and (index is None or _is_default(index)):
            return first
        if self.reordered or rows < n:
            raise ValueError(
                f"{what} has {length} values that cannot be placed in time, and the data's rows "
                f"were sorted or had gaps. Give only the next {steps} values. {_USE_LABELS}"
            )
        return first.warned(
            f"{what} has {length} values and no times to match the data's, so its first {steps} "
            "were taken for the next steps. If it holds the past too, give only the future."
        )

    def _warn_if_unsorted(self, aligned: Aligned, index: pd.Index | None, what: str) -> Aligned:
        """Warn if values that were taken by position have times that are out of order."""
        times = None if index is None else times_of(index)
        if times is None or times.unit == "number" or not (np.diff(times.ticks) < 0).any():
            return aligned
        return aligned.warned(
            f"{what} is not in the order of its times, and the data have no times to match them "
            "to, so it was taken row by row. Sort it with sort_index, or give the data their times."
        )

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
        if self.index is None or rows is None or not self.moved:
            return Aligned(numbers)
        given, extra = len(self.index), len(numbers) - len(self.index)
        if extra == 0 or (extra > 0 and not self.reordered and len(numbers) < len(rows)):
            return Aligned(np.append(_taken(numbers, rows), numbers[given:]))
        if len(numbers) == len(rows) and not self.reordered:
            message = (
                f"{what} has no labels, and has {len(rows)} values for the data's {given} rows, so "
                "it is taken to have one for each step, the gaps included."
            )
            return Aligned(numbers).warned(message)
        change = "sorted by time" if self.reordered else "put on their clock, with its gaps"
        raise ValueError(
            f"{what} has {len(numbers)} values and no labels, and the data's {given} rows were "
            f"{change}, so which value goes with which step cannot be known. {_USE_LABELS}"
        )


def at_site(given: Any, site: str | None, what: str) -> Any:
    """A site's entry in a dict by site. Anything else serves all the sites."""
    if site is None or not isinstance(given, Mapping):
        return given
    by_name = {str(name): values for name, values in given.items()}
    if site not in by_name:
        raise ValueError(f"{what} has no entry for the site {site}. Give one for each site.")
    return by_name[site]


def as_pandas(given: Any) -> Any:
    """A labelled xarray vector as a Series, and a Dataset as a DataFrame. Others are left alone."""
    if hasattr(given, "data_vars"):
        if len(given.sizes) != 1:
            raise ValueError(
                f"A Dataset must have time as its one dimension, and this has {list(given.sizes)}. "
                "For several sites, give a dict with each one's Dataset under its name."
            )
        return given.reset_coords(drop=True).to_dataframe()
    if getattr(given, "ndim", None) == 1 and len(getattr(given, "indexes", ())) == 1:
        return given.to_series()
    return given


def has_labels(given: Any) -> bool:
    """Whether something has an index of its own, by which it could be matched to the data."""
    index = getattr(as_pandas(given), "index", None)
    return isinstance(index, pd.Index) and not _is_default(index)


def _labels_and_numbers(given: Any, what: str) -> tuple[pd.Index | None, Floats]:
    """The labels of the last axis, if it has any, and floats with NaN for whatever is masked."""
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    index = given.index if isinstance(given, pd.Series) else None
    if hasattr(given, "indexes") and given.ndim:
        # A forecast's `step` counts from the last datum, and names no step of the data.
        index = None if given.dims[-1] == "step" else given.indexes.get(given.dims[-1])
    try:
        if isinstance(given, pd.Series):
            return index, given.to_numpy(float, na_value=np.nan)
        return index, np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers. Code a category as 0 and 1.") from None


def _is_default(index: pd.Index | None) -> bool:
    return index is not None and index.name is None and index.equals(pd.RangeIndex(len(index)))


def _begins_with(numbers: Floats, past: Floats | None) -> bool:
    """Whether the first row of `numbers` starts with `past`, apart from any holes in it."""
    start = numbers.reshape(-1, numbers.shape[-1])[0]
    if past is None or len(start) < len(past):
        return False
    start = start[: len(past)]
    known = ~np.isnan(start)
    return bool(known.any()) and np.allclose(start[known], past[known], rtol=1e-6, atol=0)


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
