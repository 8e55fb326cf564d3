"""Does the model predict the data any better than a baseline with no nonlinear dynamics?

Each engine's model is scored in the way that is fair to it, and the baseline in the same way:

| score | for | because |
|---|---|---|
| evidence | a known map | its priors are pmsym's own, and not wider than they need be |
| held-out | a learned map | the data place its inducing points |
| leave-one-out | a user's model | its priors may be of any width, and it cannot be refitted |
"""

from typing import Any

import numpy as np

from pmsym._common import Floats, Notice
from pmsym.analysis import baselines
from pmsym.results.verdict import Report, voided_by

#: The lead in log score that counts as clear, which is 20 to 1.
CLEAR = 3.0
_SIGNAL = "the values behind them may be: fit those with --reading normal --offset auto --gain auto"


def by_evidence(
    data: np.ndarray, noun: str, log_evidence: float | None, derived: Report, unknowns: int
) -> dict[str, Any]:
    """`Result.baseline` by the Bayes factor, which has no winner if `log_evidence` is None.

    A map that is not chaotic may be nearly linear, and lose to an autoregression only through its
    wider priors. Against such a map, a baseline needs a clear lead for each of the `unknowns`.
    """
    name, evidence = baselines.best(data, noun)
    lead = None if log_evidence is None else log_evidence - evidence
    needed = CLEAR * (1 if _is_chaotic(derived) else unknowns)
    return _comparison(name, evidence, lead, needed, "evidence")


def by_prediction(
    name: str,
    evidence: float,
    leads: Floats,
    score: str,
    blocks: int | None = None,
    variables: int = 1,
) -> dict[str, Any]:
    """`Result.baseline` from the model's lead in log score on each datum.

    The baseline wins only by a clear lead for each of the `variables`, and by two standard errors
    of the total. Those come from the sums of the leads over `blocks` consecutive blocks, by default
    of one datum each.
    """
    block_sums = [
        block.sum() for block in np.array_split(leads, min(blocks or len(leads), len(leads)))
    ]
    standard_error = (
        float(np.std(block_sums, ddof=1) * np.sqrt(len(block_sums))) if len(block_sums) > 1 else 0.0
    )
    comparison = _comparison(
        name, evidence, float(leads.sum()), max(CLEAR * variables, 2 * standard_error), score
    )
    return comparison | {"n": len(leads)}


def _comparison(
    name: str, evidence: float, lead: float | None, needed: float, score: str
) -> dict[str, Any]:
    """The comparison as JSON. The map wins by a `CLEAR` lead, and the baseline by `needed`."""
    winner = None
    if lead is not None:
        winner = "map" if lead > CLEAR else "baseline" if lead < -needed else "neither"
    return {"name": name, "log_evidence": evidence, "lead": lead, "winner": winner, "score": score}


def _is_chaotic(derived: Report) -> bool:
    return derived.get("chaotic", 0.0) > 0.5


def baseline_notices(report: Report, noun: str, advice: str) -> list[Notice]:
    """Warn if a baseline wins, or if it does as well as a map that would be called chaotic."""
    baseline = report["baseline"]
    if baseline["winner"] == "baseline":
        unit = (
            "log evidence" if baseline["score"] == "evidence" else f"{baseline['score']} log score"
        )
        message = (
            f"A model with no nonlinear dynamics, {baseline['name']}, predicts the {noun} better "
            f"than the {report['map']} map, by {-baseline['lead']:.1f} in {unit}. So the map's "
            f"figures do not describe this system. {advice}"
        )
        return [Notice(code="baseline-wins", message=message)]
    if baseline["winner"] == "neither" and _is_chaotic(report["derived"]) and not voided_by(report):
        message = (
            f"The fitted map is chaotic, but a model with no nonlinear dynamics, "
            f"{baseline['name']}, predicts the {noun} as well. So they are no evidence of chaos, "
            f"though {_SIGNAL if 'series' in report else 'a longer series may be'}."
        )
        return [Notice(code="baseline-ties", message=message)]
    return []
