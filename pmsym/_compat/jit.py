"""How pmsym compiles: no GIL, a cache that cannot go stale, and arithmetic as it is written.

``fastmath`` as a whole would break the vector logarithm and the rounding-level comparisons of the
orbit moves. Two of its flags are allowed, each where a function asks for it: `fused` and
`vectorised` let a product and a sum round once, and `reordered` lets a sum be taken in any order.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from pmsym._common.progress import note_compiling
from pmsym._compat.cache import with_cache
from pmsym._compat.calls import guard_calls
from pmsym._compat.linking import Options, link
from pmsym._compat.signatures import remember_signatures

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise ImportError(
        "pmsym cannot run with NUMBA_DISABLE_JIT set: its kernels call each map and reading by the "
        "address of its machine code. Unset NUMBA_DISABLE_JIT."
    )


class _Compiling(event.Listener):
    """Follows pmsym's own kernels, and not what numba compiles for them."""

    depth = 0

    def on_start(self, happened: Any) -> None:
        self._note(happened, False)

    def on_end(self, happened: Any) -> None:
        self._note(happened, True)

    def _note(self, happened: Any, ended: bool) -> None:
        if str(happened.data["dispatcher"].py_func.__module__).startswith("pmsym."):
            self.depth += -1 if ended else 1
            remember_signatures(self.depth > 0)
            note_compiling(ended)


event.register("numba:compile", _Compiling())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    wrap = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    return cast(Function, guard_calls(with_cache(function, wrap)))


def _linked(**options: bool) -> Callable[[Function], Function]:
    return functools.partial(link, options=Options(**options))


#: Each of these lets kernels call a function. One that makes or returns an array is `allocating`.
helper, allocating = _linked(), _linked(counted=True)
#: These put it into its caller's loop, so that the loop can be vectorised.
inlined, fused = _linked(inline=True), _linked(inline=True, fuse=True)
#: As `fused`, for a loop that vectorises only if it is optimised by itself first.
vectorised = _linked(inline=True, fuse=True, early=True)
reordered = register_jitable(fastmath={"reassoc"})


def method(name: str) -> Callable[..., Any]:
    """Give a function that calls its first argument's method: in a kernel, a named tuple's."""

    def call(owner: Any, *arguments: Any) -> Any:
        return getattr(owner, name)(*arguments)

    options = Options(counted=True, inline=True)
    return link(call, options, lambda owner, *others: getattr(owner.instance_class, name))


def callback(function: Callable[..., Any], cache: bool, signature: Any) -> Any:
    """Compile a C function, which kernels call by its address.

    `numba.cfunc` compiles at once, before a cache could be stamped. So a cached callback is built
    from the private class behind it or, if that has changed, goes without a cache.
    """
    if cache:
        with contextlib.suppress(ImportError, AttributeError, TypeError):
            from numba.core.ccallback import CFunc

            types = signature.args, signature.return_type
            wrap = functools.partial(CFunc, sig=types, locals={}, options={"error_model": "numpy"})
            compiled = with_cache(function, wrap)
            compiled.compile()
            return compiled
    return numba.cfunc(signature, error_model="numpy")(function)


@inlined
def larger(a: float, b: float) -> float:
    """Give the maximum in one vector instruction. A NaN in `b` passes through."""
    return a if a > b else b


@inlined
def smaller(a: float, b: float) -> float:
    """Give the minimum, likewise."""
    return a if a < b else b
