"""Every engine and every distribution has the same workflow, or refuses a part of it by name."""

import dataclasses
import functools
import json
import pickle
import shutil
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pmsym
from pmsym._compat.traces import make_trace
from pmsym.engines.trace import TraceEngine
from pmsym.readings import LogNormal, Normal, Poisson
from pmsym.workflow.batches import run as batch
from tests.model import state_spaces

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
SAMPLES = Path(__file__).parents[1] / "data"
YEARS = pd.Index(range(1950, 2010), name="year")
SYMBOLS = pd.Series(pmsym.simulate(-1.8, 0.3, 60).symbols, YEARS)
VALUES = pd.Series(pmsym.simulate(-1.8, 0.3, 60, 0.03, 1, reading=Normal(0.05)).data, YEARS)
QUICK = {"draws": 250, "chains": 2, "cores": 1}
SAMPLING = {**QUICK, "tune": 200, "progressbar": False, "compute_convergence_checks": False}
ENGINES = {
    "paper": (SYMBOLS, {"levels": 1, "robust": False, "tune": 100}),
    "exact": (SYMBOLS, {"sigma": 0}),
    "filter": (VALUES, {"sigma": 0.03, "reading": Normal(0.05)}),
    "learned": (VALUES, {"map": pmsym.LearnedMap(1), "tune": 200}),
}
DISTRIBUTIONS = {
    "CensoredOrbit": (SYMBOLS, lambda theta, z: pmsym.CensoredOrbit("z", theta, 1e-8, z)),
    "Itinerary": (SYMBOLS, lambda theta, z: pmsym.Itinerary("z", theta, observed=z)),
    "Measured": (
        VALUES,
        lambda theta, z: pmsym.Measured("z", theta, 0.03, Normal(0.05), observed=z),
    ),
    "StateSpace": (
        VALUES,
        lambda theta, z: pmsym.StateSpace(
            "z", lambda y: 1 + theta * y**2, 0.03, Normal(0.05), observed=z
        ),
    ),
}


def build(kind, data):
    with pm.Model() as model:
        DISTRIBUTIONS[kind][1](pm.Uniform("slope", -2, -1), data)
    return model


@functools.cache
def fit_of(kind):
    """A result, its backtest, and any model."""
    if kind in ENGINES:
        data, options = ENGINES[kind]
        options = {**QUICK, **options, "random_seed": 1}
        return pmsym.estimate(data, **options), pmsym.backtest(data, **options), None
    model = build(kind, data := DISTRIBUTIONS[kind][0])
    result = pmsym.assess(pm.sample(model=model, random_seed=1, **SAMPLING), model)
    table = pmsym.backtest(data, model=functools.partial(build, kind), random_seed=1, **SAMPLING)
    return result, table, model


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*ENGINES, *DISTRIBUTIONS])
def test_the_whole_workflow(kind, tmp_path):
    result, table, model = fit_of(kind)
    report = " ".join(str(result).split())
    assert all(part in report for part in ("yearly from 1950", "Baseline", "for 2010", "exponent"))
    assert result.check["passed"] and result.baseline["lead"] > (
        20 if result.noun == "values" else 0
    )
    assert result.derived["lyapunov"]["median"] == pytest.approx(0.42, abs=0.15)
    assert {notice["code"] for notice in result.warnings} <= {"not-converged", "baseline-ties"}

    assert table.index.tolist() == list(range(1990, 2010))
    assert table["log_score"].sum() > table["baseline_log_score"].sum()
    ranking = pmsym.compare({"fit": result, "backtest": table})
    assert set(ranking.index[:2]) == {"fit", "backtest"} and ranking.attrs["start"] == 40
    # For a trace, that sets the score with no refit against the one with.
    assert np.ptp(ranking["log_evidence"].iloc[:2]) < 2.5

    result.save(tmp_path / "fit.nc")
    loaded = pmsym.load(tmp_path / "fit.nc")
    assert loaded.to_dict() == json.loads(json.dumps(result.to_dict())) and str(loaded) == str(
        result
    )
    xr.testing.assert_equal(loaded.groups["posterior"], result.groups["posterior"])
    assert len(pmsym.plots.overview(loaded).axes) >= 2
    if kind == "StateSpace":
        with pytest.raises(ValueError, match="model=..."):
            loaded.forecast(2)
        xr.testing.assert_equal(
            pmsym.forecast(loaded, 2, model, random_seed=0), result.forecast(2, 0)
        )
        loaded = pmsym.load(tmp_path / "fit.nc", model=model)
    xr.testing.assert_equal(loaded.forecast(2), result.forecast(2))
    assert loaded.forecast(2)["time"].values.tolist() == [2010, 2011]
    assert "year" in [ax.get_xlabel() for ax in pmsym.plots.overview(loaded).axes]
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    plt.close("all")

    if kind == "learned":
        ess = az.ess(result.idata, var_names=["lyapunov"])["lyapunov"]
        assert float(ess) == pytest.approx(result.parameters["lyapunov"]["ess"])
    if kind == "StateSpace":
        with pm.Model() as other:
            slope = pm.Uniform("slope", -2, -1)
            pmsym.StateSpace("z", lambda y: 1 + slope * y**4, 0.03, Normal(0.05), observed=VALUES)
        with pytest.raises(ValueError, match="not the model that was assessed"):
            pmsym.load(tmp_path / "fit.nc", model=other)
        rival = pmsym.estimate(
            VALUES, 1, map=pmsym.Power(1), sigma=0.03, reading=Normal(0.2), **QUICK
        )
        assert pmsym.compare({"tent": rival, "mine": result}).index[:2].tolist() == ["mine", "tent"]


