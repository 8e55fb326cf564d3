import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import find_peaks, savgol_filter

import pmsym
from pmsym.signals import peaks
from tests.files.samples import A, lacking

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEIGHTS = 0.6 + 0.3 * A


def humps(cycle, heights=HEIGHTS):
    return np.outer(heights, np.sin(np.pi * np.arange(cycle) / cycle) ** 2).ravel()


def maxima(signal):
    return pmsym.return_map(signal, 0.6, maxima=True).values


@pytest.mark.parametrize("cycle", [64_000, 250_000])
def test_many_samples_to_a_cycle(cycle):
    signal = humps(cycle, HEIGHTS[:6])
    signal += np.random.default_rng(0).normal(0, 0.01, len(signal))
    assert_allclose(maxima(signal), HEIGHTS[:6], atol=0.002)


@pytest.mark.parametrize("cycle", [8, 40])
def test_many_peaks_of_one_height(cycle):
    signal = np.round(100 * humps(cycle, np.ones(400_000 // cycle)))
    assert_allclose(peaks.find_peaks(signal)[0], np.full(400_000 // cycle, 100), atol=1)


def test_a_top_with_a_dent_is_one_peak():
    assert peaks._prominent(np.array([0.0, 9, 8, 9, 0, 5, 5, 0]), 2).tolist() == [1, 5]


def test_peaks_and_smoothing_agree_with_scipy(monkeypatch):
    monkeypatch.setattr(peaks, "_BLOCK", 100)
    walk = np.random.default_rng(0).normal(size=3000).cumsum()
    assert_array_equal(peaks._prominent(walk, 3), find_peaks(walk, prominence=3)[0])
    assert_allclose(peaks._smoothed(walk, 31), savgol_filter(walk, 31, 3), atol=1e-9)


def test_an_overload_on_a_peak_is_bridged():
    signal = humps(130)
    signal[195] = 9.9e37
    with pytest.warns(UserWarning, match="Value 196"), pytest.warns(UserWarning, match="bridged"):
        assert_allclose(maxima(signal), HEIGHTS, atol=0.002)


@pytest.mark.parametrize(("cycle", "gap"), [(130, range(185, 205)), (12, [18])])
def test_a_peak_in_a_gap_is_missing(cycle, gap):
    with pytest.warns(UserWarning, match="1 of the 40 peaks"):
        assert_allclose(maxima(lacking(humps(cycle), gap)), lacking(HEIGHTS, [1]), atol=0.005)


def test_a_gap_that_could_hide_a_peak_is_refused():
    with pytest.raises(ValueError, match="Value 141 .* gap of 100"):
        maxima(lacking(humps(130), [0, 1, *range(140, 240)]))


def test_missing_ends_are_dropped():
    assert_allclose(maxima(lacking(humps(130), [0, 1, 5199])), HEIGHTS, atol=0.002)


def test_a_flat_signal_has_no_peaks():
    with pytest.raises(ValueError, match="0 peaks"):
        maxima(np.ones(100))
