"""A status line on a terminal, with the present stage of a fit and its progress.

The stages are the messages of the logger `pmsym` at the level INFO. Loops use `counted` or
`counting`.
"""

import contextlib
import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")
#: The seconds before the line first shows.
_DELAY = 1.0
#: The seconds between two redrawings.
_PERIOD = 0.2
#: The seconds that a loop must last before its progress shows.
_LOOP_DELAY = 0.4
#: Work of so many seconds is announced where no status line shows it.
_LONG_WAIT = 90.0


@dataclass
class _Loop:
    """The progress of a loop. `part` says what it does, where a stage has several loops."""

    part: str
    total: int
    began: float
    #: When the last step ended.
    last: float = 0.0
    done: int = 0


class _Line(logging.Handler):
    """The status line. Its thread bypasses `sys.stderr`, so that a fork finds no lock held."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.stage = "Starting"
        self.began = time.monotonic()
        self.descriptor = sys.stderr.fileno()
        self.loop: _Loop | None = None
        #: The kernels whose compilation has begun, and those whose compilation has ended.
        self.begun = 0
        self.compiled = 0
        self._stopped = threading.Event()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.INFO:
            self.stage = record.getMessage()
        else:
            self._write(f"{record.getMessage()}\n")

    def text(self) -> str:
        now = time.monotonic()
        loop = self.loop  # Another thread may end the loop meanwhile.
        detail = ""
        if self.begun > self.compiled:
            detail = f": compiling kernel {self.compiled + 1}, which is kept for later runs"
        elif loop and now - loop.began > _LOOP_DELAY:
            detail = ": " + f"{loop.part} {loop.done / loop.total:.0%}".lstrip()
            left = (loop.last - loop.began) * (loop.total / max(loop.done, 1) - 1) - (
                now - loop.last
            )
            detail += f", about {_duration(left)} left" if loop.done and left > 1 else ""
        return f"[{now - self.began:.0f} s] {self.stage}{detail}"

    def start(self) -> None:
        self._stopped.clear()
        self._thread = threading.Thread(target=self._redraw, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()
        self._write("")

    def _redraw(self) -> None:
        while not self._stopped.wait(_PERIOD):
            if time.monotonic() - self.began > _DELAY:
                # The cursor goes back, so that anything else that is printed starts a line.
                self._write(self.text()[: shutil.get_terminal_size().columns - 1] + "\r")

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):
            os.write(self.descriptor, f"\r\x1b[K{text}".encode(errors="replace"))


_shown: list[_Line] = []


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} minutes"


def expect_wait(work: str, least: float, most: float) -> None:
    """Log a warning of work that may take minutes, unless a status line will show its progress."""
    if most > _LONG_WAIT and not _shown:
        span = " to ".join(dict.fromkeys(map(_duration, (least, most))))
        logging.getLogger("pmsym").warning("%s will take about %s.", work, span)


def _on_terminal() -> bool:
    with contextlib.suppress(AttributeError, OSError, ValueError):  # It may be no file at all.
        return os.isatty(sys.stderr.fileno())
    return False


@contextlib.contextmanager
def status_line(wanted: bool = True) -> Iterator[None]:
    """Show the line inside the block, if standard error is a terminal that has none yet."""
    if not wanted or _shown or not _on_terminal():
        yield
        return
    logger = logging.getLogger("pmsym")
    line = _Line()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(line)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    _shown.append(line)
    line.start()
    try:
        yield
    finally:
        _shown.pop().stop()
        logger.removeHandler(line)
        logger.setLevel(level)
        logger.propagate = propagate


@contextlib.contextmanager
def stepped_aside() -> Iterator[None]:
    """Hide the line inside the block, so that another display, such as PyMC's, has the terminal."""
    for line in _shown:
        line.stop()
    try:
        yield
    finally:
        for line in _shown:
            line.start()


@contextlib.contextmanager
def counting(total: int, part: str = "") -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps. Only the outermost loop shows."""
    if not _shown or _shown[0].loop or not total:
        yield lambda: None
        return
    line = _shown[0]
    loop = _Loop(part, total, time.monotonic())

    def advance() -> None:
        loop.last = time.monotonic()
        loop.done += 1

    line.loop = loop
    try:
        yield advance
    finally:
        line.loop = None


def counted(items: Collection[Item], part: str = "") -> Iterator[Item]:
    """Iterate over the items, and show the progress as `counting` does."""
    with counting(len(items), part) as advance:
        for item in items:
            yield item
            advance()


def note_compiling(ended: bool) -> None:
    """Count a kernel whose compilation begins or has `ended`."""
    for line in _shown:
        if ended:
            line.compiled += 1
        else:
            line.begun += 1
