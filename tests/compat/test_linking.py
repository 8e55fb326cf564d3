"""Each of these fails when numba changes what `lowering` leans on."""

import json
import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import codegen

from pmsym._compat import jit, linking, lowering, signatures


def test_the_overridden_stages_exist():
    overridden = [
        name
        for name in {**vars(lowering._Library), **vars(lowering._RawLibrary)}
        if not name.startswith("__")
    ]
    assert all(hasattr(codegen.JITCodeLibrary, name) for name in overridden)


def test_a_helper_is_lowered_once_for_all_callers_and_literals():
    @jit.helper
    def scaled(x, k):
        return x * k

    assert linking.is_direct()
    before = lowering._lower.cache_info().misses
    one, other = numba.njit(lambda x: scaled(x, 2)), numba.njit(lambda x: scaled(x, 3) + 1)
    assert (one(1.5), other(1.5)) == (3.0, 5.5) and scaled(2, 2) == 4
    assert lowering._lower.cache_info().misses == before + 1


def test_signatures_are_remembered_only_while_a_kernel_of_pmsym_compiles():
    def doubled(x):
        return x[0] * np.float32(2)

    signatures._chosen.clear()
    assert numba.njit(doubled)(np.ones(1)) == 2 and not signatures._chosen
    doubled.__module__ = "pmsym.trial"
    assert numba.njit(doubled)(np.ones(1)) == 2 and signatures._chosen
    assert numba.types.Function.get_call_type is signatures._plain


def test_a_helper_divides_as_numpy_does():
    inverse = jit.inlined(lambda x: 1.0 / x)
    assert numba.njit(lambda x: inverse(x))(0.0) == np.inf


def test_only_a_function_that_counts_references_may_return_an_array():
    counted, bare = jit.allocating(lambda x: x[1:]), jit.helper(lambda x: (x[1:], 0))
    assert numba.njit(lambda n: counted(np.arange(n)))(3).tolist() == [1, 2]
    with pytest.raises(TypeError, match="must count references"):
        numba.njit(lambda x: bare(x))(np.ones(3))


def test_nor_may_any_other_call_it_since_that_would_leak():
    made = jit.allocating(lambda n: np.ones(n))
    bare = jit.helper(lambda n: made(n)[0])
    with pytest.raises(Exception, match="must count references, or leak"):
        numba.njit(lambda n: bare(n))(3)


class Line(NamedTuple):
    slope: float

    def at(self, x):
        return self.slope * x


def test_a_named_tuples_method_serves_kernels_and_python():
    at = jit.method("at")
    assert numba.njit(lambda line: at(line, 3.0))(Line(2.0)) == at(Line(2.0), 3.0) == 6.0


ANSWERS = """
import json, sys
if sys.argv[1] == "changed":
    # As if numba had renamed a stage that `lowering` overrides.
    from numba.core import untyped_passes
    import numba.core.compiler
    del untyped_passes.WithLifting
import numpy as np
import pmsym
from pmsym._compat import linking
from pmsym.samplers.chains.base import Chain
from pmsym.samplers.factors import GibbsBlock, OrbitFactor
from pmsym.system import System

symbols, rng = pmsym.simulate(-1.8, 0.3, 60).symbols, np.random.default_rng(0)
found = [pmsym.log_likelihood([-1.85, -1.8], symbols, *noise) for noise in ([], [0.01, 0.01])]
factor = OrbitFactor("y", System(), symbols.astype(np.int8), np.full(60, 1e-6), None)
block = GibbsBlock([factor], [np.arange(1)], factor.bounds)
points = rng.uniform(-1.9, -1.8, (64, 1))
chain = Chain(block, prior := lambda x: (0.0, [x]), points[0], [None], points, rng)
for _ in range(3):
    chain.draw(prior, rng, False)
numbers = np.hstack([*found, chain.x, chain.states[0].orbit]).tolist()
print(json.dumps([linking.is_direct(), numbers]))
"""


@pytest.mark.slow
def test_where_numba_differs_the_plain_way_gives_the_same_answers(tmp_path):
    def answers(how, **variables):
        command = [sys.executable, "-c", ANSWERS, how]
        return json.loads(subprocess.check_output(command, env=os.environ | variables))

    direct, usual = answers("usual")
    still_direct, plain = answers("changed", NUMBA_CACHE_DIR=str(tmp_path))
    assert direct and not still_direct and plain == pytest.approx(usual, abs=1e-9)


def test_a_stage_that_is_renamed_or_misbehaves_is_noticed(monkeypatch):
    trial = [linking.Options()]
    assert lowering.works(trial)
    monkeypatch.setattr(lowering._RawLibrary, "_no_longer_a_stage", None, raising=False)
    assert not lowering.works(trial) and not linking.is_direct.__wrapped__()
    monkeypatch.undo()
    monkeypatch.setattr(lowering._Compiler, "define_pipelines", None)
    assert not linking.is_direct.__wrapped__()


def test_each_kind_of_function_links_in_the_plain_way(monkeypatch):
    monkeypatch.setattr(linking, "is_direct", lambda: False)
    before, at = lowering._lower.cache_info().misses, jit.method("at")
    inverse, tail = jit.fused(lambda x: 1.0 / x), jit.allocating(lambda x: x[1:])
    found = numba.njit(lambda line: (inverse(0.0), tail(np.ones(3)).sum(), at(line, 3.0)))
    assert found(Line(2.0)) == (np.inf, 2.0, 6.0) and lowering._lower.cache_info().misses == before


def test_without_the_compiler_the_command_says_why_it_cannot_run():
    command = [sys.executable, "-m", "pmsym", "simulate", "--theta", "-1.8", "--y0", "0.3"]
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert run.returncode == 2 and run.stderr.endswith("Unset NUMBA_DISABLE_JIT.\n")
