"""Codes for missing values, and flags after provisional ones."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pmsym
from pmsym.files.reader import read_columns
from tests.files.samples import A, B, file, lacking, series
from tests.files.test_formats import npz, xlsx

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K = np.arange(40)
COUNTS = np.round(100 + 100 * A)
LOST = [0, 1, 7, 20, 21, 39]


def spoilt(values, *codes, lost=LOST):
    return [codes[k % len(codes)] if k in lost else f"{x:g}" for k, x in enumerate(values)]


def census(cells, delimiter=","):
    return f"year{delimiter}U\n" + "".join(
        f"{1980 + k}{delimiter}{x}\n" for k, x in enumerate(cells)
    )


LAYOUTS = {
    "table": census,
    "spaces": lambda cells: census(cells, " "),
    "column": lambda cells: "U\n" + "\n".join(cells),
    "bare column": "\n".join,
    "row": ",".join,
    "workbook": lambda cells: xlsx(run={"year": 1980 + K, "U": cells}),
    "wide": lambda cells: f"site,{','.join(map(str, 1980 + K))}\nnorth,{','.join(cells)}\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("codes", "missing"),
    [
        (["-1"], -1),
        (["-1.0", "-9"], "-1,-9"),
        (["n.d.", "N.D."], "n.d."),
        (["-", "999"], ["-", 999]),
        (["."], "."),
        (["***", "*"], None),
    ],
)
def test_named_codes_and_stars_are_missing(layout, codes, missing):
    content = LAYOUTS[layout](spoilt(COUNTS, *codes))
    assert_array_equal(pmsym.read_series(file(content), missing=missing), lacking(COUNTS, LOST))


def test_a_ruled_line_is_no_value():
    assert_array_equal(series("*" * 30 + "\n" + "\n".join(map(str, A))), A)
    assert pmsym.read_symbols(file("*****\n0110\n1001\n")).tolist() == [0, 1, 1, 0, 1, 0, 0, 1]


def test_a_code_touches_no_label_and_no_clock():
    content = "sex,t,U\n" + "".join(
        f"{sex},{k},{x}\n" for sex in "MF" for k, x in enumerate(spoilt(A, "M", "0"))
    )
    groups = pmsym.read(file(content), by="sex", missing=["M", 0])
    assert list(groups) == ["M", "F"] and groups["M"].index.tolist() == K.tolist()
    assert_array_equal(groups["M"], lacking(A, LOST))


def test_a_code_in_single_precision():
    values = np.where(np.isin(K, LOST), -7.7, A).astype(np.float32)
    assert_array_equal(np.isnan(pmsym.read(file(npz(u=values)), missing=-7.7)), np.isin(K, LOST))


@pytest.mark.parametrize("code", ["x", "9", "-1"])
@pytest.mark.parametrize("layout", ["table", "column", "row", "run"])
def test_missing_symbols(layout, code):
    write = LAYOUTS.get(layout, " ".join if code == "-1" else "".join)
    symbols = pmsym.read_symbols(file(write(spoilt(A >= 0, code))), missing=code)
    assert_array_equal(symbols, lacking(A >= 0, LOST))


@pytest.mark.parametrize("codes", [["-1"], ["-7.5"], ["-1", "-9"]])
def test_an_unnamed_code_is_kept_and_pointed_out(codes):
    cells = spoilt(COUNTS, *codes)
    with pytest.warns(UserWarning, match=f"line 2.* 6 of the values.*--missing {','.join(codes)} "):
        assert series(census(cells)).tolist() == list(map(float, cells))


@pytest.mark.parametrize("values", [np.round(5 * A), np.sign(A), np.round(A), A + 0.75])
def test_real_negative_values_bring_no_warning(values):
    assert_array_equal(series(census(values)), values)


@pytest.mark.parametrize("flag", ["*", " *", " P", "p", " (e)", "†", "DELIMITER*", "DELIMITERP"])
@pytest.mark.parametrize("delimiter", ",\t ")
@pytest.mark.parametrize("flagged", [[0], range(37, 40), range(10, 40)])
def test_a_flag_does_not_spoil_its_row(flag, delimiter, flagged):
    flag = flag.replace("DELIMITER", delimiter)
    cells = [f"{a}{flag}" if k in flagged else a for k, a in enumerate(A)]
    assert_array_equal(series(census(cells, delimiter), "U"), A)


def test_a_flag_after_grouped_thousands():
    assert series('t,n\n0,750\n1,"2,047*"\n2,"1,445"\n3,453\n').tolist() == [750, 2047, 1445, 453]


def test_an_exponent_that_is_cut_short_is_no_flag():
    with pytest.raises(ValueError, match="line 42: '1.5e'"):
        series(census([*A, "1.5e"]))


@pytest.mark.parametrize("head", [None, 12])
def test_a_covariate_keeps_its_future(tmp_path, head):
    months = np.datetime64("2020-02") + K
    cells = spoilt(A, "", "-5", lost=range(25, 40))
    lines = (f"{m.astype('M8[D]') - 1},{b},{a}\n" for m, a, b in zip(months, cells, B, strict=True))
    (path := tmp_path / "crop.csv").write_text("date,rain,y\n" + "".join(lines))
    frame = read_columns(path, ["y"], ["rain"], None, None, -5, head)[None]
    assert_array_equal(frame["rain"], B)
    assert_array_equal(frame["y"], lacking(A, K[head or 25 :]))
