"""Two faults of symbols that a posterior predictive check can miss.

Every sequence is admissible somewhere, so wrong symbols give a tight, wrong answer and no error.
"""

import numpy as np

from pmsym._common import Floats, Integers, Notice
from pmsym.files.arrays import MISSING, public_symbols
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.readings import Symbols
from pmsym.routes.observations import Observations
from pmsym.system import System

#: One half of the data rules out a θ that lies beyond this tail of its posterior.
_HALF_LEVEL = 1e-4


def halves_disagree(observed: Observations, theta: float) -> str | None:
    """A clause that says so, if one half of the symbols, fitted without noise, rules out `theta`.

    One wrong symbol can drag the edge by too little to change word frequencies, yet by many
    widths of the posterior. The half without it then disagrees.
    """
    system, middle = observed.system, len(observed.data) // 2
    if middle < 50:
        return None
    second_system = System(system.map, system.partition)
    halves = [(observed.data[:middle], system), (observed.data[middle:], second_system)]
    for half in halves:
        if exact := Observations(*half).exact:
            # Near an edge the likelihood is at its highest, so only a thin tail counts.
            below = exact.cdf(theta)
            low_density = (
                np.interp(theta, exact.nodes, exact.log_densities) < exact.log_densities.max() - 8
            )
            if low_density and min(below, 1 - below) < _HALF_LEVEL:
                return "one half of them rules out the parameter that the whole gives"
    return None


def swap_notices(observed: Observations) -> list[Notice]:
    """Warn if the labels in reverse order fit far better, with or without noise and flips."""
    reading = observed.system.reading
    if not observed.scalar or not isinstance(reading, Symbols):
        return []
    if any(name.startswith("cut") for name in reading.parameters):
        return []
    # Clipped, or an orbit that noise throws out to infinity would explain any constant run.
    system = System(observed.map, observed.system.partition, clip=True)

    def noisy_log_likelihood(symbols: Integers, thetas: Floats) -> Floats:
        points = [system.at([t], 0.02 * observed.map.scale, {"flip_rate": 0.01}) for t in thetas]
        return NoisyLikelihood(system, symbols, SAMPLING)(points)

    codes = observed.data[:1000]
    thetas = np.linspace(observed.map.bounds[0, 0], observed.map.bounds[1, 0], 50)
    if (codes == MISSING).all():
        return []
    labellings = (
        codes,
        np.where(codes == MISSING, MISSING, system.alphabet - 1 - codes).astype(np.int8),
    )
    # The first symbols pick the θ worth trying on all, and mostly settle the question.
    scans = [noisy_log_likelihood(symbols[:60], thetas) for symbols in labellings]
    if not scans[1].max() > scans[0].max() - 5:
        return []

    def best_score(symbols: Integers, scan: Floats) -> float:
        exact = Observations(public_symbols(symbols), system).exact
        highest = float(noisy_log_likelihood(symbols, thetas[np.argsort(-scan)[:6]]).max())
        return max(highest, exact.log_integral if exact else -np.inf)

    gain = best_score(labellings[1], scans[1]) - best_score(labellings[0], scans[0])
    message = (
        f"The symbols fit far better with their labels exchanged (by {gain:.0f} in "
        "log-likelihood). The highest symbol must mean the right-hand side of a hump: swap 0 and "
        "1, and fit again."
    )
    return [Notice(code="labels-swapped", message=message)] if gain > 10 else []
