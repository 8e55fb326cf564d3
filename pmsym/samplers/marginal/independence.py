"""Metropolis-Hastings with proposals that do not depend on the chain, and so cross all peaks."""

from typing import Any, NamedTuple

import numpy as np

from pmsym._common.typing import Booleans, Floats
from pmsym.samplers.chain import Chain
from pmsym.samplers.marginal.importance import Density, Sample, from_logits, log_jacobian, to_logits
from pmsym.samplers.marginal.mixture import Mixture

#: A proposal with more flips than any draw of this weight or more is tried only by this chance.
_TELLING_WEIGHT, _LONG_SHOT = 1e-6, 0.1


class Run(NamedTuple):
    """Draws by chain, whether each was a move, and every proposal's log weight and logits."""

    xs: Floats
    accepted: Booleans
    log_weights: Floats
    #: One line for each unknown, so that runs join along the second axis.
    offers: Floats

    def teach(self, sample: Sample, rng: np.random.Generator) -> None:
        """Add the proposals to the sample that made them, to patch any spike that held a chain."""
        proposal, zs = sample.proposal, self.offers.T
        sample.learn(proposal, zs, self.log_weights + proposal.log_density(zs), rng)


def _log_weights(density: Density, proposal: Mixture, zs: Floats) -> Floats:
    return density(zs) - proposal.log_density(zs)


def _chances(sample: Sample, zs: Floats) -> Floats:
    """Give the chance that each proposal is tried.

    The few that have far too many flips would take half of the time. Those that are tried count
    for the others, so each weight keeps its mean, and a pseudo-marginal chain its target.
    """
    density = sample.density
    most = max(map(density.flip_rate, sample.xs[sample.weights >= _TELLING_WEIGHT]))
    if not most:
        return np.ones(len(zs))
    rates = np.array([density.flip_rate(x) for x in from_logits(density.box, zs)])
    return np.where(rates > most, _LONG_SHOT, 1.0)


def run_chains(sample: Sample, starts: Floats, draws: int, rng: np.random.Generator) -> Run:
    """Run a chain from each start. All proposals are known beforehand, so threads share them."""
    density, proposal, chains = sample.density, sample.proposal, len(starts)
    zs = np.vstack([to_logits(density.box, starts), proposal.draw(chains * draws, rng)])
    chances, log_weights = _chances(sample, zs), np.full(len(zs), -np.inf)
    tried = chances == 1
    tried[~tried], tried[:chains] = rng.random(np.sum(~tried)) < chances[~tried], True
    log_weights[tried] = _log_weights(density, proposal, zs[tried]) - np.log(chances[tried])
    current, path = np.arange(chains), np.empty((draws, chains), dtype=int)
    for draw, levels in enumerate(rng.standard_exponential((draws, chains))):
        offered = np.arange(chains) + (draw + 1) * chains
        taken = log_weights[offered] > log_weights[current] - levels
        current = path[draw] = np.where(taken, offered, current)
    accepted = path // chains == np.arange(1, draws + 1)[:, None]
    xs = from_logits(density.box, zs[path.T])
    return Run(xs, accepted.T, log_weights[chains:], zs[chains:].T)


class IndependenceChain(Chain):
    """A chain in a PyMC model that mostly proposes from a mixture fitted to all the peaks.

    The mixture was fitted with the model's other variables at their first values. Slice updates
    fill in where it serves badly, the more often the fewer of its proposals tuning saw accepted.
    """

    def __init__(self, *arguments: Any, proposal: tuple[Mixture, Floats]) -> None:
        (self.mixture, self.box), self.acceptance = proposal, 0.5
        self.offers: list[tuple[Floats, float]] = []
        super().__init__(*arguments)

    def _log_proposal(self, xs: Floats) -> Floats:
        zs = to_logits(self.box, xs)
        inside = ((self.box[0] < xs) & (xs < self.box[1])).all(axis=1)
        return np.where(inside, self.mixture.log_density(zs) - log_jacobian(self.box, zs), -np.inf)

    def _cycles(self, path: Floats, rng: np.random.Generator) -> int:
        evaluations = 0
        for cycle in range(len(path)):
            if rng.random() < np.clip(1.6 - 3 * self.acceptance, 0.1, 1):
                evaluations += super()._cycles(path[cycle : cycle + 1], rng)
            else:
                self.refresh(rng)
            if not self.offers:
                xs = from_logits(self.box, self.mixture.draw(256, rng))
                self.offers = list(zip(xs, self._log_proposal(xs).tolist(), strict=True))
            x, height = self.offers.pop()
            correction = self._log_proposal(self.x[None])[0] - height
            self.taken = (
                height > -np.inf and self.log_ratio(x) + correction > -rng.standard_exponential()
            )
            if self.taken:
                self.x[:] = x
                self.accept()
            path[cycle], evaluations = self.x, evaluations + 1
        return evaluations

    def _tune(self, *arguments: Any) -> None:
        self.acceptance += 0.03 * (self.taken - self.acceptance)
        super()._tune(*arguments)
