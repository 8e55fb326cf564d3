"""How pmsym compiles: strict IEEE arithmetic, no GIL, and a cache that cannot go stale.

``fastmath`` stays off. It reorders sums, which would break the vector logarithm and the
rounding-level comparisons of the orbit moves.
"""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pmsym._internals import (
    WITHOUT_REFERENCE_COUNTS,
    forgive_cache,
    stamp_cache,
    uncompiled_callback,
)

Function = TypeVar("Function", bound=Callable[..., Any])
#: A counter that starts from a plain 0 has numba compile each helper that it is passed to twice.
ZERO = cast(int, np.int64(0))


@functools.cache
def _source_digest() -> str:
    root = Path(__file__).parent
    sources = (file.read_bytes() for file in sorted(root.rglob("*.py")))
    return hashlib.sha256(b"".join(text for text in sources if b"pmsym._jit" in text)).hexdigest()


def _cached(compiled: Any) -> Any:
    # numba raises RuntimeError where no folder is writable; each process then compiles anew.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
        stamp_cache(compiled, _source_digest())
        forgive_cache(compiled)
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


def callback(function: Callable[..., Any], cache: bool = True, signature: Any = None) -> Any:
    """Compile a C function, which kernels call by its address; by default ``f(row, y, lap)``."""
    real = numba.types.float64
    signature = signature or real(numba.types.CPointer(real), real, numba.types.int64)
    compiled = uncompiled_callback(function, signature)
    (_cached(compiled) if cache else compiled).compile()
    return compiled


@inlined
def larger(a: float, b: float) -> float:
    """Give the maximum in one vector instruction. A NaN in `b` passes through."""
    return a if a > b else b


@inlined
def smaller(a: float, b: float) -> float:
    """Give the minimum, likewise."""
    return a if a < b else b


def with_methods(kind: Function) -> Function:
    """Let kernels call the methods of a named tuple, so that one loop serves it and Python."""

    def register(method: Callable[..., Any]) -> None:
        options = {"strict": False, "jit_options": {"error_model": "numpy"}}

        @numba.extending.overload_method(numba.types.BaseNamedTuple, method.__name__, **options)
        @functools.wraps(method)
        def choose(instance: Any, *arguments: Any) -> Any:
            return method if instance.instance_class is kind else None

    for name, member in vars(kind).items():
        if inspect.isfunction(member) and not name.startswith("_"):
            register(member)
    return kind


def uncounted(function: Function, **options: Any) -> Function:
    """Do as `inlined` for a helper that allocates nothing, and so need not count references."""
    options |= {"error_model": "numpy", "forceinline": True, **WITHOUT_REFERENCE_COUNTS}
    return cast(
        Function, numba.extending.register_jitable(**{"fastmath": False} | options)(function)
    )


def fused(function: Function) -> Function:
    """Do as `uncounted`, and let a product and a sum be one instruction, which rounds once."""
    return uncounted(function, fastmath={"contract"})
