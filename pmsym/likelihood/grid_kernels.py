"""The noisy system as a hidden Markov chain on a grid whose cells are σ/2 wide.

A step forwards shares each cell's mass between the two cells round its image, then spreads it
with the noise. A step backwards is the transpose.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._jit import helper, kernel
from pmsym._typing import Floats, Integers

CELLS_PER_SIGMA = 2.0
#: How many cells the noise reaches to each side. Images stay this far from the grid's ends.
REACH = 11
# Sharing mass between two cells already adds a variance of 1/6.
_BELL = np.exp(-0.5 * np.arange(-REACH, REACH + 1) ** 2 / (CELLS_PER_SIGMA**2 - 1 / 6))
_BELL /= _BELL.sum()
# Smaller masses would soon be denormal numbers, which are slow.
_NEGLIGIBLE = 1e-200


class Grid(NamedTuple):
    """Cell j goes to `target[j]` and, with the fraction `share[j]`, to the next cell.

    `emission[s, j]` is the probability of symbol s in cell j, and is zero outside the cells
    ``support[s]``. The last line of each is for a missing symbol.
    """

    target: Integers
    share: Floats
    emission: Floats
    support: Integers


@helper
def _spread(padded: Floats, out: Floats) -> None:
    for j in range(len(out)):
        total = _BELL[REACH] * padded[j + REACH]
        for k in range(REACH):
            total += _BELL[k] * (padded[j + k] + padded[j + 2 * REACH - k])
        out[j] = total


@helper
def _weigh(mass: Floats, weights: Floats, factor: float) -> None:
    for j in range(len(mass)):
        weighted = mass[j] * weights[j] * factor
        mass[j] = weighted if weighted > _NEGLIGIBLE else 0.0


@kernel
def forward(grid: Grid, symbols: Integers, mass: Floats, history: Floats) -> float:
    """Filter `mass` through the symbols, in place, and give their log-likelihood.

    `history` receives the mass after each symbol, up to a factor, if it has any lines.
    """
    size = len(mass)
    padded = np.zeros(size + 2 * REACH)
    binned = padded[REACH:]
    first, last, log_likelihood = 0, size, 0.0
    for i in range(len(symbols)):
        total, lowest, highest = 0.0, np.uint32(size), np.uint32(0)
        sources, targets, shares = mass[first:last], grid.target[first:], grid.share[first:]
        for j in range(len(sources)):
            if sources[j] > 0.0:
                target, moved = targets[j], sources[j] * shares[j]
                binned[target] += sources[j] - moved
                binned[target + np.uint32(1)] += moved
                total += sources[j]
                lowest, highest = min(lowest, target), max(highest, target)
                sources[j] = 0.0
        first = max(int(lowest) - REACH, grid.support[symbols[i], 0])
        last = min(int(highest) + REACH + 2, grid.support[symbols[i], 1])
        if first >= last:
            return -math.inf
        log_likelihood += math.log(total)
        _spread(padded[first:], mass[first:last])
        _weigh(mass[first:last], grid.emission[symbols[i], first:last], 1.0 / total)
        binned[lowest : highest + 2] = 0.0
        if len(history):
            for j in range(size):
                history[i, j] = mass[j]
    return log_likelihood + math.log(mass.sum())


@kernel
def backward(grid: Grid, symbols: Integers, chance: Floats, history: Floats) -> None:
    """Take the chance of what follows back over the symbols, in place and up to a factor.

    `history` receives, for each symbol, the chance of those after it, if it has any lines.
    """
    size = len(chance)
    spread = np.zeros(size)
    for i in range(len(symbols) - 1, -1, -1):
        greatest = _NEGLIGIBLE
        for j in range(size):
            greatest = max(greatest, chance[j] * grid.emission[symbols[i], j])
            if len(history):
                history[i, j] = chance[j]
        _weigh(chance, grid.emission[symbols[i]], 1.0 / greatest)
        _spread(chance, spread[REACH : size - REACH])
        for j in range(size):
            below, above = spread[grid.target[j]], spread[grid.target[j] + np.uint32(1)]
            chance[j] = below + grid.share[j] * (above - below)
