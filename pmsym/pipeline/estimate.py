"""The whole fit, from symbols to a checked posterior."""

import logging
from typing import Any, Literal

import numpy as np

from pmsym._checks import whole_number
from pmsym._notices import announce
from pmsym._parallel import core_limit
from pmsym._typing import Seed
from pmsym.files.arrays import public_symbols
from pmsym.maps import Map
from pmsym.pipeline.checks.convergence import convergence_notices
from pmsym.pipeline.checks.fit import check_fit
from pmsym.pipeline.checks.shape import check_shape
from pmsym.pipeline.notes import write_notes
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.routes import Request, Route, choose_route
from pmsym.pipeline.sampling import Effort
from pmsym.pipeline.stages.polish import LONGEST_KEPT
from pmsym.pipeline.statistics import describe, draws_of
from pmsym.readings import Partition
from pmsym.results.result import Result
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System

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
    system = System(map, partition, first_symbol, clip, flip_rate=flip_rate)
    data, seed = Observations(found.symbols if found else symbols, system), fixed_seed(random_seed)
    keep = len(data.symbols) <= LONGEST_KEPT if keep_orbit is None else keep_orbit
    request = Request(sigma, whole_number("levels", levels, 0), epsilon, keep)
    with core_limit(None if cores is None else whole_number("cores", cores, 1)):
        route = choose_route(data, request)
        effort = Effort(
            (500 if route.costly else 1000) if draws is None else draws,
            (150 if route.costly else 500) if tune is None else tune,
            chains,
            progressbar,
        )
        result = _fit(route, effort, seed, found)
    announce(result.warnings)
    return result


def fixed_seed(random_seed: Seed) -> int:
    """Give the whole number that a result records, and that repeats it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    return whole_number("random_seed", random_seed, 0)


def _fit(route: Route, effort: Effort, seed: int, found: ReturnMap | None) -> Result:
    data, (staging, sampling, checking) = route.data, np.random.default_rng(seed).spawn(3)
    _log.info("Drawing from the posterior")
    fit = route.fit(effort, staging, sampling)
    draws = draws_of(data, fit.groups)
    entries = describe(data, draws, fit.quadrature, route.exact is not None)

    _log.info("Checking the fit")
    oriented = bool(found and found.orientation)
    notices = [
        *(found.warnings if found else []),
        *fit.notices,
        *([] if fit.quadrature else convergence_notices(entries)),
        *check_fit(route, fit.groups, entries[data.names[0]], oriented, checking),
        *check_shape(data, entries, draws),
        *route.check(entries),
    ]
    if not route.request.keep_orbit:  # A map of higher order needed it until now.
        posterior = fit.groups["posterior"]
        fit.groups["posterior"] = posterior.drop_dims(f"{data.map.state}_step", errors="ignore")

    result = Result(
        symbols=public_symbols(data.symbols),
        map=data.map,
        parameters=entries,
        admissible=(route.exact.lower, route.exact.upper) if route.exact else None,
        warnings=notices,
        notes=[],
        settings=_settings(route, effort),
        seed=seed,
        groups=fit.groups,
        levels=fit.levels,
        backward=fit.backward,
        wrong_probability=fit.wrong_probability,
        return_map=found,
    )
    result.notes = write_notes(data, result, fit.notes)
    return result


def _settings(route: Route, effort: Effort) -> dict[str, Any]:
    system, request = route.data.system, route.request
    return {
        "map": system.map.name,
        "cuts": system.partition and list(system.partition.cuts),
        "first_symbol": system.first_symbol,
        "clip": bool(system.clip),
        "route": route.name,
        "sigma": route.sigma,
        **system.reading.parameters,
        "levels": request.levels,
        "epsilon": request.epsilon and float(request.epsilon),
        **{key: int(getattr(effort, key)) for key in ("draws", "tune", "chains")},
    }
