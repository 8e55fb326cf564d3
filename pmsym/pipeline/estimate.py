"""The whole fit, from symbols to a checked posterior."""

import logging
from typing import Any, Literal

import numpy as np

from pmsym._checks import whole_number
from pmsym._notices import Notice, announce
from pmsym._parallel import core_limit
from pmsym._typing import Floats, Seed
from pmsym.maps import Map, Partition, System
from pmsym.pipeline import checks
from pmsym.pipeline.backward import run_backward
from pmsym.pipeline.candidates import Budget
from pmsym.pipeline.marginal import AUTO_SIGMA, Posterior, exact_posterior, grid_posterior
from pmsym.pipeline.notes import write_notes
from pmsym.pipeline.plan import Plan, make_plan
from pmsym.pipeline.polish import LONGEST_KEPT, run_polish
from pmsym.pipeline.problem import Problem
from pmsym.pipeline.sampling import Effort
from pmsym.pipeline.statistics import convergence_notices, describe, draws_of
from pmsym.pipeline.zoom import ZOOM_SIGMA, run_zoom
from pmsym.results.result import Result
from pmsym.symbols.arrays import public_symbols
from pmsym.symbols.signals import ReturnMap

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
        result = _fit(problem, plan, levels, epsilon, keep, effort, seed)
    result.return_map = found
    if found:
        # Where the return map has shown which side is which, other labels are no cure.
        kept = [
            w for w in result.warnings if not found.orientation or w["code"] != "labels-swapped"
        ]
        result.warnings = found.warnings + kept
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
) -> Result:
    staging, sampling, checking = np.random.default_rng(seed).spawn(3)
    traces, backward, notices = [], None, list(plan.notices)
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
    draws = draws_of(problem, fit.groups)
    parameters = describe(problem, draws, fit.quadrature, exact is not None)
    notices += [] if fit.quadrature else convergence_notices(parameters)
    notices += _check(problem, plan, fit, draws, parameters, checking)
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
    )


def _check(
    problem: Problem,
    plan: Plan,
    fit: Posterior,
    draws: dict[str, Floats],
    parameters: dict[str, dict[str, Any]],
    rng: np.random.Generator,
) -> list[Notice]:
    map, theta = problem.map, parameters[problem.names[0]]
    count = draws[problem.names[0]].size
    fixed = {"sigma": plan.sigma or 0.0, "flip_rate": plan.flip_rate or 0.0}
    starts = None
    if map.order > 1:
        starts = fit.groups["posterior"][map.state].values[..., : map.order].reshape(count, -1)
    everything = {name: np.full(count, value) for name, value in fixed.items()} | draws
    p_value = checks.word_p_value(problem, everything, starts, rng)
    noiseless = plan.route != "grid" and fixed["sigma"] < theta["sd"] / 10
    torn = noiseless and problem.scalar and checks.halves_disagree(problem, theta["median"])
    notices = checks.misfit_notices(problem, p_value, torn, plan.route == "grid")
    notices += checks.swap_notices(problem) + checks.range_notices(problem, parameters)
    notices += checks.period_notices(problem)
    if plan.route == "orbit" and not noiseless:
        notices += checks.bias_notices(problem, theta, fixed["sigma"])
    floor = AUTO_SIGMA[0] * map.scale
    if plan.sigma is None and parameters["sigma"]["lower"] < 1.1 * floor:
        message = (
            f"sigma reaches down to {floor:g}, the least that is inferred, so its interval is only "
            "an upper limit. The data may have no noise: try leaving sigma out."
        )
        notices.append(Notice(code="sigma-at-floor", message=message))
    return notices
