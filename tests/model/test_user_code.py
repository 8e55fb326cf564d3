"""A user's own function, reading, transform and data mean in a `StateSpace` what they say."""

import math

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.logprob.transforms import LogTransform
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import pmsym
from pmsym._compat.traces import make_trace
from pmsym.readings import CustomReading, Normal, Reading

PLAIN = {"mode": "FAST_COMPILE"}
DATA = np.array([0.0, 1.3, 0.4, 0.0, 2.2, 0.9])
STATES = np.array([0.2, 1.0, 0.6, 0.3, 1.8, 1.1])
WET = np.array([0, 1, 0, 1, 1, 0])


def declared(function=lambda last: 0.5 * last, reading=None, observed=DATA, **options):
    with pm.Model() as model:
        pmsym.StateSpace("z", function, 1.0, reading or Normal(1), observed=observed, **options)
    return model


def log_density(model, variables=None, states=STATES):
    """The density at some states, and its gradient by them."""
    model = remove_value_transforms(model)
    logp, (value,) = model.logp(variables and [model[name] for name in variables]), model.value_vars
    return pytensor.function([value], [logp, pytensor.grad(logp, value)], **PLAIN)(states)


def test_a_covariate_can_be_compared():
    plain = declared(lambda last, wet: 0.5 * last + 2 * wet, covariates={"wet": WET})
    for function in (
        lambda last, wet: 0.5 * last + 2 * (wet == 1),
        lambda last, wet: 0.5 * last + pm.math.switch(wet != 1, 0, 2),
    ):
        assert log_density(declared(function, covariates={"wet": WET}))[0] == pytest.approx(
            log_density(plain)[0]
        )


@pytest.mark.parametrize(
    ("function", "cure"),
    [
        (lambda last, wet: last + 1.0 * (wet % 2 == 1), "at wet = 1.* pm.math.eq"),
        (lambda last, wet: last + 1 if 2 * wet == 2 else last, "pm.math.eq"),
        (lambda last, wet: last + 1 if wet == 1 else last, "pm.math.switch"),
        (lambda last, wet: np.where(wet == 1, last + 1, last), "pm.math.switch"),
    ],
)
def test_a_comparison_that_would_be_silently_false_is_refused(function, cure):
    with pytest.raises(ValueError, match=cure):
        declared(function, covariates={"wet": WET})


def test_a_comparison_that_holds_at_few_steps_is_found():
    options = {"observed": np.ones(100), "covariates": {"week": np.arange(100)}}
    with pytest.raises(ValueError, match="at week = 30.* pm.math.eq"):
        declared(lambda last, week: last + 1.0 * (week % 52 == 30), **options)


def hurdle_with_if(width, y, z):
    if z == 0:
        return -1.2
    return -0.5 * ((z - y) / width) ** 2 - math.log(width)


def hurdle_with_where(width, y, z):
    return np.where(z == 0, -1.2, -0.5 * ((z - y) / width) ** 2 - np.log(width))


@pytest.mark.parametrize("function", [hurdle_with_if, hurdle_with_where])
def test_a_custom_reading_has_its_plain_density_and_its_gradient(function):
    reading = CustomReading(function, lambda width, y, rng: y, {"width": 0.5})
    logp, gradient = log_density(declared(reading=reading), ["z"])
    assert logp == pytest.approx(sum(map(hurdle_with_if, [0.5] * 6, STATES, DATA)))
    assert_allclose(gradient, np.where(DATA == 0, 0, (DATA - STATES) / 0.25), atol=1e-7)


class Heavy(Normal):
    def log_density(self, at, data, states):
        return stats.t.logpdf(data, 3, states, at.reading["sd"])


class Bare(Reading):
    """What a known map needs of a reading, and no more."""

    name, ranges = "bare", {"spread": (0.0, np.inf)}

    def __init__(self, spread):
        self._set(spread=spread)

    weights = draw = prior = None


class Whole(Bare):
    def log_density(self, at, data, states):
        return stats.t.logpdf(data, 3, states, at.reading["spread"])


@pytest.mark.parametrize("kind", [Heavy, Whole])
def test_a_subclass_has_its_own_density_with_a_gradient_by_its_parameters(kind):
    with pm.Model() as model:
        pmsym.StateSpace("z", lambda last: last, 1.0, kind(pm.HalfNormal("sd")), observed=DATA)
    model = remove_value_transforms(model)
    logp, sd = model.logp([model["z"]]), model.value_vars[0]
    both = pytensor.function(model.value_vars, [logp, pytensor.grad(logp, sd)], **PLAIN)(
        0.5, STATES
    )
    lower, exact, upper = (stats.t.logpdf(DATA, 3, STATES, x).sum() for x in (0.4999, 0.5, 0.5001))
    assert_allclose(both, [exact, (upper - lower) / 2e-4], rtol=1e-6)


