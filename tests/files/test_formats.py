import io
import struct
import wave

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import pmsym
from tests.files.samples import A, B, lacking, series, symbols

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.arange(40) / 8


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def npz(**arrays):
    return saved(np.savez_compressed, **arrays)


def mat(**arrays):
    return saved(scipy.io.savemat, arrays)


def mat73(**arrays):
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        for name, array in arrays.items():
            root[name] = np.atleast_2d(array).astype(float).T
            root[name].attrs["MATLAB_class"] = np.bytes_("double")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + file.getvalue()[128:]


def xlsx(start=0, **sheets):
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as book:
        for name, columns in sheets.items():
            pd.DataFrame(columns).to_excel(book, sheet_name=name, index=False, startrow=start)
    return file.getvalue()


@pytest.mark.parametrize("save", [npz, mat, mat73])
def test_named_arrays(save):
    assert_array_equal(series(save(t=T, u=A, rate=8.0)), A)
    assert_array_equal(symbols(save(t=T, u=A, b=A >= 0)), A >= 0)
    assert_array_equal(series(save(u=A, v=B), "v"), B)
    assert_array_equal(series(save(m=np.c_[T, A])), A)
    assert_array_equal(series(save(m=np.c_[T, A, B]), 3), B)
    assert_array_equal(series(save(u=A, m=np.c_[A, B].T), "m:2"), B)
    with pytest.raises(ValueError, match=r"several.*u \(numbers\), v \(numbers\)"):
        series(save(u=A, v=B))
    with pytest.warns(UserWarning, match="1 step is absent"):
        assert_array_equal(series(save(t=np.delete(T, 9), u=np.delete(A, 9))), lacking(A, [9]))


def test_a_struct_and_the_oldest_mat(tmp_path):
    assert_array_equal(series(mat(run={"u": A, "v": B, "note": "warm"}), "v"), B)
    scipy.io.savemat(tmp_path / "scope.mat", {"A": A, "Tinterval": 0.1}, format="4")
    assert_array_equal(pmsym.read_series(tmp_path / "scope.mat"), A)


def test_npy():
    assert_array_equal(series(saved(np.save, A[:, None])), A)
    assert_array_equal(series(saved(np.save, np.c_[A, B]), 2), B)
    assert_array_equal(series(saved(np.save, np.rec.fromarrays([A, B], names="u,v")), "v"), B)


def test_a_pickle_is_never_opened():
    assert_array_equal(series(npz(u=A, notes=np.array([{}, {}]))), A)
    with pytest.raises(ValueError, match="no vector"):
        series(npz(notes=np.array([{}, {}])))


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav(width):
    levels = np.round(np.c_[A, B] / 2 * 2 ** (8 * width - 1)).astype("<i4") + 128 * (width == 1)
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((2, width, 8000, 0, "NONE", ""))
        sound.writeframes(levels.view("u1").reshape(-1, 4)[:, :width].tobytes())
    assert_allclose(series(file.getvalue(), 2), B / 2, atol=2.0 ** (-8 * width))
    with pytest.raises(ValueError, match="several columns"):
        series(file.getvalue())


def test_a_workbook():
    days = pd.date_range("2024-01-01", periods=40)
    assert_array_equal(series(xlsx(2, run={"day": days, "U": A})), A)
    assert_array_equal(series(xlsx(run={"U": lacking(A, [4])})), lacking(A, [4]))
    assert_array_equal(symbols(xlsx(run={"t": T, "b": A >= 0, "U": B})), A >= 0)
    assert_array_equal(symbols(xlsx(run={"b": np.where(A >= 0, "R", "L")})), A >= 0)
    with pytest.raises(ValueError, match="line 24: 'oops'"):
        series(xlsx(2, run={"t": T, "U": [*A[:20], "oops", *A[21:]]}))


