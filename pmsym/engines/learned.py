"""The engine of a learned map: chains that run until they converge, and a held-out trial."""

import copy
import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from pmsym._common import Notice, one_number, whole_number
from pmsym.analysis import backtests, baselines
from pmsym.analysis.exponents import LOWEST
from pmsym.analysis.fitted import check_orbits
from pmsym.analysis.summaries import Summary, converged, describe_draws
from pmsym.checks.baseline import by_prediction
from pmsym.checks.outliers import outlier_notice
from pmsym.engines.base import Fit, MapEngine, Streams
from pmsym.files.reader import read_all
from pmsym.learned.choice import choose_reading
from pmsym.learned.convergence import run_until_precise
from pmsym.learned.findings import findings
from pmsym.learned.map import LearnedMap
from pmsym.learned.problem import SHORTEST, Problem
from pmsym.learned.sampler import Sampler
from pmsym.learned.scale import implied_states, with_fixed_unit
from pmsym.options import Options
from pmsym.readings import Normal, Reading
from pmsym.readings.base import is_auto
from pmsym.readings.catalogue import describe_reading
from pmsym.results.result import Result
from pmsym.results.verdict import learned_verdict
from pmsym.routes.sampling import SamplerSettings

#: The options that a learned map takes.
_SERVED = {"map", "reading", "covariates", "sigma", "draws", "tune", "chains", "cores"}
_SERVED |= {"keep_orbit", "progressbar"}
#: The draws of a chain, for a short series and for a long one; and its cycles of tuning.
_DRAWS, _LONG, _TUNE = (500, 250), 400, 200
#: The most data that the trial against the baselines takes, and the draws of each of its two
#: chains.
_TRIED, _TRIAL_DRAWS = 600, 60
#: The share of its steps for which a series may stand at one value.
_STUCK = 0.2
#: A waveform's outlier is named if it misses its state by this share of the states' sd.
_GLITCH = 0.25
_log = logging.getLogger("pmsym")


