"""The independence sampler as one step among a model's others."""

from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.samplers.chains.base import Chain
from pmsym.samplers.chains.cycles import Target
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.independence import Proposal, log_offered, make_offers

#: The proposals that are made at once, since each call of the mixture costs more than its work.
_OFFERS = 100
#: With this acceptance the mixture serves well, and tuning has learnt that after so many draws.
_SERVES_WELL, _LEARNT = 0.5, 60


class IndependenceChain(Chain):
    """A chain that mostly proposes from a mixture fitted to all the peaks.

    The mixture was fitted with the model's other variables at their first values. Slice updates
    fill in where it serves badly, the more often the fewer of its proposals tuning saw accepted.
    """

    def __init__(self, *arguments: Any, proposal: Proposal) -> None:
        self.proposal, self.acceptance, self.taken = proposal, 0.5, False
        self.offers: list[tuple[Floats, float] | None] = []
        #: The last point that was taken, and its `log_offered`.
        self.held = np.empty(0), 0.0
        super().__init__(*arguments)

    def _has_learnt(self) -> bool:
        return self.tuned > _LEARNT and self.acceptance > _SERVES_WELL

    def _cycles(self, target: Target, path: Floats, rng: np.random.Generator) -> int:
        evaluations, box = len(path), self.proposal.box
        for cycle in range(len(path)):
            if rng.random() < min(max(3 * (_SERVES_WELL - self.acceptance), 0.0) + 0.04, 1):
                evaluations += super()._cycles(target, path[cycle : cycle + 1], rng)
            else:
                target.refresh(rng)
            self.taken = ((box[0] < self.x) & (self.x < box[1])).all() and self._jump(target, rng)
            path[cycle] = self.x
        return evaluations

    def _jump(self, target: Target, rng: np.random.Generator) -> bool:
        moved = not np.array_equal(self.x, self.held[0])
        if moved or not self.offers:
            marginals = [factor.marginal for factor in self.block.factors]
            density = Density(marginals, target.prior, self.proposal.box)
            self.offers = self.offers or make_offers(density, self.proposal, _OFFERS, rng)
            self.held = self.x.copy(), log_offered(density, self.proposal, self.x[None])[0]
        if not (offer := self.offers.pop()):
            return False
        if not target.log_ratio(offer[0]) + self.held[1] - offer[1] > -rng.standard_exponential():
            return False
        self.x[:], self.held = offer[0], offer
        target.accept()
        return True

    def _tune(self, *arguments: Any) -> None:
        self.acceptance += 0.03 * (self.taken - self.acceptance)
        super()._tune(*arguments)
