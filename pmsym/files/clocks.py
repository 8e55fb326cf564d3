"""What a table's index or clock says about its rows: their order, and any that are absent."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym.files.columns import Column, clock_rank
from pmsym.files.tokens import MOST_SYMBOLS

_DAY = 86_400.0
#: How far a regular clock's step may be off, through rounding, jitter or the lengths of months.
_SLACK = 0.1
#: Dates of no known form are guessed one by one, which is too slow for more than these.
_MOST_GUESSES = 10_000


class Clock(NamedTuple):
    """A column that says when, and its readings: one row for each way in which it can be read."""

    column: Column
    readings: Floats


def seconds(cells: list[str], example: str) -> Floats:
    """Return dates or times in seconds, with a row for each order of day, month and year.

    A cell that is not written like the `example` gives NaN.

    Examples
    --------
    >>> np.diff(seconds(["01/02/2024", "02/02/2024"], "01/02/2024")).ravel() / 86400
    array([31.,  1.])
    """
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    stamps = pd.Series([cell.strip() for cell in cells], dtype=object)
    if re.match(r"\d+:", example):
        stamps, example = "2000-01-01 " + stamps.str.replace(",", "."), f"2000-01-01 {example}"

    def read(form: str, dayfirst: bool = False) -> Floats:
        if form == "mixed" and len(cells) > _MOST_GUESSES:
            return np.full(len(cells), np.nan)
        times = pd.to_datetime(stamps, format=form, dayfirst=dayfirst, errors="coerce", utc=True)
        instants = times.dt.tz_localize(None).to_numpy("datetime64[us]")
        return (instants - np.datetime64(0, "us")) / np.timedelta64(1, "s")

    with warnings.catch_warnings(action="ignore"):  # pandas doubts the order that it is given.
        if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.Z+-]*)?", example):
            return np.stack([read("ISO8601")] * 2)
        # pandas can tell the form only of a date that has its century.
        full, short = re.subn(r"^(\d\d?[-/.]\w+[-/.])(\d\d)\b", r"\g<1>20\2", example)
        readings = []
        for dayfirst in (False, not re.match(r"\d{4}", example)):
            form = guess_datetime_format(full, dayfirst) or "mixed"
            readings.append(read(form.replace("%Y", "%y") if short else form, dayfirst))
        if short:
            readings.append(read(re.sub(r"%d(.)%m(.)%Y", r"%y\1%m\2%d", form)))
        return np.stack(readings)


def steps_of(clocks: Sequence[Clock], source: str, place: Callable[[int], str]) -> Integers | None:
    """Check the order of the rows, and find the steps that a regular clock skips.

    Parameters
    ----------
    clocks
        The table's clocks, the surest first.
    source
        The file's name.
    place
        Says where the row at a given position stands in the file.

    Returns
    -------
    ndarray or None
        The step of each row, from 0; None if no step is absent.

    Examples
    --------
    >>> clock = Clock(Column("index"), np.array([[5.0, 6, 7, 9, 10]]))
    >>> with warnings.catch_warnings(action="ignore"):
    ...     steps_of([clock], "run.csv", str)
    array([0, 1, 2, 4, 5])
    """
    ordered, repeat = False, None
    for column, readings in clocks:
        times = _as_calendar(max(readings, key=_merit) if len(readings) > 1 else readings[0])
        rows = np.flatnonzero(np.abs(times) < 1e30)
        steps, rows_apart = np.diff(times[rows]), np.diff(rows)
        if column.kind == "dates" and re.match(r"\d+:", column.cells[-1][1]):
            steps = (steps + _DAY / 2) % _DAY - _DAY / 2  # A time of day goes round at midnight.
        back, onward = steps < 0, steps > 0
        signal = column.kind == "trend" and min(back.sum(), onward.sum()) > 0.1 * len(steps)
        if not steps.any() or signal or (ordered and back.any()):
            continue
        if back.any():
            said = f"{source}, {place(rows[back.argmax() + 1])}: {_title(column)}"
            if back.sum() > 2 * onward.sum():
                raise ValueError(f"{said} runs backwards. Sort the rows oldest first.")
            warnings.warn(
                f"{said} restarts or steps back ({back.sum():,} in all), and the rows are joined "
                "as they stand. If the file holds several runs, give each its own file; else sort "
                "the rows.",
                stacklevel=2,
            )
            return None
        ordered = True
        if onward.all():
            repeat = ""
        elif repeat is None:
            repeat = f"{source}, {place(rows[onward.argmin() + 1])}: {_title(column)}"
        if (absent := _absent(steps, rows_apart, column)) is not None:
            _note_repeat(repeat)
            return _spread(absent, rows, len(times), f"{source}, {{}}: {_title(column)}", place)
    _note_repeat(repeat)
    return None


def _title(column: Column) -> str:
    return f"the column {column.name!r}" if column.name else "the index"


def _note_repeat(said: str | None) -> None:
    if said:
        warnings.warn(
            f"{said} repeats a value, and every row is read. If a row is doubled, or several "
            "series share the file, keep one.",
            stacklevel=3,
        )


def _merit(times: Floats) -> tuple[int, float]:
    """Prefer the reading of dates that makes sense of the most, and then the more even one."""
    steps = np.diff(times[np.isfinite(times)])
    usual = np.median(steps) if len(steps) else 0.0
    return len(steps), float(np.sum(np.abs(steps - usual) <= _SLACK * abs(usual)))


def _as_calendar(times: Floats) -> Floats:
    """Count days or months where the numbers are dates, such as 20240131, which jump."""
    for scale in (100, 1):
        if len(times) and times.min() >= 180_001 * scale and times.max() < 220_000 * scale:
            stamp, day = np.divmod(times.astype(np.int64), scale)
            year, month = np.divmod(stamp, 100)
            if (times % 1 == 0).all() and month.min() >= 1 and month.max() <= 12 and day.max() < 32:
                months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
                return (months.astype("datetime64[D]").astype(np.int64) + day).astype(float)
    return times


def _absent(steps: Floats, rows_apart: Integers, column: Column) -> Integers | None:
    """Count the steps that are absent after each row; None if the clock is irregular."""
    each = steps / rows_apart
    counter = clock_rank(column.name) == 1 and each.min() == 1 and (steps % 1 == 0).all()
    unit = 1.0 if counter else np.quantile(each, 0.5, method="lower")
    single = np.abs(each - unit) <= _SLACK * unit
    if not unit or not (
        single.mean() >= (0.4 if counter else 0.7) or (~single).sum() == 1 < len(each) - 1
    ):
        return None
    multiples = np.minimum(steps / each[single].mean(), 1e15)
    absent = np.round(multiples).astype(np.int64) - rows_apart
    # A clock that keeps time closely may come back from a pause between two ticks.
    steady = single.mean() >= 0.9 and np.ptp(each[single]) < 0.01 * unit
    whole = np.abs(multiples - np.round(multiples)) <= 1.5 * _SLACK
    return np.maximum(absent, 0) if steady or (whole.all() and absent.min() >= 0) else None


def _spread(
    absent: Integers, rows: Integers, count: int, said: str, place: Callable[[int], str]
) -> Integers | None:
    if not absent.any():
        return None
    total = int(absent.sum(dtype=float))
    if total > min(10 * count + 1000, MOST_SYMBOLS - count):
        warnings.warn(
            f"{said.replace('{}', place(rows[absent.argmax() + 1]), 1)} jumps by "
            f"{absent.max():,} steps, too many to fill, and the rows are joined as they stand. "
            "If the file holds several runs, give each its own file.",
            stacklevel=3,
        )
        return None
    warnings.warn(
        f"{said.replace('{}', place(rows[(absent > 0).argmax() + 1]), 1)} skips ahead. In all "
        f"{total:,} {'step is' if total == 1 else 'steps are'} absent, and read as missing. If "
        "the rows do follow each other, take that column out.",
        stacklevel=3,
    )
    shifts = np.zeros(count, dtype=np.int64)
    shifts[rows[1:]] = absent
    return np.arange(count) + shifts.cumsum()
