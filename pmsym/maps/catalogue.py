"""Maps by name: for the command line, and for saved results."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pmsym.maps.base import Map
from pmsym.maps.parabolas import Henon, Logistic, Quadratic
from pmsym.maps.piecewise_linear import Multiplier, Shift, SkewTent
from pmsym.maps.polynomial import Polynomial
from pmsym.maps.power import Power
from pmsym.maps.ricker import Ricker

_CLASSES = {
    kind.__name__: kind
    for kind in (Quadratic, Logistic, Henon, Power, Polynomial, Ricker, SkewTent, Shift, Multiplier)
}
_NAMED: dict[str, Callable[[], Map]] = {
    "quadratic": Quadratic,
    "logistic": Logistic,
    "henon": Henon,
    "ricker": Ricker,
    "skew-tent": SkewTent,
    "shift": Shift,
    "multiplier": Multiplier,
    "tent": lambda: Power(1),
    "chebyshev": lambda: Polynomial({"theta": [0, -3, 0, 4]}, {"theta": (0, 1)}, name="chebyshev"),
    "cubic": lambda: Polynomial({"theta": [0, -1, 0, 1]}, {"theta": (1, 4)}, [0, 1], name="cubic"),
}


def named_map(text: str) -> Map:
    """The map for a name, for ``power:P`` or ``ricker:HIGHEST``, or for ``FILE.py:NAME``."""
    if text.lower() in _NAMED:
        return _NAMED[text.lower()]()
    head, _, tail = text.rpartition(":")
    if head in ("power", "ricker") and tail.replace(".", "", 1).isdigit():
        return (Power if head == "power" else Ricker)(float(tail))
    if not head.endswith(".py"):
        raise ValueError(f"Unknown map {text!r}. Use {', '.join(_NAMED)}, power:P or FILE.py:NAME.")
    if not Path(head).is_file():
        raise ValueError(f"There is no file {head}. Check the path after --map.")
    try:
        map = runpy.run_path(head).get(tail)
    except Exception as error:
        raise ValueError(f"Running {head} failed with {type(error).__name__}: {error}") from error
    if not isinstance(map, Map):
        raise ValueError(f"{head} has no map {tail}. Define {tail} = pmsym.CustomMap(...) in it.")
    return map


def describe(map: Map) -> dict[str, Any] | None:
    """A description in JSON for `rebuild`, or None if only code can define the map."""
    if type(map) not in _CLASSES.values():
        return None
    return {"class": type(map).__name__, "arguments": map.arguments}


def rebuild(description: dict[str, Any]) -> Map:
    """The map with this description: the inverse of `describe`."""
    return _CLASSES[description["class"]](**description["arguments"])
