"""Each of these fails when numba changes what pmsym leans on in its cache and its calls."""

import numba
import numpy as np
import pytest

from pmsym._compat import jit
from pmsym._compat.cache import uncompiled_callback
from pmsym._compat.calls import pretyped
from pmsym.samplers.orbit.variates import truncated_normal


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)

    def double(x):
        return 2 * x

    compiled = jit.kernel(double).dispatcher
    assert compiled(2) == 4 and compiled.stats.cache_path is None


def triple(x):
    return 3 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_file_is_made_again(tmp_path, monkeypatch, suffix, share):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    jit.kernel(triple)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    for hits in (0, 1):
        compiled = jit.kernel(triple).dispatcher
        assert compiled(2) == 6 and len(compiled.stats.cache_hits) == hits


def test_a_cache_file_that_another_signature_has_taken_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert [jit.kernel(triple)(x) for x in (1, 0.5)] == [3, 1.5]
    of_integers, of_floats = sorted(tmp_path.rglob("*.nbc"))
    of_floats.write_bytes(of_integers.read_bytes())
    assert jit.kernel(triple)(0.5) == 1.5


def test_kernels_compile_on_a_full_disk(tmp_path, monkeypatch):
    def refuse(self, name, data):
        raise OSError("No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", refuse)
    assert jit.kernel(triple)(2) == 6 and not list(tmp_path.rglob("*.nb?"))


def test_the_cache_is_stamped_with_all_kernel_sources():
    files = truncated_normal.dispatcher._cache._cache_file
    assert files._source_stamp == jit._source_digest()
    assert "_source_stamp" in type(files)._load_index.__code__.co_names


def test_a_callback_compiles_only_when_asked():
    made = uncompiled_callback(lambda x: 1 / x, numba.float64(numba.float64))
    assert made.address is None
    made.compile()
    assert made.ctypes(0.0) == float("inf")


def test_a_pretyped_generator_shares_its_stream():
    rng, draw = np.random.default_rng(0), numba.njit(lambda rng: rng.random())
    found = [draw(pretyped(rng)), rng.random(), draw(rng)]
    assert found == np.random.default_rng(0).random(3).tolist() and len(draw.signatures) == 1
