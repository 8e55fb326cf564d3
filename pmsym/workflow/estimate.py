"""The whole fit, from symbols to a checked posterior."""

import inspect
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np

from pmsym._common import Seed, announce, core_limit, status_line, whole_number
from pmsym._common.interruption import interruptible
from pmsym.analysis.fitted import Fitted, check_orbits
from pmsym.analysis.forecasts import outlook
from pmsym.analysis.known_map import KnownMap
from pmsym.engines.base import Request, Route
from pmsym.engines.filtered import FilterRoute
from pmsym.engines.observations import Observations
from pmsym.engines.sampling import convergence_notices
from pmsym.engines.statistics import describe, draws_of
from pmsym.learned.map import LearnedMap
from pmsym.learned.problem import Problem
from pmsym.likelihood.quadrature import ImpossibleError
from pmsym.maps import Map
from pmsym.readings import Partition, Reading, Symbols
from pmsym.readings.catalogue import describe_reading
from pmsym.results.questions import derive_quoted
from pmsym.results.result import Result
from pmsym.results.verdict import robust_leads
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System
from pmsym.workflow.checks.baseline import against_baseline, baseline_notices
from pmsym.workflow.checks.bounds import bound_notices
from pmsym.workflow.checks.fit import check_again, check_fit
from pmsym.workflow.checks.outliers import WildData, describe_refit, outcome_text, outlier_notice
from pmsym.workflow.checks.shape import check_shape
from pmsym.workflow.checks.units import refuse_far_data, unit_notices
from pmsym.workflow.choice import choose_route
from pmsym.workflow.learning import SERVED, learn
from pmsym.workflow.notes import write_notes
from pmsym.workflow.robust import begin, is_wanted

_log = logging.getLogger("pmsym")


def estimate(
    symbols: Any,
    random_seed: Seed = None,
    *,
    sigma: float | Literal["auto"] | None = None,
    flip_rate: float | Literal["auto"] = 0.0,
    readout_noise: float | Literal["auto"] = 0.0,
    reading: Reading | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    robust: bool | None = None,
    map: Map | LearnedMap | None = None,
    covariates: Any = None,
    partition: Partition | Literal["auto"] | None = None,
    first_symbol: int | None = None,
    y0: float | None = None,
    init_dist: Any = None,
    clip: bool = False,
    levels: int = 3,
    epsilon: float | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    keep_orbit: bool | None = None,
    progressbar: bool = False,
) -> Result:
    """Give the posterior of a map's parameters, uniform beforehand, and of its initial condition.

    For symbols, by default this chains the paper's stages, `zoom`, `backward_map` and `polish`, and
    sets beside their answer one that allows for noise and faults. Every fit is then checked against
    the data and a baseline, and each of the result's `warnings` is also raised as a Python warning.

    Parameters
    ----------
    symbols
        b_1, …, b_n, or what `pmsym.return_map` gave; with a `reading`, its values or counts. A
        pandas Series is put on the clock of its index, if that is dates, periods or such as `year`.
    random_seed
        Seeds the fit. By default one is drawn, and kept in the result.
    sigma
        The noise of each step, or "auto" to infer it. For symbols it is by default negligible:
        1e-8, or less where that would blur the posterior. 0 gives the exact posterior without MCMC,
        as does the default beyond 10,000 symbols. With a `reading` the default is "auto".
    flip_rate, readout_noise, reading
        As for `pmsym.log_likelihood`; any parameter of them may be "auto".
    ranges
        Other ends for the prior of anything that is "auto", such as ``{"sigma": (0.01, 3)}``.
    robust
        Whether to give the answer that allows for faults too. By default it is given for symbols
        of a one-dimensional map, unless a noise or a fault is stated.
    partition
        The cuts, or "auto" to infer a single one, which is reported as `cut`.
    map
        As for `pmsym.CensoredOrbit`; or a `pmsym.LearnedMap`, for values or counts whose map is not
        known. That chooses a `reading` if none is given, always keeps the orbit, and takes none of
        the options that are for symbols, ranges or the first state.
    covariates
        For a learned map, what else it may read: values by name, one for each datum and then any
        future ones; or, if the data are a DataFrame, the names of all its columns but one.
    first_symbol, y0, init_dist, clip
        As for `pmsym.CensoredOrbit`.
    levels
        The number of grids in the zoom. 0 skips the first two stages.
    epsilon
        Confine the orbit to within this of the backward map's, and end it at κ, as the paper
        does. Windows that bind make the posterior too narrow, and bring a warning.
    draws, tune, chains
        As for `pymc.sample`: by default 1,000 and 500, or fewer where a draw is costly. A run
        that has not converged goes on, to at most four times the draws.
    cores
        The most cores to use; by default all. The answer does not depend on it.
    keep_orbit
        Whether the trace holds the orbit's draws; by default up to 5,000 data, or 200 where the
        orbit is integrated out with noise.
    progressbar
        Whether to show PyMC's progress bar and, on a terminal, each other stage and how far it is.

    Returns
    -------
    Result
        The posterior, its summary, and its warnings.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    Examples
    --------
    >>> result = pmsym.estimate(pmsym.simulate(-1.8, 0.3, 500).symbols, random_seed=1, sigma=0)
    >>> round(result.parameters["theta"]["median"], 2), result.warnings
    (-1.8, [])
    """
    if isinstance(map, LearnedMap):
        options = {name: item for name, item in locals().items() if name != "symbols"}
        problem = learning_problem(symbols, options)
        with running(options):
            result = learn(problem, fixed_seed(random_seed), options)
        announce(result.warnings)
        return result
    _refuse_covariates(covariates)
    found = symbols if isinstance(symbols, ReturnMap) else None
    faults = {"flip_rate": flip_rate, "readout_noise": readout_noise}
    system = System(
        map, partition, first_symbol, clip, reading=reading, y0=y0, init_dist=init_dist, **faults
    )
    observed, seed = Observations(symbols, system), fixed_seed(random_seed)
    levels = whole_number("levels", levels, 0)
    request = Request(sigma, levels, epsilon, keep_orbit, draws, tune, chains, progressbar, ranges)
    robust = is_wanted(system, sigma, robust)
    with running({"cores": cores, "progressbar": progressbar}):
        route = choose_route(observed, request)
        refuse_far_data(observed)
        check_orbits(len(observed.data) * route.keeps_orbit, route.sampler.draws * chains)
        try:
            result = _fit(route, robust, seed, found if reading is None else None)
        except ImpossibleError:
            if reading is None or not (rest := _fit_without_wild_data(route, seed)):
                raise
            result = rest
    announce(result.warnings)
    return result


