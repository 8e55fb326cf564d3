"""The engine of a learned map: chains that run until they converge, and a held-out trial."""

import copy
import itertools
import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from pmsym._common import Notice, one_number
from pmsym._compat.traces import Groups
from pmsym.analysis import backtests, baselines
from pmsym.analysis.exponents import LOWEST, LearnedExponents, learned_exponents
from pmsym.analysis.fitted import check_orbits
from pmsym.analysis.summaries import Summary, describe_draws
from pmsym.checks.baseline import by_prediction
from pmsym.checks.outliers import outlier_notice
from pmsym.engines.base import Fit, MapEngine, Streams
from pmsym.files.reader import read_all
from pmsym.learned.choice import choose_reading
from pmsym.learned.findings import findings
from pmsym.learned.map import LearnedMap
from pmsym.learned.problem import SHORTEST, Problem
from pmsym.learned.sampler import Sampler
from pmsym.options import Options
from pmsym.readings import Reading
from pmsym.readings.base import is_auto
from pmsym.readings.catalogue import describe_reading
from pmsym.results.result import Result
from pmsym.results.verdict import learned_verdict
from pmsym.routes.sampling import LEAST_ESS, SamplerSettings, convergence_notices

#: The options that a learned map takes.
_SERVED = {"map", "reading", "covariates", "sigma", "draws", "tune", "chains", "cores"}
_SERVED |= {"keep_orbit", "progressbar"}
#: The draws of a chain, for a short series and for a long one; and its cycles of tuning.
_DRAWS, _LONG, _TUNE = (500, 250), 1000, 400
#: The cycles from one draw to the next at first. A run may double them once, and once more for each
#: of these lengths that the series stays within.
_CYCLES, _DOUBLED = 2, (200, 300, 400)
#: Draws with a higher R-hat are dropped when a run goes on.
_SETTLED = 1.1
#: The most data that the trial against the baselines takes.
_TRIED = 600
#: The share of its steps for which a series may stand at one value.
_STUCK = 0.2
_log = logging.getLogger("pmsym")


