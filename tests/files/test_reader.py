import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmsym
from pmsym.files import text
from pmsym.files.arrays import as_symbols

SPELLINGS = [
    ("0", "1"),
    ("L", "R"),
    ("l", "r"),
    ("-1", "+1"),
    ("-1", "1"),
    ("false", "TRUE"),
    ("0.0", "1.0"),
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]
TITLES = ["", "# Messung für Ü\n\n", "Symbols of run 7\n"]
sequences = st.lists(st.integers(0, 1), min_size=5, max_size=80)
dressing = st.tuples(
    st.sampled_from(TITLES), st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(ENCODINGS)
)
NAN = np.nan


def read(content, **options):
    return pmsym.read_symbols(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def dressed(body, title, line_end, encoding):
    return (title + body + "\n").replace("\n", line_end).encode(encoding)


@given(
    sequences,
    st.sampled_from(SPELLINGS),
    st.sampled_from([" ", ",", ", ", ";", "\t", "\n"]),
    st.booleans(),
    dressing,
)
def test_any_flowing_text(symbols, spelling, joint, quoted, dress):
    words = [f'"{spelling[b]}"' if quoted else spelling[b] for b in symbols]
    assert read(dressed(joint.join(words), *dress)).tolist() == symbols


@given(sequences, st.sampled_from(SPELLINGS[:3]), st.integers(1, 30), dressing)
def test_any_run_of_symbols(symbols, spelling, width, dress):
    run = "".join(spelling[b] for b in symbols)
    body = "\n".join(run[k : k + width] for k in range(0, len(run), width))
    assert read(dressed(body, *dress)).tolist() == symbols


@given(
    sequences,
    st.sampled_from(SPELLINGS),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from([0, 1, 0.25]),
    st.booleans(),
    st.booleans(),
    dressing,
)
def test_any_table(symbols, spelling, joint, first, headed, index_last, dress):
    rows = [["time", "state"]] * headed + [
        [str(first + k), spelling[b]] for k, b in enumerate(symbols)
    ]
    body = "\n".join(joint.join(row[::-1] if index_last else row) for row in rows)
    assert read(dressed(body, *dress)).tolist() == symbols


@given(st.binary(max_size=200) | st.text('01LR?,; \t\n"#x-.2', max_size=60).map(str.encode))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_anything_gives_symbols_or_a_value_error(content):
    try:
        assert len(read(content)) > 0
    except ValueError as error:
        assert type(error) is ValueError and "\n" not in str(error)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (bytes([0, 1, 1, 0]), [0, 1, 1, 0]),
        ("01?10", [0, 1, NAN, 1, 0]),
        ("0,1,,NA,NaN,1,", [0, 1, NAN, NAN, NAN, 1]),
        ('b\n0\n""\n1\n', [0, NAN, 1]),
        ("t,b\n1,0\n2,\n3,1\n,\n4,1\n5,\n", [0, NAN, 1, 1, NAN]),
        ("t,b\n1,\n2,0\n3,1\n", [NAN, 0, 1]),
        (",0\n0,1\n1,1\n2,0\n3,1\n", [1, 1, 0, 1]),
        ("i,b\n0,1\n1,1\n", [1, 1]),
        ("0,0\n1,0\n1,0\n0,0\n", [0, 1, 1, 0]),
        ("t;b\n0,5;1,0\n1,0;0,0\n1,5;1,0\n", [1, 0, 1]),
        ("when,b\n2024-01-01 10:00,1\n2024-01-01 10:01,0\n2024-01-01 10:02,1\n", [1, 0, 1]),
        ("0 1 1 0 1\n1 1 0 1 0\n1 0\n", [0, 1, 1, 0, 1, 1, 1, 0, 1, 0, 1, 0]),
        ("0\nTrue\nFalse\nTrue\n", [1, 0, 1]),
        (",0\n2024-01-01,1\n2024-01-02,0\n2024-01-03,1\n", [1, 0, 1]),
        ("day,b\n2024-01-01,\n" + "2024-01-02,1\n" * 20, [NAN] + [1] * 20),
        ("1,0;0,0;1,0;1,0", [1, 0, 1, 1]),
        ('"1,0"\n"0,0"\n"1,0"\n', [1, 0, 1]),
        ("1,0,1,0", [1, 0, 1, 0]),
        ("1,0", [1, 0]),
        ('A report\n""\nstate\n1\n0\n', [1, 0]),
        ("b\n１\n0\n", [1, 0]),
        ("t,b\nNA,1\n" + "".join(f"{k},0\n" for k in range(20)), [1] + [0] * 20),
        ("0,#DIV/0!,1,#NV,1 # the end", [0, NAN, 1, NAN, 1]),
        ("Run 1, 2024-01-01 10:00:00\n0110\n", [0, 1, 1, 0]),
        ("0123" * 5, [0, 1, 2, 3] * 5),
    ],
)
@pytest.mark.filterwarnings("ignore:.*repeats a value")
def test_particular_files(content, expected):
    np.testing.assert_array_equal(read(content), expected)


