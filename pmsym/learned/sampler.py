"""The chains of a learned map together, and their draws as a trace."""

import itertools
import operator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats, counting, thread_map
from pmsym._compat.traces import Groups
from pmsym.analysis.fitted import Fitted
from pmsym.learned.chain import Chain, Record, resolved
from pmsym.learned.dynamics import learned_fit
from pmsym.learned.problem import Problem
from pmsym.learned.scale import Scale
from pmsym.learned.standard import Standard, centre_and_spread
from pmsym.readings import Normal, Reading

#: The steps times cycles between two returns to Python, which keep Ctrl-C prompt.
_CHUNK = 25_000
#: The most data that a chain is scored on. It is stranded this many times their root behind.
_SCORED, _BEHIND = 1000, 1.5


def standardised(problem: Problem, scale: Scale, sigma: Any) -> tuple[Standard, Floats, Floats]:
    """Give a problem as a chain takes it, and the centre and the spread of each input."""
    n, lags, lines = len(problem.data), problem.lags, problem.covariates.values()
    own = [(scale.centre, scale.spread)] * lags + [centre_and_spread(x[lags:n]) for x in lines]
    centres, spreads = np.transpose(own)
    covariates = (np.reshape([x[:n] for x in lines], (-1, n)).T - centres[lags:]) / spreads[lags:]
    return scale.series(problem.data, lags, covariates.T, sigma), centres, spreads


class Sampler:
    """Chains on one problem. The draws do not depend on the number of cores."""

    def __init__(
        self, problem: Problem, reading: Reading, sigma: Any, chains: int, rng: np.random.Generator
    ) -> None:
        self.problem, self.sigma, self.scale = problem, sigma, Scale.of(reading, problem.data)
        series, self.centres, self.spreads = standardised(problem, self.scale, sigma)
        self.series, lags = resolved(series), problem.lags
        starts = list(zip(rng.spawn(chains), itertools.cycle([lags, 1, min(lags, 2), lags])))
        self.chains = thread_map(lambda start: Chain(self.series, *start), starts)
        #: The cycles from one draw to the next, and the draws by chain.
        self.cycles, self.record = 0, Record(*[np.empty(0)] * len(Record._fields))

    def _in_chunks(self, method: str, count: int, setting: float, cycles: int = 1) -> list[Any]:
        """Call a method of every chain, with a part of the `count` at a time."""
        size = max(_CHUNK // (cycles * len(self.series.data)), 1)
        found = []
        with counting(-(-count // size)) as advance:
            for first in range(0, count, size):
                call = operator.methodcaller(method, min(size, count - first), setting)
                found.append(thread_map(call, self.chains))
                advance()
        return found

    def tune(self, cycles: int) -> None:
        """Tune, ever more slowly, and half way move any chain that is stranded.

        A map of too few lags can mimic more by wiggling, and noisy data can bend a map in lags that
        the states do not need. Either is slow to go, so the chains start with different lags.
        """
        for stage, pace in enumerate((0.1, 0.05, 0.02, 0.01)):
            self._in_chunks("tune", cycles // 4, pace)
            for chain in self.chains:
                chain.open_gates()
            if stage == 1:
                self._rescue()

    def _rescue(self) -> None:
        """Have each chain join the best, if its maps foretell the data clearly worse."""
        self.draw(8, 2)
        fitted = self.fitted()
        fitted = replace(fitted, data=fitted.data[:_SCORED])
        scores = (
            fitted.dynamics.log_likelihood_terms(fitted).sum(axis=1).reshape(len(self.chains), -1)
        )
        scores = np.median(scores, axis=1)
        for chain, behind in zip(self.chains, scores.max() - scores, strict=True):
            if behind > _BEHIND * len(fitted.data) ** 0.5:
                chain.join(self.chains[scores.argmax()])

    def draw(self, draws: int, cycles: int) -> None:
        """Take the first draws."""
        self.cycles, self.record = cycles, self._drawn(draws, cycles)

    def double(self, settled: bool) -> None:
        """Double the cycles of a draw. Half of the draws so far are kept, if they had `settled`."""
        if not settled:
            return self.draw(self.record.x.shape[1], 2 * self.cycles)
        self.cycles *= 2
        later = self._drawn(self.record.x.shape[1] // 2, self.cycles)
        pairs = zip(self.record, later, strict=True)
        self.record = Record(*(np.concatenate([a[:, ::2], b], axis=1) for a, b in pairs))

    def _drawn(self, draws: int, cycles: int) -> Record:
        chunks = self._in_chunks("run", draws, cycles, cycles)
        by_chunk = [list(map(np.stack, zip(*records, strict=True))) for records in chunks]
        return Record(*(np.concatenate(parts, axis=1) for parts in zip(*by_chunk, strict=True)))

    def groups(self) -> Groups:
        """Give the draws as a trace, in the data's units."""
        problem, scale, record, each = self.problem, self.scale, self.record, ("chain", "draw")
        sigma, sd, nu, _ = np.moveaxis(record.figures, 2, 0)
        noises = {"sigma": scale.spread * sigma} if np.isnan(self.series.sigma) else {}
        noises |= scale.noises(scale.spread * sd) | {"nu": nu}
        working, knots = scale.centre + scale.spread * record.x, self.series.knots.shape[1]
        states = working if isinstance(scale.reading, Normal) else np.exp(np.minimum(working, 700))
        terms = ["intercept", *problem.inputs, *(f"knot {k + 1}" for k in range(knots))]
        steps = {"y_step": range(1, len(problem.data) + 1)}
        posterior = xr.Dataset(
            {
                **{name: (each, x) for name, x in noises.items()},
                "rates": ((*each, "input"), record.rates),
                "coefficients": ((*each, "term"), record.coefficients),
                "y": ((*each, "y_step"), states),
            },
            {name: range(size) for name, size in zip(each, sigma.shape, strict=True)}
            | {"input": problem.inputs, "term": terms, **steps},
        )
        lines = np.full(
            (len(problem.covariates), max(map(len, problem.covariates.values()), default=0)), np.nan
        )
        for line, x in zip(lines, problem.covariates.values(), strict=True):
            line[: len(x)] = x
        constant = xr.Dataset(
            {
                "centres": ("input", self.centres),
                "spreads": ("input", self.spreads),
                "knots": (("knot", "input"), self.series.knots.T),
                **({"covariates": (("covariate", "step"), lines)} if len(lines) else {}),
            },
            {"input": problem.inputs},
        )
        observed = xr.Dataset({scale.reading.noun: ("y_step", problem.data)}, steps)
        return {"posterior": posterior, "constant_data": constant, "observed_data": observed}

    def fitted(self) -> Fitted:
        """Give the draws as all later questions take them."""
        return learned_fit(self.groups(), self.problem.data, self.scale.reading, self.sigma)
