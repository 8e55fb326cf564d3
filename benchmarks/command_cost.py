"""The time and the peak memory of one run of the command."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

# A child inherits its parent's peak memory, so a small process stands between.
_WATCHER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def saved(symbols: np.ndarray, path: Path) -> Path:
    np.save(path, symbols.astype(np.int8))
    return path


def run(*arguments: Any, caches: Path | None = None) -> tuple[dict[str, float], str]:
    """Give the seconds and the megabytes of the largest process, and what the command printed."""
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "pmsym", *map(str, arguments)]
    variables = dict(os.environ)
    if caches:
        flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={caches / 'pytensor'}"]
        variables["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
        variables["NUMBA_CACHE_DIR"] = str(caches / "numba")
    began = time.perf_counter()
    output = subprocess.check_output(command, env=variables, text=True)
    seconds = time.perf_counter() - began
    printed, _, peak = output.rstrip().rpartition("\n")
    megabytes = int(peak) / (1e6 if sys.platform == "darwin" else 1e3)
    return {"seconds": seconds, "megabytes": megabytes}, printed
