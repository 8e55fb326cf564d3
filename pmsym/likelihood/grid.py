"""The likelihood with noise, wrong symbols and missing symbols, by recursion on a grid."""

import numpy as np

from pmsym._checks import GRID_SIGMA
from pmsym._parallel import thread_map
from pmsym._typing import Floats, Integers
from pmsym.files.arrays import MISSING
from pmsym.likelihood import grid_kernels as kernels
from pmsym.likelihood.exact import require_first_order
from pmsym.readings import Parameters
from pmsym.system import System

_NO_HISTORY = np.empty((0, 0))
_CHUNK = 256


class GridLikelihood:
    """P(symbols | θ, σ, flip rate), in O(n/σ), for a one-dimensional system.

    A σ below `GRID_SIGMA` counts as that.
    """

    def __init__(self, system: System, symbols: Integers) -> None:
        require_first_order(system)
        system.require_generating()
        self.system, self.map = system, system.map
        self.symbols = np.where(symbols == MISSING, system.alphabet, symbols).astype(np.int64)

    def _discretise(self, point: Parameters) -> tuple[kernels.Grid, Floats, Floats, Floats] | None:
        """Give the grid, its centres, y_0's prior on it, and each symbol's share of each cell."""
        vector = np.array([*point.theta, point.sigma, *point.reading.values()])
        if not np.all((vector >= self.system.bounds[0]) & (vector <= self.system.bounds[1])):
            return None
        theta, flip_rate = point.theta, point.reading["flip_rate"]
        cuts = self.system.cuts_at(theta)
        if np.isnan(cuts).any():
            return None
        sigma = max(point.sigma, GRID_SIGMA * self.map.scale)
        width = sigma / kernels.CELLS_PER_SIGMA
        # An orbit that noise has carried this far out never returns, so the end cells keep it.
        margin = min(30 * sigma, 2 * self.map.scale) + (kernels.REACH + 2) * width
        lower, upper = (np.array(self.map.domain) + [-margin, margin] - cuts[0]) / width
        left = cuts[0] + width * np.arange(np.floor(lower), np.ceil(upper))
        centres = left + width / 2

        def overlap(ends: Floats) -> Floats:
            return np.diff(np.clip(np.round((ends[:, None] - left) / width, 6), 0, 1), axis=0)

        shares = overlap(np.array([-np.inf, *cuts, np.inf]))
        prior = overlap(np.array(self.system.start))[0]
        prior /= prior.sum()
        if self.system.moving and self.system.first_symbol is not None:
            prior *= shares[self.system.first_symbol]
        seen = (1 - flip_rate) * shares + flip_rate * (1 - shares) / len(cuts)
        emission = np.vstack([seen, np.ones(len(left))])
        if self.system.clip:
            emission *= overlap(np.array(self.map.domain))
        possible = emission > 0
        support = [possible.argmax(axis=1), len(left) - possible[:, ::-1].argmax(axis=1)]
        position = (self.map.values(theta, centres) - centres[0]) / width
        position = np.clip(position, kernels.REACH, len(left) - kernels.REACH - 2)
        target = position.astype(np.uint32)
        grid = kernels.Grid(target, position - target, emission, np.column_stack(support))
        return grid, centres, prior, shares

    def at(self, point: Parameters) -> float:
        """Give the log-likelihood of one point."""
        if (parts := self._discretise(point)) is None:
            return -np.inf
        return kernels.forward(parts[0], self.symbols, parts[2], _NO_HISTORY)

    def __call__(self, points: list[Parameters]) -> Floats:
        """Give the log-likelihood of each point."""
        return np.array(thread_map(self.at, list(points)), dtype=float)

    def draw_initial(self, point: Parameters, count: int, rng: np.random.Generator) -> Floats:
        """Draw y_0 at one point. Noise erases it, so the first 200 symbols known serve."""
        parts = self._discretise(point)
        assert parts is not None
        grid, centres, prior, _ = parts
        chance = np.ones(len(centres))
        kernels.backward(grid, self.symbols[:200], chance, _NO_HISTORY)
        chosen = rng.choice(centres, size=count, p=prior * chance / (prior @ chance))
        return chosen + (rng.random(count) - 0.5) * (centres[1] - centres[0])

    def wrong_probabilities(self, point: Parameters) -> Floats:
        """Give the probability that each symbol is wrong, at one point; 0 for a missing one."""
        parts = self._discretise(point)
        assert parts is not None
        grid, centres, mass, shares = parts
        right = np.vstack([shares * (1 - point.reading["flip_rate"]), np.ones(len(centres))])
        wrong = np.maximum(1 - right / np.maximum(grid.emission, 1e-300), 0)
        # Only each chunk's end is kept from the first pass, so memory does not grow with n·cells.
        chunks = np.split(self.symbols, range(_CHUNK, len(self.symbols), _CHUNK))
        chance, saved = np.ones(len(centres)), []
        for chunk in reversed(chunks):
            saved.append(chance.copy())
            kernels.backward(grid, chunk, chance, _NO_HISTORY)
        probabilities = []
        for chunk in chunks:
            past, future = np.empty((2, len(chunk), len(centres)))
            kernels.forward(grid, chunk, mass, past)
            kernels.backward(grid, chunk, saved.pop(), future)
            past *= future
            probabilities.append((past * wrong[chunk]).sum(axis=1) / past.sum(axis=1))
        return np.clip(np.concatenate(probabilities), 0, 1)
