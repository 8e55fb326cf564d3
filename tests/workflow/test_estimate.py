from dataclasses import replace

import numpy as np
import pytest

import pmsym
from pmsym.checks.fit import predictive_check
from pmsym.paper import printed
from tests.conftest import DATA
from tests.harness import (
    assert_agrees,
    exact_reference,
    families,
    negligible_sigma,
    noisy_reference,
)

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")


def codes(result):
    return {warning["code"] for warning in result.warnings}


def test_the_papers_sequence(fit, paper):
    theta, y0 = fit.parameters["theta"], fit.parameters["y0"]
    assert theta["mode"] == pytest.approx(-1.71, abs=1e-10) and y0["mode"] == pytest.approx(
        0.8, abs=1e-10
    )
    assert theta["mean"] == pytest.approx(-1.7100468, abs=4.5 * 7.62e-5 / theta["ess"] ** 0.5)
    assert y0["mean"] == pytest.approx(0.8000089, abs=4.5 * 1.45e-5 / y0["ess"] ** 0.5)
    assert_agrees(fit.idata.posterior["theta"], exact_reference(paper))
    assert (
        not fit.warnings and fit.settings["sigma"] == 1e-8 and "-y0 fits as well" in fit.summary()
    )


def test_the_exact_route_matches_the_reference_table(paper):
    result = pmsym.estimate(paper, 1, sigma=0, draws=50)
    found = [result.parameters["theta"][key] for key in ("mean", "sd", "lower", "median", "upper")]
    assert found == pytest.approx(
        [-1.7100468, 7.62e-5, -1.7102585, -1.7100186, -1.71000004], abs=3e-7
    )
    y, theta = (result.idata.posterior[name].values for name in ("y", "theta"))
    assert np.abs(y[..., 1:] - 1 - theta[..., None] * y[..., :-1] ** 2).max() < 1e-13
    assert ((y[..., 1:] >= 0) == paper).all()


def test_the_circuit():
    result = pmsym.estimate(pmsym.read_symbols(DATA / "jerk_circuit_symbols.txt"), 1, cores=1)
    theta = result.parameters["theta"]
    assert result.admissible[1] == pytest.approx(-1.7728929034, abs=1e-10)
    assert codes(result) == {"imperfect-data", "baseline-ties"} and result.check["passed"]
    # Taken as perfect they misfit: with 20,000 replicates p is 0.001.
    # The first 400 leave it above the level for some seeds.
    found = (predictive_check(result.fitted, np.random.default_rng(seed))[0] for seed in range(20))
    assert next(p_value for p_value in found if p_value != 1 / 400) < 0.005
    assert theta["mean"] == pytest.approx(-1.7917, abs=4.5 * 0.016 / theta["ess"] ** 0.5)


def test_the_guard_keeps_the_posterior_in_every_bracket(fit):
    theta = fit.parameters["theta"]
    for level in fit.levels:
        zoom, verdict = level["zoom"], level["zoom"].attrs
        assert verdict["lower"] < theta["lower"] and theta["mode"] <= verdict["upper"]
        assert np.array_equal(zoom["ces"], zoom["strengths"].sum("step"))
        step = float(np.diff(zoom["theta"])[0])
        round_winner = [verdict["winner"] - step, verdict["winner"] + step]
        assert (
            np.allclose([verdict["lower"], verdict["upper"]], round_winner) != verdict["overruled"]
        )


def test_strengths_follow_definition_two(fit, paper):
    for point in (0, 5, 10):
        zoom = fit.levels[0]["zoom"].isel(theta=point)
        theta, expected = float(zoom["theta"]), []
        for i, y in enumerate(zoom["candidates"].values.tolist()):
            hits = [
                ((y := 1 + theta * (y * y)) >= 0) == symbol for symbol in paper[i:600].tolist()
            ] + [False]
            expected.append(
                next((k + 1 for k in range(len(hits) - 1) if hits[k] and not hits[k + 1]), 0)
            )
        assert zoom["strengths"].values.tolist() == expected


def test_the_backward_map_gives_table_two(paper):
    stage = pmsym.backward_map(paper, printed.THETA_STAR, 1)
    assert stage["orbit"].values[:5] == pytest.approx(printed.BACKWARD, abs=6e-9)
    assert np.flatnonzero(stage["no_preimage"]).tolist() == [448]


