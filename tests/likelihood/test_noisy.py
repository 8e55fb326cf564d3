"""The backward filter against a dense recursion, the noise-free likelihood and a Kalman filter."""

import math

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmsym
from pmsym.likelihood import NoisyLikelihood
from pmsym.readings import CustomReading, LogNormal, NegativeBinomial, Normal, Poisson
from pmsym.system import System
from tests.dense import dense, symbol_weight
from tests.harness import Disagreement, assert_agrees, from_samples

REGIMES = {
    "chaos": -1.71,
    "weak chaos": -1.405,
    "bands": -1.45,
    "period 3": -1.76,
    "superstable": -1.7549,
    "period 4": -1.3,
    "near -2": -1.995,
}
FAULTS = {
    "none": {},
    "flips": {"flip_rate": 0.01},
    "readout": {"readout_noise": 0.05},
    "cut": {"partition": pmsym.Partition([0.1])},
    "gaps": {},
    "all": {"flip_rate": 0.02, "readout_noise": 0.03, "partition": pmsym.Partition([-0.3, 0.1])},
}


def dense_error(theta, sigma, fault, n=300, shift=0.0):
    """The filter's error, at `shift` from the θ that made the symbols."""
    faults = FAULTS[fault]
    lost = 0.05 * (fault in ("gaps", "all"))
    symbols = pmsym.simulate(
        theta, 0.37, n, min(sigma, 1e-3 if theta < -1.99 else 1), 1, missing_rate=lost, **faults
    ).symbols
    cuts = faults["partition"].cuts if "partition" in faults else [0]
    weight = symbol_weight(cuts, faults.get("flip_rate", 0), faults.get("readout_noise", 0))
    theta, width = theta + shift, sigma / (2 if sigma < 5e-3 and theta > -1.9 else 4)
    # An orbit that escapes is held just inside the grid, where it still reads as the lowest cell.
    expected = dense(
        lambda y: np.maximum(1 + theta * y * y, -1.1), symbols, sigma, weight, width=width
    )
    return pmsym.log_likelihood(theta, symbols, sigma, **faults) - expected


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("regime", REGIMES)
def test_matches_a_dense_recursion(regime, fault):
    for sigma, shift in ((1e-3, 0), (1e-2, 0), (1e-2, 0.02)):
        assert abs(dense_error(REGIMES[regime], sigma, fault, shift=shift)) < 0.02


@pytest.mark.parametrize("theta", [-0.5, -1.3, -1.76])
@pytest.mark.parametrize("wrong", [[], [3], [600], [1197]])
def test_skipping_whole_periods_skips_no_odd_symbol(theta, wrong):
    symbols = pmsym.simulate(theta, 0.37, 1200).symbols
    symbols[wrong] = 1 - symbols[wrong]
    expected = dense(
        lambda y: np.maximum(1 + theta * y * y, -1.1), symbols, 5e-3, symbol_weight([0], 0.01)
    )
    actual = pmsym.log_likelihood(theta, symbols, 5e-3, flip_rate=0.01)
    assert actual == pytest.approx(expected, abs=0.02)


def limit_error(theta, y0=0.37, n=1000, sigma=1e-10, shift=-1e-6):
    symbols = pmsym.simulate(theta, y0, n).symbols
    return np.subtract(*(pmsym.log_likelihood(theta + shift, symbols, s) for s in (sigma, 0)))


@pytest.mark.parametrize("regime", REGIMES)
def test_tends_to_the_noise_free_likelihood(regime):
    assert abs(limit_error(REGIMES[regime])) < 0.02


def close_pass(theta, distance):
    """A y0 whose orbit passes the turning point at `distance`, in its third step."""
    y = distance
    for _ in range(3):
        y = math.sqrt((y - 1) / theta)
    return y


