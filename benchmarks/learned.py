"""A learned map: against the paper's fit, at greater lengths, and against NUTS."""

import statistics
import time
import tracemalloc
from typing import Any

import numpy as np
import pymc as pm

import pmsym
from benchmarks.panel import converged, timed
from pmsym._compat.traces import diagnostics
from tests.systems import series

_SYSTEMS = ("logistic", "Hénon", "period 3", "AR(2)", "stable population")


def _short() -> list[dict[str, Any]]:
    paper, rows = pmsym.simulate(-1.71, 0.8, 1000).symbols, []
    unit = statistics.median([timed(paper)[0] for _ in range(4)][1:])
    timed(series("white", 20, 0, 0), map=pmsym.LearnedMap(), draws=4)
    for name in _SYSTEMS:
        for noise in (0.1, 0.3):
            seconds, result = timed(series(name, 50, noise, 0), map=pmsym.LearnedMap())
            row = {"name": name, "noise": noise, "seconds": seconds, "converged": converged(result)}
            rows.append(row | {"ratio": seconds / unit})
    return rows


def _long(n: int) -> dict[str, float]:
    """Give the cost of a short run, of the same number of cycles at each length."""
    data, options = series("Hénon", n, 0.1, 0), {"draws": 20, "tune": 80, "chains": 2}
    tracemalloc.start()
    seconds = timed(data, map=pmsym.LearnedMap(), **options)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"n": n, "seconds": seconds, "megabytes": peak / 1e6}


def _against_nuts() -> dict[str, dict[str, float]]:
    """Give each sampler's time on one core, without compiling, and its least ESS of a state."""
    data, reading, times = series("Hénon", 50, 0.1, 0), pmsym.readings.Normal(0.07), []
    seconds, result = timed(data, map=pmsym.LearnedMap(), reading=reading, sigma=0.03, cores=1)
    with pm.Model():
        f = pmsym.LearnedMap().prior("f", data)
        pmsym.StateSpace("z", f, 0.03, reading, lags=3, observed=data)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(
            400,
            tune=300,
            random_seed=1,
            callback=lambda **_: times.append(time.perf_counter()),
            **options,
        )
    runs = {
        "pmsym": (seconds, result.idata.posterior["y"].values),
        "NUTS": (times[-1] - times[0], trace.posterior["z_state"].values),
    }
    return {
        name: {"seconds": own, "ess": min(diagnostics(x)[0] for x in np.moveaxis(states, 2, 0))}
        for name, (own, states) in runs.items()
    }


def measure() -> dict[str, Any]:
    return {
        "short": _short(),
        "long": [_long(n) for n in (1000, 10_000)],
        "nuts": _against_nuts(),
    }
