"""CensoredOrbit and Itinerary inside other people's models."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmsym
from tests.harness import (
    assert_agrees,
    exact_reference,
    from_density,
    from_samples,
    noisy_reference,
    orbit_model,
    sample,
)

SYMBOLS = pmsym.simulate(-1.8, 0.3, 40).symbols
OTHER = pmsym.simulate(-1.8, 0.6, 60).symbols


def orbit(name, theta, symbols):
    return pmsym.CensoredOrbit(name, theta=theta, sigma=1e-8, symbols=symbols)


def itinerary(name, theta, symbols):
    return pmsym.Itinerary(name, theta=theta, observed=symbols)


both = pytest.mark.parametrize("declare", [orbit, itinerary])


def test_logp_is_the_papers_joint_density():
    y = pmsym.simulate(-1.8, 0.3, 8, 0.01, 1).orbit
    sigma = np.linspace(0.01, 0.02, 8)
    logp = orbit_model(y[1:] >= 0, sigma).compile_logp(jacobian=False)
    point = {"theta_interval__": np.log(0.2 / 1.8), "y": y}
    assert logp(point) == pytest.approx(
        np.log(0.5) + stats.norm.logpdf(y[1:], 1 - 1.8 * y[:-1] ** 2, sigma).sum()
    )
    for site in (0, 3):
        assert logp({**point, "y": np.where(np.arange(9) == site, -y, y)}) == -np.inf


def from_r():
    r = pm.Uniform("r", 2, 4)
    return pm.Deterministic("theta", -r * (r - 2) / 4)


def also_measured():
    theta = pm.Uniform("theta", -2, 0)
    pm.Normal("reading", theta, 0.01, observed=-1.84)
    return theta


PRIORS = {
    "normal": (lambda: pm.Normal("theta", -1.85, 0.01), stats.norm(-1.85, 0.01).logpdf),
    "vague": (lambda: pm.Normal("theta", 0, 10), stats.norm(0, 10).logpdf),
    "truncated": (
        lambda: pm.TruncatedNormal("theta", -1.7, 0.1, lower=-1.95, upper=-1.82),
        stats.truncnorm(-2.5, -1.2, -1.7, 0.1).logpdf,
    ),
    "beta": (
        lambda: pm.Deterministic("theta", -2 * pm.Beta("u", 60, 3)),
        lambda t: stats.beta.logpdf(-t / 2, 60, 3),
    ),
    "logistic r": (from_r, lambda theta: -0.5 * np.log(1 - 4 * theta)),
    "second likelihood": (also_measured, stats.norm(-1.84, 0.01).logpdf),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_any_prior(prior):
    with pm.Model() as model:
        orbit("y", PRIORS[prior][0](), SYMBOLS)
    assert_agrees(
        sample(model).posterior["theta"], exact_reference(SYMBOLS, log_prior=PRIORS[prior][1])
    )


def test_fixed_theta():
    with pm.Model() as model:
        orbit("y", -1.8, SYMBOLS[:6])
    y0 = np.linspace(0, 1, 20_001)[:-1]
    spelt = [y for y in y0 if np.array_equal(pmsym.simulate(-1.8, y, 6).symbols, SYMBOLS[:6])]
    assert_agrees(sample(model).posterior["y"].values[..., 0], from_samples(spelt))


@both
def test_two_sequences_share_theta(declare):
    with pm.Model() as model:
        theta = pm.Uniform("theta", -2, 0)
        orbit("y", theta, SYMBOLS)
        declare("other", theta, OTHER)
    assert_agrees(sample(model).posterior["theta"], exact_reference(SYMBOLS, OTHER))


@both
@pytest.mark.slow
def test_hierarchy_leaves_its_hyperparameter_to_nuts(declare):
    sequences = [pmsym.simulate(theta, 0.3, 30).symbols for theta in (-1.7, -1.9)]
    with pm.Model() as model:
        mu = pm.Normal("mu", -1.2, 0.5)
        theta = pm.Normal("theta", mu, 0.1, shape=2)
        for j, symbols in enumerate(sequences):
            declare(f"s{j}", theta[j], symbols)
    trace = sample(model, 500)
    assert "tree_depth" in trace.sample_stats
    grid = np.linspace(-2, -1.4, 20_001)
    chances = [np.exp(pmsym.log_likelihood(grid, symbols)) for symbols in sequences]

    def log_density(mu):
        return stats.norm.logpdf(mu, -1.2, 0.5) + sum(
            np.log(stats.norm.pdf(mu[:, None], grid, 0.1) @ c) for c in chances
        )

    assert_agrees(trace.posterior["mu"], from_density(log_density, -2.3, -1.2, 200))


@both
def test_set_data_with_symbols_of_another_length(declare):
    with pm.Model() as model:
        declare("y", pm.Uniform("theta", -2, 0), pm.Data("data", SYMBOLS))
        step = pmsym.BackwardSlice()
        assert_agrees(sample(model).posterior["theta"], exact_reference(SYMBOLS))
        pm.set_data({"data": OTHER})
    for steps in (None, step):
        assert_agrees(sample(model, step=steps).posterior["theta"], exact_reference(OTHER))


@pytest.mark.parametrize(("declare", "name"), [(orbit, "y_symbols"), (itinerary, "y")])
def test_observe_with_new_symbols(declare, name):
    with pm.Model() as model:
        declare("y", pm.Uniform("theta", -2, 0), SYMBOLS)
    other = pmsym.simulate(-1.6, 0.3, 40).symbols
    theta = sample(pm.observe(model, {name: other})).posterior["theta"]
    assert_agrees(theta, exact_reference(other))


def test_a_theta_that_is_constant_over_part_of_its_prior():
    with pm.Model() as model:
        orbit("y", pm.math.minimum(pm.Uniform("r", -2, 0), -1.6), SYMBOLS)
    assert_agrees(sample(model).posterior["r"], exact_reference(SYMBOLS))


def test_coords_nesting_and_var_names():
    with pm.Model(coords={"time": 10 * np.arange(41)}) as model, pm.Model("inner"):
        pmsym.CensoredOrbit("y", pm.Uniform("theta", -2, 0), 1e-8, SYMBOLS, dims="time")
    trace = sample(model)
    assert trace.posterior["inner::y"].coords["time"][-1] == 400
    assert np.array_equal(trace.observed_data["inner::y_symbols"], SYMBOLS)
    lean = sample(model, var_names=["inner::theta"]).posterior
    assert list(lean.data_vars) == ["inner::theta"]
    assert_agrees(lean["inner::theta"], exact_reference(SYMBOLS))


def test_a_cloned_model_keeps_its_step():
    clone = pm.model.fgraph.clone_model(orbit_model(SYMBOLS))
    assert_agrees(sample(clone).posterior["theta"], exact_reference(SYMBOLS))


def test_predictives_and_log_likelihood(paper):
    with orbit_model(paper[:300]) as model:
        prior = pm.sample_prior_predictive(30, random_seed=1)
        trace = sample(model, 30, 50)
        pm.compute_log_likelihood(trace, progressbar=False)
        replicates = pm.sample_posterior_predictive(trace, progressbar=False, random_seed=1)
    assert np.array_equal(
        prior.prior["y"].values[..., 1:] >= 0, prior.prior_predictive["y_symbols"]
    )
    assert (trace.log_likelihood["y_symbols"] == 0).all()
    replicates = replicates.posterior_predictive["y_symbols"].values
    assert (replicates[..., :15] == paper[:15]).all() and 0.4 < np.mean(
        replicates == paper[:300]
    ) < 0.8
    assert replicates.mean() == pytest.approx(paper[:300].mean(), abs=0.05)


def test_itinerary_stores_no_orbit_and_knows_its_likelihood(paper):
    with pm.Model() as model:
        itinerary("b", pm.Uniform("theta", -2, 0), paper)
        trace = sample(model)
        pm.compute_log_likelihood(trace, progressbar=False)
        replicates = pm.sample_posterior_predictive(trace.isel(draw=slice(10)), progressbar=False)
    assert list(trace.posterior.data_vars) == ["theta"]
    assert_agrees(trace.posterior["theta"], exact_reference(paper))
    assert trace.log_likelihood["b"].values == pytest.approx(
        pmsym.log_likelihood(trace.posterior["theta"], paper)
    )
    assert replicates.posterior_predictive["b"].values.mean() == pytest.approx(
        paper.mean(), abs=0.03
    )


def test_itinerary_with_random_sigma_and_a_gap():
    symbols = pmsym.simulate(-1.7, 0.3, 100, 0.03, 1).symbols.astype(float)
    symbols[50] = np.nan
    with pm.Model() as model:
        pmsym.Itinerary(
            "b", pm.Uniform("theta", -2, -1), pm.Uniform("sigma", 0.02, 0.1), observed=symbols
        )
    posterior, thetas = sample(model).posterior, np.linspace(-2, -1.3, 60)

    def log_density(sigmas):
        return np.array(
            [np.logaddexp.reduce(pmsym.log_likelihood(thetas, symbols, s)) for s in sigmas]
        )

    assert_agrees(posterior["sigma"], from_density(log_density, 0.02, 0.1, 40))


def test_itinerary_with_flips():
    with pm.Model() as model:
        pmsym.Itinerary("b", pm.Uniform("theta", -2, 0), 0.02, 0.05, observed=OTHER)
    assert_agrees(
        sample(model).posterior["theta"], noisy_reference(OTHER, 0.02, -2, -1, flip_rate=0.05)
    )


@settings(max_examples=10)
@given(st.lists(st.integers(0, 1), min_size=1, max_size=30), st.sampled_from([1e-12, 1e-6, 1e-2]))
def test_every_draw_spells_the_symbols(symbols, sigma):
    y = (
        sample(orbit_model(symbols, sigma), 20, 20, chains=1, discard_tuned_samples=False)
        .posterior["y"]
        .values
    )
    assert ((y[..., 1:] >= 0) == symbols).all() and (y[..., 0] >= 0).all()


def test_chains_start_dispersed_unless_told_where():
    model = orbit_model(SYMBOLS)

    def first(**options):
        steps = [pmsym.ParameterGibbs(model=model), pmsym.OrbitSlice(model=model)]
        return sample(model, 1, 0, chains=6, step=steps, **options).posterior["theta"].values

    assert np.ptp(first()) > 1e-3
    assert first(initvals={"theta": -1.9}) == pytest.approx(-1.9, abs=1e-6)


def observed_orbit():
    pm.Normal("reading", orbit("y", pm.Uniform("theta", -2, 0), SYMBOLS)[3], observed=0.1)


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda: orbit("y", pm.Uniform("theta", -1.5, 0), SYMBOLS), "prior excludes"),
        (lambda: itinerary("b", pm.Uniform("theta", -1.5, 0), SYMBOLS), "prior excludes"),
        (lambda: orbit("y", pm.Uniform("theta", 1, 2), SYMBOLS), "prior excludes"),
        (lambda: orbit("y", -1.5, SYMBOLS), "fixed theta"),
        (lambda: pmsym.CensoredOrbit("y", -1.8, 1e-17, SYMBOLS), "float64"),
        (lambda: pmsym.CensoredOrbit("y", -1.8, [1e-8] * 3, SYMBOLS), "one for each"),
        (lambda: pmsym.CensoredOrbit("y", -1.8, pm.HalfNormal("sigma"), SYMBOLS), "Itinerary"),
        (lambda: orbit("y", -1.8, "01?1"), "Itinerary"),
        (lambda: pmsym.Itinerary("b", -1.8, "auto", observed=SYMBOLS), "or a prior"),
        (lambda: pmsym.Itinerary("b", pm.Uniform("theta", -2, 0), steps=5), "no observed data"),
        (lambda: pmsym.Measured("z", -1.8, 0.1, observed=[0.1]), "needs a reading"),
        (lambda: pmsym.CensoredOrbit("y", 3.0, 0.1, "10", map=pmsym.Ricker()), "multiplies"),
        (lambda: pmsym.Itinerary("b", -1.8, observed="10", init_dist=pm.Normal("y0")), "unnamed"),
        (
            lambda: orbit("y", pm.Uniform("theta", -2, pm.Uniform("top", -1, 0)), SYMBOLS),
            "fixed limits",
        ),
        (lambda: orbit("y", pm.Normal("theta", shape=2), SYMBOLS), "scalar"),
        (observed_orbit, "depends on the orbit"),
    ],
)
def test_what_cannot_work_is_refused(declare, cause):
    with pytest.raises(ValueError, match=cause), pm.Model() as model:
        declare()
        sample(model, 5, 5)


def test_float32_and_external_nuts_are_refused():
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(ValueError, match="floatX"):
        orbit_model(SYMBOLS)
    with pytest.raises(ValueError, match="Leave nuts_sampler out"):
        sample(orbit_model(SYMBOLS), nuts_sampler="nutpie")
