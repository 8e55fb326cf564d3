"""A learned map under plain `pm.sample`."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmsym
from pmsym.learned.served import served_map
from pmsym.readings import LogNormal, NegativeBinomial, Normal, Poisson
from tests import systems

VALUES = systems.series("logistic", 30, 0.1, 3)
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def logistic(sigma=lambda: pm.HalfNormal("sigma", 0.1), reading=lambda: Normal(0.03), **options):
    with pm.Model() as model:
        f = pmsym.LearnedMap(1).prior("f", VALUES)
        function = options.pop("wrap", lambda f: f)(f)
        pmsym.StateSpace("z", function, sigma(), reading(), observed=VALUES, **options)
    return model


def competence(model, name):
    with model:
        return pmsym.LearnedGibbs.competence(model[name], True).name


def test_plain_sampling_finds_the_step_and_the_chaos():
    model = logistic(reading=lambda: Normal(pm.Uniform("sd", 0, 0.2)))
    trace = pm.sample(100, tune=200, chains=2, cores=1, model=model, **QUIET)
    assert "cycles" in trace.sample_stats and "diverging" not in trace.sample_stats
    assert trace.posterior["sd"].median() == pytest.approx(0.03, abs=0.015)
    assert pmsym.derive(trace, model, random_seed=1)["chaotic"] > 0.95


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (lambda: pm.HalfNormal("x", 0.1), stats.halfnorm(scale=0.1)),
        (lambda: pm.Uniform("x", 0.02, 0.03), stats.uniform(0.02, 0.01)),
        (lambda: pm.math.exp(pm.Normal("x", -40, 0.001)), stats.lognorm(0.001, scale=np.exp(-40))),
        (lambda: 1 / pm.Gamma("x", 3, 0.1), stats.invgamma(3, scale=0.1)),
        (lambda: pm.HalfCauchy("x", 2000), stats.halfcauchy(scale=2000)),
    ],
)
def test_the_table_of_a_noises_prior_is_that_prior(prior, law):
    model = logistic(prior)
    served = served_map(model, model["f_gates"])
    (element,) = served.elements.values()
    start = -40.0 if element.name == "x" else 0.0
    _, log_noises, log_densities = element.tabulate({element.name: np.array(start)})
    sigmas = law.ppf(np.linspace(0.001, 0.999, 50))
    found = np.interp(np.log(sigmas / served.declared.spreads[0]), log_noises, log_densities)
    assert found == pytest.approx(law.logpdf(sigmas) + np.log(sigmas), abs=2e-3)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"wrap": lambda f: lambda last: f(last) + 0.1}, "not the map itself"),
        ({"reading": lambda: Normal(0.03, pm.Normal("offset"))}, "'offset' of 'z' is inferred"),
        ({"sigma": lambda: pm.HalfNormal("a") + pm.HalfNormal("b")}, "more than one"),
        ({"sigma": lambda: np.linspace(0.01, 0.02, 30)}, "from step to step"),
        ({"init_dist": pm.Laplace.dist(0, 1)}, "not a fixed normal"),
    ],
)
def test_what_the_step_cannot_serve_goes_to_nuts_and_is_told_so(options, reason):
    model = logistic(**options)
    with pytest.warns(pmsym.FitWarning, match=f"goes to NUTS.*{reason}"):
        assert competence(model, "f_gates") == "INCOMPATIBLE"
    assert model.rvs_to_transforms[model["z_state"]].name == "whitened"
    with model, pytest.raises(ValueError, match=reason):
        pmsym.LearnedGibbs()


def test_a_later_use_of_the_states_or_a_tie_between_the_noises_is_seen():
    with logistic() as model:
        assert competence(model, "sigma") == "IDEAL"
        pm.Potential("smooth", -(model["z_state"] ** 2).sum())
    with pytest.warns(pmsym.FitWarning, match="'smooth' depends on the map"):
        assert competence(model, "f_gates") == "INCOMPATIBLE"
    model = logistic(reading=lambda: Normal(pm.HalfNormal("sd", pm.modelcontext(None)["sigma"])))
    with pytest.warns(pmsym.FitWarning, match="'sd' ties its noises"):
        assert competence(model, "f_gates") == "INCOMPATIBLE"


def test_sites_in_models_of_their_own_share_a_map():
    with pm.Model() as model:
        f, sigma = pmsym.LearnedMap(1).prior("f", VALUES), pm.HalfNormal("sigma", 0.1)
        for name in ("north", "south"):
            with pm.Model(name):
                pmsym.StateSpace("z", f, sigma, Normal(0.03), observed=VALUES)
    step = pmsym.LearnedGibbs(model=model)
    assert set(step.vars) == set(model.value_vars)
    assert np.abs(step.step(model.initial_point())[0]["south::z_state"] - VALUES).max() < 0.2


def two_sites():
    """Counts and amounts that share a map, each with its own σ, under priors of several kinds."""
    rng = np.random.default_rng(0)
    rain, effort, first = rng.normal(size=10), rng.uniform(1, 3, 10), np.exp(rng.normal(2, 0.5, 10))
    with pm.Model() as model:
        f = pmsym.LearnedMap(1).prior(
            "f", [first, first[::-1]], log=True, covariates={"rain": rain}
        )
        sigma, nu = pm.Gamma("sigma", 4, 20, shape=2), pm.Uniform("nu", 3, 20)
        shared = {"covariates": {"rain": rain}, "log": True, "nu": nu}
        counts = NegativeBinomial(effort, pm.LogNormal("alpha", 3, 0.7))
        pmsym.StateSpace("a", f, sigma[0], counts, observed=pm.Data("za", first.round()), **shared)
        amounts = LogNormal(pm.math.exp(pm.Normal("log_sd", -2, 0.5)))
        pmsym.StateSpace("b", f, sigma[1], amounts, observed=pm.Data("zb", first), **shared)
    return model


def drift(truths, spoil=lambda run: None):
    """As in `test_chain`, with truths that PyMC draws from the declared model."""
    model, rng, changes = two_sites(), np.random.default_rng(1), []
    step = pmsym.LearnedGibbs(model=model, cycles=10)
    variables = [*model.free_RVs, model["a"], model["b"]]
    for *values, za, zb in zip(*pm.draw(variables, truths, 1, mode="FAST_COMPILE"), strict=True):
        if not (za.max() < 1e5 and np.abs(np.log(zb)).max() < 12):
            continue
        pm.set_data({"za": za, "zb": zb}, model)
        point = dict(
            zip((model.rvs_to_values[rv].name for rv in model.free_RVs), values, strict=True)
        )
        point |= {name: np.log(point[name]) for name in ("sigma_log__", "alpha_log__")}
        point["nu_interval__"] = np.log(
            (point["nu_interval__"] - 3) / (20 - point["nu_interval__"])
        )
        step.set_rng(rng)
        step.stop_tuning()
        moved = step.step(point)[0]
        spoil(step.runs[0])
        before, after = (
            np.concatenate([x[k] for k in point], axis=None) for x in (point, step.step(moved)[0])
        )
        changes.append(np.append(after - before, after**2 - before**2))
    return np.abs(np.mean(changes, axis=0) / stats.sem(changes)).max()


@pytest.mark.slow
def test_the_step_keeps_the_declared_posterior():
    assert drift(500) < 4


@pytest.mark.slow
def test_a_step_with_an_inverted_jacobian_is_caught():
    def spoil(run):
        prior = run.chain.posterior.noise_prior
        prior.log_densities[:] -= 2 * prior.grids

    assert drift(200, spoil) > 4


@pytest.mark.slow
def test_the_seed_alone_decides_the_draws_even_under_spawn():
    model = logistic()
    runs = [
        pm.sample(20, tune=20, chains=2, model=model, **QUIET, **options).posterior["z_state"]
        for options in ({"cores": 1}, {"cores": 2, "mp_ctx": "spawn"})
    ]
    assert runs[0].equals(runs[1]) and not np.array_equal(*runs[0])


@pytest.mark.slow
def test_a_prior_that_another_step_moves_is_followed():
    """The data say nothing of a σ so far below the reading's noise, so it keeps its prior."""
    counts = np.random.default_rng(0).poisson(3, 12)
    with pm.Model():
        f, mean = pmsym.LearnedMap(1).prior("f", counts, log=True), pm.Normal("mean", -4, 0.3)
        pmsym.StateSpace(
            "z", f, pm.LogNormal("sigma", mean, 0.3), Poisson(1), log=True, observed=counts
        )
        trace = pm.sample(1000, tune=200, chains=1, step=pm.Slice([mean]), **QUIET)
    means, logs = trace.posterior["mean"].values[0], np.log(trace.posterior["sigma"].values[0])
    assert logs.std() == pytest.approx(0.3 * 2**0.5, rel=0.2)
    assert np.corrcoef(means, logs)[0, 1] == pytest.approx(0.5**0.5, abs=0.12)
