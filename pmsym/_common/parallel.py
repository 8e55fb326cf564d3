"""How many cores a computation may use, and threads over kernels, which release the GIL."""

import collections
import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

from numpy.random import Generator

from pmsym._common.arguments import whole_number
from pmsym._common.processes import as_completed
from pmsym._common.progress import counting

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_limit: ContextVar[int | None] = ContextVar("cores", default=None)
_taken: ContextVar[Callable[[], bool]] = ContextVar("taken", default=lambda: False)


def available_cores() -> int:
    """The `core_limit`, or else the cores that this process may run on; less any `core_taken`."""
    if hasattr(os, "sched_getaffinity"):
        cores = _limit.get() or len(os.sched_getaffinity(0))
    else:
        cores = _limit.get() or os.cpu_count() or 1
    return max(cores - _taken.get()(), 1)


@contextlib.contextmanager
def core_limit(cores: int | None) -> Iterator[None]:
    """Use at most `cores` cores inside the block. None leaves the limit as it is."""
    token = _limit.set(_limit.get() if cores is None else whole_number("cores", cores, 1))
    try:
        yield
    finally:
        _limit.reset(token)


@contextlib.contextmanager
def core_taken(busy: Callable[[], bool]) -> Iterator[None]:
    """Leave one core to other work inside the block, for as long as that is `busy`."""
    token = _taken.set(busy)
    try:
        yield
    finally:
        _taken.reset(token)


def thread_map(function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Apply a function to each item in parallel. No thread outlives the call, so fork is safe."""
    workers = min(available_cores(), len(items))
    waiting = collections.deque(enumerate(items))
    answers: list[Any] = [None] * len(items)

    # A future for each item would cost as much as a short kernel does.
    def work() -> None:
        try:
            while waiting:
                try:
                    k, item = waiting.popleft()
                except IndexError:  # Another thread took the last.
                    break
                answers[k] = function(item)
                advance()
        finally:
            waiting.clear()

    with counting(len(items)) as advance:
        if workers < 2:
            work()
            return answers
        with ThreadPoolExecutor(workers, initializer=_limit.set, initargs=(1,)) as pool:
            try:
                for job in as_completed([pool.submit(work) for _ in range(workers)]):
                    job.result()
            finally:
                waiting.clear()
    return answers


def seeded_map(
    function: Callable[[Item, Generator], Answer], items: Sequence[Item], rng: Generator
) -> list[Answer]:
    """Run `thread_map` with a generator for each item, so that no draw depends on the cores."""
    jobs = list(zip(items, rng.spawn(len(items)), strict=True))
    return thread_map(lambda job: function(*job), jobs)
