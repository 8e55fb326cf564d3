"""Where rows stand on a clock that runs forwards: whether it is regular, and what it skips."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pmsym._common import Booleans, Floats, Integers
from pmsym.files.clock import Clock
from pmsym.files.series.times import CLOCK_CHANGE, DAY, Times, in_seconds, unevenness

#: The relative error that rounding or jitter may leave in a regular clock's step; and in a date's.
_TOLERANCE, _DATE_TOLERANCE = 0.1, 0.2
#: Between them these places change their clocks on the days on which most others do.
_ZONES = (
    "Europe/Berlin",
    "America/New_York",
    "Europe/London",
    "Europe/Helsinki",
    "Australia/Sydney",
)


class Grid(NamedTuple):
    """A clock, and each row's step on it. Rows at uneven times just follow each other."""

    clock: Clock
    steps: Integers


def unwrapped(times: Times) -> Times:
    """Undo what makes a clock jump though time does not: midnight, and summer time."""
    if times.unit not in ("date", "elapsed"):
        return times
    ticks = times.ticks
    known = np.flatnonzero(~np.isnan(times.ticks))
    steps = np.diff(ticks[known])
    shuffled = min(np.sum(steps < 0), np.sum(steps > 0)) > 0.3 * len(steps)
    if times.unit == "elapsed" and len(steps) and np.nanmax(ticks) <= DAY and not shuffled:
        turns = np.zeros(len(ticks))
        turns[known[1:]] = -np.floor(steps / DAY + 0.4999)
        return times._replace(ticks=ticks + DAY * turns.cumsum())
    if (
        times.unit == "date"
        and not times.zoned
        and len(steps)
        and (np.abs(steps - np.median(steps)) == 3600).any()
    ):
        local = pd.to_datetime(np.round(ticks * 1e6), unit="us")
        for zone in _ZONES:
            summer = np.append(True, ticks[1:] > np.fmax.accumulate(ticks)[:-1])
            moved = in_seconds(
                local.tz_localize(zone, ambiguous=summer, nonexistent="NaT").tz_convert(None)
            ).ticks
            before, after = (np.sum(np.diff(x[known]) != np.median(steps)) for x in (ticks, moved))
            if after < before and np.isnan(moved).sum() == len(ticks) - len(known):
                return Times(moved - moved[known[0]] + ticks[known[0]], "date", CLOCK_CHANGE)
    return times


def events(times: Times, empty: Booleans) -> Booleans:
    """Which of the `empty` rows lie between the ticks of the others, as a logger's events do."""
    ticks = times.ticks
    taken = ticks[~empty & ~np.isnan(ticks)]
    if (
        len(taken) < 3
        or (np.diff(taken) <= 0).any()
        or not (unit := np.nanmedian(np.diff(ticks))) > 0
    ):
        return np.zeros(len(ticks), dtype=bool)
    unit = unit if np.median(np.diff(taken)) > 1.5 * unit else np.median(np.diff(taken))
    after = np.clip(np.searchsorted(taken, ticks), 1, len(taken) - 1)
    apart = np.minimum(np.abs(ticks - taken[after - 1]), np.abs(ticks - taken[after])) / unit
    regular = unevenness(taken)[1] <= 0.3 * len(taken)
    crowded = empty & regular & (apart < 0.5)
    between = crowded | (empty & regular & (np.abs(apart - np.round(apart)) > _TOLERANCE))
    rest = times._replace(ticks=ticks[~between & ~np.isnan(ticks)])
    if (np.diff(rest.ticks) > 0).all() and not grid_of(rest, "", False).clock.regular:
        # An uneven clock shows no gaps, so a row that has room for a step is all that marks one.
        return crowded | (between & (taken[after] - taken[after - 1] < 1.5 * unit))
    return between