def test_the_sheet_that_is_meant():
    assert_array_equal(series(xlsx(notes={"gain": [5]}, run={"U": A})), A)
    book = xlsx(first={"U": A}, second={"U": B, "I": A})
    assert_array_equal(series(book, "I"), A)
    assert_array_equal(series(book, "second!U"), B)
    assert_array_equal(series(book, "first!"), A)
    with pytest.raises(ValueError, match="several sheets.*'first!U'"):
        series(book, "U")


FILES = {
    "npz": lambda: npz(u=A),
    "mat": lambda: mat(u=A),
    "mat73": lambda: mat73(u=A),
    "xlsx": lambda: xlsx(run={"U": A}),
    "wav": lambda: saved(scipy.io.wavfile.write, 8000, A),
}


@pytest.mark.parametrize("form", FILES)
def test_a_pipe(form):
    class Pipe:
        read = io.BytesIO(FILES[form]()).read

    assert_array_equal(pmsym.read_series(Pipe()), A)


def test_a_recording_cut_short_is_pointed_out():
    with pytest.warns(UserWarning, match="cut short"):
        assert_array_equal(series(FILES["wav"]()[:-80]), A[:30])


@pytest.mark.parametrize("form", ["npz", "mat", "mat73", "xlsx"])
def test_a_file_cut_short_is_refused(form):
    content = FILES[form]()
    with pytest.raises(ValueError, match="Save it again"):
        series(content[: len(content) // 2])


def test_cells_are_counted_down_the_columns():
    cells = np.empty((2, 2), dtype=object)
    for k in range(4):
        cells[k % 2, k // 2] = A + k
    assert_array_equal(series(mat(c=cells), "c{2}"), A + 1)
    for k in range(4):
        cells[k % 2, k // 2] = {"u": A + k}
    assert_array_equal(series(mat(c=cells), "c{3}.u"), A + 2)
    element = "# name: <cell-element>\n# type: matrix\n# rows: 1\n# columns: 40\n {}\n\n"
    octave = "# name: c\n# type: cell\n# rows: 2\n# columns: 1\n"
    octave += "".join(element.format(" ".join(map(str, values))) for values in (A, B))
    assert_array_equal(series(octave, "c{2}"), B)


def test_a_function_handle_spoils_nothing():
    # SciPy writes no handle. One is an array of class 16 that holds a struct.
    inner = mat(f={"function": "sin", "captured": B})[128:]
    handle = struct.pack("<8I2HB3x", 6, 8, 16, 0, 5, 8, 1, 1, 1, 1, ord("f")) + inner
    content = mat(u=A) + struct.pack("<2I", 14, len(handle)) + handle
    assert_array_equal(series(content), A)
    with pytest.raises(ValueError, match=r"f \(function handle"):
        series(content, "g")


@pytest.mark.parametrize("first", [A[0], "#N/A"])
def test_a_chart_sheet_spoils_nothing(first):
    book = openpyxl.Workbook()
    for cell in ["U", first, *A[1:]]:
        book.active.append([cell])
    chart = openpyxl.chart.LineChart()
    chart.add_data(openpyxl.chart.Reference(book.active, 1, 1, 1, 41))
    book.create_chartsheet("Plot", 0).add_chart(chart)
    assert_array_equal(series(saved(book.save))[1:], A[1:])


def test_bits():
    content = np.random.default_rng(0).bytes(50)
    spelt = [f"{byte:08b}" for byte in content]
    for order, direction in {"big": 1, "little": -1}.items():
        bits = pmsym.read_symbols(io.BytesIO(content), bits=order)
        assert "".join(map(str, bits)) == "".join(byte[::direction] for byte in spelt)
    with pytest.raises(ValueError, match="--bits"):
        symbols(content.replace(b"\0", b""))
    with pytest.raises(ValueError, match='"big" or "little"'):
        pmsym.read_symbols(io.BytesIO(content), bits=True)
    with pytest.warns(UserWarning, match="leave out --bits"):
        pmsym.read_symbols(io.BytesIO(b"0110" * 20), bits="big")
