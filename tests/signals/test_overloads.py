import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pmsym
from pmsym.signals.return_maps import measured_values
from tests.files.samples import A, lacking

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNTS = np.array([2, 87, 0, 12, 174, 0, 0, 1, 57, 11] * 4, dtype=float)


@pytest.mark.parametrize(
    "marker",
    [9.9e37, -9.9e37, 9.91e37, np.float32(9.9e37), 1e30, np.inf, -9999, -999.9, 9999, -32768],
)
def test_an_overload_is_named_and_missing(marker):
    values = np.where(np.arange(40) == 20, marker, A)
    with pytest.warns(UserWarning, match="Value 21 .* missing"):
        found = pmsym.return_map(values)
    assert_array_equal(found.symbols, lacking(A >= 0, [20]))
    assert values[20] == marker


def test_several_markers_at_once():
    with pytest.warns(UserWarning, match="missing") as said:
        found = measured_values([9.9e37, -9999, 9.9e37, -999, *COUNTS])
    assert_array_equal(found, [np.nan] * 4 + [*COUNTS])
    assert len(said) == 3


@pytest.mark.parametrize(
    "values",
    [
        [*COUNTS, 999],
        [*COUNTS, 250_000],
        np.exp(np.random.default_rng(0).normal(0, 30, 200)),
        6e23 * (2 + A),
        np.clip(np.round(40_000 * A), -32768, 32767),
        [0, 65535, 65535, 0],
        [*np.round(1200 * A), -999],
    ],
)
def test_real_values_are_kept(values):
    assert_array_equal(measured_values(values), values)


def test_a_count_of_nines_is_kept_and_named():
    with pytest.warns(UserWarning, match="Value 41 .* 9999 is kept"):
        assert measured_values([*COUNTS, 9999])[-1] == 9999


def test_any_other_far_value_is_kept_and_named():
    with pytest.warns(UserWarning, match="Value 41 of the series, 1234, lies far"):
        assert pmsym.return_map([*A, 1234]).values[-1] == 1234
