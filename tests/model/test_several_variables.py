"""A `StateSpace` whose state is a vector, against a Kalman filter."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import pmsym
from pmsym._compat.traces import effective_size, groups_of, make_trace
from pmsym.readings import LogNormal, Normal, Poisson
from pmsym.results.questions import sequence_of
from tests.model.test_state_space import PLAIN, QUIET, held

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
MATRIX, BEFORE = np.array([[0.6, -0.4], [0.3, 0.5]]), np.array([[0.0, 0.2], [-0.1, 0.0]])
SIGMA, SD = np.array([0.5, 0.3]), np.array([0.3, 0.2])
RAIN = np.random.default_rng(0).standard_normal(30)


def simulated(hidden=False):
    rng = np.random.default_rng(1)
    states = list(rng.standard_normal((2, 2)))
    for rain in RAIN[2:]:
        mean = MATRIX @ states[-1] + BEFORE @ states[-2] + [0.5 * rain, 0]
        states.append(mean + SIGMA * rng.standard_normal(2))
    values = states + SD * rng.standard_normal((30, 2))
    values[[4, 9, 9, 10], [0, 0, 1, 1]] = np.nan
    values[:, 1] += np.nan if hidden else 0.0
    return pd.DataFrame(values, pd.RangeIndex(1990, 2020, name="year"), ["prey", "predator"])


def kalman(values, matrix):
    """Give each datum's log density given all before it, and the law of the last two states."""
    move = np.block([[matrix, BEFORE], [np.eye(2), np.zeros((2, 2))]])
    mean, covariance, terms = np.zeros(4), 4 * np.eye(4), np.zeros(values.shape)
    for i, row in enumerate(values):
        if i >= 2:
            mean = move @ mean + [0.5 * RAIN[i], 0, 0, 0]
            covariance = move @ covariance @ move.T + np.diag([*SIGMA**2, 0, 0])
        for k in np.flatnonzero(row == row):
            place = k + 2 * (i == 0)
            variance = covariance[place, place] + SD[k] ** 2
            terms[i, k] = stats.norm.logpdf(row[k], mean[place], variance**0.5)
            gain = covariance[place] / variance
            mean = mean + gain * (row[k] - mean[place])
            covariance = covariance - variance * np.outer(gain, gain)
    return terms, mean, covariance


def linear_model(table, **options):
    """The predator's effect on its prey is unknown, and so is the reverse."""
    with pm.Model() as model:
        links = pm.Normal("links", shape=2)
        matrix = np.diag(np.diag(MATRIX)) + links[:, None] * (1 - np.eye(2))
        hidden = table["predator"].isna().all()
        pmsym.StateSpace(
            "z",
            lambda last, before, rain: matrix @ last + BEFORE @ before + rain * np.array([0.5, 0]),
            SIGMA,
            {"prey": Normal(SD[0])} if hidden else Normal(SD),
            lags=2,
            covariates={"rain": pd.Series(RAIN, range(1990, 2020))},
            init_dist=pm.Normal.dist(0, 2),
            observed=table,
            **options,
        )
    return model


def with_links(first, second):
    return np.array([[MATRIX[0, 0], first], [second, MATRIX[1, 1]]])


@pytest.mark.parametrize("hidden", [False, True])
def test_the_whitened_density_is_the_kalman_filters(hidden):
    model, rng = linear_model(table := simulated(hidden)), np.random.default_rng(0)
    logp = model.compile_fn(
        model.logp([model["z_state"], model["z"]]), inputs=model.value_vars, **PLAIN
    )
    links, normals = rng.normal(size=2), rng.normal(size=(30, 2))
    exact = kalman(table.to_numpy(), with_links(*links))[0].sum()
    point = {"links": links, "z_state_whitened__": normals}
    assert logp(point) == pytest.approx(exact + stats.norm.logpdf(normals).sum())
    assert model.coords["z_variable"] == ("prey", "predator")

    transform, inputs = model.rvs_to_transforms[model["z_state"]], model["z_state"].owner.inputs
    value = pm.math.constant(normals)
    back = transform.forward(transform.backward(value, *inputs), *inputs)
    assert_allclose(pm.draw(back, **PLAIN), normals, atol=1e-8)


