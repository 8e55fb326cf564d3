"""The variables of MATLAB's files, and of Octave's text files.

A struct's field is named ``a.b``, and a cell ``a{1}``.
"""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from pmsym.files.tables.binary import MOST_BYTES, Arrays, check_size
from pmsym.files.tokens import check_count

_NUMERIC = re.compile(r"double|single|logical|u?int\d+")
#: A larger cell array is no set of series, but text or one value to a cell.
_MOST_CELLS = 200


def read_mat(file: IO[bytes], source: str) -> Arrays:
    """Give the variables of a MATLAB file of any version."""
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(file)[0] == 2:
        return _read_hdf5(file, source)
    with contextlib.suppress(TypeError):  # SciPy cannot list an object, such as a datetime.
        _check([shape for _, shape, kind in whosmat(file) if kind != "sparse"], source)
    with warnings.catch_warnings(action="ignore"):
        return dict(_fields(loadmat(file, simplify_cells=True), ""))


def _check(shapes: list[tuple[int, ...]], source: str) -> None:
    check_count(max((max(shape, default=1) for shape in shapes), default=0), source)
    check_size(8 * sum(map(math.prod, shapes)), source)


def _fields(value: Any, name: str) -> Iterator[tuple[str, np.ndarray | str]]:
    kind = value.dtype.kind if isinstance(value, np.ndarray) else "O" * isinstance(value, list)
    if kind == "O" and len(value) > 2 and all(isinstance(cell, str) for cell in value):
        yield name, np.array(list(value))
    elif isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _fields(inner, f"{name}.{key}" if name else key)
    elif (
        kind == "O"
        and len(cells := list(np.ravel(value) if isinstance(value, np.ndarray) else value))
        <= _MOST_CELLS
        and not all(map(np.isscalar, cells))
    ):
        for k, inner in enumerate(cells, 1):
            yield from _fields(inner, f"{name}{{{k}}}")
    elif kind == "V" and "s0" in value.dtype.names:
        yield value["s0"].item().decode(), value["s2"].item().decode()  # Its name, and its class.
    elif not np.isscalar(value):
        other = "cell array" if kind == "O" else "complex or sparse array"
        yield name, value if kind in ("b", "i", "u", "f") else "text" if kind == "U" else other


def _read_hdf5(file: IO[bytes], source: str) -> Arrays:
    import h5py

    found: dict[str, Any] = {}

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if name.startswith("#") or kind in ("", "struct") or "MATLAB_empty" in item.attrs:
            return
        if kind == "cell" and item.size <= _MOST_CELLS:
            for k, reference in enumerate(item[()].ravel(), 1):
                visit(f"{name}{{{k}}}", item.file[reference])
            return
        real = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
        found[name.replace("/", ".")] = item if real and _NUMERIC.fullmatch(kind) else kind

    with h5py.File(file, "r") as root:
        root.visititems(visit)
        _check([item.shape for item in found.values() if not isinstance(item, str)], source)
        return {k: x if isinstance(x, str) else np.asarray(x).T for k, x in found.items()}


def read_octave(stream: IO[bytes], source: str) -> Arrays:
    """Give the variables of what Octave's ``save`` writes by default."""
    check_size(len(data := stream.read(MOST_BYTES + 1)), source)
    arrays: Arrays = {}
    parts = re.split(r"(?m)^[#%] name: (\S+)\s*$", data.decode(errors="replace"))
    for name, part in zip(parts[1::2], parts[2::2], strict=True):
        keys = dict(re.findall(r"(?m)^[#%] (\w+): *(.*\S)", part))
        kind, words = (
            keys.get("type", ""),
            re.sub(r"(?m)^[#%].*", "", part).replace("NA", "NaN").split(),
        )
        name = f"{name.strip('<>')}{{{len(arrays)}}}" if name in arrays or name[0] == "<" else name
        if not re.fullmatch(
            r"(global )?((float|bool|u?int\d+) )?(matrix|scalar|bool)|(double_)?range", kind
        ):
            arrays[name] = kind
            continue
        values = np.array(words, dtype=float)
        if "range" in kind:
            check_count(count := int((values[1] - values[0]) / values[2] + 1e-9) + 1, source)
            values = values[0] + values[2] * np.arange(count)
        elif dimensions := int(keys.get("ndims", 0)):
            values = values[dimensions:].reshape(values[:dimensions].astype(int), order="F")
        elif "rows" in keys:
            values = values.reshape(int(keys["rows"]), int(keys["columns"]))
        arrays[name] = values
    return arrays
