"""What a sampler needs to know of a model: its sequences, and how they hang on the unknowns."""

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

#: The most data by which the filter guides a search for an orbit's start.
_GUIDING_DATA = 2000
#: Gives the log prior at the unknowns x, and each factor's parameters there.
LogPrior = Callable[[Floats], tuple[float, list[Floats]]]


class _Sequence:
    """One sequence's factor of the posterior, as a function of its parameters.

    A factor has a `marginal`, which is the same with the orbit integrated out, and a `surrogate`,
    which leads a search towards the posterior from anywhere. It `admits` a chain's start or not.
    """

    #: Whether a chain integrates the orbit out by the backward filter, which takes milliseconds.
    marginalised = False
    integrable = True

    def __init__(self, name: str, system: System, data: np.ndarray, bounds: Floats) -> None:
        self.name, self.system, self.map = name, system, system.map
        self.data, self.bounds = data, bounds

    def allows(self, parameters: Floats) -> bool:
        """Tell whether the parameters lie within their ranges."""
        return bool(((self.bounds[0] <= parameters) & (parameters <= self.bounds[1])).all())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class OrbitFactor(_Sequence):
    """A sequence whose orbit is sampled. Its parameters are θ.

    Where the symbols do not name the branches, or the first state's law is stated, no move can
    carry the orbit along. A chain then integrates it out, and draws it afresh.
    """

    def __init__(
        self, name: str, system: System, data: Integers, sigma: Floats, window: Floats | None
    ) -> None:
        super().__init__(name, system, data, system.map.bounds)
        self.sites, self.sigma = system.sites(data, sigma, window), _typical(sigma)
        self.windowed, self.marginalised = window is not None, not system.perfect
        #: Whether `marginal` is this very factor: the filter knows no window, and only one σ.
        self.integrable = self.map.order == 1 and not self.windowed and not np.ptp(sigma)

    @functools.cached_property
    def marginal(self) -> "MarginalFactor":
        return MarginalFactor(self.name, self.system, self.data, self.sigma)

    @functools.cached_property
    def surrogate(self) -> "MarginalFactor":
        if self.marginalised:
            return self.marginal
        # In strong noise the corridor overrates the cycles that noise alone can drive.
        strong = self.sites.sigma.min() >= STRONG_SIGMA * self.map.scale
        if strong and self.map.order == 1 and not self.windowed:
            return self.marginal.rough(_GUIDING_DATA)
        return CorridorFactor(self, self.sites)

    def admits(self, parameters: Floats) -> bool:
        judge = self.marginal if self.marginalised else CorridorFactor(self, self.sites)
        return judge.admits(parameters)

    def hold(self, theta: Floats, y: Floats) -> Orbit:
        """Give an orbit of this sequence as the kernels take it."""
        return hold(self.map, theta, self.sites, y)

    def first_orbit(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Give an orbit to start from: a real one if the map has order 1, else any in the cells."""
        lower, upper = self.sites.lower, self.sites.upper
        if self.marginalised:
            orbit = self.marginal.noisy.draw_orbits(self.marginal.point(theta), 1, rng)[0]
            return np.clip(orbit, lower, np.nextafter(upper, -np.inf))
        if self.map.order == 1:
            return orbit_through(self.system, self.sites, theta, rng)
        lower, upper = np.clip([lower, upper], *self.map.domain)
        return lower + (upper - lower) * rng.uniform(0.25, 0.75, len(lower))

    def residuals(self, theta: Floats, y: Floats) -> Floats:
        """Give each step's residual in units of σ; infinity where a site is out of its cell."""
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
        self.sigma, self.marginalised = sigma, not is_exact(system, data, sigma)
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

    def rough(self, most: int | None) -> "MarginalFactor":
        """Give a cheaper factor to seek peaks on: less accurate, and of at `most` so many data."""
        return MarginalFactor(self.name, self.system, self.data[:most], self.sigma, SURVEYING)

    def point(self, parameters: Floats) -> Parameters:
        """Give all the system's parameters."""
        if self.sigma is None:
            return self.system.split(parameters)
        return self.system.at(parameters, self.sigma)

    def log_likelihood(self, parameters: Floats, level: float = 0.0) -> float:
        """Give log P(data | parameters), with σ at least `level` times the map's scale."""
        if not (self.marginalised or level):
            return float(self.exact(parameters)[0])
        point = self.point(parameters)
        return self.noisy.at(point._replace(sigma=max(point.sigma, level * self.map.scale)))

    def admits(self, parameters: Floats) -> bool:
        return self.log_likelihood(parameters) > -np.inf


Factor = OrbitFactor | MarginalFactor


class CorridorFactor(MarginalFactor):
    """Perfect symbols under the corridor's rough likelihood, which is quick and nowhere zero.

    A map of higher order has no corridor, so its symbols count for nothing.
    """

    def __init__(self, factor: Factor, sites: Sites) -> None:
        super().__init__(factor.name, factor.system, factor.data, _typical(sites.sigma))
        self.sites, self.marginalised = sites, False

    def rough(self, most: int | None) -> MarginalFactor:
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


def _typical(sigma: Floats) -> float:
    return float(np.sqrt(np.mean(sigma**2)))


class Hierarchy(NamedTuple):
    """The places in x of the `shared` unknowns, and of those that are one parameter's `own`.

    In the centred form an own unknown has a prior whose location and scale read the shared ones,
    and `LogPrior` gives those after the factors' parameters. In the non-centred form the prior is
    fixed. `rows` says which of the factors' parameters, laid end to end, each own unknown drives.
    """

    shared: Integers
    own: Integers
    rows: Integers
    centred: bool


@dataclass(frozen=True)
class GibbsBlock:
    """Unknowns x, and the factors that tie them together, which are updated apart from the rest."""

    #: The sequences that depend on x.
    factors: list[Factor]
    #: If every parameter is either an unknown or a constant: for each factor, the index in x of
    #: each parameter, or −1.
    slots: list[Integers] | None = None
    #: If the prior is uniform and nothing else depends on x: its lower and its upper ends.
    uniform: Floats | None = None
    #: If some unknowns are the location and scale of others: which, and how.
    hierarchy: Hierarchy | None = None

    @property
    def marginalised(self) -> bool:
        """Whether any factor is."""
        return any(factor.marginalised for factor in self.factors)

    def allows(self, log_prior: float, parameters: list[Floats]) -> bool:
        """Tell whether what a log prior returned is within the prior and every range."""
        return log_prior > -np.inf and all(map(_Sequence.allows, self.factors, parameters))

    def complete(
        self, parameters: list[Floats], orbits: list[Floats | None], rng: np.random.Generator
    ) -> list[Floats | None]:
        """Make each orbit that a factor needs and lacks."""
        return [
            factor.first_orbit(own, rng) if y is None and isinstance(factor, OrbitFactor) else y
            for factor, own, y in zip(self.factors, parameters, orbits, strict=False)
        ]