def cycles(lags, pelts):
    with pm.Model() as model:
        c = pm.Normal("c", shape=1 + lags)

        def function(*past):
            return 6 + c[0] + sum(c[k + 1] * (x - 6) for k, x in enumerate(past))

        reading = LogNormal(pm.HalfNormal("sd"), 1)
        pmsym.StateSpace(
            "z", function, pm.HalfNormal("sigma"), reading, lags=lags, log=True, observed=pelts
        )
    return model


@pytest.mark.slow
@pytest.mark.parametrize("lags", [1, 2])
def test_cycles_like_the_lynxs_need_two_lags(lags):
    rng, x = np.random.default_rng(0), [0.0, 0.0]
    for _ in range(130):
        x.append(1.4 * x[-1] - 0.75 * x[-2] + 0.5 * rng.standard_normal())
    model = cycles(lags, np.exp(6 + np.array(x[-114:]) + 0.1 * rng.standard_normal(114)))
    result = pmsym.assess(pm.sample(model=model, random_seed=1, **SAMPLING), model)
    codes = {notice["code"] for notice in result.warnings} - {"not-converged"}
    assert "baseline-wins" in codes if lags == 1 else not codes
    assert result.baseline["name"] in ("AR(2)", "AR(3)")


@pytest.mark.slow
def test_a_backtest_of_a_model_with_a_covariate_is_the_kalman_filters():
    values, sst = state_spaces.linear_series(45, np.random.default_rng(1), gaps=(7, 35))

    def build(table):
        with pm.Model() as model:
            d = pm.Normal("d", 0.5, 1e-3)
            pmsym.StateSpace(
                "z",
                lambda last, before, sst: 0.6 * last - 0.4 * before + d * sst,
                0.4,
                Normal(0.3),
                lags=2,
                covariates={"sst": table["sst"]},
                observed=table["z"],
            )
        return model

    data = pd.DataFrame({"z": values, "sst": sst}, YEARS[:45])[::-1]
    table = pmsym.backtest(data, model=build, random_seed=1, **SAMPLING)
    exact, late = (
        state_spaces.kalman(values, x, 0.6, -0.4, 0.5, 0.4, 0.3)[0][-14:]
        for x in (sst, np.roll(sst, 1))
    )
    assert_allclose(table["log_score"].dropna(), exact, atol=0.05)
    assert np.abs(table["log_score"].dropna() - late).max() > 0.5