@pytest.mark.parametrize("hidden", [False, True])
def test_the_terms_the_forecast_and_the_exponent_are_the_linear_models(hidden):
    model = linear_model(table := simulated(hidden))
    terms, mean, covariance = kalman(table.to_numpy(), MATRIX)
    last = np.random.default_rng(0).multivariate_normal(mean, covariance, (2, 1000))
    states = np.zeros((2, 1000, 30, 2))
    states[:, :, -2:] = last.reshape(2, 1000, 2, 2)[:, :, ::-1]
    posterior = groups_of(held(2000, links=[-0.4, 0.3]))["posterior"]
    dims = "chain", "draw", "z_step", "z_variable"
    trace = make_trace({"posterior": posterior.assign(z_state=(dims, states))})

    fitted = sequence_of(trace, model, None).thinned(200)
    unguided = replace(fitted, orbits=None)
    found = np.log(np.exp(fitted.dynamics.log_likelihood_terms(unguided)).mean(axis=0))
    assert_allclose(found, terms[table.notna()], atol=0.05)

    ahead = pmsym.forecast(trace, 1, model, covariates={"rain": 2.0}, random_seed=0)
    assert ahead["y"].dims == ("chain", "draw", "step", "variable") and ahead["time"] == 2020
    rows = np.hstack([MATRIX, BEFORE])
    drawn = ahead["y"].values.reshape(-1, 2)
    assert_allclose(drawn.mean(axis=0), rows @ mean + [1, 0], atol=0.06)
    assert_allclose(np.cov(drawn.T), rows @ covariance @ rows.T + np.diag(SIGMA**2), atol=0.04)
    radius = np.abs(np.linalg.eigvals(np.vstack([rows, np.eye(2, 4)]))).max()
    exponent = pmsym.derive(trace, model, random_seed=0)["lyapunov"]["mean"]
    assert exponent == pytest.approx(np.log(radius), abs=0.03)


def error_of(idata, table):
    """The largest distance of the links' means from the exact ones, in Monte Carlo errors."""
    grid = (
        np.array(np.meshgrid(np.linspace(-1.4, 0.6, 25), np.linspace(-0.3, 0.9, 25)))
        .reshape(2, -1)
        .T
    )
    logs = [kalman(table.to_numpy(), with_links(*x))[0].sum() - 0.5 * x @ x for x in grid]
    draws = np.moveaxis(idata["posterior"]["links"].values, -1, 0)
    errors = [x.std() / effective_size(x, "mean") ** 0.5 for x in draws]
    return np.max(np.abs(draws.mean(axis=(1, 2)) - softmax(logs) @ grid) / errors)


@pytest.mark.slow
def test_nuts_finds_the_exact_posterior_and_its_trace_is_assessed(tmp_path):
    model = linear_model(table := simulated())
    idata = pm.sample(600, tune=400, chains=2, model=model, **QUIET)
    assert error_of(idata, table) < 4.5 < error_of(idata, table * [1, 1.15])

    result = pmsym.assess(idata, model)
    assert result.variables == ("prey", "predator") and not result.warnings
    assert result.baseline["lead"] > 0 and result.check["passed"]
    assert len(pmsym.plots.overview(result).axes) == 4
    terms = pmsym.pointwise_log_likelihood(result)["log_likelihood"]["z"]
    assert terms.sizes["z_step"] == 29
    assert pmsym.compare({"mine": result}).index[0] in ("mine", result.baseline["name"])
    result.save(tmp_path / "fit.nc")
    loaded = pmsym.load(tmp_path / "fit.nc", model=model)
    assert str(loaded) == str(result)
    assert loaded.forecast(2, covariates={"rain": 0}).equals(
        result.forecast(2, covariates={"rain": 0})
    )

    scores = pmsym.backtest(table, model=linear_model, draws=200, tune=200, chains=2, **QUIET)
    exact = kalman(table.to_numpy(), MATRIX)[0][20:].ravel()
    assert scores.index[1] == (2010, "predator")
    assert scores["log_score"].mean() == pytest.approx(exact.mean(), abs=0.15)


