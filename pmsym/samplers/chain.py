"""The joint sampler of one group of unknowns and its orbits, with its tuning."""

import numpy as np

from pmsym._typing import Floats
from pmsym.kernels.backward import COUNTERS, EVALUATIONS, run_cycles
from pmsym.samplers.leaper import Leaper
from pmsym.samplers.slicing import autocorrelation_time, fit_warp, slice_update
from pmsym.samplers.terms import Group, Link
from pmsym.samplers.walkers import BackwardWalker, Walker, complete_orbits, new_walker

#: Tuning adds cycles to a draw until successive draws are about this far from independent.
_AUTOCORRELATION_TIME = 1.5
_MOST_CYCLES = 64
#: Beyond this many cycles a draw, Hamiltonian moves are the cheaper way, if σ is large enough.
_MANY_CYCLES = 16
_LEAPING_SIGMA = 5e-5


class Chain:
    """One chain's state. A *cycle* refreshes each orbit, then moves the unknowns with them.

    Parameters
    ----------
    group
        The unknowns' terms.
    link
        The prior and the terms' parameters, as a function of the unknowns.
    x
        The unknowns at the start.
    orbits
        Each term's orbit at the start; where it is None, one is made.
    cloud
        Rough draws of the unknowns, from which the first guess at the posterior is taken.
    rng
        The chain's generator.
    cycles
        How many cycles make a draw. By default tuning chooses.
    """

    def __init__(
        self,
        group: Group,
        link: Link,
        x: Floats,
        orbits: list[Floats | None],
        cloud: Floats,
        rng: np.random.Generator,
        cycles: int | None = None,
    ) -> None:
        self.group, self.x = group, x.copy()
        self.warp = fit_warp(cloud) if len(x) else None
        parameters = link(x)[1]
        complete = complete_orbits(group.terms, parameters, orbits, rng)
        self.walkers = list(map(new_walker, group.terms, parameters, complete))
        self.counters = np.zeros(COUNTERS)
        self.paths: list[Floats] = []
        quick = len(self.walkers) == 1 and isinstance(self.walkers[0], BackwardWalker)
        self.compiled = bool(
            quick and group.uniform is not None and group.slots and (group.slots[0] >= 0).all()
        )
        self.fixed_cycles, self.cycles = cycles, cycles or self._cycle_range()[0]
        if any(orbit is None for orbit in orbits):
            self._anneal(link, rng)

    def draw(self, link: Link, rng: np.random.Generator, tune: bool) -> None:
        """Advance by one draw, and leave its counts in `counters`."""
        self.counters[:] = 0
        for walker in self.walkers:
            walker.counters[:] = 0
        path = np.empty((self.cycles, len(self.x)))
        if self.compiled:
            self._compiled_cycles(path, rng)
        else:
            self._cycles(link, path, rng)
        for walker in self.walkers:
            self.counters += walker.counters
        if tune:
            self._tune(link, path, rng)

    def _tune(self, link: Link, path: Floats, rng: np.random.Generator) -> None:
        everything = link(self.x)[1]
        self._tune_walkers(everything, len(self.paths), rng)
        self.paths.append(path)
        if len(self.paths) & (len(self.paths) - 1) or self.adapt() <= _MANY_CYCLES:
            return
        # In weak chaos the inverse branches hardly contract, and noise outruns them.
        for walker, parameters in zip(self.walkers, everything, strict=True):
            if isinstance(walker, BackwardWalker) and not walker.leaper:
                term = walker.term
                if term.sites.sigma.min() >= _LEAPING_SIGMA * term.map.scale:
                    walker.leaper = Leaper(term, parameters, walker.orbit)
                    self.compiled, self.paths, self.cycles = False, [], self.fixed_cycles or 2

    def _tune_walkers(self, everything: list[Floats], draw: int, rng: np.random.Generator) -> None:
        for walker, parameters in zip(self.walkers, everything, strict=True):
            walker.tune(parameters, draw, rng)
            if walker.leaper and walker.orbit is not None:
                walker.leaper.tune(parameters, walker.orbit, draw)

    def adapt(self) -> float:
        """Refit the guess and the cycles of a draw to recent tuning.

        Returns the number of cycles that a draw would need.
        """
        if len(self.paths) < 16 or not len(self.x):
            return 0.0
        recent = np.vstack(self.paths[len(self.paths) // 3 :])
        self.warp = fit_warp(recent)
        wanted = max(map(autocorrelation_time, recent.T)) / _AUTOCORRELATION_TIME
        if any(isinstance(walker, BackwardWalker) and walker.leaper for walker in self.walkers):
            wanted /= 2  # Long leaps are dear, so their draws may be less independent.
        self.cycles = self.fixed_cycles or int(np.clip(np.ceil(wanted), *self._cycle_range()))
        return wanted

    def _cycle_range(self) -> tuple[int, int]:
        if self.group.costly:
            return 1, 1
        if any(walker.leaper for walker in self.walkers):
            return 1, _MANY_CYCLES
        # PyMC spends about as long on a draw as a compiled cycle takes.
        return 4 if self.compiled else 2, _MOST_CYCLES

    def _compiled_cycles(self, path: Floats, rng: np.random.Generator) -> None:
        """Do what `_cycles` does without leaving the kernel, which a uniform prior allows."""
        walker, bounds = self.walkers[0], self.group.uniform
        assert isinstance(walker, BackwardWalker) and bounds is not None and self.warp is not None
        state = walker.term.map.form, self.x, bounds, walker.term.sites, walker.orbit
        run_cycles(*state, walker.pivots, int(walker.block), self.warp, path, walker.counters, rng)

    def _cycles(self, link: Link, path: Floats, rng: np.random.Generator) -> None:
        self.log_prior, self.parameters = link(self.x)
        for cycle in range(len(path)):
            for index, walker in enumerate(self.walkers):
                walker.refresh(self.parameters[index], rng)
                if walker.leaper:
                    self._leap(index, walker, link, rng)
            if len(self.x):
                self._slice(link, rng)
            path[cycle] = self.x

    def _slice(self, link: Link, rng: np.random.Generator) -> None:
        assert self.warp is not None
        latest = [(self.log_prior, self.parameters)]

        def log_ratio(x: Floats) -> float:
            log_prior, proposals = latest[0] = link(x)
            if not self.group.allows(log_prior, proposals):
                return -np.inf
            total = log_prior - self.log_prior
            for walker, old, new in zip(self.walkers, self.parameters, proposals, strict=True):
                if total > -np.inf:
                    total += walker.log_ratio(old, new)
            return total

        x, evaluations = slice_update(self.x, log_ratio, self.warp, rng)
        self.counters[EVALUATIONS] += evaluations
        if x is not None:
            self.x, (self.log_prior, self.parameters) = x, latest[0]
            for walker in self.walkers:
                walker.accept()

    def _leap(self, index: int, walker: Walker, link: Link, rng: np.random.Generator) -> None:
        """Make a Hamiltonian move, which takes θ along if θ is the unknowns of this term alone."""
        assert walker.leaper and walker.orbit is not None
        theta, slots = self.parameters[index], self.group.slots
        slot = slots[0] if slots and len(slots) == 1 else np.full(len(theta), -1)
        theta, orbit, log_ratio = walker.leaper.propose(theta, walker.orbit, slot >= 0, rng)
        if not log_ratio > -np.inf:
            return
        x = self.x.copy()
        x[slot[slot >= 0]] = theta[slot >= 0]
        log_prior, parameters = link(x)
        log_ratio += log_prior - self.log_prior
        if self.group.allows(log_prior, parameters) and log_ratio > -rng.standard_exponential():
            walker.leaper.accepted += 1
            self.x, self.log_prior, self.parameters, walker.orbit = x, log_prior, parameters, orbit

    def _anneal(self, link: Link, rng: np.random.Generator) -> None:
        """Cool orbits of higher order from a noise at which any start will do."""
        leapers = [walker.leaper for walker in self.walkers if walker.leaper]
        if not leapers:
            return
        hottest = 0.2 * max(leaper.term.map.scale for leaper in leapers)
        coldest = min(hottest, *(leaper.sites.sigma.min() for leaper in leapers))
        for sigma in np.geomspace(hottest, coldest, 100):
            for leaper in leapers:
                leaper.heat(sigma)
            self._cycles(link, np.empty((5, len(self.x))), rng)
            self._tune_walkers(self.parameters, 10, rng)
        for leaper in leapers:
            leaper.heat(0.0)