@pytest.mark.parametrize("distance", [1e-2, 1e-3, 1e-4])
def test_a_close_pass_by_the_turning_point(distance):
    # The pass leaves the orbit distance² below the fold, which the noise must not reach.
    assert abs(limit_error(-1.8, close_pass(-1.8, distance), shift=0)) < 0.02
    symbols = pmsym.simulate(-1.8, close_pass(-1.8, distance), 100).symbols
    expected = dense(lambda y: 1 - 1.8 * y * y, symbols, 1e-3, symbol_weight())
    assert pmsym.log_likelihood(-1.8, symbols, 1e-3) == pytest.approx(expected, abs=0.02)


def test_faults_without_noise_are_sums_over_the_true_symbols():
    seen = pmsym.simulate(-1.8, 0.3, 60).symbols
    variants = np.tile(seen, (4, 1))
    variants[:, [20, 41]] = [[0, 0], [0, 1], [1, 0], [1, 1]]
    gaps = np.where(np.isin(range(60), [20, 41]), np.nan, seen)
    expected = np.logaddexp.reduce([pmsym.log_likelihood(-1.81, word) for word in variants])
    assert pmsym.log_likelihood(-1.81, gaps) == pytest.approx(expected, abs=1e-3)
    three = pmsym.Partition([0.0, 0.3])
    fine = pmsym.simulate(-1.8, 0.3, 8, partition=three).symbols
    words = np.array(np.meshgrid(*([2] if b == 2 else [0, 1] for b in fine))).reshape(8, -1).T
    expected = np.logaddexp.reduce([pmsym.log_likelihood(-1.8, w, partition=three) for w in words])
    actual = pmsym.log_likelihood(-1.8, fine == 2, partition=pmsym.Partition([0.3]))
    assert actual == pytest.approx(expected, abs=1e-3)


def test_an_orbit_that_escapes_reads_as_its_outer_cell_for_ever():
    inside = dense(
        lambda y: np.maximum(1 - 2 * y * y, -1.5),
        [1, 1, 0, 0, 0],
        0.02,
        symbol_weight(),
        ends=(-1.8, 1.3),
    )
    assert pmsym.log_likelihood(-2, "11000", 0.02) == pytest.approx(inside, abs=1e-3)
    longer = [pmsym.log_likelihood(-2, "11" + "0" * k, 0.02) for k in (50, 500)]
    assert longer[0] == pytest.approx(longer[1], abs=1e-3) and longer[0] > -10


def kalman(a, sigma, sd, values, mean, variance):
    total = 0.0
    for z in values:
        mean, variance = a * mean, a * a * variance + sigma**2
        if z == z:
            total += stats.norm.logpdf(z, mean, math.sqrt(variance + sd**2))
            gain = variance / (variance + sd**2)
            mean, variance = mean + gain * (z - mean), (1 - gain) * variance
    return total


@pytest.fixture(scope="module")
def linear():
    return pmsym.CustomMap(lambda a, y: a * y, {"a": (-1, 1)}, (-5, 5))


@pytest.mark.parametrize(
    ("a", "sigma", "sd"),
    [
        (0.8, 0.5, 0.3),
        (-0.6, 0.1, 1.0),
        (0.9, 0.3, 0.003),
        (0.95, 1e-3, 0.1),
        (0.5, 1e-6, 0.2),
        (0.0, 0.3, 0.2),
    ],
)
def test_matches_a_kalman_filter(linear, a, sigma, sd):
    options = {"map": linear, "reading": Normal(sd)}
    values = pmsym.simulate(a, 1.0, 100, sigma, 1, missing_rate=0.1, **options).data
    for first, law in (
        ({"y0": 1.0}, (1, 0)),
        ({"init_dist": pm.Normal.dist(0.5, 0.7)}, (0.5, 0.49)),
    ):
        actual = pmsym.log_likelihood(a, values, sigma, **first, **options)
        assert actual == pytest.approx(kalman(a, sigma, sd, values, *law), abs=1e-3)


def student(sd, y, z):
    return -math.log(sd * math.pi * math.sqrt(3) / 2) - 2 * math.log1p(((z - y) / sd) ** 2 / 3)