def test_each_variable_has_its_own_reading_and_scale_and_the_noise_is_multivariate():
    data = np.array([[3, 0.5], [7, np.nan], [4, 1.5], [0, 0.7]])
    with pm.Model() as model:
        pmsym.StateSpace(
            "z",
            lambda last: (0.5 * last[0] + 0.1 * last[1], last[1] * pm.math.exp(-0.1 * last[0])),
            [0.5, 0.2],
            [Poisson(2), LogNormal(0.3)],
            log=[True, False],
            nu=5,
            init_dist=pm.Normal.dist([1, 2], 3),
            observed=data,
        )
    y = np.array([[0.4, 0.6], [1.1, 0.9], [0.7, 1.3], [-0.5, 0.8]])
    means = np.column_stack(
        [0.5 * y[:-1, 0] + 0.1 * y[:-1, 1], y[:-1, 1] * np.exp(-0.1 * y[:-1, 0])]
    )
    exact = stats.norm.logpdf(y[0], [1, 2], 3).sum()
    exact += stats.multivariate_t(shape=np.diag([0.25, 0.04]), df=5).logpdf(y[1:] - means).sum()
    exact += stats.poisson.logpmf(data[:, 0], 2 * np.exp(y[:, 0])).sum()
    exact += np.nansum(stats.lognorm.logpdf(data[:, 1], 0.3, scale=y[:, 1]))
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    assert plain.compile_logp(**PLAIN)({"z_state": y}) == pytest.approx(exact)


def test_data_are_simulated_with_a_column_for_each_variable():
    rv = pmsym.StateSpace.dist(lambda last: MATRIX @ last, SIGMA, Normal(1e-6), shape=(3000, 2))
    values = pm.draw(rv, random_seed=0, **PLAIN)
    assert_allclose(np.linalg.lstsq(values[:-1], values[1:])[0].T, MATRIX, atol=0.07)
    assert_allclose((values[1:] - values[:-1] @ MATRIX.T).std(axis=0), SIGMA, rtol=0.06)


def test_the_density_follows_pm_data_and_the_dimensions_name_the_variables():
    first, second = np.random.default_rng(0).normal(size=(2, 6, 2))

    def build(values):
        with pm.Model(coords={"year": range(2000, 2006), "species": ["hare", "lynx"]}) as model:
            data = pm.Data("data", values)
            reading = {"lynx": Normal(0.2), "hare": Normal(0.4)}
            pmsym.StateSpace(
                "z", lambda y: 0.5 * y[::-1], 1.0, reading, observed=data, dims=("year", "species")
            )
        return model

    model, point = build(first), {"z_state_whitened__": np.ones((6, 2))}
    logp = model.compile_logp(**PLAIN)
    pm.set_data({"data": second}, model)
    assert logp(point) == pytest.approx(build(second).compile_logp(**PLAIN)(point))
    assert model["z"].owner.op.series.variables == ("hare", "lynx")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"function": lambda last: last[0]}, "must give 2 numbers"),
        ({"function": lambda a, b: (a, b)}, "as vectors of 2 variables"),
        ({"sigma": np.ones(30)}, "sigma does not match the variables"),
        ({"sigma": np.ones((2, 30))}, "cannot change from step to step"),
        ({"sigma": [1.0, 0.0]}, "sigma must be positive"),
        ({"reading": {"prey": Normal(1)}}, "`predator` has data, and no reading"),
        ({"reading": {"pray": Normal(1)}}, "reading does not match the variables"),
        ({"reading": [Normal(1), Poisson(1)]}, "of `predator` in the data"),
        ({"reading": [Normal(1), None], "observed": simulated()["prey"]}, "a column of NaN"),
        ({"observed": np.ones((30, 9))}, "at most 8 variables"),
        ({"dims": ("year", "backwards")}, "Put them in the same order"),
    ],
)
def test_a_mismatch_is_named(change, cause):
    arguments = {"function": lambda last: 0.5 * last, "sigma": 1.0, "reading": Normal(1)}
    coords = {"year": range(1990, 2020), "backwards": ["predator", "prey"]}
    with pm.Model(coords=coords), pytest.raises(ValueError, match=cause):
        pmsym.StateSpace("z", **{**arguments, "observed": simulated(), **change})
