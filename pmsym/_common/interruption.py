"""Reliable Ctrl-C, which PyMC swallows, and compiled code drops or turns into another error."""

import _thread
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any


class _Stop(BaseException):
    """Stands in for `KeyboardInterrupt` on the way out, under a name that nobody catches."""


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """End the block at Ctrl-C with `KeyboardInterrupt`, whatever the code inside makes of it."""
    handler = signal.getsignal(signal.SIGINT)
    hook = sys.unraisablehook
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    process_id = os.getpid()
    stopped = False
    repeats: list[threading.Timer] = []

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal stopped
        try:
            handler(number, frame)
        except (KeyboardInterrupt, _Stop):
            if os.getpid() != process_id:  # PyMC ends a forked chain quietly.
                raise KeyboardInterrupt from None
            stopped = True
            raise _Stop from None

    def repeat(dropped: Any) -> None:
        # Python drops what a finaliser or a callback from C raises, as LLVM's do while it compiles.
        # So the interrupt is sent again, a moment later.
        if dropped.exc_type is not _Stop:
            return hook(dropped)
        repeats.append(threading.Timer(0.02, _thread.interrupt_main))
        repeats[-1].start()

    signal.signal(signal.SIGINT, stop)
    sys.unraisablehook = repeat
    try:
        yield
    except BaseException:
        if not stopped:
            raise
    finally:
        for timer in repeats:
            timer.cancel()
        sys.unraisablehook = hook
        signal.signal(signal.SIGINT, handler)
    if stopped:
        raise KeyboardInterrupt
