"""Arrays out of binary files: raw bytes, NumPy's formats, MATLAB's, and sound."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from pmsym.files.tokens import MOST_SYMBOLS, check_count

#: The most bytes that a binary file's contents may take in memory.
MOST_BYTES = 1 << 30
_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}

Arrays = dict[str, np.ndarray]


def check_size(size: int, source: str) -> None:
    """Refuse contents of more than `MOST_BYTES`; return nothing otherwise.

    Examples
    --------
    >>> check_size(1000, "run.npz")
    """
    if size > MOST_BYTES:
        raise ValueError(
            f"{source} holds more than 1 GiB, the most that pmsym unpacks. Save the one series "
            "that you need in a file of its own."
        )


def read_raw(stream: IO[bytes], source: str) -> Arrays:
    r"""Return a stream's bytes, one to a symbol, as an array with no name.

    Examples
    --------
    >>> import io
    >>> read_raw(io.BytesIO(b"\0\1\1"), "run.bin")
    {'': array([0, 1, 1], dtype=uint8)}
    """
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
    """Return the array of a ``.npy`` stream, with no name, or its fields under theirs.

    Examples
    --------
    >>> import io
    >>> np.save(file := io.BytesIO(), [0, 1])
    >>> read_npy(io.BytesIO(file.getvalue()), "run.npy")
    {'': array([0, 1])}
    """
    shape, fortran, dtype = _npy_header(stream, source)
    check_count(max(shape, default=1), source)
    size = math.prod(shape) * dtype.itemsize
    check_size(size // 2, source)
    plain = dtype.kind in "biufUV" and not dtype.hasobject and dtype.itemsize
    if not plain or len(data := stream.read(size)) < size:
        raise ValueError(
            f"{source} is cut short or holds no plain array. Save one column of numbers."
        )
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    return {name: array[name] for name in dtype.names} if dtype.names else {"": array}


def _npy_header(stream: IO[bytes], source: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    try:
        first = npy.read_magic(stream) == (1, 0)
        return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    except ValueError:
        raise ValueError(f"{source} is a damaged .npy file. Save it again.") from None


def read_npz(archive: zipfile.ZipFile, source: str) -> Arrays:
    """Return the plain arrays of a ``.npz`` archive, by name. Pickled ones are never opened.

    Examples
    --------
    >>> import io
    >>> np.savez(file := io.BytesIO(), b=[0, 1])
    >>> read_npz(zipfile.ZipFile(file), "run.npz")
    {'b': array([0, 1])}
    """
    arrays = {}
    for member in archive.namelist():
        with archive.open(member) as stream:
            if _npy_header(stream, source)[2].kind in "biufU":
                stream.seek(0)
                arrays[member.removesuffix(".npy")] = read_npy(stream, source)[""]
    return arrays


def read_mat(file: IO[bytes], source: str) -> Arrays:
    """Return the real arrays of a MATLAB file of any version, by name: ``a.b`` inside a struct.

    Examples
    --------
    >>> import io, scipy.io
    >>> scipy.io.savemat(file := io.BytesIO(), {"run": {"u": [0.8, 0.2]}})
    >>> read_mat(file, "run.mat")
    {'run.u': array([0.8, 0.2])}
    """
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(file)[0] == 2:
        return _read_hdf5_mat(file, source)
    shapes = [shape for _, shape, _ in whosmat(file)]
    check_count(max((max(shape, default=1) for shape in shapes), default=0), source)
    check_size(8 * sum(map(math.prod, shapes)), source)
    return dict(_fields(loadmat(file, simplify_cells=True), ""))


def _fields(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _fields(inner, f"{name}.{key}" if name else key)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield name, value


def _read_hdf5_mat(file: IO[bytes], source: str) -> Arrays:
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC
        kept = not name.startswith("#") and "MATLAB_empty" not in item.attrs
        if isinstance(item, h5py.Dataset) and numeric and kept and item.dtype.kind in "biuf":
            found[name.replace("/", ".")] = item

    with h5py.File(file, "r") as root:
        root.visititems(visit)
        check_count(max((max(item.shape, default=1) for item in found.values()), default=0), source)
        check_size(sum(item.nbytes for item in found.values()), source)
        return {name: np.asarray(item).T for name, item in found.items()}


def read_sound(file: IO[bytes], source: str) -> Arrays:
    """Return the samples of a WAV file, a column to a channel, with full scale at ±1.

    Examples
    --------
    >>> import io, scipy.io.wavfile
    >>> scipy.io.wavfile.write(file := io.BytesIO(), 8000, np.int16([16384, -8192]))
    >>> read_sound(io.BytesIO(file.getvalue()), "run.wav")
    {'': array([ 0.5 , -0.25])}
    """
    import soundfile

    head = file.read(8)
    promised = int.from_bytes(head[4:], "little")
    # A program that writes to a pipe cannot know the size, and puts a vast one.
    if head.startswith(b"RIFF") and file.seek(0, 2) < promised < 0x7FFF0000:
        warnings.warn(f"{source} is cut short. The samples that it has are read.", stacklevel=2)
    file.seek(0)
    with soundfile.SoundFile(file) as sound:
        check_count(sound.frames, source)
        check_size(8 * sound.frames * sound.channels, source)
        return {"": sound.read()}
