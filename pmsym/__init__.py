"""Recover a chaotic map's parameter and initial condition from the symbols of its orbit.

Each name is imported on first use, so that the command starts without waiting for PyMC.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmsym import plots
    from pmsym.likelihood import admissible_range, log_likelihood
    from pmsym.maps import CustomMap, Henon, Logistic, Map, Partition, Polynomial, Power, Quadratic
    from pmsym.model import BackwardSlice, CensoredOrbit, Itinerary, OrbitSlice, ParameterGibbs
    from pmsym.pipeline.backward import backward_map
    from pmsym.pipeline.batch import estimate_many
    from pmsym.pipeline.estimate import estimate
    from pmsym.pipeline.polish import polish
    from pmsym.pipeline.zoom import zoom
    from pmsym.results.result import Result, load
    from pmsym.simulation import simulate
    from pmsym.symbols.entropy import entropy_partition
    from pmsym.symbols.reader import read_series, read_symbols
    from pmsym.symbols.signals import return_map, symbolize

__version__ = "0.1.0"

_HOMES = {
    "likelihood": "admissible_range log_likelihood",
    "maps": "CustomMap Henon Logistic Map Partition Polynomial Power Quadratic",
    "model": "BackwardSlice CensoredOrbit Itinerary OrbitSlice ParameterGibbs",
    "pipeline.backward": "backward_map",
    "pipeline.batch": "estimate_many",
    "pipeline.estimate": "estimate",
    "pipeline.polish": "polish",
    "pipeline.zoom": "zoom",
    "results.result": "Result load",
    "simulation": "simulate",
    "symbols.entropy": "entropy_partition",
    "symbols.reader": "read_series read_symbols",
    "symbols.signals": "return_map symbolize",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted([*_MODULES, "plots"])


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("pmsym.plots")
    if name not in _MODULES:
        raise AttributeError(f"module 'pmsym' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pmsym.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
