"""The engine of a learned map: chains that run until they converge, and a held-out trial."""

import copy
import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
from threadpoolctl import threadpool_limits

from pmsym._common import one_number, whole_number
from pmsym.analysis import backtests, baselines
from pmsym.analysis.exponents import LOWEST
from pmsym.analysis.fitted import check_orbits
from pmsym.analysis.summaries import Summary, converged, describe_draws, scalars
from pmsym.checks import caveats
from pmsym.checks.baseline import by_prediction
from pmsym.engines.base import Fit, MapEngine, Streams
from pmsym.files.clock import listed
from pmsym.files.reader import read_all
from pmsym.learned.admission import SHORTEST
from pmsym.learned.choice import choose_reading
from pmsym.learned.convergence import run_until_precise
from pmsym.learned.findings import findings
from pmsym.learned.map import LearnedMap
from pmsym.learned.problem import Problem, lag_names
from pmsym.learned.sampler import Sampler
from pmsym.learned.scale import implied_states, with_fixed_unit
from pmsym.options import Options
from pmsym.readings import Normal, Reading
from pmsym.readings.base import is_auto
from pmsym.readings.catalogue import describe_reading
from pmsym.readings.joint import each_reading, for_each_variable, joint_reading
from pmsym.results.result import Result
from pmsym.results.verdict import learned_verdict
from pmsym.routes.sampling import SamplerSettings
from pmsym.timeseries.series import Lengths, TimeSeries

#: The options that a learned map takes.
_SERVED = {"map", "reading", "covariates", "sigma", "draws", "tune", "chains", "cores"}
_SERVED |= {"keep_orbit", "progressbar"}
#: The draws of a chain, for a short series and for a long one; and its cycles of tuning.
_DRAWS, _LONG, _TUNE = (500, 250), 400, 200
#: The most data that the trial against the baselines takes, and the draws of each of its two
#: chains.
_TRIED, _TRIAL_DRAWS = 600, 60
#: The variables of the trace that the report's table lists.
_REPORTED = ("lyapunov", "sigma", "sd", "alpha", "nu")
#: A waveform's outlier is named if it misses its state by this share of the states' sd.
_GLITCH = 0.25
_log = logging.getLogger("pmsym")


def _sigma(stated: Any) -> float | str:
    """One variable's stated σ, or "auto"."""
    if stated is None or is_auto(stated):
        return "auto"
    if not 0 < (sigma := one_number("sigma", stated)) < np.inf:
        raise ValueError("A learned map needs some dynamic noise. Leave sigma out, or give more.")
    return sigma


def _suffices(problem: Problem) -> bool:
    """Whether the first part of some data has enough of each variable, and of each site."""
    known = np.sum(~np.isnan(problem.series.table), axis=0).min()
    return known >= problem.lags + SHORTEST // 2 and min(problem.series.lengths) > problem.lags


