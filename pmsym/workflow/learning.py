"""The fit of a learned map: from a series to a verdict, a forecast and their checks."""

import itertools
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmsym._common import Notice, one_number
from pmsym._compat.traces import diagnostics
from pmsym.analysis import backtests, baselines
from pmsym.analysis.exponents import LOWEST, LearnedExponents, learned_exponents
from pmsym.analysis.fitted import Fitted, check_orbits
from pmsym.analysis.forecasts import outlook
from pmsym.analysis.summaries import Summary, describe_draws
from pmsym.engines.sampling import LEAST_ESS, SamplerSettings, convergence_notices
from pmsym.learned.choice import choose_reading
from pmsym.learned.findings import findings
from pmsym.learned.map import LearnedMap
from pmsym.learned.problem import SHORTEST, Problem
from pmsym.learned.sampler import Sampler
from pmsym.readings import Reading
from pmsym.readings.base import is_auto
from pmsym.readings.catalogue import describe_reading
from pmsym.results.questions import per_time
from pmsym.results.result import Result
from pmsym.results.verdict import learned_verdict
from pmsym.workflow.checks.baseline import CLEAR, baseline_notices
from pmsym.workflow.checks.fit import check_learned
from pmsym.workflow.checks.outliers import outlier_notice

#: The options of `estimate` that serve a learned map.
SERVED = {"map", "reading", "covariates", "sigma", "draws", "tune", "chains", "cores"}
SERVED |= {"random_seed", "keep_orbit", "progressbar"}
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


def learn(problem: Problem, seed: int, options: Mapping[str, Any]) -> Result:
    """Do the work of `estimate`, whose other `options` these are."""
    sampling, trying, checking, asking = np.random.default_rng(seed).spawn(4)
    sigma, effort = _stated(problem, options)
    with threadpool_limits(1):
        reading, reason = _reading(problem)
        sampler, exponents, summaries = _converge(problem, reading, sigma, effort, sampling)
        _log.info("Checking the fit")
        groups, fitted = sampler.groups(), sampler.fitted()
        groups["posterior"]["lyapunov"] = (
            ("chain", "draw"),
            exponents.long_run.reshape(effort.chains, -1),
        )
        wild = sampler.record.wild.mean(axis=(0, 1)) > 0.5
        sound = replace(problem, data=np.where(wild, np.nan, problem.data))
        check, misfits = check_learned(replace(fitted, data=sound.data), checking)
        result = Result(
            symbols=problem.data,
            map=LearnedMap(problem.lags),
            parameters=summaries,
            admissible=None,
            warnings=[
                *problem.notices,
                *convergence_notices(summaries),
                *misfits,
                *_stuck(problem, reading),
            ],
            notes=_notes(sampler, reason, seed, summaries["lyapunov"]["lower"] == LOWEST),
            settings={
                "map": LearnedMap.name,
                "lags": problem.lags,
                "route": "learned",
                "sigma": sigma,
                "reading": describe_reading(reading),
                **{key: int(getattr(effort, key)) for key in ("draws", "tune", "chains")},
            },
            seed=seed,
            groups=groups,
            reading=reading,
            check=check,
            learned=findings(fitted, exponents, problem.inputs),
            baseline=_against_baselines(sound, reading, sigma, trying),
            column=problem.column,
            clock=problem.clock,
        )
        derived = {"lyapunov": summaries["lyapunov"], "chaotic": float(exponents.chaotic.mean())}
        result.derived = per_time(derived, problem.clock)
        result.outlook = outlook(replace(fitted, clock=problem.clock), asking)
    if places := np.flatnonzero(wild).tolist():
        result.outliers = {"positions": [place + 1 for place in places]}
        outcome = "The fit takes such data as wild, so they do not sway it. Check the record."
        result.warnings.append(
            outlier_notice(problem.data, reading.noun, problem.clock, places, outcome)
        )
    result.warnings += baseline_notices(result.to_dict(), reading.noun)
    result.learned["verdict"] = learned_verdict(result.to_dict())[0]  # type: ignore[index]
    return result


def backtest_learned(
    problem: Problem, start: int, seed: int, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[Notice]]:
    """Do the work of `backtest`; give the table, and the warnings that bear on it."""
    earlier = problem.head(start)
    if np.sum(earlier.data == earlier.data) < problem.lags + SHORTEST // 2:
        raise ValueError(f"The first {start} data are too few to learn a map. Give a later start.")
    (sigma, effort), rng = _stated(earlier, options), np.random.default_rng(seed)
    with threadpool_limits(1):
        sampler, _, summaries = _converge(earlier, _reading(problem, start)[0], sigma, effort, rng)
        return _scored(sampler.fitted(), problem, rng), [
            *problem.notices,
            *convergence_notices(summaries),
        ]


