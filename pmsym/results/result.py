"""The result of a fit."""

import functools
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pmsym._notices import Notice
from pmsym._typing import Floats, Integers
from pmsym.maps import Map
from pmsym.maps.catalogue import describe, rebuild
from pmsym.readings import Partition
from pmsym.results import storage
from pmsym.results.saved_map import difference, fingerprint
from pmsym.results.table import Summary, summarise
from pmsym.results.traces import Groups, Trace, groups_of, make_trace
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System

_HEADER = ("parameters", "admissible", "warnings", "notes", "settings", "seed")


@dataclass(eq=False, repr=False)
class Result:
    """What `pmsym.estimate` and `pmsym.load` return: a posterior, its summary and its warnings.

    Attributes
    ----------
    symbols
        The symbols that were fitted.
    map
        The map; None for a `CustomMap` loaded from a file, which holds no code.
    parameters
        For each parameter and the initial condition: `mode`, `mean`, `sd`, `median`, `lower`,
        `upper`, `ess` and `r_hat`, with None for what does not apply.
    admissible
        The range of θ that has an exact orbit, where that applies.
    warnings
        Each with a `code` and a `message`.
    notes
        What a reader of the table should know besides.
    settings
        What the fit used, defaults filled in.
    seed
        The seed that repeats the fit.
    groups
        The groups of `idata`, as xarray datasets.
    levels
        The trace of each level of the zoom.
    backward
        What `pmsym.backward_map` gave.
    wrong_probability
        With a flip rate, the probability that each symbol is wrong.
    return_map
        If the symbols came from a series, how.
    map_fingerprint
        In a result that was loaded, what its file knows the map by.

    Examples
    --------
    >>> import pmsym
    >>> result = pmsym.estimate(pmsym.simulate(-1.8, 0.3, 500).symbols, 1, sigma=0)
    >>> round(result.parameters["theta"]["mean"], 1)
    -1.8
    """

    symbols: Integers | Floats
    map: Map | None
    parameters: dict[str, dict[str, Any]]
    admissible: tuple[float, float] | None
    warnings: list[Notice]
    notes: list[str]
    settings: dict[str, Any]
    seed: int
    groups: Groups
    levels: list[Trace] = field(default_factory=list)
    backward: xr.Dataset | None = None
    wrong_probability: Floats | None = None
    return_map: ReturnMap | None = None
    map_fingerprint: dict[str, Any] | None = None

    @functools.cached_property
    def idata(self) -> Trace:
        """The posterior's trace."""
        return make_trace(self.groups)

    @property
    def system(self) -> System:
        """The map with its partition."""
        if self.map is None:
            raise ValueError("A file holds no code for a CustomMap. Use pmsym.load(path, map=...).")
        cuts, first = self.settings["cuts"], self.settings["first_symbol"]
        return System(self.map, cuts and Partition(cuts), first, self.settings["clip"])

    @property
    def wrong_symbols(self) -> list[int]:
        """The positions, from 1, of the symbols that are more likely wrong than right."""
        if self.wrong_probability is None:
            return []
        return (np.flatnonzero(self.wrong_probability > 0.5) + 1).tolist()

    def to_dict(self) -> dict[str, Any]:
        """Give what ``pmsym fit --json`` prints."""
        report = {
            "n": len(self.symbols),
            "map": self.settings["map"],
            "admissible": self.admissible and list(self.admissible),
            "parameters": self.parameters,
            "warnings": self.warnings,
        }
        if self.wrong_probability is not None:
            report["wrong_symbols"] = self.wrong_symbols
        if found := self.return_map:
            report["series"] = {
                key: getattr(found, key) for key in ("threshold", "orientation", "scatter")
            }
        return report

    def summary(self) -> Summary:
        """Give the table, with as many digits as the uncertainty supports."""
        title = f"{len(self.symbols):,} symbols, {self.settings['map']} map"
        return summarise(title, self.parameters, self.notes, self.warnings)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one NetCDF file, which ArviZ and xarray can open too.

        Returns nothing. If the file cannot be written whole, an `OSError` says why, and any
        earlier file stays as it was.

        Examples
        --------
        >>> import pathlib, tempfile, pmsym
        >>> result = pmsym.estimate("1011010111", 1, sigma=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(path := pathlib.Path(folder, "fit.nc"))
        ...     print([file.name for file in path.parent.iterdir()])
        ['fit.nc']
        """
        header = {key: getattr(self, key) for key in _HEADER}
        header |= {"map": self.map and describe(self.map), "levels": len(self.levels)}
        header["map_fingerprint"] = fingerprint(self.map) if self.map else self.map_fingerprint
        groups = groups_of(self.idata)
        header["trace_groups"] = list(groups)
        for k, level in enumerate(self.levels, 1):
            groups |= {f"level{k}_{name}": group for name, group in groups_of(level).items()}
        kind = np.float32 if self.symbols.dtype.kind == "f" else np.int8
        data = groups["data"] = xr.Dataset({"symbols": ("position", self.symbols.astype(kind))})
        if self.wrong_probability is not None:
            data["wrong_probability"] = "position", self.wrong_probability
        if self.backward is not None:
            groups["backward"] = self.backward
        if found := self.return_map:
            data["series"] = "position", found.values
            header["series"] = {**self.to_dict()["series"], "warnings": found.warnings}
        storage.write(path, header, groups)


def load(path: str | os.PathLike[str], map: Map | None = None) -> Result:
    """Open what `Result.save` wrote, and return it as a `Result`.

    Pass `map` to restore a `CustomMap`, which some plots need. A damaged file, or a map that is
    not the file's, raises `ValueError`.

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
        **{key: header[key] for key in _HEADER},
    )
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