def _trial_of(site: TimeSeries, most: int, lags: int) -> tuple[int, int]:
    """How many steps hold the first `most` rows of a site's data, and two thirds of those."""
    known = np.flatnonzero(~np.isnan(site.table).all(axis=1))[:most]
    start = max(int(known[2 * len(known) // 3]), lags + 1)
    return max(int(known[-1]) + 1, start), start


class LearnedEngine(MapEngine):
    """Fits a Gaussian-process state-space model, whose transition is not known beforehand."""

    #: The observation model of the last fit, and the data that it took for outliers, by their flat
    #: positions.
    reading: Reading
    outliers: list[int]

    def __init__(self, data: Any, options: Options, source: str | None = None) -> None:
        self.check_options(options)
        self.options, self.map = options, cast(LearnedMap, options.map)
        source = source or "the data"
        self.problem = Problem.of(data, self.map, options.reading, options.covariates, source)
        self.series = self.problem.series
        #: All the data, of which a backtest fits only the first. The readings must suit them all.
        self.whole = self.problem.series.table
        sigmas = list(map(_sigma, for_each_variable("sigma", options.sigma, self.series.variables)))
        self.sigma = sigmas if self.series.variables else sigmas[0]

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

    def head(self, steps: Lengths) -> "LearnedEngine":
        earlier = copy.copy(self)
        earlier.problem = self.problem.head(steps).with_trend(self.map)
        earlier.series = earlier.problem.series
        if not _suffices(earlier.problem):
            raise ValueError(
                f"The first {np.min(steps)} data are too few to learn a map. Give a later start."
            )
        return earlier

    def step_at(self, position: Lengths | None) -> Lengths | None:
        thinning = self.problem.thinning
        if position is None or thinning is None:
            return position
        return max((whole_number("start", position, 1) - thinning.skipped) // thinning.stride, 1)

    def paths(self, steps: Lengths) -> Mapping[str, np.ndarray]:
        return self.problem.paths(steps)

    def identity(self, given: Mapping[str, Any]) -> tuple[np.ndarray, tuple[Any, ...]]:
        series, lags = self.problem.signal or self.series, self.map.lags
        covariates = [x for site in series.by_site for x in site.covariates.values()]
        numbers = np.concatenate([series.values.ravel(), *covariates])
        inputs = [*lag_names(lags, series.variables), *series.by_site[0].covariates]
        named = {**given, "covariates": inputs}
        if series.sites:
            named["sites"] = [(name, len(site), site.clock) for name, site in series.sites.items()]
        # A map's repr does not say whether its lags were stated, which matters only to a waveform.
        if self.problem.thinning and self.map.lags_are_stated:
            named["lags"] = lags
        return numbers, (sorted(named.items()), repr((len(series), series.clock)))

    def fit(self, seed: int) -> Fit:
        problem, options, rng = self.problem, self.options, Streams.of(seed).first
        draws = _DRAWS[problem.data.size > _LONG] if options.draws is None else options.draws
        effort = SamplerSettings(
            draws, _TUNE if options.tune is None else options.tune, options.chains
        )
        check_orbits(problem.data.size, effort.draws * effort.chains)
        with threadpool_limits(1):
            self.reading, choices = self._choose_readings()
            sampler = Sampler(problem, self.reading, self.sigma, effort.chains, rng)
            groups, figures = run_until_precise(sampler, effort.draws, effort.tune, rng)
            learned = findings(sampler.fitted(groups), figures.chaotic)
        learned["imprecise"] = figures.imprecise
        posterior = groups["posterior"]
        posterior["lyapunov"] = ("chain", "draw"), figures.in_chain_order
        reported = scalars(posterior, [name for name in _REPORTED if name in posterior])
        summaries = {name: describe_draws(draws) for name, draws in reported.items()}
        diagnosed = figures.diagnosed()
        self.outliers = np.flatnonzero(sampler.outlier_probabilities > 0.5).tolist()
        series = problem.signal or self.series
        outliers = self._places(self._worth_naming(posterior["y"].values[0, -1]))
        fields = {
            "map": LearnedMap(problem.lags, **self.map.stated),
            "reading": self.reading,
            "learned": learned,
            "derived": {
                "lyapunov": summaries["lyapunov"],
                "chaotic": float(figures.chaotic.mean()),
            },
            "outliers": caveats.describe_outliers(series, outliers) if outliers else None,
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
        return Fit(
            series=series,
            groups=groups,
            parameters=summaries,
            diagnosed=diagnosed,
            settings=settings,
            fields=fields,
            notices=series.notices,
            caveats=[
                *caveats.stuck_notices(self.series, self.reading),
                *caveats.outlier_notices(series, self.reading, outliers),
                *caveats.synchrony_notices(learned.get("pairs", [])),
                *caveats.drift_notices(learned.get("links", [])),
                *caveats.site_notices(self.series, self.reading, problem.paths()),
            ],
            notes=[*choices, *self._notes(seed, summaries, diagnosed["the exponent"])],
            outliers=self.outliers,
        )

    def _choose_readings(self) -> tuple[Reading, list[str]]:
        """Each variable's stated reading, or else the one that suits it; and notes on that."""
        problem, variables = self.problem, self.series.variables
        readings = []
        reasons: dict[tuple[str, str], list[str]] = {}
        for k, reading in enumerate(problem.readings):
            if problem.thinning:
                reading = reading or with_fixed_unit(Normal("auto"))
            if reading is None:
                training = problem.series.table[:, k]
                reading, reason = choose_reading(
                    self.whole[:, k], problem.lags, training, problem.paths()
                )
                reasons.setdefault((reading.name, reason), []).extend(variables[k : k + 1])
            readings.append(reading)
        notes = []
        for (name, reason), chosen in reasons.items():
            whom = f" for {listed(chosen)}" if chosen else ""
            notes.append(
                f"pmsym chose a {name} reading{whom}, since {reason}. To change it, give --reading."
            )
        return joint_reading(readings, variables), notes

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
        data.flat[self.outliers] = np.nan
        series = self.series.with_values(data)
        most = max(_TRIED // len(series.by_site), 2 * SHORTEST + self.problem.lags)
        trials = [_trial_of(site, most, self.problem.lags) for site in series.by_site]
        lengths, starts = zip(*trials, strict=True)
        series, paths = series.head(lengths), self.problem.paths(lengths)
        earlier = replace(self.problem, series=series).head(starts)
        if not _suffices(earlier):  # Some variable was measured only in the last third.
            return None
        with threadpool_limits(1):
            sampler = Sampler(earlier, self.reading, self.sigma, 2, streams.second)
            sampler.tune(_TUNE)
            fitted = sampler.fitted(sampler.groups(sampler.draw(_TRIAL_DRAWS, 2)))
            table = backtests.score(fitted, series, paths, streams.second).dropna()
        leads = (table["log_score"] - table["baseline_log_score"]).to_numpy()
        given = baselines.Given(self.problem.lags, paths, series.lengths)
        best = baselines.best(series.values, fitted.nouns, given)
        return by_prediction(*best, leads, "held-out", variables=len(fitted.nouns))

    def advice(self, result: Result, warning: str) -> str:
        if warning == "baseline-wins":
            return "Forecast with the baseline, or try another --reading or more lags."
        return "Try more lags, another --reading, or a --season, --trend or --covariate."

    def finish(self, result: Result) -> None:
        assert result.learned is not None
        result.learned["verdict"] = learned_verdict(result.to_dict())[0]

    def _notes(self, seed: int, summaries: dict[str, Summary], quoted: Summary) -> list[str]:
        units = {
            "the data's unit" if isinstance(reading, Normal) else "logarithms"
            for reading in each_reading(self.reading)
        }
        unit = units.pop() if len(units) == 1 else "logarithms unless the reading is normal"
        notes = [
            "Each step's noise is Student's, with nu degrees of freedom and scale sigma, in "
            f"{unit}."
        ]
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
                "quote those. A run stops once the exponent, the probability of chaos"
                f"{', the links' * bool(self.series.variables)} and the forecast are precise."
            )
        method = "Fitted by MCMC (ESS should reach 400, and R-hat stay within 1.01)"
        return [*notes, f"{method}, with seed {seed}."]
