"""Telling whether the map that is given to `load` is the one that the file was fitted with."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmsym.likelihood import admissible_range
from pmsym.maps import Map
from pmsym.maps.base import trial_parameters
from pmsym.maps.catalogue import describe
from pmsym.results.result import Result


def fingerprint(map: Map, like: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Give JSON that tells maps apart without their code, at the points of `like` if given."""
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
    """Say how `map` differs from the map of a result that was just read, if it does."""
    saved = result.map_fingerprint or (isinstance(result.map, Map) and fingerprint(result.map))
    if not saved:
        return _difference_in_format_1(result, map)
    own = fingerprint(map)
    for key in ("parameters", "state", "domain", "lags"):
        if own[key] != saved[key]:
            return f"it has {key} {own[key]}, and the file has {saved[key]}"
    # Another machine's mathematical library may round otherwise.
    values = fingerprint(map, saved)["values"]
    same = np.allclose(values, saved["values"], rtol=0, atol=1e-12 * map.scale, equal_nan=True)
    return None if same else "its function gives other values"


def _difference_in_format_1(result: Result, map: Map) -> str | None:
    """Go by what such a file holds of a custom map: its names, draws and admissible range."""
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
            ends = admissible_range(
                result.symbols,
                map=map,
                partition=system.partition,
                first_symbol=system.first_symbol,
            )
        except ValueError:
            return "none of its orbits spells the file's symbols"
        if np.abs(np.array(ends) - result.admissible).max() > 1e-9 * np.ptp(map.bounds):
            return "it gives the file's symbols another admissible range"
    return None
