"""Running a batch's jobs, so that a worker's death fails only the job that it was running."""

import contextlib
import functools
import logging
import os
import signal
import warnings
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from pmsym._common.processes import as_completed, exit_with_parent

#: Each job's key and its future, in the order in which the jobs end.
Ended = Generator[tuple[int, Future[Any]], None, None]


def run_jobs(
    function: Callable[[Any], Any], jobs: Mapping[int, Any], executor: Executor | None, workers: int
) -> Ended:
    """Run the jobs on the executor, or on local processes. Closing the generator stops them.

    One death breaks a standard process pool for good, and does not tell which job caused it. So the
    jobs that a broken executor leaves are run locally.
    """
    unfinished = dict(jobs)
    futures = {}
    if executor is not None:
        try:
            with contextlib.suppress(BrokenExecutor):
                for key, job in jobs.items():
                    futures[executor.submit(function, job)] = key
            for future in as_completed(futures):
                if future.cancelled() or not isinstance(future.exception(), BrokenExecutor):
                    del unfinished[futures[future]]
                    yield futures[future], future
        finally:
            for future in futures:
                future.cancel()
        if unfinished:
            message = "The executor broke, so its last %d fits run on local processes"
            logging.getLogger("pmsym").warning(message, len(unfinished))
    yield from _run_locally(function, unfinished, workers)


def _run_locally(function: Callable[[Any], Any], jobs: Mapping[int, Any], workers: int) -> Ended:
    """Run one job at a time in each of several one-process pools, and replace any that dies."""
    import loky

    initializer = functools.partial(_begin_worker, os.getpid())
    waiting = deque(jobs.items())
    idle: list[Any] = []
    running: dict[Future[Any], tuple[int, Any]] = {}
    with contextlib.ExitStack() as pools:
        while waiting or running:
            while waiting and len(running) < workers:
                if not idle:
                    idle.append(loky.ProcessPoolExecutor(1, initializer=initializer))
                    pools.callback(idle[-1].shutdown, kill_workers=True)
                pool = idle.pop()
                key, job = waiting[0]
                with contextlib.suppress(BrokenExecutor):  # It died on its last job, or since.
                    running[pool.submit(function, job)] = key, pool
                    waiting.popleft()
            future = next(as_completed(running))
            key, pool = running.pop(future)
            idle.append(pool)
            yield key, future


def _begin_worker(parent_id: int) -> None:
    """Leave Ctrl-C to the parent, end when it ends, and spare it ArviZ's notice at import."""
    exit_with_parent(parent_id)
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    signal.signal(signal.SIGINT, signal.SIG_IGN)