def test_the_stages_alone_and_windows_that_bind(paper):
    zoomed = pmsym.zoom(paper[:200], 2, random_seed=1)
    stage = pmsym.backward_map(paper[:200], zoomed.theta, 1)
    trace = pmsym.polish(paper[:200], stage, 1, chains=2)
    assert_agrees(trace.posterior["theta"], exact_reference(paper[:200]))
    with pytest.warns(UserWarning, match="window-binds"):
        narrow = pmsym.polish(paper[:200], stage, 1, epsilon=5e-5, chains=2).posterior
    assert (
        np.nanmax(np.abs(narrow["y"].values - stage["orbit"].values[: narrow["y"].shape[-1]]))
        <= 5e-5
    )


def test_a_short_run_samples_on_and_then_warns(paper):
    with pytest.warns(UserWarning, match="not-converged"):
        result = pmsym.estimate(paper[:50], 1, draws=10, tune=10, levels=0, cores=1)
    assert result.idata.posterior.sizes["draw"] == 40


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda rng: pmsym.simulate(-1.76, 0.37, 500).symbols, {"periodic"}),
        (
            lambda rng: pmsym.simulate(-1.83, 0.3, 1000).symbols ^ (rng.random(1000) < 0.01),
            {"misfit"},
        ),
        (lambda rng: 1 - pmsym.simulate(-1.7, 0.3, 1000).symbols, {"misfit", "labels-swapped"}),
        (lambda rng: rng.integers(0, 2, 1000), {"at-bound"}),
        (lambda rng: np.zeros(200), {"misfit", "labels-swapped", "at-bound", "float-resolution"}),
    ],
    ids=["periodic", "flips", "swapped", "coin", "zeros"],
)
def test_warnings(make, expected):
    found = codes(pmsym.estimate(make(np.random.default_rng(0)), 1, sigma=0, keep_orbit=False))
    assert expected <= found and ("misfit" in found) == ("misfit" in expected)


def test_a_return_map_settles_the_labels():
    found = pmsym.return_map(-pmsym.simulate(-1.7, 0.3, 500).orbit, 0.0)
    for orientation, warned in ((None, True), ("hump", False)):
        result = pmsym.estimate(replace(found, orientation=orientation), 1, sigma=0, draws=50)
        assert ("labels-swapped" in codes(result)) == warned


def test_halves_catch_a_change_too_small_for_word_frequencies():
    parts = [pmsym.simulate(-1.8, 0.3, 2000)]
    parts.append(pmsym.simulate(-1.803, parts[0].orbit[-1], 2000))
    result = pmsym.estimate(
        np.concatenate([part.symbols for part in parts]), 1, sigma=0, keep_orbit=False
    )
    assert "one half" in result.warnings[0]["message"]


def test_too_large_a_sigma_is_said_to_bias(paper):
    assert codes(
        pmsym.estimate(paper[:300], 1, sigma=1e-2, levels=0, draws=400, tune=200, cores=1)
    ) == {"sigma-bias"}


def test_separate_peaks_are_named():
    symbols = pmsym.simulate(-1.535, 0.3, 400).symbols
    result = pmsym.estimate(symbols, 1, sigma=1e-2, draws=500, levels=0)
    assert "several-peaks" in codes(result) and "not-converged" not in codes(result)
    assert "near -1.52" in result.summary().replace("\n ", "")


@pytest.mark.slow
def test_flips_are_survived_and_named():
    symbols = pmsym.simulate(-1.83, 0.3, 1000).symbols
    wrong = np.arange(50, 1000, 100)
    symbols[wrong] ^= 1
    result = pmsym.estimate(symbols, 1, flip_rate=0.01, sigma=3e-3)
    assert (
        result.parameters["theta"]["mean"] == pytest.approx(-1.83, abs=0.01) and not result.warnings
    )
    assert_agrees(
        result.idata.posterior["theta"], noisy_reference(symbols, 3e-3, -1.86, -1.8, flip_rate=0.01)
    )
    assert result.wrong_probability[wrong].mean() > 10 * result.wrong_probability.mean()
    assert result.wrong_symbols and all(
        np.abs(wrong + 1 - k).min() <= 3 for k in result.wrong_symbols
    )


