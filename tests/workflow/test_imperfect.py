"""Imperfect symbols: the robust answer, far-apart peaks, and the evidence."""

import numpy as np
import pytest

import pmsym
from pmsym.samplers.marginal import independence
from tests.calibration.faults import brute_force, faulty_fit
from tests.harness import Disagreement, assert_agrees, from_density

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")


def codes(result):
    return {warning["code"] for warning in result.warnings}


def holds(entry, truth):
    return entry["lower"] <= truth <= entry["upper"]


def test_clean_symbols_get_both_answers(fit):
    robust, text = fit.robust, fit.summary()
    assert list(robust["explanations"]) == [
        "none",
        "dynamic-noise",
        "flips",
        "readout-noise",
        "threshold",
    ]
    assert sum(robust["explanations"].values()) == pytest.approx(1)
    assert robust["parameters"]["theta"].keys() == fit.parameters["theta"].keys()
    assert holds(robust["parameters"]["theta"], -1.71) and robust["evidence_against_perfect"] < 1
    assert text.index("are perfect") < text.index("Allowing for") and "-1.70999999997" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "name", "size", "flag"),
    [
        ({"sigma": 2e-3}, "dynamic-noise", 2e-3, "--sigma auto"),
        ({"partition": pmsym.Partition([-0.1])}, "threshold", -0.1, "--cuts auto"),
        ({"readout_noise": 0.2}, "readout-noise", 0.2, "--readout-noise auto"),
        ({"flip_rate": 0.02}, "flips", 0.02, "--flip-rate auto"),
    ],
)
def test_each_fault_is_allowed_for_and_named(fault, name, size, flag):
    symbols = pmsym.simulate(-1.83, 0.3, 1000, random_seed=1, **fault).symbols
    result = pmsym.estimate(symbols, 1, sigma=0, robust=True, keep_orbit=False)
    theta, found = result.robust["parameters"]["theta"], result.robust["sizes"][name]
    assert theta["mean"] == pytest.approx(-1.83, abs=4 * theta["sd"])
    assert found["mean"] == pytest.approx(size, abs=4 * found["sd"])
    (warning,) = [notice for notice in result.warnings if notice["code"] == "imperfect-data"]
    assert flag in warning["message"] and result.robust["explanations"][name] > 0.5
    assert result.summary().index("Allowing for") < result.summary().index("are perfect")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 26, 37])
def test_a_misplaced_threshold_is_found_on_a_narrow_ridge(seed):
    # Only a few spots of θ and the cut fit such symbols, and fixed design points pass them by.
    found = faulty_fit(seed, "the threshold at 0.03")
    assert found["robust"] and found["named"] == "threshold" and not found["plain"]


def test_stating_a_noise_or_a_fault_leaves_the_robust_answer_out():
    for options in ({"sigma": 0}, {"flip_rate": 0.01}, {"levels": 0, "robust": False, "cores": 1}):
        assert "robust" not in pmsym.estimate("10110111", 1, draws=20, **options).to_dict()


def test_a_noisy_cycle_does_not_hide_banded_chaos():
    result = pmsym.estimate(pmsym.simulate(-1.535, 0.8, 400).symbols, 1, sigma="auto")
    assert result.parameters["theta"]["median"] == pytest.approx(-1.535, abs=1e-3)


def test_two_peaks_get_their_masses_and_the_evidence_is_right(monkeypatch):
    symbols = pmsym.simulate(-1.535, 0.8, 60).symbols
    grid, cdf, evidence = brute_force(symbols, 1e-7 * 2e6 ** ((np.arange(24) + 0.5) / 24))
    assert 0.1 < np.interp(-1.3, grid, cdf) < 0.9

    def check():
        result = pmsym.estimate(symbols, 1, sigma="auto", keep_orbit=False)
        assert_agrees(result.idata.posterior["theta"], lambda x: (np.interp(x, grid, cdf), np.inf))
        assert result.log_evidence == pytest.approx(evidence, abs=0.1)

    check()
    # A chain that leaves the proposal's density out of its ratio is wrong.
    monkeypatch.setattr(independence, "_log_weights", lambda density, proposal, zs: density(zs))
    with pytest.raises((Disagreement, AssertionError), match="off by|too short"):
        check()


@pytest.mark.parametrize(
    "options",
    [{"sigma": 0}, {"sigma": 0.01, "cores": 1, "levels": 0}, {"sigma": 1e-3, "flip_rate": 0.02}],
)
def test_the_evidence_of_one_unknown(options):
    symbols = pmsym.simulate(-1.8, 0.3, 40).symbols
    noise = {key: options[key] for key in ("sigma", "flip_rate") if key in options}
    edges = np.unique([*np.linspace(-2, 0, 400), *np.linspace(-1.9, -1.7, 1500)])
    if not any(noise.values()):
        edges = np.append(
            edges, pmsym.admissible_range(symbols)[1] - np.geomspace(1e-12, 1e-2, 300)
        )
        edges.sort()
    heights = pmsym.log_likelihood((edges[1:] + edges[:-1]) / 2, symbols, **noise)
    expected = np.logaddexp.reduce(heights + np.log(np.diff(edges) / 2))
    found = pmsym.estimate(symbols, 1, draws=100, **options).log_evidence
    assert found == pytest.approx(expected, abs=0.05)


@pytest.mark.slow
def test_the_evidence_of_three_unknowns():
    symbols = pmsym.simulate(-1.8, 0.3, 25, 0.02, 1, readout_noise=0.1).symbols
    middles, thetas = (np.arange(10) + 0.5) / 10, np.linspace(-2, 0, 161)[:-1] + 1 / 160
    heights = [
        pmsym.log_likelihood(thetas, symbols, sigma, readout_noise=blur)
        for sigma in 1e-7 * 2e6**middles
        for blur in 1e-3 * 500**middles
    ]
    expected = np.logaddexp.reduce(heights, axis=None) - np.log(np.size(heights))
    result = pmsym.estimate(symbols, 1, sigma="auto", readout_noise="auto")
    assert result.log_evidence == pytest.approx(expected, abs=0.2)


@pytest.mark.slow
def test_a_threshold_is_inferred():
    symbols = pmsym.simulate(-1.8, 0.3, 400, partition=pmsym.Partition([0.3])).symbols
    result = pmsym.estimate(symbols, 1, partition="auto")
    for name, truth in {"theta": -1.8, "cut": 0.3}.items():
        entry = result.parameters[name]
        assert entry["mean"] == pytest.approx(truth, abs=4 * entry["sd"]) and entry["sd"] < 0.02
    assert not result.warnings


def test_a_known_start_makes_theta_a_needle():
    symbols = pmsym.simulate(-1.8, 0.3, 100).symbols
    theta = pmsym.estimate(symbols, 1, y0=0.3, sigma=1e-9, draws=50).parameters["theta"]
    assert theta["mean"] == pytest.approx(-1.8, abs=1e-7) and theta["sd"] < 1e-7


def test_gaps_bring_no_noise_that_the_data_lack(paper):
    symbols = np.where(np.arange(1000) % 100 == 50, np.nan, paper)
    result = pmsym.estimate(symbols, 1, robust=False, keep_orbit=True, draws=200)
    reference = from_density(
        lambda t: pmsym.log_likelihood(t, symbols), -1.711, -1.7099999999782, 300
    )
    assert_agrees(result.idata.posterior["theta"], reference)
    y, known = result.idata.posterior["y"].values, ~np.isnan(symbols)
    assert ((y[..., 1:] >= 0) == paper)[..., known].all()
