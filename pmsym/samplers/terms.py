"""What a sampler needs to know of a model: its sequences, and how they hang on the unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsym._checks import FLOAT_SIGMA, GRID_SIGMA
from pmsym._typing import Floats, Integers
from pmsym.kernels.pullback import corridor
from pmsym.kernels.sweep import residuals
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.grid import GridLikelihood
from pmsym.maps import Sites, System

#: Gives the log prior at the unknowns x, and each term's parameters there.
Link = Callable[[Floats], tuple[float, list[Floats]]]


class Term(ABC):
    """One sequence's factor of the posterior, as a function of its parameters."""

    #: Whether one evaluation takes milliseconds rather than microseconds.
    costly = False

    def __init__(self, name: str, system: System, symbols: Integers, bounds: Floats) -> None:
        self.name, self.system, self.map = name, system, system.map
        self.symbols, self.bounds = symbols, bounds

    def allows(self, parameters: Floats) -> bool:
        """Tell whether the parameters lie within their ranges."""
        return bool(((self.bounds[0] <= parameters) & (parameters <= self.bounds[1])).all())

    @abstractmethod
    def score(self, parameters: Floats) -> float:
        """Give a rough log-likelihood that leads a search towards the posterior from anywhere."""

    @abstractmethod
    def admits(self, parameters: Floats) -> bool:
        """Tell whether a chain can start here."""

    def scout(self, parameters: Floats) -> "Term":
        """Give a term with a better `score`, if this one's misleads at its peak `parameters`."""
        return self

    def on_grid(self) -> "GridTerm | None":
        """Give the same term with the orbit summed out on a grid, if a grid can serve it."""
        return None

    def _corridor(self, theta: Floats, sites: Sites, slack: float) -> tuple[float, float]:
        # Where the grid can check the score, it need not err on the low side.
        caution = float(sites.sigma.min() < GRID_SIGMA * self.map.scale)
        return corridor(self.map.form, theta, sites, slack, caution, np.empty((2, len(sites.lap))))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Term":
        return self


class OrbitTerm(Term):
    """A sequence whose orbit is sampled. Its parameters are θ."""

    def __init__(self, name: str, system: System, symbols: Integers, sites: Sites) -> None:
        super().__init__(name, system, symbols, system.map.bounds)
        self.sites, self.lags = sites, system.map.lags

    def score(self, parameters: Floats) -> float:
        return self._corridor(parameters, self.sites, 0.0)[0] if self.map.order == 1 else 0.0

    def admits(self, parameters: Floats) -> bool:
        return self.map.order > 1 or self._corridor(parameters, self.sites, 4.0)[1] == 0

    def scout(self, parameters: Floats) -> Term:
        if self.map.order > 1 or self.sites.sigma.min() < GRID_SIGMA * self.map.scale:
            return self
        scout = _GridView(self, self.symbols[:2000])
        if scout.sigma >= 4e-3 * self.map.scale:  # So coarse a grid costs next to nothing.
            return scout
        head = self.system.sites(scout.symbols, scout.sigma)
        overrated = self._corridor(parameters, head, 0.0)[0] > scout.score(parameters) + 15
        return scout if overrated else self

    def on_grid(self) -> "GridTerm | None":
        sigma = self.sites.sigma
        served = self.map.order == 1 and sigma.max() == sigma.min() >= GRID_SIGMA * self.map.scale
        return _GridView(self, self.symbols) if served else None

    def residuals(self, theta: Floats, y: Floats) -> Floats:
        """Give each step's residual in units of σ; infinity where a site is out of its cell."""
        return residuals(self.map.form, self.lags, theta, self.sites, y)


class MarginalTerm(Term):
    """A sequence whose orbit is integrated out."""

    @abstractmethod
    def log_likelihood(self, parameters: Floats) -> float:
        """Give log P(symbols | parameters)."""

    def admits(self, parameters: Floats) -> bool:
        return self.log_likelihood(parameters) > -np.inf


class ExactTerm(MarginalTerm):
    """A noise-free sequence. Its parameters are θ."""

    def __init__(self, name: str, system: System, symbols: Integers) -> None:
        super().__init__(name, system, symbols, system.map.bounds)
        self.likelihood = ExactLikelihood(system, symbols)
        self.sites = system.sites(symbols, FLOAT_SIGMA * self.map.scale)

    def score(self, parameters: Floats) -> float:
        return self._corridor(parameters, self.sites, 0.0)[0]

    def log_likelihood(self, parameters: Floats) -> float:
        return float(self.likelihood(parameters)[0])


class GridTerm(MarginalTerm):
    """A noisy or faulty sequence. Its parameters are θ, σ and the flip rate."""

    costly = True

    def __init__(self, name: str, system: System, symbols: Integers) -> None:
        self.likelihood = GridLikelihood(system, symbols)
        super().__init__(name, system, symbols, self.likelihood.bounds)

    def score(self, parameters: Floats) -> float:
        # A trace of flips keeps the score finite where the symbols are impossible.
        point = self._point(parameters)
        return self.likelihood.at(np.append(point[:-1], max(point[-1], 1e-12)))

    def log_likelihood(self, parameters: Floats) -> float:
        return self.likelihood.at(self._point(parameters))

    def on_grid(self) -> "GridTerm":
        return self

    def _point(self, parameters: Floats) -> Floats:
        return parameters


class _GridView(GridTerm):
    """The grid's view of a sampled orbit, or of its first symbols. Its parameters are θ."""

    def __init__(self, term: OrbitTerm, symbols: Integers) -> None:
        super().__init__(term.name, term.system, symbols)
        self.bounds, self.sigma = term.bounds, float(np.sqrt(np.mean(term.sites.sigma**2)))

    def _point(self, parameters: Floats) -> Floats:
        return np.append(parameters, [self.sigma, 0.0])


@dataclass(frozen=True)
class Group:
    """Unknowns x, and the terms that tie them together. Each group is updated by itself.

    Attributes
    ----------
    terms
        The sequences that depend on x.
    slots
        If every parameter is either an unknown or a constant: for each term, the index in x of
        each parameter, or −1.
    uniform
        If the prior is uniform and nothing else depends on x: its lower and its upper ends.
    """

    terms: list[Term]
    slots: list[Integers] | None = None
    uniform: Floats | None = None

    @property
    def costly(self) -> bool:
        """Whether any term is."""
        return any(term.costly for term in self.terms)

    def allows(self, log_prior: float, parameters: list[Floats]) -> bool:
        """Tell whether what a link returned is within the prior and every range."""
        return log_prior > -np.inf and all(map(Term.allows, self.terms, parameters))
