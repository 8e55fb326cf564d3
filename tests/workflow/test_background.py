"""A job in a second process gives what it would give here."""

import itertools
import logging
import os
import threading
import time
from unittest import mock

import psutil
import pytest

import pmsym
from pmsym._common.background import in_background
from pmsym._common.parallel import available_cores, core_limit
from pmsym.engines import robust


def test_the_job_runs_in_another_process():
    with in_background(os.getpid) as awaited:
        assert awaited() != os.getpid()


def test_the_job_takes_a_core_until_it_ends(tmp_path):
    def job():
        while not (tmp_path / "done").exists():
            time.sleep(0.01)

    with core_limit(3), in_background(job) as awaited:
        assert available_cores() == 2
        (tmp_path / "done").touch()
        awaited()
        assert available_cores() == 3


def test_a_job_that_cannot_travel_or_fails_there_says_why_and_runs_here():
    lock, here = threading.Lock(), os.getpid()
    jobs = {
        "cannot pickle": lambda: lock and os.getpid(),
        "exit status 7": lambda: here if os.getpid() == here else os._exit(7),
        "ZeroDivisionError": lambda: here // (os.getpid() == here),
    }
    logger = logging.getLogger("pmsym")
    for cause, job in jobs.items():
        with mock.patch.object(logger, "warning") as warning, in_background(job) as awaited:
            assert awaited() == here and cause in warning.call_args.args[1]


def test_an_error_is_the_jobs_own():
    with in_background(lambda: 1 / 0) as awaited, pytest.raises(ZeroDivisionError):
        awaited()


def test_leaving_the_block_ends_the_process():
    before = set(psutil.Process().children())
    with pytest.raises(KeyboardInterrupt), in_background(lambda: time.sleep(600)):
        (child,) = set(psutil.Process().children()) - before
        raise KeyboardInterrupt
    assert not child.is_running()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
def test_only_the_first_fit_with_a_second_core_goes_aside_and_its_answer_is_the_same(monkeypatch):
    here, right, symbols = [], robust._priors, pmsym.simulate(-1.8, 0.3, 30).symbols
    monkeypatch.setattr(robust, "_overlapped_fits", itertools.count())
    monkeypatch.setattr(robust, "_priors", lambda *given: here.append(True) or right(*given))
    answers, places = [], []
    for cores in (1, 2, 2):
        here.clear()
        fit = pmsym.estimate(symbols, 1, levels=0, draws=8, tune=2, chains=1, cores=cores)
        answers.append(fit.to_dict())
        places.append("here" if here else "aside")
    assert places == ["here", "aside", "here"] and answers[0] == answers[1] == answers[2]