class LearnedEngine(MapEngine):
    """Fits a Gaussian-process state-space model, whose transition is not known beforehand."""

    #: The observation model of the last fit.
    reading: Reading

    def __init__(self, data: Any, options: Options, source: str | None = None) -> None:
        self.check_options(options)
        map, source = cast(LearnedMap, options.map), source or "the data"
        self.options = options
        self.problem = Problem.of(data, map, options.reading, options.covariates, source)
        self.series = self.problem.series
        #: All the data, of which a backtest fits only the first. The reading must suit them all.
        self.whole = self.problem.data
        inferred = options.sigma is None or is_auto(options.sigma)
        self.sigma = "auto" if inferred else one_number("sigma", options.sigma)
        if isinstance(self.sigma, float) and not 0 < self.sigma < np.inf:
            raise ValueError(
                "A learned map needs some dynamic noise. Leave sigma out, or give more."
            )

    @classmethod
    def check_options(cls, options: Options) -> dict[str, Any]:
        if foreign := options.stated(other_than=_SERVED):
            raise ValueError(
                f"{foreign[0]} belongs to a known map, and this one is learned. Leave it out."
            )
        return {}

    @classmethod
    def read(cls, path: os.PathLike[str], options: Options) -> Any:
        return read_all(path, None, None, None)[1][None]

    def head(self, count: int) -> "LearnedEngine":
        earlier = copy.copy(self)
        earlier.problem = self.problem.head(count)
        earlier.series = earlier.problem.series
        if np.sum(~np.isnan(earlier.problem.data)) < self.problem.lags + SHORTEST // 2:
            raise ValueError(
                f"The first {count} data are too few to learn a map. Give a later start."
            )
        return earlier

    def identity(self, given: Mapping[str, Any]) -> tuple[np.ndarray, tuple[Any, ...]]:
        problem = self.problem
        numbers = np.concatenate([problem.data, *problem.covariates.values()])
        named = {**given, "covariates": problem.inputs}
        return numbers, (sorted(named.items()), repr((len(problem.data), self.series.clock)))

    def fit(self, seed: int) -> Fit:
        problem, options = self.problem, self.options
        draws = _DRAWS[len(problem.data) > _LONG] if options.draws is None else options.draws
        tune = _TUNE if options.tune is None else options.tune
        effort = SamplerSettings(draws, tune, options.chains)
        check_orbits(len(problem.data), effort.draws * effort.chains)
        with threadpool_limits(1):
            self.reading, reason = self._choose_reading()
            sampler, groups, exponents, summaries = self._converge(effort, Streams.of(seed).first)
            learned = findings(sampler.fitted(), exponents, problem.inputs)
        outliers = np.flatnonzero(
            sampler.record.outlier_probabilities.mean(axis=(0, 1)) > 0.5
        ).tolist()
        fields = {
            "map": LearnedMap(problem.lags),
            "reading": self.reading,
            "learned": learned,
            "derived": {
                "lyapunov": summaries["lyapunov"],
                "chaotic": float(exponents.chaotic.mean()),
            },
            "outliers": {"positions": [place + 1 for place in outliers]} if outliers else None,
        }
        settings = {
            "map": LearnedMap.name,
            "lags": problem.lags,
            "route": "learned",
            "sigma": self.sigma,
            "reading": describe_reading(self.reading),
            **{key: int(getattr(effort, key)) for key in ("draws", "tune", "chains")},
        }
        return Fit(
            series=self.series,
            groups=groups,
            parameters=summaries,
            diagnosed=summaries,
            settings=settings,
            fields=fields,
            notices=self.series.notices,
            caveats=self._stuck_notices() + self._outlier_notices(outliers),
            notes=self._notes(reason, seed, summaries["lyapunov"]["lower"] == LOWEST),
            outliers=outliers,
        )

    def _choose_reading(self) -> tuple[Reading, str | None]:
        """The stated reading; or else the one that suits the data, and the reason as a clause."""
        if self.problem.reading:
            return self.problem.reading, None
        return choose_reading(self.whole, self.problem.lags, len(self.problem.data))

    def _converge(
        self, effort: SamplerSettings, rng: np.random.Generator
    ) -> tuple[Sampler, Groups, LearnedExponents, dict[str, Summary]]:
        """Sample, and go on for as long again while any figure has not converged."""
        _log.info("Tuning the chains of the learned map")
        sampler = Sampler(self.problem, self.reading, self.sigma, effort.chains, rng)
        sampler.tune(effort.tune)
        _log.info("Drawing from the posterior")
        sampler.draw(effort.draws, _CYCLES)
        most = 1 + sum(len(self.problem.data) <= length for length in _DOUBLED)
        for doublings in itertools.count():
            groups, exponents = sampler.groups(), learned_exponents(sampler.fitted(), rng)
            posterior = groups["posterior"]
            by_chain = exponents.in_chain_order.reshape(effort.chains, -1)
            posterior["lyapunov"] = ("chain", "draw"), by_chain
            scalars = ["lyapunov", *(str(name) for name, x in posterior.items() if x.ndim == 2)]
            summaries = {k: describe_draws(posterior[k].values) for k in dict.fromkeys(scalars)}
            # A run that is half way there gets one more doubling, which should see it through.
            close = all(summary["ess"] > LEAST_ESS / 2 for summary in summaries.values())
            if doublings >= most + close or not convergence_notices(summaries):
                break
            _log.info("Not converged yet, so going on, round %d", doublings + 2)
            sampler.double(all((x["r_hat"] or 1.0) < _SETTLED for x in summaries.values()))
        return sampler, groups, exponents, summaries

    def baseline(self, result: Result, streams: Streams) -> dict[str, Any] | None:
        """Learn the map again, briefly, from two thirds of the data, and predict the rest.

        Its evidence would not be fair, since the data themselves place its inducing points.
        """
        if len(self.problem.data) < len(self.whole):  # A backtest is itself that trial.
            return None
        _log.info("Trying the map against the baselines")
        data = self.problem.data.copy()
        data[[place - 1 for place in (result.outliers or {}).get("positions", [])]] = np.nan
        known = np.flatnonzero(~np.isnan(data))[:_TRIED]
        data, start = data[: known[-1] + 1], known[2 * len(known) // 3]
        earlier = replace(self.problem, series=self.series.with_values(data).head(start))
        with threadpool_limits(1):
            sampler = Sampler(earlier, self.reading, self.sigma, 2, streams.second)
            sampler.tune(_TUNE)
            sampler.draw(125, 4)
            paths = {name: x[: len(data)] for name, x in self.series.covariates.items()}
            table = backtests.score(sampler.fitted(), data, paths, streams.second).dropna()
        leads = (table["log_score"] - table["baseline_log_score"]).to_numpy()
        return by_prediction(*baselines.best(data, self.reading.noun), leads, "held-out")

    def advice(self, result: Result, warning: str) -> str:
        if warning == "baseline-wins":
            return "Forecast with the baseline, or try another --reading or more lags."
        return "Try more lags, another --reading, or a --covariate for any seasons or trend."

    def finish(self, result: Result) -> None:
        assert result.learned is not None
        result.learned["verdict"] = learned_verdict(result.to_dict())[0]

    def _stuck_notices(self) -> list[Notice]:
        """Warn of values that stand still. They force σ to 0, so the map mimics the noise."""
        data = self.problem.data
        still = data[1:][(data[1:] == data[:-1]) & (data[1:] != 0)]
        levels, counts = np.unique(still, return_counts=True)
        if self.reading.discrete or counts.max(initial=0) <= _STUCK * np.sum(~np.isnan(data)):
            return []
        message = (
            f"The series stays at exactly {levels[counts.argmax()]:g} for {counts.max()} steps, "
            "which no map with noise does. If that stands for none or for no record, put 0 or NaN."
        )
        return [Notice(code="stuck", message=message)]

    def _outlier_notices(self, places: list[int]) -> list[Notice]:
        if not places:
            return []
        outcome = "The fit takes such data as outliers, so they do not sway it. Check the record."
        series = self.series
        return [outlier_notice(series.values, self.reading.noun, series.clock, places, outcome)]

    def _notes(self, reason: str | None, seed: int, forgets: bool) -> list[str]:
        name, notes = self.reading.name, []
        if reason:
            notes.append(
                f"pmsym chose a {name} reading, since {reason}. To change it, give --reading."
            )
        unit = "the data's unit" if name == "normal" else "logarithms"
        notes.append(
            "Each step's noise is Student's, with nu degrees of freedom and scale sigma, in "
            f"{unit}."
        )
        if forgets:
            notes.append("An exponent of -5 stands for a map that forgets its state at once.")
        method = "Fitted by MCMC (ESS should reach 400, and R-hat stay within 1.01)"
        return [*notes, f"{method}, with seed {seed}."]
