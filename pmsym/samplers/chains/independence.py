"""Independence Metropolis-Hastings as one step of a Gibbs sampler, mixed with slice updates."""

from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.samplers.chains.base import Chain
from pmsym.samplers.chains.cycles import Target
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.independence import Proposal, draw_candidates, log_proposal_density

#: The proposals that are drawn at once, since each call of the mixture costs more than its work.
_BATCH_SIZE = 100
#: At this acceptance rate the mixture serves well.
_GOOD_ACCEPTANCE = 0.5
#: The tuning draws after which the acceptance rate is known well enough.
_ENOUGH_TUNING = 60


class IndependenceChain(Chain):
    """A chain that mostly proposes from a mixture that was fitted to all the modes.

    The mixture was fitted with the model's other variables at their initial values. Slice updates
    fill in where it serves badly, the more often the lower its acceptance rate was in tuning.
    """

    def __init__(self, *arguments: Any, proposal: Proposal) -> None:
        self.proposal = proposal
        #: An exponential moving average over the tuning draws.
        self.acceptance_rate = 0.5
        self.last_accepted = False
        #: Proposals that are yet to be tried, from `draw_candidates`.
        self.candidates: list[tuple[Floats, float] | None] = []
        #: The chain's point when it was last seen here, and its `log_proposal_density`.
        self.cached = np.empty(0), 0.0
        super().__init__(*arguments)

    def _is_adapted(self) -> bool:
        return self.tuning_draws > _ENOUGH_TUNING and self.acceptance_rate > _GOOD_ACCEPTANCE

    def _cycles(self, target: Target, path: Floats, rng: np.random.Generator) -> int:
        evaluations = len(path)
        lower, upper = self.proposal.box
        slice_probability = min(max(3 * (_GOOD_ACCEPTANCE - self.acceptance_rate), 0.0) + 0.04, 1)
        for cycle in range(len(path)):
            if rng.random() < slice_probability:
                evaluations += super()._cycles(target, path[cycle : cycle + 1], rng)
            else:
                target.refresh(rng)
            # Outside the box the proposal's density is zero, so no move from there is accepted.
            in_box = ((lower < self.x) & (self.x < upper)).all()
            self.last_accepted = in_box and self._independence_update(target, rng)
            path[cycle] = self.x
        return evaluations

    def _independence_update(self, target: Target, rng: np.random.Generator) -> bool:
        """Try the next candidate. Returns whether it was accepted."""
        if not self.candidates or not np.array_equal(self.x, self.cached[0]):
            marginals = [factor.marginal for factor in self.block.factors]
            density = Density(marginals, target.prior, self.proposal.box)
            if not self.candidates:
                self.candidates = draw_candidates(density, self.proposal, _BATCH_SIZE, rng)
            log_proposal = log_proposal_density(density, self.proposal, self.x[None])[0]
            self.cached = self.x.copy(), log_proposal
        candidate = self.candidates.pop()
        if candidate is None:
            return False
        x, log_proposal = candidate
        log_ratio = target.log_ratio(x) + self.cached[1] - log_proposal
        if not log_ratio > -rng.standard_exponential():
            return False
        self.x[:] = x
        self.cached = candidate
        target.accept()
        return True

    def _tune(self, *arguments: Any) -> None:
        self.acceptance_rate += 0.03 * (self.last_accepted - self.acceptance_rate)
        super()._tune(*arguments)
