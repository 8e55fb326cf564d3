"""The independence sampler as one step among a model's others."""

from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.samplers.chains.base import Chain
from pmsym.samplers.chains.cycles import Target
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.independence import Proposal, run_chains


class IndependenceChain(Chain):
    """A chain that mostly proposes from a mixture fitted to all the peaks.

    The mixture was fitted with the model's other variables at their first values. Slice updates
    fill in where it serves badly, the more often the fewer of its proposals tuning saw accepted.
    """

    def __init__(self, *arguments: Any, proposal: Proposal) -> None:
        self.proposal, self.acceptance, self.taken = proposal, 0.5, False
        super().__init__(*arguments)

    def _cycles(self, target: Target, path: Floats, rng: np.random.Generator) -> int:
        evaluations, box = len(path), self.proposal.box
        for cycle in range(len(path)):
            if rng.random() < min(max(1.6 - 3 * self.acceptance, 0.1), 1):
                evaluations += super()._cycles(target, path[cycle : cycle + 1], rng)
            else:
                target.refresh(rng)
            self.taken = False
            if ((box[0] < self.x) & (self.x < box[1])).all():
                run = run_chains(_Relative(target, box), self.proposal, self.x[None], 1, rng)
                if run.accepted.item():
                    self.x[:], self.taken = run.xs[0, 0], True
                    target.accept()
            path[cycle] = self.x
        return evaluations

    def _tune(self, *arguments: Any) -> None:
        self.acceptance += 0.03 * (self.taken - self.acceptance)
        super()._tune(*arguments)


class _Relative(Density):
    """A target's density relative to its present point, which must be the first that is asked."""

    def __init__(self, target: Target, box: Floats) -> None:
        super().__init__([factor.marginal for factor in target.block.factors], target.prior, box)
        self.target = target

    def at(self, xs: Floats, level: float = 0.0) -> Floats:
        return np.array([0.0, *map(self.target.log_ratio, xs[1:])])
