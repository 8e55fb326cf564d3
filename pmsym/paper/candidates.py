"""The paper's Definitions 1 and 2, at one θ.

A *candidate* is the orbit's posterior mean. A candidate point's *strength* is how many of the
later symbols its exact orbit spells, and the cumulative estimating strength (CES) is their sum.
"""

from dataclasses import dataclass

import numpy as np

from pmsym._common import Floats, Integers, one_number, resolvable_noise, whole_number
from pmsym._compat.jit import allocating, helper, kernel
from pmsym.maps import Map
from pmsym.maps.compiled import BoundMap, CompiledMap, bind, value
from pmsym.routes.observations import Observations
from pmsym.samplers.orbit.single_site import sweep
from pmsym.system import Sites, System
from pmsym.system.sites import Orbit, hold

#: How many orbits each chain keeps.
KEPT = 100
#: The paper's σ for its first two stages, for a map of unit scale.
_SIGMA = 1e-3


@dataclass(frozen=True)
class Budget:
    """How long the single-site chains at one θ run.

    Each of the `chains` makes `sweeps` sweeps at noise `sigma`, the first `burn_in` of them
    discarded. Every `thin` sweeps the orbit joins the running mean, whose CES is taken.

    From a random start the sweeps need some ten thousand rounds to settle. So the noise is annealed
    down to `sigma` during the first half of the burn-in, and a few hundred serve.
    """

    sigma: float
    sweeps: int
    burn_in: int
    thin: int = 5
    chains: int = 2

    @classmethod
    def of(cls, map: Map, sigma: float | None = None, sweeps: int = 2000) -> "Budget":
        """A budget from a user's settings. The default sweeps are just enough to find a start."""
        sigma = _SIGMA * map.scale if sigma is None else one_number("sigma", sigma)
        sweeps = whole_number("sweeps", sweeps, 666)
        return cls(float(resolvable_noise(sigma, 1, map.scale)), sweeps, sweeps // 4)

    @property
    def rounds(self) -> int:
        """How often the orbit joins the running mean from one kept draw to the next."""
        return (self.sweeps - self.burn_in) // (self.thin * KEPT)

    @property
    def averaged_sweeps(self) -> Integers:
        """The sweeps that the running mean spans at each kept draw, chain after chain."""
        return self.rounds * self.thin * np.arange(1, self.chains * KEPT + 1)


@dataclass(frozen=True)
class Candidate:
    """What the chains at one θ gave, for n symbols."""

    #: The running mean of greatest CES, and its strengths; each of shape (n + 1,).
    orbit: Floats
    strengths: Integers
    #: Thinned draws of the orbit, shape (chains, KEPT, n + 1).
    draws: Floats
    #: The CES of the running mean at each of those, shape (chains · KEPT,).
    running_ces: Integers


def require_pullback(observed: Observations, stage: str) -> None:
    """Refuse symbols that do not name each inverse branch, or a map of several parameters."""
    if not observed.scalar or observed.missing or not observed.system.perfect:
        observed.require_exact(stage)


def sites_at(system: System, symbols: Integers, theta: Floats, sigma: float) -> Sites:
    """The orbit's sites, with any moving cuts fixed where `theta` puts them."""
    sites = system.sites(symbols, resolvable_noise(sigma, len(symbols), system.map.scale))
    if not system.moving:
        return sites
    ends = np.array([-np.inf, *system.cuts_at(theta), np.inf])
    known = sites.branch >= 0
    return sites._replace(
        lower=np.where(known, np.maximum(sites.lower, ends[sites.branch]), sites.lower),
        upper=np.where(known, np.minimum(sites.upper, ends[sites.branch + 1]), sites.upper),
    )


def find_candidate(
    system: System, symbols: Integers, budget: Budget, theta: float, rng: np.random.Generator
) -> Candidate:
    """Run the paper's strength-maximising chain at a fixed θ, from random points of the cells."""
    map, vector = system.map, np.array([theta], dtype=float)
    sites = sites_at(system, symbols, vector, budget.sigma)
    lower, upper = np.clip([sites.lower, sites.upper], *map.domain)
    total, best = np.zeros((2, len(lower)))
    draws = np.full((budget.chains, KEPT, len(lower)), np.nan)
    running_ces = np.zeros(budget.chains * KEPT, dtype=np.int64)
    if np.isnan(lower).any():
        return Candidate(best + np.nan, np.zeros(len(best), dtype=np.int64), draws, running_ces)
    rounds = budget.rounds
    best_ces = -1.0
    for chain in range(budget.chains):
        orbit = hold(map, vector, sites, rng.uniform(lower, upper))
        for inflation in np.maximum(np.geomspace(100, 0.01, 20), 1):
            annealed = sites._replace(sigma=inflation * sites.sigma)
            sweep(orbit._replace(sites=annealed), budget.burn_in // 20, rng)
        for draw in range(KEPT):
            kept = chain * KEPT + draw
            progress = kept * rounds, rounds, budget.thin
            best_ces = average_sweeps(orbit, total, *progress, best, best_ces, rng)
            draws[chain, draw] = orbit.y
            mean = total / ((kept + 1) * rounds)
            running_ces[kept] = strengths_of(map.compiled, vector, sites, mean).sum()
    return Candidate(best, strengths_of(map.compiled, vector, sites, best), draws, running_ces)


@helper
def _advance(
    f: BoundMap, lower: Floats, upper: Floats, y: Floats, strengths: Floats, run: float
) -> int:
    """Iterate each point once, and count those whose strength grows beyond `run`."""
    alive = 0
    for i in range(len(lower)):
        y[i] = value(f, y[i])
        matches = (strengths[i] == run) & (lower[i] <= y[i]) & (y[i] < upper[i])
        strengths[i] += 1.0 if matches else 0.0
        alive += matches
    return alive


@allocating
def _strengths(
    f: BoundMap, lower: Floats, upper: Floats, candidates: Floats, strengths: Floats
) -> None:
    """Fill `strengths`. Candidates advance together while many still match, then one by one."""
    y = candidates.copy()
    n = len(candidates) - 1
    k = 0
    for i in range(n + 1):
        strengths[i] = 0.0
    alive = n
    while alive > n // 12:
        alive = _advance(f, lower[k + 1 :], upper[k + 1 :], y, strengths, float(k))
        k += 1
    for i in range(n - k):
        if strengths[i] == k:
            j, point = i + k + 1, value(f, y[i])
            while j <= n and lower[j] <= point < upper[j]:
                j, point = j + 1, value(f, point)
            strengths[i] = j - i - 1
    # Definition 2 takes the first match that a mismatch follows, even if the first iterate fails.
    for i in range(n - 1):
        if strengths[i] == 0.0:
            point, matched = candidates[i], False
            for j in range(i + 1, n + 1):
                point = value(f, point)
                if lower[j] <= point < upper[j]:
                    strengths[i], matched = j - i, True
                elif matched:
                    break


@kernel
def strengths_of(g: CompiledMap, theta: Floats, sites: Sites, candidates: Floats) -> Integers:
    """Count, for each candidate, how many of the symbols after it its exact orbit spells."""
    strengths = np.empty(len(candidates))
    _strengths(bind(g, theta), sites.lower, sites.upper, candidates, strengths)
    return strengths.astype(np.int64)


@kernel
def average_sweeps(
    orbit: Orbit,
    total: Floats,
    done: int,
    rounds: int,
    sweeps: int,
    best: Floats,
    best_ces: float,
    rng: np.random.Generator,
) -> float:
    """Continue the chain, keeping the running mean of greatest CES.

    Each of the `rounds` makes `sweeps` sweeps and adds the orbit to `total`, which holds `done`
    orbits so far. A mean whose CES exceeds `best_ces` is written to `best`. Returns the new
    `best_ces`.
    """
    f, sites, y = bind(orbit.g, orbit.theta), orbit.sites, orbit.y
    mean, strengths = np.empty(len(y)), np.empty(len(y))
    for count in range(done + 1, done + rounds + 1):
        sweep(orbit, sweeps, rng)
        for i in range(len(y)):
            total[i] += y[i]
            mean[i] = total[i] / count
        _strengths(f, sites.lower, sites.upper, mean, strengths)
        ces = strengths.sum()
        if ces > best_ces:
            best_ces = ces
            for i in range(len(y)):
                best[i] = total[i] / count
    return best_ces