def stated_system(options: Mapping[str, Any]) -> System:
    """Give the system that some of `estimate`'s options state, or refuse an unknown option."""
    inspect.signature(estimate).bind(None, **options)
    _refuse_covariates(options.get("covariates"))
    parts = {*inspect.signature(System).parameters, *Symbols.noises}
    return System(**{name: setting for name, setting in options.items() if name in parts})


def is_learning(options: Mapping[str, Any]) -> bool:
    """Tell whether `estimate`'s options ask for a learned map; refuse any that do not suit it."""
    if not isinstance(options.get("map"), LearnedMap):
        return False
    signature = inspect.signature(estimate)
    for name, given in signature.bind(None, **options).kwargs.items():
        default = signature.parameters[name].default
        if name not in SERVED and not (np.isscalar(given) and given == default or given is default):
            raise ValueError(
                f"{name} belongs to a known map, and this one is learned. Leave it out."
            )
    return True


def learning_problem(data: Any, options: Mapping[str, Any], *source: str) -> Problem:
    """Give the problem that `estimate` would solve with these options."""
    is_learning(options)
    map, reading, covariates = (options.get(name) for name in ("map", "reading", "covariates"))
    return Problem.of(data, cast(LearnedMap, map), reading, covariates, *source)


def _refuse_covariates(covariates: Any) -> None:
    if covariates is not None:
        raise ValueError(
            "A built-in map reads no covariates. Use map=pmsym.LearnedMap() (--map learned), or "
            "write your own function in a StateSpace."
        )


@contextmanager
def running(options: Mapping[str, Any]) -> Iterator[None]:
    """Work on the cores that `estimate`'s options allow, with any progress shown, until Ctrl-C."""
    cores = options.get("cores")
    cores = None if cores is None else whole_number("cores", cores, 1)
    with core_limit(cores), status_line(bool(options.get("progressbar"))), interruptible():
        yield


