"""Several chains of a learned map, run in threads."""

import itertools
import time
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np

from pmsym._common import Floats, counted, counting, thread_map
from pmsym._compat.traces import Groups
from pmsym.analysis.fitted import Fitted
from pmsym.learned.chain import ADAPTATION_RATES, Chain, Record
from pmsym.learned.fitted import learned_fit
from pmsym.learned.problem import Problem
from pmsym.learned.standardised import Standardised
from pmsym.learned.trace import trace_groups
from pmsym.readings import Reading
from pmsym.readings.joint import each_reading

#: The data times the cycles of one call of the kernel. Ctrl-C takes effect between two calls.
_CHUNK = 50_000
#: The most steps on which the chains are compared during tuning, and the draws of each chain.
_MAX_SCORED, _SCORED_DRAWS = 300, 6
#: A chain is stuck if its log-likelihood of n data is this many times √n below the best chain's.
_STUCK_MARGIN = 0.75


class Sampler:
    """The chains of one problem. The draws do not depend on the number of cores."""

    def __init__(
        self, problem: Problem, reading: Reading, sigma: Any, chains: int, rng: np.random.Generator
    ) -> None:
        self.problem, self.reading, self.sigma = problem, reading, sigma
        self.standardised = Standardised.of(problem, each_reading(reading), sigma)
        posterior, lags = self.standardised.posterior, problem.lags
        # A map of too few lags can mimic more by wiggling, and noisy data can make a map nonlinear
        # in lags that the states do not need. A chain leaves either mode slowly, so the chains
        # start with the Gaussian process in different numbers of lags.
        nonlinear_lags = itertools.cycle(
            [lags] if problem.thinning else [lags, 1, min(lags, 2), lags]
        )
        starts = list(zip(rng.spawn(chains), nonlinear_lags, strict=False))
        self.chains = thread_map(lambda start: Chain(posterior, *start), starts)

    def seconds_a_cycle(self) -> float:
        """Time the first two cycles of all the chains' tuning."""
        began = time.monotonic()
        thread_map(lambda chain: chain.tune(2, 0), self.chains)
        return (time.monotonic() - began) / 2

    def tune(self, cycles: int, first_quarter: int = 0) -> None:
        """Tune at a falling rate of adaptation, and half way restart any chain that is stuck."""
        quarters, sizes = range(first_quarter, len(ADAPTATION_RATES)), self._chunks(cycles // 4, 1)
        with counting(len(quarters) * len(sizes)) as advance:
            for quarter in quarters:
                for size in sizes:
                    thread_map(methodcaller("tune", size, quarter), self.chains)
                    advance()
                if quarter == 1:
                    self._restart_stuck_chains()
        for chain in self.chains:
            chain.forget_outliers()

    def draw(self, draws: int, cycles: int) -> Record:
        """Further draws, `cycles` cycles apart. Each array's first two axes are (chain, draw)."""
        shapes = [field.shape[1:] for field in self.chains[0].regression]
        whole, first = Record._make(np.empty((len(self.chains), draws, *x)) for x in shapes), 0
        for size in counted(self._chunks(draws, cycles)):
            records = thread_map(methodcaller("draw", size, cycles), self.chains)
            for field, parts in zip(whole, zip(*records, strict=True), strict=True):
                field[:, first : first + size] = parts
            first += size
        return whole

    @property
    def outlier_probabilities(self) -> Floats:
        """The posterior probability that each datum is an outlier, step after step."""
        return np.mean([chain.outlier_sums / chain.cycles_drawn for chain in self.chains], axis=0)

    def groups(self, record: Record) -> Groups:
        """Some draws as the groups of a trace."""
        return trace_groups(self.problem, self.standardised, record)

    def fitted(self, groups: Groups) -> Fitted:
        """Those groups as forecasts, exponents and checks take them."""
        return learned_fit(groups, self.reading, self.sigma)

    def _chunks(self, count: int, cycles: int) -> list[int]:
        """Split `count` units of `cycles` cycles among the calls of the kernel."""
        size = max(_CHUNK // (cycles * self.problem.data.size), 1)
        return [min(size, count - first) for first in range(0, count, size)]

    def _restart_stuck_chains(self) -> None:
        """Restart from the best chain any other whose one-step predictions are clearly worse."""
        fitted = self.fitted(self.groups(self.draw(_SCORED_DRAWS, 1)))
        # A stuck chain's own states would guide the filter, and hide how badly its map predicts.
        fitted = replace(fitted.head(_MAX_SCORED), orbits=None)
        log_likelihoods = fitted.dynamics.log_likelihood_terms(fitted).sum(axis=1)
        scores = np.median(log_likelihoods.reshape(len(self.chains), -1), axis=1)
        for chain, shortfall in zip(self.chains, scores.max() - scores, strict=True):
            if shortfall > _STUCK_MARGIN * fitted.data.size**0.5:
                chain.restart_from(self.chains[scores.argmax()])
