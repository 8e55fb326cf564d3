"""Every use of another library's internals, each with its reason.

``tests/test_internals.py`` has a test for each, which fails when the library changes.
"""

import argparse
import inspect
import re
from collections.abc import Callable
from typing import Any


def stamp_cache(compiled: Any, stamp: str) -> None:
    """Make numba's cache of a function valid only while `stamp` stays the same.

    numba's own stamp covers the function's file alone, but a kernel holds code from several.
    """
    compiled._cache._cache_file._source_stamp = stamp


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


#: numba counts a reference for each array that a helper is passed, which costs more than a short
#: helper's work. This option, which numba uses in its own sorts, turns that off.
WITHOUT_REFERENCE_COUNTS = {"_nrt": False}