class LearnedEngine(MapEngine):
    """Fits a Gaussian-process state-space model, whose transition is not known beforehand."""

    #: The observation model of the last fit, and the steps that it took for outliers.
    reading: Reading
    outliers: list[int]

    def __init__(self, data: Any, options: Options, source: str | None = None) -> None:
        self.check_options(options)
        self.options, self.map = options, cast(LearnedMap, options.map)
        source = source or "the data"
        self.problem = Problem.of(data, self.map, options.reading, options.covariates, source)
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
        earlier.problem = self.problem.head(count).with_trend(self.map)
        earlier.series = earlier.problem.series
        if np.sum(~np.isnan(earlier.problem.data)) < self.problem.lags + SHORTEST // 2:
            raise ValueError(
                f"The first {count} data are too few to learn a map. Give a later start."
            )
        return earlier

    def step_at(self, position: int | None) -> int | None:
        thinning = self.problem.thinning
        if position is None or thinning is None:
            return position
        return max((whole_number("start", position, 1) - thinning.skipped) // thinning.stride, 1)

    def paths(self, steps: int) -> Mapping[str, np.ndarray]:
        return self.problem.paths(steps)

    def identity(self, given: Mapping[str, Any]) -> tuple[np.ndarray, tuple[Any, ...]]:
        series, lags = self.problem.signal or self.series, self.map.lags
        numbers = np.concatenate([series.values, *series.covariates.values()])
        named = {
            **given,
            "covariates": [*(f"lag {k + 1}" for k in range(lags)), *series.covariates],
        }
        # A map's repr does not say whether its lags were stated, which matters only to a waveform.
        if self.problem.thinning and self.map.lags_are_stated:
            named["lags"] = lags
        return numbers, (sorted(named.items()), repr((len(series), series.clock)))

    def fit(self, seed: int) -> Fit:
        problem, options, rng = self.problem, self.options, Streams.of(seed).first
        draws = _DRAWS[len(problem.data) > _LONG] if options.draws is None else options.draws
        effort = SamplerSettings(
            draws, _TUNE if options.tune is None else options.tune, options.chains
        )
        check_orbits(len(problem.data), effort.draws * effort.chains)
        with threadpool_limits(1):
            self.reading, reason = self._choose_reading()
            sampler = Sampler(problem, self.reading, self.sigma, effort.chains, rng)
            groups, figures = run_until_precise(sampler, effort.draws, effort.tune, rng)
            learned = findings(sampler.fitted(groups), figures.chaotic)
        learned["imprecise"] = figures.imprecise
        posterior = groups["posterior"]
        scalars = ["lyapunov", *(str(name) for name, x in posterior.items() if x.ndim == 2)]
        posterior["lyapunov"] = ("chain", "draw"), figures.in_chain_order
        summaries = {name: describe_draws(posterior[name].values) for name in scalars}
        diagnosed = figures.diagnosed()
        self.outliers = np.flatnonzero(sampler.outlier_probabilities > 0.5).tolist()
        outliers = self._worth_naming(posterior["y"].values[0, -1])
        fields = {
            "map": LearnedMap(problem.lags, **self.map.stated),
            "reading": self.reading,
            "learned": learned,
            "derived": {
                "lyapunov": summaries["lyapunov"],
                "chaotic": float(figures.chaotic.mean()),
            },
            "outliers": {"positions": [k + 1 for k in self._places(outliers)]}
            if outliers
            else None,
        }
        settings = {
            "map": LearnedMap.name,
            "lags": problem.lags,
            "stated": self.map.stated,
            "route": "learned",
            "sigma": self.sigma,
            "reading": describe_reading(self.reading),
            **{key: int(getattr(effort, key)) for key in ("draws", "tune", "chains")},
        }
        series = problem.signal or self.series
        return Fit(
            series=series,
            groups=groups,
            parameters=summaries,
            diagnosed=diagnosed,
            settings=settings,
            fields=fields,
            notices=series.notices,
            caveats=self._stuck_notices() + self._outlier_notices(outliers),
            notes=self._notes(reason, seed, summaries, diagnosed["the exponent"]),
            outliers=self.outliers,
        )

    def _choose_reading(self) -> tuple[Reading, str | None]:
        """The stated reading; or else the one that suits the data, and the reason as a clause."""
        if self.problem.reading:
            return self.problem.reading, None
        if self.problem.thinning:
            return with_fixed_unit(Normal("auto")), None
        seen = len(self.problem.data)
        return choose_reading(self.whole, self.problem.lags, seen, self.problem.paths(seen))

    def _worth_naming(self, states: np.ndarray) -> list[int]:
        """The outliers that a user should look at.

        A waveform has so little noise that a block may be set aside only because it lies in a rare
        corner of the attractor.
        """
        if not self.problem.thinning:
            return self.outliers
        implied = implied_states(self.reading, self.problem.data)
        return [k for k in self.outliers if abs(implied[k] - states[k]) > _GLITCH * states.std()]

    def _places(self, steps: list[int]) -> list[int]:
        """The positions in the user's data of some steps. A block stands at its farthest sample."""
        thinning, signal = self.problem.thinning, self.problem.signal
        if not (thinning and signal):
            return steps
        blocks = thinning.blocks(signal.values)[steps]
        distances = np.abs(blocks - np.nanmedian(blocks, axis=1, keepdims=True))
        first = thinning.skipped + thinning.stride * np.array(steps, dtype=int)
        return (first + np.nanargmax(distances, axis=1)).tolist()

    def baseline(self, result: Result, streams: Streams) -> dict[str, Any] | None:
        """Learn the map again, briefly, from two thirds of the data, and predict the rest.

        Its evidence would not be fair, since the data themselves place its inducing points.
        """
        if len(self.problem.data) < len(self.whole):  # A backtest is itself that trial.
            return None
        _log.info("Trying the map against the baselines")
        data = self.problem.data.copy()
        data[self.outliers] = np.nan
        known = np.flatnonzero(~np.isnan(data))[:_TRIED]
        data, start = data[: known[-1] + 1], known[2 * len(known) // 3]
        earlier = replace(self.problem, series=self.series.with_values(data)).head(start)
        paths = self.problem.paths(len(data))
        with threadpool_limits(1):
            sampler = Sampler(earlier, self.reading, self.sigma, 2, streams.second)
            sampler.tune(_TUNE)
            fitted = sampler.fitted(sampler.groups(sampler.draw(_TRIAL_DRAWS, 2)))
            table = backtests.score(fitted, data, paths, streams.second).dropna()
        leads = (table["log_score"] - table["baseline_log_score"]).to_numpy()
        best = baselines.best(data, self.reading.noun, baselines.Given(self.problem.lags, paths))
        return by_prediction(*best, leads, "held-out")

    def advice(self, result: Result, warning: str) -> str:
        if warning == "baseline-wins":
            return "Forecast with the baseline, or try another --reading or more lags."
        return "Try more lags, another --reading, or a --season, --trend or --covariate."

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
        series, noun = self.problem.signal or self.series, self.reading.noun
        return [outlier_notice(series.values, noun, series.clock, self._places(places), outcome)]

    def _notes(
        self, reason: str | None, seed: int, summaries: dict[str, Summary], quoted: Summary
    ) -> list[str]:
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
        if summaries["lyapunov"]["lower"] == LOWEST:
            notes.append("An exponent of -5 stands for a map that forgets its state at once.")
        rough = [name for name, x in summaries.items() if not converged(x["ess"], x["r_hat"])]
        if "lyapunov" in rough and converged(quoted["ess"], quoted["r_hat"]):
            notes.append(
                "The table gives the chains' own ESS and R-hat for the exponent. Its interval also "
                "holds errors that are drawn afresh, for the series' length and its noise, and "
                f"with those it has an ESS of {quoted['ess']:,.0f} and an R-hat of "
                f"{quoted['r_hat']:.3f}."
            )
        if rough := [name for name in rough if name != "lyapunov"]:
            notes.append(
                f"The chains have not converged for {', '.join(rough)}, so raise draws before you "
                "quote those. A run stops once the exponent, the probability of chaos and the "
                "forecast are precise."
            )
        method = "Fitted by MCMC (ESS should reach 400, and R-hat stay within 1.01)"
        return [*notes, f"{method}, with seed {seed}."]
