"""The time and memory of the likelihood and of drawing states, against the number of values."""

import functools
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import pmsym
from benchmarks.timing import side_by_side
from benchmarks.value_cases import CASES
from pmsym._compat.traces import independent_groups, make_trace

LENGTHS = (1000, 100_000)


def _cost(call: Callable[[], Any], repeats: int) -> dict[str, float]:
    """Give the least seconds of some calls, and the most megabytes that one holds at once."""
    # A new thread has no workspace yet, so the filter's is counted.
    tracemalloc.start()
    with ThreadPoolExecutor(1) as thread:
        thread.submit(call).result()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return {"seconds": min(times), "megabytes": peak / 1e6}


def _calls(name: str, n: int) -> dict[str, Callable[[], Any]]:
    """Give the two calls, at the true parameters."""
    case = CASES[name]
    data, (theta, sigma, own) = case.simulate(n), case.truth.values()
    draw = {key: np.array([value]) for key, value in case.truth.items()}
    trace, model = make_trace(independent_groups(draw, 1, {})), case.integrated(data)
    options = {"reading": case.reading(own), **case.options}

    def likelihood() -> None:
        if not np.isfinite(pmsym.log_likelihood(theta, data, sigma, **options)):
            raise RuntimeError(f"The truth cannot give {n:,} values of the {name} case.")

    return {
        "likelihood": likelihood,
        "states": lambda: pmsym.draw_states(trace, model, random_seed=1),
    }


def series(name: str, lengths: tuple[int, ...]) -> list[dict[str, Any]]:
    for call in _calls(name, 10).values():
        call()  # Compiles.
    return [
        {"case": name, "n": n}
        | {what: _cost(call, 5 if n <= 1000 else 1) for what, call in _calls(name, n).items()}
        for n in lengths
    ]


def measure(lengths: tuple[int, ...] = LENGTHS) -> list[dict[str, Any]]:
    jobs = [functools.partial(series, name, lengths) for name in CASES]
    return [row for rows in side_by_side(jobs) for row in rows]
