"""Values and counts, from their checks to a whole fit."""

import numpy as np
import pymc as pm
import pytest

import pmsym
from pmsym.readings import CustomReading, LogNormal, NegativeBinomial, Normal, Poisson
from tests.calibration import coverage
from tests.calibration.values import ranks
from tests.harness import assert_agrees, from_density, sample
from tests.likelihood.test_noisy import READINGS, student

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
RICKER = pmsym.Ricker()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: pmsym.log_likelihood(-1.8, [3, -1], reading=Poisson(1)), "Value 2 .* -1,"),
        (lambda: pmsym.estimate([3, 1, 2.5], reading=NegativeBinomial(1, 1)), "Value 3 .* 2.5,"),
        (lambda: pmsym.estimate([0.0, 1], reading=LogNormal(1)), "Value 1 .* positive"),
        (lambda: pmsym.estimate([1, np.inf], reading=Normal(1)), "Value 2"),
        (lambda: pmsym.estimate([[1, 2], [3, 4]], reading=Normal(1)), "one sequence"),
        (lambda: pmsym.estimate([1, 2], reading=Normal(1), flip_rate=0.1), "applies to symbols"),
        (lambda: pmsym.estimate([1, 2], reading="normal"), "must be an object"),
        (lambda: pmsym.log_likelihood(-1.8, [1], reading=Normal("auto")), "needs a number"),
        (lambda: pmsym.simulate(-1.8, 0.3, 9, reading=LogNormal(1)), "no value for the state"),
        (lambda: Normal(0), "positive"),
        (lambda: Normal(1, gain=0), "gain of 0"),
        (lambda: CustomReading(student, print, {"sd": "auto"}), "give its range"),
        (lambda: CustomReading(lambda y, z: "text", print), "cannot be compiled"),
    ],
)
def test_what_cannot_be_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize("name", READINGS)
def test_draws_follow_the_readings_law(name):
    reading, density = READINGS[name][0](), READINGS[name][1]
    at = pmsym.maps.System(reading=reading).at([-1.8], 0.0)
    drawn = reading.draw(at, np.full(20_000, 0.7), np.random.default_rng(0))
    grid = np.arange(200) if reading.discrete else np.linspace(-8, 8, 32_001)
    cdf = np.cumsum(density(grid, 0.7)) * (grid[1] - grid[0])
    assert np.searchsorted(np.sort(drawn), grid, "right") / 20_000 == pytest.approx(cdf, abs=0.02)


def test_counts_are_fitted_saved_and_drawn(tmp_path):
    made = pmsym.simulate(3.8, 7, 30, 0.3, 1, map=RICKER, reading=Poisson(10), missing_rate=0.1)
    first = {"init_dist": pm.LogNormal.dist(2, 0.2), "map": RICKER}
    result = pmsym.estimate(made.data, 1, sigma=0.3, reading=Poisson(10), draws=200, **first)
    reference = from_density(
        lambda x: pmsym.log_likelihood(x, made.data, 0.3, reading=Poisson(10), **first),
        3,
        4.8,
        60,
        0,
    )
    assert_agrees(result.idata.posterior["log_r"], reference)
    ends = np.quantile(result.idata.posterior["N"], [0.025, 0.975], axis=(0, 1))
    assert np.mean((ends[0] < made.orbit) & (made.orbit < ends[1])) > 0.8 and not result.warnings
    result.save(tmp_path / "fit.nc")
    loaded = pmsym.load(tmp_path / "fit.nc")
    assert loaded.to_dict() == result.to_dict() and "30 counts" in loaded.summary()
    assert loaded.forecast(2).identical(result.forecast(2))
    assert len(pmsym.plots.overview(loaded).axes) == 6


@pytest.mark.slow
def test_a_reading_of_ones_own_is_inferred_and_given_back_to_load(tmp_path):
    def reading(sd):
        return CustomReading(
            student, lambda sd, y, rng: y + sd * rng.standard_t(3, len(y)), {"sd": sd}
        )

    data = pmsym.simulate(-1.8, 0.3, 40, 0.01, 1, reading=reading(0.05)).data
    result = pmsym.estimate(
        data, 1, sigma=0.01, reading=reading((0.02, 0.2)), keep_orbit=False, draws=250
    )
    assert result.parameters["sd"]["mean"] == pytest.approx(
        0.05, abs=4 * result.parameters["sd"]["sd"]
    )
    result.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="reading="):
        pmsym.load(tmp_path / "fit.nc").forecast(1)
    assert pmsym.load(tmp_path / "fit.nc", reading=result.reading).forecast(1)["values"].size


def test_the_wrong_map_is_a_misfit():
    data = pmsym.simulate(-1.9, 0.3, 200, 0.01, 1, reading=Normal(0.02)).data
    options = {"sigma": 0.2, "reading": Normal(0.02), "draws": 50, "keep_orbit": False}
    assert not pmsym.estimate(data, 1, map=pmsym.Power(1), **options).check["passed"]


@pytest.mark.slow
def test_an_offset_and_a_negative_gain_are_found():
    data = pmsym.simulate(-1.8, 0.3, 80, 0.005, 1, reading=Normal(0.05, 5, -3)).data
    result = pmsym.estimate(data, 1, reading=Normal("auto", "auto", "auto"), keep_orbit=False)
    for name, truth in {"theta": -1.8, "sd": 0.05, "offset": 5, "gain": -3}.items():
        entry = result.parameters[name]
        assert entry["mean"] == pytest.approx(truth, abs=4 * entry["sd"]) and entry["sd"] < 0.05


def test_measured_in_a_model():
    data = pmsym.simulate(3.7, 0.3, 30, 0.01, 1, map=pmsym.Logistic(), reading=Normal(0.05)).data
    data[7] = np.nan
    with pm.Model() as model:
        reading = Normal(pm.HalfNormal("sd", 0.2))
        pmsym.Measured(
            "z", pm.Uniform("r", 3, 4), 0.01, reading, observed=data, map=pmsym.Logistic()
        )
    trace, rs = sample(model), np.linspace(3.55, 3.85, 30)

    def log_density(sds):
        heights = [
            pmsym.log_likelihood(rs, data, 0.01, reading=Normal(sd), map=pmsym.Logistic())
            for sd in sds
        ]
        return np.logaddexp.reduce(heights, axis=1) - 0.5 * (sds / 0.2) ** 2

    assert_agrees(trace.posterior["sd"], from_density(log_density, 0.02, 0.1, 40, 0))
    states = pmsym.draw_states(trace.isel(draw=slice(50)), model)
    assert states.shape == (2, 50, 31) and np.nanstd(states[..., 1:] - data) < 0.08


@pytest.mark.slow
def test_quick_calibration_of_counts():
    quantiles = np.array([ranks(seed, "Ricker, Poisson", 12) for seed in range(8)])[:, :, 1]
    assert coverage(quantiles) > 0.8 and 0.3 < quantiles.mean() < 0.7
