"""A map that is learned from several variables."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmsym
from pmsym.analysis import baselines
from pmsym.analysis.exponents import along_orbit
from pmsym.analysis.particles import NOISE_FACTOR
from pmsym.checks.statistics import most_extreme
from pmsym.cli import main
from pmsym.learned.problem import Problem
from pmsym.readings import LogNormal, Normal, Poisson
from pmsym.readings.joint import JointReading
from pmsym.results.links_report import headline, sentences
from tests import flows, linked
from tests.test_docs import keys_in, text_of

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
BRIEF = {"map": pmsym.LearnedMap(2), "draws": 20, "tune": 40, "chains": 2}
NOISE = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("abc"))


def codes(result):
    return {notice["code"] for notice in result.warnings}


@pytest.fixture(scope="module")
def table():
    """Rain drives a count of insects two years later. Each has a gap, and the rain a slip."""
    rng = np.random.default_rng(5)
    rain, logs = rng.normal(600, 100, 72), np.zeros(72)
    for i in range(2, 72):
        logs[i] = 0.4 * logs[i - 1] + 0.004 * (rain[i - 2] - 600) + 0.15 * rng.normal()
    columns = {"rain": rain, "insects": rng.poisson(200 * np.exp(logs))}
    table = pd.DataFrame(columns, pd.RangeIndex(1950, 2022, name="year"), dtype=float)[2:]
    table.iloc[10, 0], table.iloc[30, 1], table.iloc[40, 0] = np.nan, np.nan, 6000.0
    return table


@pytest.fixture(scope="module")
def fit(table):
    reading = {"rain": Normal("auto")}
    return pmsym.estimate(table, 1, map=pmsym.LearnedMap(), reading=reading, draws=150, chains=2)


def test_a_link_has_its_direction_its_delay_and_its_effect(fit):
    assert fit.links.index.names == ["cause", "effect"]
    assert list(fit.links) == ["probability", "lag", "effect", "lower", "upper"]
    link = fit.links.loc["rain", "insects"]
    assert link["probability"] > 0.95 and link["lag"] == 2
    assert link["lower"] < 0.004 * np.nanmean(fit.data[:, 1]) < link["upper"] < 2 * link["lower"]
    assert fit.links.loc[("insects", "rain"), "probability"] < 0.5
    assert fit.derived["chaotic"] < 0.1 and fit.baseline["name"].startswith("VAR(")
    assert [fit.reading[name].name for name in fit.variables] == ["normal", "negative-binomial"]
    assert {"sigma[rain]", "sd[rain]", "alpha[insects]"} <= set(fit.parameters)
    assert fit.outliers == {"positions": [41], "variables": ["rain"]}

    text = " ".join(str(fit).split())
    assert "Links: `rain` drives `insects`." in text and "does not prove a cause" in text
    assert "After 2 steps, one more unit of `rain` changes `insects` by +0." in text
    assert "cannot explain value 41 (6000 at 1992) of `rain`" in text
    listed = set(text_of("docs/reference.md").split("`"))
    inputs = {name for x in fit.learned["variables"].values() for name in x["inputs"]}
    assert keys_in(fit.to_dict()) - {*fit.parameters, *fit.variables, *inputs} <= listed


def test_the_forecast_is_joint_and_dated_and_is_the_reports(fit, table):
    drawn = fit.forecast(4)["values"]
    assert drawn.dims == ("chain", "draw", "step", "variable") and drawn["time"][0] == 2022
    insects, rain = (drawn.sel(variable=name) for name in ("insects", "rain"))
    assert not (insects % 1).any()
    assert stats.spearmanr(rain[..., 0].values.flat, insects[..., 2].values.flat).statistic > 0.6
    median = np.quantile(rain[..., 0], 0.5, method="nearest")
    assert fit.outlook["variables"]["rain"]["median"][0] == median
    states = pmsym.draw_states(fit).median(["chain", "draw"])
    assert abs(states.sel(step=41, variable="rain") - 600) < 400
    assert pmsym.pointwise_log_likelihood(fit)["log_likelihood"]["values"].shape == (2, 150, 70)


def test_the_jacobian_is_that_of_the_whole_step(fit):
    """The exponent along one draw's states is that of differences between nearby pasts."""
    one = fit.fitted.take([7])
    dynamics, y = one.dynamics, one.dynamics.to_working(one.orbits)[0]
    spreads, tangent, growth = y.std(axis=0), np.ones((3, 2)), []
    for i in [*range(3, len(y))] * 2:
        past = y[i - 3 : i][::-1]
        pair = [
            dynamics.step(one.draws, list((past + h * tangent * spreads)[:, None]))
            for h in (0, 1e-6)
        ]
        tangent = np.vstack([(pair[1] - pair[0]) / 1e-6 / spreads, tangent[:-1]])
        growth.append(np.log(np.abs(tangent).sum()))
        tangent /= np.abs(tangent).sum()
    expected = np.mean(growth[len(y) - 3 :])
    assert along_orbit(one, None).item() == pytest.approx(expected, abs=0.02)


