"""A batch on two cores against one, and a worker's memory over many fits."""

import gc
import json
import time
from typing import Any

import loky
import numpy as np
import psutil

import pmsym

#: Short fits by each route, since what leaks does so by the fit and not by the draw.
_SHORT = {"exact": {"sigma": 0}, "orbit": {"levels": 0, "draws": 8, "tune": 2, "chains": 1}}


def _sequences(count: int, n: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [pmsym.simulate(rng.uniform(-1.95, -1.6), rng.random(), n).symbols for _ in range(count)]


def _fit_all(sequences: list[np.ndarray], executor: Any = None, **options: Any) -> float:
    """Give the seconds of a batch in which every fit must succeed."""
    began = time.perf_counter()
    errors = pmsym.estimate_many(sequences, executor, 1, **options)["error"].dropna()
    if len(errors):
        raise RuntimeError(errors.iloc[0])
    return time.perf_counter() - began


def _memory() -> tuple[int, float]:
    gc.collect()
    process = psutil.Process()
    return process.pid, process.memory_info().rss / 1e6


def growth(fits: int, **options: Any) -> dict[str, Any]:
    """Give one worker's megabytes after 30 fits to warm it, and after `fits` more."""
    sequences = _sequences(30 + fits, 200)
    with loky.ProcessPoolExecutor(1) as pool:
        _fit_all(sequences[:30], pool, **options)
        first, before = pool.submit(_memory).result()
        _fit_all(sequences[30:], pool, **options)
        last, after = pool.submit(_memory).result()
    if first != last:
        raise RuntimeError("loky replaced the worker, as it does one that has grown by 300 MB.")
    return {"fits": fits, "megabytes": before, "growth_megabytes": after - before}


def measure(sequences: int = 48, fits: int = 1000) -> dict[str, Any]:
    """Time default fits of 1,000 symbols, workers' start included, and follow a worker's memory."""
    batch = _sequences(sequences, 1000)
    _fit_all(batch[:1], cores=1)  # Fills the caches of compiled code.
    one, two = (_fit_all(batch, cores=cores) for cores in (1, 2))
    return {
        "sequences": sequences,
        "one_core_seconds": one,
        "two_core_seconds": two,
        "speedup": one / two,
        "memory": {route: growth(fits, **options) for route, options in _SHORT.items()},
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
