"""A learned map, from the user's side."""

import json
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmsym
from pmsym._compat.traces import diagnostics
from pmsym.cli import main
from pmsym.learned.choice import choose_reading
from pmsym.learned.convergence import Figures
from pmsym.readings import CensoredLogNormal, Normal, Parameters, Poisson
from pmsym.results.table import band_text
from pmsym.results.verdict import learned_verdict
from pmsym.routes.sampling import convergence_notices
from tests import systems

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
LEARNED = {"map": pmsym.LearnedMap()}
BRIEF = {"map": pmsym.LearnedMap(2), "draws": 20, "tune": 40, "chains": 2}
HENON = systems.series("Hénon", 50, 0.1, 7)


def codes(result):
    return {notice["code"] for notice in result.warnings}


@pytest.fixture(scope="module")
def henon():
    years = pd.Index(range(1960, 2010), name="year")
    return pmsym.estimate(pd.Series(HENON, years, name="x"), 1, **LEARNED)


@pytest.fixture(scope="module")
def driven():
    """A stable series that the rain drives and the wind does not, with three years to come."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.normal(50, 10, (43, 3)), columns=["yield", "rain", "wind"])
    for i in range(1, 43):
        table.iloc[i, 0] = 0.5 * table.iloc[i - 1, 0] + 0.1 * table["rain"][i] + 0.2 * rng.normal()
    table = table[3:].set_axis(pd.Index(range(1980, 2020), name="year"))
    table.iloc[-3:, :2] = [[np.nan, 30], [np.nan, 70], [np.nan, 50]]
    return table


def test_chaos_is_found_with_its_exponent_its_lags_and_its_noise(henon):
    own, inputs = henon.derived["lyapunov"], henon.learned["inputs"]
    assert henon.learned["verdict"] == "chaotic" and not henon.warnings
    assert 0 < own["lower"] < 0.419 < own["upper"] < 0.8
    assert [x["matters"] > 0.5 for x in inputs.values()] == [True, True, False]
    assert inputs["lag 2"]["slope"] == pytest.approx(0.3, abs=0.08)
    noise = np.std(HENON - systems.series("Hénon", 50, 0, 7))
    assert henon.parameters["sd"]["lower"] < noise < henon.parameters["sd"]["upper"]
    assert henon.baseline["winner"] == "map"
    assert pmsym.derive(henon, random_seed=2)["lyapunov"]["median"] == pytest.approx(
        own["median"], abs=0.02
    )


def test_the_report_says_it_in_words_and_dates(henon):
    text = " ".join(str(henon).split())
    for part in ("Chaotic: the probability", "lag 2 (1.00)", "value for 2010", "chose a normal"):
        assert part in text
    assert henon.forecast(2)["time"].values.tolist() == [2010, 2011]
    assert (
        henon.outlook["lower"][0]
        < systems.series("Hénon", 51, 0, 7)[-1]
        < henon.outlook["upper"][0]
    )


def test_the_overview_shows_each_lag_that_matters(henon):
    labels = [ax.get_xlabel() for ax in pmsym.plots.overview(henon).axes]
    assert labels == ["year", "x, lag 1", "x, lag 2", "Lyapunov exponent (nats a step)"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["white", "AR(2)", "walk", "period 3", "sine wave"])
def test_noise_and_cycles_are_not_called_chaotic(name):
    result = pmsym.estimate(systems.series(name, 50, 0.1, 7), 1, **LEARNED)
    assert result.derived["chaotic"] < 0.5 and result.learned["verdict"] != "chaotic"


def test_growth_is_not_chaos_though_its_exponent_is_positive():
    values = 1.1 ** np.arange(40) + np.random.default_rng(0).normal(0, 0.05, 40) - 5
    derived = pmsym.estimate(values, 1, **BRIEF | {"draws": 200, "tune": 400}).derived
    assert derived["lyapunov"]["median"] == pytest.approx(np.log(1.1), abs=0.01)
    assert derived["chaotic"] < 0.5


def test_the_answer_depends_on_neither_unit_nor_offset_nor_cores():
    one = pmsym.estimate(HENON, 1, cores=1, **BRIEF)
    other = pmsym.estimate(4000 + 250 * HENON, 1, cores=2, **BRIEF)
    assert other.derived["lyapunov"]["mean"] == pytest.approx(one.derived["lyapunov"]["mean"])
    assert other.outlook["median"] == pytest.approx(4000 + 250 * np.array(one.outlook["median"]))
    assert "not-converged" in codes(one) and "have not converged" in " ".join(str(one).split())


def test_a_wild_datum_is_named_and_gaps_are_bridged(henon):
    spoilt = HENON.copy()
    spoilt[[0, 20, 30, 31]] = np.nan, 500, np.nan, np.nan
    result = pmsym.estimate(spoilt, 1, **LEARNED)
    assert result.outliers == {"positions": [21]} and result.learned["verdict"] == "chaotic"
    states = pmsym.draw_states(result).median(("chain", "draw")).values
    assert states[[20, 30, 31]] == pytest.approx(HENON[[20, 30, 31]], abs=0.3)


def test_noise_that_ends_in_a_placeholder_is_not_called_chaotic():
    values = np.append(np.exp(systems.series("white", 28, 0, 1) + 2), np.full(22, 0.5))
    result = pmsym.estimate(values, 1, map=pmsym.LearnedMap(), draws=50)
    assert "stuck" in codes(result) and result.learned["verdict"] != "chaotic"


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda x, rng: x, "normal"),
        (lambda x, rng: 100 + x, "normal"),
        (lambda x, rng: np.exp(1.5 * x), "lognormal"),
        (lambda x, rng: np.exp(x) * (x > -1), "censored-lognormal"),
        (lambda x, rng: rng.poisson(np.exp(1 + x)), "negative-binomial"),
        (lambda x, rng: rng.poisson(np.exp(6 + x)), "negative-binomial"),
        (lambda x, rng: np.round(100 + 60 * np.sin(np.arange(60))), "normal"),
        (lambda x, rng: np.floor(16 * systems.series("logistic", 60, 0, 0) - 1), "normal"),
        (lambda x, rng: np.append(np.exp(1.5 * x), 0), "censored-lognormal"),
        (lambda x, rng: np.append(100 + x, 0), "normal"),
        (lambda x, rng: np.append(100 + x, 9999), "normal"),
        (lambda x, rng: rng.poisson(np.exp(x - 1)), "negative-binomial"),
    ],
)
def test_the_reading_is_chosen_from_the_data(make, name):
    rng = np.random.default_rng(5)
    assert choose_reading(make(rng.normal(size=60), rng).astype(float), 3)[0].name == name


@pytest.mark.parametrize(("odd", "name"), [(12.5, "negative-binomial"), (-3, "negative-binomial")])
def test_one_odd_datum_does_not_choose_the_reading(odd, name):
    counts = np.random.default_rng(5).poisson(np.exp(3 + 2 * systems.series("white", 40, 0, 0)))
    result = pmsym.estimate(np.insert(counts * 1.0, 9, odd), 1, **BRIEF)
    (message,) = [x["message"] for x in result.warnings if x["code"] == "lone-exception"]
    assert result.reading.name == name and f"Datum 10 ({odd:g})" in message


@pytest.mark.parametrize(
    ("band", "whole", "text"),
    [
        ((101_325.31, 101_320.2, 101_330.4), False, ("101,325.3", "101,320.2 to 101,330.4")),
        ((13_720, 9_100, 20_433), True, ("13,720", "9,100 to 20,433")),
        ((128.2, 0.2469, 694.9), False, ("128", "0.25 to 695")),
        ((3.21e-12, 3.1e-12, 3.32e-12), False, ("3.21e-12", "3.1e-12 to 3.32e-12")),
        ((0, 0, 0), True, ("0", "0 to 0")),
    ],
)
def test_digits_follow_the_width_of_the_band(band, whole, text):
    assert band_text(*band, whole) == text


def test_a_run_says_which_figure_has_not_converged():
    rng = np.random.default_rng(0)
    exponents, apart = rng.normal(size=(4, 500)), np.arange(4)[:, None] + np.zeros(500)
    rare = (apart == 0) & (np.arange(500) < 10)
    precise = Figures(apart, exponents, rare * 1.0, exponents[..., None], np.empty((4, 500, 0)))
    assert not convergence_notices(precise.diagnosed())
    unmet = precise._replace(lyapunov=exponents + apart, chaotic=0 * apart)
    assert "the probability of chaos" in unmet.imprecise
    for figure, figures in {
        "the exponent": precise._replace(lyapunov=exponents + 0.2 * apart),
        "the probability of chaos": precise._replace(chaotic=(apart > 0) * 1.0),
        "the forecast": precise._replace(forecast=np.dstack([exponents, exponents + apart])),
        "a link": precise._replace(links=np.dstack([rare, apart > 0]) * 1.0),
    }.items():
        (notice,) = convergence_notices(figures.diagnosed())
        assert notice["message"].count(" has ESS") == 1 and f"{figure} has" in notice["message"]


def test_a_verdict_needs_a_precise_probability(henon):
    report = henon.to_dict() | {"warnings": [{"code": "not-converged"}]}
    for figure, verdict in (
        ("the forecast", "chaotic"),
        ("the probability of chaos", "cannot tell"),
    ):
        learned = report["learned"] | {"imprecise": [figure]}
        assert learned_verdict(report | {"learned": learned})[0] == verdict


def test_the_trace_does_not_flatter_the_exponents_chains():
    exponents, apart = np.random.default_rng(0).normal(size=(2, 4, 500))
    arranged = Figures(apart + np.arange(4)[:, None], exponents, None, None, None).in_chain_order
    assert np.array_equal(np.sort(arranged, axis=None), np.sort(exponents, axis=None))
    assert diagnostics(exponents)[1] < 1.01 < 1.3 < diagnostics(arranged)[1]


def test_long_work_is_announced_when_no_terminal_shows_it(monkeypatch, caplog):
    monkeypatch.setattr("pmsym._common.progress._LONG_WAIT", 0.0)
    pmsym.estimate(HENON, 1, **BRIEF)
    assert "Learning this map will take" in caplog.text


def test_a_censored_reading_is_a_law_and_serves_a_known_map():
    reading, rng = CensoredLogNormal(0.5, limit=0.8), np.random.default_rng(0)
    at = Parameters(np.empty(0), 0.1, reading.parameters)
    zero = stats.norm.cdf(np.log(0.8) / 0.5)
    assert np.mean(reading.draw(at, np.ones(20_000), rng) == 0) == pytest.approx(zero, abs=0.012)
    assert np.exp(reading.log_density(at, np.array(0.0), np.array(1.0))) == pytest.approx(
        zero / 0.8
    )
    y = rng.normal(np.log(2.0) + 1.5 - 2.0, 0.1, 200_000)
    for datum in (0.0, 1.3):
        found = pmsym.log_likelihood(1.5, [datum], 0.1, map=pmsym.Ricker(), reading=reading, y0=2.0)
        brute = np.exp(reading.log_density(at, np.array(datum), np.exp(y))).mean()
        assert found == pytest.approx(np.log(brute), abs=0.005)


def test_a_covariate_that_matters_is_found_and_its_future_is_used(driven):
    result = pmsym.estimate(driven, 1, map=pmsym.LearnedMap(1), covariates=["rain", "wind"])
    matters = {name: own["matters"] for name, own in result.learned["inputs"].items()}
    assert matters["rain"] > 0.95 and matters["wind"] < 0.3 and len(result.data) == 37
    first = 0.5 * result.data[-1] + 3.0
    assert result.outlook["median"][:2] == pytest.approx([first, 0.5 * first + 7.0], abs=0.5)
    wetter = result.forecast(1, covariates={"rain": 60})["values"].median().item()
    assert wetter == pytest.approx(first + 3.0, abs=0.5)
    widths = np.subtract(result.outlook["upper"], result.outlook["lower"])
    assert widths[3] > 2 * widths[2]  # The rain is not known so far ahead.


def test_a_result_is_saved_whole_with_no_code(driven, tmp_path):
    result = pmsym.estimate(driven, 1, covariates=["rain", "wind"], **BRIEF)
    result.save(tmp_path / "fit.nc")
    loaded = pmsym.load(tmp_path / "fit.nc")
    assert str(loaded) == str(result) and loaded.map == pmsym.LearnedMap(2)
    assert loaded.forecast(5).equals(result.forecast(5))
    with pytest.raises(ValueError, match="Leave map out"):
        pmsym.load(tmp_path / "fit.nc", map=pmsym.Quadratic())


def test_a_backtest_sees_no_later_datum_and_has_the_true_score():
    values = systems.series("AR(1)", 240, 0, 2)
    options = BRIEF | {"draws": 200, "tune": 200, "random_seed": 1}
    table = pmsym.backtest(values, 160, **options)
    truth = stats.norm.logpdf(values[160:], 0.7 * values[159:-1]).mean()
    assert table["log_score"].mean() == pytest.approx(truth, abs=0.06)
    changed = pmsym.backtest(np.append(values[:-1], 9.0), 160, **options)
    assert changed["median"].equals(table["median"])


@pytest.mark.slow
def test_compare_is_fair_to_a_true_map_and_hard_on_a_false_one():
    known = {"reading": Normal(0.02), "sigma": 0.01}
    values = pmsym.simulate(3.8, 0.3, 60, random_seed=1, map=pmsym.Logistic(), **known).data
    maps = {"logistic": pmsym.Logistic(), "learned": pmsym.LearnedMap(1)}
    fits = {name: pmsym.estimate(values, 1, map=map, **known) for name, map in maps.items()}
    table = pmsym.compare(fits)
    assert set(table.index[:2]) == set(maps) and table.attrs["start"] == 40
    assert abs(table["log_evidence"]["logistic"] - table["log_evidence"]["learned"]) < 5
    wrong = pmsym.estimate(HENON, 1, map=pmsym.Quadratic(), reading=Normal(0.1), sigma=0.1)
    both = {"quadratic": wrong, "learned": pmsym.estimate(HENON, 1, **LEARNED)}
    assert pmsym.compare(both)["probability"]["learned"] > 0.99


@pytest.mark.slow
def test_a_known_map_that_fails_offers_the_learned_one():
    values = 0.15 * systems.series("AR(2)", 60, 0.1, 1)
    result = pmsym.estimate(values, 1, reading=Normal(0.05), sigma=0.1)
    offers = {x["code"] for x in result.warnings if "--map learned" in x["message"]}
    assert offers == {"misfit", "baseline-wins"}


@pytest.mark.slow
def test_a_batch_resumes_and_knows_its_covariates(driven, tmp_path):
    def run(table):
        named = {"good": table, "flat": table.assign(**{"yield": 1.5})}
        options = {"covariates": ["rain", "wind"], "cores": 1, **BRIEF}
        return pmsym.estimate_many(named, random_seed=1, out=tmp_path, **options)

    first = run(driven)
    assert first["rain_matters"][0] > 0.9 and "no map to learn" in first["error"][1]
    assert first["verdict"][0] in ("not chaotic", "cannot tell")
    assert run(driven).equals(first)
    assert run(driven.assign(wind=driven["wind"] ** 2))["saved"][0] != first["saved"][0]


def test_the_command_reads_covariates_and_dates_the_forecast(driven, tmp_path, capsys):
    driven.to_csv(path := tmp_path / "farm.csv")
    words = (
        "--column yield --covariate rain --map learned:1 --draws 50 --forecast 2 --backtest --json"
    )
    assert main(["fit", str(path), *words.split(), "--seed", "1", "--out", str(tmp_path)]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["forecast"]["times"] == ["2017", "2018"] and report["backtest"]["n"] == 13
    assert list(report["learned"]["inputs"]) == ["lag 1", "rain"]
    assert (tmp_path / "overview.png").exists()


def test_a_misspelt_covariate_is_told_its_own_option(driven, tmp_path, capsys):
    driven.to_csv(path := tmp_path / "farm.csv")
    options = ["--column", "yield", "--covariate", "snow", "--map", "learned"]
    assert main(["fit", str(path), *options]) == 2
    assert "no column 'snow'. Choose with --covariate among" in capsys.readouterr().err


def test_the_command_refuses_a_file_of_symbols(capsys):
    path = files("pmsym") / "data" / "paper_symbols.txt"
    assert main(["fit", str(path), "--map", "learned"]) == 2
    assert "not its slopes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ("1011010111010110", {}, "not its slopes"),
        (pmsym.simulate(-1.8, 0.3, 99).symbols, {}, "not its slopes"),
        (np.full(30, 2.5), {}, "no map to learn"),
        (HENON[:10], {}, "at least 11"),
        (HENON, {"flip_rate": 0.1}, "flip_rate belongs to a known map"),
        (HENON, {"sigma": 0}, "some dynamic noise"),
        (HENON, {"reading": Poisson(1)}, "whole numbers"),
        (HENON, {"covariates": {"t": HENON[:9]}}, "a value for each"),
        (HENON, {"covariates": {"t": np.ones(50)}}, "is constant"),
        (HENON, {"covariates": {"sigma": HENON}}, "otherwise"),
        (HENON, {"covariates": ["t"]}, "DataFrame"),
        (HENON, {"covariates": {"t": HENON}, "map": None}, "reads no covariates"),
    ],
)
def test_what_cannot_be_learned_is_refused(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        pmsym.estimate(data, **LEARNED | options)
