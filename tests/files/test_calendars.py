"""Dates in several columns, weeks, serial dates, and a month to a column."""

import calendar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pmsym
from tests.files.samples import A, file, lacking
from tests.files.test_formats import xlsx

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.arange(40)


def read(times, header="", values=A, steps=None, **options):
    steps = range(len(values)) if steps is None else steps
    text = header + "\n" + "".join(f"{times[k]},{values[k]}\n" for k in steps)
    return pmsym.read(file(text), **options)


@pytest.mark.parametrize(
    ("step", "form", "time"),
    [
        ("D", "%Y,%m,%d", "1,2,3"),
        ("D", "%d,%m,%Y", "3,2,1"),
        ("D", "%d,%m,%Y", "1,2,3"),
        ("D", "%m,%d,%Y", "1,2,3"),
        ("7D", "%Y,%m,%d", "1,2,3"),
        ("6h", "%Y,%m,%d,%H", "1,2,3,4"),
        ("6h", "%Y,%m,%d,%H:%M", "1,2,3,4"),
        ("D", "%Y,%j", "1,2"),
        ("MS", "%Y,%m", "1,2"),
        ("MS", "%Y,%b", "1,2"),
        ("W-MON", "%G,%V", "1,2"),
    ],
)
@pytest.mark.parametrize("start", ["2020-12-25", "2021-01-25"])
def test_a_named_clock_of_unnamed_parts(start, step, form, time):
    dates = pd.date_range(start, periods=40, freq=step)
    options = {"column": form.count(",") + 2, "time": time}
    assert_array_equal(read(dates.strftime(form), **options), A)
    with pytest.warns(UserWarning, match="2 steps are absent"):
        series = read(dates.strftime(form), steps=np.delete(K, [3, 30])[::-1], **options)
    assert_array_equal(series, lacking(A, [3, 30]))
    index = series.index.to_timestamp() if step == "MS" else series.index
    assert index.tolist() == dates.tolist()


@pytest.mark.parametrize("header", ["", "year,visit,U", "year,period,U"])
@pytest.mark.parametrize("visits", [[3, 5, 4, 2, 6], [12, 3, 9, 16]])
def test_parts_that_make_no_calendar_gain_no_gaps(header, visits):
    times = [f"{1980 + k},{j + 1}" for k, count in enumerate(visits * 2) for j in range(count)]
    with pytest.warns(UserWarning, match="make no calendar"):
        assert_array_equal(read(times, header, steps=K[::-1], column=3, time="1,2"), A)


def epidemiological(sunday):
    wednesday = sunday + pd.Timedelta(days=3)
    return wednesday.year, (wednesday.day_of_year - 1) // 7 + 1


@pytest.mark.parametrize("year", [2013, 2014, 2015, 2020, 2025])
@pytest.mark.parametrize("form", ["{},{}", "{}{:02}", "{}-W{:02}"])
@pytest.mark.parametrize(
    ("step", "week_of"), [("W-MON", lambda day: day.isocalendar()[:2]), ("W-SUN", epidemiological)]
)
def test_weeks_by_either_calendar(year, form, step, week_of):
    days = pd.date_range(f"{year}-09-01", periods=40, freq=step)
    times = [form.format(*week_of(day)) for day in days]
    header = "year,week,U" if "," in form else "week,U"
    assert_array_equal(read(times, header), A)
    with pytest.warns(UserWarning, match="1 step is absent"):
        series = read(times, header, steps=np.delete(K, 25))
    assert_array_equal(series, lacking(A, [25]))
    assert abs(series.index[0] - days[0]) <= pd.Timedelta(days=1)


def test_a_name_tells_epidemiological_weeks():
    assert read([f"2018,{k + 1}" for k in K], "year,epiweek,U").index[0] == pd.Timestamp(
        "2017-12-31"
    )


@pytest.mark.parametrize("weeks", [range(1, 53), range(1, 54), range(53)])
def test_weeks_of_another_calendar_are_counted_through(weeks):
    times = [f"{year},{week}" for year in range(2012, 2018) for week in weeks]
    values = np.resize(A, len(times))
    assert_array_equal(read(times, "year,week,U", values), values)


def test_weeks_that_begin_at_zero():
    days = pd.date_range("2019-10-09", periods=40, freq="7D")
    assert_array_equal(read(days.strftime("%Y,%U"), "year,week,U"), A)


