"""Killed parents, and what differs on Windows and macOS, as far as any platform can show it."""

import _thread
import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pymc as pm
import pytest

import pmsym
from pmsym._common import core_limit, thread_map
from pmsym._common.background import in_background
from pmsym._compat import pymc as compat
from pmsym.routes import sampling
from pmsym.workflow.batches.workers import run_jobs

pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")
#: No passing test waits this long, in seconds.
DEADLINE = 60

JOB = """import os, pathlib, sys, time
def job(path=sys.argv[1]):
    pathlib.Path(path).write_text(str(os.getpid()))
    time.sleep(600)
"""
PARENTS = {
    "batch": """from pmsym.workflow.batches.workers import run_jobs
list(run_jobs(job, {0: sys.argv[1]}, None, 1))""",
    "background": """from pmsym._common.background import in_background
with in_background(job) as awaited: awaited()""",
}


def eventually(condition):
    end = time.monotonic() + DEADLINE
    while not condition() and time.monotonic() < end:
        time.sleep(0.02)
    return condition()


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize("stop", ["kill", "terminate"])
@pytest.mark.parametrize("kind", PARENTS)
def test_no_process_outlives_a_killed_parent(kind, stop, tmp_path):
    mark = tmp_path / "worker"
    command = [sys.executable, "-c", JOB + PARENTS[kind], mark]
    variables = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, env=variables, stderr=subprocess.DEVNULL) as parent:
        began = eventually(lambda: mark.exists() and mark.read_text())
        children = psutil.Process(parent.pid).children(recursive=True)
        getattr(parent, stop)()
        try:
            assert int(began) in [child.pid for child in children]
            assert eventually(lambda: all(map(has_ended, children)))
        finally:
            for child in children:
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()


def in_threads(job):
    with core_limit(2):
        thread_map(lambda _: job(), range(2))


def in_second_process(job):
    with in_background(job) as awaited:
        awaited()


def on_executor(job):
    with ThreadPoolExecutor(1) as pool:
        list(run_jobs(lambda _: job(), {0: None}, pool, 1))


def on_local_workers(job):
    list(run_jobs(lambda _: job(), {0: None}, None, 1))


@pytest.mark.parametrize("wait", [in_threads, in_second_process, on_executor, on_local_workers])
def test_ctrl_c_ends_a_wait_that_no_signal_wakes(wait, tmp_path):
    """`interrupt_main` only sets a flag, which is all that Ctrl-C does on Windows."""
    began, heard, gave_up = (tmp_path / name for name in ("began", "heard", "gave_up"))

    def job():
        began.touch()
        end = time.monotonic() + DEADLINE
        while not heard.exists():
            if time.monotonic() > end:
                return gave_up.touch()
            time.sleep(0.02)

    def press():
        eventually(began.exists)
        time.sleep(0.1)  # The main thread goes into its wait.
        _thread.interrupt_main()

    def hear(number, frame):
        heard.touch()
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGINT, hear)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=press).start()
            wait(job)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not gave_up.exists()


def test_a_table_that_is_open_elsewhere_loses_nothing(tmp_path, monkeypatch):
    def batch(sequences):
        with ThreadPoolExecutor(1) as pool:
            return pmsym.estimate_many(sequences, pool, 1, out=tmp_path, sigma=0, draws=20)

    def replace_unless_open(scratch, target, replace=Path.replace):
        if target.name == "table.csv":
            raise PermissionError(13, "Access is denied")
        return replace(scratch, target)

    (tmp_path / "table.csv").write_text("earlier")
    with monkeypatch.context() as windows, pytest.warns(UserWarning, match="table.csv.*Close it"):
        windows.setattr(Path, "replace", replace_unless_open)
        table = batch(["0110101"])
    assert table["theta_mean"].notna().all() and table["error"].isna().all()
    assert (tmp_path / "table.csv").read_text() == "earlier"
    saved = tmp_path / table["saved"][0]
    written = saved.stat().st_mtime_ns
    assert batch(["0110101"]).equals(table) and saved.stat().st_mtime_ns == written
    assert table["saved"][0] in (tmp_path / "table.csv").read_text()


def test_only_long_chains_are_spawned_and_the_draws_are_the_same(monkeypatch):
    asked, sample, symbols = [], pm.sample, pmsym.simulate(-1.8, 0.3, 30).symbols

    def noting_cores(*arguments, cores, **options):
        asked.append(cores)
        return sample(*arguments, cores=cores, **options)

    def draws():
        with core_limit(2):
            return pmsym.polish(symbols, None, 1, draws=4, tune=2, chains=2).posterior["theta"]

    monkeypatch.setattr(pm, "sample", noting_cores)
    monkeypatch.setattr(sampling, "DOUBLINGS", 0)
    monkeypatch.setattr(compat, "forks_chains", lambda: False)
    in_turn = draws()
    monkeypatch.setattr(sampling, "_WORTH_SPAWNING", 6 * len(symbols))
    assert draws().equals(in_turn) and asked == [1, 2]