def test_a_form_of_the_density_that_a_subclass_lacks_is_asked_for():
    with pytest.raises(ValueError, match="Give the class a log_density"):
        declared(reading=Bare(1.0))
    with pytest.raises(ValueError, match="Give it a weights method"):
        pmsym.log_likelihood(-1.8, DATA, 0.1, reading=Heavy(1.0))


@pytest.mark.parametrize("new", [50 + 9 * DATA, np.where(WET, 50 + DATA, np.nan)])
def test_observing_new_data_gives_the_density_of_declaring_them(new):
    with pytest.warns(UserWarning, match="guided by the old data"):
        observed = log_density(pm.observe(declared(), {"z": new}), states=50 + STATES)
    direct = log_density(declared(observed=new), states=50 + STATES)
    assert observed[0] == pytest.approx(direct[0])
    assert_allclose(observed[1], direct[1])


def test_a_searched_guide_follows_set_data():
    with pm.Model() as model:
        pmsym.StateSpace(
            "z", lambda last: 0.5 * last, 1.0, Heavy(1.0), observed=pm.Data("data", DATA)
        )
    model.set_data("data", 50 + DATA)
    direct = declared(reading=Heavy(1.0), observed=50 + DATA)
    assert log_density(model)[0] == pytest.approx(log_density(direct)[0])


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: pm.HalfNormal("sigma"), "softened"),
        (lambda: pm.HalfNormal("sigma", default_transform=LogTransform()), "log"),
        (
            lambda: pm.Uniform("sigma", 0, 9, default_transform=pm.distributions.transforms.log),
            "log",
        ),
    ],
)
def test_only_a_default_transform_is_replaced(make, name):
    with pm.Model() as model:
        pmsym.StateSpace("z", lambda last: last, make(), Normal(pm.HalfNormal("sd")), observed=DATA)
    assert model.rvs_to_transforms[model["sigma"]].name == name


DECLARATIONS = {
    "StateSpace": lambda theta, data: pmsym.StateSpace(
        "z",
        lambda last, x: theta * last + x,
        1.0,
        Normal(1),
        covariates={"x": pm.Data("x", STATES)},
        observed=data,
    ),
    "Measured": lambda theta, data: pmsym.Measured("z", theta, 0.1, Normal(1), observed=data),
    "Itinerary": lambda theta, data: pmsym.Itinerary("z", theta, 0.1, observed=data),
    "CensoredOrbit": lambda theta, data: pmsym.CensoredOrbit("z", theta, 0.1, data),
}


def sampled(kind):
    """A model, and a trace that records its data as `pm.sample` does."""
    with pm.Model() as model:
        DECLARATIONS[kind](pm.Uniform("theta", -2, 0), pm.Data("data", WET))
    each = ("chain", "draw")
    posterior = {
        "theta": (each, np.full((1, 4), -1.9)),
        "z_state": ((*each, "k"), np.ones((1, 4, 6))),
    }
    groups = {
        "posterior": xr.Dataset(posterior),
        "observed_data": xr.Dataset({model.observed_RVs[0].name: ("k", WET)}),
        "constant_data": xr.Dataset({"x": ("k", STATES)}),
    }
    return make_trace(groups), model


@pytest.mark.parametrize("kind", DECLARATIONS)
def test_a_trace_is_refused_beside_other_data_of_the_same_length(kind):
    trace, model = sampled(kind)
    assert pmsym.draw_states(trace, model).sizes["draw"] == 4
    model.set_data("data", WET[::-1])
    for question in (pmsym.assess, pmsym.derive, pmsym.draw_states, pmsym.pointwise_log_likelihood):
        with pytest.raises(ValueError, match="Sample again"):
            question(trace, model)
    with pytest.raises(ValueError, match="Sample again"):
        pmsym.forecast(trace, 1, model)


def test_a_covariate_that_is_set_to_its_future_is_told_where_that_goes():
    trace, model = sampled("StateSpace")
    model.set_data("x", [3.0, 3.0, 3.0])
    with pytest.raises(ValueError, match="covariates="):
        pmsym.forecast(trace, 3, model)
    with pytest.raises(ValueError, match="covariates="):
        pm.draw(model["z"], **PLAIN)