def test_the_filter_and_the_simulation_have_the_noises_correlation():
    """With almost exact readings, a step's terms sum to a multivariate t density."""
    many = pmsym.estimate(NOISE[["a", "b"]], 1, **BRIEF).fitted.take(np.zeros(400, int))
    correlations = np.array([[1, -0.7], [-0.7, 1]])
    noises = {"sd[a]": 1e-3, "sd[b]": 1e-3, "nu": 6.0}
    draws = {**many.draws, **{name: np.full(400, x) for name, x in noises.items()}}
    draws[NOISE_FACTOR] = np.tile(np.linalg.cholesky(correlations), (400, 1, 1))
    draws["sigma"] = np.tile([0.9, 1.3], (400, 1))
    dynamics, data = many.dynamics, many.data[:8]
    terms = dynamics.log_likelihood_terms(replace(many, data=data, draws=draws, orbits=None))
    means = dynamics.step(many.take([0]).draws, [data[1:-1, None], data[:-2, None]])[:, 0]
    law = stats.multivariate_t(shape=correlations * np.outer([0.9, 1.3], [0.9, 1.3]), df=6)
    by_step = terms.reshape(400, 8, 2).sum(axis=2)[:, 2:]
    assert_allclose(np.log(np.exp(by_step).mean(axis=0)), law.logpdf(data[2:] - means), atol=0.05)

    noise = dynamics.noise(draws, (50, 400), np.random.default_rng(0)).reshape(-1, 2)
    assert_allclose(np.cov(noise.T), 1.5 * correlations, atol=0.08)


def test_it_is_saved_whole_and_drawn(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pmsym.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit) and loaded.links.equals(fit.links)
    assert loaded.forecast(3).equals(fit.forecast(3))
    labels = [(ax.get_xlabel(), ax.get_ylabel()) for ax in pmsym.plots.overview(loaded).axes]
    assert labels[:2] == [("year", "rain"), ("year", "insects")]
    assert labels[3] == ("rain, lag 2", "next insects") and len(labels) == 6
    assert pmsym.plots.learned_map(loaded, "rain, lag 1").get_xlabel() == "rain, lag 1"
    with pytest.raises(ValueError, match="no parameter with a range"):
        pmsym.plots.bifurcation(loaded)
    with pytest.raises(ValueError, match="Choose among: rain, insects"):
        pmsym.plots.orbit(loaded, variable="snow")


def test_a_variables_unit_changes_only_its_own_figures():
    first, second = (pmsym.estimate(NOISE[["a", "b"]] * [1, unit], 1, **BRIEF) for unit in (1, 1e6))
    assert_allclose(first.links["probability"], second.links["probability"])
    assert_allclose(first.links["upper"] * [1e6, 1e-6], second.links["upper"], rtol=1e-5)
    assert first.derived["lyapunov"]["mean"] == pytest.approx(second.derived["lyapunov"]["mean"])


