"""The clock goes with the data."""

import json
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pmsym
from pmsym.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
MODEL = {"map": pmsym.Ricker(), "reading": pmsym.readings.Poisson(50), "sigma": 0.1}
QUICK = {"random_seed": 1, "draws": 25, "cores": 1}
COUNTS = pmsym.simulate(2.8, 2.0, 15, random_seed=1, **MODEL).data
OPTIONS = "--map ricker --reading poisson --scale 50 --sigma 0.1 --draws 25 --cores 1"
INDEXES = {
    "yearly from 1980 to 1994": pd.Index(range(1980, 1996), name="year"),
    "quarterly from 2000Q1 to 2003Q3": pd.period_range("2000", periods=16, freq="Q"),
    "monthly from 2020-01-31 to 2021-03-31": pd.date_range("2020", periods=16, freq="ME"),
    "every 6 hours from 2020-01-01 00:00:00 to 2020-01-04 12:00:00": pd.date_range(
        "2020", periods=16, freq="6h"
    ),
}


@pytest.mark.parametrize("said", INDEXES)
def test_a_fit_keeps_the_clock_of_a_series(said, tmp_path):
    index = INDEXES[said]
    counts = pd.Series(COUNTS, index[:15], name="count").drop(index[4])[::-1]
    pmsym.estimate(counts, **QUICK, **MODEL).save(tmp_path / "fit.nc")
    result = pmsym.load(tmp_path / "fit.nc")
    assert_array_equal(result.data, np.where(np.arange(15) == 4, np.nan, COUNTS))
    assert (
        result.summary().splitlines()[0] == f"15 counts of `count`, {said}, 1 missing, ricker map"
    )
    assert result.times.equals(index[:15])
    result.forecast(2).to_netcdf(tmp_path / "forecast.nc", engine="h5netcdf")
    first = xr.load_dataset(tmp_path / "forecast.nc", engine="h5netcdf")["time"].values[0]
    assert first == getattr(index[15], "start_time", index[15])
    assert f"the count for {result.outlook['times'][0]} is" in result.summary()
    for plot in (pmsym.plots.orbit, pmsym.plots.forecast):
        assert plot(result).get_xlabel() == (index.name or "time")
    plt.close("all")


def test_a_backtest_and_an_outlier_are_dated():
    counts = pd.Series(COUNTS, INDEXES["yearly from 1980 to 1994"][:15])
    assert pmsym.backtest(counts, 13, **QUICK, **MODEL).index.tolist() == [1993, 1994]
    counts[1986] = 40_000
    assert "count 7 (40000 at 1986)" in str(pmsym.estimate(counts, **QUICK, **MODEL).warnings)


def test_holes_in_an_index_that_is_no_clock_are_pointed_out():
    result = pmsym.estimate(pd.Series(COUNTS).drop([3, 8]), **QUICK, **MODEL)
    assert len(result.data) == 13 and "skips 2 of its numbers" in result.warnings[0]["message"]


def test_a_signals_exponent_is_given_for_a_unit_of_time():
    heights = 3 + pmsym.simulate(-1.85, 0.3, 100).orbit
    signal = np.outer(heights, np.sin(np.linspace(0, np.pi, 40, endpoint=False)) ** 2).ravel()
    timed = pd.Series(signal, pd.Index(np.arange(len(signal)) / 1000, name="Time (s)"))
    result = pmsym.estimate(pmsym.return_map(timed, 3, maxima=True), sigma=0, **QUICK)
    per_step, per_second = (
        result.derived[key]["mean"] for key in ("lyapunov", "lyapunov_per_time")
    )
    assert per_second == pytest.approx(per_step / 0.04, rel=0.01) and "per second" in " ".join(
        result.summary().split()
    )


@pytest.fixture
def census(tmp_path):
    lines = [
        f"{name},{1980 + k},{COUNTS[k]}\n" for k in range(14, -1, -1) for name in ("vole", "shrew")
    ]
    (file := tmp_path / "census.csv").write_text("species,year,count\n" + "".join(lines))
    return str(file)


def test_groups_make_a_batch(census, capsys):
    assert (
        main(["fit", census, "--by", "species", "--time", "year", "--json", *OPTIONS.split()]) == 0
    )
    reports = json.loads(capsys.readouterr().out)
    assert [report["name"] for report in reports] == ["vole", "shrew"]
    assert reports[1]["data"]["description"] == "15 counts of `count`, yearly from 1980 to 1994"


def test_a_file_is_shown_without_the_compiled_code(census):
    script = f"""
import sys
from pmsym.cli import main
main(["show", {census!r}, "--by", "species", "--time", "year"])
assert not {{"numba", "pymc", "scipy", "xarray"}} & set(sys.modules)"""
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "shrew: 15 counts of `count`, yearly from 1980 to 1994" in shown.stdout
    assert "species  text" in shown.stdout
