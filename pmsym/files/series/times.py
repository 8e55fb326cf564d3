"""Parsing cells as times. Of several ways to read them, the one with the evenest steps wins."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pmsym._common import Floats
from pmsym.files.tables.kinds import MONTH, PART

DAY = 86_400.0
#: A file names no zone that pandas could follow, so its times run on steadily from the first.
CLOCK_CHANGE = "across a clock change, with all times in the zone of the first row"
#: Dates of no known form are guessed one by one, which is too slow for more than these.
_MOST_GUESSES = 10_000
_MONTHS = re.findall("[a-z]{3}", MONTH)
_ORDERS = ("dates read month first", "dates read day first")
_SEASONS = {"spr": 1, "sum": 2, "aut": 3, "fal": 3, "win": 4}
#: The serial numbers that spreadsheets give to days in these years; for 1970, to its first.
_SERIAL_YEAR_1927, _SERIAL_YEAR_1970, _SERIAL_YEAR_2064 = 10_000, 25_569, 60_000
#: The lengths of packed dates, and what each may be.
_PACKED = {
    6: "%y%m%d",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
#: A camera's date, a file name's time, and a span from one time to the next, as pandas reads them.
_RESPELT = {
    r"^(\d{4}):(\d\d):(\d\d) ": r"\1-\2-\3 ",
    r"_(\d\d)-(\d\d)-(\d\d)$": r" \1:\2:\3",
    r"(:\d\d) - .*|(-\d\d)/\d{4}-.*": r"\1\2",
}
#: A time zone's name after a time, and those of summer time.
_ZONE = r"(?<=[\dMm]) +\(?(?![AP]M\b)([A-Z]{2,5}(?:/[A-Z]{2,5})?)\)?$"
_SUMMER = r"\w+DT|[CEWM]ES[TZ]|BST|DST|IST"


class Times(NamedTuple):
    """When each row was taken; NaN where that is not known."""

    ticks: Floats
    #: "number" or "year"; "date" or "elapsed", in seconds; or the code of a pandas period, as "M".
    unit: str
    #: What a reader should know of how they were read.
    remark: str = ""
    #: Whether dates had a time zone, so that they hide no change of the clocks.
    zoned: bool = False


def unevenness(ticks: Floats) -> tuple[int, int]:
    """Count the times that are unknown or repeated, and then the unusual steps."""
    known = np.unique(ticks[np.isfinite(ticks)])
    steps = np.diff(known)
    usual = np.median(steps) if len(steps) else 0.0
    return len(ticks) - len(known), int(np.sum(np.abs(steps - usual) > 0.11 * usual))


def in_seconds(instants: np.ndarray | pd.Series | pd.Index) -> Times:
    """NumPy's or pandas' dates as seconds since 1970, or their spans of time as seconds."""
    values = np.asarray(instants)
    if values.dtype.kind == "m":
        return Times(values / np.timedelta64(1, "s"), "elapsed")
    return Times(
        (values.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s"), "date"
    )


def from_numbers(numbers: Floats, unit: str | None, dated: bool = False) -> Times:
    """Read numbers as they are, as packed digits such as 20240131 or 0950, or as serial dates.

    `unit` is what the column's name says of it, and `dated` whether that name suits dates.
    """
    known = numbers[np.isfinite(numbers)]
    plain = Times(numbers, "year" if unit == "year" else "number")
    if unit not in ("step", "row", "year") and _are_serial_dates(known, dated):
        plain = _from_serial_dates(numbers)
    if unit in ("step", "row") or not len(known) or known.min() < 0:
        return plain
    candidates = [plain]
    digits = len(str(int(known.max())))
    if (known != known.round()).any():  # 2018.12 may be a month, and 2018.4 a quarter.
        for letter, places in {"M": 100, "Q": 10}.items() if 1500 < known[0] < 2200 else ():
            if np.allclose(part := numbers % 1 * places, part.round(), atol=1e-6, equal_nan=True):
                candidates += within_years(numbers // 1, part.round(), letter)
        return (
            min(candidates, key=lambda times: unevenness(times.ticks)) if candidates[1:] else plain
        )
    if digits < 8 and not unevenness(numbers)[1]:
        return plain
    if (form := _PACKED.get(max(digits, 6))) and known.min() > 10_000 and unit != "hour":
        stamps = pd.Series(np.nan_to_num(numbers).astype(np.int64).astype(str)).str.zfill(6)
        if _dates(stamps[:50], form).notna().any():
            candidates.insert(digits < 8, in_seconds(_dates(stamps, form)))
    year, part = np.divmod(numbers, 10 ** (digits - 4))
    if digits in (5, 6) and 1500 < np.nanmin(year) <= np.nanmax(year) < 2200:
        for letter in "Q" if digits == 5 else "MW":
            candidates += within_years(year, part, letter)
    if digits <= 6 and unit in ("time", "hour", None):
        candidates.append(Times(time_of_day(numbers), "elapsed"))
    return min(candidates, key=lambda times: unevenness(times.ticks))


def _are_serial_dates(numbers: Floats, dated: bool) -> bool:
    """Whether numbers are a spreadsheet's dates: by their name and size, or by following months."""
    days = np.unique(numbers)
    if len(days) < 2 or days[0] < 1 or days[-1] > _SERIAL_YEAR_2064:
        return False
    if dated and days[-1] > _SERIAL_YEAR_1927:
        return True
    if len(days) < 12 or (days % 1).any():
        return False
    dates = pd.to_datetime(_from_serial_dates(days).ticks, unit="s")
    return bool(dates.is_month_start.all() or dates.is_month_end.all())


