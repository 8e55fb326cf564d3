"""The distributions in the rest of PyMC, and the models that need more than the paper's moves."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmsym
from pmsym.samplers.chains import hierarchy
from tests.harness import (
    assert_agrees,
    exact_reference,
    from_density,
    from_samples,
    orbit_model,
    rejection_sample,
    sample,
)
from tests.samplers.test_samplers import check_short, paper_steps, two_peaks

SYMBOLS = pmsym.simulate(-1.8, 0.3, 40).symbols


def test_draw_and_logp():
    symbols = pmsym.Itinerary.dist(-1.8, 0.01, 0.02, steps=40)
    assert pm.draw(symbols, 3, random_seed=1).shape == (3, 40)
    assert pm.logp(symbols, SYMBOLS).eval() == pytest.approx(
        pmsym.log_likelihood(-1.8, SYMBOLS, 0.01, 0.02)
    )
    assert pm.logp(symbols, SYMBOLS + 5).eval() == -np.inf
    reading = pmsym.readings.Normal(0.1)
    measured = pmsym.Measured.dist(-1.8, 0.01, reading, shape=(20,))
    values = pm.draw(measured, random_seed=1)
    assert pm.logp(measured, values).eval() == pytest.approx(
        pmsym.log_likelihood(-1.8, values, 0.01, reading=reading)
    )
    orbit = pmsym.CensoredOrbit.dist(-1.8, 0.01, SYMBOLS)
    y = pm.draw(orbit, random_seed=1)
    assert np.array_equal(y[1:] >= 0, SYMBOLS)
    expected = stats.norm.logpdf(y[1:], 1 - 1.8 * y[:-1] ** 2, 0.01).sum()
    assert pm.logp(orbit, y).eval() == pytest.approx(expected)
    assert pm.draw(pmsym.CensoredOrbit.dist(-1.8, 0.01, steps=5)).shape == (6,)


def test_observe_gives_data_to_a_variable_that_had_none():
    with pm.Model() as model:
        pmsym.Itinerary("b", pm.Uniform("theta", -2, 0), steps=40)
    assert_agrees(
        sample(pm.observe(model, {"b": SYMBOLS})).posterior["theta"], exact_reference(SYMBOLS)
    )


def test_what_would_mislead_is_refused_with_the_alternative():
    with pm.Model() as integrated:
        pmsym.Itinerary("b", pm.Uniform("theta", -2, 0, shape=(1,)), observed=SYMBOLS)
    for model in (orbit_model(SYMBOLS), integrated):
        with pytest.raises(ValueError, match="pmsym.estimate"):
            pm.find_MAP(model=model, progressbar=False)
    best = pm.find_MAP({"theta": [-1.85]}, model=integrated, progressbar=False)["theta"]
    assert pmsym.log_likelihood(best, SYMBOLS) > pmsym.log_likelihood(-1.85, SYMBOLS)
    with pytest.raises(ValueError, match="Use pmsym.Itinerary"):
        pm.sample_smc(20, model=orbit_model(SYMBOLS), chains=1, cores=1, progressbar=False)


@pytest.mark.parametrize("steps", [paper_steps, lambda model: None], ids=["paper", "backward"])
def test_a_cut_off_the_turning_point(steps):
    word, options = (
        [1, 0, 1, 0, 0],
        {"sigma": 0.3, "clip": True, "partition": pmsym.Partition([0.3])},
    )
    model = orbit_model(word, **options)
    check_short(
        model,
        rejection_sample(word, **options),
        steps(model),
        2500 if steps is paper_steps else 800,
    )


@pytest.mark.parametrize("first", ["known", "normal"])
def test_the_first_state_is_known_or_has_a_prior(first):
    rng, word = np.random.default_rng(0), [1, 0, 1, 1, 0]
    theta = rng.uniform(-2, 0, 400_000)
    y = start = np.full(len(theta), -0.3) if first == "known" else rng.normal(-0.3, 0.1, len(theta))
    for symbol in word:
        y = 1 + theta * y**2 + 0.05 * rng.standard_normal(len(y))
        theta, start, y = (x[(y >= 0) == symbol] for x in (theta, start, y))
    options = {"y0": -0.3} if first == "known" else {"init_dist": pm.Normal.dist(-0.3, 0.1)}
    model = orbit_model(word, 0.05, **options)
    posterior = sample(model).posterior
    assert_agrees(posterior["theta"], from_samples(theta))
    assert_agrees(posterior["y"].values[..., -1], from_samples(y))
    assert posterior["y"].values[..., 0].mean() == pytest.approx(start.mean(), abs=0.015)
    point = {"theta_interval__": 0.0, "y": posterior["y"].values[0, 0]}
    assert np.isfinite(model.compile_logp()(point))


def test_an_itinerary_weighs_its_peaks():
    symbols, reference = two_peaks()
    with pm.Model() as model:
        pmsym.Itinerary("b", pm.Uniform("theta", -2, 0), 1e-2, observed=symbols)
    assert_agrees(sample(model, 600, 50).posterior["theta"], reference)


@pytest.mark.slow
def test_a_cut_may_be_a_variable():
    symbols = pmsym.simulate(-1.8, 0.3, 30, 0.02, 1, partition=pmsym.Partition([0.2])).symbols
    with pm.Model() as model:
        partition = pmsym.Partition([pm.Normal("cut", 0.1, 0.2)])
        pmsym.Itinerary(
            "b", pm.Uniform("theta", -2, -1.4), 0.02, observed=symbols, partition=partition
        )

    def log_density(cuts):
        thetas = np.linspace(-2, -1.4, 61)[1:] - 0.005
        heights = [
            pmsym.log_likelihood(thetas, symbols, 0.02, partition=pmsym.Partition([c]))
            for c in cuts
        ]
        return np.logaddexp.reduce(heights, axis=1) + stats.norm.logpdf(cuts, 0.1, 0.2)

    assert_agrees(sample(model).posterior["cut"], from_density(log_density, -0.7, 0.9, 80, 0))


X = np.linspace(-1, 1, 5)
SEQUENCES = [pmsym.simulate(-1.8 + 0.08 * x, 0.3 + 0.1 * j, 150).symbols for j, x in enumerate(X)]


def regression(centred, declare=lambda *given: pmsym.Itinerary(*given[:2], observed=given[2])):
    with pm.Model() as model:
        line, tau = (
            pm.Normal("a", -1.8, 0.2) + pm.Normal("b", 0, 0.2) * X,
            pm.HalfNormal("tau", 0.05),
        )
        theta = pm.Normal("theta", line, tau) if centred else line + tau * pm.Normal("z", shape=5)
        for j, symbols in enumerate(SEQUENCES):
            declare(f"s{j}", theta[j], symbols)
    return model


def tau_by_brute_force():
    """Integrate a and b out in closed form, and each θ by draws from its own exact posterior."""
    options = {"sigma": 0, "draws": 5000, "keep_orbit": False}
    fits = [pmsym.estimate(symbols, j, **options) for j, symbols in enumerate(SEQUENCES)]
    thetas = np.array([fit.idata.posterior["theta"].values.ravel() for fit in fits]).T

    def log_density(taus):
        laws = (
            stats.multivariate_normal(
                [-1.8] * 5, 0.04 * (1 + np.outer(X, X)) + t**2 * np.eye(5), True
            )
            for t in taus
        )
        return (
            np.array([np.logaddexp.reduce(law.logpdf(thetas)) for law in laws])
            - 0.5 * (taus / 0.05) ** 2
        )

    ladder = np.geomspace(3e-5, 0.2, 120)
    cdf = np.cumsum(np.exp(log_density(ladder)) * np.gradient(ladder))
    return lambda draws: (np.interp(draws, ladder * 1.037, cdf / cdf[-1]), 2000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
@pytest.mark.parametrize("centred", [True, False])
def test_a_regression_converges_with_tau_near_zero(centred, monkeypatch):
    posterior, reference = sample(regression(centred), 1000, 300).posterior, tau_by_brute_force()
    for name in ("a", "b", "tau"):
        scaled = stats.zscore(posterior[name].values, axis=None)
        assert az.rhat(scaled) <= 1.01 and az.ess(scaled) >= 400
    assert_agrees(posterior["tau"], reference)
    if centred:
        monkeypatch.setattr(hierarchy._Conditional, "_log_density", lambda *given: 0.0)
        with pytest.raises(AssertionError, match="off by|too short"):
            assert_agrees(sample(regression(centred), 300, 100).posterior["tau"], reference)
