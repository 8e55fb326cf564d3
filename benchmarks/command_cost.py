"""The time and the peak memory of one run of the command."""

import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import release

# A child inherits its parent's peak memory, so a small process stands between.
_WATCHER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def saved(symbols: np.ndarray, path: Path) -> Path:
    np.save(path, symbols.astype(np.int8))
    return path


def run(
    *arguments: Any, tree: Path = release.ROOT, caches: Path | None = None
) -> tuple[dict[str, float], str]:
    """Give the seconds and the megabytes of the largest process, and what the command printed."""
    command = [sys.executable, "-c", _WATCHER, sys.executable, "-m", "pmsym", *map(str, arguments)]
    began = time.perf_counter()
    output = subprocess.check_output(command, env=release.environment(tree, caches), text=True)
    seconds = time.perf_counter() - began
    printed, _, peak = output.rstrip().rpartition("\n")
    megabytes = int(peak) / (1e6 if sys.platform == "darwin" else 1e3)
    return {"seconds": seconds, "megabytes": megabytes}, printed