def _from_serial_dates(days: Floats) -> Times:
    """Read days since 1900. Those since 1904, which older Macs count, cannot be told from them."""
    # Spreadsheets take 1900 for a leap year, so its first two months are a day out.
    ticks = DAY * (days + (days < 60) - _SERIAL_YEAR_1970)
    if np.median(np.diff(np.unique(ticks[np.isfinite(ticks)]))) > 30:
        ticks = np.round(ticks)  # A fraction of a day is saved with too few digits for more.
    return Times(ticks, "date", "a spreadsheet's serial dates, counted from 1900")


def time_of_day(packed: Floats) -> Floats:
    """The seconds since midnight of HHMM or HHMMSS; NaN where that is no time."""
    rest, seconds = np.divmod(packed, 100) if np.nanmax(packed) > 2400 else (packed, 0 * packed)
    hours, minutes = np.divmod(rest, 100)
    valid = (hours <= 24) & (minutes < 60) & (seconds < 60)
    return np.where(valid, 3600 * hours + 60 * minutes + seconds, np.nan)


def part_numbers(cells: pd.Series) -> Floats:
    """The number of each month, season or other part of a year, as in Feb, Q2 or 2."""
    spelt = {month: k for k, month in enumerate(_MONTHS, 1)} | _SEASONS
    digits = pd.to_numeric(cells.str.extract(r"(\d+)", expand=False))
    return digits.fillna(cells.str[:3].str.lower().map(spelt)).to_numpy(float)


def within_years(year: Floats, part: Floats, letter: str) -> Iterator[Times]:
    """Yield each way to join years with quarters (Q), months (M), weeks (W) or other parts."""
    if letter == "W":
        yield from weeks_of_years(year, part)
    elif letter in ("Q", "M"):
        per_year = 4 if letter == "Q" else 12
        part = np.where((part >= 1) & (part <= per_year), part, np.nan)
        # A year that begins in the autumn has the number of the one in which it ends.
        wraps = np.any((np.diff(year) == 0) & (np.diff(part) == 1 - per_year))
        if wraps and np.median(np.diff(part)) == 1:
            opening = part[np.argmax(np.diff(year) != 0) + 1]
            year = year - (part >= opening) * np.ptp(year).clip(0, 1)
        yield Times(per_year * (year - 1970) + part - 1, letter)
    else:
        # The parts follow each other as they do within the years of the table: winter may be first.
        levels = np.unique(part[~np.isnan(part)])
        same_year = np.diff(year) == 0
        onward = np.diff(part) * np.sign(np.nansum(np.diff(year)))
        falls = np.flatnonzero(same_year & (onward < 0))
        rotated = 0 < len(falls) < np.sum(same_year & (onward > 0)) and len(levels) > 2
        first = np.searchsorted(levels, part[falls[0] : falls[0] + 2].max()) if rotated else 0
        rank = (np.searchsorted(levels, part) - first) % len(levels)
        yield Times(year + rank / len(levels) + 0 * part, "year")


