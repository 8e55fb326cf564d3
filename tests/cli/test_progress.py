"""The status line, on a terminal of the test's own."""

import logging
import os
import select
import sys

import numba
import pytest

from pmsym._common import counted, counting, progress, status_line, stepped_aside, thread_map
from pmsym._compat import jit  # noqa: F401 (It listens for compilations.)

pty = pytest.importorskip("pty")


@pytest.fixture
def awaited(monkeypatch):
    """Give a function that puts standard error on a terminal, and reads until a text shows."""
    reader, writer = pty.openpty()
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(progress, "_LOOP_DELAY", 0.0)

    def wait(text=""):
        monkeypatch.setattr(sys, "stderr", terminal)
        seen = ""
        for _ in range(100):
            if text not in seen and select.select([reader], [], [], 0.3)[0]:
                seen += os.read(reader, 4096).decode()
        return text in seen

    with open(writer, "w") as terminal:
        yield wait
    os.close(reader)


def test_the_line_gives_the_stage_and_the_outermost_loop(awaited):
    awaited()
    logger = logging.getLogger("pmsym")
    before = logger.level, logger.propagate, logger.handlers[:]
    with status_line(), counting(4) as advance:
        logger.info("Sorting")
        thread_map(abs, range(10))
        advance()
        assert awaited("Sorting: 25%")
        with stepped_aside():
            logger.warning("Mind the gap")
            assert awaited("Mind the gap\r\n")
        advance()
        assert awaited("Sorting: 50%")
    assert (logger.level, logger.propagate, logger.handlers) == before


def test_a_part_is_named_and_a_loop_that_is_left_early_makes_way(awaited):
    awaited()
    with status_line():
        for part in ("scanning", "weighing"):
            for k in counted(range(5), part):
                if k == 2:
                    assert awaited(f"Starting: {part} 40%")
                    break


def test_compilation_is_counted(awaited):
    def fresh(x: float) -> float:
        return x + 1.0

    awaited()
    fresh.__module__ = "pmsym.trial"
    with status_line():
        assert numba.njit(fresh)(1.0) == 2.0
        assert (progress._shown[0].begun, progress._shown[0].compiled) == (1, 1)
        progress.note_compiling(False)
        assert awaited("compiling kernel 2")


def test_nothing_shows_off_a_terminal(capfd):
    with status_line():
        logging.getLogger("pmsym").info("Sorting")
    assert capfd.readouterr().err == ""
