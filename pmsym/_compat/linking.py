"""Letting kernels call plain functions: by `lowering` where that works, else by numba's `overload`.

Both give the same answers. `overload` takes longer to compile, and its loops may be slower.
"""

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from numba.extending import overload

Body = Callable[..., Any]


class Options(NamedTuple):
    """How a function is linked."""

    #: Whether it counts references, as it must if it makes or returns an array. Counting costs more
    #: than a short function's work.
    counted: bool = False
    #: Whether it is always inlined into its caller's loop, so that the loop can be vectorised.
    inline: bool = False
    #: Whether a product and a sum may be one instruction, which rounds once.
    fuse: bool = False
    #: Whether it is optimised by itself first. Some loops vectorise only in a second round.
    early: bool = False


@functools.cache
def is_direct() -> bool:
    """Whether `lowering` works with this numba. It is asked only when something compiles."""
    with contextlib.suppress(Exception):  # A private stage that has changed may raise anything.
        from pmsym._compat import lowering

        if lowering.works([Options(counted=True), Options(inline=True, fuse=True, early=True)]):
            return True
    logging.getLogger("pmsym").info("Compiling the slower way, since numba's internals differ")
    return False


def link(function: Body, options: Options, choose: Callable[..., Body] | None = None) -> Any:
    """Let kernels call a function, and return it unchanged.

    `choose` picks the body to compile from the arguments' types; by default it is `function`.
    """
    body = choose or (lambda *types: function)
    with contextlib.suppress(Exception):  # `is_direct` then fails too.
        from pmsym._compat import lowering

        lowering.register(function, body, options, is_direct)
    flags = {"error_model": "numpy", "fastmath": {"contract"} if options.fuse else False}
    overload(function, flags, strict=False)(lambda *types: None if is_direct() else body(*types))
    return function
