"""Independence Metropolis-Hastings, which crosses between modes in one step.

The proposal q does not depend on the chain. With the importance weight w = p/q, a move from z to z′
is accepted with probability min(1, w(z′)/w(z)), and the mean of the proposals' weights estimates
the evidence.

The filter is slow at a high rate of wrong symbols, so the few proposals with far too high a rate
would take half of the time. They are thinned by Russian roulette: each is evaluated only with a
small probability, and its weight is divided by that. Every weight keeps its mean, so the chain is a
pseudo-marginal one with the same target.
"""

from typing import NamedTuple

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym.samplers.marginal.density import Density, from_logits, log_jacobian, to_logits
from pmsym.samplers.marginal.importance import Sample
from pmsym.samplers.marginal.mixture import Mixture

#: An error rate is plausible up to the highest of any draw with at least this normalised weight.
_RELEVANT_WEIGHT = 1e-6
#: The probability that a proposal with a higher error rate is evaluated.
_SURVIVAL_PROBABILITY = 0.1


class Proposal(NamedTuple):
    """A mixture on the logits of a box, and the error rate above which its draws are thinned."""

    mixture: Mixture
    box: Floats
    highest_error_rate: float

    @classmethod
    def fitted_to(cls, sample: Sample) -> "Proposal":
        """The proposal that an importance sample has adapted."""
        relevant = sample.xs[sample.weights >= _RELEVANT_WEIGHT]
        highest_error_rate = max(map(sample.density.error_rate, relevant))
        return cls(sample.proposal, sample.density.box, highest_error_rate)


class Run(NamedTuple):
    """The draws and the proposals of some chains. `numpy.hstack` of each field joins runs."""

    #: The draws, shape (chains, draws, d).
    xs: Floats
    #: Whether each draw was an accepted proposal, shape (chains, draws).
    accepted: Booleans
    #: The log weight of each proposal, −∞ if it was thinned out, shape (chains·draws,).
    log_weights: Floats
    #: The logits of the proposals, shape (d, chains·draws).
    proposed_zs: Floats

    def add_to(self, sample: Sample, mixture: Mixture) -> None:
        """Add the proposals, which `mixture` made, to an importance sample of the same density."""
        zs = self.proposed_zs.T
        sample.add([(mixture, len(zs))], zs, self.log_weights + mixture.log_density(zs))


def _log_weights(density: Density, mixture: Mixture, zs: Floats) -> Floats:
    return density(zs) - mixture.log_density(zs)


def _survival_probabilities(density: Density, proposal: Proposal, zs: Floats) -> Floats:
    """The probability that each proposal survives the thinning, shape (count,)."""
    if not proposal.highest_error_rate:
        return np.ones(len(zs))
    error_rates = np.array([density.error_rate(x) for x in from_logits(proposal.box, zs)])
    return np.where(error_rates > proposal.highest_error_rate, _SURVIVAL_PROBABILITY, 1.0)


def log_proposal_density(density: Density, proposal: Proposal, xs: Floats) -> Floats:
    """Log density with which each point of the box is proposed and survives, shape (count,)."""
    zs = to_logits(proposal.box, xs)
    survival = _survival_probabilities(density, proposal, zs)
    return proposal.mixture.log_density(zs) - log_jacobian(proposal.box, zs) + np.log(survival)


def draw_candidates(
    density: Density, proposal: Proposal, count: int, rng: np.random.Generator
) -> list[tuple[Floats, float] | None]:
    """Proposed points, each with its `log_proposal_density`; None for one that is thinned out."""
    zs = proposal.mixture.draw(count, rng)
    xs = from_logits(proposal.box, zs)
    survived = rng.random(count) < _survival_probabilities(density, proposal, zs)
    candidates = zip(xs, log_proposal_density(density, proposal, xs).tolist(), strict=True)
    return [pair if survives else None for pair, survives in zip(candidates, survived, strict=True)]


def run_chains(
    density: Density, proposal: Proposal, starts: Floats, draws: int, rng: np.random.Generator
) -> Run:
    """Run a chain from each of the `starts`, of shape (chains, d).

    All proposals are known beforehand, so the density is evaluated in one parallel batch.
    """
    chains = len(starts)
    mixture, box = proposal.mixture, proposal.box
    # The starts come first, and then each draw's proposals, one for each chain.
    zs = np.vstack([to_logits(box, starts), mixture.draw(chains * draws, rng)])
    survival = _survival_probabilities(density, proposal, zs)
    survived = rng.random(len(zs)) < survival
    survived[:chains] = True
    log_weights = np.full(len(zs), -np.inf)
    log_weights[survived] = _log_weights(density, mixture, zs[survived])
    log_weights[survived] -= np.log(survival[survived])

    # The chains move between indices of `zs`.
    current = np.arange(chains)
    path = np.empty((draws, chains), dtype=int)
    for draw, exponentials in enumerate(rng.standard_exponential((draws, chains))):
        proposed = np.arange(chains) + (draw + 1) * chains
        accept = log_weights[proposed] > log_weights[current] - exponentials
        current = path[draw] = np.where(accept, proposed, current)
    accepted = path // chains == np.arange(1, draws + 1)[:, None]
    return Run(from_logits(box, zs[path.T]), accepted.T, log_weights[chains:], zs[chains:].T)
