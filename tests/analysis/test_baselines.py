import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pmsym.analysis import baselines, markov
from pmsym.analysis.transforms import Scale
from tests.calibration.honesty import autoregression


def test_a_markov_chain_is_a_distribution_over_sequences():
    words = np.array(list(itertools.product([0, 1], repeat=7)), dtype=np.int8)
    assert sum(np.exp(markov.best_markov(word, 2)[1]) for word in words) == pytest.approx(1)


def test_a_chains_running_evidence_is_its_closed_form_with_gaps_too():
    codes = np.random.default_rng(0).choice(np.int8([0, 1, 2, -1]), 200, p=[0.5, 0.3, 0.1, 0.1])
    expected = [markov.best_markov(codes[:k], 3)[1] for k in (50, 200)]
    assert_allclose(markov.running_evidence(codes, 3)[[49, 199]], expected)


def test_independent_noise_has_the_evidence_of_its_conjugate_prior():
    data = np.random.default_rng(1).standard_normal(12)
    nothing = np.empty((len(data), 0))
    baseline = baselines._Baseline(0, [nothing], np.arange(len(data)) - 1)
    terms = baselines._autoregression(
        data, Scale(1.0, False), baseline, nothing, baselines._earlier
    )
    for line, noise in zip(terms, baselines._NOISES, strict=True):
        joint = stats.multivariate_t(shape=noise**2 * np.eye(12) + 1, df=baselines._PRIOR_DF)
        assert line.sum() == pytest.approx(joint.logpdf(data))


@pytest.mark.parametrize(
    ("noun", "earlier", "grid"),
    [
        ("counts", [3, 0, 7, np.nan, 2, 11, 0, 4, 5, 1], np.arange(150.0)),
        ("values", [0.3, -1, 0.7, 2, np.nan, -0.2, 0.1], np.linspace(-12, 12, 200)),
    ],
)
def test_the_next_datum_has_a_distribution_in_the_datas_own_units(noun, earlier, grid):
    logs = [baselines.log_scores(np.append(earlier, z), noun, len(earlier))[0] for z in grid]
    assert np.exp(logs).sum() * (grid[1] - grid[0]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("coefficients", "name"), [([0], "independent noise"), ([0.7], "AR(1)"), ([1.3, -0.7], "AR(2)")]
)
@pytest.mark.parametrize("lost", [0, 0.15])
def test_the_right_order_wins(coefficients, name, lost):
    rng = np.random.default_rng(2)
    data = np.where(rng.random(300) < lost, np.nan, np.exp(autoregression(coefficients, 300, rng)))
    found = baselines.evidences(data, "values")
    assert max(found, key=found.get) == name
    moved = baselines.evidences(1000 * data, "values")[name] - found[name]
    assert moved == pytest.approx(-np.log(1000) * np.sum(data == data))


def test_independent_noise_learns_its_shape():
    data = np.random.default_rng(3).uniform(-1, 1, 2000)
    normal = -0.5 * np.log(2 * np.pi * np.e / 3)
    assert baselines.evidences(data, "values")["independent noise"] / 2000 > normal + 0.1


def test_the_next_value_has_a_distribution_beside_censored_zeros():
    earlier = [0.5, 0, 1.7, 3.1, 0.8, 0, 2.2, 1.1]
    grid = np.geomspace(0.5, 3000, 200)
    zero, *others = np.exp(
        [baselines.log_scores(np.append(earlier, z), "values", 8)[0] for z in [0, *grid]]
    )
    # The untransformed values, which a quarter of the prior takes, may be negative too.
    assert 0.5 * zero + np.trapezoid(others, grid) == pytest.approx(1, abs=0.05)


def test_one_zero_does_not_cost_the_baselines_their_logarithms():
    data = np.exp(autoregression([0.7], 300, np.random.default_rng(4)))
    censored = np.where(data == data.min(), 0.0, data)
    (name, exact), found = baselines.best(data, "values"), baselines.evidences(censored, "values")
    assert found[name] == pytest.approx(exact, abs=3)
    moved = baselines.evidences(1000 * censored, "values")[name] - found[name]
    assert moved == pytest.approx(-300 * np.log(1000))
