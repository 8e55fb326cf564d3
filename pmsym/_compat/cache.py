"""numba's cache on disk, made safe against edits, damaged files and a full disk.

numba discards a function's machine code only when the function's file changes. But that code also
holds helpers, methods and constants from other files. So every cached function is stamped with one
digest of all the package's sources, less the few subpackages that compiled code cannot reach. A new
file is covered without being named anywhere. A function that is defined outside the stamped files,
such as a user's map, is never cached.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy

#: Parts of pmsym whose edits recompile nothing. A test checks that no compiled module imports them.
UNSTAMPED = ("cli", "plots", "workflow", "engines", "checks", "results", "options", "model")
_PACKAGE = Path(__file__).parents[1]


def _is_stamped(file: Path) -> bool:
    if not file.is_relative_to(_PACKAGE):
        return False
    return file.relative_to(_PACKAGE).parts[0].removesuffix(".py") not in UNSTAMPED


@functools.cache
def source_digest() -> str:
    """Digest of the stamped sources, and of the libraries that compute their constant tables."""
    digest = hashlib.sha256(f"{np.__version__} {scipy.__version__}".encode())
    for file in sorted(filter(_is_stamped, _PACKAGE.rglob("*.py"))):
        if file.is_file():  # An editor's lock file may be a link to nothing.
            digest.update(file.relative_to(_PACKAGE).as_posix().encode())
            digest.update(file.read_bytes())
    return digest.hexdigest()


def with_cache(function: Callable[..., Any], wrap: Callable[[Any], Any]) -> Any:
    """Build ``wrap(function)``, a numba object yet to be compiled, with a cache if one is safe.

    Without a cache, each process compiles the function anew.
    """
    source = Path(inspect.getfile(function))
    if _is_stamped(source) and source.is_file():
        try:
            return _enable_cache(wrap(function), source_digest())
        except Exception as error:  # No folder is writable, or numba's internals have changed.
            logging.getLogger("pmsym").debug("%s is not cached: %s", function.__name__, error)
    # A fresh object, since a failed attempt may have left numba's unguarded cache switched on.
    return wrap(function)


def _enable_cache(compiled: Any, stamp: str) -> Any:
    """Switch on a cache that is valid only for `stamp`, and in which any fault is a cache miss.

    numba raises where a cache file is damaged or cannot be written, and has no setting for that or
    for the stamp. So the methods of its private `IndexDataCacheFile` are wrapped.
    """
    compiled.enable_caching()
    files = compiled._cache._cache_file
    load_index, load, save = files._load_index, files.load, files.save

    def load_index_if_intact() -> Any:
        with contextlib.suppress(Exception):  # A broken pickle may raise anything.
            return load_index()
        return {}

    def load_if_current(key: Any) -> Any:
        # The index alone cannot be trusted. It is written first, so it may name a file that older
        # sources left, and two processes that save at once can give one name to two signatures.
        with contextlib.suppress(Exception):
            saved_stamp, saved_key, machine_code = load(key)
            if (saved_stamp, saved_key) == (stamp, key):
                return machine_code
        return None

    def save_if_possible(key: Any, machine_code: Any) -> None:
        with contextlib.suppress(OSError):
            save(key, (stamp, key, machine_code))

    files._source_stamp = stamp
    files._load_index = load_index_if_intact
    files.load = load_if_current
    files.save = save_if_possible
    return compiled