@pytest.mark.slow
def test_the_joint_backtest_beats_separate_fits_and_is_compared(fit, table):
    options = {"map": pmsym.LearnedMap(), "draws": 100, "chains": 2, "random_seed": 1}
    joint = pmsym.backtest(table, reading=fit.reading, **options)
    assert joint.index.names == ["year", "variable"] and len(joint) == 48
    alone = pmsym.backtest(table["insects"], **options)["log_score"]
    assert (joint["log_score"].xs("insects", level="variable") - alone).mean() > 0.4
    assert joint["observed"].between(joint["lower"], joint["upper"]).mean() > 0.85
    assert pmsym.plots.backtest(joint, variable="insects").get_ylabel().startswith("insects")
    ranks = pmsym.compare({"fit": fit, "table": joint})["log_evidence"]
    assert ranks["fit"] == pytest.approx(ranks["table"], abs=8) and "VAR(2)" in ranks


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "verdict"),
    [
        ("chaos, one way", "chaotic"),
        ("an even function", "not chaotic"),
        ("shared weather", "not chaotic"),
        ("shared season", "not chaotic"),
    ],
)
def test_links_are_told_from_what_is_shared(name, verdict):
    result = pmsym.estimate(
        linked.table(name, 100, 0.1, 50), 1, map=pmsym.LearnedMap(), draws=150, chains=2
    )
    found = ["".join(pair) for pair, x in result.links["probability"].items() if x > 0.75]
    assert found == linked.SYSTEMS[name].links.split()
    assert (result.derived["chaotic"] > 0.5) == (verdict == "chaotic")
    text = " ".join(str(result).split())
    assert ("the sign changes with the state" in text) == (name == "an even function")
    assert name != "shared weather" or "have a correlation of 0." in text


def test_long_names_hide_no_arrow_and_a_zero_wastes_no_axis():
    names = ["algae (10^6 cells/ml)", "rotifers of the first chemostat (animals/ml)"]
    logs = np.column_stack([NOISE["a"], NOISE["a"].shift(fill_value=0) + 0.3 * NOISE["b"]])
    table = pd.DataFrame(np.exp(logs), pd.Index(2.0 * np.arange(40), name="time (days)"), names)
    table.iloc[logs[:, 1].argmin(), 1] = 0.0
    result = pmsym.estimate(table, 1, **BRIEF)
    assert "per day." in " ".join(str(result).split())
    figure = pmsym.plots.overview(result)
    figure.draw_without_rendering()
    _, with_zero, diagram, *_ = figure.axes
    assert -table.iloc[:, 1][lambda x: x > 0].min() < with_zero.get_ylim()[0] < 0
    labels = [text.get_window_extent() for text in diagram.texts[:2]]
    assert diagram.patches
    assert not any(arrow.get_window_extent().count_overlaps(labels) for arrow in diagram.patches)


def test_a_link_that_no_draw_has_is_given_no_effect(fit):
    report = json.loads(json.dumps(fit.to_dict()))
    report["learned"]["links"][1] |= dict.fromkeys(["probability", "effect", "lower", "upper"], 0.0)
    assert "Link `insects` -> `rain`: probability 0.00." in sentences(report)


@pytest.mark.slow
@pytest.mark.parametrize("wet", [1.0, 0.35])
def test_an_effect_is_in_the_datas_units_though_its_cause_is_in_logarithms(wet):
    rng = np.random.default_rng(0)
    rain = rng.exponential(10, 81) * (rng.random(81) < wet)
    table = pd.DataFrame({"rain": rain[1:], "flow": 10 + 0.2 * rain[:-1] + rng.normal(0, 0.5, 80)})
    result = pmsym.estimate(table, 1, map=pmsym.LearnedMap(1), draws=100, chains=2)
    assert "lognormal" in result.reading["rain"].name
    assert result.links.loc[("rain", "flow"), "effect"] == pytest.approx(0.2, rel=0.25)
    assert not result.learned["links"][0]["changes_sign"]


