"""Calls from Python into compiled code: safe under Ctrl-C, and cheap with a random generator."""

import _signal
import functools
import threading
from types import FrameType
from typing import Any

import numba
from numpy.random import Generator


def _is_compiling() -> bool:
    """Whether this thread holds numba's compiler lock; False if that private lock has moved."""
    try:
        from numba.core.compiler_lock import global_compiler_lock

        return bool(global_compiler_lock.is_locked())
    except (ImportError, AttributeError):
        return False


class Kernel:
    """A numba function that defers Ctrl-C until it returns. Other kernels can call it too.

    numba calls into Python when it unboxes a random generator, or boxes an array or a named tuple.
    A signal handler can run there, and numba does not check for its exception: the process crashes,
    or the interrupt turns into another error. Compiling can still be interrupted.
    """

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher
        self.py_func = dispatcher.py_func
        self._numba_type_ = numba.typeof(dispatcher)

    def __call__(self, *arguments: Any) -> Any:
        # The functions of `signal` look each handler up in an enum, which is slower than a kernel.
        handler = _signal.getsignal(_signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return self.dispatcher(*arguments)
        deferred = []

        def defer(number: int, frame: FrameType | None) -> None:
            if _is_compiling():
                handler(number, frame)
            else:
                deferred.append(frame)

        _signal.signal(_signal.SIGINT, defer)
        try:
            return self.dispatcher(*arguments)
        finally:
            _signal.signal(_signal.SIGINT, handler)
            if deferred:
                handler(_signal.SIGINT, deferred[0])


def guard_calls(dispatcher: Any) -> Any:
    """Wrap a function in a `Kernel`, unless it takes no generator and returns a float or None.

    No Python runs inside such a call, and the guard would cost more than the shortest of them do.
    """
    annotations = dispatcher.py_func.__annotations__
    if annotations.get("return", Any) in (float, None) and Generator not in annotations.values():
        return dispatcher
    return Kernel(dispatcher)


@functools.lru_cache(maxsize=8)
def pretyped(rng: Any) -> Any:
    """A generator on the same stream as `rng` that carries its numba type.

    numba would infer that type in Python on every call, which takes as long as a short kernel.
    """
    subclass = type("Generator", (type(rng),), {"_numba_type_": numba.typeof(rng)})
    return subclass(rng.bit_generator)
