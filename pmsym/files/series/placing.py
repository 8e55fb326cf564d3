"""Putting one series on its clock: choosing a time axis, ordering the rows and finding the gaps.

Whatever is wrong with the clock is refused or reported here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmsym._common import Booleans, Integers
from pmsym.files.clock import Clock
from pmsym.files.series.axes import CALENDAR, COUNT, ROW, TimeAxis
from pmsym.files.series.steps import Grid, events, grid_of, in_periods, unwrapped
from pmsym.files.series.times import Times
from pmsym.files.tokens import MOST_SYMBOLS


class Placed(NamedTuple):
    """The `rows` that are data, in time's order; the step of each; and their clock and times."""

    rows: Integers
    steps: Integers
    clock: Clock | None = None
    times: Times | None = None

    def spread(self, values: np.ndarray, gap: float) -> np.ndarray:
        """Put each value at its step, and `gap` at the steps that have none."""
        if self.rows is self.steps:
            return values
        spread = np.full(self.steps[-1] + 1, gap, dtype=values.dtype)
        spread[self.steps] = values[self.rows]
        return spread

    def head(self, count: int) -> "Placed":
        """The placement of the first `count` steps."""
        kept = self.steps < count
        clock, times = self.clock, self.times
        if clock and times and not clock.regular:
            times = times._replace(ticks=times.ticks[kept])
            known = np.flatnonzero(~np.isnan(times.ticks))
            if len(known) > 1:
                step = np.ptp(times.ticks[known]) / np.ptp(known)
                clock = replace(clock, step=float(step))
        return Placed(self.rows[kept], self.steps[kept], clock, times)


