"""The decorators by which pmsym compiles with numba.

A *kernel* is a compiled function that Python calls. It releases the GIL, and is cached on disk. A
*helper* is linked into the kernels that call it, and stays a plain function for Python. A
*callback* is a C function that kernels call by its address, so that one kernel serves every map and
every observation model.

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


class _CompileListener(event.Listener):
    """Tracks the compilation of pmsym's kernels, and ignores numba's internal functions."""

    depth = 0

    def on_start(self, compilation: Any) -> None:
        self._note(compilation, ended=False)

    def on_end(self, compilation: Any) -> None:
        self._note(compilation, ended=True)

    def _note(self, compilation: Any, ended: bool) -> None:
        if str(compilation.data["dispatcher"].py_func.__module__).startswith("pmsym."):
            self.depth += -1 if ended else 1
            remember_signatures(self.depth > 0)
            note_compiling(ended)


event.register("numba:compile", _CompileListener())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    wrap = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    return cast(Function, guard_calls(with_cache(function, wrap)))


def _linked(**options: bool) -> Callable[[Function], Function]:
    return functools.partial(link, options=Options(**options))


#: Lets kernels call a function that neither makes nor returns an array.
helper = _linked()
#: A helper that makes or returns an array, and so counts references.
allocating = _linked(counted=True)
#: A helper that is inlined into its caller's loop, so that the loop can be vectorised.
inlined = _linked(inline=True)
#: As `inlined`, with fused multiply-adds.
fused = _linked(inline=True, fuse=True)
#: As `fused`, for a loop that vectorises only if it is optimised by itself first.
vectorised = _linked(inline=True, fuse=True, early=True)
#: A helper whose sums may be taken in any order, so that they vectorise.
reordered = register_jitable(fastmath={"reassoc"})


def method(name: str) -> Callable[..., Any]:
    """Build ``call(owner, *arguments)``, by which a kernel can call a named tuple's method."""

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
    """The maximum in one vector instruction. A NaN in `b` passes through."""
    return a if a > b else b


@inlined
def smaller(a: float, b: float) -> float:
    """The minimum in one vector instruction. A NaN in `b` passes through."""
    return a if a < b else b
