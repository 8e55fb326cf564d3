"""The whole fit, from symbols to a checked posterior."""

import logging
from typing import Any, Literal

import numpy as np

from pmsym._checks import whole_number
from pmsym._notices import announce
from pmsym._parallel import core_limit
from pmsym._typing import Seed
from pmsym.files.arrays import public_symbols
from pmsym.maps import Map, Partition, System
from pmsym.pipeline.backward import run_backward
from pmsym.pipeline.candidates import Budget
from pmsym.pipeline.checks import check_fit
from pmsym.pipeline.marginal import Posterior, exact_posterior, grid_posterior
from pmsym.pipeline.notes import write_notes
from pmsym.pipeline.plan import Plan, make_plan
from pmsym.pipeline.polish import LONGEST_KEPT, run_polish
from pmsym.pipeline.problem import Problem
from pmsym.pipeline.sampling import Effort
from pmsym.pipeline.statistics import convergence_notices, describe, draws_of
from pmsym.pipeline.zoom import ZOOM_SIGMA, run_zoom
from pmsym.results.result import Result
from pmsym.signals.return_maps import ReturnMap

_log = logging.getLogger("pmsym")


def estimate(
    symbols: Any,
    random_seed: Seed = None,
    *,
    sigma: float | Literal["auto"] | None = None,
    flip_rate: float | Literal["auto"] = 0.0,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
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
    """Give the posterior of a map's parameters and initial condition, under uniform priors.

    By default this chains the paper's stages: `zoom`, `backward_map` and `polish`. Every fit is
    then checked against the symbols, and each of the result's `warnings` is also raised as a
    Python warning.

    Parameters
    ----------
    symbols
        b_1, …, b_n, or what `pmsym.return_map` gave.
    random_seed
        Seeds the fit. By default one is drawn, and kept in the result.
    sigma
        The noise of each step. By default 1e-8, or less where that would blur the posterior.
        0 gives the exact posterior without MCMC, as does the default beyond 10,000 symbols.
        "auto" infers it, from 1e-3 up. With wrong or missing symbols the default is 1e-3, and
        the least is 2e-4.
    flip_rate
        The probability that a symbol is wrong, or "auto" to infer it.
    map, partition, first_symbol, clip
        As for `pmsym.CensoredOrbit`.
    levels
        The number of grids in the zoom. 0 skips the first two stages.
    epsilon
        Confine the orbit to within this of the backward map's, and end it at κ, as the paper
        does. Windows that bind make the posterior too narrow, and bring a warning.
    draws, tune, chains
        As for `pymc.sample`: by default 1,000 and 500, or 500 and 150 where a draw is costly. A
        run that has not converged goes on, to at most four times the draws.
    cores
        The most cores to use; by default all. The answer does not depend on it.
    keep_orbit
        Whether the trace holds the orbit's draws; by default, up to 5,000 symbols.
    progressbar
        Whether to show PyMC's progress bar.
    """
    found = symbols if isinstance(symbols, ReturnMap) else None
    problem = Problem(
        found.symbols if found else symbols, System(map, partition, first_symbol, clip)
    )
    seed, levels = fixed_seed(random_seed), whole_number("levels", levels, 0)
    keep = len(problem.symbols) <= LONGEST_KEPT if keep_orbit is None else keep_orbit
    with core_limit(None if cores is None else whole_number("cores", cores, 1)):
        plan = make_plan(problem, sigma, flip_rate, epsilon)
        costly = problem.map.order > 1 or None in (plan.sigma, plan.flip_rate)
        effort = Effort(
            (500 if costly else 1000) if draws is None else draws,
            (150 if costly else 500) if tune is None else tune,
            chains,
            progressbar,
        )
        result = _fit(problem, plan, levels, epsilon, keep, effort, seed, found)
    result.notes = write_notes(problem, result)
    announce(result.warnings)
    return result


def fixed_seed(random_seed: Seed) -> int:
    """Give the whole number that a result records, and that repeats it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    return whole_number("random_seed", random_seed, 0)


def _fit(
    problem: Problem,
    plan: Plan,
    levels: int,
    epsilon: float | None,
    keep_orbit: bool,
    effort: Effort,
    seed: int,
    found: ReturnMap | None,
) -> Result:
    staging, sampling, checking = np.random.default_rng(seed).spawn(3)
    traces, backward, notices = [], None, [*(found.warnings if found else []), *plan.notices]
    if plan.route == "orbit" and levels and problem.exact:
        _log.info("Zooming in on the parameter")
        budget = Budget(ZOOM_SIGMA * problem.map.scale)
        zoomed = run_zoom(problem, levels, budget, staging)
        traces, backward = zoomed.levels, run_backward(problem, zoomed.theta, budget, staging)

    _log.info("Drawing from the posterior")
    if plan.route == "exact":
        fit = exact_posterior(problem, keep_orbit, effort, sampling)
    elif plan.route == "grid":
        fit = grid_posterior(problem, plan.sigma, plan.flip_rate, effort, sampling)
    else:
        assert plan.sigma is not None
        groups, binding = run_polish(
            problem, backward, plan.sigma, epsilon, keep_orbit, effort, sampling
        )
        fit, notices = Posterior(groups, None), notices + binding

    _log.info("Checking the fit")
    exact = problem.exact if plan.route != "grid" else None
    parameters = describe(problem, draws_of(problem, fit.groups), fit.quadrature, exact is not None)
    notices += [] if fit.quadrature else convergence_notices(parameters)
    oriented = bool(found and found.orientation)
    notices += check_fit(problem, plan, fit.groups, parameters, oriented, checking)
    if not keep_orbit:  # A map of higher order needed it until now.
        posterior, state = fit.groups["posterior"], problem.map.state
        fit.groups["posterior"] = posterior.drop_dims(f"{state}_step", errors="ignore")
    system = problem.system
    settings = {
        "map": problem.map.name,
        "cuts": system.partition and list(system.partition.cuts),
        "first_symbol": system.first_symbol,
        "clip": bool(system.clip),
        "route": plan.route,
        "sigma": "auto" if plan.sigma is None else plan.sigma,
        "flip_rate": "auto" if plan.flip_rate is None else plan.flip_rate,
        "levels": levels,
        "epsilon": epsilon and float(epsilon),
        **{key: int(getattr(effort, key)) for key in ("draws", "tune", "chains")},
    }
    return Result(
        symbols=public_symbols(problem.symbols),
        map=problem.map,
        parameters=parameters,
        admissible=(exact.lower, exact.upper) if exact else None,
        warnings=notices,
        notes=[],
        settings=settings,
        seed=seed,
        groups=fit.groups,
        levels=traces,
        backward=backward,
        wrong_probability=fit.wrong_probability,
        return_map=found,
    )
