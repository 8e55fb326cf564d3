"""The unnormalised marginal posterior, which the search and the independence sampler evaluate.

The d unknowns x lie in a box. Mixtures are fitted on the unconstrained scale,
z = logit((x − lower)/(upper − lower)), where the density has a Jacobian too. Arrays of points have
the shape (count, d), and θ is the first unknown.
"""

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
    """A prior times marginal likelihoods, on a `box` of lower and upper bounds, shape (2, d).

    At an annealing *level*, every σ is raised to at least that share of its map's scale.
    `prior_cdfs` tabulates each unknown's prior distribution function, as probabilities and the
    values at which it takes them. By default the prior is uniform on the box.
    """

    def __init__(
        self,
        factors: list[MarginalFactor],
        prior: LogPrior,
        box: Floats,
        prior_cdfs: list[tuple[Floats, Floats]] | None = None,
    ) -> None:
        self.factors = factors
        self.prior = prior
        self.box = box
        self.size = box.shape[1]
        self.prior_cdfs = prior_cdfs or [(np.arange(2.0), bounds) for bounds in box.T]

    def points(self, quantiles: Floats) -> Floats:
        """The design points that have these quantiles under the prior, shape (count, d)."""
        pairs = zip(quantiles.T, self.prior_cdfs, strict=True)
        return np.column_stack([np.interp(u, *cdf) for u, cdf in pairs])

    def rough(self, length: int | None = None) -> "Density":
        """A cheaper density for the search: on a coarser mesh, and of the first `length` data."""
        rough = copy.copy(self)
        rough.factors = [factor.rough(length) for factor in self.factors]
        return rough

    def parameters(self, x: Floats) -> list[Parameters]:
        """Each sequence's parameters at x."""
        pairs = zip(self.factors, self.prior(x)[1], strict=False)
        return [factor.point(vector) for factor, vector in pairs]

    def noise(self, x: Floats) -> float:
        """The least σ of any sequence at x, as an annealing level."""
        pairs = zip(self.factors, self.parameters(x), strict=True)
        return min(parameters.sigma / factor.map.scale for factor, parameters in pairs)

    def error_rate(self, x: Floats) -> float:
        """The highest rate of wrong symbols at x, which sets the filter's cost there."""
        pairs = zip(self.factors, self.parameters(x), strict=True)
        return max(factor.system.reading.error_rate(parameters) for factor, parameters in pairs)

    def levels(self, x: Floats) -> list[float]:
        """The annealing schedule, which falls by factors of 4 to the noise at x."""
        highest = max(0.25 * factor.map.noisiest / factor.map.scale for factor in self.factors)
        lowest = max(self.noise(x), NEGLIGIBLE_SIGMA)
        return [level for level in highest * 0.25 ** np.arange(16) if level > lowest]

    def is_multimodal(self, points: Floats) -> bool:
        """Whether scans of the first unknown alone could miss a mode.

        They could if a system is `multimodal`, or if θ depends on the other unknowns too, which
        shows as a change of θ between the design `points`.
        """
        aligned = np.column_stack([np.full(len(points), points[0, 0]), points[:, 1:]])
        thetas = [np.concatenate([p.theta for p in self.parameters(x)]) for x in aligned]
        return any(f.system.multimodal for f in self.factors) or np.ptp(thetas, axis=0).any()

    def at(self, xs: Floats, level: float = 0.0) -> Floats:
        """Log density of x at each point, shape (count,)."""

        def add_likelihoods(prior: tuple[float, list[Floats]]) -> float:
            total, parameters = prior
            for factor, vector in zip(self.factors, parameters, strict=False):
                if total > -np.inf and factor.allows(vector):
                    total = total + factor.log_likelihood(vector, level)
                else:
                    total = -np.inf
            return total

        # A log prior may be a compiled PyTensor function, which threads cannot share.
        priors = [self.prior(x) for x in xs]
        if any(factor.marginalised for factor in self.factors):
            return np.array(thread_map(add_likelihoods, priors), float)
        return np.array([add_likelihoods(prior) for prior in priors], float)

    def __call__(self, zs: Floats, level: float = 0.0) -> Floats:
        """Log density of the logits z at each point, shape (count,)."""
        return self.at(from_logits(self.box, zs), level) + log_jacobian(self.box, zs)


def from_logits(box: Floats, zs: Floats) -> Floats:
    """x = lower + (upper − lower)·expit(z), measured from the nearer bound to keep its digits."""
    distance = (box[1] - box[0]) * np.exp(-np.logaddexp(0, np.abs(zs)))
    return np.where(zs < 0, box[0] + distance, box[1] - distance)


def to_logits(box: Floats, xs: Floats) -> Floats:
    """Inverse of `from_logits`. A point on a bound is moved just inside it."""
    margin = 1e-15 * (box[1] - box[0])
    return np.log(np.maximum(xs - box[0], margin) / np.maximum(box[1] - xs, margin))


def log_jacobian(box: Floats, zs: Floats) -> Floats:
    """log |dx/dz| at each point, shape (count,)."""
    return np.sum(np.log(box[1] - box[0]) - np.logaddexp(0, zs) - np.logaddexp(0, -zs), axis=-1)


class PriorCube(Density):
    """One sequence's likelihood, as a function of the prior quantiles of its unknowns, θ first.

    This is the prior transform of nested sampling: the integral over the unit cube is the evidence.
    `sigma` is a number or "auto", and any `priors` replace the default ones.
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
        self.system = system
        self.data = data
        self._options = sigma, priors, tolerance
        self.priors: dict[str, Prior] = {k: Uniform(*ends) for k, ends in map.parameters.items()}
        if is_auto(sigma):
            self.priors["sigma"] = LogUniform(reading.least_sigma * map.scale, map.noisiest)
        for name, setting in reading.parameters.items():
            if is_auto(setting):
                self.priors[name] = (priors or {}).get(name) or reading.prior(name, data, map)
        self.priors |= priors or {}
        settings = {"sigma": sigma, **reading.parameters}
        self._fixed = [0.0 if name in self.priors else settings[name] for name in system.names]
        self._indices = [system.names.index(name) for name in self.priors]
        factor = MarginalFactor("the data", system, data, None, tolerance)
        unit_cube = np.outer([0.0, 1.0], np.ones(len(self.priors)))
        super().__init__([factor], self._prior, unit_cube)

    def of(self, data: np.ndarray) -> "PriorCube":
        """The same model for other data."""
        return PriorCube(self.system, data, *self._options)

    def _prior(self, u: Floats) -> tuple[float, list[Floats]]:
        return 0.0, [self.vectors(u)]

    def vectors(self, us: Floats) -> Floats:
        """All p of the system's parameters, shape (..., p), at quantiles of shape (..., d)."""
        vectors = np.tile(self._fixed, (*us.shape[:-1], 1))
        for k, prior in enumerate(self.priors.values()):
            vectors[..., self._indices[k]] = prior.quantile(us[..., k])
        return vectors

    def points(self, quantiles: Floats) -> Floats:
        """The design points. Three in four take the observation model's guesses, if it has any."""
        points = quantiles.copy()
        guesses = self.system.reading.guesses(self.data, self.system.map)
        for k, point in enumerate(points):
            if not guesses or k % 4 == 0:
                continue
            guess = guesses[k % len(guesses)]
            for index, (name, prior) in enumerate(self.priors.items()):
                if name in guess:
                    point[index] = np.clip(prior.cdf(guess[name]), 0.01, 0.99)
        return points
