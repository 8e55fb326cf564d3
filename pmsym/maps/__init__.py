"""Maps: the deterministic part g of the transition y_i = g(θ, y_{i−1}) + σ·ε_i."""

import importlib
from typing import Any

from pmsym.maps.base import Map
from pmsym.maps.custom import CustomMap
from pmsym.maps.parabolas import Henon, Logistic, Quadratic
from pmsym.maps.piecewise_linear import Multiplier, Shift, SkewTent
from pmsym.maps.polynomial import Polynomial
from pmsym.maps.power import Power
from pmsym.maps.ricker import Ricker

_REEXPORTED = {
    "Cells": "pmsym.system.sites",
    "Partition": "pmsym.readings",
    "Sites": "pmsym.system.sites",
    "System": "pmsym.system",
}
__all__ = [
    "CustomMap",
    "Henon",
    "Logistic",
    "Map",
    "Multiplier",
    "Polynomial",
    "Power",
    "Quadratic",
    "Ricker",
    "Shift",
    "SkewTent",
]
__all__ += _REEXPORTED


def __getattr__(name: str) -> Any:
    # Programs import these from here, though they live in the layers above the maps.
    if name in _REEXPORTED:
        return getattr(importlib.import_module(_REEXPORTED[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
