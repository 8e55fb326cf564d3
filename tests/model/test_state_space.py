import ctypes
import math
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats
from scipy.special import softmax

import pmsym
from pmsym._compat.traces import diagnostics, make_trace
from pmsym.readings import CustomReading, LogNormal, NegativeBinomial, Normal, Parameters, Poisson
from pmsym.samplers import banded
from tests.model import state_spaces as cases

VALUES, SST = cases.linear_series(30, np.random.default_rng(1))
TRUTH = {"coefficients": [0.6, -0.4, 0.5], "sigma": 0.4, "sd": 0.3}
PLAIN = {"mode": "FAST_COMPILE"}
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1, "compute_convergence_checks": False}


def held(draws=200, **values):
    """Give a trace that sits at one point."""
    variables = {
        name: (
            ("chain", "draw", f"{name}_dim")[: np.ndim(x) + 2],
            np.broadcast_to(x, (2, draws // 2, *np.shape(x))).astype(float),
        )
        for name, x in values.items()
    }
    return make_trace(
        {"posterior": xr.Dataset(variables, {"chain": [0, 1], "draw": range(draws // 2)})}
    )


def test_the_factor_has_its_gradient():
    rng = np.random.default_rng(0)
    local, weights, way = rng.random((7, 9)) + 0.2, rng.normal(size=(6, 9)), rng.normal(size=(7, 9))
    change = (banded.factor(local + 1e-6 * way) - banded.factor(local - 1e-6 * way)) / 2e-6
    gradient = banded.pull_back(local, banded.factor(local), weights)
    assert np.sum(gradient * way) == pytest.approx(np.sum(weights * change), rel=1e-6)


def test_a_linear_models_states_are_integrated_out_exactly():
    """The log density is then the Kalman filter's, and that of standard normals."""
    model = cases.linear_model(VALUES, SST)
    own = [model["z_state"], model["z"]]
    logp = model.compile_fn(model.logp(own), inputs=model.value_vars, **PLAIN)
    noises = model.compile_fn(
        model.replace_rvs_by_values([model["sigma"], model["sd"]]),
        inputs=model.value_vars,
        on_unused_input="ignore",
        **PLAIN,
    )
    rng = np.random.default_rng(0)
    for _ in range(3):
        point = {v.name: rng.normal(size=v.type.shape) for v in model.value_vars}
        normals = point["z_state_whitened__"]
        exact = cases.kalman(VALUES, SST, *point["coefficients"], *noises(point))[0].sum()
        assert logp(point) == pytest.approx(exact - 0.5 * np.sum(normals**2 + np.log(2 * np.pi)))


def cauchy(width, y, z):
    return -math.log(math.pi * width * (1 + ((z - y) / width) ** 2))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: Normal(2, 1, 3),
        lambda: LogNormal(0.3, 4),
        lambda: Poisson(4),
        lambda: NegativeBinomial(4, 2),
        lambda: NegativeBinomial(4, 1e13),
        lambda: CustomReading(cauchy, lambda width, y, rng: y, {"width": 0.5}),
    ],
)
def test_a_readings_density_is_the_compiled_one(make, log):
    reading, data, states = make(), np.array([1.0, 9, 20]), np.array([0.4, 2, 4])
    weights = reading.weights(Parameters(None, 0, reading.parameters), data, pmsym.Ricker())
    masses, double = np.ones(3), ctypes.c_double
    kind = ctypes.CFUNCTYPE(
        None, ctypes.c_void_p, double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64
    )
    for k in range(3):
        kind(weights.address)(
            weights.row.ctypes.data, data[k], states[k:].ctypes.data, masses[k:].ctypes.data, 1
        )
    at = {name: pt.constant(x, dtype="float64") for name, x in reading.parameters.items()}
    graph = pt.exp(pt.constant(np.log(states))) if log else pt.constant(states)
    found = reading.logp(at, pt.constant(data), graph)
    assert_allclose(found.eval(**PLAIN), np.log(masses), rtol=1e-9)


def test_draws_follow_the_function_its_covariates_and_its_effort():
    effort, push = np.array([1, 1, 10, 1000.0]), np.array([np.nan, 1, 0, 2])
    dist = pmsym.StateSpace.dist(
        lambda last, push: 0.5 * last + push,
        1e-9,
        Normal(1e-9, gain=effort),
        covariates={"push": push},
        init_dist=pm.Normal.dist(4, 1e-9),
        steps=4,
    )
    assert_allclose(pm.draw(dist, random_seed=1, **PLAIN), [4, 3, 15, 2750], rtol=1e-6)


def test_students_noise_is_drawn_and_weighed():
    with pm.Model() as model:
        pmsym.StateSpace("z", lambda last: 0 * last, 2.0, Normal(1), nu=3, steps=2000)
    states = pm.draw(model["z_state"], random_seed=1, **PLAIN)
    assert (
        stats.kstest(states[1:], stats.t(3, scale=2).cdf).pvalue > 1e-3
        and np.abs(states).max() > 12
    )
    expected = stats.norm.logpdf(states[0]) + stats.t.logpdf(states[1:], 3, scale=2).sum()
    assert pm.logp(model["z_state"], states).eval(**PLAIN) == pytest.approx(expected)


def test_what_comes_after_a_fit_agrees_with_the_kalman_filter():
    years = pd.Index(range(1980, 2010), name="year")
    model = cases.linear_model(pd.Series(VALUES, years).dropna(), pd.Series(SST, years)[::-1])
    trace = held(2000, z_state=np.nan_to_num(VALUES), **TRUTH)
    terms = pmsym.pointwise_log_likelihood(trace, model).log_likelihood["z"].mean(("chain", "draw"))
    assert_allclose(terms, cases.kalman(VALUES, SST, 0.6, -0.4, 0.5, 0.4, 0.3)[0], atol=0.03)

    with pytest.raises(ValueError, match=r"covariates=\{'sst'"):
        pmsym.forecast(trace, 2, model)
    ahead = pmsym.forecast(trace, 2, model, covariates={"sst": [4, 0]}, random_seed=1)["values"]
    assert ahead["time"].values.tolist() == [2010, 2011]
    first = ahead.isel(step=0)
    assert float(first.mean()) == pytest.approx(0.6 * VALUES[-1] - 0.4 * VALUES[-2] + 2, abs=0.05)
    assert float(first.std()) == pytest.approx(0.5, abs=0.04)
    exponent = pmsym.derive(trace, model, random_seed=1)["lyapunov"]["mean"]
    assert exponent == pytest.approx(0.5 * math.log(0.4), abs=0.03)
    assert pmsym.draw_states(trace, model).sizes["step"] == 30
    panels = pmsym.plots.overview(trace, model=model).axes
    assert [ax.get_xlabel() for ax in panels[:5]] == ["posterior", "σ", "sd", "year", "value"]
    plt.close("all")


def test_a_model_of_several_sequences_can_be_compared():
    def sites(slope):
        with pm.Model() as model:
            sigma = pm.HalfNormal("sigma")
            for name in "ab":
                pmsym.StateSpace(name, lambda y: slope * y, sigma, Normal(0.3), observed=VALUES)
            pmsym.Itinerary("c", -2 + 0.1 * sigma, observed="0110")
        trace = held(sigma=0.7, a_state=np.zeros(30), b_state=np.zeros(30))
        trace["posterior"]["sigma"].values += np.linspace(0, 0.1, 200).reshape(2, -1)
        return pmsym.pointwise_log_likelihood(trace, model)

    traces = {"fair": sites(0.3), "poor": sites(-1.0)}
    assert traces["fair"].log_likelihood["a"].shape == (2, 100, 27)
    assert traces["fair"].log_likelihood["all"].shape == (2, 100, 58)
    with warnings.catch_warnings(action="ignore"):
        assert az.compare(traces).index[0] == "fair"
        loo = az.loo(traces["fair"], var_name="a")
    # The draws hardly differ, so leaving a datum out changes its term little.
    in_sample = traces["fair"].log_likelihood["a"].mean(("chain", "draw")).sum()
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert elpd == pytest.approx(float(in_sample), abs=0.3)
    conditions = [traces["fair"].log_likelihood[name].attrs["conditioned_on"] for name in "ac"]
    assert conditions == ["earlier data", "later data"]


def test_it_follows_its_data_and_its_dimension():
    with pm.Model(coords={"year": range(5)}) as model:
        counts = pm.Data("counts", [3, 0, 9, 4, 7], dims="year")
        drift = pm.GaussianRandomWalk(
            "drift", sigma=0.1, init_dist=pm.Normal.dist(), steps=4, dims="year"
        )
        pmsym.StateSpace(
            "z",
            lambda y, drift: drift + 0.2 * y,
            pm.HalfNormal("sigma"),
            Poisson(2),
            log=True,
            covariates={"drift": drift},
            observed=counts,
            dims="year",
        )
        prior = pm.sample_prior_predictive(5, random_seed=1, compile_kwargs={**PLAIN})
    assert prior.prior_predictive["z"].dims[-1] == prior.prior["z_state"].dims[-1] == "year"
    point = {v.name: np.zeros(5 if "sigma" not in v.name else ()) for v in model.value_vars}
    before = model.compile_logp(**PLAIN)(point)
    assert freeze_dims_and_data(model).compile_logp(**PLAIN)(point) == pytest.approx(before)
    model.set_data("counts", [30, 0, 90, 4, 7])
    assert model.compile_logp(**PLAIN)(point) < before - 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"covariates": {"sst": SST[:-1]}}, "'sst' has 29 values, and there are 30"),
        ({"covariates": {"sst": VALUES}}, "'sst' is missing at entry 8"),
        ({"covariates": {"rain": SST}}, "by name, the covariates .rain."),
        ({"function": lambda last, sst: last * SST}, "covariates="),
        ({"lags": 2}, "last 2 states"),
        ({"sigma": 0}, "use Measured"),
        ({"reading": Normal("auto")}, "a number or a prior"),
        ({"reading": Normal(np.ones(3))}, "sd has 3 values"),
        ({"reading": Poisson(1)}, "whole numbers"),
        ({"init_dist": 3.0}, "init_dist"),
    ],
)
def test_bad_input_is_named(changes, cause):
    options = {"function": lambda last, sst: last + sst, "sigma": 1, "reading": Normal(1)}
    with pm.Model() as model, pytest.raises(ValueError, match=cause):
        pmsym.StateSpace("z", observed=VALUES, **{**options, "covariates": {"sst": SST}, **changes})
    assert not model.named_vars


