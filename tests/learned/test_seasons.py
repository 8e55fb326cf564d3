"""Seasons, trends and covariates, under the obvious call."""

import json

import numpy as np
import pandas as pd
import pytest

import pmsym
from pmsym.analysis import baselines
from pmsym.analysis.exponents import comes_back
from pmsym.analysis.seasons import Calendar, has_trend, season_of
from pmsym.checks.statistics import most_extreme
from pmsym.cli import main
from pmsym.readings import Normal
from pmsym.timeseries import TimeSeries
from tests import systems

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
BRIEF = {"draws": 60, "tune": 100, "chains": 2}
OUTBREAKS = systems.monthly("season of outbreaks", 60, 0)[3:]


def words(result):
    return " ".join(str(result).split())


@pytest.fixture(scope="module")
def seasonal():
    return pmsym.estimate(OUTBREAKS, 1, map=pmsym.LearnedMap(), **BRIEF)


def test_a_monthly_clock_gives_the_map_and_its_baselines_the_season(seasonal):
    assert (
        seasonal.learned["season"] == 12 and seasonal.learned["inputs"]["season"]["matters"] > 0.95
    )
    assert seasonal.derived["chaotic"] < 0.05 and "with the season" in seasonal.baseline["name"]
    assert seasonal.baseline["winner"] != "map" and "cycle of 12 steps" in words(seasonal)
    medians = seasonal.forecast(26)["values"].median(("chain", "draw"))
    assert medians[[0, 12, 24]].values == pytest.approx(np.exp(3), rel=0.4)
    assert medians[[6, 18]].values == pytest.approx(1, rel=0.4)


def test_the_season_has_a_panel_by_the_months_names_and_is_saved(seasonal, tmp_path):
    (panel,) = [ax for ax in pmsym.plots.overview(seasonal).axes if ax.get_xlabel() == "season"]
    months, curve = panel.lines[0].get_data()
    assert (
        set(months[curve.argsort()[-2:]]) == {12, 1}
        and panel.get_xticklabels()[0].get_text() == "J"
    )
    assert "partial residuals" in panel.get_legend_handles_labels()[1]
    seasonal.save(tmp_path / "fit.nc")
    loaded = pmsym.load(tmp_path / "fit.nc")
    assert str(loaded) == str(seasonal) and loaded.forecast(13).equals(seasonal.forecast(13))


def test_one_datum_has_one_forecast_however_many_follow(seasonal):
    for steps in (1, 300):
        first = seasonal.forecast(steps)["values"].values[..., 0]
        assert np.quantile(first, 0.5, method="nearest") == seasonal.outlook["median"][0]


def test_the_season_can_be_stated_or_turned_off(tmp_path, capsys):
    np.savetxt(bare := tmp_path / "bare.txt", OUTBREAKS)
    OUTBREAKS.rename("n").to_csv(dated := tmp_path / "dated.csv")
    seasons = []
    for path, option in ((bare, "12"), (dated, "none")):
        effort = "--map learned:1 --draws 8 --tune 8 --chains 1 --json"
        assert main(["fit", str(path), "--season", option, *effort.split()]) == 0
        seasons.append(json.loads(capsys.readouterr().out)["learned"].get("season"))
    assert seasons == [12, None]


@pytest.mark.parametrize(
    ("frequency", "n", "shown", "period"),
    [
        ("MS", 36, 12, 12),
        ("MS", 24, 12, None),
        ("QS", 20, 4, 4),
        ("W", 160, 52.18, 52.178571),
        ("D", 60, 7, 7),
        ("D", 1200, 7, 7),
        ("D", 1200, 365.25, 365.25),
        ("h", 100, 24, 24),
        ("YS", 100, 11, None),
        ("s", 1000, 60, None),
    ],
)
def test_the_calendar_says_which_season(frequency, n, shown, period):
    index = pd.date_range("2001-01-01", periods=n, freq=frequency)
    series = TimeSeries.of(pd.Series(np.sin(2 * np.pi * np.arange(n) / shown), index))
    assert season_of(series.clock, series.values) == period


def test_a_trend_is_offered_only_where_the_data_show_one():
    assert has_trend(systems.monthly("season with a trend", 60, 0).to_numpy(), np.arange(60), 12)
    assert not has_trend(OUTBREAKS.to_numpy(), np.arange(len(OUTBREAKS)), 12)
    assert not has_trend(systems.series("logistic", 50, 0.1, 0), np.arange(50), None)