READINGS = {
    "normal": (lambda: Normal(0.1, 1, -2), lambda z, x: stats.norm.pdf(z, 1 - 2 * x, 0.1)),
    "lognormal": (
        lambda: LogNormal(0.2),
        lambda z, x: stats.lognorm.pdf(z, 0.2, scale=np.maximum(x, 1e-300)),
    ),
    "poisson": (lambda: Poisson(10), lambda z, x: stats.poisson.pmf(z, 10 * np.maximum(x, 0))),
    "negative binomial": (
        lambda: NegativeBinomial(10, 4),
        lambda z, x: stats.nbinom.pmf(z, 4, 4 / (4 + 10 * np.maximum(x, 0))),
    ),
    "custom": (
        lambda: CustomReading(
            student, lambda sd, y, rng: y + sd * rng.standard_t(3, len(y)), {"sd": 0.05}
        ),
        lambda z, x: stats.t.pdf(z, 3, x, 0.05),
    ),
}


@pytest.mark.parametrize("name", READINGS)
def test_each_reading_matches_a_dense_recursion(name):
    reading, weight = READINGS[name][0](), READINGS[name][1]
    for sigma in (1e-3, 0.01):
        options = {"map": pmsym.Logistic(), "reading": reading}
        data = pmsym.simulate(3.7, 0.3, 60, sigma, 2, missing_rate=0.1, **options).data
        expected = dense(lambda x: 3.7 * x * (1 - x), data, sigma, weight, (0.5, 1), (-0.1, 1.1))
        assert pmsym.log_likelihood(3.7, data, sigma, **options) == pytest.approx(
            expected, abs=5e-3
        )
    options = {"map": pmsym.Ricker(), "reading": reading}
    data = pmsym.simulate(2.9, 2.0, 30, 0.1, 2, **options).data
    expected = dense(
        lambda x: x + 2.9 - np.exp(x),
        data,
        0.1,
        lambda z, x: weight(z, np.exp(x)),
        math.log(2),
        (-15, 3.5),
        0.004,
    )
    assert pmsym.log_likelihood(2.9, data, 0.1, y0=2, **options) == pytest.approx(
        expected, abs=5e-3
    )


@pytest.mark.parametrize(
    ("map", "theta", "g", "cut"),
    [
        (pmsym.SkewTent(), 0.4, lambda x: np.where(x < 0.4, x / 0.4, (1 - x) / 0.6), 0.4),
        (pmsym.Shift(), 1.6, lambda x: 1.6 * x - (x >= 0.625), 0.625),
    ],
    ids=["skew tent", "shift"],
)
def test_maps_with_a_moving_break_match_a_dense_recursion(map, theta, g, cut):
    for reading, weight in (
        (None, symbol_weight([cut])),
        (Normal(0.05), lambda z, x: stats.norm.pdf(z, x, 0.05)),
    ):
        data = pmsym.simulate(theta, 0.3, 80, 1e-3, 1, map=map, reading=reading).data
        actual = pmsym.log_likelihood(theta, data, 1e-3, map=map, reading=reading)
        assert actual == pytest.approx(dense(g, data, 1e-3, weight, (0, 1), (-0.5, 1.5)), abs=0.02)


@pytest.mark.parametrize(("gain", "sigma"), [(1.82, 1e-3), (1.82, 0.01), (1.3, 0.01), (1.9, 0.02)])
def test_the_multiplier_matches_a_dense_recursion(gain, sigma):
    def g(x):
        # An orbit that escapes is held inside the grid, where it still reads as the outer cell.
        return np.clip(gain * x - (gain - 1) * (x >= 0.5), -0.3, 1.3)

    map = pmsym.Multiplier()
    for options, weight in (
        ({}, symbol_weight([0.5])),
        ({"flip_rate": 0.01, "readout_noise": 0.02}, symbol_weight([0.5], 0.01, 0.02)),
        ({"reading": Normal(0.05)}, lambda z, x: stats.norm.pdf(z, x, 0.05)),
    ):
        data = pmsym.simulate(gain, 0.3, 200, min(sigma, 0.01), 1, map=map, **options).data
        expected = dense(g, data, sigma, weight, (0, 1), (-0.5, 1.5), sigma / 4)
        actual = pmsym.log_likelihood(gain, data, sigma, map=map, **options)
        assert actual == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("symbol", [0, 1])
