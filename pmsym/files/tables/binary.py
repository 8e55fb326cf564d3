"""Arrays out of binary files: raw bytes, NumPy's formats, and sound."""

import math
import warnings
import zipfile
from typing import IO

import numpy as np

from pmsym.files.tokens import MOST_SYMBOLS, check_count

#: The most bytes that a binary file's contents may take in memory.
MOST_BYTES = 1 << 30

#: Each variable by name: its array or, if pmsym cannot use it, what it is.
Arrays = dict[str, np.ndarray | str]


def check_size(size: int, source: str) -> None:
    """Refuse contents of more than `MOST_BYTES`."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{source} holds more than 1 GiB, the most that pmsym unpacks. Save the one series "
            "that you need in a file of its own."
        )


def read_raw(stream: IO[bytes], source: str) -> Arrays:
    """A stream's bytes, one to a symbol, as an array with no name."""
    data = np.frombuffer(stream.read(MOST_SYMBOLS + 1), dtype=np.uint8)
    for width in (8, 4, 2):
        used = np.array([data[k::width].any() for k in range(width)])
        if (
            len(data) >= 64
            and used[0]
            and not used[1:].any()
            and (width > 2 or not data[::2].all())
        ):
            raise ValueError(
                f"{source} seems to hold raw integers of {width} bytes. Save one byte a symbol "
                "(astype('uint8')), or use np.save."
            )
    return {"": data}


def read_npy(stream: IO[bytes], source: str) -> Arrays:
    """The array of a ``.npy`` stream, with no name, or its fields under theirs."""
    shape, fortran, dtype = _npy_header(stream, source)
    check_count(max(shape, default=1), source)
    size = math.prod(shape) * dtype.itemsize
    check_size(size // 2, source)
    plain = dtype.kind in "biufUSVMm" and not dtype.hasobject and dtype.itemsize
    if not plain or len(data := stream.read(size)) < size:
        raise ValueError(
            f"{source} is cut short or holds no plain array. Save one column of numbers."
        )
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    return {name: array[name] for name in dtype.names} if dtype.names else {"": array}


def _npy_header(stream: IO[bytes], source: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    try:
        version = npy.read_magic(stream)[0]
        header = (npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0)(stream)
        if version == 3 and header[2].names:  # It differs from version 2 by names in UTF-8.
            header[2].names = tuple(name.encode("latin-1").decode() for name in header[2].names)
        return header
    except ValueError:
        raise ValueError(f"{source} is a damaged .npy file. Save it again.") from None


def read_npz(archive: zipfile.ZipFile, source: str) -> Arrays:
    """The plain arrays of a ``.npz`` archive, by name. Pickled ones are never opened."""
    arrays: Arrays = {}
    for member in archive.namelist():
        with archive.open(member) as stream:
            name = member.removesuffix(".npy")
            dtype = _npy_header(stream, source)[2]
            stream.seek(0)
            unusable = dtype.hasobject or dtype.kind == "c" or not dtype.itemsize
            fields = {"": f"array of {dtype}"} if unusable else read_npy(stream, source)
            arrays |= {f"{name}.{key}" if key else name: array for key, array in fields.items()}
    return arrays


def read_sound(file: IO[bytes], source: str) -> tuple[np.ndarray, int]:
    """A WAV file's samples, a column to a channel and with full scale at ±1, and its rate."""
    import soundfile

    head = file.read(28)
    size = head[20:] if head.startswith(b"RF64") else head[4:8]
    promised = int.from_bytes(size, "big" if head.startswith(b"RIFX") else "little")
    # A program that writes to a pipe cannot know the size, and puts a vast one.
    if file.seek(0, 2) < promised < (0x7FFF0000 if len(size) == 4 else 1 << 62):
        warnings.warn(f"{source} is cut short. The samples that it has are read.", stacklevel=2)
    file.seek(0)
    with soundfile.SoundFile(file) as sound:
        check_count(sound.frames, source)
        check_size(8 * sound.frames * sound.channels, source)
        return sound.read(), sound.samplerate
