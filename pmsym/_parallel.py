"""How many cores a computation may use, and threads over kernels, which release the GIL."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_limit: ContextVar[int | None] = ContextVar("cores", default=None)


def available_cores() -> int:
    """Give the limit in force, or else the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return _limit.get() or len(os.sched_getaffinity(0))
    return _limit.get() or os.cpu_count() or 1


@contextlib.contextmanager
def core_limit(cores: int | None) -> Iterator[None]:
    """Use at most `cores` cores inside the block. None leaves the limit as it is."""
    token = _limit.set(cores or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


def thread_map(function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Apply a function to each item in parallel. No thread outlives the call, so fork is safe."""
    workers = min(available_cores(), len(items))
    if workers < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers, initializer=_limit.set, initargs=(1,)) as pool:
        return list(pool.map(function, items))