def test_measured_points_here():
    for theta, reading in ((SST, Normal(1)), (-1.5, Normal(np.ones(30)))):
        with pytest.raises(ValueError, match="StateSpace"):
            pmsym.Measured.dist(theta, 0.1, reading, steps=30)


def z_scores(posterior, exact):
    """Give each mean's distance from its exact value, in Monte Carlo errors."""
    return [
        abs(x.mean() - own) / (x.std() / diagnostics(x)[0] ** 0.5)
        for x, own in zip(posterior, exact, strict=True)
    ]


@pytest.mark.slow
def test_nuts_gives_the_kalman_filters_posterior():
    rng, count = np.random.default_rng(0), 400_000
    drawn = np.array(
        [*rng.normal([[0.5], [-0.3], [0.5]], 0.3, (3, count)), *rng.uniform(0, 1, (2, count))]
    )
    priors = -0.5 * np.sum(drawn**2, axis=0) + 0.5 * np.sum(
        ((drawn[:3].T - [0.5, -0.3, 0.5]) / 0.3) ** 2, axis=1
    )
    with cases.linear_model(VALUES, SST):
        trace = pm.sample(700, tune=400, **QUIET)
        replicates = pm.sample_posterior_predictive(
            trace.isel(draw=range(20)), random_seed=1, progressbar=False
        )
    found = [
        *np.moveaxis(trace.posterior["coefficients"].values, 2, 0),
        trace.posterior["sigma"].values,
        trace.posterior["sd"].values,
    ]
    right, late = (
        drawn @ softmax(priors + cases.kalman(VALUES, x, *drawn)[0].sum(axis=0))
        for x in (SST, np.roll(SST, 1))
    )
    assert max(z_scores(found, right)) < 4 < max(z_scores(found, late))
    assert (
        np.nanmean(np.abs(replicates.posterior_predictive["z"].mean(("chain", "draw")) - VALUES))
        < 0.3
    )


