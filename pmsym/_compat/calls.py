"""Calls from Python into compiled code."""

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
    """A numba function that holds Ctrl-C back until it returns. Other kernels can call it too.

    numba calls into Python as it takes a random generator in, or hands an array or a named tuple
    out. A signal's handler runs there, and numba does not check for what it raises: the process
    crashes, or the interrupt turns into another error. Compiling can still be interrupted.
    """

    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher, self.py_func = dispatcher, dispatcher.py_func
        self._numba_type_ = numba.typeof(dispatcher)

    def __call__(self, *arguments: Any) -> Any:
        # The functions of `signal` look each handler up in an enum, which outlasts a short kernel.
        handler = _signal.getsignal(_signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return self.dispatcher(*arguments)
        held = []

        def hold(number: int, frame: FrameType | None) -> None:
            if _is_compiling():
                handler(number, frame)
            else:
                held.append(frame)

        _signal.signal(_signal.SIGINT, hold)
        try:
            return self.dispatcher(*arguments)
        finally:
            _signal.signal(_signal.SIGINT, handler)
            if held:
                handler(_signal.SIGINT, held[0])


def guard_calls(dispatcher: Any) -> Any:
    """Give a `Kernel`, unless the function is declared to take no generator and to give a number.

    No Python runs inside such a call, and the guard would cost more than the shortest of them do.
    """
    declared = dispatcher.py_func.__annotations__
    plain = declared.get("return", Any) in (float, None) and Generator not in declared.values()
    return dispatcher if plain else Kernel(dispatcher)


@functools.lru_cache(maxsize=8)
def pretyped(rng: Any) -> Any:
    """Give a generator on the same stream as `rng` that carries its numba type.

    numba works that type out in Python on every call, which takes as long as a short kernel.
    """
    kind = type("Generator", (type(rng),), {"_numba_type_": numba.typeof(rng)})
    return kind(rng.bit_generator)
