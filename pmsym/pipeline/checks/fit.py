"""Does the model fit?

Every sequence is admissible somewhere, so wrong data give a tight, wrong answer and no error.
Only these checks stand between that answer and the user.
"""

from typing import Any

import numpy as np

from pmsym._common.notices import Notice
from pmsym._common.typing import Floats, Integers
from pmsym._compat.traces import Groups
from pmsym.analysis.summaries import Entry
from pmsym.files.arrays import MISSING, public_symbols
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.routes import Route
from pmsym.pipeline.statistics import draws_of
from pmsym.readings import Symbols
from pmsym.signals.entropy import word_counts
from pmsym.system import System
from pmsym.system.simulation import draw_start, replicate

_REPLICATES = 399
#: `misfit` fires at this predictive p-value, or at this posterior tail of one half of the data.
_WORD_LEVEL, _HALF_LEVEL = 0.005, 1e-4
_CHECKED_SYMBOLS = 10_000


def check_fit(
    route: Route, groups: Groups, theta: Entry, oriented: bool, rng: np.random.Generator
) -> tuple[dict[str, Any], list[Notice]]:
    """Give the check's outcome and its warnings.

    `oriented` says that a return map has shown which label is which.
    """
    data = route.data
    p_value = word_p_value(data, route.sigma, groups, rng)
    torn = route.is_noiseless(theta) and data.scalar and halves_disagree(data, theta["median"])
    notices = misfit_notices(data, p_value, torn, route.name == "filter")
    outcome = {"passed": not notices, "p_value": p_value}
    return outcome, notices + ([] if oriented else swap_notices(data))


def word_p_value(data: Observations, sigma: Any, groups: Groups, rng: np.random.Generator) -> float:
    """Give the chance that a replicate's word frequencies are as odd as the data's.

    Replicates start from the prior; for a map of higher order, whose domain holds orbits that
    escape, from the posterior. Values and counts are first cut into symbols at their quantiles.
    """
    system, map, observed = data.system, data.map, data.symbols[:_CHECKED_SYMBOLS]
    draws, sequences = draws_of(data, groups), [observed]
    thetas = data.thetas(draws)
    if map.order > 1:
        starts = groups["posterior"][map.state].values[..., : map.order].reshape(len(thetas), -1)
    for k in rng.integers(len(thetas), size=_REPLICATES):
        drawn = {name: values.flat[k] for name, values in draws.items()}
        at = system.at(thetas[k], drawn.get("sigma", sigma), drawn)
        start = starts[k] if map.order > 1 else draw_start(system, rng)
        made = replicate(system, at, start, len(observed), rng)
        # The data did not escape, and replicates that do would excuse any misfit.
        if not map.limits[0] < map.to_working(made.orbit[-1]) < map.limits[1]:
            made = replicate(system, at._replace(sigma=0.0), start, len(observed), rng)
        sequences.append(made.data)
    oddness, missing = np.zeros(len(sequences)), system.reading.missing(observed)
    for alphabet, length in _words(system):
        if alphabet**length <= min(len(observed), 1024):
            codes = np.array(sequences)
            if not isinstance(system.reading, Symbols):
                cuts = np.nanquantile(observed, np.arange(1, alphabet) / alphabet)
                codes = np.searchsorted(cuts, codes)
            codes[:, missing] = MISSING
            roots = np.sqrt([word_counts(line, alphabet, length) for line in codes])
            distances = np.sum((roots - np.median(roots, axis=0)) ** 2, axis=1)
            # A replicate's orbit may escape, so the yardstick is a quantile and not a variance.
            oddness = np.maximum(oddness, distances / (np.quantile(distances, 0.9) + 0.25))
    if not isinstance(system.reading, Symbols):
        oddness = np.maximum(oddness, _curve_oddness(np.where(missing, np.nan, sequences)))
    return float(np.mean(oddness >= oddness[0]))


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