def test_a_baseline_gains_from_what_it_is_given_and_loses_little_by_what_is_idle():
    rng = np.random.default_rng(0)
    rain, paths = rng.normal(size=120), Calendar(12.0).paths(range(120))
    data = 6.0 * (np.arange(120) % 12 == 11) + 2 * rain + 0.3 * rng.normal(size=120)
    given = baselines.Given(1, paths | {"rain": rain})
    truth = -np.log(0.3) - 0.5 * np.log(2 * np.pi * np.e)
    assert baselines.log_scores(data, "values", 80, given).mean() == pytest.approx(truth, abs=0.25)
    assert baselines.log_scores(data, "values", 80).mean() < truth - 1.5
    idle = rng.normal(size=120)
    scores = [
        baselines.log_scores(idle, "values", 80, x).mean() for x in (given, baselines.NOTHING)
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)


def test_the_check_of_fit_looks_at_the_seasonal_lag():
    rows = np.random.default_rng(0).normal(size=(400, 260))
    rows[0] = 0.7 * rows[0] + 0.7 * np.tile(rows[0, :52], 5)
    p_value, clause = most_extreme(rows, Normal(1), 52.0)
    assert p_value < 0.005 and "after 52 steps" in clause


def test_a_rising_curve_is_not_chaos():
    curve = systems.monthly("S-curve, still rising", 60, 0).to_numpy()
    assert list(comes_back(np.array([curve, systems.series("Ricker", 60, 0.1, 0)]))) == [
        False,
        True,
    ]
    result = pmsym.estimate(curve, 1, map=pmsym.LearnedMap(trend=False), **BRIEF)
    assert result.derived["chaotic"] == 0 and not result.learned["comes_back"]


@pytest.fixture(scope="module")
def farm():
    """A yield that gains 0.02 for each unit of the year before's rain."""
    rng = np.random.default_rng(1)
    rain = rng.normal(600, 100, 41)
    columns = {"yield": 0.02 * rain[:-1] + rng.normal(0, 0.3, 40), "rain": rain[1:]}
    return pd.DataFrame(columns, pd.Index(range(1980, 2020), name="year"))


def test_a_delayed_covariate_has_its_effect_in_the_users_units(farm):
    result = pmsym.estimate(
        farm, 1, map=pmsym.LearnedMap(1), covariates=["rain", "rain:1"], **BRIEF
    )
    now, before = (result.learned["inputs"][name] for name in ("rain", "rain:1"))
    assert 0.017 < before["lower"] < 0.02 < before["upper"] < 0.023 and not before["changes_sign"]
    assert now["matters"] < 0.5 and (now["delay"], before["delay"]) == (0, 1)
    for part in ("from the step before", "is not a cause", "`rain:1` is not known beyond step 1"):
        assert part in words(result)
    medians = result.forecast(2, covariates={"rain": [450, 600]})["values"].median(
        ("chain", "draw")
    )
    assert medians.values == pytest.approx([0.02 * farm["rain"].iloc[-1], 9], abs=0.5)


def test_an_effect_whose_sign_changes_says_so_and_a_trend_is_carried_on():
    rng = np.random.default_rng(2)
    heat, years = rng.uniform(-2, 2, 60), np.arange(1960.0, 2020.0)
    values = 0.1 * (years - 1990) - heat**2 + rng.normal(0, 0.2, 60)
    covariates = {"heat": heat, "year": years}
    result = pmsym.estimate(values, 1, map=pmsym.LearnedMap(1), covariates=covariates, **BRIEF)
    assert (
        "the sign changes with the state" in words(result)
        and "trend" not in result.learned["inputs"]
    )
    drawn = result.forecast(10, covariates={"heat": 0})["values"]
    assert drawn[..., -1].median() == pytest.approx(3.9, abs=0.6)


def test_the_command_takes_a_covariate_from_the_step_before(farm, tmp_path, capsys):
    farm.to_csv(path := tmp_path / "farm.csv")
    options = "--column yield --covariate rain:1 --map learned:1 --draws 20 --forecast 3 --json"
    assert main(["fit", str(path), *options.split()]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["learned"]["inputs"]["rain:1"]["effect"] == pytest.approx(0.02, abs=0.003)
    assert report["forecast"]["median"] == report["outlook"]["median"][:3]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"season": 1}, "2 steps or more"),
        ({"season": 40}, "two cycles"),
        ({"trend": "yes"}, "True, False"),
    ],
)
def test_a_season_that_cannot_be_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        pmsym.estimate(OUTBREAKS, map=pmsym.LearnedMap(**settings))