def test_links_are_doubted_where_a_baseline_wins(fit):
    report = fit.to_dict() | {"warnings": [{"code": "baseline-wins"}]}
    assert headline(report).startswith("Links, not to be relied on: ")


def test_a_cause_that_drifts_is_never_said_to_drive(fit):
    walk = np.cumsum(0.5 + NOISE["a"])
    table = pd.DataFrame({"walk": walk, "follower": walk.shift() + 0.5 * NOISE["b"]})[1:]
    result = pmsym.estimate(table, 1, **BRIEF)
    assert result.links.loc[("walk", "follower"), "probability"] > 0.9
    assert "drift" in codes(result) and "drift" not in codes(fit)
    assert "drives" not in headline(result.to_dict()) and "it drifts" in headline(result.to_dict())
    changes = pmsym.estimate(table.diff(), 1, **BRIEF)
    assert "`walk` drives `follower`" in headline(changes.to_dict())


@pytest.mark.parametrize("gaps", ["before", "between", "in one variable"])
def test_long_gaps_do_not_pass_for_steps_with_no_noise(gaps):
    """Noise of sd 1, of which as much again is missing."""
    empty = pd.DataFrame(np.nan, range(40), ["a", "b"])
    if gaps == "in one variable":
        empty["b"] = NOISE["c"]
    whole = NOISE[["a", "b"]]
    parts = [whole[:20], empty, whole[20:]] if gaps == "between" else [empty, whole]
    result = pmsym.estimate(pd.concat(parts, ignore_index=True), 1, **BRIEF)
    posterior = result.idata.posterior.sel(variable="a")
    assert np.hypot(posterior["sigma"], posterior["sd"]).median("draw").min() > 0.5
    assert "baseline-wins" not in codes(result)


def test_synchrony_hides_the_direction():
    common = np.sin(np.arange(40) * 0.7)[:, None] + 0.1 * NOISE[["a", "b"]]
    result = pmsym.estimate(common, 1, **BRIEF)
    assert "synchrony" in codes(result)
    assert "move too closely to tell a direction" in headline(result.to_dict())
    assert "drive" not in headline(result.to_dict())
    assert sum("direction cannot be told" in x for x in sentences(result.to_dict())) == 2


def test_covariates_serve_every_variable_and_a_batch_has_the_links(tmp_path):
    table = NOISE.assign(b=NOISE["b"] + 3 * NOISE["c"])
    options = {**BRIEF, "covariates": ["c"], "random_seed": 1, "cores": 1, "out": tmp_path}
    with ThreadPoolExecutor(1) as executor:
        rows = pmsym.estimate_many({"x": table, "y": table.assign(a=1.0)}, executor, **options)
    assert 0 <= rows["a_drives_b"][0] <= 1 and "`a`" in rows["error"][1]
    result = pmsym.load(tmp_path / rows["saved"][0])
    effect = result.learned["variables"]["b"]["inputs"]["c"]
    assert effect["lower"] < 3 < effect["upper"] < 4
    wet = result.forecast(1, covariates={"c": 2.0})["values"].sel(variable="b")
    assert wet.median() == pytest.approx(6, abs=1)


