import io
import json
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest

import pmsym
from pmsym.cli import main
from tests.conftest import DATA

PAPER = str(DATA / "paper_symbols.txt")


def run(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def test_simulate_then_fit(capsys, tmp_path):
    file, out = tmp_path / "b.txt", tmp_path / "out"
    assert run(capsys, "simulate", "--theta", "-1.8", "--y0", 0.3, "-n", 150, "--out", file)[0] == 0
    status, text, errors = run(capsys, "fit", file, "--seed", 1, "--json", "--out", out)
    report = json.loads(text)
    assert (status, errors) == (0, "")
    assert list(report)[:5] == ["n", "map", "admissible", "parameters", "warnings"]
    assert list(report)[5:] == [
        "robust",
        "check",
        "baseline",
        "derived",
        "outlook",
        "log_evidence",
        "data",
    ]
    assert list(report["parameters"]["y0"]) == [
        "mode",
        "mean",
        "sd",
        "median",
        "lower",
        "upper",
        "ess",
        "r_hat",
    ]
    assert report["parameters"]["theta"]["mean"] == pytest.approx(-1.8, abs=0.03)
    assert (
        pmsym.load(out / "result.nc").to_dict() == report and (out / "overview.png").stat().st_size
    )


def test_standard_input_and_other_maps(capsys, monkeypatch):
    text = run(
        capsys, "simulate", "--map", "logistic", "--theta", 3.9, "--y0", 0.7, "--cuts", "0.3,0.5"
    )[1]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    text = run(capsys, "fit", "-", "--map", "logistic", "--cuts=0.3,0.5", "--sigma", 0, "--json")[1]
    means = {name: entry["mean"] for name, entry in json.loads(text)["parameters"].items()}
    assert means == pytest.approx({"r": 3.9, "x0": 0.7}, abs=1e-3)


def test_a_series_reports_its_threshold(capsys):
    text = run(capsys, "fit", DATA / "jerk_circuit_maxima.txt", "--series", "--sigma", 0)[1]
    assert "hump that turns at 0.13" in text and "-1.792" in text


@pytest.mark.slow
def test_several_files(capsys, tmp_path):
    status, text, _ = run(capsys, "fit", PAPER, tmp_path / "none.txt", "--sigma", 0)
    assert status == 1 and "-1.710047" in text and "error: Cannot read" in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fit", "none.txt"], "Cannot read"),
        (["fit", PAPER, "--sigma", "-1e-3"], "not negative"),
        (["fit", PAPER, "--sigma", "nan"], "not negative"),
        (["fit", PAPER, "--map", "sine"], "Unknown map"),
        (["fit", PAPER, "--maxima"], "--series"),
        (["bounds", PAPER, "--cuts=0.1"], "turning point"),
        (["fit", PAPER, "--gain", "2"], "--reading normal"),
        (["fit", PAPER, "--reading", "normal", "--threshold", "1"], "Give one"),
        (["fit", DATA / "jerk_circuit_maxima.txt", "--reading", "poisson"], "Value 1 of"),
        (["fit", PAPER, PAPER, "--forecast", "2"], "one file"),
        (["fit", PAPER, "--sigma", "0", "--draws", "1000000"], "do not keep the orbit"),
        (["simulate", "--theta", "-1", "--y0", "0", "--reading", "normal"], "give --sd"),
        (["fit", PAPER, "--out", PAPER], "Cannot write"),
        (["fit", DATA / "jerk_circuit_maxima.txt"], "--series"),
        (["simulate", "--theta", "-3", "--y0", "0"], "takes theta"),
    ],
)
def test_bad_input_gets_one_line(capsys, arguments, cause):
    status, text, errors = run(capsys, *arguments)
    assert (status, text, errors.count("\n")) == (2, "", 1) and cause in errors


