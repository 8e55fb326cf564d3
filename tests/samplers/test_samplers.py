"""Every step method against independent references, and wrong ones that must fail."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmsym
from pmsym.model.steps import orbit_slice, parameter_gibbs
from pmsym.options import Options
from pmsym.routes.exact import ExactRoute
from pmsym.routes.observations import Observations
from pmsym.samplers.chains import base, starts
from pmsym.samplers.factors import OrbitFactor
from pmsym.samplers.orbit import hamiltonian, noncentred, variates
from pmsym.system import System
from tests import calibration
from tests.calibration.perfect import ranks
from tests.harness import (
    Disagreement,
    assert_agrees,
    exact_reference,
    families,
    from_density,
    from_samples,
    negligible_sigma,
    noisy_reference,
    orbit_model,
    rejection_sample,
    sample,
)

SHORT = [1, 0, 1, 1, 0]


def paper_steps(model):
    return [pmsym.ParameterGibbs(model=model), pmsym.OrbitSlice(model=model)]


def check_short(model, reference, step=None, draws=2500):
    """Check θ, both ends of the orbit and a middle site against rejection sampling."""
    posterior, (theta, y) = sample(model, draws, step=step).posterior, reference
    for k, rv in enumerate(model.free_RVs[:-1]):
        assert_agrees(posterior[rv.name], from_samples(theta[:, k]))
    for site in (0, 2, -1):
        assert_agrees(posterior["y"].values[..., site], from_samples(y[:, site]))


@pytest.mark.parametrize("steps", [paper_steps, lambda model: None], ids=["paper", "backward"])
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 0.3},
        {"sigma": [0.2, 0.4, 0.3, 0.2, 0.5], "clip": True, "first_symbol": 0},
        {"sigma": 0.3, "map": pmsym.Henon()},
    ],
    ids=["open", "clipped", "henon"],
)
def test_steps_agree_with_rejection_sampling(steps, options):
    model = orbit_model(SHORT, **options)
    check_short(
        model,
        rejection_sample(SHORT, **options),
        steps(model),
        2500 if steps is paper_steps else 800,
    )


@pytest.mark.parametrize("steps", [paper_steps, lambda model: None], ids=["paper", "backward"])
@pytest.mark.slow
def test_steps_follow_moving_cuts_and_all_branches(steps):
    options = {"sigma": 0.3, **families()["cubic"][0]()}
    model = orbit_model([2, 0, 1], **options)
    check_short(model, rejection_sample([2, 0, 1], **options), steps(model))


@pytest.mark.slow
def test_two_parameter_polynomial():
    terms, ranges = {"a": [1], "b": [0, 0, 1]}, {"a": (0.6, 1), "b": (-2, -1)}
    options = {"map": pmsym.Polynomial(terms, ranges)}
    check_short(
        orbit_model(SHORT, 1e-8, **options), rejection_sample(SHORT, 1e-8, **options), draws=800
    )
    model = orbit_model(SHORT, 0.3, **options)
    check_short(model, rejection_sample(SHORT, 0.3, **options), paper_steps(model))


def test_paper_steps_honour_the_prior():
    with pm.Model() as model:
        pmsym.CensoredOrbit("y", pm.Normal("theta", -1.0, 0.15), 0.3, SHORT)
    reference = rejection_sample(SHORT, 0.3, lambda rng, size: rng.normal(-1.0, 0.15, size))
    check_short(model, reference, paper_steps(model))


def force_hamiltonian_moves(monkeypatch):
    monkeypatch.setattr(base.Chain, "adapt", lambda self: np.inf)


def test_hamiltonian_moves_agree(monkeypatch, paper):
    force_hamiltonian_moves(monkeypatch)
    theta = sample(orbit_model(paper[:100], 1e-2)).posterior["theta"]
    assert_agrees(theta, noisy_reference(paper[:100], 1e-2, -1.85, -1.6))


def with_noise(orbit, factor):
    return orbit._replace(sites=orbit.sites._replace(sigma=factor * orbit.sites.sigma))


def test_harness_rejects_a_halved_auxiliary(monkeypatch):
    right = orbit_slice.sweep

    def wrong(orbit, *rest):
        right(with_noise(orbit, 2**-0.5), *rest)

    monkeypatch.setattr(orbit_slice, "sweep", wrong)
    model = orbit_model(SHORT, 0.3)
    with pytest.raises(Disagreement):
        check_short(model, rejection_sample(SHORT, 0.3), paper_steps(model))


def test_harness_rejects_a_dropped_jacobian(monkeypatch, paper):
    right = noncentred.carry
    monkeypatch.setattr(
        noncentred, "carry", lambda *given: 0.0 if right(*given) > -np.inf else -np.inf
    )
    with pm.Model() as model:
        pmsym.CensoredOrbit(
            "y", pm.Deterministic("theta", -2 * pm.Uniform("u", 0, 1)), 1e-8, paper[:30]
        )
    with pytest.raises(Disagreement):
        assert_agrees(sample(model).posterior["theta"], exact_reference(paper[:30]))


def test_harness_rejects_a_wrong_conditional(monkeypatch):
    right = parameter_gibbs.truncated_normal
    monkeypatch.setattr(
        parameter_gibbs, "truncated_normal", lambda mean, sd, *rest: right(mean, sd / 2, *rest)
    )
    model = orbit_model(SHORT, 0.3)
    with pytest.raises(Disagreement):
        check_short(model, rejection_sample(SHORT, 0.3), paper_steps(model))


def test_harness_rejects_trajectories_at_the_wrong_noise(monkeypatch):
    right = hamiltonian.trajectory

    def wrong(orbit, *rest):
        return right(with_noise(orbit, 2), *rest)

    monkeypatch.setattr(hamiltonian, "trajectory", wrong)
    options = {"sigma": 0.3, "map": pmsym.Henon()}
    with pytest.raises(Disagreement):
        check_short(orbit_model(SHORT, **options), rejection_sample(SHORT, **options), draws=800)


def test_harness_refuses_a_chain_too_short_to_judge():
    walk = np.cumsum(np.random.default_rng(0).standard_normal((2, 300)), axis=1)
    with pytest.raises(AssertionError, match="too short"):
        assert_agrees(walk, from_samples(walk.ravel()))


@pytest.mark.parametrize(
    ("sigma", "n", "mean", "sd"),
    [
        (1e-12, 1000, -1.7100468, 7.62e-5),
        (1e-8, 1000, -1.7100468, 7.62e-5),
        (1e-3, 1000, -1.709085, 8.15e-4),
        (1e-2, 300, -1.69087, 8.21e-3),
    ],
)
def test_plain_sampling_of_the_papers_sequence(paper, sigma, n, mean, sd):
    posterior = sample(orbit_model(paper[:n], sigma), 600, 300, chains=4).posterior
    scaled = (posterior["theta"].values - mean) / sd
    ess = az.ess(scaled)
    assert az.rhat(scaled) <= 1.01 and ess >= 400
    assert abs(scaled.mean()) < 4.5 / np.sqrt(ess)
    reference = (
        exact_reference(paper)
        if sigma < 1e-6
        else noisy_reference(paper[:n], sigma, mean - 8 * sd, mean + 8 * sd)
    )
    # The tail is long, so a run that sees little of it would understate its own error too.
    grid = np.linspace(-100, 10, 22_001)
    fourth = np.diff(reference(mean + sd * grid)[0]) @ (grid[1:] ** 4)
    assert abs(scaled.var() - 1) < 4.5 * np.sqrt((fourth - 1) / az.ess(scaled**2, method="mean"))
    assert_agrees(posterior["theta"], reference)
    assert ((posterior["y"].values[..., 1:] >= 0) == paper[:n]).all()


@pytest.mark.parametrize(
    ("theta", "n"),
    [
        (-1.76, 500),
        (-1.3, 500),
        (-0.9, 500),
        (-1.45, 500),
        (-2, 500),
        (-1.7, 1),
        (-1.7, 2),
        (-1.7, 10),
    ],
)
def test_every_kind_of_sequence(theta, n):
    symbols = pmsym.simulate(theta, 0.37, n).symbols
    posterior = sample(orbit_model(symbols)).posterior
    assert_agrees(posterior["theta"], exact_reference(symbols))
    request = Options(sigma=0, keep_orbit=False, draws=2000)
    route = ExactRoute(Observations(symbols, System()), request)
    exact = route.fit(*np.random.default_rng(1).spawn(2)).groups["posterior"]
    assert_agrees(exact["theta"], exact_reference(symbols))
    assert_agrees(posterior["y"].values[..., 0], from_samples(exact["y0"].values.ravel()))


@pytest.mark.parametrize("beyond", [-9e-13, 0.0, 2e-13])
def test_a_start_at_the_edge_is_not_pinned_to_the_fold(beyond):
    # The quartic's top is so flat that a state within 1e-4 of it is on it, up to rounding.
    map, rng = pmsym.Power(4), np.random.default_rng(0)
    symbols = pmsym.simulate(-1.95, 0.61, 1000, map=map).symbols
    theta = np.array([pmsym.admissible_range(symbols, map=map)[1] + beyond])
    factor = OrbitFactor("y", System(map), symbols.astype(np.int8), np.full(1000, 1e-13), None)
    for _ in range(20):
        y = factor.first_orbit(theta, rng)
        assert np.isfinite(noncentred.carry(factor.hold(theta, y), theta - 1e-14, 990, y.copy()))


@pytest.mark.slow
def test_weak_chaos_in_strong_noise_finds_the_main_peak():
    # At this σ, cycles that noise alone drives give rival peaks near -1.758 and -1.
    symbols = pmsym.simulate(-1.785, 0.37, 400).symbols
    theta = sample(orbit_model(symbols, 2e-3), 400).posterior["theta"]
    assert_agrees(theta, noisy_reference(symbols, 2e-3, -1.80, -1.75))


def two_peaks(log_prior=lambda theta: 0.0):
    """Symbols that banded chaos explains about as well as a 2-cycle that noise drives."""
    symbols = pmsym.simulate(-1.535, 0.3, 400).symbols
    reference = from_density(
        lambda theta: pmsym.log_likelihood(theta, symbols, 1e-2) + log_prior(theta),
        -1.6,
        -0.95,
        2000,
        crowding=0,
    )
    assert 0.1 < reference(-1.25)[0] < 0.9
    return symbols, reference


def test_rival_peaks_are_drawn_by_their_masses(monkeypatch):
    symbols, reference = two_peaks()
    assert_agrees(sample(orbit_model(symbols, 1e-2)).posterior["theta"], reference)
    right = starts._orbit_starts
    monkeypatch.setattr(
        starts, "_orbit_starts", lambda *given: right(*given)._replace(log_masses=np.zeros(2))
    )
    with pytest.raises(Disagreement):
        assert_agrees(sample(orbit_model(symbols, 1e-2)).posterior["theta"], reference)


@pytest.mark.slow
def test_rival_peaks_answer_to_a_prior_that_moves():
    # The peaks are weighed where mu starts, which favours one of them far more than the model does.
    symbols, reference = two_peaks(lambda theta: stats.norm.logpdf(theta, -1.25, 0.5))
    with pm.Model() as model:
        mu = pm.Normal("mu", -1.25, 0.4, initval=-2.0)
        pmsym.CensoredOrbit("y", pm.Normal("theta", mu, 0.3), 1e-2, symbols)
    assert_agrees(sample(model, 1500).posterior["theta"], reference)


@pytest.mark.parametrize("family", families())
@pytest.mark.slow
def test_each_family_agrees_with_its_exact_likelihood(family):
    make, theta = families()[family]
    options = make()
    symbols = pmsym.simulate(theta, 0.31, 200, **options).symbols
    model = orbit_model(symbols, negligible_sigma(family), **options)
    draws = sample(model, 600).posterior[model.free_RVs[0].name]
    assert_agrees(draws, exact_reference(symbols, **options))


@pytest.mark.slow
def test_quick_simulation_based_calibration():
    replicates = np.array([ranks(seed, 60) for seed in range(30)])
    for quantiles in replicates[:, :, 1].T:
        assert stats.kstest(quantiles, "uniform").pvalue > 1e-3
        # A sampler whose posterior is a third as wide would put the truth in its tails.
        narrow = stats.norm.cdf(3 * stats.norm.ppf(quantiles))
        assert calibration.coverage(narrow) < 0.8 <= calibration.coverage(quantiles)
    assert (
        calibration.uniformity(np.arange(300) % 100)
        > 0.5
        > 1e-3
        > calibration.uniformity(np.arange(300) % 80)
    )


@pytest.mark.parametrize(
    "ends", [(-1, 3), (-0.1, 0.2), (0.5, 0.6), (2, np.inf), (40, 41), (-np.inf, -1e4)]
)
def test_truncated_normal(ends):
    rng = np.random.default_rng(0)
    draws = [variates.truncated_normal(0.0, 1.0, *map(float, ends), rng) for _ in range(4000)]
    assert stats.kstest(draws, stats.truncnorm(*ends).cdf).pvalue > 1e-3


def test_truncated_normal_keeps_its_precision_a_billion_sd_out():
    rng = np.random.default_rng(0)
    draws = np.array([variates.truncated_normal(-1.0, 1e-9, 0.0, 1.0, rng) for _ in range(4000)])
    assert stats.kstest(draws / 1e-18, "expon").pvalue > 1e-3
