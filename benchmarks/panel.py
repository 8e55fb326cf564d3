"""How long an ordinary fit takes: each of a panel, against the paper's."""

import statistics
import time
from typing import Any

import pmsym
from benchmarks.panel_cases import PAPER, Case, cases
from pmsym._common import withheld

#: The paper's fit is timed again after so many others, since the machine's speed drifts.
_BETWEEN = 8


def timed(data: Any, **options: Any) -> tuple[float, pmsym.Result]:
    began = time.perf_counter()
    with withheld():
        result = pmsym.estimate(data, 1, **options)
    return time.perf_counter() - began, result


def converged(result: pmsym.Result) -> bool:
    return not {"not-converged", "peaks-uncertain"} & {x["code"] for x in result.warnings}


def _compile(panel: dict[str, Case]) -> None:
    """Make a tiny fit with each kind of map and reading."""
    kinds = {(type(o.get("map")), type(o.get("reading"))): (x, o) for x, o in panel.values()}
    for data, options in [panel[PAPER], *kinds.values()]:
        timed(data[:20], **options, draws=8, tune=20, chains=1)


def measure() -> list[dict[str, Any]]:
    panel, units, rows = cases(), [], []
    _compile(panel)
    paper = panel.pop(PAPER)[0]
    for k, (name, (data, options)) in enumerate(panel.items()):
        if not k % _BETWEEN:
            units.append(timed(paper)[0])
        seconds, result = timed(data, **options)
        rows.append({"name": name, "seconds": seconds, "converged": converged(result)})
    unit = statistics.median(units)
    rows.insert(0, {"name": PAPER, "seconds": unit, "converged": True})
    return [row | {"ratio": row["seconds"] / unit} for row in rows]
