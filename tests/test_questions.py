"""Forecasts, dynamics, terms for each datum, and the comparison of models."""

import math

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmsym
from pmsym._compat.traces import make_trace
from tests.conftest import DATA
from tests.harness import assert_agrees, from_samples, orbit_model, sample

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
SYMBOLS = pmsym.simulate(-1.8, 0.3, 100).symbols


def fixed(theta, symbols="1", draws=20, **options):
    """Give a trace that sits at one θ, and its model."""
    with pm.Model() as model:
        pmsym.Itinerary("b", pm.Uniform("theta", -5, 5), observed=symbols, **options)
    posterior = xr.Dataset({"theta": (("chain", "draw"), np.full((1, draws), float(theta)))})
    return make_trace({"posterior": posterior.assign_coords(chain=[0], draw=range(draws))}), model


@pytest.mark.parametrize("options", [{}, {"sigma": 0.01}, {"flip_rate": 0.05}])
def test_a_forecast_is_the_ratio_of_two_likelihoods(options):
    trace, model = fixed(-1.81, SYMBOLS, 2000, **options)
    drawn = pmsym.forecast(trace, 5, model=model, random_seed=1)
    assert drawn["symbols"].dims == drawn["y"].dims == ("chain", "draw", "step")
    for step in (1, 2, 5):
        longer = np.append(SYMBOLS, [np.nan] * (step - 1) + [1])
        logs = [pmsym.log_likelihood(-1.81, symbols, **options) for symbols in (longer, SYMBOLS)]
        found = float(drawn["symbols"].sel(step=step).mean())
        assert found == pytest.approx(math.exp(logs[0] - logs[1]), abs=4.5 * 0.5 / 2000**0.5)


def test_a_symbol_that_is_certain_and_the_horizon(paper):
    last = np.flatnonzero(paper[:200] == 0)[-1] + 1
    drawn = pmsym.estimate(paper[:last], 1, sigma=0, keep_orbit=False, draws=200).forecast(30)
    assert (drawn["symbols"].sel(step=1) == 1).all() and 1 <= drawn.attrs["horizon"] < 20
    cycle = pmsym.estimate(pmsym.simulate(-1.3, 0.3, 100).symbols, 1, sigma=0, draws=100)
    assert cycle.forecast(1).attrs["horizon"] == np.inf and cycle.outlook["horizon"] is None


def test_a_sampled_orbit_and_a_later_variable_agree_with_the_forecast():
    with orbit_model(SYMBOLS, 1e-3) as model:
        later = pm.Normal("next", 1 + model["theta"] * model["y"][-1] ** 2, 1e-3)
        pm.Bernoulli("sign", pm.math.switch(later > 0, 1.0, 0.0))
    trace = sample(model)
    assert np.array_equal(trace.posterior["sign"], trace.posterior["next"] > 0)
    lean = make_trace({"posterior": xr.Dataset({"theta": trace.posterior["theta"]})})
    drawn = pmsym.forecast(lean, 1, model, random_seed=1)["y"].values
    assert_agrees(trace.posterior["next"], from_samples(drawn.ravel()))


@pytest.mark.parametrize(
    ("theta", "map", "exponent"),
    [
        (-2, None, math.log(2)),
        (-1.7, pmsym.Power(1), math.log(1.7)),
        (-2, pmsym.Power(1), math.log(2)),
    ],
)
def test_known_exponents(theta, map, exponent):
    derived = pmsym.derive(*fixed(theta, map=map), random_seed=1)
    assert derived["lyapunov"]["mean"] == pytest.approx(exponent, abs=1e-3)
    assert derived["entropy_rate"]["mean"] == pytest.approx(exponent / math.log(2), abs=2e-3)
    assert derived["chaotic"] == 1


def test_a_window_is_not_chaotic():
    derived = pmsym.derive(*fixed(-1.76), random_seed=1)
    assert derived["lyapunov"]["upper"] < 0 and derived["chaotic"] == 0
    assert derived["entropy_rate"]["mean"] == 0