def fixed_seed(random_seed: Seed) -> int:
    """Give the whole number that a result records, and that repeats it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    return whole_number("random_seed", random_seed, 0)


def _fit(route: Route, wanted: bool, seed: int, found: ReturnMap | None) -> Result:
    observed, system = route.observed, route.observed.system
    staging, sampling, checking, doubting, asking = np.random.default_rng(seed).spawn(5)
    _log.info("Drawing from the posterior")
    beside_pymc = route.name == "orbit"
    begun = begin(observed, beside_pymc, doubting) if wanted else nullcontext(lambda: None)
    with begun as awaited:
        fit = route.fit(staging, sampling)
        _log.info("Allowing for faults" if wanted else "Summing up")
        robust = awaited()
    draws = draws_of(observed, fit.groups)
    summaries = describe(observed, draws, fit.quadrature, route.exact is not None)

    _log.info("Checking the fit")
    oriented = bool(found and found.orientation)
    fitted = Fitted.from_posterior(
        KnownMap(system), observed.data, fit.groups["posterior"], route.sigma
    )
    outcome, misfits = check_fit(route, fitted, summaries, oriented, checking)
    notices = [
        *(found.warnings if found else []),
        *observed.notices,
        *route.ignored(),
        *fit.notices,
        *(convergence_notices(summaries) if route.sampled else []),
        *misfits,
        *(robust.notices if robust else []),
        *unit_notices(observed),
        *bound_notices(observed, route.priors, draws),
        *check_shape(observed, summaries, draws),
        *route.check(summaries),
    ]
    result = Result(
        symbols=observed.public,
        map=observed.map,
        parameters=summaries,
        admissible=(route.exact.lower, route.exact.upper) if route.exact else None,
        warnings=notices,
        notes=[],
        settings=_settings(route),
        seed=seed,
        groups=fit.groups,
        levels=fit.levels,
        backward=fit.backward,
        wrong_probability=fit.wrong_probability,
        return_map=found,
        reading=None if isinstance(system.reading, Symbols) else system.reading,
        initial=system.stated if system.y0 is None else None,
        robust=robust.report if robust else None,
        robust_draws=robust.draws if robust else None,
        check=outcome,
        log_evidence=fit.log_evidence,
        column=observed.column,
        clock=observed.clock,
    )

    _log.info("Looking ahead")
    result.derived = derive_quoted(result, asking)
    result.outlook = outlook(replace(fitted, clock=result.clock), asking)
    _question(result, route, checking)
    result.notes = write_notes(observed, result, fit.notes)
    if not route.keeps_orbit:  # A map of higher order needed it until now.
        posterior = fit.groups["posterior"]
        fit.groups["posterior"] = posterior.drop_dims(f"{observed.map.state}_step", errors="ignore")
    return result


def _question(result: Result, route: Route, rng: np.random.Generator) -> None:
    """Set a result against its rivals: a baseline, and the same model with some data wild."""
    data, noun, evidence = result.symbols, result.noun, result.log_evidence
    if (robust := result.robust) and robust_leads(result.to_dict()):
        data, evidence = data[: robust["n"]], robust["log_evidence"]
    if robust and not (result.check or {})["passed"] and (faulty := result.faulty):
        robust["check"] = check_again(faulty, rng)
    unknowns = len(route.priors or route.observed.names)
    result.baseline = against_baseline(data, noun, evidence, result.derived or {}, unknowns)
    if isinstance(route, FilterRoute) and noun != "symbols" and evidence is not None:
        _log.info("Looking for outliers")
        if refit := WildData(route.density).search(result.fitted, evidence, rng):
            result.outliers = describe_refit(refit, result.to_dict(), rng)
            outcome = outcome_text(result.outliers, route.observed.names[0])
            result.warnings.append(outlier_notice(data, noun, result.clock, refit.places, outcome))
    result.warnings += baseline_notices(result.to_dict(), noun)


def _fit_without_wild_data(route: Route, seed: int) -> Result | None:
    """Fit values or counts that no parameter can give, if a few of them are to blame."""
    if not isinstance(route, FilterRoute):
        return None
    observed = route.observed
    if not (refit := WildData(route.density).search(None, -np.inf, np.random.default_rng(seed))):
        return None
    rest = Observations(observed.timed(refit.density.data), observed.system)
    result = _fit(FilterRoute(rest, route.request), False, seed, None)
    outcome = "No parameter comes near such data, so this fit takes them as missing."
    result.warnings.append(
        outlier_notice(observed.data, result.noun, observed.clock, refit.places, outcome)
    )
    return result


def _settings(route: Route) -> dict[str, Any]:
    system, request = route.observed.system, route.request
    reading, partition, ranges = system.reading, system.partition, request.ranges
    return {
        "map": system.map.name,
        "cuts": partition if partition in (None, "auto") else list(partition.cuts),
        "first_symbol": system.first_symbol,
        "clip": bool(system.clip),
        "route": route.name,
        "sigma": route.sigma,
        **{name: reading.parameters.get(name, 0.0) for name in Symbols.noises},
        "reading": None if isinstance(reading, Symbols) else describe_reading(reading),
        **({"ranges": {k: list(map(float, x)) for k, x in ranges.items()}} if ranges else {}),
        "y0": system.y0,
        "levels": request.levels,
        "epsilon": request.epsilon and float(request.epsilon),
        **{key: int(getattr(route.sampler, key)) for key in ("draws", "tune", "chains")},
    }
