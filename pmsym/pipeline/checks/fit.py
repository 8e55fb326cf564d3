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
from pmsym.files.arrays import MISSING, public_symbols
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.routes import Route
from pmsym.readings import Reading, Symbols
from pmsym.signals.entropy import word_counts
from pmsym.system import System

#: The replicates of a check; the most in a second, closer look, and the most numbers in those.
_REPLICATES, _MOST_REPLICATES, _MOST_NUMBERS = 399, 3999, 4_000_000
#: `misfit` fires at this predictive p-value, or at this posterior tail of one half of the data.
_WORD_LEVEL, _HALF_LEVEL = 0.005, 1e-4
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
    observed, p_value, torn = route.observed, word_p_value(fitted, rng), False
    if observed.scalar and route.is_noiseless(summaries):
        torn = halves_disagree(observed, summaries[observed.names[0]]["median"])
    notices = misfit_notices(observed, p_value, torn, route.name == "filter")
    outcome = {"passed": not notices, "p_value": p_value}
    return outcome, notices + ([] if oriented else swap_notices(observed))


def _replicates(fitted: Fitted, count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Draw new data; without noise where an orbit escapes, which would excuse any misfit."""
    some, dynamics = fitted.take(rng.integers(len(fitted), size=count)), fitted.dynamics
    y = some.run(dynamics.starts(some, rng), steps, rng)
    if (escaped := ~dynamics.has_stayed(y[-1])).any():
        calm = replace(some, draws={**some.draws, "sigma": np.zeros(len(some))}).take(escaped)
        y[:, escaped] = calm.run(y[: dynamics.lags, escaped].T, steps, rng)
    return some.read(y[dynamics.lags :], rng)


def word_p_value(fitted: Fitted, rng: np.random.Generator, count: int = _REPLICATES) -> float:
    """Give the chance that a replicate's word frequencies are as odd as the data's.

    Values and counts are first cut into symbols at their quantiles.
    """
    reading, data = fitted.dynamics.reading, fitted.data[:_CHECKED_SYMBOLS]
    sequences = np.vstack([data, _replicates(fitted, count, len(data), rng)])
    missing = reading.missing(data)
    oddness = np.zeros(len(sequences))
    for alphabet, length in _words(reading):
        if alphabet**length <= min(len(data), 1024):
            codes = sequences
            if not isinstance(reading, Symbols):
                cuts = np.nanquantile(data, np.arange(1, alphabet) / alphabet)
                codes = np.searchsorted(cuts, codes)
            codes = np.where(missing, MISSING, codes)
            roots = np.sqrt([word_counts(line, alphabet, length) for line in codes])
            distances = np.sum((roots - np.median(roots, axis=0)) ** 2, axis=1)
            # A replicate's orbit may escape, so the yardstick is a quantile and not a variance.
            oddness = np.maximum(oddness, distances / (np.quantile(distances, 0.9) + 0.25))
    if not isinstance(reading, Symbols):
        oddness = np.maximum(oddness, _curve_oddness(np.where(missing, np.nan, sequences)))
    p_value = float(np.mean(oddness >= oddness[0]))
    more = min(_MOST_NUMBERS // len(data), _MOST_REPLICATES)
    # Near the level a few replicates would decide, and so would the seed.
    undecided = _WORD_LEVEL <= p_value <= 5 * _WORD_LEVEL and more > 2 * count
    return word_p_value(fitted, rng, more) if undecided else p_value


def _curve_oddness(series: Floats) -> Floats:
    """Say how unusual each line's return map is: its mean in each of eight bins of the first's."""
    cuts = np.nanquantile(series[0], np.arange(1, 8) / 8)
    spread = np.nanmax(series[0]) - np.nanmin(series[0]) + 1e-300
    later = np.clip(series[:, 1:], cuts[0] - spread, cuts[-1] + spread) / spread
    bins = np.where(np.isnan(series[:, :-1] + later), -1, np.searchsorted(cuts, series[:, :-1]))
    total = np.zeros(len(series))
    for inside in (bins == k for k in range(8)):
        if (seen := inside.any(axis=1)).mean() > 0.5:
            means = np.sum(later, axis=1, where=inside)[seen] / inside.sum(axis=1)[seen]
            misses = np.abs(means - np.median(means))
            total[seen] += (misses / (np.quantile(misses, 0.8) + 1e-9)) ** 2
    return total / (np.quantile(total, 0.9) + 0.25)


def _words(reading: Reading) -> list[tuple[int, int]]:
    """Give the size of the alphabet, and the length, of each kind of word that is counted."""
    if isinstance(reading, Symbols):
        return [(reading.alphabet, length) for length in (1, 2, 3, 5, 8)]
    return [(10, 1), (2, 4), (4, 2), (4, 3), (8, 2), (16, 2)]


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


def misfit_notices(
    observed: Observations, p_value: float, torn: bool, faulty: bool
) -> list[Notice]:
    """Warn if either check failed. `faulty` says that the fit allowed for noise or flips."""
    if p_value > _WORD_LEVEL and not torn:
        return []
    cause = (
        f"short patterns occur at rates that the fitted model does not give (p = {p_value:.3f})"
        if p_value <= _WORD_LEVEL
        else "one half of them rules out the parameter that the whole gives"
    )
    if observed.map.order > 1:
        cure = "Try a larger --sigma, other cuts or another map."
    elif not isinstance(observed.system.reading, Symbols):
        cure = "Let more of the reading's parameters be inferred, or try another reading or map."
    elif faulty:
        cure = "Try --sigma auto and --flip-rate auto together, another threshold or another --map."
    else:
        cure = "Try --flip-rate auto for wrong symbols, --sigma auto for noise, or another --map."
    noun = observed.system.reading.noun
    message = f"The model does not fit the {noun}, so do not trust the interval: {cause}. {cure}"
    return [Notice(code="misfit", message=message)]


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
