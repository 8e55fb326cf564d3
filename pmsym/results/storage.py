"""The saved file: NetCDF groups, under a root whose attributes hold everything else as JSON.

ArviZ reads only one level of groups, so they all stand at the top, with prefixed names. The
attribute `checksums` lists all that was written, so a new key or group needs no change here.
"""

import contextlib
import io
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import xarray as xr

from pmsym import __version__
from pmsym._common import replacing
from pmsym.files.clock import time_coordinate
from pmsym.results.checksums import check_heaps, digests, with_fletcher

FORMAT_VERSION = 4
#: The groups of a user's trace that a result keeps.
_TRACE_GROUPS = (
    *("posterior", "sample_stats", "observed_data", "constant_data", "log_likelihood"),
    *("log_prior", "posterior_predictive", "prior", "prior_predictive", "predictions"),
)

_FORMAT_1_KEYS = (
    *("parameters", "admissible", "warnings", "notes", "settings", "seed"),
    *("map", "levels", "trace_groups"),
)


def storable(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """ArviZ's groups of a user's trace, with whatever NetCDF cannot hold turned into text."""
    return {name: _storable(group) for name, group in groups.items() if name in _TRACE_GROUPS}


def _storable(group: xr.Dataset) -> xr.Dataset:
    stacked = [name for name in group.dims if isinstance(group.indexes.get(name), pd.MultiIndex)]
    group = group.reset_index(stacked).copy()
    for name, variable in list(group.variables.items()):
        if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind == "O":
            labels = pd.Index(np.ravel(variable.values).tolist(), name=name, tupleize_cols=False)
            timed = isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex)
            values = time_coordinate(labels)[0] if timed else np.array(list(map(str, labels)))
            group[name] = variable.dims, values.reshape(variable.shape)
    holders: list[Any] = [group, *group.variables.values()]
    for holder in holders:
        plain = (str, int, float, np.number)
        holder.attrs = {
            key: item if isinstance(item, plain) and not isinstance(item, bool) else str(item)
            for key, item in holder.attrs.items()
        }
    return group


def write(
    path: str | os.PathLike[str], header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    """Write the file atomically: after a failure, any earlier file is unchanged."""
    root = xr.Dataset(attrs={key: json.dumps(item) for key, item in header.items()})
    nodes = {"/": root, **groups}
    checksums = json.dumps({name: digests(group) for name, group in nodes.items()})
    root.attrs.update(format_version=FORMAT_VERSION, pmsym_version=__version__, checksums=checksums)
    # HDF5 crashes the process after a failed write, so the file is built in memory.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        for name, group in nodes.items():
            target = file if name == "/" else file.create_group(name)
            # `to_netcdf` would take a lock from any Dask cluster, which a dead worker never frees.
            with_fletcher(group).dump_to_store(xr.backends.H5NetCDFStore(target, lock=False))
    with replacing(path) as scratch:
        scratch.write_bytes(image.getvalue())


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """The header and the groups that `write` was given, verified and loaded into memory."""
    if not os.path.isfile(path):
        raise ValueError(f"There is no file {path}. Give the .nc file that a fit saved.")
    # xarray loads coordinates as it opens a file, and a foreign file's may not fit in memory.
    with _reading(path), h5py.File(path) as file:
        stamp = np.ravel(file.attrs.get("format_version") if "pmsym_version" in file.attrs else [])
    if stamp.size != 1 or stamp.dtype.kind not in "iu":
        raise ValueError(f"{path} was not saved by pmsym. Open a plain trace with ArviZ.")
    if (version := stamp.item()) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this pmsym reads up to {FORMAT_VERSION}. "
            "Upgrade pmsym."
        )
    with _reading(path):
        check_heaps(path)
    # Given a name, xarray would keep a damaged file open, and read that again once it is mended.
    with _reading(path), open(path, "rb") as raw, xr.open_datatree(raw, engine="h5netcdf") as tree:
        root = xr.Dataset(attrs=tree.attrs)
        listed = _format_1_contents(root) if version == 1 else json.loads(root.attrs["checksums"])
        groups = {n: node.to_dataset().load() for n, node in tree.children.items() if n in listed}
    for name, expected in listed.items():
        _verify(path, name, root if name == "/" else groups.get(name), expected)
    with _reading(path):
        header = {key[1:]: json.loads(root.attrs[key[1:]]) for key in listed["/"]}
    return header, groups


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report any failure to parse the file as a `ValueError` that says it is damaged."""
    try:
        yield
    except (PermissionError, BlockingIOError, MemoryError):
        raise
    except Exception as error:  # Damage comes out of HDF5 and its wrappers as errors of any kind.
        raise ValueError(
            f"{path} is damaged or is not NetCDF-4. Give a file that a fit saved."
        ) from error


def _verify(
    path: str | os.PathLike[str], name: str, group: xr.Dataset | None, expected: Mapping[str, Any]
) -> None:
    """Refuse a group that lacks an `expected` entry or fails its checksum. None matches any."""

    def refuse(fault: str) -> NoReturn:
        raise ValueError(
            f"{path} is damaged or was edited: {fault}. Restore it from a copy, or fit again."
        )

    if group is None:
        refuse(f"the group {name} is missing")
    actual = digests(group)
    location = "the header" if name == "/" else f"the group {name}"
    for key, digest in expected.items():
        if key not in actual:
            refuse(f"{key.removeprefix('@')} is missing from {location}")
        if digest not in (None, actual[key]):
            refuse(f"{key.removeprefix('@')} in {location} fails its checksum")


def _format_1_contents(root: xr.Dataset) -> dict[str, dict[str, None]]:
    """The entries that a file of format 1 must hold, by group. That format has no checksums."""
    keys = [*_FORMAT_1_KEYS, *({"series"} & set(root.attrs))]
    names = json.loads(root.attrs.get("trace_groups", "[]"))
    for k in range(json.loads(root.attrs.get("levels", "0"))):
        names += [f"level{k + 1}_posterior", f"level{k + 1}_zoom", "backward"]
    return {
        "/": {f"@{key}": None for key in keys},
        **{name: {} for name in names},
        "posterior": dict.fromkeys(json.loads(root.attrs.get("parameters", "{}"))),
        "data": dict.fromkeys(["symbols", *({"series"} & set(keys))]),
    }