def _stated(problem: Problem, options: Mapping[str, Any]) -> tuple[Any, SamplerSettings]:
    """Give σ and how much to sample, or refuse them."""
    sigma, draws, tune = (options.get(name) for name in ("sigma", "draws", "tune"))
    sigma = "auto" if sigma is None or is_auto(sigma) else one_number("sigma", sigma)
    if isinstance(sigma, float) and not 0 < sigma < np.inf:
        raise ValueError("A learned map needs some dynamic noise. Leave sigma out, or give more.")
    draws = _DRAWS[len(problem.data) > _LONG] if draws is None else draws
    effort = SamplerSettings(draws, _TUNE if tune is None else tune, options.get("chains", 4))
    check_orbits(len(problem.data), effort.draws * effort.chains)
    return sigma, effort


def _reading(problem: Problem, seen: int | None = None) -> tuple[Reading, str | None]:
    if problem.reading:
        return problem.reading, None
    return choose_reading(problem.data, problem.lags, seen)


def _converge(
    problem: Problem,
    reading: Reading,
    sigma: Any,
    effort: SamplerSettings,
    rng: np.random.Generator,
) -> tuple[Sampler, LearnedExponents, dict[str, Summary]]:
    """Sample, and go on for as long again while any figure has not converged."""
    _log.info("Tuning the chains of the learned map")
    sampler = Sampler(problem, reading, sigma, effort.chains, rng)
    sampler.tune(effort.tune)
    _log.info("Drawing from the posterior")
    sampler.draw(effort.draws, _CYCLES)
    most = 1 + sum(len(problem.data) <= length for length in _DOUBLED)
    for doublings in itertools.count():
        posterior, exponents = (
            sampler.groups()["posterior"],
            learned_exponents(sampler.fitted(), rng),
        )
        # The error of a short orbit is drawn afresh for each draw, and would flatter the chains.
        ess, r_hat = diagnostics(exponents.seen.reshape(effort.chains, -1))
        summaries = {
            "lyapunov": describe_draws(exponents.long_run, True) | {"ess": ess, "r_hat": r_hat},
            **{str(k): describe_draws(x.values) for k, x in posterior.items() if x.ndim == 2},
        }
        close = all(own["ess"] > LEAST_ESS / 2 for own in summaries.values())
        # A run that is half way there gets one more doubling, which should see it through.
        if doublings >= most + close or not convergence_notices(summaries):
            break
        _log.info("Not converged yet, so going on, round %d", doublings + 2)
        sampler.double(all((own["r_hat"] or 1.0) < _SETTLED for own in summaries.values()))
    return sampler, exponents, summaries


def _scored(fitted: Fitted, problem: Problem, rng: np.random.Generator) -> pd.DataFrame:
    covariates = {name: x[: len(problem.data)] for name, x in problem.covariates.items()}
    return backtests.score(fitted, problem.data, rng, covariates)


def _against_baselines(
    problem: Problem, reading: Reading, sigma: Any, rng: np.random.Generator
) -> dict[str, Any]:
    """Learn the map again, briefly, from two thirds of the data, and foretell the rest.

    Its evidence would not be fair, since the data themselves place its knots.
    """
    _log.info("Trying the map against the baselines")
    known = np.flatnonzero(problem.data == problem.data)[:_TRIED]
    problem, start = problem.head(known[-1] + 1), known[2 * len(known) // 3]
    sampler = Sampler(problem.head(start), reading, sigma, 2, rng)
    sampler.tune(_TUNE)
    sampler.draw(125, 4)
    table = _scored(sampler.fitted(), problem, rng).dropna()
    leads = table["log_score"] - table["baseline_log_score"]
    lead, error = float(leads.sum()), float(leads.sem() * len(leads))
    name, own = max(baselines.evidences(problem.data, reading.noun).items(), key=lambda x: x[1])
    winner = "map" if lead > CLEAR else "baseline" if lead < -max(CLEAR, 2 * error) else "neither"
    return {"name": name, "log_evidence": own, "lead": lead, "winner": winner, "n": len(leads)}


def _stuck(problem: Problem, reading: Reading) -> list[Notice]:
    """Warn of values that stand still. They force σ to 0, so the map mimics the others' noise."""
    data = problem.data
    still = data[1:][(data[1:] == data[:-1]) & (data[1:] != 0)]
    levels, counts = np.unique(still, return_counts=True)
    if reading.discrete or counts.max(initial=0) <= _STUCK * np.sum(data == data):
        return []
    message = (
        f"The series stays at exactly {levels[counts.argmax()]:g} for {counts.max()} steps, "
        "which no map with noise does. If that stands for none or for no record, put 0 or NaN."
    )
    return [Notice(code="stuck", message=message)]


def _notes(sampler: Sampler, reason: str | None, seed: int, forgets: bool) -> list[str]:
    reading = sampler.scale.reading
    chosen = f"pmsym chose a {reading.name} reading, since {reason}. To change it, give --reading."
    unit = "the data's unit" if reading.name == "normal" else "logarithms"
    return [
        *[chosen] * bool(reason),
        f"Each step's noise is Student's, with nu degrees of freedom and scale sigma, in {unit}.",
        *["An exponent of -5 stands for a map that forgets its state at once."] * forgets,
        f"Fitted by MCMC (ESS should reach 400, and R-hat stay within 1.01), with seed {seed}.",
    ]
