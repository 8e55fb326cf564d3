"""The filter's shortcuts change its cost, and not its answer."""

import math

import numba
import numpy as np
import pytest
from scipy import stats

import pmsym
from pmsym._compat.vectors import vector_exp
from pmsym.likelihood import NoisyLikelihood
from pmsym.maps.compiled import bind, inverse, value
from pmsym.readings import CensoredLogNormal, LogNormal, NegativeBinomial, Normal, Poisson
from pmsym.system import System
from tests.dense import dense, symbol_weight
from tests.harness import Disagreement, assert_agrees

RICKER = pmsym.Ricker()


@pytest.mark.parametrize(("scale", "sigma"), [(2, 0.3), (300, 0.15), (30_000, 0.8)])
@pytest.mark.parametrize("log_r", [0.4, 3.0])
def test_counts_small_and_large_match_a_dense_recursion(log_r, scale, sigma):
    options = {"map": RICKER, "reading": Poisson(scale)}
    data = pmsym.simulate(log_r, 1.0, 12, min(sigma, 0.3), 1, missing_rate=0.1, **options).data
    expected = _forwards(log_r, sigma, scale, data)
    assert pmsym.log_likelihood(log_r, data, sigma, y0=1, **options) == pytest.approx(
        expected, abs=1e-3
    )


def _forwards(log_r, sigma, scale, data):
    """Sum over 1,500 equally spaced states a step, round each count or else far and wide."""
    states, masses, total = np.zeros(1), np.ones(1), 0.0
    for z in data:
        ends = math.log(z / scale) + np.array([-9, 9]) / z**0.5 if z > 50 else (-18, 5.5)
        (new, gap), means = np.linspace(*ends, 1500, retstep=True), states + log_r - np.exp(states)
        masses = gap * stats.norm.pdf(new[:, None], means, sigma) @ masses
        masses *= stats.poisson.pmf(z, scale * np.exp(new)) if z == z else 1.0
        states, masses, total = new, masses / masses.sum(), total + np.log(masses.sum())
    return total


@pytest.mark.parametrize(
    "reading",
    [
        Poisson(200),
        NegativeBinomial(200, 0.7),
        LogNormal(0.1, 200),
        CensoredLogNormal(0.1, 200, limit=150),
        Normal(10, 0, 200),
    ],
    ids=lambda reading: reading.name,
)
def test_a_bulk_that_is_far_too_narrow_only_costs_time(reading, monkeypatch):
    data = pmsym.simulate(2.4, 1.0, 30, 0.05, 1, map=RICKER, reading=reading).data.astype(float)
    data[12] = np.round(1.3 * data[12])
    system = System(RICKER, reading=reading)
    values = []
    for bulk_sds in (0.5, 8.0, 30.0):
        likelihood = NoisyLikelihood(system, data)
        monkeypatch.setattr(likelihood, "_bulk_sds", bulk_sds)
        values.append(likelihood.at(system.at([2.4], 0.05)))
    assert np.isfinite(values[0]) and np.ptp(values) < 5e-3


@pytest.mark.parametrize("power", [0.8, 1.0, 1.5])
def test_the_midpoint_rule_keeps_off_a_kink(power):
    options = {"map": pmsym.Power(power), "reading": Normal(0.1)}
    data = pmsym.simulate(-1.4, 0.3, 60, 0.03, 1, **options).data
    expected = dense(
        lambda y: 1 - 1.4 * np.abs(y) ** power,
        data,
        0.03,
        lambda z, y: stats.norm.pdf(z, y, 0.1),
        ends=(-1.4, 1.4),
        width=0.002,
    )
    assert pmsym.log_likelihood(-1.4, data, 0.03, **options) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("scale", [4, 15, 60])
def test_the_midpoint_rule_keeps_off_the_end_of_a_small_counts_density(scale):
    data, options = [0, 0, 1, 0, 2, 1, 0, 3], {"map": pmsym.Logistic(), "y0": 0.3}
    expected = dense(
        lambda y: np.maximum(0.6 * y * (1 - y), -0.9),
        data,
        0.06,
        lambda z, y: stats.poisson.pmf(z, scale * np.maximum(y, 0)),
        0.3,
        (-1.5, 1.5),
        0.002,
    )
    actual = pmsym.log_likelihood(0.6, data, 0.06, reading=Poisson(scale), **options)
    assert actual == pytest.approx(expected, abs=2e-3)


def test_slow_convergence_to_a_cycle_neither_floods_the_mesh_nor_spoils_the_answer():
    symbols, system = pmsym.simulate(-1.2489, 0.37, 1000).symbols, System()
    actual, run = NoisyLikelihood(system, symbols)._filter(system.at([-1.2489], 1e-9))
    assert actual == pytest.approx(pmsym.log_likelihood(-1.2489, symbols), abs=0.01)
    assert len(run.mesh.edges) < 10_000


