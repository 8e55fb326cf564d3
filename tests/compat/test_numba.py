"""Each of these fails when numba changes what pmsym leans on in its calls."""

import sys

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from pmsym._compat import calls


def test_a_pretyped_generator_shares_its_stream():
    rng, draw = np.random.default_rng(0), numba.njit(lambda rng: rng.random())
    draws = [draw(calls.pretyped(rng)), rng.random(), draw(rng)]
    assert draws == np.random.default_rng(0).random(3).tolist() and len(draw.signatures) == 1


def test_compiling_is_noticed_unless_numba_moves_its_lock(monkeypatch):
    assert not calls._is_compiling()
    with global_compiler_lock:
        assert calls._is_compiling()
        monkeypatch.setitem(sys.modules, "numba.core.compiler_lock", None)
        assert not calls._is_compiling()