def weeks_of_years(year: Floats, week: Floats, epidemiological: bool = False) -> list[Times]:
    """Join years and weeks by each calendar of weeks, the likeliest first.

    Week 1 holds the 4th of January, and begins on a Monday in ISO 8601 and on a Sunday in the
    CDC's epidemiological (MMWR) weeks, so the two give a 53rd week to different years. Any other
    calendar is counted through: a year has 52 weeks, and a week 0 or 53 if the table shows one.
    """
    known = (week >= 0) & (week <= 53) & (year > 0) & (year < 10_000)
    year, week = np.where(known, year, 1970).astype(int), np.where(known, week, np.nan)

    def dated(days_before_thursday: int, remark: str) -> Times:
        # Days count from 1970-01-01, which was a Thursday.
        fourth = (np.stack([year, year + 1]) - 1970).astype("M8[Y]").astype("M8[D]").astype(int) + 3
        start, end = fourth - (fourth + days_before_thursday) % 7
        days = start + 7 * (week - 1)
        return Times(np.where((week >= 1) & (days < end), DAY * days, np.nan), "date", remark)

    calendars = [dated(3, ""), dated(4, "epidemiological weeks")]
    if epidemiological:
        calendars.reverse()
    if known.any():
        years = np.arange(year[known].min(), year[known].max() + 1)
        has_zero = np.isin(years, year[week == 0])
        lengths = 52 + has_zero + np.isin(years, year[week == 53])
        # A week that spans the new year is week 52 of one year or week 0 of the next.
        lengths[:-1] -= has_zero[1:] & ~np.isin(years[:-1], year[week >= 52])
        starts = np.cumsum(lengths) - lengths + has_zero
        count = starts[np.where(known, year - years[0], 0)] + week - 1
        calendars.append(Times(years[0] + count / lengths.mean(), "year"))
    return calendars


def from_text(cells: pd.Series, example: str) -> Times:
    """Read dates, periods or spans of time that are written like the `example`."""
    for form, usual in _RESPELT.items():
        if re.search(form, example):
            cells = cells.str.replace(form, usual, regex=True)
            example = re.sub(form, usual, example)
    with warnings.catch_warnings(action="ignore"):  # pandas doubts the order that it is given.
        candidates = (
            [*_periods(cells, example)] or [*_spans(cells, example)] or _instants(cells, example)
        )
    scores = [unevenness(times.ticks) for times in candidates] if len(candidates) > 1 else [(0, 0)]
    tied = [times for times, score in zip(candidates, scores, strict=True) if score == min(scores)]
    if all(np.array_equal(times.ticks, tied[0].ticks, equal_nan=True) for times in tied):
        return tied[0]._replace(remark="") if tied[0].remark in _ORDERS else tied[0]
    # 1/2, 2/2 and 3/2 are days in a row, unless they are the first days of many months.
    monthly = [t for t in tied if t.unit == "date" and len(cells) > 5 and _on_month_starts(t.ticks)]
    if monthly:
        return monthly[0]
    comparable = [times for times in tied if times.unit == tied[0].unit]
    return min(comparable, key=lambda times: np.nanmax(times.ticks) - np.nanmin(times.ticks))


def _on_month_starts(ticks: Floats) -> bool:
    return bool(np.diff(ticks).all() and pd.to_datetime(ticks, unit="s").is_month_start.all())


def _periods(cells: pd.Series, example: str) -> Iterator[Times]:
    """Yield each way to read cells as parts of years, such as 2019 M01, Dec-19 or 1980/81."""
    if re.fullmatch(rf"(?i){MONTH}[- ]\d\d", example):  # Dec-19 is a month, or a day.
        cells = cells.str[:3] + "-" + cells.str[-2:]
        yield in_seconds(_dates(cells, "%b-%y"))
        yield in_seconds(_dates("2000-" + cells, "%Y-%b-%d"))._replace(remark="in no stated year")
    year, part = r"(?P<year>\d{4})", rf"(?P<part>{PART}|\d\d?|(?<=[-/–])\d{{4}})"
    for form in (rf"(?i)^{year}[-_ :./–]*{part}$", rf"(?i)^{part}[-_ /]+{year}$"):
        if match := re.match(form, example):
            fields = cells.str.extract(form)
            word = match["part"].upper()
            years = pd.to_numeric(fields["year"]).to_numpy(float)
            parts = part_numbers(fields["part"].fillna(""))
            if word.isdigit():  # A winter, such as 1980/81.
                yield Times(np.where((years + 1 - parts) % 100 == 0, years, np.nan), "year")
            monthly = word.isdigit() or re.fullmatch(f"(?i){MONTH}", word)
            yield from within_years(
                years, parts, "M" if monthly else word.rstrip("0123456789").replace("K", "Q")
            )
            if word.isdigit():
                yield from within_years(years, parts, "W")
            return