def test_bounds_and_refusals_do_not_import_pymc():
    script = f"""if True:
        import sys
        from pmsym.cli import main
        main(["bounds", {PAPER!r}, "--digits", "30", "--json"])
        main(["fit", "none.txt"])
        main(["fit", {PAPER!r}, "--sigma", "1e-20"])
        assert not {{"pymc", "pytensor", "arviz"}} & set(sys.modules)
    """
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    upper = Decimal(json.loads(done.stdout)["admissible"][1])
    assert upper.as_tuple().exponent == -30 and abs(upper + Decimal("1.7099999999782")) < 1e-13


@pytest.mark.slow
def test_reproduce(capsys, tmp_path):
    assert run(capsys, "reproduce", "--quick", "--out", tmp_path)[0] == 0
    assert len(list(tmp_path.glob("figure[1-5].png"))) == 5
    table = np.genfromtxt(tmp_path / "table2.csv", delimiter=",", names=True)
    assert np.array_equal(table["backward"], table["printed_backward"])


def fitted(capsys, file, *arguments):
    status, text, errors = run(capsys, "fit", file, "--json", "--seed", 1, *arguments)
    assert status == 0, errors
    return json.loads(text)


@pytest.fixture
def short(tmp_path):
    np.savetxt(file := tmp_path / "b.txt", pmsym.simulate(-1.8, 0.3, 60).symbols, "%d")
    return file


@pytest.mark.slow
def test_each_option_takes_effect_or_says_that_it_has_none(capsys, short, tmp_path):
    def saved(*arguments):
        report = fitted(capsys, short, "--out", tmp_path, "--draws", 20, *arguments)
        return report, pmsym.load(tmp_path / "result.nc")

    report, result = saved("--sigma", 0, "--tune", 5, "--chains", 3, "--first-symbol", 0)
    assert [notice["code"] for notice in report["warnings"]] == ["no-effect"]
    assert result.idata.posterior["y0"].shape == (3, 20) and result.parameters["y0"]["mean"] < 0
    report, result = saved(
        "--flip-rate", 0.01, "--readout-noise", 0.02, "--keep-orbit", "--y0", 0.3
    )
    assert result.idata.posterior["y"].values[..., 0] == pytest.approx(0.3)
    assert result.settings["readout_noise"] == 0.02 and "robust" not in report
    assert "no effect without --out" in run(capsys, "fit", short, "--sigma", 0, "--keep-orbit")[2]
    assert "no effect" in run(capsys, "simulate", "--theta", -1.8, "--y0", 0.3, "--seed", 1)[2]
    assert "collapsed" in run(capsys, "simulate", "--theta", -2, "--y0", 1e-9)[2]


def test_a_forecast_is_printed(capsys, short):
    chances = fitted(capsys, short, "--sigma", 0, "--forecast", 3)["forecast"]["probabilities"]
    assert np.sum(chances, axis=1) == pytest.approx([1, 1, 1])
    assert "P(1)" in run(capsys, "fit", short, "--sigma", 0, "--forecast", 3)[1]


def test_cuts_outside_a_series_are_named(capsys):
    file = DATA / "jerk_circuit_maxima.txt"
    report = fitted(capsys, file, "--series", "--cuts", "0.9", "--sigma", 0.05, "--draws", 20)
    assert "one-sided" in [notice["code"] for notice in report["warnings"]]


def test_counts_are_simulated_and_fitted(capsys, tmp_path):
    file, system = tmp_path / "z.txt", ("--map", "ricker", "--reading", "poisson", "--sigma", 0.3)
    made = "--theta", 3.8, "--y0", 7, "-n", 40, "--scale", 10, "--missing-rate", 0.1, "--seed", 1
    assert run(capsys, "simulate", *system, *made, "--out", file)[0] == 0
    report = fitted(capsys, file, *system, "--scale", 10, "--draws", 50)
    assert report["n"] == 40 and report["parameters"]["log_r"]["mean"] == pytest.approx(
        3.8, abs=0.4
    )
