"""Does the model fit?

Every sequence is admissible somewhere, so wrong data give a tight, wrong answer and no error.
Only these checks stand between that answer and the user.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pmsym._common import Floats, Integers, Notice
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.summaries import Summary
from pmsym.engines.base import Route
from pmsym.engines.observations import Observations
from pmsym.files.arrays import MISSING, public_symbols
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.readings import Symbols
from pmsym.results.verdict import TRY_LEARNING
from pmsym.system import System
from pmsym.workflow.checks.oddities import oddest_way

#: The replicates of a check; the most in a second, closer look, and the most numbers in those.
_REPLICATES, _MOST_REPLICATES, _MOST_NUMBERS = 399, 3999, 4_000_000
#: `misfit` fires at this predictive p-value, or at this posterior tail of one half of the data.
_LEVEL, _HALF_LEVEL = 0.005, 1e-4
_CHECKED_SYMBOLS = 10_000


def check_fit(
    route: Route,
    fitted: Fitted,
    summaries: dict[str, Summary],
    oriented: bool,
    rng: np.random.Generator,
) -> tuple[dict[str, Any], list[Notice]]:
    """Give the check's outcome and its warnings.

    `oriented` says that a return map has shown which label is which.
    """
    observed, (p_value, oddest), torn = route.observed, predictive_check(fitted, rng), False
    if observed.scalar and route.is_noiseless(summaries):
        torn = halves_disagree(observed, summaries[observed.names[0]]["median"])
    cause = f"{oddest} (p = {p_value:.3f})" if p_value <= _LEVEL else None
    cause = "one half of them rules out the parameter that the whole gives" if torn else cause
    notices = [misfit_notice(observed, cause, route.name == "filter")] if cause else []
    outcome = {"passed": not notices, "p_value": p_value}
    return outcome, notices + ([] if oriented else swap_notices(observed))


def check_learned(fitted: Fitted, rng: np.random.Generator) -> tuple[dict[str, Any], list[Notice]]:
    """Give the outcome and the warning for a learned map."""
    p_value, oddest = predictive_check(fitted, rng)
    message = (
        f"The model does not fit the {fitted.dynamics.reading.noun}: {oddest} (p = {p_value:.3f}). "
        "Try more lags, another --reading, or a --covariate for any seasons or trend."
    )
    passed = p_value > _LEVEL
    return {"passed": passed, "p_value": p_value}, [Notice(code="misfit", message=message)] * (
        not passed
    )


def check_again(fitted: Fitted, rng: np.random.Generator) -> dict[str, Any]:
    """Give the outcome for a second answer, which has no warning of its own."""
    p_value = predictive_check(fitted, rng)[0]
    return {"passed": p_value > _LEVEL, "p_value": p_value}


def _replicates(fitted: Fitted, count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Draw new data; without noise where an orbit escapes, which would excuse any misfit."""
    some, dynamics = fitted.take(rng.integers(len(fitted), size=count)), fitted.dynamics
    # So many of the first states have data of their own.
    read = dynamics.first_step + dynamics.lags - 1
    some, steps = some.over(slice(read, None)), steps - read
    y = some.run(dynamics.starts(some, rng), steps, rng)
    if (escaped := ~dynamics.has_stayed(y[-1])).any():
        calm = replace(some, draws={**some.draws, "sigma": np.zeros(len(some))}).take(escaped)
        y[:, escaped] = calm.run(y[: dynamics.lags, escaped].T, steps, rng)
    return some.read(y[dynamics.lags - read :], rng)


