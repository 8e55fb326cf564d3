"""Studies of forecasts and of the evidence."""

import numpy as np
from scipy import stats

import pmsym
from pmsym.analysis import forecasts, markov
from pmsym.analysis.known_map import KnownMap
from pmsym.routes.observations import Observations
from pmsym.samplers.marginal.density import PriorCube
from pmsym.samplers.marginal.search import tabulate
from pmsym.system import System
from tests.calibration import coverage, repeat, table

STEPS = [1, 5, 20]


def continuation(seed, sigma, n=200):
    """Forecast a simulated sequence. Give the truth's quantiles, the chances of a 1, and scores."""
    rng, system = np.random.default_rng([n, seed]), System()
    made = pmsym.simulate(rng.uniform(-1.95, -1.55), rng.random(), n + 20, sigma, rng)
    seen, later = made.symbols[:n], made.symbols[n - 1 + np.array(STEPS)]
    posterior = (
        tabulate(PriorCube(system, seen, sigma), ends=[-2, 0])
        if sigma
        else Observations(seen, system).exact
    )
    vectors = np.zeros((1, 50, len(system.names)))
    vectors[..., 0], vectors[..., 1] = posterior.quantile(rng.random(50)), sigma
    states, symbols = forecasts.run_on(KnownMap(system).fitted(seen, vectors), 20, 8, rng)
    columns = np.array(STEPS) - 1
    quantiles = np.mean(states[:, columns] < made.orbit[n + 1 + columns], axis=0)
    chances = (symbols[:, columns].sum(axis=0) + 0.25) / (len(symbols) + 0.5)
    order = markov.best_markov(seen, 2)[0]
    contexts = list(markov._orders(made.symbols[: n + 1], 2))[order][1]
    followers = seen[contexts[:-1] == contexts[-1]]
    chain = np.log((np.sum(followers == later[0]) + 0.5) / (len(followers) + 1))
    return *quantiles, *chances, *later, np.log(chances[0] if later[0] else 1 - chances[0]), chain


def study_forecasts(count=500):
    def rows():
        for sigma in (0.0, 0.003):
            found = np.array(repeat(continuation, count, sigma)).T
            gain = (found[9] - found[10]) / np.log(2)
            scores = -found[9:].mean(axis=1) / np.log(2)
            lead = f"{scores[0]:.3f} against {scores[1]:.3f} (± {stats.sem(gain):.3f})"
            for k, step in enumerate(STEPS):
                quantiles, chances, seen = found[k], found[3 + k], found[6 + k]
                # Spiegelhalter's z, which is near 0 if the chances are calibrated.
                weights = 1 - 2 * chances
                z = weights @ (seen - chances) / np.sqrt(weights**2 @ (chances * (1 - chances)))
                uniform = stats.kstest(quantiles, "uniform").pvalue
                cells = f"{coverage(quantiles):.1%}", f"{uniform:.2f}", f"{z:+.1f}"
                yield sigma, len(seen), step, *cells, lead * (step == 1)

    headings = "σ, sequences, step, state: coverage, state: uniformity p, symbol: z, "
    table((headings + "bits lost: pmsym and the best chain").split(", "), rows())
