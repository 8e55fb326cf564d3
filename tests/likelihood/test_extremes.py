"""Outliers, extreme parameters and degenerate priors: each gives its right value, or is refused."""

import math

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pmsym
from pmsym.readings import CustomReading, LogNormal, NegativeBinomial, Normal, Parameters, Poisson

RICKER = pmsym.Ricker()
COUNTS = pmsym.simulate(2.8, 2.0, 12, 0.1, 1, map=RICKER, reading=Poisson(50)).data


def in_logarithms(data, sigma, reading):
    """Run Ricker's map forwards on a dense grid, where nothing can underflow."""
    x, gap = np.linspace(-9, 7, 700, retstep=True)
    logs = np.where(
        (x > RICKER.domain[0]) & (x < RICKER.domain[1]), np.log(gap / np.log(6e3)), -1e9
    )
    steps = stats.norm.logpdf(x[:, None], x + 2.8 - np.exp(x), sigma) + np.log(gap)
    for z in data:
        at = Parameters(None, sigma, reading.parameters)
        logs = logsumexp(steps + logs, axis=1) + reading.log_density(at, z, np.exp(x))
    return logsumexp(logs)


@pytest.mark.parametrize(
    ("reading", "outlier"),
    [(Poisson(50), 4000), (Normal(10, 0, 50), -900), (LogNormal(0.05, 50), 4000)],
)
def test_one_outlier_gives_a_very_low_likelihood(reading, outlier):
    data = np.where(np.arange(12) == 6, outlier, COUNTS)
    actual = pmsym.log_likelihood(2.8, data, 0.1, map=RICKER, reading=reading)
    assert actual == pytest.approx(in_logarithms(data, 0.1, reading), rel=0.1) and actual < -300


@pytest.mark.parametrize(
    ("reading", "law"),
    [
        (Normal(2, 1, 3), stats.norm(7, 2).logpdf),
        (LogNormal(0.3, 4), stats.lognorm(0.3, scale=8).logpdf),
        (Poisson(4), stats.poisson(8).logpmf),
        (NegativeBinomial(4, 2), stats.nbinom(2, 0.2).logpmf),
    ],
)
def test_a_readings_log_density(reading, law):
    data, at = np.array([1.0, 9, 5000]), Parameters(None, 0, reading.parameters)
    np.testing.assert_allclose(reading.log_density(at, data, np.full(3, 2.0)), law(data))


def test_a_negative_binomial_becomes_a_poisson():
    def at(reading):
        return pmsym.log_likelihood(2.8, COUNTS, 0.1, map=RICKER, reading=reading)

    for alpha in (1e11, 1e13, 1e17, 1e300):
        assert at(NegativeBinomial(50, alpha)) == pytest.approx(at(Poisson(50)), abs=1e-6)
    assert at(NegativeBinomial(50, 9999.999)) == pytest.approx(
        at(NegativeBinomial(50, 1e4)), abs=1e-6
    )


def test_a_function_that_compiles_to_another_is_refused():
    size = 4
    with pytest.raises(ValueError, match="when compiled.*2.0 for 2"):
        pmsym.CustomMap(lambda r, y: r * y * (1 - y * size**-1), {"r": (1, 4)}, (0, 4))
    with pytest.raises(ValueError, match="when compiled"):
        CustomReading(lambda y, z: -math.fabs(y - z) * size**-1, lambda y, rng: y)


@pytest.mark.parametrize(
    ("dist", "cause"),
    [
        (lambda: pm.Normal.dist(pm.Normal.dist(0.3, 0.2), 0.01), "itself random"),
        (lambda: pm.Censored.dist(pm.Normal.dist(0.3, 0.2), 0, None), "on the one value 0"),
    ],
)
def test_a_first_state_with_no_density_is_refused(dist, cause):
    with pytest.raises(ValueError, match=cause):
        pmsym.log_likelihood(-1.8, "1011", 0.01, init_dist=dist())
