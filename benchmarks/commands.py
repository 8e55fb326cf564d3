"""The whole command: its start-up, and its time, memory and error from 1e2 to 1e7 symbols."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import pmsym
from pmsym.pipeline.observations import Observations

# A child inherits its parent's peak memory, so a small process stands between.
_WATCHER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def run(*arguments: Any, **environment: str) -> dict[str, float]:
    """Give the seconds of one command, and the megabytes of its largest process."""
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "pmsym", *map(str, arguments)]
    began = time.perf_counter()
    peak = int(subprocess.check_output(command, env={**os.environ, **environment}))
    return {
        "seconds": time.perf_counter() - began,
        "megabytes": peak / (1e6 if sys.platform == "darwin" else 1e3),
    }


def measure() -> dict[str, Any]:
    """Time the cases that the docs quote, and the exact route against n."""
    with tempfile.TemporaryDirectory() as folder:

        def saved(symbols: np.ndarray) -> Path:
            np.save(path := Path(folder) / "symbols.npy", symbols.astype(np.int8))
            return path

        paper = saved(pmsym.simulate(-1.71, 0.8, 1000).symbols)
        cold = {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        }
        cases = {
            "`--help`": run("--help"),
            "`fit`, 1,000 symbols, first run": run("fit", paper, "--seed", 1, **cold),
            "`fit`, 1,000 symbols, later runs": run("fit", paper, "--seed", 1, **cold),
        }
        noisy = saved(pmsym.simulate(-1.8, 0.3, 3000, 0.005, 1).symbols)
        cases["`fit --sigma auto`, 3,000 symbols with σ = 0.005"] = run(
            "fit", noisy, "--seed", 1, "--sigma", "auto"
        )
        henon = saved(pmsym.simulate((1.4, 0.3), 0.1, 1000, map=pmsym.Henon()).symbols)
        cases["`fit --map henon`, 1,000 symbols"] = run("fit", henon, "--seed", 1, "--map", "henon")

        lengths, rng = [], np.random.default_rng(0)
        for n, count in (
            (10**2, 25),
            (10**3, 25),
            (10**4, 25),
            (10**5, 25),
            (10**6, 5),
            (10**7, 1),
        ):
            errors = []
            for _ in range(count):
                symbols = pmsym.simulate(-1.71, rng.random(), n).symbols
                exact = Observations(symbols, pmsym.maps.System()).require_exact("The benchmark")
                errors.append(abs(exact.moments()[0] + 1.71))
            figures = run("fit", saved(symbols), "--sigma", 0, "--seed", 1)
            lengths.append(
                {"n": n, "sequences": count, "error": float(np.median(errors)), **figures}
            )
    return {"cases": cases, "lengths": lengths}
