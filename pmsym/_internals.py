"""Every use of another library's internals, each with its reason.

``tests/test_internals.py`` has a test for each, which fails when the library changes.
"""

import argparse
import contextlib
import functools
import gc
import inspect
import os
import re
from collections.abc import Callable
from typing import Any


def stamp_cache(compiled: Any, stamp: str) -> None:
    """Make numba's cache of a function valid only while `stamp` stays the same.

    numba's own stamp covers the function's file alone, but a kernel holds code from several.
    """
    compiled._cache._cache_file._source_stamp = stamp


def forgive_cache(compiled: Any) -> None:
    """Have numba compile anew where a cache file is damaged, and go on where none can be written.

    numba lets both errors through, and has no setting for either.
    """
    files = compiled._cache._cache_file
    load_index, load, save = files._load_index, files.load, files.save

    def or_else(read: Callable[..., Any], nothing: Callable[[], Any]) -> Callable[..., Any]:
        def attempt(*arguments: Any) -> Any:
            with contextlib.suppress(Exception):  # A broken pickle may raise anything.
                return read(*arguments)
            return nothing()

        return attempt

    def save_if_possible(key: Any, data: Any) -> None:
        try:
            save(key, data)
        except OSError:
            # The index is written first, and may now name a file that older sources left.
            with contextlib.suppress(OSError):
                os.unlink(files._index_path)

    files._load_index, files.load = or_else(load_index, dict), or_else(load, lambda: None)
    files.save = save_if_possible


def uncompiled_callback(function: Callable[..., Any], signature: Any) -> Any:
    """Give what `numba.cfunc` does, before it compiles, so that its cache can be stamped first."""
    from numba.core.ccallback import CFunc

    shape = signature.args, signature.return_type
    return CFunc(function, shape, locals={}, options={"error_model": "numpy"})


def step_first(model: Any, chosen: Callable[[Any], bool]) -> None:
    """Have `pymc.sample` update the chosen variables before all others.

    PyMC runs its steps in the order of ``free_RVs``, and has no setting for that order.
    """
    model.root.free_RVs.sort(key=lambda rv: not chosen(rv))


def forget_operators() -> None:
    """Empty the caches in which PyTensor's rewriters keep every operator that they have met.

    Each model brings new operators, which hold graphs, so a process would grow with every fit.
    The caches have no limit, and nothing lists their owners.
    """
    from pytensor.graph.rewriting.basic import OpToRewriterTracker

    for tracker in [item for item in gc.get_objects() if type(item) is OpToRewriterTracker]:
        with contextlib.suppress(AttributeError):  # Another thread is still making it.
            tracker.get_trackers.cache_clear()


def pymc_call(module: str, function: str | None = None) -> dict[str, Any] | None:
    """Give the local variables of a call in progress into a module of PyMC, if there is one.

    PyMC tells a step or a density nothing of the call that it serves. Without this, a call that
    cannot work would be refused with no cure named, or would give a wrong answer.
    """
    frame = inspect.currentframe()
    while frame:
        inside = frame.f_globals.get("__name__", "").startswith(f"pymc.{module}")
        if inside and function in (None, frame.f_code.co_name):
            return dict(frame.f_locals)
        frame = frame.f_back
    return None


def accept_negative_numbers(parser: argparse.ArgumentParser) -> None:
    """Have a parser take -1e-8 and -0.4,0 for values, where by default it sees options."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


@functools.lru_cache(maxsize=8)
def pretyped(rng: Any) -> Any:
    """Give a generator on the same stream as `rng` that carries its numba type.

    numba works that type out in Python on every call, which takes as long as a short kernel.
    """
    import numba

    kind = type("Generator", (type(rng),), {"_numba_type_": numba.typeof(rng)})
    return kind(rng.bit_generator)
