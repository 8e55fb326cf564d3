"""numba's cache on disk never serves stale code, and no fault of it stops a run."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching, ccallback

import pmsym
from pmsym._compat import cache, jit

PACKAGE = Path(pmsym.__file__).parent
SIGNATURE = numba.float64(numba.float64)


def triple(x):
    return 3 * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, which also serves the functions of this file."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    cache.source_digest()
    monkeypatch.setattr(cache, "_is_stamped", lambda file: True)
    return tmp_path


@pytest.fixture
def copy(tmp_path):
    """A copy of the package, with no cache."""
    ignore = shutil.ignore_patterns("*.nbi", "*.nbc")
    return Path(shutil.copytree(PACKAGE, tmp_path / "pmsym", ignore=ignore))


@pytest.mark.slow
def test_an_edit_to_another_file_reaches_a_cached_callback(copy):
    # Neither file names numba or the decorators, so nothing marks it as compiled.
    (copy / "readings/gain.py").write_text("GAIN = 2.0")
    (copy / "readings/scaled.py").write_text(
        "from pmsym.readings.gain import GAIN\ndef scaled(x): return GAIN * x"
    )
    script = (
        "from numba import float64; from pmsym._compat.jit import callback\n"
        "from pmsym.readings.scaled import scaled\n"
        "compiled = callback(scaled, True, float64(float64))\n"
        "print(compiled.ctypes(1.0), compiled.cache_hits)"
    )
    variables = os.environ | {"PYTHONPATH": "", "NUMBA_CACHE_DIR": str(copy.parent / "cache")}

    def answer_and_hits():
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=copy.parent, env=variables, text=True).split()

    assert answer_and_hits() == ["2.0", "0"]
    (copy / "workflow/new.py").write_text("import numba")
    assert answer_and_hits() == ["2.0", "1"]
    (copy / "readings/gain.py").write_text("GAIN = 50.0")
    assert answer_and_hits() == ["50.0", "0"]


@pytest.mark.parametrize(
    ("file", "recompiles"),
    [
        ("readings/counts.py", True),
        ("maps/power.py", True),
        ("_common/arguments.py", True),
        ("a_new_module.py", True),
        ("cli/commands.py", False),
        ("results/result.py", False),
    ],
)
def test_which_edits_change_the_stamp(copy, monkeypatch, file, recompiles):
    monkeypatch.setattr(cache, "_PACKAGE", copy)
    before = cache.source_digest.__wrapped__()
    with open(copy / file, "a") as source:
        source.write("EDITED = True\n")
    assert (cache.source_digest.__wrapped__() != before) == recompiles


def test_no_module_that_compiles_can_import_an_unstamped_one():
    sources = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file.read_text("utf-8")
        for file in PACKAGE.rglob("*.py")
    }
    compiling = [
        name.removesuffix(".__init__")
        for name, text in sources.items()
        if re.search(
            r"^from pmsym\._compat\.(jit|vectors) |shared_callback|AddressedMap", text, re.M
        )
        and not name.startswith(("pmsym._compat", *(f"pmsym.{x}." for x in cache.UNSTAMPED)))
    ]
    script = f"import sys, {', '.join(compiling)}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "pmsym.readings.counts" in compiling
    assert not {f"pmsym.{name}" for name in cache.UNSTAMPED} & set(loaded)


def test_a_function_outside_the_stamped_files_is_not_cached(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert jit.kernel(triple)(2) == jit.callback(triple, True, SIGNATURE).ctypes(2.0) == 6
    assert not list(tmp_path.iterdir())


def test_code_with_another_stamp_is_not_used_even_if_numba_ignores_stamps(folder, monkeypatch):
    fixed = property(lambda self: "fixed", lambda self, stamp: None)
    monkeypatch.setattr(caching.IndexDataCacheFile, "_source_stamp", fixed, raising=False)
    for stamp, hits in [("old", 0), ("old", 1), ("new", 0)]:
        monkeypatch.setattr(cache, "source_digest", lambda stamp=stamp: stamp)
        compiled = jit.kernel(triple).dispatcher
        assert compiled(2) == 6 and len(compiled.stats.cache_hits) == hits


@pytest.mark.parametrize("method", ["_load_index", "load", "save"])
def test_nothing_is_cached_if_numba_renames_a_wrapped_method(folder, monkeypatch, method):
    monkeypatch.delattr(caching.IndexDataCacheFile, method)
    assert jit.kernel(triple)(2) == jit.callback(triple, True, SIGNATURE).ctypes(2.0) == 6
    assert not list(folder.rglob("*.nb?"))


def test_a_callback_is_cached_and_divides_as_numpy_does(folder):
    def inverse(x):
        return 1 / x

    for hits in (0, 1):
        compiled = jit.callback(inverse, True, SIGNATURE)
        assert compiled.ctypes(0.0) == float("inf") and compiled.cache_hits == hits


def test_a_callback_compiles_if_numba_moves_its_class(folder, monkeypatch):
    compiled_class = ccallback.CFunc

    def public_way(signature, **options):
        monkeypatch.setattr(ccallback, "CFunc", compiled_class, raising=False)
        return numba.core.decorators.cfunc(signature, **options)

    monkeypatch.delattr(ccallback, "CFunc")
    monkeypatch.setattr(numba, "cfunc", public_way)
    assert jit.callback(triple, True, SIGNATURE).ctypes(2.0) == 6
    assert not list(folder.rglob("*.nb?"))


def test_kernels_compile_where_no_cache_can_be_written(folder, monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiled = jit.kernel(triple).dispatcher
    assert compiled(2) == 6 and compiled.stats.cache_path is None


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_file_is_made_again(folder, suffix, share):
    jit.kernel(triple)(1)
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    for hits in (0, 1):
        compiled = jit.kernel(triple).dispatcher
        assert compiled(2) == 6 and len(compiled.stats.cache_hits) == hits


def test_a_cache_file_that_another_signature_has_taken_is_not_used(folder):
    assert [jit.kernel(triple)(x) for x in (1, 0.5)] == [3, 1.5]
    of_integers, of_floats = sorted(folder.rglob("*.nbc"))
    of_floats.write_bytes(of_integers.read_bytes())
    assert jit.kernel(triple)(0.5) == 1.5


def test_a_full_disk_neither_stops_a_kernel_nor_revives_older_code(folder, monkeypatch):
    def refuse(self, name, data):
        raise OSError("No space left on device")

    jit.kernel(triple)(2)
    monkeypatch.setattr(cache, "source_digest", lambda: "edited")
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", refuse)
    for _ in range(2):
        compiled = jit.kernel(triple).dispatcher
        assert compiled(2) == 6 and not compiled.stats.cache_hits
