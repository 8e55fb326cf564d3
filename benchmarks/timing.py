"""How a measurement is taken: quietly, on a core of its own, and as the best of several."""

import logging
import timeit
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import loky

from pmsym._common.parallel import available_cores, core_limit

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def quieten() -> None:
    logging.disable(logging.ERROR)
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")


def nanoseconds(function: Callable[[], Any], units: int, calls: int = 5) -> float:
    """Give the time of one of the `units` that a call does, in the best of 15 repeats."""
    function()
    return 1e9 * min(timeit.repeat(function, number=calls, repeat=15)) / (calls * units)


def _on_one_core(job: Callable[[], Any]) -> Any:
    quieten()
    with core_limit(1):
        return job()


def side_by_side(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run two jobs at a time, in their order, each in a process that keeps to one core."""
    with loky.ProcessPoolExecutor(min(2, available_cores()), env=ONE_THREAD) as pool:
        return [future.result() for future in [pool.submit(_on_one_core, job) for job in jobs]]
