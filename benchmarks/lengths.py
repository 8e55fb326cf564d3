"""The exact route's time, memory and error from 1e2 to 1e7 symbols."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import pmsym
from benchmarks.command_cost import run, saved
from pmsym.routes.observations import Observations
from pmsym.system import System

THETA = -1.71
#: How many sequences there are of each length.
COUNTS = {10**2: 25, 10**3: 25, 10**4: 25, 10**5: 25, 10**6: 5, 10**7: 1}


def measure(counts: Mapping[int, int] = COUNTS) -> list[dict[str, Any]]:
    """Time the command on the last sequence of each length, and fit the others in this process."""
    rows, rng = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:

        def fit(symbols: np.ndarray) -> tuple[dict[str, float], str]:
            path = saved(symbols, Path(folder) / "symbols.npy")
            return run("fit", path, "--sigma", 0, "--seed", 1, "--json")

        fit(pmsym.simulate(THETA, 0.8, 100).symbols)  # Fills the caches of compiled code.
        for n, count in counts.items():
            *others, last = (pmsym.simulate(THETA, rng.random(), n).symbols for _ in range(count))
            cost, report = fit(last)
            means = [json.loads(report)["parameters"]["theta"]["mean"]]
            for symbols in others:
                exact = Observations(symbols, System()).require_exact("The benchmark")
                means.append(exact.moments()[0])
            error = float(np.median(np.abs(np.array(means) - THETA)))
            rows.append({"n": n, "sequences": count, "error": error, **cost})
    return rows
