"""Adaptive importance sampling of a posterior whose orbits are integrated out.

Every draw is kept, and weighed against the mixture of all the proposals so far (Cornuet, Marin,
Mira and Robert's AMIS). Each new proposal is fitted to those weights, tempered while they are too
uneven, so that it climbs towards the posterior from afar.
"""

import numpy as np

from pmsym._common.parallel import thread_map
from pmsym._common.typing import Floats
from pmsym.likelihood.filter import SURVEYING
from pmsym.readings import Symbols
from pmsym.samplers.factors import Component, Factor, Link, MarginalFactor
from pmsym.samplers.marginal.mixture import Mixture


class Density:
    """A component's posterior on a `box`, and in the logits z that take the box's place."""

    def __init__(self, component: Component, link: Link, box: Floats) -> None:
        self.component, self.link, self.box = component, link, box
        self.factors = [factor.marginal for factor in component.factors]
        self.size = box.shape[1]

    def rough(self, most: int | None = None) -> "Density":
        """Give a cheaper density to seek peaks on: less accurate, and of at `most` so many data."""
        factors: list[Factor] = [
            MarginalFactor(f.name, f.system, f.symbols[:most], f.sigma, SURVEYING)
            for f in self.factors
        ]
        return Density(Component(factors), self.link, self.box)

    def flip_rate(self, x: Floats) -> float:
        """Give the highest flip rate at x, which sets the filter's cost there."""
        pairs = zip(self.factors, self.link(x)[1], strict=True)
        return max(f.point(parameters).reading.get("flip_rate", 0.0) for f, parameters in pairs)

    def at(self, xs: Floats, floor: float = 0.0) -> Floats:
        """Give the log density at each x, with every σ raised to `floor` times its map's scale."""

        def finish(linked: tuple[float, list[Floats]]) -> float:
            total = linked[0] if self.component.allows(*linked) else -np.inf
            for factor, parameters in zip(self.factors, linked[1], strict=True):
                if total > -np.inf:
                    total += factor.log_likelihood(parameters, floor)
            return total

        # A link may be a compiled PyTensor function, which threads cannot share.
        return np.array(thread_map(finish, [self.link(x) for x in xs]), dtype=float)

    def __call__(self, zs: Floats, floor: float = 0.0) -> Floats:
        """Give the log density at each z."""
        return self.at(from_logits(self.box, zs), floor) + log_jacobian(self.box, zs)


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


def normalised(log_weights: Floats) -> Floats:
    """Give weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


class Sample:
    """Weighted draws from a density at one `floor`, and the `mixture` last fitted to them."""

    def __init__(self, density: Density, mixture: Mixture, floor: float = 0.0) -> None:
        self.density, self.mixture, self.floor = density, mixture, floor
        self.proposals: list[tuple[Mixture, int]] = []
        #: The draws that have any density, their log density, and that of all proposals' sum.
        self.zs, self.heights, self.cover = np.empty((0, density.size)), np.empty(0), np.empty(0)

    def _add(self, proposals: list[tuple[Mixture, int]], zs: Floats, heights: Floats) -> None:
        zs, heights, cover = zs[heights > -np.inf], heights[heights > -np.inf], self.cover
        for proposal, count in proposals:
            cover = np.logaddexp(cover, np.log(count) + proposal.log_density(self.zs))
        self.proposals += proposals
        own = np.logaddexp.reduce([np.log(n) + q.log_density(zs) for q, n in self.proposals])
        self.zs, self.heights = np.vstack([self.zs, zs]), np.append(self.heights, heights)
        self.cover = np.append(cover, own)

    @classmethod
    def join(cls, samples: list["Sample"]) -> "Sample":
        """Pool samples of one density. Minor peaks get more than their share of the mixture."""
        shares = normalised(0.7 * np.array([sample.log_evidence for sample in samples]))
        pooled = cls(samples[0].density, Mixture.join([s.mixture for s in samples], shares))
        for sample in samples:
            pooled._add(sample.proposals, sample.zs, sample.heights)
        return pooled

    @property
    def log_evidence(self) -> float:
        """The log of the density's integral."""
        return float(np.logaddexp.reduce(self.heights - self.cover, initial=-np.inf))

    @property
    def weights(self) -> Floats:
        """Each draw's weight."""
        return normalised(self.heights - self.cover)

    @property
    def ess(self) -> float:
        """Kish's effective number of draws."""
        return float(1 / np.sum(self.weights**2)) if len(self.zs) else 0.0

    @property
    def xs(self) -> Floats:
        """The draws, in the box."""
        return from_logits(self.density.box, self.zs)

    @property
    def proposal(self) -> Mixture:
        """The mixture, with what guards it against the posterior's spikes and tails."""
        if all(isinstance(f.system.reading, Symbols) for f in self.density.factors) and self.ess:
            return self.mixture.patched(self.zs, self.heights - self.log_evidence)
        return self.mixture.defended()

    def grow(self, count: int, rng: np.random.Generator) -> None:
        """Make `count` more draws, and fit the mixture anew."""
        proposal = self.proposal
        zs = proposal.draw(count, rng)
        self.learn(proposal, zs, self.density(zs, self.floor), rng)

    def learn(
        self, proposal: Mixture, zs: Floats, heights: Floats, rng: np.random.Generator
    ) -> None:
        """Take in a proposal's draws and their log densities, and fit the mixture anew."""
        self._add([(proposal, len(zs))], zs, heights)
        if not len(self.zs):
            return
        log_weights, power = self.heights - self.cover, 1.0
        while 1 / np.sum(normalised(power * log_weights) ** 2) < min(
            6 * self.density.size, len(log_weights) / 3
        ):
            power *= 0.8
        self.mixture = self.mixture.refit(self.zs, normalised(power * log_weights), rng)

    def settle(self, ess: float, rounds: int, rng: np.random.Generator) -> bool:
        """Grow until the ESS is reached and the evidence holds still; tell whether it did."""
        for _ in range(rounds):
            before = self.log_evidence
            self.grow(max(24 * self.density.size, int(min(ess - self.ess, 400))), rng)
            if self.ess >= ess and abs(self.log_evidence - before) < 0.3:
                return True
        return False
