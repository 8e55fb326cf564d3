"""Converting a `Result` to and from the header and groups of its file.

A file holds no code. A custom map is given again on loading, and checked against a fingerprint.
"""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmsym._compat.traces import groups_of, make_trace
from pmsym.files.clock import Clock
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.exact.admissible import admissible_ends
from pmsym.maps import Map
from pmsym.maps.base import trial_parameters
from pmsym.maps.catalogue import describe
from pmsym.readings import Reading, Symbols
from pmsym.readings.base import is_unknown
from pmsym.readings.catalogue import describe_reading, rebuild_reading
from pmsym.results import storage
from pmsym.results.kinds import kind_of
from pmsym.results.result import OPTIONAL, Result
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System
from pmsym.system.initial import Initial

_HEADER = ("parameters", "admissible", "warnings", "notes", "settings", "seed")


def describe_system(system: System) -> dict[str, Any]:
    """The entries of `Result.settings` from which a known map's system is made again."""
    reading, partition = system.reading, system.partition
    symbols = isinstance(reading, Symbols)
    if partition is not None and isinstance(reading, Symbols):
        partition = reading.stated_cuts
    faults = {
        name: reading.parameters.get(name, 0.0) if symbols else 0.0 for name in Symbols.noises
    }
    return {
        "map": system.map.name,
        "cuts": "auto" if partition == ["auto"] else partition,
        "first_symbol": system.first_symbol,
        "clip": bool(system.clip),
        **{name: "auto" if is_unknown(setting) else setting for name, setting in faults.items()},
        "reading": None if symbols else describe_reading(reading),
        "y0": system.y0,
    }


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result to one NetCDF file, for `Result.save`."""
    header = {key: getattr(result, key) for key in _HEADER + OPTIONAL}
    map = result.map if isinstance(result.map, Map) else None
    header |= {"map": map and describe(map), "levels": len(result.levels)}
    header["map_fingerprint"] = fingerprint(map) if map else result.map_fingerprint
    header |= {"column": result.column, "clock": result.clock and dataclasses.asdict(result.clock)}
    header["sites"] = {
        name: [length, clock and dataclasses.asdict(clock)]
        for name, (length, clock) in result.sites.items()
    }
    groups = groups_of(result.idata)
    header["trace_groups"] = list(groups)
    for k, level in enumerate(result.levels, 1):
        groups |= {f"level{k}_{name}": group for name, group in groups_of(level).items()}
    dtype: Any = np.float32 if result.symbols.dtype.kind == "f" else np.int8
    dtype = dtype if result.noun == "symbols" else float
    dimensions = ("position", "variable")[: result.symbols.ndim]
    data = groups["data"] = xr.Dataset({"symbols": (dimensions, result.symbols.astype(dtype))})
    if result.wrong_probability is not None:
        data["wrong_probability"] = "position", result.wrong_probability
    if initial := result.initial:
        data["initial"] = "node", initial.log_densities
        header["initial"] = initial.lower, initial.upper, initial.width
    if result.robust_draws is not None:
        groups["robust"] = result.robust_draws
    if result.system_draws is not None:
        groups["system"] = result.system_draws
    if _needs_labels(result):
        data["labels"] = "position", _in_utc(result.labels)
    if result.backward is not None:
        groups["backward"] = result.backward
    if return_map := result.return_map:
        data["series"] = "position", return_map.values
        header["series"] = {**result.to_dict()["series"], "warnings": return_map.warnings}
    storage.write(path, header, groups)


def _needs_labels(result: Result) -> bool:
    """Whether only the data's labels can say which values of a covariate are its future."""
    labels = result.labels
    plain = labels is not None and (
        labels.dtype.kind == "M"
        or (isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf")
    )
    return plain and result.times is None and result.noun != "symbols"


def _in_utc(labels: Any) -> np.ndarray:
    """NetCDF has no time zones, so zoned labels are kept in UTC. The clock keeps their zone."""
    return np.asarray(labels.tz_convert(None) if getattr(labels, "tz", None) else labels)


def _saved_labels(values: np.ndarray, clock: Clock | None) -> pd.Index:
    if clock is not None and clock.zone and values.dtype.kind == "M":
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(clock.zone)
    return pd.Index(values)


def load(
    path: str | os.PathLike[str],
    map: Map | None = None,
    reading: Reading | None = None,
    *,
    model: Any = None,
) -> Result:
    """Open a result that `Result.save` wrote.

    Parameters
    ----------
    path
        The NetCDF file.
    map, reading
        The `CustomMap` or `CustomReading` that was fitted. A file holds no code, and forecasts and
        some plots need it.
    model
        For a result of `pmsym.assess`, its PyMC model, which restores any code.

    Returns
    -------
    Result

    Raises
    ------
    ValueError
        If the file is damaged, or the map, reading or model is not the one that was fitted.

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
    clock = Clock(**header["clock"]) if header.get("clock") else None
    result = Result(
        symbols=symbols.astype(float if symbols.dtype.kind == "f" else np.int64),
        map=kind_of(header["settings"]).saved_map(header),
        map_fingerprint=header.get("map_fingerprint"),
        groups={name: groups[name] for name in header["trace_groups"]},
        levels=levels,
        backward=groups.get("backward"),
        wrong_probability=data.get("wrong_probability"),
        return_map=ReturnMap(data["series"], **header["series"]) if "series" in header else None,
        reading=rebuild_reading(header["settings"].get("reading")),
        robust_draws=groups.get("robust"),
        system_draws=groups.get("system"),
        labels=_saved_labels(data["labels"], clock) if "labels" in data else None,
        column=header.get("column"),
        clock=clock,
        sites={k: (n, x and Clock(**x)) for k, (n, x) in header.get("sites", {}).items()},
        **{key: header[key] for key in _HEADER + OPTIONAL if key in header},
    )
    if "initial" in header:
        lower, upper, width = header["initial"]
        result.initial = Initial(lower, upper, data["initial"], width)
    if reading is not None:
        # Compare with the rebuilt reading, which has any defaults newer than the file.
        saved = (
            describe_reading(result.reading) if result.reading else result.settings.get("reading")
        )
        if not isinstance(reading, Reading) or describe_reading(reading) != saved:
            raise ValueError(f"{path} was not fitted with this reading. Give its own, or none.")
        result.reading = reading
    if map is not None and not (result.map is not None and map == result.map):
        if not isinstance(map, Map) or not result.kind.has_known_map(result):
            raise ValueError(
                f"map must be the map object that was fitted, and {path} was not fitted with "
                f"{map!r}. Leave map out."
            )
        if cause := difference(result, map):
            raise ValueError(
                f"{path} was not fitted with this map: {cause}. Give the file's "
                f"{result.settings['map']} map, or leave map out."
            )
        result.map = map
    return result if model is None else result.with_model(model)


def fingerprint(map: Map, like: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """JSON that identifies a map without its code: its metadata, and its values on a grid.

    The grid is that of the fingerprint `like`, if one is given.
    """
    thetas = like["thetas"] if like else trial_parameters(map.bounds)[::6].tolist()
    # Uneven steps, since different maps often agree at the round fractions of their domain.
    states = like["states"] if like else np.interp(np.arange(32) * 0.618 % 1, (0, 1), map.domain)
    return {
        "parameters": [[name, *ends] for name, ends in map.parameters.items()],
        "state": map.state,
        "domain": list(map.domain),
        "lags": map.lags.tolist(),
        "thetas": thetas,
        "states": list(states),
        "values": [map.values(np.array(theta), np.array(states)).tolist() for theta in thetas],
    }


def difference(result: Result, map: Map) -> str | None:
    """How `map` differs from the map of a result that was just loaded; None if it does not."""
    saved = result.map_fingerprint or (isinstance(result.map, Map) and fingerprint(result.map))
    if not saved:
        return _difference_in_format_1(result, map)
    given = fingerprint(map)
    for key in ("parameters", "state", "domain", "lags"):
        if given[key] != saved[key]:
            return f"it has {key} {given[key]}, and the file has {saved[key]}"
    # Another machine's mathematical library may round otherwise.
    values = fingerprint(map, saved)["values"]
    same = np.allclose(values, saved["values"], rtol=0, atol=1e-12 * map.scale, equal_nan=True)
    return None if same else "its function gives other values"


def _difference_in_format_1(result: Result, map: Map) -> str | None:
    """The same for a file with no fingerprint, by the map's names, draws and admissible range."""
    settings, posterior = result.settings, result.groups["posterior"]
    if describe(map) or map.name != settings["map"]:
        return f"it is {map!r}, and the file's is a custom map called {settings['map']}"
    names = [n for n in result.parameters if n not in ("sigma", "flip_rate", f"{map.state}0")]
    if names != list(map.parameters):
        return f"it has parameters {list(map.parameters)}, and the file has {names}"
    for name, (lower, upper) in map.parameters.items():
        if name not in posterior or ((posterior[name] < lower) | (posterior[name] > upper)).any():
            return f"its range of {name} does not hold the file's draws"
    if result.admissible:
        system = dataclasses.replace(result, map=map).system
        try:
            ends = admissible_ends(ExactLikelihood(system, system.reading.check(result.symbols)))
        except ValueError:
            return "none of its orbits spells the file's symbols"
        if np.abs(np.array(ends) - result.admissible).max() > 1e-9 * np.ptp(map.bounds):
            return "it gives the file's symbols another admissible range"
    return None
