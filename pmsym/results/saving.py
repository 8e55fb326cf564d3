"""Where each part of a result stands in its file."""

import os
from typing import Any

import numpy as np
import xarray as xr

from pmsym._compat.traces import groups_of, make_trace
from pmsym.maps import Map
from pmsym.maps.catalogue import describe, rebuild
from pmsym.readings import Reading
from pmsym.readings.catalogue import describe_reading, rebuild_reading
from pmsym.results import storage
from pmsym.results.result import OPTIONAL, Result
from pmsym.results.saved_map import difference, fingerprint
from pmsym.signals.return_maps import ReturnMap
from pmsym.system.initial import Initial

_HEADER = ("parameters", "admissible", "warnings", "notes", "settings", "seed")


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Do the work of `Result.save`."""
    header = {key: getattr(result, key) for key in _HEADER + OPTIONAL}
    map = result.map if isinstance(result.map, Map) else None
    header |= {"map": map and describe(map), "levels": len(result.levels)}
    header["map_fingerprint"] = fingerprint(map) if map else result.map_fingerprint
    groups = groups_of(result.idata)
    header["trace_groups"] = list(groups)
    for k, level in enumerate(result.levels, 1):
        groups |= {f"level{k}_{name}": group for name, group in groups_of(level).items()}
    kind: Any = np.float32 if result.symbols.dtype.kind == "f" else np.int8
    kind = kind if result.noun == "symbols" else float
    data = groups["data"] = xr.Dataset({"symbols": ("position", result.symbols.astype(kind))})
    if result.wrong_probability is not None:
        data["wrong_probability"] = "position", result.wrong_probability
    if initial := result.initial:
        data["initial"] = "node", initial.log_densities
        header["initial"] = initial.lower, initial.upper, initial.width
    if result.robust_draws is not None:
        groups["robust"] = result.robust_draws
    if result.backward is not None:
        groups["backward"] = result.backward
    if found := result.return_map:
        data["series"] = "position", found.values
        header["series"] = {**result.to_dict()["series"], "warnings": found.warnings}
    storage.write(path, header, groups)


def load(
    path: str | os.PathLike[str], map: Map | None = None, reading: Reading | None = None
) -> Result:
    """Open what `Result.save` wrote, and return it as a `Result`.

    Pass `map` or `reading` to restore a `CustomMap` or a `CustomReading`, which forecasts and some
    plots need. A damaged file, or a map or reading that is not the file's, raises `ValueError`.

    Examples
    --------
    >>> import tempfile, pmsym
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pmsym.estimate("0110101", random_seed=7, sigma=0).save(f"{folder}/fit.nc")
    ...     loaded = pmsym.load(f"{folder}/fit.nc")
    >>> loaded.seed, loaded.map
    (7, Quadratic())
    """
    header, groups = storage.read(path)
    data = {name: array.values for name, array in groups["data"].items()}
    symbols = data["symbols"]
    levels = [
        make_trace({n.removeprefix(prefix): g for n, g in groups.items() if n.startswith(prefix)})
        for prefix in (f"level{k + 1}_" for k in range(header["levels"]))
    ]
    header["admissible"] = header["admissible"] and tuple(header["admissible"])
    result = Result(
        symbols=symbols.astype(float if symbols.dtype.kind == "f" else np.int64),
        map=header["map"] and rebuild(header["map"]),
        map_fingerprint=header.get("map_fingerprint"),
        groups={name: groups[name] for name in header["trace_groups"]},
        levels=levels,
        backward=groups.get("backward"),
        wrong_probability=data.get("wrong_probability"),
        return_map=ReturnMap(data["series"], **header["series"]) if "series" in header else None,
        reading=rebuild_reading(header["settings"].get("reading")),
        robust_draws=groups.get("robust"),
        **{key: header[key] for key in _HEADER + OPTIONAL if key in header},
    )
    if "initial" in header:
        lower, upper, width = header["initial"]
        result.initial = Initial(lower, upper, data["initial"], width)
    if reading is not None:
        if not isinstance(reading, Reading) or describe_reading(reading) != result.settings.get(
            "reading"
        ):
            raise ValueError(f"{path} was not fitted with this reading. Give its own, or none.")
        result.reading = reading
    if map is not None:
        if not isinstance(map, Map):
            raise ValueError(f"map must be the map object that was fitted, not {map!r}.")
        if cause := difference(result, map):
            raise ValueError(
                f"{path} was not fitted with this map: {cause}. Give the file's "
                f"{result.settings['map']} map, or leave map out."
            )
        result.map = map
    return result