@pytest.mark.parametrize("name", ["weekofyear", "MMWRweek", "week_no"])
def test_small_counts_are_read_beside_a_week(name):
    times, counts = [f"{2013 + k // 52},{k % 52 + 1}" for k in K + 30], np.round(7 + 7 * A)
    assert_array_equal(read(times, f"year,{name},cases", counts), counts)


def test_small_counts_are_read_beside_a_week_of_unknown_name():
    times, counts = [f"{2013 + k // 52},{k % 52 + 1}" for k in K + 30], np.round(7 + 7 * A)
    with pytest.warns(UserWarning, match="'year' repeats"):
        assert_array_equal(read(times, "year,vecka,cases", counts), counts)
    assert_array_equal(read(times, "year,vecka,cases", counts, time="year,vecka"), counts)


@pytest.mark.parametrize(
    ("name", "step"),
    [("date", "D"), ("week", "7D"), ("Datum", "h"), ("date", "MS"), ("month", "ME"), ("t", "MS")],
)
def test_serial_dates(name, step):
    dates = pd.date_range("2021-01-31", periods=40, freq=step)
    serials = np.round((dates - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1), 6)
    with pytest.warns(UserWarning, match="2 steps are absent"):
        series = read(serials, f"{name},U", steps=np.delete(K, [3, 30]))
    assert_array_equal(series, lacking(A, [3, 30]))
    assert series.index.tolist() == dates.tolist() and "1900" in series.attrs["clock"]["remark"]


@pytest.mark.parametrize("step", ["MS", "ME"])
def test_serial_dates_from_1904_keep_their_steps(step):
    serials = (pd.date_range("2021-01-31", periods=40, freq=step) - pd.Timestamp("1904-01-01")).days
    with pytest.warns(UserWarning, match="1 step is absent"):
        assert_array_equal(read(serials, "date,U", steps=np.delete(K, 9)), lacking(A, [9]))


GRID = np.resize(A, (4, 12))
GERMAN = "Jan,Feb,Mär,Apr,Mai,Jun,Jul,Aug,Sep,Okt,Nov,Dez"


def by_month(names, delimiter=",", years=range(2011, 2015), before=""):
    body = "".join(
        f"{before}{year},{','.join(map(str, GRID[year - 2011]))},{year % 7}.5\n" for year in years
    )
    return f"{before and 'station,'}Year,{names},Annual\n{body}".replace(",", delimiter)


@pytest.mark.parametrize("delimiter", ",; ")
@pytest.mark.parametrize(
    "names",
    [",".join(calendar.month_name[1:]).upper(), GERMAN, ",".join(f"M{k:02}" for k in range(1, 13))],
)
def test_a_month_to_a_column(names, delimiter):
    series = pmsym.read(file(by_month(names, delimiter)))
    assert_array_equal(series, GRID.ravel())
    assert series.index.equals(pd.period_range("2011-01", "2014-12", freq="M"))
    assert_array_equal(pmsym.read(file(by_month(names, delimiter)), 3), GRID[:, 1])


def test_numbered_months_are_pointed_out():
    with pytest.warns(UserWarning, match="1 to 12 are read as the months"):
        series = pmsym.read(file(by_month(",".join(map(str, range(1, 13))))))
    assert_array_equal(series, GRID.ravel())


def test_months_of_stations_newest_first_and_in_a_workbook():
    content = by_month(GERMAN, years=[2014, 2012, 2011], before="Ulm,")
    with pytest.warns(UserWarning, match="12 steps are absent"):
        series = pmsym.read(file(content), by="station", time="Year")["Ulm"]
    assert_array_equal(series, lacking(GRID.ravel(), range(24, 36)))
    sheet = {"year": range(2011, 2015)} | dict(zip(calendar.month_abbr[1:], GRID.T, strict=True))
    sheet = dict(sorted(sheet.items()))  # As a pivot table orders them.
    assert_array_equal(pmsym.read_series(file(xlsx(run=sheet))), GRID.ravel())


def test_a_year_that_begins_in_october():
    series = pmsym.read(file(by_month("Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep")))
    assert_array_equal(series, GRID.ravel())
    assert series.index[0] == pd.Period("2010-10")
