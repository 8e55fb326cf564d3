"""numba's cache on disk, made safe against edits, damage and a full disk."""

import contextlib
import os
from collections.abc import Callable
from typing import Any


def guard_cache(compiled: Any, stamp: str) -> None:
    """Make numba's cache of a function valid only while `stamp` stays the same, and forgiving.

    numba's own stamp covers the function's file alone, but a kernel holds code from several. It
    also raises where a cache file is damaged or none can be written, and has no setting for either.
    """
    files = compiled._cache._cache_file
    files._source_stamp = stamp
    load_index, load, save = files._load_index, files.load, files.save

    def index_if_whole() -> Any:
        with contextlib.suppress(Exception):  # A broken pickle may raise anything.
            return load_index()
        return {}

    def load_if_right(key: Any) -> Any:
        # Two processes that save at once can give one file's name to two signatures.
        with contextlib.suppress(Exception):
            saved_key, data = load(key)
            return data if saved_key == key else None

    def save_if_possible(key: Any, data: Any) -> None:
        try:
            save(key, (key, data))
        except OSError:
            # The index is written first, and may now name a file that older sources left.
            with contextlib.suppress(OSError):
                os.unlink(files._index_path)

    files._load_index, files.load, files.save = index_if_whole, load_if_right, save_if_possible


def uncompiled_callback(function: Callable[..., Any], signature: Any) -> Any:
    """Give what `numba.cfunc` does, before it compiles, so that its cache can be stamped first."""
    from numba.core.ccallback import CFunc

    shape = signature.args, signature.return_type
    return CFunc(function, shape, locals={}, options={"error_model": "numpy"})
