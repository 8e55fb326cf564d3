"""The saved file: NetCDF groups, under a root whose attributes hold everything else as JSON.

ArviZ reads only one level of groups, so they all stand at the top, with prefixed names.
"""

import json
import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from pmsym import __version__
from pmsym._files import replacing

FORMAT_VERSION = 1


def write(
    path: str | os.PathLike[str], header: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    """Write the file whole, or leave what was there."""
    attributes = {key: json.dumps(item) for key, item in header.items()}
    stamps = {"format_version": FORMAT_VERSION, "pmsym_version": __version__}
    root = xr.Dataset(attrs={**stamps, **attributes})
    with replacing(path) as scratch:
        xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(scratch, engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Give the header and the groups, held in memory."""
    if not os.path.isfile(path):
        raise ValueError(f"There is no file {path}. Give the .nc file that a fit saved.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            attributes = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(
            f"{path} is damaged or is not NetCDF. Give a file that a fit saved."
        ) from error
    version = attributes.pop("format_version", None)
    if attributes.pop("pmsym_version", None) is None or version is None:
        raise ValueError(f"{path} was not saved by pmsym. Open a plain trace with ArviZ.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this pmsym reads up to {FORMAT_VERSION}. "
            "Upgrade pmsym."
        )
    return {str(key): json.loads(text) for key, text in attributes.items()}, groups
