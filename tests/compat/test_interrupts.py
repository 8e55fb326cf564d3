"""Ctrl-C inside a call of a kernel, where numba runs Python code and does not check for errors."""

import importlib
import inspect
import pkgutil
import subprocess
import sys

import numba
import pytest

import pmsym
from pmsym._compat.calls import Kernel

# A profiler sees each piece of Python that runs inside a kernel's call, and presses Ctrl-C in the
# k-th. That is where a signal that came during the kernel would be handled.
PRESS_AT_EVERY_PLACE = """
import itertools, signal, sys
import numpy as np
import pmsym
from pmsym._compat import calls
from pmsym.likelihood.filter import NoisyLikelihood
from pmsym.system import System

signal.signal(signal.SIGINT, signal.default_int_handler)
if sys.argv[1] == "unguarded":
    calls.Kernel.__call__ = lambda self, *arguments: self.dispatcher(*arguments)
system = System()
likelihood = NoisyLikelihood(system, system.reading.check("1011010"))

def work():
    likelihood.draw_orbits(system.at([-1.8], 0.01), 1, np.random.default_rng(0))

work()
for place in itertools.count():
    count, pressed = itertools.count(), []

    def press(frame, event, _):
        caller = frame.f_back and frame.f_back.f_code
        inside = event == "call" and caller is calls.Kernel.__call__.__code__
        if inside and frame.f_code.co_name != "defer" and next(count) == place:
            pressed.append(frame.f_code.co_name)
            signal.raise_signal(signal.SIGINT)

    sys.setprofile(press)
    try:
        work()
    except KeyboardInterrupt:
        print(*pressed, flush=True)
    else:
        sys.exit("Ctrl-C was lost." if pressed else 0)
    finally:
        sys.setprofile(None)
"""


def press_everywhere(how):
    command = [sys.executable, "-c", PRESS_AT_EVERY_PLACE, how]
    return subprocess.run(command, capture_output=True, text=True)


def test_ctrl_c_anywhere_in_a_kernels_call_is_a_keyboard_interrupt():
    run = press_everywhere("guarded")
    assert run.returncode == 0, run.stderr
    assert {"<lambda>", "_numba_unpickle"} & set(run.stdout.split()), run.stdout


@pytest.mark.slow
def test_without_the_guard_it_is_not():
    run = press_everywhere("unguarded")
    assert run.returncode < 0 or "SystemError" in run.stderr, run.stderr


def test_only_kernels_in_whose_calls_no_python_runs_go_without_the_guard():
    names = [info.name for info in pkgutil.walk_packages(pmsym.__path__, "pmsym.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    items = [item for module in modules for item in vars(module).values()]
    assert sum(isinstance(item, Kernel) for item in items) > 15
    for bare in filter(numba.extending.is_jitted, items):
        signature = inspect.signature(bare.py_func)
        assert signature.return_annotation in (float, None) and "rng" not in signature.parameters
