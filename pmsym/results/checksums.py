"""Digests of what a saved file holds, entry by entry, so that others may add to the file.

HDF5's own checksum is not enough. It covers neither text nor the index of a variable's chunks, and
a chunk that is zeroed together with its Fletcher sum passes, since the sum of zeros is zero.
"""

import hashlib
import mmap
import os
import struct
from typing import Any

import numpy as np
import xarray as xr


def digests(group: xr.Dataset) -> dict[str, str]:
    """Give a digest of each variable, and of each of the group's attributes after an ``@``."""
    found = {str(name): _digest(x.values, dict(x.sizes)) for name, x in group.variables.items()}
    return found | {f"@{name}": _digest(item) for name, item in group.attrs.items()}


def with_fletcher(group: xr.Dataset) -> xr.Dataset:
    """Ask for HDF5's checksum, which every reader verifies, on each variable that can have it."""
    group = group.drop_encoding()
    for variable in group.variables.values():
        if variable.ndim and variable.size and variable.dtype.kind not in "OSUT":
            variable.encoding = {"fletcher32": True}
    return group


def check_heaps(path: str | os.PathLike[str]) -> None:
    """Refuse a file with zeros in a global heap, where HDF5 keeps text: it would read for ever.

    A heap has no checksum. After 16 bytes of heading, each entry gives its number and its size,
    and entry 0, the free space, counts its own heading. So zeros read as a step of no length.
    """
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as image:
        start = -1
        while (start := image.find(b"GCOL\1\0\0\0", start + 1)) >= 0:
            place, end = start + 16, start + struct.unpack_from("<Q", image, start + 8)[0]
            while place + 16 <= end:
                number, size = struct.unpack_from("<H6xQ", image, place)
                if not (number or size):
                    raise ValueError(f"The heap at byte {start} is broken.")
                place += 16 + -(-size // 8) * 8 if number else size


def _digest(item: Any, sizes: dict[Any, int] | None = None) -> str:
    """Digest the values, leaving out all that a trip through NetCDF may change."""
    values, digest = np.ravel(item), hashlib.sha256(repr(sizes).encode())
    for start in range(0, len(values), 2**20):
        part = values[start : start + 2**20]
        if part.dtype.kind in "mM":
            digest.update(part.astype(f"<{part.dtype.kind}8[ns]").tobytes())
        elif part.dtype.kind in "biuf":
            digest.update(np.where(np.isnan(part), np.nan, part).astype("<f8").tobytes())
        else:
            digest.update("\0".join(part.astype(str).tolist()).encode())
    return digest.hexdigest()[:16]
