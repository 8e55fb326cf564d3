"""Adaptive multiple importance sampling (AMIS; Cornuet, Marin, Mira and Robert, 2012).

Round t makes n_t draws from a proposal q_t. Every draw is kept, and has the deterministic mixture
weight

    w(z) = p(z) / Σ_t n_t·q_t(z),

so that the weights sum to an estimate of the evidence, ∫p. Each new proposal is fitted to all the
weighted draws. The weights are tempered for that fit while they are too uneven, so that the
proposal climbs towards the posterior from afar.
"""

import numpy as np

from pmsym._common import Floats, counted
from pmsym.readings import Symbols
from pmsym.samplers.marginal.density import Density, from_logits
from pmsym.samplers.marginal.mixture import Mixture

#: The least number of draws in a round, for each unknown.
_DRAWS_PER_UNKNOWN = 24


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to one, from their logarithms up to a constant."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _effective_size(log_weights: Floats) -> float:
    """Kish's effective sample size, (Σw)²/Σw²."""
    return float(1 / np.sum(normalised(log_weights) ** 2))


class Sample:
    """An importance sample of a density at an annealing `level`, and the `mixture` fitted to it."""

    def __init__(self, density: Density, mixture: Mixture, level: float = 0.0) -> None:
        self.density = density
        self.mixture = mixture
        self.level = level
        #: Each round's proposal q_t and number of draws n_t.
        self.proposals: list[tuple[Mixture, int]] = []
        #: The logits of the draws whose density is not zero, shape (count, d).
        self.zs = np.empty((0, density.size))
        #: log p at each draw.
        self.log_densities = np.empty(0)
        #: log Σ_t n_t·q_t at each draw.
        self.log_proposal_sums = np.empty(0)

    def add(self, proposals: list[tuple[Mixture, int]], zs: Floats, log_densities: Floats) -> None:
        """Include the draws `zs` of some rounds, and reweigh the earlier draws for those rounds."""
        possible = log_densities > -np.inf
        zs, log_densities = zs[possible], log_densities[possible]
        old_sums = self.log_proposal_sums
        for proposal, count in proposals:
            old_sums = np.logaddexp(old_sums, np.log(count) + proposal.log_density(self.zs))
        self.proposals += proposals
        new_sums = np.logaddexp.reduce([np.log(n) + q.log_density(zs) for q, n in self.proposals])
        self.zs = np.vstack([self.zs, zs])
        self.log_densities = np.append(self.log_densities, log_densities)
        self.log_proposal_sums = np.append(old_sums, new_sums)

    @classmethod
    def join(cls, samples: list["Sample"]) -> "Sample":
        """Pool samples of one density. Minor modes get more than their share of the mixture."""
        shares = normalised(0.7 * np.array([sample.log_evidence for sample in samples]))
        pooled = cls(samples[0].density, Mixture.join([s.mixture for s in samples], shares))
        for sample in samples:
            pooled.add(sample.proposals, sample.zs, sample.log_densities)
        return pooled

    @property
    def log_weights(self) -> Floats:
        """Log of each draw's deterministic mixture weight, shape (count,)."""
        return self.log_densities - self.log_proposal_sums

    @property
    def log_evidence(self) -> float:
        """Estimate of the log of the density's integral."""
        return float(np.logaddexp.reduce(self.log_weights, initial=-np.inf))

    @property
    def weights(self) -> Floats:
        """The self-normalised weights, shape (count,)."""
        return normalised(self.log_weights)

    @property
    def ess(self) -> float:
        """Kish's effective sample size."""
        return _effective_size(self.log_weights) if len(self.zs) else 0.0

    @property
    def xs(self) -> Floats:
        """The draws as points of the box, shape (count, d)."""
        return from_logits(self.density.box, self.zs)

    @property
    def heaviest(self) -> Floats:
        """The logits of the draw with the largest weight, shape (d,)."""
        return self.zs[self.weights.argmax()]

    @property
    def proposal(self) -> Mixture:
        """The next proposal: the mixture made defensive and, for symbols, patched at the edges."""
        if all(isinstance(f.system.reading, Symbols) for f in self.density.factors) and self.ess:
            return self.mixture.patched(self.zs, self.log_densities - self.log_evidence)
        return self.mixture.defensive()

    def covers(self, z: Floats) -> bool:
        """Whether a point lies within the bulk of some component of the mixture."""
        return bool(self.mixture.squared_distances(z[None]).min() < 4 * len(z) + 6)

    def grow(self, count: int, rng: np.random.Generator) -> None:
        """Run one round of AMIS: make `count` more draws, and refit the mixture."""
        proposal = self.proposal
        zs = proposal.draw(count, rng)
        self.add([(proposal, count)], zs, self.density(zs, self.level))
        self.refit(rng)

    def refit(self, rng: np.random.Generator) -> None:
        """Refit the mixture, to weights that are tempered until enough draws count."""
        if not len(self.zs):
            return
        log_weights = self.log_weights
        least_ess = min(6 * self.density.size, len(log_weights) / 3)
        power = 1.0
        while _effective_size(power * log_weights) < least_ess:
            power *= 0.8
        self.mixture = self.mixture.refit(self.zs, normalised(power * log_weights), rng)

    def settle(self, ess: float, rounds: int, rng: np.random.Generator) -> bool:
        """Grow until the sample has this `ess` and a stable evidence. Returns whether it has."""
        for _ in counted(range(rounds), "weighing"):
            previous = self.log_evidence
            least_count = _DRAWS_PER_UNKNOWN * self.density.size
            self.grow(max(least_count, int(min(ess - self.ess, 400))), rng)
            if self.ess >= ess and abs(self.log_evidence - previous) < 0.3:
                return True
        return False

    def explore(self, largest_weight: float, rounds: int, rng: np.random.Generator) -> None:
        """Draw round the heaviest draw until none weighs over `largest_weight` times the mean.

        This is incremental mixture importance sampling (Raftery and Bao). The heaviest draw lies
        where the proposals have been too thin, so the rounds walk out along an arm of the density.
        Their components join the mixture, for `refit` to keep those that have found mass.
        """
        for _ in range(rounds):
            total_draws = sum(count for _, count in self.proposals)
            weight = self.weights.max()
            if weight * total_draws <= largest_weight:
                return
            local = self.mixture.centred_at(self.heaviest)
            zs = local.draw(_DRAWS_PER_UNKNOWN * self.density.size, rng)
            self.add([(local, len(zs))], zs, self.density(zs, self.level))
            self.mixture = Mixture.join([self.mixture, local], np.array([1.0, weight]))
