"""All that follows a fit serves dynamics that are no `Map`: two lags, and a vector parameter."""

import json
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pmsym
from pmsym.analysis.dynamics import Dynamics
from pmsym.analysis.summaries import describe_draws, scalars
from pmsym.checks.fit import predictive_check
from pmsym.readings.catalogue import describe_reading
from tests.harness import Disagreement, assert_agrees

N, CHAINS, DRAWS = 150, 2, 500


class Toy(Dynamics):
    """c_0 − a·y_{i−1}² + c_1·y_{i−2}: Hénon's map, or for a = 0 an autoregression."""

    name, lags, domain = "toy", 2, (-1.5, 1.5)
    parameters = {"a": (0.0, 1.4), "c": None}
    reading = pmsym.readings.Normal(0.05)

    def step(self, draws, past):
        return draws["c"][:, 0] - draws["a"] * past[0] ** 2 + draws["c"][:, 1] * past[1]

    def jacobian(self, draws, past):
        return -2 * draws["a"] * past[0], draws["c"][:, 1]


class Backwards(Toy):
    """The same with its lags mistaken for one another."""

    def step(self, draws, past):
        return super().step(draws, past[::-1])

    def jacobian(self, draws, past):
        return super().jacobian(draws, past[::-1])[::-1]


def result_of(a, c, sigma, dynamics=Toy):
    """Give a result whose posterior is all but sure of these parameters, and of the orbit."""
    rng, y = np.random.default_rng(0), [0.1, 0.1]
    for _ in range(N):
        y.append(c[0] - a * y[-1] ** 2 + c[1] * y[-2] + sigma * rng.standard_normal())

    def near(value, *dimensions):
        noise = 1e-6 * rng.random((CHAINS, DRAWS, *np.shape(value)))
        return ("chain", "draw", *dimensions), value + noise

    posterior = xr.Dataset({"a": near(a), "c": near(c, "term"), "y": near(y, "y_step")})
    summaries = {name: describe_draws(x) for name, x in scalars(posterior, ["a", "c"]).items()}
    settings = {"map": "toy", "sigma": sigma, "reading": describe_reading(Toy.reading)}
    data, groups = y[2:] + 0.05 * rng.standard_normal(N), {"posterior": posterior}
    arguments = data, dynamics(), summaries, None, [], [], settings, 1, groups
    return pmsym.Result(*arguments, reading=Toy.reading), np.array(y)


@pytest.fixture(scope="module")
def henon():
    return result_of(1.4, [1.0, 0.3], 0.0)


def check_autoregression(dynamics):
    result, y = result_of(0.0, [0.2, 0.6], 0.1, dynamics)
    drawn = pmsym.forecast(result, 3, random_seed=1)
    means = 0.2 + 0.6 * y[-2], 0.2 + 0.6 * y[-1], 0.2 + 0.6 * (0.2 + 0.6 * y[-2])
    for step, (mean, variance) in enumerate(zip(means, (0.01, 0.01, 0.0136), strict=True), 1):
        for name, noise in (("y", 0.0), ("values", 0.05)):
            cdf = stats.norm(mean, np.sqrt(variance + noise**2)).cdf
            assert_agrees(drawn[name].sel(step=step), lambda x, cdf=cdf: (cdf(x), np.inf))
    return result


def test_a_forecast_and_an_exponent_match_their_closed_forms():
    derived = pmsym.derive(check_autoregression(Toy), random_seed=1)
    assert derived["lyapunov"]["mean"] == pytest.approx(np.log(0.6) / 2, abs=1e-3)
    assert derived["chaotic"] == 0 and "entropy_rate" not in derived
    with pytest.raises(Disagreement):
        check_autoregression(Backwards)


def test_the_exponent_of_henons_map_is_the_published_one(henon):
    derived = pmsym.derive(henon[0], random_seed=1)
    # J. C. Sprott (2003), Chaos and Time-Series Analysis, gives 0.41922.
    assert derived["lyapunov"]["mean"] == pytest.approx(0.419, abs=0.002)
    assert derived["chaotic"] == 1 and 10 < henon[0].forecast(1).attrs["horizon"] < 60


def test_the_states_begin_with_both_lags(henon):
    result, y = henon
    states = pmsym.draw_states(result)
    assert states["step"].values.tolist() == list(range(-1, N + 1))
    assert states.mean(("chain", "draw")).values == pytest.approx(y, abs=1e-5)


def test_what_the_dynamics_cannot_give_is_refused(henon):
    result, _ = henon
    bare = replace(result, groups={"posterior": result.groups["posterior"].drop_vars("y")})
    with pytest.raises(ValueError, match="keep the orbit"):
        bare.forecast(1)
    with pytest.raises(ValueError, match="Compare its forecasts"):
        pmsym.pointwise_log_likelihood(result)


def test_the_check_of_fit_tells_the_right_dynamics_from_the_wrong(henon):
    right, rng = henon[0], np.random.default_rng(1)
    wrong = replace(result_of(1.2, [1.0, 0.1], 0.0)[0], symbols=right.symbols)
    assert (
        predictive_check(right.fitted, rng)[0] > 0.05
        and predictive_check(wrong.fitted, rng)[0] < 0.005
    )


def test_the_plots_show_the_dynamics(henon):
    result, y = henon
    try:
        assert pmsym.plots.orbit(result).lines[0].get_ydata() == pytest.approx(y[2:], abs=1e-5)
        median = pmsym.plots.forecast(result).lines[0].get_ydata()[0]
        assert median == pytest.approx(1 - 1.4 * y[-1] ** 2 + 0.3 * y[-2], abs=0.01)
        fitted = pmsym.plots.return_map(result).lines[1].get_ydata()
        assert fitted == pytest.approx(y[4:], abs=1e-4)
        rows = pmsym.plots.posterior(result, "c")
        assert [tick.get_text() for tick in rows.get_yticklabels()] == ["c[0]", "c[1]"]
        assert rows.lines[0].get_xdata() == pytest.approx([1.0, 0.3], abs=1e-5)
        with pytest.raises(ValueError, match=r"such as 'c\[0\]'"):
            pmsym.plots.trace(result, "c")
    finally:
        plt.close("all")


def test_the_overview_favours_no_parameter(henon):
    result = replace(henon[0], parameters=json.loads(json.dumps(henon[0].parameters)))
    result.parameters["c[1]"]["ess"] = 50.0
    labels = [(ax.get_xlabel(), ax.get_ylabel()) for ax in pmsym.plots.overview(result).axes]
    assert {("draw", "c[1]"), ("posterior", ""), ("a", "long-run y")} <= set(labels)


def test_a_vector_parameter_is_reported_and_saved(henon, tmp_path):
    result, _ = henon
    rows = result.summary().split("\n\n")[1].splitlines()
    assert [line.split()[0] for line in rows[1:4]] == ["a", "c[0]", "c[1]"]
    result.save(tmp_path / "toy.nc")
    loaded = pmsym.load(tmp_path / "toy.nc")
    assert loaded.to_dict() == result.to_dict()
    xr.testing.assert_equal(loaded.groups["posterior"], result.groups["posterior"])
