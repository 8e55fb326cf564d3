import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pmsym
from tests.files.samples import A, lacking, series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STEPS = np.arange(40)


def dates(step, form):
    return pd.date_range("2023-12-20 23:40", periods=40, freq=step).strftime(form)


CLOCKS = {
    "counter": STEPS + 1,
    "tens": 10 * STEPS,
    "seconds": [f"{-0.113 + 3e-6 * k:.6E}" for k in STEPS],
    "rounded": np.round(STEPS / 3, 2),
    "jittery": 1.7e9 + STEPS + np.random.default_rng(0).uniform(-0.02, 0.02, 40),
    "ISO": dates("h", "%Y-%m-%dT%H:%M:%S"),
    "day first": dates("D", "%d.%m.%Y"),
    "month first": dates("D", "%m/%d/%Y %H:%M"),
    "short years": dates("D", "%d/%m/%y"),
    "year first, short": dates("D", "%y-%m-%d"),
    "twelve hours": dates("h", "%m/%d/%Y %I:%M:%S %p"),
    "months": dates("MS", "%d/%m/%Y"),
    "named months": dates("MS", "%b %Y"),
    "packed": dates("D", "%Y%m%d"),
    "over midnight": dates("min", "%H:%M:%S"),
    "date and time": dates("3h", "%Y-%m-%d,%H:%M"),
}
clocks = pytest.mark.parametrize("name", CLOCKS)


def table(times, order=STEPS, name="when"):
    header = f"{name}{',hour' * (',' in str(times[0]))},U\n"
    return header + "".join(f"{times[k]},{A[k]}\n" for k in order)


@clocks
def test_a_whole_clock_passes(name):
    assert_array_equal(series(table(CLOCKS[name])), A)


@clocks
def test_absent_steps_are_missing(name):
    with pytest.warns(UserWarning, match="line 5.* 3 steps are absent"):
        found = series(table(CLOCKS[name], np.delete(STEPS, [3, 30, 31])))
    assert_array_equal(found, lacking(A, [3, 30, 31]))


@clocks
def test_a_clock_that_runs_backwards_is_refused(name):
    with pytest.raises(ValueError, match=r"line \d+.*backwards"):
        series(table(CLOCKS[name], STEPS[::-1]))


@clocks
def test_a_restart_is_pointed_out(name):
    order = [*range(40), *range(10)]
    with pytest.warns(UserWarning, match="line 42.*restarts"):
        assert_array_equal(series(table(CLOCKS[name], order)), A[order])


@pytest.mark.parametrize("name", ["time", "sample", "when"])
@pytest.mark.parametrize(
    "steps", [[1.0, 1.31, 0.82, 2.0], [129, 130, 131], [2, 2, 3, 4], [5, 6, 7]]
)
def test_an_irregular_clock_is_no_fault(name, steps):
    times = np.random.default_rng(0).choice(steps, 40).cumsum()
    assert_array_equal(series(table(times, name=name)), A)


def test_a_time_outranks_a_row_number():
    frame = pd.DataFrame({"time": STEPS / 2, "U": A})
    assert_array_equal(series(frame.set_axis(STEPS[::-1]).to_csv()), A)
    with pytest.warns(UserWarning, match="1 step is absent"):
        assert_array_equal(series(frame.drop(7).reset_index(drop=True).to_csv()), lacking(A, [7]))


def test_a_doubled_row_is_pointed_out():
    with pytest.warns(UserWarning, match="line 8.*repeats"):
        assert len(series(table(STEPS, sorted([*STEPS, 5])))) == 41


def test_a_vast_jump_is_not_filled():
    with pytest.warns(UserWarning, match="line 22.*too many to fill"):
        assert_array_equal(series(table(STEPS + 10**12 * (STEPS >= 20))), A)


def visits(seed):
    """Daily visits, a few of which came hours early or late, with two variables."""
    rng = np.random.default_rng(seed)
    days = np.arange(120) + rng.normal(0, 0.02, 120)
    days[rng.choice(120, 10, replace=False)] += rng.choice([-0.3, 0.3], 10)
    table = pd.DataFrame(rng.uniform(1, 9, (120, 2)), pd.Index(days, name="time"), ["a", "b"])
    late = np.abs(days - np.arange(120)) > 0.2
    return table, late


def saved(table):
    return io.BytesIO(table.to_csv().encode())


@pytest.mark.parametrize("seed", range(3))
def test_a_late_visit_with_no_value_is_a_gap_and_no_event(seed):
    table, late = visits(seed)
    table.loc[late & (np.arange(120) % 2 == 1) & (np.arange(120) < 119), "a"] = np.nan
    assert_array_equal(pmsym.read(saved(table), "a"), table["a"])


def test_an_event_is_no_step_of_an_uneven_clock():
    table, _ = visits(0)
    event = pd.DataFrame(np.nan, pd.Index([30.5], name="time"), ["a", "b"])
    logged = pd.concat([table, event]).sort_index()
    assert_array_equal(pmsym.read(saved(logged), ["a", "b"]), table)


@pytest.mark.parametrize("lacks", ["the late visits", "six days in seven", "both ends"])
def test_columns_with_different_gaps_are_read_on_one_clock(lacks):
    table, late = visits(1)
    steps = np.arange(120)
    gaps = {
        "the late visits": late,
        "six days in seven": steps % 7 > 0,
        "both ends": (steps < 40) | (steps > 80),
    }
    table.loc[gaps[lacks], "b"] = np.nan
    for columns in (["a", "b"], ["b", "a"]):
        assert_array_equal(pmsym.read(saved(table), columns), table[columns])
