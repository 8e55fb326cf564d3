import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pmsym
from pmsym.files import text
from tests.files.samples import A, lacking, rows, series, symbols

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_one_row_of_200_000_values():
    values = np.tile(A, 5000)
    assert_array_equal(series("A title\n" + ",".join(map(str, values))), values)


@pytest.mark.parametrize("size", [61, 64, 67])
@pytest.mark.parametrize("joint", [",", ", ", ";", "\t"])
def test_empty_cells_survive_the_cuts_in_a_line(monkeypatch, size, joint):
    monkeypatch.setattr(text, "_CHUNK", size)
    values = np.tile(lacking(A, [3, 9, 10, 11, 20, 22, 24, 31]), 20)
    cells = ["" if np.isnan(value) else str(value) for value in values]
    assert_array_equal(series(joint.join(cells)), values)
    bits = [cell and str(int(float(cell) >= 0)) for cell in cells]
    assert_array_equal(symbols(joint.join(bits)), np.where(np.isnan(values), np.nan, values >= 0))


@pytest.mark.parametrize(("form", "joint"), [("{}", ";"), ("{}", " "), ('"{}"', ",")])
def test_a_line_is_not_cut_at_a_decimal_comma(monkeypatch, form, joint):
    monkeypatch.setattr(text, "_CHUNK", 64)
    assert_array_equal(series(joint.join(form.format(a).replace(".", ",") for a in A)), A)


def test_a_table_keeps_its_lines_across_chunks(monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 64)
    content = "Gain,5\n" * 20 + "t,U\n" + rows("{k},{a}", np.delete(np.arange(40), 30))
    with pytest.warns(UserWarning, match="line 52"):
        assert_array_equal(series(content), lacking(A, [30]))


@pytest.mark.parametrize(
    ("start", "unit", "limit"),
    [
        (b"#", b"x", "10 million characters"),
        (b"0 1\n# ", b"0 1 ", "10 million characters"),
        (b"", b"0.5,", "10 million values"),
        (b"", b"1,", "10 million values"),
        (b"", b"1.0 ", "10 million values"),
    ],
)
def test_an_endless_line_is_refused(start, unit, limit):
    class Endless:
        head = start

        def read(self, size):
            head, self.head = self.head, b""
            return head + unit * ((size - len(head)) // len(unit)) or unit[:size]

    with pytest.raises(ValueError, match=limit):
        pmsym.read_series(Endless())