def test_a_multiplier_that_noise_throws_out_repeats_one_symbol(symbol):
    def g(x):
        return np.clip(1.95 * x - 0.95 * (x >= 0.5), -0.3, 1.3)

    symbols = [0, 1, 1 - symbol] + [symbol] * 100
    expected = dense(g, symbols, 0.02, symbol_weight([0.5]), (0, 1), (-0.5, 1.5), 0.005)
    actual = pmsym.log_likelihood(1.95, symbols, 0.02, map=pmsym.Multiplier())
    assert actual == pytest.approx(expected, abs=2e-3) and actual > -10


def simulated_orbits(theta, sigma, word, cuts, size=600_000):
    rng = np.random.default_rng(0)
    y = rng.random((size, 1))
    for symbol in word:
        y = np.column_stack([y, 1 + theta * y[:, -1] ** 2 + sigma * rng.standard_normal(len(y))])
        y = y[np.isnan(symbol) | (np.searchsorted(cuts, y[:, -1]) == symbol)]
    return y


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1e-8, 1e-3, 0.03])
@pytest.mark.parametrize(
    ("theta", "word", "cuts"),
    [(-1.8, [1, 0, 1, 1, np.nan, 0, 1], [0.1]), (-1.3, [1, 0] * 8, [0.0]), (-0.5, [1] * 30, [0.0])],
    ids=["chaos", "cycle", "fixed point"],
)
def test_drawn_orbits_agree_with_rejection_sampling(theta, word, cuts, sigma):
    system, expected = (
        System(partition=pmsym.Partition(cuts)),
        simulated_orbits(theta, sigma, word, cuts),
    )
    likelihood, rng = NoisyLikelihood(system, system.reading.check(word)), np.random.default_rng(1)
    drawn = likelihood.draw_orbits(system.at([theta], sigma), 4000, rng)
    noise, true_noise = (y[:, 1:] - 1 - theta * y[:, :-1] ** 2 for y in (drawn, expected))
    for site in (0, 1, 4, -1):
        assert_agrees(drawn[None, :, site], from_samples(expected[:, site]))
        assert_agrees(noise[None, :, site], from_samples(true_noise[:, site]))
    with pytest.raises(Disagreement):
        assert_agrees(0.8 * noise[None, :, 1], from_samples(true_noise[:, 1]))


@pytest.mark.parametrize("sigma", [1e-10, 1e-6, 1e-3])
@pytest.mark.parametrize("fault", FAULTS)
def test_long_drawn_orbits_have_the_models_noise(fault, sigma):
    system = System(**FAULTS[fault])
    symbols = pmsym.simulate(-1.8, 0.3, 1000, sigma, 1, **FAULTS[fault]).symbols
    at = system.at([-1.8], sigma)
    y = NoisyLikelihood(system, symbols).draw_orbits(at, 20, np.random.default_rng(0))
    noise = (y[:, 1:] - 1 + 1.8 * y[:, :-1] ** 2) / sigma
    assert noise.std() == pytest.approx(1, abs=0.03) and np.abs(noise).max() < 6
    assert system.reading.faulty or not system.reading.wrong(at, y[:, 1:], symbols).any()


@pytest.mark.parametrize("fault", ["none", "flips", "readout"])
def test_symbols_of_a_map_that_works_in_logarithms(fault):
    model = {"map": pmsym.Ricker(), **FAULTS[fault]}
    symbols = pmsym.simulate(2.9, 2.0, 40, 0.05, 1, **model).symbols
    weight = symbol_weight([1.0], model.get("flip_rate", 0), model.get("readout_noise", 0))
    expected = dense(
        lambda x: np.maximum(x + 2.9 - np.exp(x), -14),
        symbols,
        0.05,
        lambda z, x: weight(z, np.exp(x)),
        math.log(2),
        (-15, 3.5),
        0.0125,
    )
    assert pmsym.log_likelihood(2.9, symbols, 0.05, y0=2, **model) == pytest.approx(
        expected, abs=0.01
    )
