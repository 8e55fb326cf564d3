"""What the search and the independence sampler know of a posterior."""

import copy

import numpy as np

from pmsym._common.arguments import NEGLIGIBLE_SIGMA
from pmsym._common.parallel import thread_map
from pmsym._common.typing import Floats
from pmsym.readings import Parameters
from pmsym.samplers.factors import LogPrior, MarginalFactor


class Density:
    """A posterior on a `box`, and in the logits z that take the box's place.

    At an annealing *level*, every σ is raised to that share of its map's scale.

    Parameters
    ----------
    factors, prior
        The sequences, and the log prior with their parameters.
    box
        The unknowns' lower ends, then their upper ends.
    axes
        For each unknown, some values of its prior's distribution function, and where it takes them.
        By default the prior is taken to be even across the box.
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

    def flip_rate(self, x: Floats) -> float:
        """Give the highest flip rate at x, which sets the filter's cost there."""
        return max(at.reading.get("flip_rate", 0.0) for at in self.parameters(x))

    def levels(self, x: Floats) -> list[float]:
        """Give the annealing levels, from the highest down to the noise at x."""
        highest = max(0.25 * factor.map.noisiest / factor.map.scale for factor in self.factors)
        least = max(self.noise(x), NEGLIGIBLE_SIGMA)
        return [level for level in highest * 0.25 ** np.arange(16) if level > least]

    def is_multimodal(self, points: Floats) -> bool:
        """Tell whether any factor is, or whether θ reads more unknowns than the first."""
        aligned = np.column_stack([np.full(len(points), points[0, 0]), points[:, 1:]])
        thetas = [np.concatenate([at.theta for at in self.parameters(x)]) for x in aligned]
        return any(factor.multimodal for factor in self.factors) or np.ptp(thetas, axis=0).any()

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
