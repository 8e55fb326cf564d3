"""Whatever has a value for each step meets the datum of its own time, or is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pmsym
from pmsym._compat.traces import make_trace
from pmsym.learned.problem import Problem
from pmsym.readings import Normal, Poisson
from pmsym.timeseries import TimeSeries

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
STEPS = 60
ZONES = ["UTC", "America/New_York", "Europe/Berlin", "Asia/Tokyo", "dateutil/Australia/Sydney"]


def labellings(rng):
    """Two ways to label the same steps, and whether those steps are evenly spaced times."""
    first, second = rng.choice(ZONES, 2)
    near_a_change = rng.choice(["2021-03-13", "2021-03-27", "2021-10-30", "2021-11-06"])
    hours = pd.date_range(near_a_change, periods=STEPS, freq="h", tz="UTC")
    days = pd.date_range("2021-03-01", periods=STEPS, freq="D")
    starts = {step: pd.date_range("1990", periods=STEPS, freq=f"{step}S") for step in "MQY"}
    minutes = pd.date_range("2020", periods=STEPS, freq="min")
    jitter = pd.to_timedelta(rng.uniform(-1, 1, (2, STEPS)).ravel().round(2), "s")
    uneven = days[0] + pd.to_timedelta(np.cumsum(rng.uniform(1, 9, STEPS)).round(2), "D")
    years = pd.Index(range(1950, 1950 + STEPS), name="year")
    months = starts["M"]
    return [
        (hours.tz_convert(first), hours.tz_convert(second), True),
        (days.tz_localize(first), days.tz_localize(first).tz_convert(second), True),
        (days.tz_localize(first), days, True),
        *((x, pd.date_range("1990", periods=STEPS, freq=f"{k}E"), True) for k, x in starts.items()),
        (months.to_period("M"), months, True),
        (
            months,
            pd.MultiIndex.from_arrays([months.year, months.month], names=["year", "month"]),
            True,
        ),
        (days, pd.Index(days.strftime("%Y-%m-%d")), True),
        (minutes + jitter[:STEPS], minutes + jitter[STEPS:], True),
        (years, years.rename(None), True),
        (years, pd.date_range("1950", periods=STEPS, freq="YE"), True),
        (uneven, uneven, False),
        (pd.RangeIndex(STEPS), pd.RangeIndex(STEPS), False),
        (pd.Index([f"run {k:02}b" for k in range(STEPS)]),) * 2 + (False,),
    ]


def shuffled(series, rng):
    return [series, series[::-1], series.sample(frac=1, random_state=rng)][rng.integers(3)]


@pytest.mark.parametrize("seed", range(8))
def test_any_order_index_zone_and_overlap_gives_the_same_pairs(seed):
    """Each value is the number of its step, so a datum and its covariate must be equal."""
    rng = np.random.default_rng(seed)
    for index, other, regular in labellings(rng):
        start, stop = rng.integers(0, 10), rng.integers(40, 55)
        kept = np.setdiff1d(range(start, stop), rng.integers(12, 38, 2 * regular))
        data = shuffled(pd.Series(kept, index[kept], float), rng)
        known = np.arange(rng.integers(0, 10), rng.integers(38, STEPS))
        covariate = shuffled(pd.Series(known, other[known], float), rng)

        series = TimeSeries.of(data)
        steps = np.arange(start, stop) if regular else series.values
        aligned = series.align(covariate, "x").values
        assert_array_equal(aligned[: len(steps)], np.where(np.isin(steps, known), steps, np.nan))
        if regular:
            assert_array_equal(aligned[len(steps) :], known[known >= stop])
        assert_array_equal(series.align(data.to_numpy(), "x").values, series.values)


def test_the_property_can_fail():
    index = pd.date_range("2020", periods=9, freq="MS")
    data = pd.Series(np.arange(9.0), index)[::-1]
    assert not np.array_equal(TimeSeries.of(data).values, data.to_numpy())
    late = pd.Series(np.arange(9.0), index.shift(1))
    assert_array_equal(TimeSeries.of(data).align(late, "x").values[1:9], range(8))


YEARS = pd.Index(range(1990, 2010), name="year")
CROP = pd.Series(np.sin(np.arange(20.0)), YEARS)
RAIN = np.arange(20.0)
HOURS = pd.date_range("2020", periods=20, freq="h")


def covariate_of(data, given):
    problem = Problem.of(data, pmsym.LearnedMap(1), None, {"rain": given})
    return problem.series.covariates["rain"], [notice["code"] for notice in problem.series.notices]


def test_what_has_no_labels_goes_with_the_rows():
    assert_array_equal(covariate_of(CROP[::-1], RAIN[::-1])[0], RAIN)
    assert_array_equal(covariate_of(CROP.drop(1995), np.delete(RAIN, 5))[0], RAIN)
    assert_array_equal(covariate_of(CROP[::-1], pd.Series(RAIN[::-1]))[0], RAIN)
    assert_array_equal(covariate_of(CROP.to_numpy(), pd.Series(RAIN, YEARS[::-1]))[0], RAIN)
    assert_array_equal(covariate_of(CROP[::-1], xr.DataArray(RAIN, [YEARS]))[0], RAIN)


def test_a_masked_value_is_missing():
    masked = np.ma.masked_equal(np.where(RAIN == 7, -999, RAIN), -999)
    filled, codes = covariate_of(CROP, masked)
    assert_array_equal(filled, RAIN)
    assert codes == ["covariate-filled"]


def test_a_tables_last_rows_are_the_future_in_either_order():
    table = pd.DataFrame({"crop": CROP.where(YEARS < 2007), "rain": RAIN})
    problem = Problem.of(table[::-1], pmsym.LearnedMap(1), None, ["rain"])
    assert len(problem.data) == 17
    assert_array_equal(problem.series.covariates["rain"], RAIN)


@pytest.mark.parametrize(
    ("data", "given", "cause"),
    [
        (CROP[::-1], np.arange(23.0), "cannot be known"),
        (CROP.drop(1995), np.arange(23.0), "cannot be known"),
        (CROP, pd.Series(RAIN, [1990] * 2 + list(range(1992, 2010))), "1990 more than once"),
        (CROP, pd.Series(RAIN, YEARS + 100), "missing at most"),
        (CROP.set_axis(HOURS), pd.Series(RAIN, HOURS.tz_localize("UTC")), "time zone"),
        (CROP.set_axis(HOURS), pd.Series(RAIN, HOURS + pd.Timedelta("30min")), "missing at most"),
        (CROP.set_axis(HOURS), pd.Series(np.arange(23.0), range(5, 28)), "another kind"),
    ],
)
def test_what_cannot_be_matched_is_refused(data, given, cause):
    with pytest.raises(ValueError, match=cause):
        covariate_of(data, given)


@pytest.mark.parametrize("step", ["h", "12h", "D"])
@pytest.mark.parametrize("seen", [12, 40])
def test_dates_after_a_change_to_summer_time_are_right(step, seen):
    """The change comes 20 steps in: after the data in one case, and among them in the other."""
    before = pd.date_range(end="2021-03-28", periods=20, freq=step, tz="Europe/Berlin")
    index = pd.date_range(before[0], periods=50, freq=step)
    clock = TimeSeries.of(pd.Series(np.arange(seen), index[:seen])).clock
    assert (clock.index(range(50)) == index).all()
    assert pd.Timestamp(clock.labels([49])[0]) == index[49].tz_localize(None)


def driven(data, rain, **options):
    """A model whose next datum is the covariate, and a trace of it."""
    with pm.Model() as model:
        pmsym.StateSpace(
            "z",
            lambda last, rain: rain,
            1e-6,
            Normal(1e-6),
            covariates={"rain": rain},
            observed=data,
            **options,
        )
    posterior = xr.Dataset({"z_state": (("chain", "draw", "z_step"), np.zeros((1, 4, 20)))})
    return make_trace({"posterior": posterior}), model


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(1990, 2020), name="year"),
        pd.date_range("2020", periods=30, freq="ME"),
        pd.date_range("2021-03-27 10:00", periods=30, freq="h", tz="Europe/Berlin"),
        pd.to_datetime(np.cumsum(np.random.default_rng(0).uniform(1, 9, 30)), unit="D"),
        pd.RangeIndex(4, 34),
        pd.RangeIndex(30),
    ],
    ids=lambda index: str(index[0]),
)
def test_a_forecast_takes_a_covariates_future_from_its_whole_record(index):
    record = pd.Series(np.arange(30.0), index)
    trace, model = driven(CROP.set_axis(index[:20]), record.iloc[:20])

    def ahead(given):
        return pmsym.forecast(trace, 3, model, covariates={"rain": given})["values"][0, 0]

    for given in (
        record,
        record[::-1],
        record.iloc[18:],
        record.to_numpy(),
        pd.Series([20, 21, 22]),
    ):
        assert_allclose(ahead(given), [20, 21, 22], atol=1e-4)
    for given in (record.iloc[:20], record.iloc[:22], record.to_numpy()[:20]):
        with pytest.raises(ValueError, match="3 steps that follow"):
            ahead(given)
    trace, model = driven(CROP.set_axis(index[:20]), record)
    assert_allclose(pmsym.forecast(trace, 3, model)["values"][0, 0], [20, 21, 22], atol=1e-4)


def ahead_of(trace, model, given):
    return pmsym.forecast(trace, 3, model, covariates={"rain": given})["values"][0, 0]


@pytest.mark.parametrize("past", [1e-12 * (1 + RAIN), 1.0 * (RAIN == 7)], ids=["tiny", "sparse"])
def test_a_long_future_is_not_taken_for_the_past_that_it_resembles(past):
    future = np.append([1e-11, 1.0, 1e-11], np.zeros(27))
    trace, model = driven(CROP.to_numpy(), past)
    with pytest.warns(pmsym.FitWarning, match="first 3 were taken"):
        assert_allclose(ahead_of(trace, model, future), [0, 1, 0], atol=1e-4)


def test_an_unlabelled_record_beside_moved_rows_is_refused():
    for data, rows in [(CROP.drop(2008), np.delete(RAIN, 18)), (CROP[::-1], RAIN[::-1])]:
        trace, model = driven(data, pd.Series(RAIN, YEARS))
        with pytest.raises(ValueError, match="cannot be placed in time"):
            ahead_of(trace, model, np.append(rows, [20, 21, 22]))


def test_midnight_in_another_zone_is_matched_by_the_instant():
    days = pd.date_range("2021-01-01", periods=30, tz="America/New_York")
    trace, model = driven(CROP.set_axis(days[:20].tz_convert("Pacific/Honolulu")), RAIN)
    record = pd.Series(np.arange(30.0), days)
    assert_allclose(ahead_of(trace, model, record), [20, 21, 22], atol=1e-4)


def test_the_times_of_a_dimension_label_an_array():
    record = pd.Series(np.arange(-10.0, 30), range(1980, 2020))
    with pm.Model(coords={"year": YEARS, "gappy": HOURS.delete(5)}):
        options = {"covariates": {"rain": record}, "observed": CROP.to_numpy(), "dims": "year"}
        z = pmsym.StateSpace("z", lambda last, rain: rain, 1, Normal(1), **options)
        with pytest.warns(pmsym.FitWarning, match="'gappy' are out of order or skip"):
            pmsym.StateSpace("w", lambda last: last, 1, Normal(1), observed=RAIN[1:], dims="gappy")
    assert_array_equal(z.owner.op.series.align(record, "rain").values, np.arange(30))


@pytest.mark.parametrize(
    ("data", "given"),
    [
        (CROP.to_numpy(), pd.Series(RAIN, HOURS)[::-1]),
        (CROP.reset_index(drop=True), pd.Series(RAIN, range(1, 21))),
    ],
)
def test_a_doubtful_match_is_warned_of(data, given):
    assert TimeSeries.of(data).align(given, "rain").notices[0]["code"] == "clock"


def test_a_future_may_be_a_table_of_one_column_or_another_forecast():
    record = pd.DataFrame({"rain": np.arange(30.0)}, pd.Index(range(1990, 2020), name="year"))
    trace, model = driven(CROP, record)
    assert_allclose(pmsym.forecast(trace, 3, model)["values"][0, 0], [20, 21, 22], atol=1e-4)
    predicted = xr.DataArray([5.0, 6, 7], {"step": [1, 2, 3]})
    assert_allclose(ahead_of(trace, model, predicted), [5, 6, 7], atol=1e-4)


def test_uneven_zoned_times_are_saved(tmp_path):
    days = np.cumsum(np.random.default_rng(0).uniform(1, 9, 30)).round(2)
    index = pd.to_datetime(days, unit="D", utc=True).tz_convert("Asia/Tokyo")
    record = pd.Series(np.arange(30.0), index)
    trace, model = driven(CROP.set_axis(index[:20]), record.iloc[:20])
    pmsym.assess(trace, model).save(tmp_path / "fit.nc")
    assert (pmsym.load(tmp_path / "fit.nc").labels == index[:20]).all()


def test_effort_and_sigma_follow_their_rows_and_need_no_value_at_a_gap():
    counts = pd.Series(np.arange(20) % 7, YEARS).drop(1995)[::-1]
    effort = 1.0 + np.delete(RAIN, 5)[::-1]
    with pm.Model():
        z = pmsym.StateSpace(
            "z", lambda last: last, pd.Series(1 + RAIN, YEARS), Poisson(effort), observed=counts
        )
    assert_array_equal(z.owner.inputs[-1].data, 1 + RAIN)
    assert_array_equal(z.owner.inputs[1].owner.inputs[2].data, 1 + RAIN)


def test_a_variable_or_a_dimension_beside_sorted_data_is_refused():
    with pm.Model(coords={"year": YEARS[::-1]}):
        declared = {"function": lambda last: last, "reading": Normal(1), "observed": CROP[::-1]}
        with pytest.raises(ValueError, match="PyMC variable.* Sort the data"):
            pmsym.StateSpace("z", sigma=pm.Data("sigma", 1 + RAIN), **declared)
        with pytest.raises(ValueError, match="'year' would name the wrong steps"):
            pmsym.StateSpace("z", sigma=1, dims="year", **declared)


def test_every_distribution_puts_its_data_on_their_clock():
    symbols = pd.Series(pmsym.simulate(-1.8, 0.3, 20).symbols, YEARS)
    with pm.Model() as model:
        pmsym.Measured("z", -1.8, 0.1, Normal(0.1), observed=CROP.drop(1995)[::-1])
        pmsym.Itinerary("b", -1.8, observed=symbols[::-1])
        y = pmsym.CensoredOrbit("y", -1.8, 1e-3 * (1 + RAIN[::-1]), symbols[::-1])
    seen = {rv.name: model.rvs_to_values[rv].eval(mode="FAST_COMPILE") for rv in model.observed_RVs}
    assert_array_equal(seen["z"], CROP.where(YEARS != 1995))
    assert_array_equal([seen["b"], seen["y_symbols"]], [symbols, symbols])
    assert_allclose(y.owner.inputs[2].eval(mode="FAST_COMPILE"), 1e-3 * (1 + RAIN))


@pytest.mark.parametrize("size", [1e300, 1e-300])
@pytest.mark.parametrize(
    "model", [{"map": pmsym.LearnedMap()}, {"reading": Normal("auto", gain="auto")}]
)
def test_data_whose_squares_are_no_floats_are_refused(size, model):
    with pytest.raises(ValueError, match="Rescale"):
        pmsym.estimate(size * CROP, **model)