@pytest.mark.slow
def test_sigma_is_inferred():
    result = pmsym.estimate(
        pmsym.simulate(-1.7, 0.3, 600, 0.02, 1).symbols, 1, sigma="auto", cores=1
    )
    for name, truth in {"theta": -1.7, "sigma": 0.02, "y0": 0.3}.items():
        assert result.parameters[name]["mean"] == pytest.approx(
            truth, abs=4 * result.parameters[name]["sd"]
        )
    assert "not-converged" not in codes(result)


@pytest.mark.slow
def test_an_inferred_sigma_says_when_it_is_only_a_limit(paper):
    result = pmsym.estimate(paper, 1, sigma="auto")
    assert codes(result) == {"sigma-at-floor"}


@pytest.mark.slow
def test_missing_symbols_are_integrated_out(paper):
    symbols = np.where(np.arange(200) % 20 == 7, np.nan, paper[:200])
    result = pmsym.estimate(symbols, 1, sigma=5e-3)
    assert_agrees(result.idata.posterior["theta"], noisy_reference(symbols, 5e-3, -1.85, -1.6))


@pytest.mark.slow
def test_long_sequences_take_the_exact_route():
    result = pmsym.estimate(pmsym.simulate(-1.9, 0.3, 200_000).symbols, 1)
    assert result.robust["n"] == 3000 and "first 3,000 symbols" in result.summary()
    assert codes(result) == {"exact-route"} and "y" not in result.idata.posterior
    assert result.parameters["theta"]["mean"] == pytest.approx(-1.9, abs=1e-7)
    assert result.parameters["y0"]["mean"] == pytest.approx(0.3, abs=1e-7)


@pytest.mark.slow
def test_branches_of_y0_are_reported_apart():
    options = families()["cubic"][0]()
    symbols = pmsym.simulate(3.8, 0.1, 200, **options).symbols
    y0 = pmsym.estimate(symbols, 1, levels=1, draws=500, cores=1, **options).parameters["y0"]
    roots = np.sort(np.roots([3.8, 0, -2.8, -options["map"]([3.8], 0.1)]))
    weights = 1 / np.abs(3 * 3.8 * roots**2 - 2.8)
    assert y0["mean"] is None
    assert [b["mean"] for b in y0["branches"]] == pytest.approx(roots, abs=1e-2)
    assert [b["probability"] for b in y0["branches"]] == pytest.approx(
        weights / weights.sum(), abs=4.5 * 0.5 / 2000**0.5
    )


@pytest.mark.slow
def test_henon():
    symbols = pmsym.simulate((1.4, 0.3), 0.1, 1000, map=pmsym.Henon()).symbols
    result = pmsym.estimate(symbols, 1, map=pmsym.Henon(), keep_orbit=False)
    assert set(result.idata.posterior) == {"a", "b"}
    assert [result.parameters[name]["mean"] for name in "ab"] == pytest.approx([1.4, 0.3], abs=0.01)
    assert codes(result) == {"sigma-bias"}


@pytest.mark.slow
@pytest.mark.parametrize("family", families())
def test_each_family_converges_on_a_thousand_symbols(family):
    make, theta = families()[family]
    options = make()
    symbols = pmsym.simulate(theta, 0.61, 1000, **options).symbols
    result = pmsym.estimate(symbols, 1, sigma=negligible_sigma(family), **options)
    assert not result.warnings
    assert_agrees(
        result.idata.posterior[next(iter(result.parameters))], exact_reference(symbols, **options)
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": -1}, "negative"),
        ({"sigma": "big"}, "must be a number"),
        ({"sigma": 1e-16}, "float64"),
        ({"readout_noise": -1}, "not negative"),
        ({"partition": "auto", "robust": True}, "Leave robust"),
        ({"y0": 0.3, "first_symbol": 1}, "only one"),
        ({"y0": 3}, "domain"),
        ({"draws": 10**6, "keep_orbit": True, "sigma": 0, "chains": 10**3}, "at most"),
        ({"flip_rate": 0.7}, "probability"),
        ({"sigma": 0, "epsilon": 1e-3}, "epsilon"),
        ({"map": pmsym.Henon(), "sigma": "auto"}, "order 2"),
        ({"draws": 0}, "draws"),
        ({"first_symbol": 2}, "first_symbol"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(ValueError, match=cause):
        pmsym.estimate("0110101", **options)
