"""One term's state in one chain, and how that state answers to a change of the parameters."""

from abc import ABC, abstractmethod

import numpy as np

from pmsym._typing import Floats
from pmsym.kernels import backward
from pmsym.kernels.jumps import jump_blocks
from pmsym.kernels.sweep import residuals, sweep
from pmsym.likelihood.exact import orbit_through
from pmsym.samplers.leaper import Leaper
from pmsym.samplers.terms import MarginalTerm, OrbitTerm, Term


class Walker(ABC):
    """The protocol of a parameter update: `refresh`, any number of `log_ratio`, then `accept`."""

    orbit: Floats | None = None
    leaper: Leaper | None = None
    #: How many block moves of the orbit were tried and accepted, among the kernels' other counts.
    counters: Floats

    @abstractmethod
    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        """Update the state at fixed parameters."""

    @abstractmethod
    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        """Give the term's log density at `proposal`, less that at `parameters`."""

    @abstractmethod
    def accept(self) -> None:
        """Move to the last proposal."""

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:  # noqa: B027 (optional)
        """Adapt the moves after a tuning draw, from the counters of that draw."""


class MarginalWalker(Walker):
    """No orbit: only the log-likelihood is kept, so as not to compute it twice."""

    def __init__(self, term: MarginalTerm) -> None:
        self.term, self.counters = term, np.zeros(backward.COUNTERS)
        self.current = self.proposed = (np.empty(0), 0.0)

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        if not np.array_equal(parameters, self.current[0]):
            self.current = parameters, self.term.log_likelihood(parameters)

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        self.proposed = proposal, self.term.log_likelihood(proposal)
        return self.proposed[1] - self.current[1]

    def accept(self) -> None:
        self.current = self.proposed


class BackwardWalker(Walker):
    """A one-dimensional orbit, which follows θ with its noise held.

    No single pivot suits the whole posterior, so tuning keeps a pool of them, taken from the
    chain's own orbits, and each cycle picks one at random.
    """

    orbit: Floats
    POOL = 16

    def __init__(self, term: OrbitTerm, theta: Floats, orbit: Floats) -> None:
        self.term, self.orbit, self.spare = term, orbit, np.empty_like(orbit)
        self.counters, self.block = np.zeros(backward.COUNTERS), 16.0
        self.pivot = backward.choose_pivot(term.map.form, theta, orbit)
        self.pivots = np.full(self.POOL, self.pivot)

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        self.pivot = self.pivots[int(rng.random() * self.POOL)]
        state = self.term.map.form, parameters, self.term.sites, self.orbit
        backward.refresh(*state, self.pivot, int(self.block), self.counters, rng)

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        state = self.term.map.form, parameters, proposal, self.term.sites, self.orbit
        return backward.carry(*state, self.pivot, self.spare)

    def accept(self) -> None:
        self.orbit, self.spare = self.spare, self.orbit

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:
        rate = self.counters[backward.ACCEPTED] / self.counters[backward.BLOCKS]
        self.block = min(max(self.block * np.exp(0.3 * (rate - 0.7)), 1.0), 256.0)
        # The pool fills at once, then turns over slowly so that its orbits differ.
        if draw < 3 * self.POOL or draw % 7 == 0:
            pivot = backward.choose_pivot(self.term.map.form, parameters, self.orbit)
            self.pivots[draw % self.POOL] = pivot


class DelayWalker(Walker):
    """An orbit of higher order. Its symbols name no branches, so it leaps and jumps."""

    orbit: Floats
    leaper: Leaper

    def __init__(self, term: OrbitTerm, theta: Floats, orbit: Floats) -> None:
        self.term, self.orbit, self.leaper = term, orbit, Leaper(term, theta, orbit)
        self.counters = np.zeros(backward.COUNTERS)

    def refresh(self, parameters: Floats, rng: np.random.Generator) -> None:
        state = self.term.map.form, self.term.lags, parameters, self.leaper.sites, self.orbit
        sweep(*state, 1, rng)
        jump_blocks(*state, self.term.map.domain, 1 + len(self.orbit) // 200, False, rng)

    def tune(self, parameters: Floats, draw: int, rng: np.random.Generator) -> None:
        state = self.term.map.form, self.term.lags, parameters, self.leaper.sites, self.orbit
        jump_blocks(*state, self.term.map.domain, 1 + len(self.orbit) // 30, True, rng)

    def log_ratio(self, parameters: Floats, proposal: Floats) -> float:
        state = self.leaper.sites, self.orbit
        form, lags = self.term.map.form, self.term.lags
        old, new = (residuals(form, lags, theta, *state) for theta in (parameters, proposal))
        return float(0.5 * (old - new) @ (old + new))

    def accept(self) -> None:
        pass


def complete_orbits(
    terms: list[Term],
    parameters: list[Floats],
    orbits: list[Floats | None],
    rng: np.random.Generator,
) -> list[Floats | None]:
    """Make each orbit that a term needs and lacks."""
    return [
        _first_orbit(term, p, rng) if y is None and isinstance(term, OrbitTerm) else y
        for term, p, y in zip(terms, parameters, orbits, strict=True)
    ]


def _first_orbit(term: OrbitTerm, theta: Floats, rng: np.random.Generator) -> Floats:
    """Give an orbit to start from: a real one if the map has order 1, else any in the cells."""
    if term.map.order == 1:
        return orbit_through(term.system, term.sites, theta, rng)
    lower, upper = np.clip([term.sites.lower, term.sites.upper], *term.map.domain)
    return lower + (upper - lower) * rng.uniform(0.25, 0.75, len(lower))


def new_walker(term: Term, parameters: Floats, orbit: Floats | None) -> Walker:
    """Give the walker that suits a term."""
    if isinstance(term, MarginalTerm):
        return MarginalWalker(term)
    assert isinstance(term, OrbitTerm) and orbit is not None
    kind = BackwardWalker if term.map.order == 1 else DelayWalker
    return kind(term, parameters, orbit)
