"""One line on a terminal that says what is being done, and how far that is.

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
from typing import TypeVar

Item = TypeVar("Item")
#: The seconds before the line first shows, between two redrawings, and before a loop shows.
_DELAY, _PERIOD, _BRIEF = 1.0, 0.2, 0.4


class _Line(logging.Handler):
    """Redrawn by a thread, which writes past `sys.stderr`, so that a fork finds no lock held."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.stage, self.began, self.file = "Starting", time.monotonic(), sys.stderr.fileno()
        #: Any loop's count so far, its length and its start; and the kernels compiled, and begun.
        self.loop: list[float] = []
        self.compiled, self.begun = 0, 0
        #: What that loop does, where a stage has several.
        self.part = ""
        self._stopped = threading.Event()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.INFO:
            self.stage = record.getMessage()
        else:
            self._write(f"{record.getMessage()}\n")

    def text(self) -> str:
        now, loop, detail = time.monotonic(), self.loop[:], ""
        if self.begun > self.compiled:
            detail = f": compiling kernel {self.compiled + 1}, which is kept for later runs"
        elif loop and now - loop[2] > _BRIEF:
            detail = ": " + f"{self.part} {loop[0] / loop[1]:.0%}".lstrip()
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
            os.write(self.file, f"\r\x1b[K{text}".encode(errors="replace"))


_shown: list[_Line] = []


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
    logger, line = logging.getLogger("pmsym"), _Line()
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
    """Leave the terminal to another display inside the block."""
    for line in _shown:
        line.stop()
    try:
        yield
    finally:
        for line in _shown:
            line.start()


@contextlib.contextmanager
def counting(total: int, part: str = "") -> Iterator[Callable[[], None]]:
    """Give a function to call after each of so many steps. Only the outermost loop shows."""
    if not _shown or _shown[0].loop or not total:
        yield lambda: None
        return
    line, loop = _shown[0], [0.0, total, time.monotonic()]

    def advance() -> None:
        loop[0] += 1

    line.loop, line.part = loop, part
    try:
        yield advance
    finally:
        line.loop = []


def counted(items: Collection[Item], part: str = "") -> Iterator[Item]:
    """Go through the items, `counting` them."""
    with counting(len(items), part) as advance:
        for item in items:
            yield item
            advance()


def note_compiling(ended: bool) -> None:
    """Count a kernel whose compilation begins or has `ended`."""
    for line in _shown:
        line.compiled, line.begun = line.compiled + ended, line.begun + (not ended)
