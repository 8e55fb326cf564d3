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
    """The variables of a MATLAB file of any version."""
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(file)[0] == 2:
        return _read_hdf5(file, source)
    with contextlib.suppress(TypeError):  # SciPy cannot list an object, such as a datetime.
        _check_shapes([shape for _, shape, kind in whosmat(file) if kind != "sparse"], source)
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(file, squeeze_me=True, struct_as_record=False)
    arrays: Arrays = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            arrays.update(_flattened(value, name))
    return arrays


def _check_shapes(shapes: list[tuple[int, ...]], source: str) -> None:
    check_count(max((max(shape, default=1) for shape in shapes), default=0), source)
    check_size(8 * sum(map(math.prod, shapes)), source)


def _flattened(value: Any, name: str) -> Iterator[tuple[str, np.ndarray | str]]:
    """Yield each array inside a variable under its full name, as `Arrays` holds them."""
    from scipy.io import matlab

    kind = value.dtype.kind if isinstance(value, np.ndarray) else ""
    if isinstance(value, matlab.MatlabFunction):
        yield name, "function handle"
    elif isinstance(value, matlab.mat_struct):
        for field in value._fieldnames:
            yield from _flattened(getattr(value, field), f"{name}.{field}")
    elif kind == "O":
        cells = np.ravel(value, order="F").tolist()  # MATLAB counts down the columns.
        if value.ndim == 1 and len(cells) > 2 and all(isinstance(cell, str) for cell in cells):
            yield name, np.array(cells)
        elif len(cells) <= _MOST_CELLS and not all(map(np.isscalar, cells)):
            for k, cell in enumerate(cells, 1):
                yield from _flattened(cell, f"{name}{{{k}}}")
        else:
            yield name, "cell array"
    elif kind == "V" and "s0" in value.dtype.names:
        yield value["s0"].item().decode(), value["s2"].item().decode()  # Its name, and its class.
    elif kind in ("b", "i", "u", "f"):
        yield name, value
    elif not np.isscalar(value):
        yield name, "text" if kind == "U" else "complex or sparse array"


def _read_hdf5(file: IO[bytes], source: str) -> Arrays:
    """The variables of version 7.3, which stores each array transposed."""
    import h5py

    variables: dict[str, Any] = {}
    handles: list[str] = []  # What a function handle has captured is no variable of the file's.

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if name.startswith("#") or kind in ("", "struct") or "MATLAB_empty" in item.attrs:
            return
        if any(name.startswith(f"{handle}/") for handle in handles):
            return
        if kind == "function_handle":
            handles.append(name)
        if kind == "cell" and item.size <= _MOST_CELLS:
            for k, reference in enumerate(item[()].ravel(), 1):
                visit(f"{name}{{{k}}}", item.file[reference])
            return
        real = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
        variables[name.replace("/", ".")] = item if real and _NUMERIC.fullmatch(kind) else kind

    with h5py.File(file, "r") as root:
        root.visititems(visit)
        _check_shapes(
            [item.shape for item in variables.values() if not isinstance(item, str)], source
        )
        return {k: x if isinstance(x, str) else np.asarray(x).T for k, x in variables.items()}


def read_octave(stream: IO[bytes], source: str) -> Arrays:
    """The variables of the text that Octave's ``save`` writes by default."""
    check_size(len(data := stream.read(MOST_BYTES + 1)), source)
    arrays: Arrays = {}
    unread_cells: list[str] = []  # The names of the cells still to come, the next one last.
    parts = re.split(r"(?m)^[#%] name: (\S+)\s*$", data.decode(errors="replace"))
    for name, part in zip(parts[1::2], parts[2::2], strict=True):
        keys = dict(re.findall(r"(?m)^[#%] (\w+): *(.*\S)", part))
        kind = keys.get("type", "")
        words = re.sub(r"(?m)^[#%].*", "", part).replace("NA", "NaN").split()
        if name == "<cell-element>" and unread_cells:
            name = unread_cells.pop()
        elif name in arrays or name[0] == "<":
            name = f"{name.strip('<>')}{{{len(arrays)}}}"
        if kind == "cell" and "rows" in keys:
            size = min(int(keys["rows"]) * int(keys["columns"]), len(parts))
            unread_cells += [f"{name}{{{k}}}" for k in range(size, 0, -1)]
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
