import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.special import logsumexp

import pmsym
from pmsym.cli import main
from pmsym.readings import Normal, Poisson

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning", "error::RuntimeWarning")
VALUES = {"map": pmsym.Logistic(), "reading": Normal(0.03), "sigma": 0.01}
COUNTS = {"map": pmsym.Ricker(), "reading": Poisson(50), "sigma": 0.1}
QUICK = {"random_seed": 1, "draws": 100, "cores": 1}


def made(model, n):
    theta, y0 = (3.8, 0.4) if model is VALUES else (2.9, 2.0)
    return pmsym.simulate(theta, y0, n, random_seed=2, **model).data.astype(float)


@pytest.mark.parametrize("model", [VALUES, COUNTS])
def test_the_scores_add_up_to_the_evidence_of_the_later_data(model):
    data = made(model, 30)
    data[24] = np.nan
    table = pmsym.backtest(data, **QUICK, **model)
    assert list(table) == [
        "observed",
        "median",
        "lower",
        "upper",
        "log_score",
        "baseline_log_score",
    ]
    assert_array_equal(table["observed"], data[table.index])
    assert table.index[0] == 20 and table.loc[24].isna().sum() == 3
    thetas = np.linspace(*model["map"].bounds[:, 0], 600)
    whole, earlier = (
        logsumexp(pmsym.log_likelihood(thetas, z, **model)) for z in (data, data[:20])
    )
    assert table["log_score"].sum() == pytest.approx(whole - earlier, abs=0.3)


@pytest.mark.slow
def test_no_forecast_sees_its_own_datum_and_a_wild_one_spoils_few():
    data = made(COUNTS, 30)
    spoilt = np.where(np.arange(30) == 24, 20_000, data)
    clean, table = (pmsym.backtest(z, **QUICK, **COUNTS) for z in (data, spoilt))
    assert table.loc[:23, "log_score"].tolist() == clean.loc[:23, "log_score"].tolist()
    assert table.loc[24, "median"] == pytest.approx(clean.loc[24, "median"], rel=0.1)
    assert -np.inf < table.loc[24, "log_score"] < -100 < table.loc[25:, "log_score"].sum()


@pytest.mark.slow
def test_the_bands_cover_unless_the_model_is_wrong():
    def held(**changes):
        table = pmsym.backtest(made(VALUES, 240), 40, **QUICK, **VALUES | changes)
        return table["observed"].between(table["lower"], table["upper"]).mean()

    assert 0.91 < held() < 0.99 and held(reading=Normal(0.015)) < 0.9


@pytest.mark.parametrize("start", [0, 10, 11, 2.5, -1])
def test_a_bad_start_is_refused(start):
    with pytest.raises(ValueError, match="start"):
        pmsym.backtest("1010111010", start)


def test_the_command_sums_it_up_and_draws_it(tmp_path, capsys):
    np.savetxt(file := tmp_path / "symbols.txt", pmsym.simulate(-1.8, 0.3, 60).symbols, "%d")
    options = f"--backtest --sigma 0 --draws 50 --seed 1 --json --out {tmp_path}"
    assert main(["fit", str(file), *options.split()]) == 0
    digest = json.loads(capsys.readouterr().out)["backtest"]
    assert (digest["start"], digest["n"]) == (40, 20) and -0.7 < digest["log_score"] < 0
    assert (tmp_path / "backtest.png").exists() and (tmp_path / "backtest.csv").exists()


def test_a_part_of_a_table_is_not_compared():
    table = pmsym.backtest(made(VALUES, 15), **QUICK, **VALUES)
    with pytest.raises(ValueError, match="only a part"):
        pmsym.compare({"part": table.iloc[1:]})


def test_compare_takes_the_evidence_of_the_answer_that_is_quoted(fit):
    faulty = replace(
        fit, robust=fit.robust | {"evidence_against_perfect": 50, "log_evidence": -400}
    )
    found = pmsym.compare({"perfect": fit, "faulty": faulty})["log_evidence"]
    assert (found["perfect"], found["faulty"]) == (fit.log_evidence, -400)