def _words(system: System) -> list[tuple[int, int]]:
    """Give the size of the alphabet, and the length, of each kind of word that is counted."""
    if isinstance(system.reading, Symbols):
        return [(system.alphabet, length) for length in (1, 2, 3, 5, 8)]
    return [(10, 1), (2, 4), (4, 2), (4, 3), (8, 2), (16, 2)]


def halves_disagree(data: Observations, theta: float) -> bool:
    """Tell whether one half of the symbols, fitted alone without noise, rules out `theta`.

    One wrong symbol can drag the edge by too little to change word frequencies, yet by many
    widths of the posterior. The half without it then disagrees.
    """
    system, middle = data.system, len(data.symbols) // 2
    later = System(system.map, system.partition)
    halves = [(data.symbols[:middle], system), (data.symbols[middle:], later)]
    for half in halves if middle >= 50 else []:
        if exact := Observations(*half).exact:
            # Near an edge the likelihood is at its highest, so only a thin tail counts.
            below = exact.cdf(theta)
            thin = np.interp(theta, exact.nodes, exact.heights) < exact.heights.max() - 8
            if thin and min(below, 1 - below) < _HALF_LEVEL:
                return True
    return False


def misfit_notices(data: Observations, p_value: float, torn: bool, faulty: bool) -> list[Notice]:
    """Warn if either check failed. `faulty` says that the fit allowed for noise or flips."""
    if p_value > _WORD_LEVEL and not torn:
        return []
    cause = (
        f"short patterns occur at rates that the fitted model does not give (p = {p_value:.3f})"
        if p_value <= _WORD_LEVEL
        else "one half of them rules out the parameter that the whole gives"
    )
    if data.map.order > 1:
        cure = "Try a larger --sigma, other cuts or another map."
    elif not isinstance(data.system.reading, Symbols):
        cure = "Let more of the reading's parameters be inferred, or try another reading or map."
    elif faulty:
        cure = "Try --sigma auto and --flip-rate auto together, another threshold or another --map."
    else:
        cure = "Try --flip-rate auto for wrong symbols, --sigma auto for noise, or another --map."
    noun = data.system.reading.noun
    message = f"The model does not fit the {noun}, so do not trust the interval: {cause}. {cure}"
    return [Notice(code="misfit", message=message)]


def swap_notices(data: Observations) -> list[Notice]:
    """Warn if the labels in reverse order fit far better, with or without noise and flips."""
    reading = data.system.reading
    if not data.scalar or not isinstance(reading, Symbols) or "cut" in reading.parameters:
        return []
    # Clipped, or an orbit that noise throws out to infinity would explain any constant run.
    system = System(data.map, data.system.partition, clip=True)

    def forgiving(symbols: Integers, thetas: Floats) -> Floats:
        points = [system.at([t], 0.02 * data.map.scale, {"flip_rate": 0.01}) for t in thetas]
        return NoisyLikelihood(system, symbols, SAMPLING)(points)

    codes, thetas = (
        data.symbols[:1000],
        np.linspace(data.map.bounds[0, 0], data.map.bounds[1, 0], 50),
    )
    if (codes == MISSING).all():
        return []
    both = codes, np.where(codes == MISSING, MISSING, system.alphabet - 1 - codes).astype(np.int8)
    # The first symbols pick the θ worth trying on all, and mostly settle the question.
    scans = [forgiving(symbols[:60], thetas) for symbols in both]
    if not scans[1].max() > scans[0].max() - 5:
        return []

    def best(symbols: Integers, scan: Floats) -> float:
        exact = Observations(public_symbols(symbols), system).exact
        height = float(forgiving(symbols, thetas[np.argsort(-scan)[:6]]).max())
        return max(height, exact.log_integral if exact else -np.inf)

    gain = best(both[1], scans[1]) - best(both[0], scans[0])
    message = (
        f"The symbols fit far better with their labels exchanged (by {gain:.0f} in "
        "log-likelihood). The highest symbol must mean the right-hand side of a hump: swap 0 and "
        "1, and fit again."
    )
    return [Notice(code="labels-swapped", message=message)] if gain > 10 else []
