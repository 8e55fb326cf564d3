"""Each of these fails when a library changes what `pmsym._internals` leans on."""

import argparse
import gc
import weakref

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.rewriting.basic import OpToRewriterTracker

from pmsym._compat import jit as _jit
from pmsym._compat.argparse import accept_negative_numbers
from pmsym._compat.cache import uncompiled_callback
from pmsym._compat.calls import pretyped
from pmsym._compat.pymc import forget_operators, pymc_call, step_first
from pmsym.samplers.orbit.variates import truncated_normal
from tests.harness import sample


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)

    def double(x):
        return 2 * x

    compiled = _jit.kernel(double)
    assert compiled(2) == 4 and compiled.stats.cache_path is None


def triple(x):
    return 3 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_file_is_made_again(tmp_path, monkeypatch, suffix, share):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    _jit.kernel(triple)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    for hits in (0, 1):
        compiled = _jit.kernel(triple)
        assert compiled(2) == 6 and len(compiled.stats.cache_hits) == hits


def test_kernels_compile_on_a_full_disk(tmp_path, monkeypatch):
    def refuse(self, name, data):
        raise OSError("No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", refuse)
    assert _jit.kernel(triple)(2) == 6 and not list(tmp_path.rglob("*.nb?"))


def test_the_cache_is_stamped_with_all_kernel_sources():
    assert truncated_normal._cache._cache_file._source_stamp == _jit._source_digest()
    assert (
        "_source_stamp" in type(truncated_normal._cache._cache_file)._load_index.__code__.co_names
    )


def test_a_callback_compiles_only_when_asked():
    made = uncompiled_callback(lambda x: 1 / x, numba.float64(numba.float64))
    assert made.address is None
    made.compile()
    assert made.ctypes(0.0) == float("inf")


def test_a_pretyped_generator_shares_its_stream():
    rng, draw = np.random.default_rng(0), numba.njit(lambda rng: rng.random())
    found = [draw(pretyped(rng)), rng.random(), draw(rng)]
    assert found == np.random.default_rng(0).random(3).tolist() and len(draw.signatures) == 1


def test_steps_run_in_the_order_of_the_free_variables():
    with pm.Model() as model:
        pm.Normal("continuous")
        coin = pm.Bernoulli("coin", 0.5)
        step_first(model, lambda rv: rv is coin)
    assigned, selected = pm.sampling.mcmc.assign_step_methods(model)
    assert [kind.__name__ for kind in selected] == ["BinaryGibbsMetropolis", "NUTS"]


def test_rewriters_keep_operators_until_told_to_forget():
    tracker, operator = OpToRewriterTracker(), pt.elemwise.Elemwise(pt.exp.scalar_op)
    tracker.get_trackers(operator)
    operator = weakref.ref(operator)
    gc.collect()
    assert operator() is not None
    forget_operators()
    gc.collect()
    assert operator() is None


def test_the_call_of_sample_can_be_seen():
    seen = []
    with pm.Model() as model:
        pm.Bernoulli("coin", 0.5)

    def look(**_):
        seen.append(pymc_call("sampling", "sample")["nuts_sampler"])

    sample(model, 2, 0, nuts_sampler="pymc", callback=look)
    assert set(seen) == {"pymc"} and pymc_call("sampling") is None


def test_negative_numbers_pass_as_values():
    parser = argparse.ArgumentParser()
    accept_negative_numbers(parser)
    parser.add_argument("--cuts")
    assert parser.parse_args(["--cuts", "-1e-3,0"]).cuts == "-1e-3,0"
