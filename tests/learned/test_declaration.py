"""A learned map in a model of one's own."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmsym
from pmsym._compat.traces import independent_groups, make_trace
from pmsym.readings import CensoredLogNormal, Normal, Parameters
from tests import systems

VALUES = systems.series("logistic", 30, 0.1, 3)
QUICK = {"mode": "FAST_COMPILE"}


def declared(data, sites, lags=1):
    """A model for NUTS, since its function is not the map itself."""
    with pm.Model() as model:
        f = pmsym.LearnedMap(lags).prior("f", data)
        for name, values in sites.items():
            pmsym.StateSpace(
                name, lambda *past: f(*past), 0.03, Normal(0.03), lags=lags, observed=values
            )
    return model


def test_the_prior_gives_a_line_half_the_time_and_standard_weights():
    model = declared(VALUES, {}, 2)
    gates, weights = pm.draw([model["f_gates"], model["f_weights"]], 2000, 1, **QUICK)
    assert np.mean(gates[:, 0] > 0) == pytest.approx(0.5, abs=0.04)
    assert weights.std() == pytest.approx(1, abs=0.02)
    found = pm.logp(model["f_gates"], gates[0]).eval(**QUICK)
    assert found == pytest.approx(stats.norm.logpdf(gates[0], gates.mean(axis=0)).sum(), abs=0.3)


def test_the_transform_of_the_weights_has_its_inverse_and_its_jacobian():
    model = declared(VALUES, {})
    guide, size = model.rvs_to_transforms[model["f_weights"]], model["f_weights"].type.shape[0]
    gates, point = (
        pm.math.constant([1.0, 1.2, 0.5, 0.3, 0.1, 0.4]),
        pm.math.constant(np.linspace(-1, 1, size)),
    )
    lines = [guide.backward(point + step, gates).eval(**QUICK) for step in [0, *np.eye(size)]]
    assert guide.forward(pm.math.constant(lines[0]), gates).eval(**QUICK) == pytest.approx(
        point.data, abs=1e-6
    )
    volume = np.linalg.slogdet(np.subtract(lines[1:], lines[0]))[1]
    assert guide.log_jac_det(point, gates).eval(**QUICK) == pytest.approx(volume, abs=1e-6)


def test_sites_share_one_map_and_their_trace_is_asked_as_a_learned_one():
    sites = {"north": VALUES, "south": systems.series("logistic", 25, 0.1, 4)}
    model = declared(list(sites.values()), sites)
    assert [rv.name for rv in model.free_RVs] == [
        "f_gates",
        "f_weights",
        "north_state",
        "south_state",
    ]
    # The regression that guides the weights has the logistic map, so its mean serves as a draw.
    gates = np.array([1.5, 1.0, 1.0, -1.0, 0.0, 0.0])
    guide, size = model.rvs_to_transforms[model["f_weights"]], model["f_weights"].type.shape[0]
    weights = guide.backward(pm.math.zeros(size), pm.math.constant(gates)).eval(**QUICK)
    point = {"f_gates": gates, "f_weights": weights, **{f"{k}_state": x for k, x in sites.items()}}
    trace = make_trace(
        independent_groups({k: np.tile(x, (60, 1)) for k, x in point.items()}, 2, {})
    )
    ahead = pmsym.forecast(trace, 1, model, name="north", random_seed=1)["y"].mean().item()
    assert ahead == pytest.approx(3.9 * VALUES[-1] * (1 - VALUES[-1]), abs=0.06)
    derived = pmsym.derive(trace, model, name="south", random_seed=1)
    assert derived["chaotic"] > 0.9 and derived["lyapunov"]["sd"] > 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The learned map of")
def test_nuts_on_the_declared_model_agrees_with_estimate():
    """The two share their priors' constants and their knots, and no sampler or density."""
    known = {"reading": Normal(0.03), "sigma": 0.03}
    ours = pmsym.estimate(VALUES, 1, map=pmsym.LearnedMap(1), **known)
    model = declared(VALUES, {"z": VALUES})
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    trace = pm.sample(300, tune=200, model=model, random_seed=1, **options)
    states = pmsym.draw_states(ours).stack(each=("chain", "draw"))
    theirs = trace.posterior["z_state"].values[0]
    misses = (theirs.mean(axis=0) - states.mean("each").values) / states.std("each").values
    assert np.abs(misses).max() < 0.4
    assert np.mean(theirs.std(axis=0) / states.std("each").values) == pytest.approx(1, abs=0.07)
    exponent = pmsym.derive(trace, model, random_seed=1)["lyapunov"]
    assert exponent["mean"] == pytest.approx(ours.derived["lyapunov"]["mean"], abs=0.04)


def test_other_lags_than_the_maps_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="takes lags=2"):
        f = pmsym.LearnedMap(2).prior("f", VALUES)
        pmsym.StateSpace("z", f, 0.1, Normal(0.1), observed=VALUES)


def test_a_state_space_reads_zeros_as_censored():
    reading, data = CensoredLogNormal(0.4, limit=0.5), np.array([1.2, 0.0, 0.7, np.nan, 0.0])
    with pm.Model() as model:
        z = pmsym.StateSpace("z", lambda x: 0.5 * x, 0.3, reading, log=True, observed=data)
    states = np.array([0.1, -0.9, -0.2, 0.0, 0.3])
    found = pm.logp(z, data, warn_rvs=False).eval({model["z_state"]: states}, **QUICK)
    expected = reading.log_density(Parameters(None, 0, reading.parameters), data, np.exp(states))
    assert found == pytest.approx(np.nan_to_num(expected))


def test_the_map_is_the_same_in_numpy_as_in_its_graph():
    rain = np.random.default_rng(0).normal(size=30)
    with pm.Model() as model:
        f = pmsym.LearnedMap(2).prior("f", VALUES, covariates={"rain": rain})
    gates = np.array([1.0, 0.8, -1.0, 0.5, 0.6, 0.3, -0.2, 0.7, 0.4, 0.9])
    weights = np.random.default_rng(1).normal(size=model["f_weights"].type.shape)
    graph = f(pm.math.constant(0.6), pm.math.constant(0.3), rain=pm.math.constant(-0.5))
    meant = graph.eval({model["f_gates"]: gates, model["f_weights"]: weights}, **QUICK)
    draws = f.description.parameter_draws(gates[None], weights[None])
    (found,) = f.description.evaluate(False, [0.6, 0.3, -0.5, *draws.values()])
    assert found.item() == pytest.approx(meant.item())
