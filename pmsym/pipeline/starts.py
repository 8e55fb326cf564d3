"""Draws of the initial condition, and of which symbols are wrong, given draws of the rest."""

import numpy as np

from pmsym._common.parallel import thread_map
from pmsym._common.typing import Floats
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.known_map import SMOOTHED, draw_near
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood
from pmsym.readings import Symbols
from pmsym.system import System

#: The first data that are known fix y_0; later ones reach it only through the parameters.
_HEAD = 128


def draw_initial(
    system: System, data: np.ndarray, vectors: Floats, rng: np.random.Generator, most: int = 200
) -> Floats:
    """Draw y_0 for each line of `vectors`, at the nearest of at `most` so many of them."""
    known = np.flatnonzero(~system.reading.missing(data))
    likelihood = NoisyLikelihood(system, data[: known[:_HEAD][-1] + 1], SAMPLING)
    # y_0 follows θ much more closely than it does any noise.
    scaled = (vectors - vectors.mean(axis=0)) / (vectors.std(axis=0) + 1e-300)
    scaled[:, : len(system.map.parameters)] *= 5
    chosen = rng.permutation(len(vectors))[:most]
    nearest, least = np.zeros(len(vectors), dtype=int), np.full(len(vectors), np.inf)
    for index in chosen:
        distances = np.sum((scaled - scaled[index]) ** 2, axis=1)
        nearest, least = np.where(distances < least, index, nearest), np.minimum(distances, least)
    used, counts = np.unique(nearest, return_counts=True)
    jobs = list(zip(used, counts, rng.spawn(len(used)), strict=True))
    drawn = thread_map(
        lambda job: draw_near(likelihood, system.split(vectors[job[0]]), *job[1:], SMOOTHED), jobs
    )
    y0 = np.empty(len(vectors))
    y0[np.argsort(nearest, stable=True)] = np.concatenate(drawn)[:, 0]
    return y0


def wrong_probabilities(fitted: Fitted, reading: Symbols, rng: np.random.Generator) -> Floats:
    """Give the probability that each symbol differs from the cell of its state."""
    few, n = fitted.thinned(16), len(fitted.data)
    orbits = few.states(range(1, n + 1), rng, repeats=int(np.clip(40_000 // n, 4, 40)))
    pairs = zip(few.points, np.split(orbits, len(few)), strict=True)
    return np.mean([reading.wrong(at, own, few.data).mean(axis=0) for at, own in pairs], axis=0)
