"""Tables as instruments and programs lay them out. A warning that is not expected fails."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pmsym
from tests.files.samples import INPUTS, A, B, lacking, rows, series, symbols

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("trailing_comma_shifts_names.csv", "CH1", A),
        ("preamble_number_read_as_sample.csv", None, A),
        ("one_row_trailing_comma.csv", None, A),
        ("channel_named_1.csv", None, A),
        ("channel_named_1.csv", "1", A),
        ("numbered_channels.csv", "1", A),
        ("numbered_channels.csv", 2, B),
        ("key_value_preamble_with_header.csv", "CH1", A),
        ("preamble_as_wide_as_rows.csv", 2, A),
        ("preamble_as_wide_as_rows.csv", "U2 (V)", B),
        ("preamble_as_wide_as_rows.csv", "U2", B),
        ("preamble_as_wide_as_rows.csv", "CH 1", A),
        ("header_wider_than_rows.csv", "CH2", B),
        ("labview_names.lvm", "U1", A),
        ("labview_short.lvm", 2, A[:8]),
    ],
)
def test_series_files(name, column, expected):
    assert_array_equal(pmsym.read_series(INPUTS / name, column), expected)


def test_rows_that_end_in_a_delimiter_keep_their_names():
    found = pmsym.read_symbols(INPUTS / "trailing_comma_shifts_names_symbols.csv", "D0")
    assert_array_equal(found, A >= 0)


def test_skipped_rows_are_missing():
    with pytest.warns(UserWarning, match="line 12.* 3 steps are absent"):
        found = pmsym.read_symbols(INPUTS / "skipped_index_rows.csv")
    assert_array_equal(found, lacking(A >= 0, [10, 11, 25]))


def test_thousands():
    found = pmsym.read_series(INPUTS / "thousands_separator.csv")
    assert found[:5].tolist() == [750, 2047, 1445, 2378, 453] and len(found) == 40


def test_newest_first():
    with pytest.raises(ValueError, match="line 3.*backwards"):
        pmsym.read_series(INPUTS / "newest_first_dates.csv")


def test_stacked_runs():
    with pytest.warns(UserWarning, match="line 22.*restarts"):
        assert_array_equal(
            pmsym.read_series(INPUTS / "stacked_runs.csv", "count"), [*A[:20], *B[:20]]
        )


def test_a_mistyped_first_symbol():
    with pytest.raises(ValueError, match="line 2"):
        pmsym.read_symbols(INPUTS / "first_cell_dropped.csv")


def test_an_overload():
    with pytest.warns(UserWarning, match=r"line 22, value 21: 9.9e\+37"):
        assert_array_equal(pmsym.read_series(INPUTS / "overload_value.csv"), lacking(A, [20]))


NOTES = ["Record Length,4.0e+01", "Sample Interval,1e-03", "Trigger Point,20", ",", "Source,CH1"]
LAYOUTS = {
    "notes beside the rows": (
        "".join(rows((NOTES + [","] * 35)[k] + ",,  {t:.6f},  {a},", [k]) for k in range(40)),
        [None, "CH1", 5],
    ),
    "padded preamble": (
        "Model,MSO,\nGain,5,2\nLabel,,\n,,\nTIME,CH1,CH2\n" + rows("{t},{a},{b}"),
        ["ch1", 2],
    ),
    "settings and no header": ("Gain,5,2\n" + rows("{t},{a},{b}"), [2]),
    "settings and no index": ("Gain,5\n" + rows("{a},{b}"), [1]),
    "numbers above the header": ("40,0.001\nTime,CH1\n" + rows("{t},{a}"), [None, "CH1"]),
    "long preamble": ("Setting,1\n" * 3000 + "t,U\n" + rows("{t},{a}"), [None, "U"]),
    "channels out of order": ("x-axis,3,2\nsecond,Volt,Ampere\n" + rows("{t},{b},{a}"), [2]),
    "start and increment": (
        "X,CH1,Start,Increment,\nSequence,Volt,-1e-3,5e-6\n" + rows("{k},{a},"),
        [None, "CH1"],
    ),
    "settings in the header": ("CH1V,t0 = -1e-3, tInc = 5e-6,\n" + rows("{a},,"), [None, "CH1V"]),
    "no time, and a comment": (
        "Channels\t1\t\nX_Value\tU\tComment\n"
        + rows("\t{a}\tbegun", [0])
        + rows("\t{a}", range(1, 40)),
        [None, "U"],
    ),
    "decimal commas": (
        ("Delta_X\t0.001\nX_Value\tU\tComment\n" + rows("{t:.3f}\t{a:.3f}")).replace(".", ","),
        [None, "U"],
    ),
    "units after spaces": ("Time (s)  U (V)  I (A)\n" + rows("{t} {a} {b}"), ["U", "U (V)"]),
    "a commented header": ("# time u v\n" + rows("{t} {a} {b}"), ["u"]),
    "a name that ends in #": ("Sample #,U,I\n" + rows("{k},{a},{b}"), ["U"]),
    "R's table": ('"x" "y"\n' + rows('"{k}" {a} {b}'), ["x"]),
    "R's vector": ('"x"\n' + rows('"{k}" {a}'), [None, "x"]),
    "R's csv": ('"","time","x"\n' + rows('"{k}",{t},{a}'), [None, "x"]),
    "a last name left out": ("Time,U\n" + rows("{t},{a},{b}"), ["U"]),
    "pandas, unnamed": (pd.DataFrame(np.c_[B, A]).to_csv(), ["1"]),
    "pandas, with no index": (pd.DataFrame(np.c_[A, B]).to_csv(index=False), ["0"]),
    "numbers for names": ("1,2\nVolt,Volt\n" + rows("{b},{a}"), ["2"]),
    "settings beside the unit": ("CH1,Start,Increment,\nVolt,-1e-3,5e-6\n" + rows("{a},"), [None]),
    "names that differ in case": ("t,T\n" + rows("{t},{a}"), ["T"]),
    "settings above labels": ("Gain,5\nsite,U,\n" + rows("north,{a},"), [None]),
    "every cell quoted": (rows('"north","{a}"'), [None, 2]),
    "labels": ("site,U\n" + rows("north field,{a}"), [None, "U"]),
    "one column under settings": ("Points,40\nRate: 1000\nU\n" + rows("{a}"), [None, "U"]),
    "one column and its unit": ("CH1\nVolt\n" + rows("{a}"), [None, "CH1"]),
    "decimal commas under a setting": ("Points,40\n" + rows("{a}").replace(".", ","), [None]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name):
    content, columns = LAYOUTS[name]
    for column in columns:
        assert_array_equal(series(content, column), A)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_short_table_under_a_long_preamble(count):
    content = "Gain,1,2\n" * 30 + "Time,U,I\n" + rows("{t},{a},{b}", range(count))
    assert_array_equal(series(content, "I"), B[:count])


def test_a_position_among_numbered_channels_is_pointed_out():
    with pytest.warns(UserWarning, match="no column named 3.*name is 2"):
        assert_array_equal(pmsym.read_series(INPUTS / "numbered_channels.csv", 3), B)


@pytest.mark.parametrize(
    "counts",
    [
        [2, 87, 0, 12, 174, 0, 0, 1],
        [0, 3, 1, 0, 0, 2],
        [0, 10, 1, 11, 100, 10],
        [1, 2, 4, 9, 17, 40],
    ],
)
def test_counts_beside_a_time(counts):
    content = "time,count\n" + "".join(f"{k},{count}\n" for k, count in enumerate(counts, 1))
    assert series(content).tolist() == series(content, "count").tolist() == counts


def test_counts_that_are_passed_over_are_pointed_out():
    content = "t,count,U\n" + "".join(f"{k},{k * k % 11},{a}\n" for k, a in enumerate(A))
    with pytest.warns(UserWarning, match="count holds numbers too"):
        assert_array_equal(series(content), A)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", ["{0},{1}\n", "{1}\n"])
def test_a_slow_signal_is_no_index(sign, form):
    signal = sign * np.sin(np.arange(12_000) / 1700)
    assert_array_equal(series("".join(form.format(*row) for row in enumerate(signal))), signal)


def test_a_first_value_of_zero_is_kept_under_a_name():
    assert series("U\n0\n0.25\n-0.5\n").tolist() == [0, 0.25, -0.5]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("750\n2,047\n1,445\n453\n", [750, 2047, 1445, 453]),
        ("750\n2 047\n1 445\n453\n", [750, 2047, 1445, 453]),
        ('t,n\n0,"1,204.5"\n1,3.5\n2,"2,000,000"\n', [1204.5, 3.5, 2e6]),
        ("t;n\n0;1.204,5\n1;3,5\n2;1'500\n", [1204.5, 3.5, 1500]),
        ("t;n\n0;1,204\n1;3,500\n2;1,500\n", [1.204, 3.5, 1.5]),
        ("0,84\n0,26\n0,87\n", [0.84, 0.26, 0.87]),
    ],
)
def test_commas_in_numbers(content, expected):
    assert series(content).tolist() == expected


def test_a_comma_that_could_be_either_is_pointed_out():
    with pytest.warns(UserWarning, match="line 2: '1,204' is read as 1.204"):
        assert series('t,n\n0,"1,204"\n1,"3,500"\n2,"1,500"\n').tolist() == [1.204, 3.5, 1.5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("U\nO.838\n" + rows("{a}"), "line 2: 'O.838'"),
        ("time,U\n" + rows("{t},"), "no column that could be meant"),
        ("time,U\n", "holds no values"),
        ("0.8x\n" + rows("{a}"), "line 1: '0.8x'"),
        ("U\nabout 0.8\n" + rows("{a}"), "line 2: 'about 0.8'"),
        ("t,U\n-0.001,oops\n" + rows("{t},{a}"), "line 2: 'oops'"),
        ("t,U\n" + rows("{k},{a}") + "Mean,0.2\n", "line 42: 'Mean'"),
        ("t,U\n" + rows("{k},{a}") * 2 + "t,U\n" + rows("{k},{a}"), "line 82: 'U'"),
        ("t,U\n" + rows("{k},{a} V"), "in U, the likeliest, line 2 holds '0.838 V'"),
        ("t,site,U\n0,a,0.5\n1,a,high\n2,b,0.1\n3,b,low\n", "line 3 holds 'high'"),
        ("t,n\n0,750\n1,2,047\n2,1,445\n3,2,378\n4,453\n", "line 3 has 3 cells"),
        ("t,U\n" + rows("{k},{a:.3f}").replace(".", ","), "line 2 has 3 cells"),
        ("t;n\n0;750\n1;2.047\n2;1.445\n3;453\n", "line 3.*thousands"),
    ],
)
def test_bad_tables_name_their_cell(content, cause):
    with pytest.raises(ValueError, match=cause):
        series(content)


def test_a_spoilt_column_of_symbols_names_its_cell():
    with pytest.raises(ValueError, match="line 3 holds 'yes'"):
        symbols("t,b\n0,1\n1,yes\n2,no\n3,0\n")


@pytest.mark.parametrize("head", ["U\nerror\n", "about 0.8\n"])
def test_a_doubtful_heading_is_pointed_out(head):
    with pytest.warns(UserWarning, match="taken for a heading"):
        assert_array_equal(series(head + rows("{a}")), A)


def test_two_symbols_in_one_cell_are_pointed_out():
    with pytest.warns(UserWarning, match="line 2: '10'"):
        assert_array_equal(symbols("b\n10\n" + rows("{s}")), [1, 0, *(A >= 0)])


def test_a_mistyped_first_time_keeps_its_row():
    with pytest.warns(UserWarning, match="line 2: 'O'"):
        assert_array_equal(series("t,U\nO,0.838\n" + rows("{k},{a}", range(1, 40))), A)


def test_a_count_above_the_values_is_pointed_out():
    with pytest.warns(UserWarning, match="line 1.*number of values"):
        assert_array_equal(series("40\n" + rows("{a}"))[1:], A)