def test_the_filters_entropy_rate_meets_known_values():
    faint = pmsym.derive(*fixed(-1.8, readout_noise=1e-9), random_seed=1)
    assert faint["entropy_rate"]["mean"] == pytest.approx(
        faint["lyapunov"]["mean"] / math.log(2), abs=0.005
    )
    flips = pmsym.derive(*fixed(-0.5, draws=8, flip_rate=0.11), random_seed=1)
    assert flips["entropy_rate"]["mean"] == pytest.approx(0.5, abs=0.03)


def test_henons_exponent():
    with pm.Model() as model:
        pmsym.CensoredOrbit("y", [1.4, 0.3], 1e-8, "1", map=pmsym.Henon())
    posterior = xr.Dataset({"y": (("chain", "draw", "y_step"), np.full((1, 4, 3), 0.1))})
    trace = make_trace({"posterior": posterior})
    assert pmsym.derive(trace, model, random_seed=1)["lyapunov"]["mean"] == pytest.approx(
        0.419, abs=0.005
    )
    assert pmsym.forecast(trace, 1, model)["y"].values == pytest.approx(1.016)


@pytest.mark.parametrize("options", [{"sigma": 0}, {"sigma": 0.01, "readout_noise": 0.05}])
def test_the_terms_sum_to_the_log_likelihood(options):
    symbols = SYMBOLS if not options["sigma"] else np.where(np.arange(100) % 9, SYMBOLS, np.nan)
    result = pmsym.estimate(symbols, 1, draws=100, keep_orbit=False, **options)
    trace = pmsym.pointwise_log_likelihood(result)
    terms = trace.log_likelihood["symbols"]
    assert terms.shape == (4, 100, np.sum(symbols == symbols))
    expected = pmsym.log_likelihood(trace.posterior["theta"], symbols, **options)
    assert terms.sum("symbols_step").values == pytest.approx(expected)
    assert np.quantile(terms, 0.9) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_arviz_compares_sampled_orbits_by_their_terms():
    traces = {}
    for name, map in {"quadratic": None, "tent": pmsym.Power(1)}.items():
        model = orbit_model(SYMBOLS, map=map)
        traces[name] = pmsym.pointwise_log_likelihood(sample(model, 200), model)
        assert traces[name].log_likelihood["y_symbols"].shape == (2, 200, 100)
    table = az.compare(traces)
    assert table.index[0] == "quadratic" and table["dse"].iloc[1] > 0.5


def test_compare_prefers_the_true_map_and_refuses_other_data():
    symbols = pmsym.simulate(-1.8, 0.3, 500).symbols
    maps = {"tent": pmsym.Power(1), "quadratic": None}
    fits = {
        name: pmsym.estimate(symbols, 1, sigma=0, draws=20, map=map) for name, map in maps.items()
    }
    table = pmsym.compare(fits)
    assert table.index[0] == "quadratic" and table["probability"].sum() == pytest.approx(1)
    assert sum(name.startswith("Markov") for name in table.index) == 1
    with pytest.raises(ValueError, match="different data"):
        pmsym.compare({**fits, "part": pmsym.estimate(symbols[1:], 1, sigma=0, draws=20)})


@pytest.mark.slow
def test_no_map_fits_the_laser():
    symbols = pmsym.return_map(pmsym.read_series(DATA / "laser_maxima.txt")).symbols[682:]
    fits = {
        p: pmsym.estimate(symbols, 1, sigma="auto", draws=200, map=pmsym.Power(p)) for p in (0.5, 2)
    }
    assert pmsym.compare(fits).index[0].startswith("Markov")


def test_the_exact_routes_orbits_end_at_random():
    result = pmsym.estimate(SYMBOLS, 1, sigma=0, draws=300)
    lean = pmsym.estimate(SYMBOLS, 2, sigma=0, draws=300, keep_orbit=False)
    last = pmsym.draw_states(lean, random_seed=1).values[..., -1].ravel()
    assert_agrees(result.idata.posterior["y"].values[..., -1], from_samples(last))
