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
    """A digest of each variable by its name, and of each attribute by ``@`` and its name."""
    variables = {str(name): _digest(x.values, dict(x.sizes)) for name, x in group.variables.items()}
    return variables | {f"@{name}": _digest(item) for name, item in group.attrs.items()}


def with_fletcher(group: xr.Dataset) -> xr.Dataset:
    """Turn on HDF5's Fletcher-32 checksum, which every reader verifies, wherever it applies."""
    group = group.drop_encoding()
    for variable in group.variables.values():
        if variable.ndim and variable.size and variable.dtype.kind not in "OSUT":
            variable.encoding = {"fletcher32": True}
    return group


def check_heaps(path: str | os.PathLike[str]) -> None:
    """Refuse a file with zeros in a global heap, where HDF5 keeps text: reading it would hang.

    A heap has no checksum. After its 16-byte header, each entry states its index and its size. The
    size of entry 0, the free space, includes its own header, so on zeros HDF5 never advances.
    """
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as image:
        start = -1
        while (start := image.find(b"GCOL\1\0\0\0", start + 1)) >= 0:
            offset = start + 16
            end = start + struct.unpack_from("<Q", image, start + 8)[0]
            while offset + 16 <= end:
                index, size = struct.unpack_from("<H6xQ", image, offset)
                if not (index or size):
                    raise ValueError(f"The heap at byte {start} is broken.")
                offset += 16 + -(-size // 8) * 8 if index else size


def _digest(item: Any, sizes: dict[Any, int] | None = None) -> str:
    """A hash of the values, normalised so that a round trip through NetCDF does not change it."""
    values = np.ravel(item)
    digest = hashlib.sha256(repr(sizes).encode())
    for start in range(0, len(values), 2**20):
        part = values[start : start + 2**20]
        if part.dtype.kind in "mM":
            digest.update(part.astype(f"<{part.dtype.kind}8[ns]").tobytes())
        elif part.dtype.kind in "biuf":
            digest.update(np.where(np.isnan(part), np.nan, part).astype("<f8").tobytes())
        else:
            digest.update("\0".join(part.astype(str).tolist()).encode())
    return digest.hexdigest()[:16]
