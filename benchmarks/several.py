"""What a second variable and more rows cost a learned map."""

import time
from typing import Any

import numpy as np

import pmsym
from benchmarks.panel import converged, timed
from tests import linked

_SYSTEMS = (
    *("chaos, one way", "chaos, both ways", "Hénon drives Hénon", "host and parasitoid"),
    *("linear, both ways", "an even function", "shared season"),
)
_ROWS = (100, 400, 1600)


def _cost(data: Any) -> dict[str, Any]:
    """The CPU seconds of the default fit on one core."""
    began = time.process_time()
    result = timed(data, map=pmsym.LearnedMap(), cores=1)[1]
    return {"seconds": time.process_time() - began, "converged": converged(result)}


def measure() -> dict[str, Any]:
    timed(linked.table("chaos, apart", 20, 0.1, 0), map=pmsym.LearnedMap(), draws=4)
    pairs = []
    for name in _SYSTEMS:
        for noise in (0.1, 0.3):
            table = linked.table(name, 100, noise, 0)
            one = np.mean([_cost(table[column])["seconds"] for column in table])
            pairs.append({"name": name, "noise": noise, "one": one, "two": _cost(table)})
    lengths = {
        name: {n: _cost(linked.table(name, n, 0.1, 0)) for n in _ROWS}
        for name in ("chaos, one way", "linear, both ways")
    }
    return {"pairs": pairs, "lengths": lengths}
