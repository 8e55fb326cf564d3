"""Does the model fit?

Every sequence is admissible somewhere, so wrong data give a tight, wrong answer and no error.
Only these checks stand between that answer and the user.
"""

import numpy as np

from pmsym._checks import GRID_SIGMA
from pmsym._notices import Notice
from pmsym._typing import Floats, Integers
from pmsym.files.arrays import MISSING, periodic_tail, public_symbols
from pmsym.likelihood.grid import GridLikelihood
from pmsym.maps import System
from pmsym.pipeline.marginal import AUTO_SIGMA
from pmsym.pipeline.plan import Plan
from pmsym.pipeline.problem import Problem
from pmsym.pipeline.statistics import Entry, draws_of
from pmsym.results.table import decimals
from pmsym.results.traces import Groups
from pmsym.signals.entropy import word_counts
from pmsym.simulation import draw_start, replicate

_REPLICATES = 399
#: `misfit` fires at this predictive p-value, or at this posterior tail of one half of the data.
_WORD_LEVEL, _HALF_LEVEL = 0.005, 1e-4
_CHECKED_SYMBOLS = 10_000


def check_fit(
    problem: Problem,
    plan: Plan,
    groups: Groups,
    entries: dict[str, Entry],
    oriented: bool,
    rng: np.random.Generator,
) -> list[Notice]:
    """Make every check. `oriented` says that a return map has shown which label is which."""
    map, theta, draws = problem.map, entries[problem.names[0]], draws_of(problem, groups)
    count, starts = draws[problem.names[0]].size, None
    if map.order > 1:
        starts = groups["posterior"][map.state].values[..., : map.order].reshape(count, -1)
    fixed = {"sigma": plan.sigma or 0.0, "flip_rate": plan.flip_rate or 0.0}
    everything = {name: np.full(count, value) for name, value in fixed.items()} | draws
    p_value = word_p_value(problem, everything, starts, rng)
    noiseless = plan.route != "grid" and fixed["sigma"] < theta["sd"] / 10
    torn = noiseless and problem.scalar and halves_disagree(problem, theta["median"])
    notices = misfit_notices(problem, p_value, torn, plan.route == "grid")
    notices += [] if oriented else swap_notices(problem)
    notices += range_notices(problem, entries) + period_notices(problem)
    notices += [notice for name in problem.names for notice in peak_notices(name, draws[name])]
    if plan.route == "orbit" and not noiseless:
        notices += bias_notices(problem, theta, fixed["sigma"])
    return notices + (floor_notices(problem, entries["sigma"]) if plan.sigma is None else [])


def word_p_value(
    problem: Problem, draws: dict[str, Floats], starts: Floats | None, rng: np.random.Generator
) -> float:
    """Give the chance that a replicate's word frequencies are as odd as the data's.

    `draws` holds θ, "sigma" and "flip_rate". Replicates start from the prior, or from `starts`,
    a line a draw, for a map whose domain holds orbits that escape.
    """
    system, observed = problem.system, problem.symbols[:_CHECKED_SYMBOLS]
    thetas, sequences = problem.thetas(draws), [observed]
    for k in rng.integers(len(thetas), size=_REPLICATES):
        sigma = np.full(len(observed), draws["sigma"].flat[k])
        start = draw_start(system, rng) if starts is None else starts[k]
        made = replicate(system, thetas[k], start, sigma, draws["flip_rate"].flat[k], rng)
        # The data did not escape to infinity, and replicates that do would excuse any misfit.
        if not np.isfinite(made.orbit[-1]):
            made = replicate(system, thetas[k], start, 0 * sigma, draws["flip_rate"].flat[k], rng)
        sequences.append(np.where(observed == MISSING, MISSING, made.symbols))
    oddness = np.zeros(len(sequences))
    for length in (1, 2, 3, 5, 8):
        if system.alphabet**length <= min(len(observed), 1024):
            roots = np.sqrt([word_counts(codes, system.alphabet, length) for codes in sequences])
            distances = np.sum((roots - np.median(roots, axis=0)) ** 2, axis=1)
            # A replicate's orbit may escape, so the yardstick is a quantile and not a variance.
            oddness = np.maximum(oddness, distances / (np.quantile(distances, 0.9) + 0.25))
    return float(np.mean(oddness >= oddness[0]))


def halves_disagree(problem: Problem, theta: float) -> bool:
    """Tell whether one half of the symbols, fitted alone without noise, rules out `theta`.

    One wrong symbol can drag the edge by too little to change word frequencies, yet by many
    widths of the posterior. The half without it then disagrees.
    """
    system, middle = problem.system, len(problem.symbols) // 2
    later = System(system.map, system.partition)
    halves = [(problem.symbols[:middle], system), (problem.symbols[middle:], later)]
    for half in halves if middle >= 50 else []:
        if exact := Problem(*half).exact:
            # Near an edge the likelihood is at its highest, so only a thin tail counts.
            below = exact.cdf(theta)
            thin = np.interp(theta, exact.nodes, exact.heights) < exact.heights.max() - 8
            if thin and min(below, 1 - below) < _HALF_LEVEL:
                return True
    return False