@pytest.mark.parametrize("noise", [0.15, 0.4])
def test_strong_readout_noise_matches_a_dense_recursion(noise):
    symbols = pmsym.simulate(-1.8, 0.3, 300, 1e-3, 1, readout_noise=noise).symbols
    expected = dense(lambda y: 1 - 1.8 * y * y, symbols, 1e-3, symbol_weight([0], 0, noise))
    actual = pmsym.log_likelihood(-1.8, symbols, 1e-3, readout_noise=noise)
    assert actual == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "sd"), [(0.3, 0.01), (0.2, 0.2), (0.02, 0.3)])
def test_orbits_drawn_from_midpoints_are_those_of_a_kalman_smoother(sigma, sd):
    linear = pmsym.CustomMap(lambda a, y: a * y, {"a": (-1, 1)}, (-5, 5))
    system, n = System(linear, reading=Normal(sd), y0=1.0), 8
    data = pmsym.simulate(0.8, 1.0, n, sigma, 1, map=linear, reading=Normal(sd)).data
    steps = (np.eye(n) - 0.8 * np.eye(n, k=-1)) / sigma
    covariance = np.linalg.inv(steps.T @ steps + np.eye(n) / sd**2)
    means = covariance @ (steps[0] * 0.8 / sigma + data / sd**2)
    at, rng = system.at([0.8], sigma), np.random.default_rng(1)
    residuals = NoisyLikelihood(system, data).draw_orbits(at, 8000, rng)[:, 1:] - means
    normals = np.linalg.solve(np.linalg.cholesky(covariance), residuals.T)
    for row in normals:
        assert_agrees(row[None], lambda x: (stats.norm.cdf(x), np.inf))
    with pytest.raises(Disagreement):
        assert_agrees(np.round(normals[3:4]), lambda x: (stats.norm.cdf(x), np.inf))


@pytest.mark.parametrize("sigma", [0.05, 0.12])
@pytest.mark.parametrize(
    ("reading", "unit", "edge"),
    [(Poisson(6e9), 6e9, 0.0), (CensoredLogNormal(1e-9, 1.0, limit=0.2), 1.0, 0.2)],
)
def test_a_precise_readings_zero_has_the_chance_of_all_below_its_edge(reading, unit, edge, sigma):
    options, data = {"map": pmsym.SkewTent(), "reading": reading}, unit * np.array([0.25, 0.5, 0.9])
    with_zero = pmsym.log_likelihood(0.4, np.append(data, 0), sigma, **options)
    actual = with_zero - pmsym.log_likelihood(0.4, data, sigma, **options)
    actual += math.log(edge or 1.0)  # A censored zero's chance is spread evenly up to the limit.
    assert actual == pytest.approx(stats.norm.logcdf(edge, 0.1 / 0.6, sigma), abs=0.005)


@pytest.mark.parametrize("alpha", [0.3, 5, 1000])
def test_large_overdispersed_counts_match_a_dense_recursion(alpha):
    options = {"map": pmsym.Logistic(), "reading": NegativeBinomial(3000, alpha)}
    data = pmsym.simulate(3.7, 0.3, 40, 3e-3, 1, **options).data

    def weight(z, y):
        return stats.nbinom.pmf(z, alpha, alpha / (alpha + 3000 * np.maximum(y, 1e-300)))

    expected = dense(lambda y: np.maximum(3.7 * y * (1 - y), -0.3), data, 0.01, weight, width=1e-3)
    assert pmsym.log_likelihood(3.7, data, 0.01, **options) == pytest.approx(expected, abs=2e-3)


def test_the_vector_exponential_is_numpys():
    x = np.append(np.linspace(-707, 708, 20_001), [-np.inf, -800.0])
    actual = numba.njit(lambda x: np.array([vector_exp(each) for each in x]))(x)
    np.testing.assert_allclose(actual, np.exp(x), rtol=2e-14)


def test_rickers_inverse_lands_on_its_branch_from_any_guess():
    @numba.njit
    def worst(g, states, guesses):
        f = bind(g, np.array([2.0]))
        error = 0.0
        for x in states:
            for guess in guesses:
                root = inverse(f, int(x > 0), value(f, x), guess)
                error = max(error, abs(root - x) * min(abs(x), 1.0) / max(abs(x), 1.0))
        return error

    sizes = np.geomspace(1e-6, 5, 60)
    assert worst(RICKER.compiled, np.append(-9 * sizes, sizes), np.append(-sizes, sizes)) < 1e-13