def grid_of(times: Times, name: str, counts: bool) -> Grid:
    """The grid of times that rise. If the clock `counts` things, whole steps are never rounded."""
    times, anchor = in_periods(times)
    if np.ptp(gaps := np.diff(times.ticks)) < 1e-3 * gaps[0]:
        start, step = float(times.ticks[0]), float(np.ptp(times.ticks) / len(gaps))
        clock = Clock(name, times.unit, start, step, True, anchor, times.remark)
        return Grid(clock, np.arange(len(gaps) + 1))
    rows = np.flatnonzero(~np.isnan(times.ticks))
    ticks = times.ticks[rows]
    remark = times.remark
    gaps = np.diff(ticks)
    apart = np.diff(rows)  # More than 1 where rows with no time lie between.
    whole = times.unit not in ("date", "elapsed") and not (gaps % 1).any()
    if whole and (times.unit != "number" or (counts and np.mean(gaps == 1) >= 0.4)):
        multiples: Floats | None = gaps / np.gcd.reduce(gaps.astype(np.int64))
    elif (
        not (counts and whole)
        and (multiples := _multiples_if_rounded(gaps, times.unit)) is not None
    ):
        remark = "at rounded times"
    else:
        multiples = _multiples(gaps, apart, _DATE_TOLERANCE if times.unit == "date" else _TOLERANCE)
    shifts = np.zeros(len(times.ticks), dtype=np.int64)
    if multiples is not None:
        shifts[rows[1:]] = np.maximum(np.minimum(multiples, 1e15) - apart, 0)
    steps = np.arange(len(shifts)) + shifts.cumsum()
    step = float((ticks[-1] - ticks[0]) / (steps[rows[-1]] - steps[rows[0]]))
    start = float(ticks[0] - step * steps[rows[0]])
    return Grid(Clock(name, times.unit, start, step, multiples is not None, anchor, remark), steps)


def in_periods(times: Times) -> tuple[Times, str]:
    """Dates as months or years if they are that far apart, since those differ in length.

    Also returns the `Clock.anchor`, which says whether the dates begin or end their months.
    """
    ticks = times.ticks
    if (
        times.unit != "date"
        or np.isnan(ticks).any()
        or not (usual := np.median(np.diff(ticks))) >= 27.9 * DAY
    ):
        return times, ""
    dates = pd.to_datetime(np.round(ticks), unit="s")
    months = (12 * (dates.year - 1970) + dates.month - 1).to_numpy(float)
    anchor = "start" if dates.is_month_start.all() else "end" if dates.is_month_end.all() else ""
    if not anchor and usual > 300 * DAY and np.diff(dates.year).all():
        return Times(dates.year.to_numpy(float), "year", times.remark), ""
    weekly = not (anchor or (np.diff(ticks) % (7 * DAY)).any())
    if not weekly and np.diff(months).all() and unevenness(months)[1] <= unevenness(ticks)[1]:
        return Times(months, "M", times.remark), anchor
    return times, ""


def _multiples_if_rounded(gaps: Floats, unit: str) -> Floats | None:
    """Count the steps from each row to the next, if the times have too few digits to show one.

    Steps then differ by one in the last digit, and the rarer kind comes at even intervals.
    """
    short = gaps.min()
    digit = 10.0 ** np.round(np.log10(np.min(gaps[gaps > 1.001 * short] - short, initial=1e300)))
    digit = 60.0 if unit != "number" and short >= 60 and not (gaps % 60).any() else digit
    long = np.abs(gaps - short - digit) < 0.01 * digit
    usual = gaps < short + 1.01 * digit
    rare = np.flatnonzero(long if 2 * long.sum() < usual.sum() else usual & ~long)
    if (
        len(rare) < 5
        or usual.mean() < 0.8
        or (unit != "number" and digit not in (1, 60) and digit > 1)
    ):
        return None
    unbroken = np.diff(np.cumsum(~usual)[rare]) == 0
    spaces = np.diff(rare)[unbroken]
    # A time that falls just between two digits may be rounded either way.
    even = len(spaces) > 2 and np.ptp(spaces) <= 1 + (len(spaces) > 6)
    margin = max(rare[0], len(gaps) - 1 - rare[-1])
    reaches = even and margin <= (2 if usual.all() else 4) * spaces.max()
    return np.where(usual, 1, np.round(gaps / gaps[usual].mean())) if reaches else None


def _multiples(gaps: Floats, apart: Integers, tolerance: float) -> Floats | None:
    """Count the steps from each row to the next; None if the clock is irregular."""
    each = gaps / apart
    for unit in (np.quantile(each, 0.5, method="lower"), each.min()):
        single = np.abs(each - unit) <= tolerance * unit
        multiples = gaps / each[single].mean()
        residuals = np.abs(multiples - np.round(multiples))
        # A clock that keeps time closely may come back from a pause between two ticks.
        steady = single.mean() >= 0.9 and np.ptp(each[single]) < 0.01 * unit
        most = single.mean() >= 0.7 or (~single).sum() == 1 < len(each) - 1
        fits = (most and residuals.max() <= 1.5 * tolerance) or (
            single.mean() >= 0.4 and residuals.max() < 1e-3
        )
        if steady or (fits and (np.round(multiples) >= apart).all()):
            return np.round(multiples)
    return None
