"""Metropolis-Hastings with proposals that do not depend on the chain, and so cross all peaks."""

from typing import NamedTuple

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym.samplers.marginal.density import Density, from_logits, log_jacobian, to_logits
from pmsym.samplers.marginal.importance import Sample
from pmsym.samplers.marginal.mixture import Mixture

#: A proposal with more errors than any draw of this weight or more is tried only by this chance.
_TELLING_WEIGHT, _LONG_SHOT = 1e-6, 0.1


class Proposal(NamedTuple):
    """A mixture in the logits of a box, and the highest error rate that has any weight."""

    mixture: Mixture
    box: Floats
    highest_rate: float

    @classmethod
    def fitted_to(cls, sample: Sample) -> "Proposal":
        """Give the proposal that an importance sample has learnt."""
        telling = sample.xs[sample.weights >= _TELLING_WEIGHT]
        return cls(
            sample.proposal, sample.density.box, max(map(sample.density.error_rate, telling))
        )


class Run(NamedTuple):
    """Draws by chain, whether each was a move, and every proposal's log weight and logits."""

    xs: Floats
    accepted: Booleans
    log_weights: Floats
    #: One line for each unknown, so that runs join along the second axis.
    offers: Floats

    def add_to(self, sample: Sample, mixture: Mixture) -> None:
        """Add the proposals, which `mixture` made, to an importance sample of the same density."""
        zs = self.offers.T
        sample.add([(mixture, len(zs))], zs, self.log_weights + mixture.log_density(zs))


def _log_weights(density: Density, mixture: Mixture, zs: Floats) -> Floats:
    return density(zs) - mixture.log_density(zs)


def _chances(density: Density, proposal: Proposal, zs: Floats) -> Floats:
    """Give the chance that each proposal is tried.

    The few that have far too many errors would take half of the time. Those that are tried count
    for the others, so each weight keeps its mean, and a pseudo-marginal chain its target.
    """
    if not proposal.highest_rate:
        return np.ones(len(zs))
    rates = np.array([density.error_rate(x) for x in from_logits(proposal.box, zs)])
    return np.where(rates > proposal.highest_rate, _LONG_SHOT, 1.0)


def log_offered(density: Density, proposal: Proposal, xs: Floats) -> Floats:
    """Give the log density with which each point of the box is proposed, and then tried."""
    zs = to_logits(proposal.box, xs)
    chances = _chances(density, proposal, zs)
    return proposal.mixture.log_density(zs) - log_jacobian(proposal.box, zs) + np.log(chances)


def make_offers(
    density: Density, proposal: Proposal, count: int, rng: np.random.Generator
) -> list[tuple[Floats, float] | None]:
    """Give proposals for a chain to try in turn, each with its `log_offered`; None is not tried."""
    zs = proposal.mixture.draw(count, rng)
    xs, tried = from_logits(proposal.box, zs), rng.random(count) < _chances(density, proposal, zs)
    offers = zip(xs, log_offered(density, proposal, xs).tolist(), strict=True)
    return [offer if own else None for offer, own in zip(offers, tried, strict=True)]


def run_chains(
    density: Density, proposal: Proposal, starts: Floats, draws: int, rng: np.random.Generator
) -> Run:
    """Run a chain from each start.

    All proposals are known beforehand, so the density is asked once: for the starts, and then for
    those that are tried.
    """
    chains, mixture, box = len(starts), proposal.mixture, proposal.box
    zs = np.vstack([to_logits(box, starts), mixture.draw(chains * draws, rng)])
    chances, log_weights = _chances(density, proposal, zs), np.full(len(zs), -np.inf)
    tried = rng.random(len(zs)) < chances
    tried[:chains] = True
    log_weights[tried] = _log_weights(density, mixture, zs[tried]) - np.log(chances[tried])
    current, path = np.arange(chains), np.empty((draws, chains), dtype=int)
    for draw, exponentials in enumerate(rng.standard_exponential((draws, chains))):
        offered = np.arange(chains) + (draw + 1) * chains
        taken = log_weights[offered] > log_weights[current] - exponentials
        current = path[draw] = np.where(taken, offered, current)
    accepted = path // chains == np.arange(1, draws + 1)[:, None]
    return Run(from_logits(box, zs[path.T]), accepted.T, log_weights[chains:], zs[chains:].T)