def test_npy_and_columns(tmp_path):
    np.save(tmp_path / "b.npy", np.array([True, False, True]))
    assert pmsym.read_symbols(tmp_path / "b.npy").tolist() == [1, 0, 1]
    assert read("# t b\n1 0\n2 1\n3 1\n", column="b").tolist() == [0, 1, 1]
    np.testing.assert_array_equal(read("a,b\n0,1\n,\n1,0\n,\n", column="b"), [1, NAN, 0])
    table = "t,a,b\n1,0,1\n2,1,1\n3,1,0\n"
    assert read(table, column="B").tolist() == read(table, column=3).tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "empty"),
        ("# nothing\n", {}, "empty"),
        ("0101\n01x1\n", {}, "line 2, column 3: 'x'"),
        ("01x1\n0101\n", {}, "line 1, column 3: 'x'"),
        ("0101\n0121\n", {}, "line 2, column 3: '2'"),
        ("0\n1\n1\noops\n1\n", {}, "line 4, column 1"),
        ("0 -1 1", {}, "both -1"),
        ("0.31\n0.77\n0.12\n", {}, "--series"),
        ("0.31 0.77 0.12", {}, "--series"),
        ("86\n141\n95\n41\n22\n21\n32\n72\n", {}, "--series"),
        ("t,a,b\n1,0,1\n2,1,1\n3,1,0\n", {}, r"--column.*a \(symbols\), b \(symbols\)"),
        ("t,a\n1,0\n2,1\n3,1\n", {"column": "t"}, "index"),
        ("t,a\n1,0\n2,1\n3,1\n", {"column": "z"}, "no column 'z'"),
        ("t,a\n3,0\n2,1\n1,1\n", {}, "backwards"),
        ("10\n0110110110\n", {}, "count the symbols"),
        (np.array([0, 1, 1] * 10).tobytes(), {}, "8 bytes"),
        (b"PK\x03\x04....", {}, "as CSV"),
    ],
)
def test_bad_files_name_their_cause(content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


def test_a_blank_line_inside_a_column_is_pointed_out():
    with pytest.warns(UserWarning, match="line 3"):
        assert read("0\n1\n\n1\n").tolist() == [0, 1, 1]


@pytest.mark.parametrize("unit", [b"01", b"0\n1\n", b"\0\1"])
def test_an_endless_stream_is_refused(unit):
    class Endless:
        def read(self, size):
            return unit * (size // len(unit))

    with pytest.raises(ValueError, match="10 million"):
        pmsym.read_symbols(Endless())


@pytest.mark.parametrize("joint", ["", ",", "\n"])
def test_blocks_join_up(monkeypatch, paper, joint):
    monkeypatch.setattr(text, "_CHUNK", 64)
    assert np.array_equal(read(joint.join(map(str, paper))), paper)


@pytest.mark.parametrize(
    "symbols",
    [
        "LRR",
        [0, 1, 1],
        ["L", "R", "R"],
        np.array([False, True, True]),
        [-1, 1, 1],
        pd.Series([0, 1, 1], index=[9, 3, 5]),
    ],
)
def test_symbols_in_any_container(symbols):
    assert as_symbols(symbols, 2).tolist() == [0, 1, 1]


def test_missing_values_in_containers():
    for symbols in (
        [0, None, 1],
        pd.Series([False, pd.NA, True], dtype="boolean"),
        np.ma.array([0, 0, 1], mask=[0, 1, 0]),
    ):
        assert as_symbols(symbols, 2).tolist() == [0, -1, 1]
    with pytest.raises(ValueError, match="symbolize"):
        as_symbols([0.2, 0.7], 2)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("0,25\n-0,5\n0,125\n", None),
        ("0.25 -0.5 0.125", None),
        ("0\n0.25\n-0.5\n0.125\n", None),
        (
            "Rate,Analog:3\nUnits,V,,,\nSource,CH1,CH2\nSecond,Volt,Volt\n0,1.5,0.25\n1,1.1,-0.5\n2,1.3,0.125\n",
            "CH2",
        ),
        ("Zeit;U\n0,1;0,25\n0,2;-0,5\n0,3;0,125\n", None),
    ],
)
def test_series_files(content, column):
    assert pmsym.read_series(io.BytesIO(content.encode()), column).tolist() == [0.25, -0.5, 0.125]


def test_several_columns_are_read_on_one_clock_even_from_a_stream():
    text = "Jahr;Hase;Luchs;Ort\n1990;1,5;;A\n1991;2,5;7;A\n1993;3,5;8;A\n1994;;9;A\n"
    with pytest.warns(UserWarning, match="1992|skip"):
        table = pmsym.read(io.BytesIO(text.encode("utf-16")), ["luchs", "hase"])
    assert list(table) == ["Luchs", "Hase"] and list(table.index) == list(range(1990, 1995))
    assert table.fillna(0).to_numpy().T.tolist() == [[0, 7, 0, 8, 9], [1.5, 2.5, 0, 3.5, 0]]
    with pytest.raises(ValueError, match="named twice"):
        pmsym.read(io.BytesIO(b"a,b\n1.5,2\n2.5,7\n"), ["a", "A"])