def misfit_notices(problem: Problem, p_value: float, torn: bool, faulty: bool) -> list[Notice]:
    """Warn if either check failed. `faulty` says that the fit allowed for noise or flips."""
    if p_value > _WORD_LEVEL and not torn:
        return []
    cause = (
        f"short words occur at rates that the fitted model does not give (p = {p_value:.3f})"
        if p_value <= _WORD_LEVEL
        else "one half of them rules out the parameter that the whole gives"
    )
    if problem.map.order > 1:
        cure = "Try a larger --sigma, other cuts or another map."
    elif faulty:
        cure = "Try --sigma auto and --flip-rate auto together, another threshold or another --map."
    else:
        cure = "Try --flip-rate auto for wrong symbols, --sigma auto for noise, or another --map."
    message = f"The model does not fit the symbols, so do not trust the interval: {cause}. {cure}"
    return [Notice(code="misfit", message=message)]


def swap_notices(problem: Problem) -> list[Notice]:
    """Warn if the labels in reverse order fit far better, with or without noise and flips."""
    if not problem.scalar:
        return []
    # Clipped, or an orbit that noise throws out to infinity would explain any constant run.
    system = System(problem.map, problem.system.partition, clip=True)
    lower, upper = problem.map.bounds[:, 0]
    codes, thetas = problem.symbols[:1000], np.linspace(lower, upper, 50)
    points = np.column_stack(np.broadcast_arrays(thetas, 0.02 * problem.map.scale, 0.01))

    def best(symbols: Integers) -> float:
        exact = Problem(public_symbols(symbols), system).exact
        forgiving = float(GridLikelihood(system, symbols)(points).max())
        return max(forgiving, exact.log_integral if exact else -np.inf)

    gain = best(np.where(codes == MISSING, MISSING, system.alphabet - 1 - codes)) - best(codes)
    message = (
        f"The symbols fit far better with their labels exchanged (by {gain:.0f} in "
        "log-likelihood). The highest symbol must mean the right-hand side of a hump: swap 0 and "
        "1, and fit again."
    )
    return [Notice(code="labels-swapped", message=message)] if gain > 10 else []


def range_notices(problem: Problem, entries: dict[str, Entry]) -> list[Notice]:
    """Warn of a posterior that is piled against the end of its range, or too narrow for floats."""
    notices = []
    for name, ends in problem.map.parameters.items():
        entry = entries[name]
        width, size = entry["upper"] - entry["lower"], ends[1] - ends[0]
        bound = ends[0] if entry["median"] < ends[0] + size / 2 else ends[1]
        if abs(entry["median"] - bound) <= min(max(5 * width, 1e-6 * size), 0.01 * size):
            message = (
                f"{name} piles up at {bound:g}, the end of its range. Coin flips and wrong symbols "
                "do that too, so trust it only if the system is known to be there."
            )
            notices.append(Notice(code="at-bound", message=message))
        if entry["sd"] < 200 * np.spacing(abs(entry["median"])):
            message = (
                f"The posterior of {name} is narrower than float64 resolves, so its width and "
                "shape reflect rounding. `pmsym bounds --digits 30` gives the edge beyond that."
            )
            notices.append(Notice(code="float-resolution", message=message))
    return notices


def period_notices(problem: Problem) -> list[Notice]:
    """Say when the symbols have settled on a cycle."""
    if not (tail := periodic_tail(problem.symbols)):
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


def bias_notices(problem: Problem, entry: Entry, sigma: float) -> list[Notice]:
    """Warn if a fixed σ, larger than the data call for, has moved the answer."""
    if problem.map.order > 1:
        message = (
            f"The fit assumes noise of sigma = {sigma:g}, since a map of higher order cannot be "
            "sampled without. If the data have less, the answer is biased, by up to about sigma. "
            "Fit again with half the sigma to see by how much."
        )
        return [Notice(code="sigma-bias", message=message)]
    if not problem.exact:
        return []
    shift = entry["mean"] - problem.exact.moments()[0]
    if abs(shift) < entry["sd"] / 2:
        return []
    if sigma >= GRID_SIGMA * problem.map.scale:
        height = GridLikelihood(problem.system, problem.symbols).at(
            np.array([entry["median"], sigma, 0])
        )
        # Where the data favour this much noise by 20 to 1, the shift is no bias.
        if problem.exact.log_integral + 3 < height + np.log(2.5 * entry["sd"]):
            return []
    message = (
        f"sigma = {sigma:g} moves {problem.names[0]} by {shift:+.1e} from the noise-free answer. "
        "If the data have less noise than that, this is bias: leave sigma out, or use --sigma auto."
    )
    return [Notice(code="sigma-bias", message=message)]


def floor_notices(problem: Problem, sigma: Entry) -> list[Notice]:
    """Warn if an inferred σ reaches the least that its prior allows."""
    floor = AUTO_SIGMA[0] * problem.map.scale
    message = (
        f"sigma reaches down to {floor:g}, the least that is inferred, so its interval is only "
        "an upper limit. The data may have no noise: try leaving sigma out."
    )
    return [Notice(code="sigma-at-floor", message=message)] if sigma["lower"] < 1.1 * floor else []
