"""The noise-free likelihood of a symbol sequence.

Without noise y_0 determines the symbols. The y_0 whose orbit spells a sequence b form its *cylinder
set*, so under a uniform prior

    P(b | θ) = (length of the cylinder set) / (length of the prior's support).

A θ is *admissible* if the set is not empty. `pullback` computes the set, `admissible` and
`certified` bound θ, and `shadowing` finds orbits that spell the symbols with a little noise.
"""

import numpy as np

from pmsym._common import FLOAT_SIGMA, Booleans, Floats, Integers, thread_map
from pmsym.files.arrays import MISSING, periodic_tail
from pmsym.likelihood.exact import pullback
from pmsym.likelihood.exact.shadowing import orbit_through
from pmsym.system import System

# Below this many site updates, starting threads costs more than it saves.
_THREADED_WORK = 2_000_000


class ExactLikelihood:
    """P(symbols | θ) at σ = 0, in O(n), for a one-dimensional system."""

    def __init__(self, system: System, symbols: Integers) -> None:
        require_first_order(system)
        if not system.perfect:
            raise ValueError(
                "Exact orbits can be pulled back only where the cuts include every turning point, "
                "so that a symbol names a branch, and where the noise would add. Leave the cuts "
                "out, or use log_likelihood or estimate, which serve any system."
            )
        if symbols.min() == MISSING:
            raise ValueError(
                f"Symbol {symbols.argmin() + 1} is missing, and the noise-free likelihood needs "
                "them all. Use log_likelihood, Itinerary or estimate, which integrate missing "
                "symbols out."
            )
        self.system = system
        self.symbols = symbols
        self.map = system.map
        self.cells = system.cells(symbols)

    def prefix(self, n: int) -> "ExactLikelihood":
        """The likelihood of the first `n` symbols."""
        return self if n >= len(self.symbols) else ExactLikelihood(self.system, self.symbols[:n])

    def initial_sets(self, thetas: Floats) -> Floats:
        """The cylinder set at each θ, as an interval on each branch, shape (θ, branches, 3).

        The last axis holds the lower end, the upper end and the log of the length.
        """
        thetas = np.array(thetas, dtype=float).reshape(-1, len(self.map.parameters))

        def run_batch(start: int) -> Floats:
            lanes = thetas[start : start + pullback.LANES]
            return pullback.initial_sets(self.map.compiled, lanes, self.cells)

        starts = range(0, len(thetas), pullback.LANES)
        threaded = len(thetas) * len(self.symbols) > _THREADED_WORK
        batches = thread_map(run_batch, starts) if threaded else [run_batch(k) for k in starts]
        sets = np.concatenate(batches) if batches else np.empty((0, self.map.compiled.branches, 3))
        sets[~self.map.allows(thetas), :, 2] = -np.inf
        return sets

    def __call__(self, thetas: Floats) -> Floats:
        """The log-likelihood at each θ."""
        lower, upper = self.system.start
        log_lengths = self.initial_sets(thetas)[:, :, 2]
        return np.logaddexp.reduce(log_lengths, axis=1) - np.log(upper - lower)

    def admits(self, thetas: Floats) -> Booleans:
        """Whether each θ has an orbit that spells the symbols."""
        return self(thetas) > -np.inf

    def draw_initial(self, thetas: Floats, rng: np.random.Generator) -> Floats:
        """Draw y_0 uniformly from the cylinder set of each θ, which must be admissible."""
        # Once the set has shrunk to a point, or the symbols have settled on a cycle for
        # thousands of steps, the symbols after that leave y_0 where it is.
        tail = periodic_tail(self.symbols)
        max_length = min(len(self.symbols), tail[0] + 20_000) if tail else len(self.symbols)
        n = min(256, max_length)
        sets = self.prefix(n).initial_sets(thetas)
        while n < max_length and (wide := sets[:, :, 2].max(axis=1) > -40).any():
            n = min(8 * n, max_length)
            sets[wide] = self.prefix(n).initial_sets(thetas[wide])
        # The Gumbel-max trick picks a branch in proportion to its length.
        branches = np.argmax(sets[:, :, 2] + rng.gumbel(size=sets.shape[:2]), axis=1)
        lower, upper, _ = sets[np.arange(len(sets)), branches].T
        return lower + rng.random(len(sets)) * (upper - lower)

    def draw_orbits(self, thetas: Floats, y0: Floats) -> Floats:
        """The orbit from each y_0 that spells the symbols, up to rounding, shape (θ, n + 1)."""
        sites = self.system.sites(self.symbols, 0.01 * FLOAT_SIGMA * self.map.scale)
        vectors = thetas.reshape(len(y0), -1)
        pairs = zip(vectors, y0, strict=True)
        return np.array([orbit_through(self.system, sites, *pair) for pair in pairs])


def require_first_order(system: System) -> None:
    """Refuse a map whose orbit cannot be integrated out."""
    if system.map.order > 1:
        raise ValueError(
            f"The {system.map.name} map has order {system.map.order}, and only a one-dimensional "
            "orbit can be integrated out. Use CensoredOrbit or estimate, with complete symbols, "
            "no flip rate and a fixed, positive sigma."
        )