def test_the_command_takes_columns(table, tmp_path, capsys):
    table.rename(columns={"rain": "=rain"}).assign(other=1.5).to_csv(path := tmp_path / "t.csv")
    words = f"fit {path} --columns =rain,INSECTS --reading normal,poisson --map learned:2 --seed 1"
    words += f" --draws 20 --tune 40 --chains 2 --forecast 3 --backtest --out {tmp_path} --json"
    assert main(words.split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["data"]["variables"] == {"=rain": "values", "insects": "counts"}
    assert report["forecast"]["times"] == ["2022", "2023", "2024"]
    assert len(report["forecast"]["variables"]["insects"]["median"]) == 3
    assert (tmp_path / "backtest.csv").read_text().splitlines()[1].startswith("1998,'=rain,")
    assert main(["fit", str(path), "--columns", "=rain,insects"]) == 2
    assert main(["fit", str(path), "--map", "learned"]) == 2
    assert "--columns A,B" in capsys.readouterr().err.splitlines()[-1]


EARLY, LATE = NOISE["a"].where(NOISE.index < 21), NOISE["b"].where(NOISE.index >= 19)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (NOISE.assign(b=3.0), {}, "values of `b` in the data are 3"),
        (NOISE.assign(b=np.nan), {}, "there are 0 in the values of `b`"),
        (NOISE.assign(c=(1.8 * NOISE["a"] + 32).round(2)), {}, "`c` is a copy of `a`"),
        (NOISE.assign(c=np.exp(NOISE["b"])), {}, "`c` is a copy of `b`"),
        (NOISE.assign(c=NOISE["a"] + NOISE["b"]), {}, "`c` follows from `a`, `b`"),
        (NOISE.assign(a=EARLY, b=LATE), {}, "`a` and `b` were measured together at only 2"),
        (NOISE.assign(year=range(1980, 2020)), {}, "`year` looks like a clock"),
        (NOISE.assign(time=np.sqrt(range(40))), {}, "`time` looks like a clock"),
        (NOISE.assign(site="north"), {}, "`site` in the data must be numbers"),
        (NOISE.assign(b=NOISE["b"] > 0), {}, "give them as a covariate"),
        (NOISE.set_axis(["a", "b", "a"], axis=1), {}, "are called `a`"),
        (NOISE.T.to_numpy(), {}, "at most 8 variables"),
        (NOISE, {"reading": {"d": Normal(1)}}, "which are a, b, c"),
        (NOISE, {"reading": [None, LogNormal(1), None]}, "of `b` in the data"),
        (NOISE, {"sigma": [1, 2]}, "sigma does not match"),
        (NOISE, {"map": pmsym.LearnedMap(thin=2)}, "for one variable at one site"),
        (NOISE, {"map": pmsym.Ricker(), "reading": Poisson(1)}, "fitted to one sequence"),
    ],
)
def test_bad_input_is_named(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        pmsym.estimate(data, 1, **{**BRIEF, **options})


def test_what_only_looks_like_a_copy_is_taken():
    trends = NOISE + 5 * np.arange(40)[:, None]
    spiked = NOISE.copy()
    spiked.iloc[7] = 1e4
    for data in (
        trends,
        spiked,
        NOISE.astype("Float64").mask(NOISE > 1.5),
        NOISE.to_numpy().tolist(),
    ):
        assert Problem.of(data, pmsym.LearnedMap(), None, None).data.shape == (40, 3)


def test_finely_sampled_channels_bring_a_warning():
    channels = np.column_stack(
        [flows.waveform("Lorenz", 20, 50, 0.01, 1, variable=k) for k in (0, 2)]
    )
    found = [
        [
            x["code"]
            for x in Problem.of(channels, pmsym.LearnedMap(**thin), None, None).series.notices
        ]
        for thin in ({}, {"thin": False})
    ]
    assert found == [["finely-sampled"], []]


def test_the_vector_autoregression_nears_the_true_score():
    values = linked.table("shared weather", 600, 0.0, 0).to_numpy(copy=True)
    values[1:, 1] += 0.8 * values[:-1, 0]
    scores = baselines.log_scores(values, "values", 300)
    entropy = stats.multivariate_normal(cov=np.eye(2) + 1.44).entropy()
    assert scores.shape == (300, 2) and scores.sum(axis=1).mean() == pytest.approx(
        -entropy, abs=0.15
    )
    assert baselines.best(values, "values")[0].startswith("VAR(")


def test_the_check_of_fit_sees_a_link_that_the_model_lacks():
    rows = np.random.default_rng(0).normal(size=(400, 100, 2))
    rows[0, 1:, 1] = 0.8 * rows[0, :-1, 0] + 0.6 * rows[0, 1:, 1]
    reading = JointReading({"a": Normal(1), "b": Normal(1)})
    p_value, clause = most_extreme(rows, reading)
    assert p_value <= 0.005 < most_extreme(rows[1:], reading)[0] and "cross-correlations" in clause