def predictive_check(
    fitted: Fitted, rng: np.random.Generator, count: int = _REPLICATES
) -> tuple[float, str]:
    """Give the chance that a replicate is as odd as the data, and what is oddest in those."""
    reading, data = fitted.dynamics.reading, fitted.data[:_CHECKED_SYMBOLS]
    sequences = np.vstack([data, _replicates(fitted, count, len(data), rng)])
    p_value, oddest = oddest_way(sequences, reading)
    more = min(_MOST_NUMBERS // len(data), _MOST_REPLICATES)
    # Near the level a few replicates would decide, and so would the seed.
    if _LEVEL <= p_value <= 5 * _LEVEL and more > 2 * count:
        return predictive_check(fitted, rng, more)
    return p_value, oddest


def halves_disagree(observed: Observations, theta: float) -> bool:
    """Tell whether one half of the symbols, fitted alone without noise, rules out `theta`.

    One wrong symbol can drag the edge by too little to change word frequencies, yet by many
    widths of the posterior. The half without it then disagrees.
    """
    system, middle = observed.system, len(observed.data) // 2
    later = System(system.map, system.partition)
    halves = [(observed.data[:middle], system), (observed.data[middle:], later)]
    for half in halves if middle >= 50 else []:
        if exact := Observations(*half).exact:
            # Near an edge the likelihood is at its highest, so only a thin tail counts.
            below = exact.cdf(theta)
            thin = (
                np.interp(theta, exact.nodes, exact.log_densities) < exact.log_densities.max() - 8
            )
            if thin and min(below, 1 - below) < _HALF_LEVEL:
                return True
    return False


def misfit_notice(observed: Observations, cause: str, faulty: bool) -> Notice:
    """Warn of a failed check. `faulty` says that the fit allowed for noise or flips."""
    if observed.map.order > 1:
        cure = "Try a larger --sigma, other cuts or another map."
    elif not isinstance(observed.system.reading, Symbols):
        cure = f"{TRY_LEARNING} Or let more of the reading's parameters be inferred."
    elif faulty:
        cure = "Try --sigma auto and --flip-rate auto together, another threshold or another --map."
    else:
        cure = "Try --flip-rate auto for wrong symbols, --sigma auto for noise, or another --map."
    noun = observed.system.reading.noun
    message = f"The model does not fit the {noun}, so do not trust its interval: {cause}. {cure}"
    return Notice(code="misfit", message=message)


def swap_notices(observed: Observations) -> list[Notice]:
    """Warn if the labels in reverse order fit far better, with or without noise and flips."""
    reading = observed.system.reading
    if not observed.scalar or not isinstance(reading, Symbols) or "cut" in reading.parameters:
        return []
    # Clipped, or an orbit that noise throws out to infinity would explain any constant run.
    system = System(observed.map, observed.system.partition, clip=True)

    def forgiving(symbols: Integers, thetas: Floats) -> Floats:
        points = [system.at([t], 0.02 * observed.map.scale, {"flip_rate": 0.01}) for t in thetas]
        return NoisyLikelihood(system, symbols, SAMPLING)(points)

    codes = observed.data[:1000]
    thetas = np.linspace(observed.map.bounds[0, 0], observed.map.bounds[1, 0], 50)
    if (codes == MISSING).all():
        return []
    both = codes, np.where(codes == MISSING, MISSING, system.alphabet - 1 - codes).astype(np.int8)
    # The first symbols pick the θ worth trying on all, and mostly settle the question.
    scans = [forgiving(symbols[:60], thetas) for symbols in both]
    if not scans[1].max() > scans[0].max() - 5:
        return []

    def best(symbols: Integers, scan: Floats) -> float:
        exact = Observations(public_symbols(symbols), system).exact
        highest = float(forgiving(symbols, thetas[np.argsort(-scan)[:6]]).max())
        return max(highest, exact.log_integral if exact else -np.inf)

    gain = best(both[1], scans[1]) - best(both[0], scans[0])
    message = (
        f"The symbols fit far better with their labels exchanged (by {gain:.0f} in "
        "log-likelihood). The highest symbol must mean the right-hand side of a hump: swap 0 and "
        "1, and fit again."
    )
    return [Notice(code="labels-swapped", message=message)] if gain > 10 else []
