"""Several sites that share one learned map."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmsym
from pmsym.analysis import baselines
from pmsym.analysis.seasons import COSINE
from pmsym.checks.caveats import site_notices
from pmsym.cli import main
from pmsym.learned.problem import Problem
from pmsym.plots.page import backtest_page
from tests import linked, systems

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
BRIEF = {"map": pmsym.LearnedMap(1), "draws": 20, "tune": 40, "chains": 2}
CENSUSES = systems.censuses(5, 15, 50)


@pytest.fixture(scope="module")
def pooled():
    return pmsym.estimate(CENSUSES, 1, map=pmsym.LearnedMap(2), draws=150, chains=2)


def test_five_short_censuses_show_their_chaos(pooled):
    assert pooled.derived["chaotic"] > 0.9 and pooled.baseline["winner"] == "map"
    assert pooled.check["passed"] and not pooled.outliers
    assert str(pooled).startswith("75 counts of `count` at 5 sites, learned map")


def test_each_site_is_forecast_from_its_own_end(pooled, tmp_path):
    pooled.save(tmp_path / "fit.nc")
    loaded = pmsym.load(tmp_path / "fit.nc")
    assert str(loaded) == str(pooled)
    drawn = loaded.forecast(2)["counts"]
    assert drawn.dims == ("chain", "draw", "site", "step")
    assert drawn["time"][:, 0].values.tolist() == [x.index[-1] + 1 for x in CENSUSES.values()]
    last = np.array([x.iloc[-1] / 200 for x in CENSUSES.values()])
    assert_allclose(
        drawn[..., 0].median(["chain", "draw"]), 200 * last * np.exp(3 * (1 - last)), rtol=0.35
    )
    states = pmsym.draw_states(loaded).sel(site="C").median(["chain", "draw"])
    assert np.corrcoef(states, CENSUSES["C"])[0, 1] > 0.99
    titles = [ax.get_title() for ax in pmsym.plots.overview(loaded).axes]
    assert titles[:5] == [f"site {name}" for name in CENSUSES]


@pytest.mark.slow
def test_the_last_third_of_each_site_is_held_out(pooled):
    table = pmsym.backtest(CENSUSES, map=pmsym.LearnedMap(2), draws=100, chains=2, random_seed=1)
    assert table.index.names == ["site", "year"]
    assert table["observed"]["B"].equals(CENSUSES["B"][10:].astype(float))
    assert (table["log_score"] - table["baseline_log_score"]).mean() > 0.5
    assert set(pmsym.compare({"fit": pooled, "table": table}).index[:2]) == {"fit", "table"}


def test_the_baselines_do_not_read_across_sites():
    first, second = np.random.default_rng(0).normal(size=(2, 30)).cumsum(axis=1)
    given = baselines.Given(lengths=[30, 30])
    orders = [np.append(first, second), np.append(second, first)]
    forwards, backwards = (baselines.evidences(x, "values", [20, 20], given) for x in orders)
    assert forwards["AR(2)"] == pytest.approx(backwards["AR(2)"], abs=0.5)
    gapped = np.concatenate([first, np.full(8, np.nan), second])
    together = baselines.evidences(orders[0], "values", 0, given)
    assert together == pytest.approx(baselines.evidences(gapped, "values"))


def test_the_season_follows_each_sites_calendar():
    starts = {"north": "2000-01", "south": "2003-07"}
    rng = np.random.default_rng(0)
    sites = {
        k: pd.Series(rng.normal(size=36), pd.period_range(x, periods=36, freq="M"))
        for k, x in starts.items()
    }
    problem = Problem.of(sites, pmsym.LearnedMap(), None, None)
    assert_allclose(problem.paths()[COSINE][[0, 6, 36, 42]], [1, -1, -1, 1])


def test_tables_with_covariates_are_pooled_by_the_command(tmp_path, capsys):
    sites = {
        name: linked.table("linear, one way", n, 0.1, n)
        for name, n in {"007": 30, "east": 24}.items()
    }
    rng = np.random.default_rng(0)
    for table in sites.values():
        table["rain"] = rng.normal(size=len(table))
        table["a"] += 4 * table["rain"]
    sites["east"].iloc[-2:, :2] = np.nan
    pd.concat(sites, names=["site", "step"]).to_csv(path := tmp_path / "sites.csv")
    words = f"fit {path} --by site --pooled --columns a,b --covariate rain --map learned:1 --seed 1"
    words += f" --draws 20 --tune 40 --chains 2 --forecast 2 --backtest --out {tmp_path}"
    assert main([*words.split(), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["data"]["sites"] == {"007": 30, "east": 22}
    known, made_up = (
        report["forecast"]["sites"][name]["variables"]["a"] for name in ("east", "007")
    )
    assert (
        2 * (known["upper"][0] - known["lower"][0]) < made_up["upper"][0] - made_up["lower"][0] + 5
    )
    result = pmsym.load(tmp_path / "result.nc")
    drawn = result.forecast(1, covariates={"rain": {"007": 3.0, "east": -3.0}})["values"]
    assert np.diff(drawn.sel(variable="a", step=1).median(["chain", "draw"])) < -15
    assert "fit" in pmsym.compare({"fit": result}).index


def test_sites_at_different_levels_bring_a_warning():
    noise = np.random.default_rng(0).normal(size=(3, 15))
    result = pmsym.estimate({k: 5 * k + x for k, x in enumerate(noise)}, 1, **BRIEF)
    assert "sites-differ" in {notice["code"] for notice in result.warnings}


def test_sites_are_compared_in_level_and_spread_less_what_the_map_reads():
    rng, normal = np.random.default_rng(1), pmsym.readings.Normal("auto")
    noise, years = rng.normal(size=(3, 20)), pd.Index(range(1950, 2010), name="year")

    def messages(rows, covariates=None):
        sites = {k: pd.Series(x, years[20 * k : 20 * k + 20]) for k, x in enumerate(rows)}
        problem = Problem.of(sites, BRIEF["map"], normal, covariates)
        return "".join(x["message"] for x in site_notices(problem.series, normal, problem.paths()))

    assert not messages(noise)
    assert not messages(noise + np.arange(60).reshape(3, 20))
    assert "times as much at site 1 as at site" in messages(noise * [[1], [8], [1]])
    levels, idle = np.array([[0], [9], [3]]), pd.Series(rng.normal(size=60), years)
    assert "different levels" in messages(noise + levels, {"idle": idle})
    assert not messages(noise + levels, {"depth": pd.Series(np.repeat(levels, 20), years)})


MONTHLY = pd.Series(np.arange(15.0) % 7, pd.period_range("2000-01", periods=15, freq="M"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"B": CENSUSES["B"][:3]}, "Site B has 3 steps"),
        ({"B": MONTHLY}, "1 month at site B, and 1 year at site A"),
        ({"B": np.ones((15, 2))}, "Site B has x1, x2, and the first has one variable"),
        ({"B": CENSUSES["A"]}, "Site B is a copy of site A"),
        ({"B": ["many"] * 15}, "At site B: the data must be numbers"),
    ],
)
def test_a_site_that_differs_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        pmsym.estimate(CENSUSES | change, map=pmsym.LearnedMap())


def test_a_site_too_short_to_hold_anything_out_still_counts():
    sites = {"long": CENSUSES["A"], "short": CENSUSES["B"][:2]}
    result = pmsym.estimate(sites, 1, **BRIEF)
    assert result.baseline["n"] == 5 and result.forecast(1).sizes["site"] == 2


def test_short_sites_have_a_season_between_them():
    whole = linked.table("shared season", 60, 0.1, 0)
    sites = {"A": whole[:20], "B": whole[17:37], "C": whole[40:]}
    assert Problem.of(sites, pmsym.LearnedMap(), None, None).calendar.period == 12
    with pytest.raises(ValueError, match="Site C has no regular times"):
        pmsym.estimate(sites | {"C": sites["C"].reset_index(drop=True)}, **BRIEF)


def test_a_covariate_with_no_times_cannot_serve_sites_that_start_apart():
    rain = pd.Series(np.random.default_rng(0).normal(size=15), CENSUSES["A"].index)
    same_years = CENSUSES["B"].set_axis(rain.index)
    for given in (rain, rain.to_numpy()):
        sites = {"A": CENSUSES["A"], "B": same_years[:12]}
        paths = Problem.of(sites, BRIEF["map"], None, {"rain": given}).paths()
        assert_allclose(paths["rain"], np.r_[rain, rain[:12]])
    sites["B"] = same_years[3:]
    paths = Problem.of(sites, BRIEF["map"], None, {"rain": rain}).paths()
    assert_allclose(paths["rain"], np.r_[rain, rain[3:]])
    with pytest.raises(ValueError, match="'rain' has no times, and the sites start at different"):
        pmsym.estimate(sites, covariates={"rain": rain.to_numpy()}, **BRIEF)


def test_a_dataset_holds_variables_and_only_a_dict_holds_sites():
    table = linked.table("linear, one way", 30, 0.1, 0).rename_axis("step")
    series = Problem.of(table.to_xarray(), BRIEF["map"], None, None).series
    assert series.variables == ("a", "b") and not series.sites
    assert_allclose(series.values, table)
    for data in (
        [table, 2 * table],
        table.groupby(table.index % 2),
        table.to_xarray().expand_dims("x"),
    ):
        with pytest.raises(ValueError, match=r"as a dict|give a dict"):
            pmsym.estimate(data, **BRIEF)


def test_plots_say_which_sites_they_show():
    noise = np.random.default_rng(0).normal(size=(8, 9))
    sites = dict(zip("ABCDEFGH", noise, strict=True))
    titles = [ax.get_title() for ax in pmsym.plots.overview(pmsym.estimate(sites, 1, **BRIEF)).axes]
    assert titles[5] == "site F (2 more not shown)"
    page = backtest_page(pmsym.backtest(sites, random_seed=1, **BRIEF))
    assert [ax.get_title("right")[:6] for ax in page.axes] == [f"site {name}" for name in sites]
