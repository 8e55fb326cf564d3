"""Finely sampled signals, cusps and jumps."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pmsym
from pmsym.analysis.thinning import REACH
from pmsym.learned.waveform import choose_thinning, lags_for
from tests import flows, systems

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
BRIEF = {"draws": 40, "tune": 100, "chains": 2}


def ringing(cycles, per_cycle, noise=0.05):
    """A signal of two tones, whose future is known."""
    phase = 2 * np.pi * np.arange(cycles * per_cycle) / per_cycle
    clean = 25 + 10 * np.sin(phase) + 3 * np.sin(0.62 * phase)
    return clean, clean + 7 * noise * np.random.default_rng(0).normal(size=len(clean))


@pytest.mark.parametrize("per_cycle", [12, 100, 10_000])
def test_a_waveform_is_thinned_to_a_few_steps_a_cycle(per_cycle):
    thinning = choose_thinning(ringing(100, per_cycle)[1])
    assert thinning.cycle == pytest.approx(per_cycle, rel=0.03)
    assert 4 <= per_cycle / thinning.stride <= 6.5 and 9 <= lags_for(thinning) <= 14


@pytest.mark.parametrize("name", [*systems.CHAOTIC, "white", "AR(1)", "walk", "trend"])
def test_a_map_or_a_rough_noise_is_no_waveform(name):
    for n in (100, 2000):
        assert choose_thinning(systems.series(name, n, 0.1, 0)) is None


def test_the_samples_come_back_from_the_blocks_means():
    clean, noisy = ringing(40, 50)
    noisy[[7, 500, 501]] = np.nan
    thinning = choose_thinning(noisy[3:])
    means = thinning.means(noisy[3:])
    thinning, inner = thinning.fitted_to(noisy[3:], means), thinning.blocks(clean[3:])[REACH:-REACH]
    assert np.std(thinning.interpolate(means, inner.size) - inner.ravel()) < 0.15
    assert thinning.residual_sd == pytest.approx(0.35, abs=0.04)


@pytest.fixture(scope="module")
def scope():
    clean, noisy = ringing(34, 50)
    seconds = pd.Index(0.002 * np.arange(1503), name="time (s)")
    series = pd.Series(noisy[:1503], seconds, name="CH2")
    return pmsym.estimate(series, 1, map=pmsym.LearnedMap(), **BRIEF), clean[1503:]


def test_a_waveform_is_forecast_on_its_own_clock(scope):
    result, later = scope
    drawn = result.forecast(len(later))
    lower, median, upper = np.quantile(drawn["values"], [0.025, 0.5, 0.975], axis=(0, 1))
    assert np.abs(median - later).max() < 0.6 and (lower < later).all() and (later < upper).all()
    assert drawn["time"].values[:2] == pytest.approx([3.006, 3.008]) and len(result.data) == 1503
    assert result.outlook["times"][0] == "3.006" and result.derived["chaotic"] < 0.1


def test_its_exponent_is_given_for_a_sample_a_cycle_and_a_second(scope, tmp_path):
    result, text = scope[0], " ".join(str(scope[0]).split())
    upper = [result.derived[f"lyapunov{unit}"]["upper"] for unit in ("", "_per_cycle", "_per_time")]
    assert upper == pytest.approx(upper[0] * np.array([1, 50, 500]), rel=0.03)
    assert "nats a cycle" in text and f"the mean of {result.learned['waveform']['stride']}" in text
    result.save(tmp_path / "fit.nc")
    loaded = pmsym.load(tmp_path / "fit.nc")
    assert str(loaded) == str(result) and loaded.forecast(30).equals(result.forecast(30))
    assert pmsym.draw_states(loaded).sizes["step"] == result.learned["waveform"]["steps"]
    with pytest.raises(ValueError, match="cannot be compared"):
        pmsym.compare({"waveform": loaded})


def test_the_overview_shows_the_steps_asked_for_and_the_rule_for_chaos(scope):
    series, _, exponent = pmsym.plots.overview(scope[0], steps=700).axes
    assert len(series.lines[1].get_xdata()) == 700
    assert (
        exponent.lines[0].get_xdata()[0] == pytest.approx(0.05) and "cycle" in exponent.get_xlabel()
    )


@pytest.mark.slow
def test_a_chaotic_flow_has_its_exponent_and_a_forecast_within_its_range():
    signal = flows.waveform("jerk", 60, 30, 0.05, 0)
    result = pmsym.estimate(signal, 1, map=pmsym.LearnedMap(), **BRIEF)
    exponent = result.derived["lyapunov"]
    assert 0 < 30 * exponent["lower"] < flows.exponent("jerk", 500) < 30 * exponent["upper"]
    ends = np.quantile(result.forecast(3000)["values"], [0.025, 0.975], axis=(0, 1))
    assert np.abs(ends - np.mean([signal.min(), signal.max()])).max() < 0.75 * np.ptp(signal)


@pytest.mark.slow
def test_thinning_and_lags_can_be_stated_and_a_backtest_takes_the_blocks():
    noisy, map = ringing(30, 40)[1], pmsym.LearnedMap(6, thin=8)
    table = pmsym.backtest(noisy, 800, map=map, random_seed=1, **BRIEF)
    assert table["observed"].to_numpy() == pytest.approx(noisy[800:].reshape(-1, 8).mean(axis=1))
    assert table["observed"].between(table["lower"], table["upper"]).mean() > 0.85


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (ringing(3, 200)[1], {}, "a waveform needs 4"),
        (
            ringing(20, 40)[1],
            {"covariates": {"t": np.arange(800)}},
            "no season, trend or covariate",
        ),
        (
            lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=20_001)),
            None,
            "at most 20,000",
        ),
    ],
)
def test_what_cannot_be_thinned_is_refused(data, options, cause):
    map = pmsym.LearnedMap() if options is None else pmsym.LearnedMap(thin=8)
    with pytest.raises(ValueError, match=cause):
        pmsym.estimate(data, map=map, **options or {})


def test_a_kink_is_found_with_its_exponent():
    result = pmsym.estimate(
        systems.series("tent", 60, 0.02, 0), 1, map=pmsym.LearnedMap(1), **BRIEF
    )
    assert result.learned["cusp"] > 0.9 and "has a cusp" in " ".join(str(result).split())
    assert result.derived["lyapunov"]["median"] == pytest.approx(np.log(1.8), abs=0.03)


@pytest.mark.parametrize("slope", [1.0, 1.7])
def test_a_jump_stretches_nothing(slope):
    values = [0.1]
    for _ in range(59):
        values.append((slope * values[-1] + 0.282) % 1)
    result = pmsym.estimate(values, 1, map=pmsym.LearnedMap(1), **BRIEF)
    assert result.learned["jump"] > 0.9 and round(result.derived["chaotic"]) == (slope > 1)
    assert result.derived["lyapunov"]["median"] == pytest.approx(np.log(slope), abs=0.02)
