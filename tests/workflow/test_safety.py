"""Ctrl-C, limits, threads, and a model of the user's that is open."""

import ctypes
import gc
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import flint
import pymc as pm
import pytest

import pmsym
from pmsym._common.interruption import interruptible

SYMBOLS = pmsym.simulate(-1.8, 0.3, 60).symbols
pytestmark = pytest.mark.filterwarnings("ignore::pmsym.FitWarning")


@pytest.fixture(autouse=True)
def listening():
    """Hear Ctrl-C even in a job that was started in the background, and so ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_before_the_next_chain(monkeypatch):
    seen, sample = [], pm.sample

    def press(trace, draw):
        seen.append(draw.chain)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(pm, "sample", lambda *a, **k: sample(*a, **k, callback=press))
    with pytest.raises(KeyboardInterrupt):
        pmsym.estimate(SYMBOLS, 1, levels=0, cores=1)
    assert seen == [0] and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_gets_through_when_it_is_garbled_or_dropped():
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            raise SystemError("returned a result with an exception set")
    went_on = False
    with pytest.raises(KeyboardInterrupt), interruptible():
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
        for _ in range(3000):
            time.sleep(0.01)
        went_on = True
    assert not went_on


PRESS_WHILE_TUNING = """import os, signal, sys
import pymc as pm
from pmsym.cli import main

def press(trace, draw):
    if draw.draw_idx == 5 and not pressed:
        pressed.append(True)
        os.killpg(0, signal.SIGINT)

pressed, sample = [], pm.sample
pm.sample = lambda *a, **k: sample(*a, **k, callback=press)
sys.exit(main(sys.argv[1:]))"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
def test_ctrl_c_during_parallel_tuning_exits_130(tmp_path):
    (path := tmp_path / "symbols.txt").write_text("".join(map(str, SYMBOLS)))
    command = [sys.executable, "-c", PRESS_WHILE_TUNING, "fit", path, "--cores", "2"]
    run = subprocess.run(command, capture_output=True, text=True, start_new_session=True)
    assert (run.returncode, run.stdout, run.stderr) == (130, "", "pmsym: interrupted\n")


def test_an_open_model_is_left_alone():
    options = {"draws": 8, "tune": 2, "chains": 1}
    outside = pmsym.estimate(SYMBOLS, 1, levels=0, **options)
    with pm.Model("mine") as model:
        pm.Normal("theta")
        inside = pmsym.estimate(SYMBOLS, 1, levels=0, **options)
        assert "theta" in pmsym.polish(SYMBOLS, None, 1, **options).posterior
        assert pm.modelcontext(None) is model
    assert list(model.named_vars) == ["mine::theta"] and not model.coords
    assert inside.to_dict() == outside.to_dict()


@pytest.mark.slow
def test_fits_leave_nothing_behind():
    def objects_after(seeds):
        for seed in seeds:
            symbols = pmsym.simulate(-1.8, 0.3 + seed / 50, 60).symbols
            pmsym.estimate(symbols, seed, levels=0, draws=8, tune=2, chains=1)
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(range(3))
    # A model that is kept counts 250, and numba's code for it 1,000.
    assert objects_after(range(3, 8)) - before < 5 * 100


@pytest.mark.parametrize(
    ("asked", "limit"),
    [
        ({"draws": 10**10}, "draws can be at most 1,000,000"),
        ({"tune": 10**10}, "tune can be at most 1,000,000"),
        ({"chains": 10**10}, "chains can be at most 1,000"),
        ({"chains": 1000, "draws": 10**6}, "draws can be at most 4,000"),
    ],
)
def test_too_much_sampling_is_refused(asked, limit):
    for fit in (pmsym.estimate, pmsym.polish):
        with pytest.raises(ValueError, match=limit):
            fit(SYMBOLS, **asked)


@pytest.mark.parametrize("digits", [301, 10**12])
def test_too_many_digits_are_refused(digits):
    with pytest.raises(ValueError, match="at most 300"):
        pmsym.admissible_range(SYMBOLS, digits)


def test_threads_do_not_share_a_precision():
    def ends(digits):
        return pmsym.admissible_range(SYMBOLS, digits)

    asked, precision, interval = [2, 120, 3, 90] * 3, flint.ctx.prec, sys.getswitchinterval()
    alone = {digits: ends(digits) for digits in set(asked)}
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(ends, asked)) == [alone[digits] for digits in asked]
    finally:
        sys.setswitchinterval(interval)
    assert flint.ctx.prec == precision


@pytest.mark.parametrize("options", [{"sigma": 0}, {"sigma": "auto", "tune": 10}])
def test_the_answer_does_not_depend_on_the_cores(options):
    one, two = (pmsym.estimate(SYMBOLS, 1, draws=10, cores=k, **options) for k in (1, 2))
    assert one.to_dict() == two.to_dict()
    assert one.groups["posterior"].identical(two.groups["posterior"])
