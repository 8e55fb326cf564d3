"""A job in a second process gives what it would give here."""

import json
import os
import subprocess
import sys
import threading
import time

import psutil
import pytest

from pmsym._common.parallel import available_cores, core_limit
from pmsym.pipeline.aside import aside


def test_the_job_runs_in_another_process():
    with aside(os.getpid) as awaited:
        assert awaited() != os.getpid()


def test_the_job_takes_a_core_until_it_ends(tmp_path):
    def job():
        while not (tmp_path / "done").exists():
            time.sleep(0.01)

    with core_limit(3), aside(job) as awaited:
        assert available_cores() == 2
        (tmp_path / "done").touch()
        awaited()
        assert available_cores() == 3


def test_a_job_that_cannot_travel_or_dies_there_runs_here():
    lock, here = threading.Lock(), os.getpid()
    for job in (lambda: lock and os.getpid(), lambda: here if os.getpid() == here else os._exit(1)):
        with aside(job) as awaited:
            assert awaited() == here


def test_an_error_is_the_jobs_own():
    with aside(lambda: 1 / 0) as awaited, pytest.raises(ZeroDivisionError):
        awaited()


def test_leaving_the_block_ends_the_process():
    before = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt), aside(lambda: time.sleep(600)):
        (child,) = set(psutil.Process().children()) - before
        raise KeyboardInterrupt
    assert not child.is_running()


@pytest.mark.slow
def test_a_seed_gives_one_answer_in_either_process():
    script = """
import json, pmsym
symbols = pmsym.simulate(-1.8, 0.3, 100).symbols
fits = [pmsym.estimate(symbols, 1, levels=0, draws=50, tune=50) for _ in range(2)]
print(json.dumps([[fit.robust, fit.parameters] for fit in fits]))
"""
    first, second = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert first == second
