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

from pmsym._compat.cache import forgive_cache, stamp_cache, uncompiled_callback
from pmsym._compat.linking import link, link_methods

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _source_digest() -> str:
    root = Path(__file__).parents[1]
    sources = (file.read_bytes() for file in sorted(root.rglob("*.py")))
    compiled = (text for text in sources if b"pmsym._compat.jit" in text or b"numba" in text)
    return hashlib.sha256(b"".join(compiled)).hexdigest()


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


def allocating(function: Function) -> Function:
    """Let kernels call a function that makes or returns an array."""
    return link(function, counted=True)


def helper(function: Function) -> Function:
    """Let kernels call any other function."""
    return link(function)


def inlined(function: Function) -> Function:
    """Do as `helper`, and put it into its caller's loop, so that the loop can be vectorised."""
    return link(function, inline=True)


def fused(function: Function) -> Function:
    """Do as `inlined`, and let a product and a sum be one instruction, which rounds once."""
    return link(function, inline=True, fuse=True)


def vectorised(function: Function) -> Function:
    """Do as `fused`, for a loop that vectorises only if it is optimised by itself first."""
    return link(function, inline=True, fuse=True, early=True)


def callback(function: Callable[..., Any], cache: bool, signature: Any) -> Any:
    """Compile a C function, which kernels call by its address."""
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
    methods = {name: member for name, member in vars(kind).items() if inspect.isfunction(member)}
    link_methods(cast(type, kind), {k: f for k, f in methods.items() if not k.startswith("_")})
    return kind
