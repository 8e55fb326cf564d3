"""One pass through what pmsym asks of each dependency, for `.ci/run` to make at their lower bounds.

It needs no test library: run ``python tests/smoke.py`` in an environment that has pmsym installed.
"""

import io
import math
import tempfile
import warnings
from importlib.resources import files
from pathlib import Path

import matplotlib
import numpy as np
import openpyxl
import pymc as pm
import soundfile

import pmsym
from pmsym.cli import main

VALUES = pmsym.simulate(-1.9, 0.3, 39, 0.02, 1).orbit


def read_files(folder):
    """Read a workbook, a sound, and a table whose dates are too early for nanoseconds."""
    book = openpyxl.Workbook()
    for row in [["level"], *VALUES[:, None].tolist()]:
        book.active.append(row)
    book.save(folder / "levels.xlsx")
    soundfile.write(folder / "levels.wav", VALUES / 2, 8000, "FLOAT")
    assert np.allclose(pmsym.read(folder / "levels.xlsx"), VALUES)
    assert np.allclose(pmsym.read(folder / "levels.wav"), VALUES / 2, atol=1e-6)
    rows = (f"{1659 + k // 12}-{k % 12 + 1:02}-01,{value}\n" for k, value in enumerate(VALUES))
    (folder / "levels.csv").write_text("date,level\n" + "".join(rows))
    series = pmsym.read(folder / "levels.csv")
    assert series.index[0].year == 1659 and np.allclose(series, VALUES)
    return series


def fit_known_map(folder):
    symbols = files("pmsym") / "data" / "paper_symbols.txt"
    assert main(["fit", str(symbols), "--seed", "1", "--out", str(folder / "fit")]) == 0
    result = pmsym.load(folder / "fit" / "result.nc")
    assert math.isclose(result.parameters["theta"]["mean"], -1.71, abs_tol=1e-3)
    assert (folder / "fit" / "overview.png").stat().st_size
    assert main(["bounds", str(symbols)]) == 0
    table = pmsym.estimate_many([result.symbols[:200]], random_seed=1, sigma=0, cores=1)
    assert math.isclose(table["theta_mean"][0], -1.71, abs_tol=0.02), table["error"][0]


def fit_learned_map(series, folder):
    result = pmsym.estimate(series, 1, map=pmsym.LearnedMap(1), draws=50, tune=100, chains=2)
    assert result.derived["chaotic"] > 0.5
    result.save(folder / "learned.nc")
    loaded = pmsym.load(folder / "learned.nc")
    assert loaded.to_dict() == result.to_dict()
    pmsym.plots.overview(loaded).savefig(io.BytesIO())

    table = series.to_frame("first").assign(second=series.to_numpy()[::-1])
    sites = {"early": table.iloc[:15], "late": table.iloc[15:]}
    pooled = pmsym.estimate(sites, 1, map=pmsym.LearnedMap(1), draws=10, tune=20, chains=2)
    pooled.save(folder / "pooled.nc")
    assert pmsym.load(folder / "pooled.nc").links.equals(pooled.links)
    pmsym.plots.overview(pooled).savefig(io.BytesIO())


def fit_state_space():
    with pm.Model():
        theta = pm.Normal("theta", -1.5, 0.3)
        reading = pmsym.readings.Normal(0.02)
        pmsym.StateSpace("z", lambda y: 1 + theta * y**2, 0.02, reading, observed=VALUES)
        trace = pm.sample(50, tune=100, chains=1, random_seed=1, progressbar=False)
    assert math.isclose(trace.posterior["theta"].mean(), -1.9, abs_tol=0.1)


if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", pmsym.FitWarning)
    with tempfile.TemporaryDirectory() as name:
        fit_learned_map(read_files(Path(name)), Path(name))
        fit_known_map(Path(name))
    fit_state_space()
