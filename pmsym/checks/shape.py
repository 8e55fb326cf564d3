"""Posteriors and sequences whose shape a mean and an interval would hide."""

import numpy as np

from pmsym._common import Floats, Notice
from pmsym.analysis.summaries import Summary
from pmsym.files.arrays import periodic_tail
from pmsym.readings import Symbols
from pmsym.results.table import decimals
from pmsym.routes.observations import Observations


def check_shape(
    observed: Observations, summaries: dict[str, Summary], draws: dict[str, Floats]
) -> list[Notice]:
    """Warn of a posterior too narrow for floats, of periodic symbols, and of separate modes."""
    peaks = [notice for name in observed.names for notice in peak_notices(name, draws[name])]
    return resolution_notices(observed, summaries) + period_notices(observed) + peaks


def resolution_notices(observed: Observations, summaries: dict[str, Summary]) -> list[Notice]:
    """Warn of a posterior that is too narrow for floats."""
    notices = []
    for name in observed.names:
        summary = summaries[name]
        if summary["sd"] < 200 * np.spacing(abs(summary["median"])):
            message = (
                f"The posterior of {name} is narrower than float64 resolves, so its width and "
                "shape reflect rounding. `pmsym bounds --digits 30` gives the edge beyond that."
            )
            notices.append(Notice(code="float-resolution", message=message))
    return notices


def period_notices(observed: Observations) -> list[Notice]:
    """Warn if the symbols have settled on a cycle."""
    if not isinstance(observed.system.reading, Symbols):
        return []
    if not (tail := periodic_tail(observed.data)):
        return []
    message = (
        f"The symbols are periodic, with period {tail[1]} from symbol {tail[0] + 1} on. A wide "
        "range of parameters gives that, and more symbols will add little."
    )
    return [Notice(code="periodic", message=message)]


def peak_notices(name: str, draws: Floats) -> list[Notice]:
    """Warn if one gap takes up most of the range of the central 99% of the draws."""
    ordered = np.sort(draws, axis=None)
    tail = max(len(ordered) // 200, 5)
    central = ordered[tail:-tail]
    if len(central) < 50 or np.diff(central).max() <= 0.75 * np.ptp(central):
        return []
    split = tail + 1 + int(np.diff(central).argmax())
    peaks = " and ".join(
        f"{np.median(side):.{decimals(float(side.std()))}f} ({len(side) / len(ordered):.1%})"
        for side in (ordered[:split], ordered[split:])
    )
    message = (
        f"The posterior of {name} has separate peaks, near {peaks}, so its mean, sd and interval "
        "describe neither. Noise can drive a cycle that mimics chaos: a smaller sigma, or more "
        "symbols, may tell them apart."
    )
    return [Notice(code="several-peaks", message=message)]
