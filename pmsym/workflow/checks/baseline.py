"""Does the map foretell the data any better than a model with no nonlinear dynamics?"""

from typing import Any

import numpy as np

from pmsym._common import Notice
from pmsym.analysis import baselines
from pmsym.results.verdict import Report, next_step, voided_by

#: The lead in log evidence that counts as clear, which is 20 to 1.
CLEAR = 3.0
_SIGNAL = "the values behind them may be: fit those with --reading normal --offset auto --gain auto"


def against_baseline(
    data: np.ndarray, noun: str, log_evidence: float | None, derived: Report, unknowns: int
) -> dict[str, Any]:
    """Give the best baseline's `name` and `log_evidence`, the map's `lead`, and the `winner`.

    A map that is not chaotic may be all but linear, and lose to its own linear likeness only by
    its wider priors. Against it, a baseline needs a clear lead for each of the `unknowns`.
    """
    name, own = max(baselines.evidences(data, noun).items(), key=lambda item: item[1])
    lead, winner = None, None
    if log_evidence is not None:
        lead, needed = log_evidence - own, CLEAR * (1 if _is_chaotic(derived) else unknowns)
        winner = "map" if lead > CLEAR else "baseline" if lead < -needed else "neither"
    return {"name": name, "log_evidence": own, "lead": lead, "winner": winner}


def _is_chaotic(derived: Report) -> bool:
    return derived.get("chaotic", 0.0) > 0.5


def baseline_notices(report: Report, noun: str) -> list[Notice]:
    """Warn if a baseline wins, or if it does as well as a map that would be called chaotic."""
    baseline, map = report["baseline"], report["map"]
    if baseline["winner"] == "baseline" and "learned" in report:
        message = (
            f"Models with no nonlinear dynamics, such as {baseline['name']}, foretell the last "
            f"{baseline['n']} {noun} better than the learned map, by {-baseline['lead']:.1f} in "
            "log probability. Forecast with one of them, or try another --reading or more lags."
        )
        return [Notice(code="baseline-wins", message=message)]
    if baseline["winner"] == "baseline":
        message = (
            f"A model with no nonlinear dynamics, {baseline['name']}, foretells the {noun} better "
            f"than the {map} map, by {-baseline['lead']:.1f} in log evidence. So the map's figures "
            f"do not describe this system. {next_step(report, noun)}"
        )
        return [Notice(code="baseline-wins", message=message)]
    if baseline["winner"] == "neither" and _is_chaotic(report["derived"]) and not voided_by(report):
        message = (
            f"The fitted map is chaotic, but a model with no nonlinear dynamics, "
            f"{baseline['name']}, foretells the {noun} as well. So they are no evidence of chaos, "
            f"though {_SIGNAL if 'series' in report else 'a longer series may be'}."
        )
        return [Notice(code="baseline-ties", message=message)]
    return []
