"""How pmsym compiles: strict IEEE arithmetic, no GIL, and a cache that cannot go stale.

``fastmath`` stays off. It reorders sums, which would break the vector logarithm and the
rounding-level comparisons of the orbit moves.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _source_digest() -> str:
    root = Path(__file__).parent
    files = sorted([*root.glob("kernels/*.py"), *root.glob("maps/*.py")])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _cached(compiled: Any) -> Any:
    # numba raises RuntimeError where no folder is writable; each process then compiles anew.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
        # numba stamps a cache with one file, but a kernel holds code from several.
        compiled._cache._cache_file._source_stamp = _source_digest()
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    compile_ = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    return cast(Function, _cached(compile_(function)))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.extending.register_jitable(error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """Compile a helper into its caller's loop, so that the loop can be vectorised."""
    register = numba.extending.register_jitable(error_model="numpy", forceinline=True)
    return cast(Function, register(function))


def callback(function: Callable[..., float], cache: bool = True) -> Any:
    """Compile ``function(row, y, lap)`` to a C function, which kernels call by its address."""
    real = numba.types.float64
    signature = real(numba.types.CPointer(real), real, numba.types.int64)
    compiled = CFunc(function, (signature.args, real), locals={}, options={"error_model": "numpy"})
    (_cached(compiled) if cache else compiled).compile()
    return compiled
