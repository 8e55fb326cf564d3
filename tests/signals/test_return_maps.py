import numpy as np
import pytest

import pmsym
from tests.conftest import DATA


def test_a_value_on_the_threshold_is_one():
    np.testing.assert_array_equal(pmsym.symbolize([0.1, 0.5, np.nan, 0.9], 0.5), [0, 1, np.nan, 1])


@pytest.mark.parametrize(("sign", "orientation"), [(1, "hump"), (-1, "valley")])
@pytest.mark.parametrize("map", [pmsym.Quadratic(), pmsym.Power(1)], ids=["round", "sharp"])
def test_turning_point_and_orientation(sign, orientation, map):
    made = pmsym.simulate(-1.85, 0.3, 500, map=map)
    found = pmsym.return_map(7 + 3 * sign * made.orbit[1:])
    assert found.threshold == pytest.approx(7, abs=1e-4) and found.orientation == orientation
    assert np.array_equal(found.symbols, made.symbols) and not found.warnings


def test_noise_is_not_unimodal():
    with pytest.warns(UserWarning, match="not-unimodal"):
        pmsym.symbolize(np.random.default_rng(0).random(300))


def test_maxima_stand_up_to_quantisation():
    heights = 0.6 + 0.3 * pmsym.simulate(-1.8, 0.3, 99).orbit
    signal = np.outer(heights, np.sin(np.linspace(0, np.pi, 130)) ** 2).ravel()
    scope = np.round(signal / 0.008 + np.random.default_rng(0).normal(0, 0.7, len(signal))) * 0.008
    assert pmsym.return_map(scope, 0.6, maxima=True).values == pytest.approx(heights, abs=0.008)


def test_peaks_between_samples_are_interpolated():
    signal = np.sin(2 * np.pi * np.arange(600) / 7.3)
    assert pmsym.return_map(signal, 0.0, maxima=True).values[3:-3] == pytest.approx(1, abs=0.01)


def test_the_circuits_maxima_give_its_symbols():
    found = pmsym.return_map(pmsym.read_series(DATA / "jerk_circuit_maxima.txt"))
    assert found.threshold == pytest.approx(0.14, abs=0.01)
    assert np.array_equal(found.symbols, pmsym.read_symbols(DATA / "jerk_circuit_symbols.txt"))
