"""Cells, clocks and groups: each test stands for a kind of file."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import pmsym
from pmsym.timeseries import TimeSeries
from tests.files.samples import A, B, file, lacking, rows, series
from tests.files.test_formats import mat, npz, saved, xlsx

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
K = np.arange(40)
GAPS = [5, 6, 21]
KEPT = np.delete(K, GAPS)


def read(content, column=None, **options):
    return pmsym.read(file(content), column, **options)


def table(header, times, steps=K):
    return f"{header},U\n" + "".join(f"{times[k]},{A[k]}\n" for k in steps)


def lvm(*segments, names="X_Value\tU\tComment"):
    """Follow the files of the lvm_read project, which LabVIEW wrote."""
    top = "LabVIEW Measurement\t\nSeparator\tTab\nMulti_Headings\tYes\n***End_of_Header***\t\n"
    heading = "\t\nChannels\t1\t\nSamples\t20\t\nDate\t2016/08/23\t\nTime\t10:45:47.035\t\n"
    heading += f"X0\t0.00E+0\t\nDelta_X\t0.001\t\n***End_of_Header***\t\t\n{names}\n"
    return top + "".join(heading + segment for segment in segments)


HOURS = pd.date_range("2023-11-03 02:00", periods=40, freq="30min")
HOBO = [f"{k + 1},{HOURS[k]:%m/%d/%y %I:%M:%S %p},{A[k]},{'Logged' * (not k)},\n" for k in K]
CELLS = {
    "a bare comma in a first note": "t,U,note\n0,0.838,wet, cold\n" + rows("{k},{a},", K[1:]),
    "a line break in a note": 't,note,U\n0,"new,\nlate",0.838\n' + rows("{k},ok,{a}", K[1:]),
    "a line break in a name": 't,"U\n(spring)"\n' + rows("{k},{a}"),
    "# in a label": "site,t,U\n" + rows("Pond #2,{k},{a}"),
    "# in a name": '"#","Time (s) Run #1","U (V) Run #1"\n' + rows("{k},{t},{a}"),
    "a label that begins with #": "trap,t,U\n" + rows("#2,{k},{a}"),
    "# after a number in a label": "t,site,U\n" + rows("{k},12 #B,{a}"),
    "the USGS's formats": "# retrieved\nagency\tt\tU\n5s\t20d\t14n\n" + rows("USGS\t{k}\t{a}"),
    "numbered channels": "Date,5,10,15,20,25,U\n"
    + "".join(f"{HOURS[k]},1,2,3,4,5,{A[k]}\n" for k in K),
    "comments": "t,U # volts\n# begun\n" + rows("{k},{a} # fine, so far"),
    "; in a label": "n,U,tags\n" + rows("{k},{a},ok;{k}"),
    "Arduino's plotter": rows("U:{a},V:{b}"),
    "LabVIEW's segments": lvm(rows("{t}\t{a}", K[:20]), rows("{t}\t{a}", K[20:])),
    "those with no times": lvm(rows("\t{a}", K[:20]), rows("\t{a}", K[20:])),
    "LabVIEW's comments": lvm(rows("{t}\t{a}\tLOST LINK", K[:3]) + rows("{t}\t{a}\tOK", K[3:])),
    "Campbell's TOA5": (
        '"TOA5","Pond","CR1000","42701"\n"TIMESTAMP","RECORD","U","V"\n"TS","RN","Deg C","W/m^2"\n'
        '"","","Avg","Smp"\n' + "".join(f'"{HOURS[k]}",{k},{A[k]},{B[k]}\n' for k in K)
    ),
    "HOBO, with events": (
        '"Plot Title: pond"\n"#","Date Time, GMT-07:00","U, °C (LGR S/N: 1)","Coupler","Stopped"\n'
        + "".join([*HOBO[:9], "10,11/03/23 06:11:09 AM,,Logged,\n", *HOBO[9:]])
        + "42,11/03/23 09:52:40 PM,,,Logged\n"
    ),
    "a meter's ranges": "n,U,unit\n"
    + "".join(
        f"{k},{a * 1000:g},mV\n" if abs(a) < 0.5 else f"{k},{a},V\n" for k, a in enumerate(A)
    ),
    "Octave's text": (
        "# Created by Octave 8.4.0\n# name: note\n# type: string\n# elements: 1\n# length: 2\nok\n"
        "\n\n# name: U\n# type: matrix\n# rows: 1\n# columns: 40\n " + " ".join(map(str, A)) + "\n"
    ),
    "a sparse matrix beside": mat(U=A, S=scipy.sparse.eye(20_000, format="csc")),
    "# in a workbook": xlsx(run={"t": K, "note": ["net #2"] * 40, "U": A}),
}


@pytest.mark.parametrize("name", CELLS)
def test_cells(name):
    assert_allclose(read(CELLS[name], "U"), A, rtol=1e-15)


def test_cells_that_hold_no_value():
    cells = [
        "1.#QNAN" if k == 5 else "#SPILL!" if k == 6 else "####" if k == 21 else A[k] for k in K
    ]
    assert_array_equal(series("U\n" + "".join(f"{cell}\n" for cell in cells)), lacking(A, GAPS))
    content = "site,U\n" + rows("north,{a}", K[:5]) + ",\n" + rows("north,{a}", K[6:])
    assert_array_equal(series(content), lacking(A, [5]))


def test_a_quote_that_would_swallow_rows_is_refused():
    with pytest.raises(ValueError, match="line 4.*quote"):
        series('t,U,note\n0,0.5,\n1,0.7,\n2,0.1,"torn\n' + rows("{k},{a},", K[3:]))


def test_units_that_cannot_be_converted_are_named():
    with pytest.raises(ValueError, match="'V', 'Ohm'"):
        series("n,U,unit\n" + rows("{k},{a},V", K[:20]) + rows("{k},{a},Ohm", K[20:]))


def test_a_workbooks_numbers_are_exact_and_a_far_cell_is_nothing():
    values, book = [2.047, 750, 453, 12, 1.445, 600], openpyxl.Workbook()
    for row in ["U", *values]:
        book.active.append([row])
    book.active["XFD1048576"] = " "
    assert series(saved(book.save)).tolist() == values


def test_what_is_named_is_obeyed():
    assert_array_equal(series("v1\tI(D1)\n" + rows("{t}\t{k}"), "I(D1)"), K)
    assert_array_equal(series("year,U\n" + rows("{k},{a}"), "year"), K)


def test_every_variable_is_listed():
    runs = np.empty(2, dtype=object)
    runs[:] = [A, B]
    content = mat(runs=runs, gains=[1.5, 2, 0.3], S=scipy.sparse.eye(3, format="csc"))
    with pytest.raises(ValueError, match=r"runs\{2\} \(numbers\), gains.*S \(.*cannot use"):
        series(content)
    assert_array_equal(series(content, "runs{2}"), B)
    with pytest.warns(UserWarning, match="format 3"):
        greek = saved(np.save, np.rec.fromarrays([A, B], names="θ,u"))
    assert_array_equal(series(greek, "θ"), A)


def test_a_recording_has_its_rate_and_no_channel_is_passed_over():
    late = np.c_[np.append(np.zeros(3000), A), np.linspace(0, 1, 3040)]
    soundfile.write(sound := io.BytesIO(), late, 8000, format="RF64")
    with pytest.raises(ValueError, match="several columns"):
        read(sound.getvalue())
    with pytest.warns(UserWarning, match="cut short"):
        assert read(sound.getvalue()[:-400], 2).index[800] == 0.1


def local(start, form, zone="Europe/Berlin"):
    return pd.date_range(start, periods=40, freq="h", tz=zone).strftime(form)


SEASONS = ["winter", "spring", "summer", "autumn"]
CLOCKS = {
    "years behind a row number": ('"","brood.year"', [f"{k},{1980 + k}" for k in K], 2019),
    "winters": ("winter", [f"{1980 + k}/{(81 + k) % 100:02}" for k in K], 2019),
    "months": ("period", [f"{2019 + k // 12} M{k % 12 + 1:02}" for k in K], pd.Period("2022-04")),
    "quarters": ("period", [f"{2000 + k // 4} Q{k % 4 + 1}" for k in K], pd.Period("2009Q4")),
    "year and month": (
        "Year,Month",
        [f"{2000 + k // 12},{k % 12 + 1}" for k in K],
        pd.Period("2003-04"),
    ),
    "year and season": ("year,season", [f"{2000 + k // 4},{SEASONS[k % 4]}" for k in K], 2009.75),
    "year and quarter": (
        "year,qtr",
        [f"{2000 + k // 4},Q{k % 4 + 1}" for k in K],
        pd.Period("2009Q4"),
    ),
    "day and hour": ("day,hour", [f"{k // 4},{k % 4 * 6}" for k in K], pd.Timedelta(hours=234)),
    "a sheet's days": (
        "date,time",
        [f"{45292 + k // 4},{k % 4 * 6}:00" for k in K],
        pd.Timestamp("2024-01-10 18:00"),
    ),
    "packed weeks": ("week", [198040 + k + 48 * (k > 12) for k in K], pd.Timestamp("1981-06-29")),
    "a dotted month": (
        "month",
        [f"{2018 + k // 12}.{k % 12 + 1:02}" for k in K],
        pd.Period("2021-04"),
    ),
    "short years": ("date", [f"6/1/{50 + k}" for k in K], pd.Timestamp("1989-06-01")),
    "a time before its date": ("when", HOURS.strftime("%H:%M %Y-%m-%d"), HOURS[-1]),
    "packed hours": (
        "time",
        [1000 + k // 6 * 100 + k % 6 * 10 for k in K],
        pd.Timedelta("16:30:00"),
    ),
    "packed stamps": ("stamp", HOURS.strftime("%Y%m%d%H%M%S"), HOURS[-1]),
    "past 24 hours": ("elapsed", [f"{k}:00:00" for k in K], pd.Timedelta(hours=39)),
    "a zone": ("ds", HOURS.strftime("%d-%m-%Y %H:%M DST"), HOURS[-1]),
    "two zones": ("ds", local("2024-10-26", "%Y-%m-%d %H:%M %Z"), pd.Timestamp("2024-10-27 15:00")),
    "offsets": ("ds", local("2024-03-30", "%Y-%m-%d %H:%M%z"), pd.Timestamp("2024-03-31 15:00")),
    "spring": (
        "ds",
        local("2024-03-30", "%d.%m.%Y %H:%M CET/CEST"),
        pd.Timestamp("2024-03-31 15:00"),
    ),
    "autumn": (
        "ds",
        local("2024-11-02", "%Y-%m-%d %H:%M", "US/Eastern"),
        pd.Timestamp("2024-11-03 15:00"),
    ),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_clocks(name):
    header, times, last = CLOCKS[name]
    assert_array_equal(read(table(header, times)), A)
    with pytest.warns(UserWarning, match="3 steps are absent"):
        found = read(table(header, times, KEPT))
    assert_array_equal(found, lacking(A, GAPS))
    assert found.index[-1] == last


@pytest.mark.parametrize("rate", [8e5, 7e5, 6e5, 3e5, 44_100])
def test_rounded_times_are_not_gaps(rate):
    lines = [f"{k / rate:.6f},{A[k % 40]}\n" for k in range(60)]
    assert_array_equal(read("t,U\n" + "".join(lines)), np.resize(A, 60))
    with pytest.warns(UserWarning, match="steps are absent"):
        assert abs(len(read("t,U\n" + "".join(lines[:18] + lines[23:]))) - 60) <= 1


def test_a_total_is_no_value():
    with pytest.raises(ValueError, match="line 42.* is the total"):
        read("site,year,U\n" + rows("north,{k},{k}") + "Total,,780\n", "U")


def test_only_a_named_clock_sorts_the_rows():
    for order in (K[::-1], np.random.default_rng(0).permutation(K)):
        text = "id,year,U\n" + "".join(f"{j},{1980 + k},{A[k]}\n" for j, k in enumerate(order))
        for content in (text, npz(year=np.datetime64("2024-01-01") + order, U=A[order])):
            with pytest.raises(ValueError, match="--time"):
                read(content)
            assert_array_equal(read(content, time="year"), A)


def test_a_list_of_changes_is_pointed_out():
    times = np.random.default_rng(0).integers(1, 4, 40).cumsum() / 1000
    with pytest.warns(UserWarning, match="changes"):
        read("Time [s],Channel 0\n" + "".join(f"{t},{k % 2}\n" for k, t in enumerate(times)))


def test_a_clock_that_is_not_understood_is_named():
    with pytest.warns(UserWarning, match="column 'date'"):
        read(table("date", [f"{('early', 'late')[k % 2]} in week {k // 2}" for k in K]))


TWO = "id,year,species,U\n" + "".join(
    f"{2 * k + j},{1980 + k},{name},{own[k]}\n"
    for k in K
    for j, (name, own) in enumerate({"a": A, "b": B}.items())
)
WIDE = "".join(
    f"{name},{','.join(map(str, row))}\n"
    for name, row in {"species": 1980 + K, "a": A, "b": B}.items()
)


@pytest.mark.parametrize("content", [TWO, WIDE, WIDE.replace(",19", ",X19").replace(",20", ",X20")])
def test_groups(content):
    found = read(content, by="species")
    assert list(found) == ["a", "b"] and found["b"].index.tolist() == (1980 + K).tolist()
    assert_array_equal(found["a"], A)
    assert_array_equal(found["b"], B)


def test_groups_that_were_not_named_are_pointed_out():
    stacked = "site,U\n" + rows("north,{a}") + rows("south,{b}")
    for content, name in ((TWO, "species"), (stacked, "site")):
        with pytest.warns(UserWarning, match=f"--by {name}"):
            read(content)
    with pytest.warns(UserWarning, match="'year' repeats"):
        read('"","year","U"\n' + "".join(f"{k},{1980 + k // 3},{A[k]}\n" for k in K))
    with pytest.raises(ValueError, match="--by species"):
        read(WIDE)
    assert_array_equal(read(WIDE, "b"), B)


def test_groups_by_number_and_by_several_columns():
    content = "site,run,U\n" + rows("x,7,{a}") + rows("x,12,{b}")
    assert list(read(content, by="run")) == [7, 12]
    assert_array_equal(read(content, by=["site", "run"])["x", 12], B)


@pytest.mark.parametrize("options", [{"by": "kind"}, {"time": "when"}, {"time": "species"}])
def test_a_bad_name_is_refused(options):
    with pytest.raises(ValueError, match=repr(*options.values())):
        read(TWO, **options)


def test_symbols_need_no_other_function():
    assert read("0110\n1001\n").tolist() == [0, 1, 1, 0, 1, 0, 0, 1]
    assert read("year,side\n1980,L\n1981,R\n1982,R\n").to_dict() == {1980: 0, 1981: 1, 1982: 1}


@pytest.mark.parametrize(("header", "size"), [("minute,second", 60), ("year,visit", 3)])
def test_every_column_of_a_named_clock_counts(header, size):
    times = [
        f"{1980 + (k + 2) // size},{(k + 2) % size}" for k in range(2 * size - 2 - 5, 2 * size + 40)
    ]
    assert_array_equal(read(table(header, times, K[::-1]), time=header), A)


def test_a_named_clock_that_goes_round_is_not_sorted():
    with pytest.warns(UserWarning, match="restarts"):
        assert_array_equal(read(table("doy", (K + 345) % 365 + 1), time="doy"), A)


def test_no_clock_change_is_guessed_in_a_stated_zone():
    with pytest.warns(UserWarning, match="1 step is absent"):
        found = read(
            table("time", local("2021-03-28", "%Y-%m-%dT%H:%M:%SZ", "UTC"), np.delete(K, 2))
        )
    assert_array_equal(found, lacking(A, [2]))


def test_a_workbooks_first_error_is_a_missing_value():
    assert_array_equal(series(xlsx(run={"U": ["#DIV/0!", *A[1:]]})), lacking(A, [0]))


def test_each_group_may_have_its_own_unit():
    content = "t,kind,U,unit\n" + rows("{k},a,{a},kg") + rows("{k},b,{b},m")
    assert_array_equal(read(content, by="kind")["b"], B)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(HOURS.astype(str), name="date"),
        pd.Index((1980 + K).astype(str), name="year"),
        pd.MultiIndex.from_arrays([2000 + K // 12, K % 12 + 1], names=["year", "month"]),
        pd.date_range("2021-09-25", periods=40, freq="h", tz="Pacific/Auckland"),
    ],
)
def test_any_index_that_is_a_clock_places_a_series(index):
    assert_array_equal(TimeSeries.of(pd.Series(A, index).iloc[KEPT[::-1]]).values, lacking(A, GAPS))
