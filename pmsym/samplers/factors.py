"""What a sampler needs to know of a model: its sequences, and how they hang on the unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsym._checks import FLOAT_SIGMA, GRID_SIGMA
from pmsym._typing import Floats, Integers
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.grid import GridLikelihood
from pmsym.likelihood.shadowing import corridor
from pmsym.sites import scaled_residuals
from pmsym.system import Parameters, Sites, System

#: Gives the log prior at the unknowns x, and each factor's parameters there.
Link = Callable[[Floats], tuple[float, list[Floats]]]


class Factor(ABC):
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

    def guide(self, parameters: Floats) -> "Factor":
        """Give a factor with a better `score`, if this one's misleads at its peak `parameters`."""
        return self

    def on_grid(self) -> "GridFactor | None":
        """Give the same factor with the orbit summed out on a grid, if a grid can serve it."""
        return None

    def _corridor(self, theta: Floats, sites: Sites, slack: float) -> tuple[float, float]:
        # Where the grid can check the score, it need not err on the low side.
        caution = float(sites.sigma.min() < GRID_SIGMA * self.map.scale)
        return corridor(
            self.map.compiled, theta, sites, slack, caution, np.empty((2, len(sites.lap)))
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Factor":
        return self


class OrbitFactor(Factor):
    """A sequence whose orbit is sampled. Its parameters are θ."""

    def __init__(self, name: str, system: System, symbols: Integers, sites: Sites) -> None:
        super().__init__(name, system, symbols, system.map.bounds)
        self.sites, self.lags = sites, system.map.lags

    def score(self, parameters: Floats) -> float:
        return self._corridor(parameters, self.sites, 0.0)[0] if self.map.order == 1 else 0.0

    def admits(self, parameters: Floats) -> bool:
        return self.map.order > 1 or self._corridor(parameters, self.sites, 4.0)[1] == 0

    def guide(self, parameters: Floats) -> Factor:
        if self.map.order > 1 or self.sites.sigma.min() < GRID_SIGMA * self.map.scale:
            return self
        guide = _GridView(self, self.symbols[:2000])
        if guide.sigma >= 4e-3 * self.map.scale:  # So coarse a grid costs next to nothing.
            return guide
        head = self.system.sites(guide.symbols, guide.sigma)
        overrated = self._corridor(parameters, head, 0.0)[0] > guide.score(parameters) + 15
        return guide if overrated else self

    def on_grid(self) -> "GridFactor | None":
        sigma = self.sites.sigma
        served = self.map.order == 1 and sigma.max() == sigma.min() >= GRID_SIGMA * self.map.scale
        return _GridView(self, self.symbols) if served else None

    def residuals(self, theta: Floats, y: Floats) -> Floats:
        """Give each step's residual in units of σ; infinity where a site is out of its cell."""
        return scaled_residuals(self.map.compiled, self.lags, theta, self.sites, y)


class MarginalFactor(Factor):
    """A sequence whose orbit is integrated out."""

    @abstractmethod
    def log_likelihood(self, parameters: Floats) -> float:
        """Give log P(symbols | parameters)."""

    def admits(self, parameters: Floats) -> bool:
        return self.log_likelihood(parameters) > -np.inf


class ExactFactor(MarginalFactor):
    """A noise-free sequence. Its parameters are θ."""

    def __init__(self, name: str, system: System, symbols: Integers) -> None:
        super().__init__(name, system, symbols, system.map.bounds)
        self.likelihood = ExactLikelihood(system, symbols)
        self.sites = system.sites(symbols, FLOAT_SIGMA * self.map.scale)

    def score(self, parameters: Floats) -> float:
        return self._corridor(parameters, self.sites, 0.0)[0]

    def log_likelihood(self, parameters: Floats) -> float:
        return float(self.likelihood(parameters)[0])


class GridFactor(MarginalFactor):
    """A noisy or faulty sequence. Its parameters are all of the system's."""

    costly = True

    def __init__(self, name: str, system: System, symbols: Integers) -> None:
        self.likelihood = GridLikelihood(system, symbols)
        super().__init__(name, system, symbols, system.bounds)

    def score(self, parameters: Floats) -> float:
        # A trace of flips keeps the score finite where the symbols are impossible.
        point = self._point(parameters)
        return self.likelihood.at(
            point.with_reading(flip_rate=max(point.reading["flip_rate"], 1e-12))
        )

    def log_likelihood(self, parameters: Floats) -> float:
        return self.likelihood.at(self._point(parameters))

    def on_grid(self) -> "GridFactor":
        return self

    def _point(self, parameters: Floats) -> Parameters:
        return self.system.split(parameters)


class _GridView(GridFactor):
    """The grid's view of a sampled orbit, or of its first symbols. Its parameters are θ."""

    def __init__(self, factor: OrbitFactor, symbols: Integers) -> None:
        super().__init__(factor.name, factor.system, symbols)
        self.bounds, self.sigma = factor.bounds, float(np.sqrt(np.mean(factor.sites.sigma**2)))

    def _point(self, parameters: Floats) -> Parameters:
        return self.system.at(parameters, self.sigma)


@dataclass(frozen=True)
class Component:
    """Unknowns x, and the factors that tie them together. Each component is updated by itself.

    Attributes
    ----------
    factors
        The sequences that depend on x.
    slots
        If every parameter is either an unknown or a constant: for each factor, the index in x of
        each parameter, or −1.
    uniform
        If the prior is uniform and nothing else depends on x: its lower and its upper ends.
    """

    factors: list[Factor]
    slots: list[Integers] | None = None
    uniform: Floats | None = None

    @property
    def costly(self) -> bool:
        """Whether any factor is."""
        return any(factor.costly for factor in self.factors)

    def allows(self, log_prior: float, parameters: list[Floats]) -> bool:
        """Tell whether what a link returned is within the prior and every range."""
        return log_prior > -np.inf and all(map(Factor.allows, self.factors, parameters))
