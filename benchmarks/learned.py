"""A learned map: against a release, and under plain `pm.sample`."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

import pmsym
from benchmarks.learned_cases import cases
from benchmarks.panel import timed
from benchmarks.timing import ONE_THREAD
from pmsym._compat.traces import diagnostics
from pmsym.analysis.exponents import learned_exponents
from pmsym.results.questions import sequence_of
from tests.systems import series

ROOT = Path(__file__).parents[1]
#: The commit that is compared with, unless ``PMSYM_RELEASE`` names another.
RELEASE = "0f19d8f"


def _fits(package: Path, data: Path) -> dict[str, dict[str, Any]]:
    """Run `learned_fits.py` on the pmsym in a folder, with nothing compiled beforehand."""
    with tempfile.TemporaryDirectory() as cache:
        environment = (
            os.environ | ONE_THREAD | {"PYTHONPATH": str(package), "NUMBA_CACHE_DIR": cache}
        )
        command = [sys.executable, "-P", Path(__file__).with_name("learned_fits.py"), data]
        lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    return {row.pop("name"): row for row in map(json.loads, lines)}


def _panel() -> dict[str, Any]:
    """The panel by the release and by this tree, side by side, each on one core."""
    release = os.environ.get("PMSYM_RELEASE", RELEASE)
    archive = subprocess.check_output(["git", "archive", release, "pmsym"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        np.savez(data := Path(folder, "panel.npz"), **cases())
        before, now = pool.map(_fits, [Path(folder), ROOT], [data] * 2)
    return {"release": release, "before": before, "now": now}


def _by_sample(n: int) -> dict[str, Any]:
    """The ESS of the exponent along the states, and the whole call's time on one core."""
    data = series("Hénon", n, 0.1, 0)
    seconds, result = timed(data, map=pmsym.LearnedMap(), cores=1)
    exponents = result.groups["posterior"]["lyapunov"].values
    with pm.Model() as model:
        f = pmsym.LearnedMap().prior("f", data)
        sigma, nu = pm.LogNormal("sigma", -2.5, 0.75), pm.Gamma("nu", 2, 0.1)
        reading = pmsym.readings.Normal(pm.HalfNormal("sd", 0.2))
        pmsym.StateSpace("z", f, sigma, reading, lags=3, nu=nu, observed=data)
    options = {"chains": 4, "cores": 1, "progressbar": False, "model": model, "random_seed": 1}
    pm.sample(4, tune=4, **options)
    began = time.perf_counter()
    trace = pm.sample(**options)
    sampling = time.perf_counter() - began
    drawn = learned_exponents(sequence_of(trace, model, None), np.random.default_rng(0)).finite_time
    return {
        "n": n,
        "estimate": {"seconds": seconds, "ess": diagnostics(exponents)[0]},
        "sample": {"seconds": sampling, "ess": diagnostics(drawn.reshape(4, -1))[0]},
    }


def measure() -> dict[str, Any]:
    timed(series("white", 20, 0, 0), map=pmsym.LearnedMap(), draws=4)
    return {"panel": _panel(), "sample": [_by_sample(n) for n in (100, 200)]}
