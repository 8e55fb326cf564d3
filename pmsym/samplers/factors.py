"""What a sampler needs to know of a model: its sequences, and how they hang on the unknowns."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmsym._common.arguments import FLOAT_SIGMA, STRONG_SIGMA
from pmsym._common.typing import Floats, Integers
from pmsym.likelihood import is_exact
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.exact.shadowing import corridor
from pmsym.likelihood.filter import SAMPLING, NoisyLikelihood, Tolerance
from pmsym.readings import Parameters, Symbols
from pmsym.system import System
from pmsym.system.sites import Sites, scaled_residuals

#: Gives the log prior at the unknowns x, and each factor's parameters there.
Link = Callable[[Floats], tuple[float, list[Floats]]]


class Factor(ABC):
    """One sequence's factor of the posterior, as a function of its parameters."""

    #: Whether a chain integrates the orbit out by the backward filter, which takes milliseconds.
    costly = False

    def __init__(self, name: str, system: System, symbols: np.ndarray, bounds: Floats) -> None:
        self.name, self.system, self.map = name, system, system.map
        self.symbols, self.bounds = symbols, bounds

    def allows(self, parameters: Floats) -> bool:
        """Tell whether the parameters lie within their ranges."""
        return bool(((self.bounds[0] <= parameters) & (parameters <= self.bounds[1])).all())

    @property
    @abstractmethod
    def marginal(self) -> "MarginalFactor":
        """The same factor with the orbit integrated out, which takes a one-dimensional map."""

    @abstractmethod
    def score(self, parameters: Floats) -> float:
        """Give a rough log-likelihood that leads a search towards the posterior from anywhere."""

    @abstractmethod
    def admits(self, parameters: Floats) -> bool:
        """Tell whether a chain can start here."""

    def guide(self, parameters: Floats) -> "Factor":
        """Give a factor with a better `score`, if this one's misleads at its peak `parameters`."""
        return self

    def _corridor(self, theta: Floats, sites: Sites, slack: float) -> tuple[float, float]:
        # Where the filter will check the score, it need not err on the low side.
        caution = float(sites.sigma.min() < STRONG_SIGMA * self.map.scale)
        ends = np.empty((2, len(sites.lap)))
        return corridor(self.map.compiled, theta, sites, slack, caution, ends)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Factor":
        return self


class OrbitFactor(Factor):
    """A sequence whose orbit is sampled. Its parameters are θ.

    Where the symbols do not name the branches, or the first state's law is stated, no move can
    carry the orbit along. A chain then integrates it out, and draws it afresh.
    """

    def __init__(self, name: str, system: System, symbols: Integers, sites: Sites) -> None:
        super().__init__(name, system, symbols, system.map.bounds)
        self.sites, self.lags, self.costly = sites, system.map.lags, not system.perfect

    @functools.cached_property
    def marginal(self) -> "MarginalFactor":
        sigma = float(np.sqrt(np.mean(self.sites.sigma**2)))
        return MarginalFactor(self.name, self.system, self.symbols, sigma)

    def score(self, parameters: Floats) -> float:
        if self.costly:
            return self.marginal.score(parameters)
        return self._corridor(parameters, self.sites, 0.0)[0] if self.map.order == 1 else 0.0

    def admits(self, parameters: Floats) -> bool:
        if self.costly:
            return self.marginal.admits(parameters)
        return self.map.order > 1 or self._corridor(parameters, self.sites, 4.0)[1] == 0

    def guide(self, parameters: Floats) -> Factor:
        if self.map.order > 1 or self.sites.sigma.min() < STRONG_SIGMA * self.map.scale:
            return self
        sigma = float(np.sqrt(np.mean(self.sites.sigma**2)))
        guide = MarginalFactor(self.name, self.system, self.symbols[:2000], sigma)
        if sigma >= 4e-3 * self.map.scale:
            return guide
        head = self.system.sites(guide.symbols, sigma)
        overrated = self._corridor(parameters, head, 0.0)[0] > guide.score(parameters) + 15
        return guide if overrated else self

    def residuals(self, theta: Floats, y: Floats) -> Floats:
        """Give each step's residual in units of σ; infinity where a site is out of its cell."""
        return scaled_residuals(self.map.compiled, self.lags, theta, self.sites, y)


class MarginalFactor(Factor):
    """A sequence whose orbit is integrated out.

    Its parameters are all of the system's or, if `sigma` is given, only θ.
    """

    def __init__(
        self,
        name: str,
        system: System,
        symbols: np.ndarray,
        sigma: float | None = None,
        tolerance: Tolerance = SAMPLING,
    ) -> None:
        bounds = system.bounds if sigma is None else system.map.bounds
        super().__init__(name, system, symbols, bounds)
        self.sigma, self.costly = sigma, not is_exact(system, symbols, sigma)
        self.noisy = NoisyLikelihood(system, symbols, tolerance)
        if not self.costly:
            self.exact = ExactLikelihood(system, symbols)
            self.sites = system.sites(symbols, FLOAT_SIGMA * self.map.scale)

    @property
    def marginal(self) -> "MarginalFactor":
        return self

    @property
    def rugged(self) -> bool:
        """Whether the likelihood may be zero, or jagged, on both sides of a peak in θ."""
        reading = self.system.reading
        plain = (
            isinstance(reading, Symbols)
            and reading.generating
            and reading.alphabet == len(self.map.turning_points) + 1
        )
        return not plain or bool(self.system.stated) or len(self.map.parameters) > 1

    def point(self, parameters: Floats) -> Parameters:
        """Give all the system's parameters."""
        if self.sigma is None:
            return self.system.split(parameters)
        return self.system.at(parameters, self.sigma)

    def log_likelihood(self, parameters: Floats, floor: float = 0.0) -> float:
        """Give log P(data | parameters), with σ at least `floor` times the map's scale."""
        if not (self.costly or floor):
            return float(self.exact(parameters)[0])
        point = self.point(parameters)
        return self.noisy.at(point._replace(sigma=max(point.sigma, floor * self.map.scale)))

    def score(self, parameters: Floats) -> float:
        if self.costly:
            return self.log_likelihood(parameters)
        return self._corridor(parameters, self.sites, 0.0)[0]

    def admits(self, parameters: Floats) -> bool:
        return self.log_likelihood(parameters) > -np.inf


class Hierarchy(NamedTuple):
    """The places in x of the `shared` unknowns, and of those that are one parameter's `own`.

    In the centred form an own unknown has a prior whose location and scale read the shared ones,
    and the link gives those after the factors' parameters. In the non-centred form the prior is
    fixed. `rows` says which of the factors' parameters, laid end to end, each own unknown drives.
    """

    shared: Integers
    own: Integers
    rows: Integers
    centred: bool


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
    hierarchy
        If some unknowns are the location and scale of others: which, and how.
    """

    factors: list[Factor]
    slots: list[Integers] | None = None
    uniform: Floats | None = None
    hierarchy: Hierarchy | None = None

    @property
    def costly(self) -> bool:
        """Whether any factor is."""
        return any(factor.costly for factor in self.factors)

    def allows(self, log_prior: float, parameters: list[Floats]) -> bool:
        """Tell whether what a link returned is within the prior and every range."""
        return log_prior > -np.inf and all(map(Factor.allows, self.factors, parameters))
