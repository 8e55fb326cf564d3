"""Several chains of a learned map, run in threads, and their draws as a trace."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from pmsym._common import Floats, counting, thread_map
from pmsym._compat.traces import Groups
from pmsym.analysis.fitted import Fitted
from pmsym.learned.chain import Chain, Record, with_resolution
from pmsym.learned.dynamics import learned_fit
from pmsym.learned.problem import Problem
from pmsym.learned.scale import Scale
from pmsym.learned.standard import StandardSeries, centre_and_spread
from pmsym.readings import Normal, Reading

Output = TypeVar("Output")

#: The data times the cycles of one call of the kernel. Ctrl-C takes effect between two calls.
_CHUNK = 25_000
#: The rate of adaptation in each quarter of the tuning.
_ADAPTATION_RATES = (0.1, 0.05, 0.02, 0.01)
#: The most data on which the chains are compared during tuning.
_MAX_SCORED = 1000
#: A chain is stuck if its log-likelihood of n data is this many times √n below the best chain's.
_STUCK_MARGIN = 1.5


def standardised(
    problem: Problem, scale: Scale, sigma: Any
) -> tuple[StandardSeries, Floats, Floats]:
    """A problem as a chain takes it, and the centre and the spread of each input, shape (d,)."""
    n, lags = len(problem.data), problem.lags
    paths = problem.covariates.values()
    moments = [(scale.centre, scale.spread)] * lags + [centre_and_spread(x[lags:n]) for x in paths]
    centres, spreads = np.transpose(moments)
    covariates = (np.reshape([x[:n] for x in paths], (-1, n)).T - centres[lags:]) / spreads[lags:]
    return scale.series(problem.data, lags, covariates.T, sigma), centres, spreads


class Sampler:
    """The chains of one problem. The draws do not depend on the number of cores."""

    def __init__(
        self, problem: Problem, reading: Reading, sigma: Any, chains: int, rng: np.random.Generator
    ) -> None:
        self.problem = problem
        self.sigma = sigma
        self.scale = Scale.of(reading, problem.data)
        series, self.centres, self.spreads = standardised(problem, self.scale, sigma)
        self.series = with_resolution(series)
        # A map of too few lags can mimic more by wiggling, and noisy data can make a map nonlinear
        # in lags that the states do not need. A chain leaves either mode slowly, so the chains
        # start with the Gaussian process in different numbers of lags.
        nonlinear_lags = itertools.cycle([problem.lags, 1, min(problem.lags, 2), problem.lags])
        starts = list(zip(rng.spawn(chains), nonlinear_lags, strict=False))
        self.chains = thread_map(lambda start: Chain(self.series, *start), starts)
        #: The cycles from one draw to the next.
        self.cycles = 0
        #: The draws so far. Each array's first two axes are (chain, draw).
        self.record = Record(*[np.empty(0)] * len(Record._fields))

    def tune(self, cycles: int) -> None:
        """Tune at a falling rate of adaptation, and half way restart any chain that is stuck."""
        for quarter, rate in enumerate(_ADAPTATION_RATES):
            self._in_chunks(functools.partial(Chain.tune, rate=rate), cycles // 4, 1)
            for chain in self.chains:
                chain.restore_prior()
            if quarter == 1:
                self._restart_stuck_chains()

    def draw(self, draws: int, cycles: int) -> None:
        """Take `draws` draws in each chain, `cycles` cycles apart, in place of any earlier ones."""
        self.cycles = cycles
        self.record = self._run(draws, cycles)

    def double(self, settled: bool) -> None:
        """Double the cycles from one draw to the next, and keep the number of draws.

        If the chains had `settled`, every second earlier draw is kept. Otherwise all are replaced.
        """
        draws = self.record.x.shape[1]
        if not settled:
            self.draw(draws, 2 * self.cycles)
            return
        self.cycles *= 2
        pairs = zip(self.record, self._run(draws // 2, self.cycles), strict=True)
        self.record = Record(*(np.concatenate([old[:, ::2], new], axis=1) for old, new in pairs))

    def groups(self) -> Groups:
        """The draws as the groups of a trace, in the data's units. `priors` explains the names."""
        steps = {"y_step": range(1, len(self.problem.data) + 1)}
        observed = {self.scale.reading.noun: ("y_step", self.problem.data)}
        return {
            "posterior": self._posterior().assign_coords(steps),
            "constant_data": self._constant_data(),
            "observed_data": xr.Dataset(observed, steps),
        }

    def fitted(self) -> Fitted:
        """The draws as forecasts, exponents and checks take them."""
        return learned_fit(self.groups(), self.problem.data, self.scale.reading, self.sigma)

    def _in_chunks(
        self, advance_chain: Callable[[Chain, int], Output], count: int, cycles: int
    ) -> list[list[Output]]:
        """Advance all chains by `count` units of `cycles` cycles; list the outputs by chunk."""
        size = max(_CHUNK // (cycles * len(self.series.data)), 1)
        sizes = [min(size, count - first) for first in range(0, count, size)]
        outputs = []
        with counting(len(sizes)) as advance:
            for units in sizes:
                jobs = [(chain, units) for chain in self.chains]
                outputs.append(thread_map(lambda job: advance_chain(*job), jobs))
                advance()
        return outputs

    def _run(self, draws: int, cycles: int) -> Record:
        """Further draws of all the chains."""
        chunks = self._in_chunks(functools.partial(Chain.run, cycles=cycles), draws, cycles)
        stacked = [list(map(np.stack, zip(*records, strict=True))) for records in chunks]
        return Record(*(np.concatenate(parts, axis=1) for parts in zip(*stacked, strict=True)))

    def _restart_stuck_chains(self) -> None:
        """Restart from the best chain any other whose one-step predictions are clearly worse."""
        self.draw(8, 2)
        fitted = self.fitted()
        # A stuck chain's own states would guide the filter, and hide how badly its map predicts.
        fitted = replace(fitted, data=fitted.data[:_MAX_SCORED], orbits=None)
        log_likelihoods = fitted.dynamics.log_likelihood_terms(fitted).sum(axis=1)
        scores = np.median(log_likelihoods.reshape(len(self.chains), -1), axis=1)
        for chain, shortfall in zip(self.chains, scores.max() - scores, strict=True):
            if shortfall > _STUCK_MARGIN * len(fitted.data) ** 0.5:
                chain.restart_from(self.chains[scores.argmax()])

    def _posterior(self) -> xr.Dataset:
        """The noises and the states in the data's units, and the map on the standardised scale."""
        scale, record = self.scale, self.record
        noises = {}
        if np.isnan(self.series.fixed_sigma):
            noises["sigma"] = scale.spread * record.sigma
        noises |= scale.noise_parameters(scale.spread * record.sd)
        noises["nu"] = record.nu
        states = scale.centre + scale.spread * record.x
        if not isinstance(scale.reading, Normal):
            states = np.exp(np.minimum(states, 700))
        points = [f"knot {k + 1}" for k in range(self.series.inducing_points.shape[1])]
        chains, draws = record.sigma.shape
        return xr.Dataset(
            {
                **{name: (("chain", "draw"), x) for name, x in noises.items()},
                "rates": (("chain", "draw", "input"), record.inverse_lengthscales),
                "coefficients": (("chain", "draw", "term"), record.coefficients),
                "y": (("chain", "draw", "y_step"), states),
            },
            {
                "chain": range(chains),
                "draw": range(draws),
                "input": self.problem.inputs,
                "term": ["intercept", *self.problem.inputs, *points],
            },
        )

    def _constant_data(self) -> xr.Dataset:
        """What evaluating the map needs besides the draws. Covariates are padded with NaN."""
        variables: dict[str, Any] = {
            "centres": ("input", self.centres),
            "spreads": ("input", self.spreads),
            "knots": (("knot", "input"), self.series.inducing_points.T),
        }
        if paths := list(self.problem.covariates.values()):
            padded = np.full((len(paths), max(map(len, paths))), np.nan)
            for row, path in zip(padded, paths, strict=True):
                row[: len(path)] = path
            variables["covariates"] = (("covariate", "step"), padded)
        return xr.Dataset(variables, {"input": self.problem.inputs})
