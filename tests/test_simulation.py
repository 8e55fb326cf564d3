import warnings

import numpy as np
import pytest
from scipy import stats

import pmsym


def test_simulate_gives_the_papers_sequence(paper):
    made = pmsym.simulate(-1.71, 0.8, 1000)
    assert np.array_equal(made.symbols, paper) and made.orbit.shape == (1001,)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-2.5, 0.1, 5), "takes theta"),
        ((-1, 3, 5), "domain"),
        ((-1, 0.1, 0), "n must"),
        ((-1, 0.1, 5, -1), "sigma"),
        ((-2, 0.1, 500, 0.1, 1), "escaped"),
    ],
)
def test_simulate_refuses(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        pmsym.simulate(*arguments)


@pytest.mark.parametrize(("y0", "map"), [(1e-9, None), (0.3, pmsym.Power(1))])
def test_an_orbit_that_rounding_collapses_is_named(y0, map):
    with pytest.warns(pmsym.FitWarning, match="collapsed.*unstable fixed point.*Move"):
        pmsym.simulate(-2, y0, 1000, map=map)


def test_a_stable_cycle_and_arrays_of_one_number_pass():
    with warnings.catch_warnings(action="error"):
        orbit = pmsym.simulate(np.array([-1.3]), np.array([0.3]), 1000).orbit
    assert np.array_equal(orbit, pmsym.simulate(-1.3, 0.3, 1000).orbit)


def test_each_fault_comes_at_its_rate():
    orbit, clean = pmsym.simulate(-1.8, 0.3, 20_000)
    flipped = pmsym.simulate(-1.8, 0.3, 20_000, random_seed=1, flip_rate=0.1)
    assert np.array_equal(flipped.orbit, orbit)
    assert np.mean(flipped.symbols != clean) == pytest.approx(0.1, abs=0.01)
    blurred = pmsym.simulate(-1.8, 0.3, 20_000, random_seed=1, readout_noise=0.1).symbols
    expected = stats.norm.cdf(-np.abs(orbit[1:]) / 0.1).mean()
    assert np.mean(blurred != clean) == pytest.approx(expected, abs=0.005)
    gaps = pmsym.simulate(-1.8, 0.3, 20_000, random_seed=1, missing_rate=0.1).symbols
    assert np.isnan(gaps).mean() == pytest.approx(0.1, abs=0.01)


def test_rickers_noise_multiplies():
    n = pmsym.simulate(3.8, 7, 5000, 0.3, 1, map=pmsym.Ricker()).orbit
    assert np.std(np.log(n[1:] / n[:-1]) - 3.8 + n[:-1]) == pytest.approx(0.3, abs=0.015)
    assert n.min() < 1e-10
