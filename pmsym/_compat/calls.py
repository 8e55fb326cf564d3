"""Calls from Python into compiled code."""

import functools
from typing import Any


@functools.lru_cache(maxsize=8)
def pretyped(rng: Any) -> Any:
    """Give a generator on the same stream as `rng` that carries its numba type.

    numba works that type out in Python on every call, which takes as long as a short kernel.
    """
    import numba

    kind = type("Generator", (type(rng),), {"_numba_type_": numba.typeof(rng)})
    return kind(rng.bit_generator)
