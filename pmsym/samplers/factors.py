"""A model as the samplers see it: a prior on the unknowns x, times one factor for each sequence.

    p(x, orbits | data) ∝ p(x) · Π_j p(data_j, orbit_j | parameters_j(x))

An `OrbitFactor` keeps its orbit as a latent variable, and a `MarginalFactor` integrates it out.
A `GibbsBlock` is a set of unknowns with all the factors that depend on them.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from pmsym._common import FLOAT_SIGMA, STRONG_SIGMA, Floats, Integers
from pmsym.likelihood import is_exact
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.exact.shadowing import corridor, orbit_through
from pmsym.likelihood.filter import SAMPLING, SURVEYING, NoisyLikelihood, Tolerance
from pmsym.readings import Parameters
from pmsym.system import System
from pmsym.system.sites import Orbit, Sites, hold, scaled_residuals

#: The most data that the filter reads when it serves as a surrogate likelihood.
_SURROGATE_LENGTH = 2000
#: Maps the unknowns x, of shape (d,), to their log prior and to each factor's parameters.
LogPrior = Callable[[Floats], tuple[float, list[Floats]]]


class _Sequence:
    """One sequence's factor of the posterior, as a function of its parameters.

    A factor has a `marginal`, which is the same with the orbit integrated out, and a `surrogate`
    likelihood, which leads a search towards the posterior from anywhere. `admits` tells whether a
    chain can start at given parameters. `bounds` has their lower and upper ends, shape (2, p).
    """

    #: Whether a chain integrates the orbit out by the backward filter, which takes milliseconds.
    marginalised = False
    #: Whether `marginal` is exactly this factor's marginal likelihood.
    integrable = True

    def __init__(self, name: str, system: System, data: np.ndarray, bounds: Floats) -> None:
        self.name = name
        self.system = system
        self.map = system.map
        self.data = data
        self.bounds = bounds

    def allows(self, parameters: Floats) -> bool:
        """Whether the parameters lie within their bounds."""
        return bool(((self.bounds[0] <= parameters) & (parameters <= self.bounds[1])).all())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A factor never changes, so the copies of a chain's state can share it.
        return self


class OrbitFactor(_Sequence):
    """A sequence whose orbit is sampled. Its parameters are θ.

    Where the symbols do not name the branches, or the initial state has a stated distribution, no
    non-centred move exists. A chain then integrates the orbit out, and draws it afresh.
    """

    def __init__(
        self, name: str, system: System, data: Integers, sigma: Floats, window: Floats | None
    ) -> None:
        super().__init__(name, system, data, system.map.bounds)
        self.sites = system.sites(data, sigma, window)
        self.sigma = _root_mean_square(sigma)
        self.windowed = window is not None
        self.marginalised = not system.perfect
        # The filter takes only a map of order 1, no window, and one σ for all steps.
        self.integrable = self.map.order == 1 and not self.windowed and not np.ptp(sigma)

    @functools.cached_property
    def marginal(self) -> "MarginalFactor":
        return MarginalFactor(self.name, self.system, self.data, self.sigma)

    @functools.cached_property
    def surrogate(self) -> "MarginalFactor":
        if self.marginalised:
            return self.marginal
        # In strong noise the corridor overrates the cycles that noise alone can drive.
        strong_noise = self.sites.sigma.min() >= STRONG_SIGMA * self.map.scale
        if strong_noise and self.map.order == 1 and not self.windowed:
            return self.marginal.rough(_SURROGATE_LENGTH)
        return CorridorFactor(self, self.sites)

    def admits(self, parameters: Floats) -> bool:
        likelihood = self.marginal if self.marginalised else CorridorFactor(self, self.sites)
        return likelihood.admits(parameters)

    def hold(self, theta: Floats, y: Floats) -> Orbit:
        """Bundle θ and the states `y` with this sequence's map and cells, for the kernels."""
        return hold(self.map, theta, self.sites, y)

    def first_orbit(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """An orbit to start from, shape (n + 1,).

        It follows the dynamics if the map has order 1, and else merely lies in the cells. For a
        `marginalised` factor it is a draw from the orbit's conditional posterior.
        """
        lower, upper = self.sites.lower, self.sites.upper
        if self.marginalised:
            orbit = self.marginal.noisy.draw_orbits(self.marginal.point(theta), 1, rng)[0]
            return np.clip(orbit, lower, np.nextafter(upper, -np.inf))
        if self.map.order == 1:
            return orbit_through(self.system, self.sites, theta, rng)
        lower, upper = np.clip([lower, upper], *self.map.domain)
        return lower + (upper - lower) * rng.uniform(0.25, 0.75, len(lower))

    def residuals(self, theta: Floats, y: Floats) -> Floats:
        """Residuals in units of σ, shape (n + 1,); infinite where a state is out of its cell."""
        return scaled_residuals(self.hold(theta, y))


class MarginalFactor(_Sequence):
    """A sequence whose orbit is integrated out.

    Its parameters are all of the system's or, if `sigma` is given, only θ.
    """

    def __init__(
        self,
        name: str,
        system: System,
        data: np.ndarray,
        sigma: float | None = None,
        tolerance: Tolerance = SAMPLING,
    ) -> None:
        bounds = system.bounds if sigma is None else system.map.bounds
        super().__init__(name, system, data, bounds)
        self.sigma = sigma
        self.marginalised = not is_exact(system, data, sigma)
        self.tolerance = tolerance

    @functools.cached_property
    def noisy(self) -> NoisyLikelihood:
        """The backward filter's likelihood."""
        return NoisyLikelihood(self.system, self.data, self.tolerance)

    @functools.cached_property
    def exact(self) -> ExactLikelihood:
        """The noise-free likelihood, for a factor that is not `marginalised`."""
        return ExactLikelihood(self.system, self.data)

    @property
    def marginal(self) -> "MarginalFactor":
        return self

    @functools.cached_property
    def surrogate(self) -> "MarginalFactor":
        if self.marginalised:
            return self
        return CorridorFactor(self, self.system.sites(self.data, FLOAT_SIGMA * self.map.scale))

    def rough(self, length: int | None) -> "MarginalFactor":
        """A cheaper factor for the search: on a coarser mesh, and of the first `length` data."""
        return MarginalFactor(self.name, self.system, self.data[:length], self.sigma, SURVEYING)

    def point(self, parameters: Floats) -> Parameters:
        """All the system's parameters, given this factor's."""
        if self.sigma is None:
            return self.system.split(parameters)
        return self.system.at(parameters, self.sigma)

    def log_likelihood(self, parameters: Floats, level: float = 0.0) -> float:
        """log P(data | parameters), with σ at least the annealing `level` times the map's scale."""
        if not (self.marginalised or level):
            return float(self.exact(parameters)[0])
        point = self.point(parameters)
        return self.noisy.at(point._replace(sigma=max(point.sigma, level * self.map.scale)))

    def admits(self, parameters: Floats) -> bool:
        return self.log_likelihood(parameters) > -np.inf


Factor = OrbitFactor | MarginalFactor


class CorridorFactor(MarginalFactor):
    """A surrogate likelihood of perfect symbols, by `corridor`. It is quick, and nowhere zero.

    A map of higher order has no corridor, so its surrogate is constant.
    """

    def __init__(self, factor: Factor, sites: Sites) -> None:
        super().__init__(factor.name, factor.system, factor.data, _root_mean_square(sites.sigma))
        self.sites = sites
        self.marginalised = False

    def rough(self, length: int | None) -> MarginalFactor:
        return self

    def _corridor(self, theta: Floats, sites: Sites, slack: float) -> tuple[float, float]:
        if self.map.order > 1:
            return 0.0, 0.0
        ends = np.empty((2, len(sites.sigma)))
        return corridor(self.map.compiled, theta, sites, slack, ends)

    def log_likelihood(self, parameters: Floats, level: float = 0.0) -> float:
        sigma = np.maximum(self.sites.sigma, level * self.map.scale)
        return self._corridor(parameters, self.sites._replace(sigma=sigma), 0.0)[0]

    def admits(self, parameters: Floats) -> bool:
        return self._corridor(parameters, self.sites, 4.0)[1] == 0


def _root_mean_square(sigma: Floats) -> float:
    return float(np.sqrt(np.mean(sigma**2)))


class Hierarchy(NamedTuple):
    """The structure of a hierarchical prior, θ_j = μ_j + τ·z_j.

    In the centred parameterisation a local unknown is θ_j. The location and the scale of its prior
    depend on the hyperparameters, and `LogPrior` returns them after the factors' parameters. In the
    non-centred parameterisation it is z_j, whose prior is fixed.
    """

    #: The indices in x of the hyperparameters.
    shared: Integers
    #: The indices in x of the local unknowns, each of which drives one parameter of one factor.
    local: Integers
    #: For each local unknown, that parameter's index among all the factors', laid end to end.
    rows: Integers
    centred: bool


@dataclass(frozen=True)
class GibbsBlock:
    """Unknowns x that are updated together and apart from the rest, with their factors."""

    #: The sequences that depend on x.
    factors: list[Factor]
    #: If every parameter is either an unknown or a constant: for each factor, the index in x of
    #: each parameter, or −1.
    slots: list[Integers] | None = None
    #: If the prior is uniform and nothing else depends on x: its bounds, shape (2, d).
    uniform: Floats | None = None
    #: If some unknowns are the location and scale of others: which, and how.
    hierarchy: Hierarchy | None = None

    @property
    def marginalised(self) -> bool:
        """Whether any factor needs the backward filter."""
        return any(factor.marginalised for factor in self.factors)

    def allows(self, log_prior: float, parameters: list[Floats]) -> bool:
        """Whether the result of a `LogPrior` is in the prior's support and within all bounds."""
        return log_prior > -np.inf and all(map(_Sequence.allows, self.factors, parameters))

    def complete(
        self, parameters: list[Floats], orbits: list[Floats | None], rng: np.random.Generator
    ) -> list[Floats | None]:
        """The `orbits`, with a starting orbit for each `OrbitFactor` that has None."""
        return [
            factor.first_orbit(theta, rng) if y is None and isinstance(factor, OrbitFactor) else y
            for factor, theta, y in zip(self.factors, parameters, orbits, strict=False)
        ]
