"""A batch on two cores against one, and a worker's memory over many fits."""

import gc
import json
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky
import numpy as np
import psutil

import pmsym

#: Short fits by each route, since what leaks does so by the fit and not by the draw.
_SHORT = {
    "exact": {"sigma": 0},
    "filter": {"sigma": 1e-6, "readout_noise": 1e-3},
    "orbit": {"levels": 0, "tune": 2, "robust": False},
}
#: As many fits by each route as two cores make in about two minutes.
FITS = {"exact": 1000, "filter": 200, "orbit": 60}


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
    """Give one worker's megabytes after 20 fits to warm it, and after `fits` more."""
    sequences, options = _sequences(20 + fits, 50), {"draws": 8, "chains": 1, **options}
    with loky.ProcessPoolExecutor(1) as pool:
        _fit_all(sequences[:20], pool, **options)
        first, before = pool.submit(_memory).result()
        _fit_all(sequences[20:], pool, **options)
        last, after = pool.submit(_memory).result()
    if first != last:
        raise RuntimeError("loky replaced the worker, as it does one that has grown by 300 MB.")
    return {"fits": fits, "megabytes": before, "growth_megabytes": after - before}


def measure(sequences: int = 64, fits: Mapping[str, int] = FITS) -> dict[str, Any]:
    """Time exact fits of 1,000 symbols, workers' start included, and follow a worker's memory."""
    batch = _sequences(sequences, 1000)
    _fit_all(batch[:1], cores=1, sigma=0)  # Fills the caches of compiled code.
    one, two = (_fit_all(batch, cores=cores, sigma=0) for cores in (1, 2))
    with ThreadPoolExecutor(2) as threads:
        memory = list(threads.map(lambda route: growth(fits[route], **_SHORT[route]), fits))
    return {
        "sequences": sequences,
        "one_core_seconds": one,
        "two_core_seconds": two,
        "speedup": one / two,
        "memory": dict(zip(fits, memory, strict=True)),
    }


if __name__ == "__main__":
    print(json.dumps(measure(fits=dict.fromkeys(FITS, 1000)), indent=2))
