"""Adaptive importance sampling of a posterior whose orbits are integrated out.

Every draw is kept, and weighed against the mixture of all the proposals so far (Cornuet, Marin,
Mira and Robert's AMIS). Each new proposal is fitted to those weights, tempered while they are too
uneven, so that it climbs towards the posterior from afar.
"""

import numpy as np

from pmsym._common import Floats, counted
from pmsym.readings import Symbols
from pmsym.samplers.marginal.density import Density, from_logits
from pmsym.samplers.marginal.mixture import Mixture

#: The least number of draws in a round, for each unknown.
_DRAWS_PER_UNKNOWN = 24


def normalised(log_weights: Floats) -> Floats:
    """Give weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


class Sample:
    """Weighted draws from a density at an annealing `level`, and the `mixture` fitted to them."""

    def __init__(self, density: Density, mixture: Mixture, level: float = 0.0) -> None:
        self.density, self.mixture, self.level = density, mixture, level
        self.proposals: list[tuple[Mixture, int]] = []
        #: The draws that have any density, their log density, and that of all proposals' sum.
        self.zs = np.empty((0, density.size))
        self.log_densities = np.empty(0)
        self.cover = np.empty(0)

    def add(self, proposals: list[tuple[Mixture, int]], zs: Floats, log_densities: Floats) -> None:
        """Include the draws `zs`, which `proposals` made, each as many as its count."""
        zs = zs[log_densities > -np.inf]
        log_densities = log_densities[log_densities > -np.inf]
        cover = self.cover
        for proposal, count in proposals:
            cover = np.logaddexp(cover, np.log(count) + proposal.log_density(self.zs))
        self.proposals += proposals
        own = np.logaddexp.reduce([np.log(n) + q.log_density(zs) for q, n in self.proposals])
        self.zs = np.vstack([self.zs, zs])
        self.log_densities = np.append(self.log_densities, log_densities)
        self.cover = np.append(cover, own)

    @classmethod
    def join(cls, samples: list["Sample"]) -> "Sample":
        """Pool samples of one density. Minor peaks get more than their share of the mixture."""
        shares = normalised(0.7 * np.array([sample.log_evidence for sample in samples]))
        pooled = cls(samples[0].density, Mixture.join([s.mixture for s in samples], shares))
        for sample in samples:
            pooled.add(sample.proposals, sample.zs, sample.log_densities)
        return pooled

    @property
    def log_evidence(self) -> float:
        """The log of the density's integral."""
        return float(np.logaddexp.reduce(self.log_densities - self.cover, initial=-np.inf))

    @property
    def weights(self) -> Floats:
        """Each draw's weight."""
        return normalised(self.log_densities - self.cover)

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
            return self.mixture.patched(self.zs, self.log_densities - self.log_evidence)
        return self.mixture.defended()

    def grow(self, count: int, rng: np.random.Generator) -> None:
        """Make `count` more draws, and fit the mixture anew."""
        proposal = self.proposal
        zs = proposal.draw(count, rng)
        self.add([(proposal, count)], zs, self.density(zs, self.level))
        self.refit(rng)

    def explore(self, largest_weight: float, rounds: int, rng: np.random.Generator) -> None:
        """Draw round the heaviest draw until none weighs over `largest_weight` times the mean.

        This is incremental mixture importance sampling (Raftery and Bao). The heaviest draw lies
        where the proposals have been too thin, so the rounds walk out along an arm of the density.
        Their components join the mixture, for `refit` to keep those that have found mass.
        """
        for _ in range(rounds):
            total_draws = sum(count for _, count in self.proposals)
            if (weight := self.weights.max()) * total_draws <= largest_weight:
                return
            local = self.mixture.centred_at(self.best)
            zs = local.draw(_DRAWS_PER_UNKNOWN * self.density.size, rng)
            self.add([(local, len(zs))], zs, self.density(zs, self.level))
            self.mixture = Mixture.join([self.mixture, local], np.array([1.0, weight]))

    def refit(self, rng: np.random.Generator) -> None:
        """Fit the mixture anew."""
        if not len(self.zs):
            return
        log_weights, power = self.log_densities - self.cover, 1.0
        while 1 / np.sum(normalised(power * log_weights) ** 2) < min(
            6 * self.density.size, len(log_weights) / 3
        ):
            power *= 0.8
        self.mixture = self.mixture.refit(self.zs, normalised(power * log_weights), rng)

    def covers(self, z: Floats) -> bool:
        """Tell whether a point lies within the bulk of some component of the mixture."""
        return bool(self.mixture.distances(z[None]).min() < 4 * len(z) + 6)

    @property
    def best(self) -> Floats:
        """The logits of the heaviest draw."""
        return self.zs[self.weights.argmax()]

    def settle(self, ess: float, rounds: int, rng: np.random.Generator) -> bool:
        """Grow until the ESS is reached and the evidence holds still; tell whether it did."""
        for _ in counted(range(rounds), "weighing"):
            before = self.log_evidence
            self.grow(
                max(_DRAWS_PER_UNKNOWN * self.density.size, int(min(ess - self.ess, 400))), rng
            )
            if self.ess >= ess and abs(self.log_evidence - before) < 0.3:
                return True
        return False
