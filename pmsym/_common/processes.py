"""Waits that Ctrl-C can interrupt on every platform, and processes that end with their parent.

On Windows, Python handles Ctrl-C only after a blocking wait has returned. So every wait for a
thread or a process that may be long is a loop of short ones.
"""

import contextlib
import os
import queue
import subprocess
import threading
import time
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from typing import Any

#: The longest that one wait blocks, in seconds.
_POLL_SECONDS = 0.2


def as_completed(futures: Collection[Future[Any]]) -> Iterator[Future[Any]]:
    """Yield each future as it ends or is cancelled, like `concurrent.futures.as_completed`."""
    ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    remaining = len(futures)
    while remaining:
        try:
            future = ended.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            continue
        remaining -= 1
        yield future


def exit_status(process: subprocess.Popen[bytes]) -> int:
    """Wait for a process to end, and return its exit status."""
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(_POLL_SECONDS)


def exit_with_parent(parent_id: int) -> None:
    """End this process as soon as the given one has ended.

    A parent that is killed cannot stop its children, so each child watches it from a thread. That
    thread also runs during a kernel, since kernels release the GIL.
    """
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, name="pmsym-parent-watch", daemon=True).start()
