"""Joining the parts of a date or a time, where each has a column of its own."""

import re
from collections.abc import Mapping

import numpy as np

from pmsym._common import Floats
from pmsym.files.series import times as parsing
from pmsym.files.series.choice import PARTS
from pmsym.files.series.times import DAY, Times, unevenness

SECONDS = {"day": DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0, "ms": 1e-3}
#: What columns with no known names may be, in the order in which they were named.
_ORDERS = [
    ("year", "month", "day", "hour", "minute", "second"),
    ("day", "month", "year", "hour", "minute", "second"),
    ("month", "day", "year", "hour", "minute", "second"),
    ("month", "year"),
    ("year", "week"),
    ("week", "year"),
    ("year", "day", "hour", "minute", "second"),
]
_EPIDEMIOLOGICAL = re.compile(r"(?i)epi|mmwr|cdc")

#: Some times, and the name of the column or the columns that they came from.
Part = tuple[Times, str]


def joined(parts: Mapping[str, Part]) -> dict[str, Part]:
    """Refine the coarsest part by each finer one in turn. `parts` go by their units.

    Returns every stage under the unit of its finest part: for a year, a month and a day, the years,
    the months and the dates. A part that fits no stage is left out.
    """
    coarsest = ("date", "year", "month", "day", "hour", "minute")
    first = next((unit for unit in coarsest if unit in parts), None)
    if first is None:
        return {}
    stages = {first: parts[first]}
    if first == "year":  # Its name need not have said so.
        stages[first] = parts[first][0]._replace(unit="year"), parts[first][1]
    for unit in [*list(PARTS)[:-1], "time of day", "ms"]:
        if unit not in parts or unit in stages:
            continue
        stage = list(stages)[-1]
        base, base_name = stages[stage]
        if unit == "month" and "quarter" in stages:
            base = stages["year"][0]
        part, name = parts[unit]
        if times := _refined(base, stage, unit, part.ticks, name):
            stages[unit] = times, ", ".join(filter(None, (base_name, name)))
    return stages


def inferred_units(columns: list[Times], units: list[str | None]) -> list[str | None]:
    """Fill in the units of columns that were named as a clock, if they make a calendar.

    Numbers up to 12 may be months, or visits to a site. They count as months only if the
    calendar then runs on from one year to the next, or if days beside them reach a month's end.
    The guess thus invents no gap.
    """
    vague = [unit in (None, "row") for unit in units]
    if not any(vague):
        return units
    candidates = []
    for order in _ORDERS:
        guess = list(order[: len(units)])
        if units[-1] == "time of day":
            guess[-1] = "time of day"
        if len(guess) < len(units) or "year" not in guess:
            continue
        if any(not unsure and a != b for unsure, a, b in zip(vague, units, guess, strict=True)):
            continue
        parts = {unit: (times, "") for unit, times in zip(guess, columns, strict=True)}
        if _within_ranges(parts) and len(stages := joined(parts)) == len(guess):
            ticks = [times.ticks for times, _ in stages.values()]
            days = parts["day"][0].ticks if {"month", "day"} <= set(guess) else np.zeros(1)
            if np.nanmax(days, initial=0) >= 28 or _runs_on(ticks):
                candidates.append((unevenness(ticks[-1]), guess))
    return [*min(candidates, key=lambda candidate: candidate[0])[1]] if candidates else units


def _within_ranges(parts: Mapping[str, Part]) -> bool:
    """Whether each part holds only whole numbers that its unit allows."""
    ranges = {"year": (1500, 2200), "month": (1, 12), "day": (1, 31 if "month" in parts else 366)}
    for unit, (times, _) in parts.items():
        if unit == "time of day":
            continue
        least, most = ranges.get(unit) or (0, PARTS[unit])
        known = times.ticks[~np.isnan(times.ticks)]
        if (known % 1).any() or (known < least).any() or (known > most).any():
            return False
    return True


def _runs_on(stages: list[Floats]) -> bool:
    """Whether most steps into a new year, month or day are of the usual length.

    `stages` are the times of each stage of `joined`, the coarsest first.
    """
    known = ~np.isnan(stages[-1])
    ticks, rows = np.unique(stages[-1][known], return_index=True)
    steps = np.diff(ticks)
    if not len(steps):
        return False
    usual = np.abs(steps - np.median(steps)) <= 0.11 * np.median(steps)
    crossings = [np.diff(coarser[known][rows]) != 0 for coarser in stages[:-1]]
    return all(usual[crossing].mean() >= 0.5 for crossing in crossings if crossing.any())


def _refined(times: Times, stage: str, unit: str, part: Floats, name: str) -> Times | None:
    """Add a `part` in some `unit` to times whose finest part is `stage`; None if it cannot be."""
    ticks = times.ticks
    if times.unit == "year" and unit in ("quarter", "season", "month", "week"):
        if (stage != "year" and unit != "month") or not np.nanmax(part, initial=0):
            return None
        if unit == "week":
            candidates = parsing.weeks_of_years(ticks, part, bool(_EPIDEMIOLOGICAL.search(name)))
        else:
            candidates = list(parsing.within_years(ticks, part, unit[0].upper()))
        return min(candidates, key=lambda times: unevenness(times.ticks))
    if times.unit == "number" and (stage, unit) == ("month", "day"):
        year = 2000 if np.any((ticks == 2) & (part == 29)) else 2001
        ticks = 12 * (year - 1970) + ticks - 1
        times = Times(ticks, "M", "in no stated year")
    if times.unit in ("year", "M") and unit == "day" and stage in ("year", "month"):
        periods = np.nan_to_num(ticks - 1970 if stage == "year" else ticks)
        starts = parsing.in_seconds(periods.astype(f"M8[{stage[0].upper()}]")).ticks
        dates = np.where(np.isnan(ticks), np.nan, starts + DAY * (part - 1))
        return Times(dates, "date", times.remark)
    if times.unit == "number" and stage in ("day", "hour", "minute"):
        times = Times(ticks * SECONDS[stage], "elapsed")
    if times.unit not in ("date", "elapsed") or unit not in (*list(SECONDS)[1:], "time of day"):
        return None
    if stage == "date" and unit != "ms" and np.nanmax(ticks % DAY, initial=0):
        return None  # The date has its time already.
    if unit == "hour" and np.nanmax(part, initial=0) > 24:
        return times._replace(ticks=times.ticks + parsing.time_of_day(part))
    return times._replace(ticks=times.ticks + part * SECONDS.get(unit, 1.0))