class Placing:
    """Places rows on a clock. `where` names a row by its position, and `warn` takes a warning."""

    def __init__(
        self, where: Callable[[int], str], warn: Callable[[str], None], hint: str = ""
    ) -> None:
        self.where = where
        self.warn = warn
        #: What may cure a clock that repeats itself.
        self.hint = hint or "If several series share the table, name their column with --by (by=)."

    def place(
        self, axes: list[TimeAxis], empty: Booleans, named: bool, changes: bool = False
    ) -> Placed:
        """Place rows, of which some are `empty`. Only a clock that was `named` may sort them.

        `changes` says that each row differs from the last, as in a list of a signal's edges.
        """
        rows = np.arange(len(empty))
        axes = [d._replace(times=unwrapped(d.times)) for d in axes if _varies(d)]
        axes = [axis for axis in axes if named or not _wanders(axis)]
        if not axes:
            return Placed(rows, rows)
        peers = [axis for axis in axes if axis.rank == axes[0].rank]
        main = min(
            peers, key=lambda d: (_repeats(d), _disorder(d)[0]) if named else sum(_disorder(d))
        )
        # A row with neither a time nor a value is a spacer, and one between the ticks an event.
        rows = rows[~(empty & np.isnan(main.times.ticks))]
        if named and _disorder(main)[0] and _can_be_sorted(main.take(rows)):
            rows = rows[np.argsort(main.times.ticks[rows], kind="stable")]
        if np.isnan(main.times.ticks[rows[-1]]):
            self.warn(
                f"{self._subject(main, rows[-1])} has no time for the last row, which is read."
            )
        if empty[rows].any():
            # Months differ in length, so by its date a month with no value would pass for one.
            periods, _ = in_periods(main.take(rows).times)
            rows = rows[~events(periods, empty[rows])]
        if named or len(rows) < len(empty):
            main, axes = main.take(rows), [axis.take(rows) for axis in axes]
        rising = [d for d in axes if not any(_disorder(d)) and _varies(d)]
        # Years that repeat are no fault beside a count of steps, but they are beside a row number.
        if _disorder(main)[0] or not any(d.rank <= max(main.rank, COUNT) for d in rising):
            self._report_disorder(main, rows, named)
            return Placed(rows, np.arange(len(rows)))
        grids = (
            (d, grid_of(d.times, d.name, d.rank >= COUNT or "day" in d.name.lower()))
            for d in rising
        )
        axis, grid = first = next(grids)
        if not grid.clock.regular:
            informative = (
                x
                for x in grids
                if x[1].clock.regular and (x[0].rank < ROW or x[1].steps[-1] >= len(rows))
            )
            axis, grid = next(informative, first)
        return self._fill(axis, grid, rows, changes)

    def _subject(self, axis: TimeAxis, row: int) -> str:
        """The start of a message about an axis at some row."""
        return f"{self.where(row)}: {f'the column {axis.name!r}' if axis.name else 'the index'}"

    def _report_disorder(self, axis: TimeAxis, rows: Integers, named: bool) -> None:
        """Refuse a clock that is out of order, or warn of one that comes round again."""
        steps = _steps(axis)
        later = rows[~np.isnan(axis.times.ticks)][1:]
        if not (back := steps < 0).any():
            subject = self._subject(axis, later[(steps == 0).argmax()] if len(later) else 0)
            return self.warn(f"{subject} repeats a value, and every row is read. {self.hint}")
        subject = self._subject(axis, later[back.argmax()])
        backwards = back.sum() > 2 * np.sum(steps > 0)
        if backwards or (not _repeats(axis) and back.mean() > 0.1 and back.sum() > 1):
            cure = (
                "Fill in its empty cells."
                if named
                else "Name it with --time (time=), and the rows are sorted by it."
            )
            raise ValueError(
                f"{subject} {'runs backwards' if backwards else 'is out of order'}. {cure}"
            )
        cure = "" if named else " To sort them, name the clock with --time (time=)."
        self.warn(
            f"{subject} restarts or steps back ({back.sum():,} in all), and the rows are joined as "
            f"they stand. {self.hint}{cure}"
        )

    def _fill(self, axis: TimeAxis, grid: Grid, rows: Integers, changes: bool) -> Placed:
        """Place the rows at the grid's steps, unless its gaps cannot be trusted or are too many."""
        skips = np.diff(grid.steps) - 1
        total = int(skips.sum(dtype=float))
        consecutive = Placed(rows, np.arange(len(rows)))
        subject = self._subject(axis, rows[(skips > 0).argmax() + 1])
        if changes and (np.mean(skips > 0) > 0.1 or not grid.clock.regular):
            self.warn(
                f"{subject} is uneven, and every row differs from the last, so the rows seem to be "
                "a signal's changes and not its samples. They are read as they stand. Export "
                "samples."
            )
            return consecutive
        if not axis.shows_gaps and (total or not grid.clock.regular):
            self.warn(
                f"{subject} has parts that make no calendar, so it only orders the rows. Each row "
                "is one step, and no gap is known."
            )
            return consecutive
        if total > min(10 * len(rows) + 1000, MOST_SYMBOLS - len(rows)):
            subject = self._subject(axis, rows[skips.argmax() + 1])
            self.warn(
                f"{subject} jumps by {skips.max():,} steps, too many to fill, and the rows are "
                "joined as they stand. Give each run its own file."
            )
            return consecutive
        if total:
            steps = "step is" if total == 1 else "steps are"
            self.warn(
                f"{subject} skips ahead. In all {total:,} {steps} absent, and read as missing. If "
                "the rows do follow each other, drop the column."
            )
        elif not grid.clock.regular and axis.rank == CALENDAR:
            self.warn(
                f"{subject} has no regular step, so each row is one step and no gap is known."
            )
        return Placed(rows, grid.steps, grid.clock, axis.times)


def _steps(axis: TimeAxis) -> np.ndarray:
    """The differences between successive known times."""
    ticks = axis.times.ticks
    return np.diff(ticks[~np.isnan(ticks)] if np.isnan(ticks.sum()) else ticks)


def _varies(axis: TimeAxis) -> bool:
    return bool(_steps(axis).any())


def _can_be_sorted(axis: TimeAxis) -> bool:
    """Whether an axis is merely out of order, and does not go round as the day of the year does."""
    ticks, back = axis.times.ticks, _steps(axis) < 0
    if np.isnan(ticks).any() or back.mean() > 0.6 or not np.any(_steps(axis) > 0):
        return not np.isnan(ticks).any()
    wraps = back.sum() == 1 and ticks[0] - ticks[-1] > 10 * np.median(np.diff(ticks)) > 0
    return not wraps and (back.mean() > 0.3 or _repeats(axis) <= 0.1 * len(ticks))


def _wanders(axis: TimeAxis) -> bool:
    """Whether what might have been a clock is a signal, which goes up and down."""
    steps = _steps(axis) if axis.doubtful else np.ones(1)
    return bool(np.mean(steps < 0) > 0.1 < np.mean(steps > 0))


def _disorder(axis: TimeAxis) -> tuple[int, int]:
    """Count the steps that go back, and those that stand still."""
    steps = _steps(axis)
    return int(np.sum(steps < 0)), int(np.sum(steps == 0))


def _repeats(axis: TimeAxis) -> int:
    """The number of rows whose time another row has already."""
    return int(np.sum(np.diff(np.sort(axis.times.ticks)) == 0))
