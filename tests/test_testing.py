"""A regression test on a posterior mean passes a right run and fails a shifted one."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import pmsym
from pmsym._compat.traces import make_trace
from pmsym.testing import assert_posterior_mean

#: A posterior like an edge's: narrow, and with the skewness of a chi-square of one degree.
EDGE, WIDTH = -1.71, 1e-9
MEAN, SD = EDGE - WIDTH, WIDTH * 2**0.5


def run(rng, draws=1000, correlation=0.6, shift=0.0):
    """Four autocorrelated chains of that posterior, moved by some of its sd."""
    noise = rng.standard_normal((4, draws + 100)) * (1 - correlation**2) ** 0.5
    normals = lfilter([1], [1, -correlation], noise)[:, 100:]
    theta = EDGE - WIDTH * normals**2 + shift * SD
    return make_trace({"posterior": xr.Dataset({"theta": (("chain", "draw"), theta)})})


def fails(*arguments, **options):
    try:
        assert_posterior_mean(*arguments, **options)
    except AssertionError:
        return True
    return False


def test_chance_failures_come_at_the_stated_rate():
    """A rate of 1e-4 cannot be counted here, so a larger one stands for it."""
    rng = np.random.default_rng(0)
    runs = [run(rng) for _ in range(150)]
    assert 15 <= sum(fails(trace, MEAN, alpha=0.2) for trace in runs) <= 45
    assert not any(fails(trace, MEAN) for trace in runs[:30])


@pytest.mark.parametrize("shift", [-30, -1 / 3, 1 / 3, 30])
def test_a_shift_is_caught_against_a_number_or_an_earlier_run(shift):
    rng = np.random.default_rng(1)
    for _ in range(5):
        assert fails(run(rng, shift=shift), MEAN) and fails(run(rng, shift=shift), run(rng))
    assert not fails(run(rng, shift=shift), MEAN, atol=abs(shift) * SD)


@pytest.mark.parametrize("unit", [1e-140, 1, 1e140])
def test_entries_are_matched_by_their_labels_in_any_unit(unit):
    draws = unit * (np.random.default_rng(0).standard_normal((4, 1000, 2)) + [0, 5])
    posterior = xr.Dataset({"theta": (("chain", "draw", "site"), draws)}, {"site": ["a", "b"]})
    trace = make_trace({"posterior": posterior})
    assert_posterior_mean(trace, make_trace({"posterior": posterior.sel(site=["b", "a"])}))
    assert_posterior_mean(trace, unit * pd.Series({"b": 5, "a": 0}))
    assert fails(trace, unit * pd.Series({"b": 0, "a": 5}))


def test_an_earlier_runs_error_counts_too():
    rng = np.random.default_rng(2)
    long, short = run(rng, 50_000), run(rng, 300)
    short_mean = float(short.posterior["theta"].mean())
    offset = MEAN + 0.08 * SD - short_mean
    short.posterior["theta"].values += offset
    assert fails(long, short_mean + offset) and not fails(long, short)


def test_a_failure_is_explained_and_an_unconverged_run_refused():
    rng = np.random.default_rng(3)
    with pytest.raises(AssertionError, match=r"theta is -1.7\d{9}.* is 0\.\d+ posterior sd"):
        assert_posterior_mean(run(rng, shift=0.5), MEAN)
    with pytest.raises(AssertionError, match="The earlier run has not converged"):
        assert_posterior_mean(run(rng), run(rng, correlation=0.99))
    with pytest.raises(ValueError, match="var_name one of: theta"):
        assert_posterior_mean(run(rng), MEAN, "r")


def test_a_result_has_the_exact_means(fit):
    assert_posterior_mean(fit, -1.7100468)
    assert_posterior_mean(fit, 0.8000089, "y0")
    assert_posterior_mean(fit, 0.8000089, "y[0]")
    assert fails(fit, -1.7100468 + 7.62e-5 / 3) and "testing" in dir(pmsym)