def _spans(cells: pd.Series, example: str) -> Iterator[Times]:
    """Yield cells as elapsed time, such as 25:00:00 or 9:50 pm, if the example is one."""
    form = r"(?i)^(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))? ?([ap])?m?(?: [a-z]+)?$"
    if re.fullmatch(r"\d\d:\d\d:\d\d(\.\d+)?", example):  # The usual form has a quicker way.
        ticks = in_seconds(_dates("1970-01-01 " + cells, "ISO8601")).ticks
        if not np.isnan(ticks).any():
            yield Times(ticks, "elapsed")
            return
    if match := re.match(form, example):
        fields = cells.str.extract(form)
        days, hours, minutes, seconds = (fields[k].astype(float) for k in range(4))
        hours = hours.where(fields[5].isna(), hours % 12 + 12 * fields[5].isin(["p", "P"]))
        fraction = ("0." + fields[4].fillna("0")).astype(float)
        total = 60 * (24 * days.fillna(0) + hours) + minutes
        # Two fields with a fraction are minutes and seconds.
        total = total if match[5] and not match[4] else 60 * total + seconds.fillna(0)
        yield Times((total + fraction).to_numpy(float), "elapsed")


def _dates(stamps: pd.Series, form: str, dayfirst: bool = False) -> pd.Series:
    """Parse dates of one strptime format, with NaT for any that do not fit it."""
    stamps = stamps.str[:0] if form == "mixed" and len(stamps) > _MOST_GUESSES else stamps
    options: dict[str, Any] = {"dayfirst": dayfirst, "errors": "coerce", "utc": True}
    dates = pd.to_datetime(stamps, format=form, **options).dt.tz_localize(None)
    if (left := stamps[dates.isna()]).size and re.search(" %H|ISO", form):
        # Midnight may be written as 24:00, or left out.
        days = left.str.extract(r"^([^ T]+)([ T]24:00[:0]*)?$")
        bare = pd.to_datetime(days[0], format=form.partition(" %H")[0], **options).dt.tz_localize(
            None
        )
        dates = dates.fillna(bare + pd.to_timedelta(days[1].notna() * 1, unit="D"))
    # Two digits of a year are seldom far in the future.
    if "%y" in form:
        return dates.mask(dates.dt.year >= 2040, dates - pd.DateOffset(years=100))
    return dates


def _instants(cells: pd.Series, example: str) -> list[Times]:
    """Each way to read cells as dates: day first, month first, or year first."""
    shift: Floats | float = 0.0
    zoned = bool(re.search(r":\d\d.*(Z|[+-]\d\d(:?\d\d)?| (?!DST|[AP]M)[A-Z]{3,5})$", example))
    if ":" in example and any(
        re.search(_ZONE, str(cell)) for cell in cells[:: len(cells) // 200 + 1]
    ):
        summer = (
            cells.str.extract(_ZONE, expand=False).fillna("").str.fullmatch(_SUMMER).to_numpy(float)
        )
        cells, example = cells.str.replace(_ZONE, "", regex=True), re.sub(_ZONE, "", example)
        shift = 3600 * (summer[0] - summer)
    if offset := re.search(r":\d\d(?:\.\d+)? ?([+-])(\d\d):?(\d\d)?$", example):
        shift = float(f"{offset[1]}60") * (60 * int(offset[2]) + int(offset[3] or 0))
    changed = np.ptp(shift) or (
        offset and not cells.dropna().str.endswith(example[offset.start(1) :]).all()
    )
    remark = CLOCK_CHANGE if changed else ""
    if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.Z+-]*)?", example):
        return [Times(in_seconds(_dates(cells, "ISO8601")).ticks + shift, "date", remark, zoned)]
    # pandas can tell the form only of a date that has its century.
    full, short = re.subn(r"^(\d\d?[-/.]\w+[-/.])(\d\d)\b", r"\g<1>20\2", example)
    forms = {}
    # A tie goes to the first: month first with slashes, as in America, and else day first.
    for dayfirst in (False, True) if "/" in example[:3] else (True, False):
        dayfirst &= not re.search(r"(^| )\d{4}[-/.]", example)
        form = guess_datetime_format(re.sub(r"(?i) ?[ap]m$", "", full), dayfirst) or "mixed"
        if half := re.search(r"(?i) ?[ap]m$", full):
            form = form.replace("%H", "%I") + half[0][:-2] + "%p" if "%H" in form else "mixed"
        forms[form.replace("%Y", "%y") if short else form, dayfirst and form == "mixed"] = dayfirst
        if short and dayfirst:
            forms[re.sub(r"%d(.)%m(.)%Y", r"%y\1%m\2%d", form), False] = dayfirst
    return [
        Times(
            in_seconds(_dates(cells, *form)).ticks + shift,
            "date",
            remark or _ORDERS[dayfirst],
            zoned,
        )
        for form, dayfirst in forms.items()
        if "%Y" not in form[0] or not short
    ]