@pytest.mark.slow
def test_nutpie_agrees_with_measured_on_rickers_map():
    pytest.importorskip("nutpie")
    known = {"map": pmsym.Ricker(), "reading": Poisson(10)}
    counts = pmsym.simulate(3.4, 2.0, 40, 0.3, 1, **known).data
    # Measured's known y0 is here a first state with no datum.
    first = pm.Normal.dist(math.log(2), 1e-3)
    with cases.ricker_model([np.nan, *counts], 10, init_dist=first) as model:
        trace = pm.sample(1500, tune=400, nuts_sampler="nutpie", **QUIET)
    thetas, sigmas = np.linspace(2.8, 4.0, 31), np.linspace(0.08, 0.8, 25)
    logs = [pmsym.log_likelihood(thetas, counts, s, y0=2, **known) - 2 * s**2 for s in sigmas]
    weights = softmax(logs)
    exact = weights.sum(axis=0) @ thetas, weights.sum(axis=1) @ sigmas
    assert max(z_scores([trace.posterior[name].values for name in ("log_r", "sigma")], exact)) < 4
    assert pmsym.forecast(trace, 2, model, random_seed=1)["counts"].dtype.kind == "i"


@pytest.mark.slow
def test_henons_map_has_its_parameters_and_its_exponent():
    with cases.henon_model(cases.henon_series(60, np.random.default_rng(2), 0.01)) as model:
        trace = pm.sample(200, tune=200, **QUIET)
    for name, truth in {"a": 1.4, "b": 0.3}.items():
        assert abs(trace.posterior[name].mean() - truth) < 3 * trace.posterior[name].std() < 0.05
    assert pmsym.derive(trace, model, random_seed=1)["lyapunov"]["mean"] == pytest.approx(
        0.42, abs=0.04
    )
