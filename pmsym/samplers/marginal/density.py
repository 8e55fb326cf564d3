"""What the search and the independence sampler know of a posterior."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmsym._common import NEGLIGIBLE_SIGMA, Floats, thread_map
from pmsym.likelihood.filter import SAMPLING, Tolerance
from pmsym.readings import Parameters
from pmsym.readings.base import is_auto
from pmsym.readings.priors import LogUniform, Prior, Uniform
from pmsym.samplers.factors import LogPrior, MarginalFactor
from pmsym.system import System


class Density:
    """A posterior on a `box` of lower and upper ends, and in the logits z that take its place.

    At an annealing *level*, every σ is raised to that share of its map's scale. `axes` gives each
    unknown some values of its prior's distribution function, and where it takes them; by default
    the prior is even across the box.
    """

    def __init__(
        self,
        factors: list[MarginalFactor],
        prior: LogPrior,
        box: Floats,
        axes: list[tuple[Floats, Floats]] | None = None,
    ) -> None:
        self.factors, self.prior, self.box, self.size = factors, prior, box, box.shape[1]
        self.axes = axes or [(np.arange(2.0), ends) for ends in box.T]

    def points(self, quantiles: Floats) -> Floats:
        """Give the points at which a search begins, from quantiles of the prior, one a line."""
        pairs = zip(quantiles.T, self.axes, strict=True)
        return np.column_stack([np.interp(u, *axis) for u, axis in pairs])

    def rough(self, most: int | None = None) -> "Density":
        """Give a cheaper density to seek peaks on: less accurate, and of at `most` so many data."""
        rough = copy.copy(self)
        rough.factors = [factor.rough(most) for factor in self.factors]
        return rough

    def parameters(self, x: Floats) -> list[Parameters]:
        """Give each sequence's parameters at x."""
        return [f.point(own) for f, own in zip(self.factors, self.prior(x)[1], strict=False)]

    def noise(self, x: Floats) -> float:
        """Give the least σ at x, as an annealing level."""
        pairs = zip(self.factors, self.parameters(x), strict=True)
        return min(at.sigma / factor.map.scale for factor, at in pairs)

    def error_rate(self, x: Floats) -> float:
        """Give the highest rate of wrong symbols at x, which sets the filter's cost there."""
        pairs = zip(self.factors, self.parameters(x), strict=True)
        return max(factor.system.reading.error_rate(at) for factor, at in pairs)

    def levels(self, x: Floats) -> list[float]:
        """Give the annealing levels, from the highest down to the noise at x."""
        highest = max(0.25 * factor.map.noisiest / factor.map.scale for factor in self.factors)
        least = max(self.noise(x), NEGLIGIBLE_SIGMA)
        return [level for level in highest * 0.25 ** np.arange(16) if level > least]

    def is_multimodal(self, points: Floats) -> bool:
        """Tell whether any factor is, or whether θ reads more unknowns than the first."""
        aligned = np.column_stack([np.full(len(points), points[0, 0]), points[:, 1:]])
        thetas = [np.concatenate([at.theta for at in self.parameters(x)]) for x in aligned]
        return any(f.system.multimodal for f in self.factors) or np.ptp(thetas, axis=0).any()

    def at(self, xs: Floats, level: float = 0.0) -> Floats:
        """Give the log density at each x."""

        def finish(start: tuple[float, list[Floats]]) -> float:
            total, parameters = start
            for factor, own in zip(self.factors, parameters, strict=False):
                possible = total > -np.inf and factor.allows(own)
                total = total + factor.log_likelihood(own, level) if possible else -np.inf
            return total

        # A log prior may be a compiled PyTensor function, which threads cannot share.
        starts = [self.prior(x) for x in xs]
        slow = any(factor.marginalised for factor in self.factors)
        return np.array(thread_map(finish, starts) if slow else list(map(finish, starts)), float)

    def __call__(self, zs: Floats, level: float = 0.0) -> Floats:
        """Give the log density at each z."""
        return self.at(from_logits(self.box, zs), level) + log_jacobian(self.box, zs)


def from_logits(box: Floats, zs: Floats) -> Floats:
    """Give the points of a box that have these logits."""
    inwards = (box[1] - box[0]) * np.exp(-np.logaddexp(0, np.abs(zs)))
    return np.where(zs < 0, box[0] + inwards, box[1] - inwards)


def to_logits(box: Floats, xs: Floats) -> Floats:
    """Undo `from_logits`, or nearly so for a point on the box's surface."""
    least = 1e-15 * (box[1] - box[0])
    return np.log(np.maximum(xs - box[0], least) / np.maximum(box[1] - xs, least))


def log_jacobian(box: Floats, zs: Floats) -> Floats:
    """Give the log of the volume in the box per volume in logits."""
    return np.sum(np.log(box[1] - box[0]) - np.logaddexp(0, zs) - np.logaddexp(0, -zs), axis=-1)


class PriorCube(Density):
    """The likelihood as a function of the quantiles of all that is unknown, θ first.

    Its integral over the unit cube is the evidence. `sigma` is a number or "auto", and any `priors`
    replace the usual ones.
    """

    def __init__(
        self,
        system: System,
        data: np.ndarray,
        sigma: Any,
        priors: Mapping[str, Prior] | None = None,
        tolerance: Tolerance = SAMPLING,
    ) -> None:
        map, reading = system.map, system.reading
        self.system, self.data, self._given = system, data, (sigma, priors, tolerance)
        self.priors: dict[str, Prior] = {k: Uniform(*ends) for k, ends in map.parameters.items()}
        if is_auto(sigma):
            self.priors["sigma"] = LogUniform(reading.least_sigma * map.scale, map.noisiest)
        for name in [name for name, setting in reading.parameters.items() if is_auto(setting)]:
            self.priors[name] = (priors or {}).get(name) or reading.prior(name, data, map)
        self.priors |= priors or {}
        settings = {"sigma": sigma, **reading.parameters}
        self._fixed = [0.0 if name in self.priors else settings[name] for name in system.names]
        self._places = [system.names.index(name) for name in self.priors]
        factor = MarginalFactor("the data", system, data, None, tolerance)
        super().__init__([factor], self._prior, np.outer([0.0, 1.0], np.ones(len(self.priors))))

    def of(self, data: np.ndarray) -> "PriorCube":
        """Give the same for other data."""
        return PriorCube(self.system, data, *self._given)

    def _prior(self, u: Floats) -> tuple[float, list[Floats]]:
        return 0.0, [self.vectors(u)]

    def vectors(self, us: Floats) -> Floats:
        """Give all the system's parameters at some quantiles, along the last axis."""
        vectors = np.tile(self._fixed, (*us.shape[:-1], 1))
        for k, prior in enumerate(self.priors.values()):
            vectors[..., self._places[k]] = prior.quantile(us[..., k])
        return vectors

    def points(self, quantiles: Floats) -> Floats:
        """Move three points in four to where the reading expects its own parameters."""
        points, starts = quantiles.copy(), self.system.reading.guesses(self.data, self.system.map)
        for k, point in enumerate(points if starts else []):
            for place, (name, prior) in enumerate(self.priors.items()):
                if k % 4 and name in (start := starts[k % len(starts)]):
                    point[place] = np.clip(prior.cdf(start[name]), 0.01, 0.99)
        return points