def with_latent_path(data):
    with pm.Model() as model:
        drift = pm.Normal("drift", shape=len(data))
        pmsym.StateSpace(
            "z", lambda y, r: y + r, 1, Normal(1), covariates={"r": drift}, observed=data
        )
    return model


def of_higher_order(symbols):
    with pm.Model() as model:
        pmsym.CensoredOrbit("z", [pm.Uniform("a", 1, 1.5), 0.3], 1e-2, symbols, map=pmsym.Henon())
    return model


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (VALUES, {"model": with_latent_path}, "unknown value at each step"),
        (SYMBOLS, {"model": of_higher_order}, "one-dimensional"),
        (VALUES, {"model": lambda z: build("Measured", z - z.mean())}, "treat each row alike"),
        (VALUES, {"model": lambda z: build("Measured", VALUES)}, "data that it is given"),
        (VALUES, {"model": lambda z: None}, "must return"),
        ({"z": VALUES}, {"model": lambda data: build("Measured", data["z"])}, "one pandas"),
        (VALUES, {"model": "mine"}, "must be a function"),
        (VALUES, {"model": with_latent_path, "sigma": 0.1}, "sigma belongs in that model"),
    ],
)
def test_what_a_backtest_cannot_do_is_named(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        pmsym.backtest(data, **options)


def test_a_learned_map_of_format_3_opens_whole():
    result = pmsym.load(SAMPLES / "format_3_learned.nc")
    rain = pd.read_csv(SAMPLES / "format_3_crop.csv", index_col=0, parse_dates=True)["rain"]
    assert str(result).splitlines()[1].startswith("Not chaotic")
    assert result.times.equals(rain.index[:30])
    for given in (None, {"rain": rain[::-1]}):
        ahead = result.forecast(3, covariates=given)["values"].median(("chain", "draw"))
        assert_allclose(ahead, 10 + 2 * rain.iloc[30:], atol=0.4)


def test_batches_of_format_3_resume(tmp_path, monkeypatch):
    folder = shutil.copytree(SAMPLES / "format_3_batch", tmp_path / "batch")
    values = pd.read_csv(SAMPLES / "format_3_values.csv", index_col=0)["v"]
    crop = pd.read_csv(SAMPLES / "format_3_crop.csv", index_col=0, parse_dates=True)
    learned = {"map": pmsym.LearnedMap(1), "covariates": ["rain"], "draws": 10, "tune": 50}
    batches = {
        "symbols": (pmsym.simulate(-1.8, 0.3, 60).symbols, {"sigma": 0, "draws": 20}),
        "values": (values, {"sigma": 0.01, "reading": Normal(0.05), "draws": 20}),
        "crop": (crop, learned),
    }
    monkeypatch.setattr(batch, "_run", lambda jobs, *_: jobs and pytest.fail("It fits again."))
    for name, (data, options) in batches.items():
        table = pmsym.estimate_many({name: data}, out=folder, chains=2, **options)
        assert pmsym.load(folder / table["saved"][0]).seed == table["seed"][0]


def test_the_particle_filter_keeps_up_with_chaos_in_little_noise():
    """The true states are a posterior draw, so every draw's terms must sum to the likelihood."""
    system = {"map": pmsym.Ricker(), "reading": Poisson(20)}
    truth = pmsym.simulate(3.0, 2.0, 50, 0.02, 1, **system)
    with pm.Model() as model:
        pmsym.StateSpace(
            "z", lambda x: x + 3 - pm.math.exp(x), 0.02, Poisson(20), log=True, observed=truth.data
        )
    states = np.broadcast_to(np.log(truth.orbit[1:]), (1, 100, 50))
    posterior = xr.Dataset({"z_state": (("chain", "draw", "z_step"), states)})
    fitted = TraceEngine(make_trace({"posterior": posterior}), model, "z").fitted
    exact = pmsym.log_likelihood(3.0, truth.data, 0.02, **system)

    def worst_error(fitted):
        return np.abs(fitted.dynamics.log_likelihood_terms(fitted).sum(axis=1) - exact).max()

    assert worst_error(fitted) < 20 < 100 < worst_error(dataclasses.replace(fitted, orbits=None))
