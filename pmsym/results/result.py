"""The result of a fit."""

import functools
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common.arguments import whole_number
from pmsym._common.notices import Notice
from pmsym._common.typing import Floats, Integers, Seed
from pmsym._compat.traces import Groups, Trace, groups_of, make_trace
from pmsym.analysis import forecasts
from pmsym.analysis.fitted import Fitted, check_orbits
from pmsym.maps import Map
from pmsym.maps.catalogue import describe, rebuild
from pmsym.readings import Partition, Reading
from pmsym.readings.catalogue import describe_reading, rebuild_reading
from pmsym.results import storage
from pmsym.results.report import summarise
from pmsym.results.saved_map import difference, fingerprint
from pmsym.results.table import Summary
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System
from pmsym.system.initial import Initial

_HEADER = ("parameters", "admissible", "warnings", "notes", "settings", "seed")
#: What format 1 lacks, and a report leaves out where it is None.
_OPTIONAL = ("robust", "check", "derived", "outlook", "log_evidence")


@dataclass(eq=False, repr=False)
class Result:
    """What `pmsym.estimate` and `pmsym.load` return: a posterior, its summary and its warnings.

    Attributes
    ----------
    symbols
        The symbols that were fitted; with a reading, the values or counts, which are also `data`.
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
    reading, initial
        The reading, unless the data are symbols, and the table of any `init_dist`.
    robust
        The answer that allows for faults, if it was made: `parameters`, with entries as above;
        `explanations`, the probability of `none` and of each fault; each fault's entry in `sizes`;
        `evidence_against_perfect`, a Bayes factor; and `n`, the number of symbols used.
    robust_draws
        Draws from that answer.
    check
        Whether the check of fit `passed`, and its `p_value`.
    derived
        What `pmsym.derive` gives.
    outlook
        The forecast's `horizon`, and for the next five data their `probabilities`, or their
        `median`, `lower` and `upper`.
    log_evidence
        The log marginal likelihood under the fit's priors; None for a map of higher order.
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
    reading: Reading | None = None
    initial: Initial | None = None
    robust: dict[str, Any] | None = None
    robust_draws: xr.Dataset | None = None
    check: dict[str, Any] | None = None
    derived: dict[str, Any] | None = None
    outlook: dict[str, Any] | None = None
    log_evidence: float | None = None
    map_fingerprint: dict[str, Any] | None = None

    @functools.cached_property
    def idata(self) -> Trace:
        """The posterior's trace."""
        return make_trace(self.groups)

    @property
    def system(self) -> System:
        """The map, its reading and its first state."""
        settings = self.settings
        if self.map is None or (settings.get("reading") and self.reading is None):
            raise ValueError(
                "A file holds no code for a CustomMap or a CustomReading. Give it again, with "
                "pmsym.load(path, map=..., reading=...)."
            )
        cuts = (
            settings["cuts"] if settings["cuts"] in (None, "auto") else Partition(settings["cuts"])
        )
        faults = {name: settings.get(name, 0.0) for name in ("flip_rate", "readout_noise")}
        first: dict[str, Any] = {"y0": settings.get("y0"), "init_dist": self.initial}
        return System(
            self.map,
            cuts,
            settings["first_symbol"],
            settings["clip"],
            reading=self.reading,
            **first,
            **faults,
        )

    @property
    def data(self) -> np.ndarray:
        """The same as `symbols`, by a name that suits values and counts too."""
        return self.symbols

    @property
    def noun(self) -> str:
        """What the data are: "symbols", "values" or "counts"."""
        return (self.settings.get("reading") or {"noun": "symbols"})["noun"]

    @property
    def fitted(self) -> Fitted:
        """The system and the data, with the draws of every parameter."""
        system, posterior = self.system, self.groups["posterior"]
        settings = {"sigma": self.settings["sigma"], **system.reading.parameters}
        columns = [posterior[k].values if k in posterior else settings[k] for k in system.names]
        orbits = posterior[system.map.state].values if system.map.state in posterior else None
        whole = orbits is not None and orbits.shape[-1] == len(self.symbols) + system.map.order
        vectors = np.stack(np.broadcast_arrays(*columns), axis=-1).astype(float)
        return Fitted(
            system, system.reading.check(self.symbols), vectors, orbits if whole else None
        )

    def forecast(self, steps: int, random_seed: Seed = None) -> xr.Dataset:
        """Return draws of the next `steps` states and data, as `pmsym.forecast` does.

        By default the fit's own seed is used, so that the draws repeat.

        Examples
        --------
        >>> result = pmsym.estimate("1010111010", 1, sigma=0)
        >>> round(result.forecast(5)["symbols"].sel(step=1).mean().item(), 1)
        1.0
        """
        fitted, steps = self.fitted, whole_number("steps", steps, 1)
        check_orbits(steps, fitted.vectors[..., 0].size)
        rng = np.random.default_rng(self.seed if random_seed is None else random_seed)
        return forecasts.forecast(fitted, steps, rng)

    @property
    def wrong_symbols(self) -> list[int]:
        """The positions, from 1, of the symbols that are more likely wrong than right."""
        if self.wrong_probability is None:
            return []
        return (np.flatnonzero(self.wrong_probability > 0.5) + 1).tolist()

    def to_dict(self) -> dict[str, Any]:
        """Give what ``pmsym fit --json`` prints.

        Returns a dict of plain Python values.

        Examples
        --------
        >>> pmsym.estimate("1010111010", 1, sigma=0, draws=50).to_dict()["n"]
        10
        """
        report = {
            "n": len(self.symbols),
            "map": self.settings["map"],
            "admissible": self.admissible and list(self.admissible),
            "parameters": self.parameters,
            "warnings": self.warnings,
        }
        report |= {key: item for key in _OPTIONAL if (item := getattr(self, key)) is not None}
        if self.wrong_probability is not None:
            report["wrong_symbols"] = self.wrong_symbols
        if found := self.return_map:
            report["series"] = {
                key: getattr(found, key) for key in ("threshold", "orientation", "scatter")
            }
        return report

    def summary(self) -> Summary:
        """Give the table, with as many digits as the uncertainty supports.

        Returns a string, which a notebook shows as a table.

        Examples
        --------
        >>> pmsym.estimate("1010111010", 1, sigma=0, draws=50).summary().splitlines()[0]
        '10 symbols, quadratic map'
        """
        return summarise(self.to_dict(), self.noun, self.notes)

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
        header = {key: getattr(self, key) for key in _HEADER + _OPTIONAL}
        header |= {"map": self.map and describe(self.map), "levels": len(self.levels)}
        header["map_fingerprint"] = fingerprint(self.map) if self.map else self.map_fingerprint
        groups = groups_of(self.idata)
        header["trace_groups"] = list(groups)
        for k, level in enumerate(self.levels, 1):
            groups |= {f"level{k}_{name}": group for name, group in groups_of(level).items()}
        kind: Any = np.float32 if self.symbols.dtype.kind == "f" else np.int8
        kind = kind if self.noun == "symbols" else float
        data = groups["data"] = xr.Dataset({"symbols": ("position", self.symbols.astype(kind))})
        if self.wrong_probability is not None:
            data["wrong_probability"] = "position", self.wrong_probability
        if initial := self.initial:
            data["initial"] = "node", initial.heights
            header["initial"] = initial.lower, initial.upper, initial.width
        if self.robust_draws is not None:
            groups["robust"] = self.robust_draws
        if self.backward is not None:
            groups["backward"] = self.backward
        if found := self.return_map:
            data["series"] = "position", found.values
            header["series"] = {**self.to_dict()["series"], "warnings": found.warnings}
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
        **{key: header[key] for key in _HEADER + _OPTIONAL if key in header},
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
