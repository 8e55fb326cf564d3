"""The whole fit, from symbols to a checked posterior."""

import logging
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np
import xarray as xr

from pmsym._common.arguments import whole_number
from pmsym._common.notices import announce
from pmsym._common.parallel import available_cores, core_limit
from pmsym._common.typing import Floats, Seed
from pmsym.analysis.dynamics import derive
from pmsym.analysis.fitted import check_orbits
from pmsym.analysis.forecasts import outlook
from pmsym.maps import Map
from pmsym.pipeline.aside import aside
from pmsym.pipeline.checks.convergence import convergence_notices
from pmsym.pipeline.checks.fit import check_fit
from pmsym.pipeline.checks.shape import check_shape
from pmsym.pipeline.interruption import interruptible
from pmsym.pipeline.notes import write_notes
from pmsym.pipeline.observations import Observations
from pmsym.pipeline.robust import Robust, allow_for_faults
from pmsym.pipeline.routes import Request, Route, choose_route
from pmsym.pipeline.sampling import Effort
from pmsym.pipeline.statistics import describe, draws_of
from pmsym.readings import Partition, Reading, Symbols
from pmsym.readings.catalogue import describe_reading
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
    readout_noise: float | Literal["auto"] = 0.0,
    reading: Reading | None = None,
    robust: bool | None = None,
    map: Map | None = None,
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
    the data, and each of the result's `warnings` is also raised as a Python warning.

    Parameters
    ----------
    symbols
        b_1, …, b_n, or what `pmsym.return_map` gave; with a `reading`, its values or counts.
    random_seed
        Seeds the fit. By default one is drawn, and kept in the result.
    sigma
        The noise of each step, or "auto" to infer it. For symbols it is by default negligible:
        1e-8, or less where that would blur the posterior. 0 gives the exact posterior without MCMC,
        as does the default beyond 10,000 symbols. With a `reading` the default is "auto".
    flip_rate, readout_noise, reading
        As for `pmsym.log_likelihood`; any parameter of them may be "auto".
    robust
        Whether to give the answer that allows for faults too. By default it is given for symbols
        of a one-dimensional map, unless a noise or a fault is stated.
    partition
        The cuts, or "auto" to infer a single one, which is reported as `cut`.
    map, first_symbol, y0, init_dist, clip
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
        Whether to show PyMC's progress bar.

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
    found = symbols if isinstance(symbols, ReturnMap) else None
    faults = {"flip_rate": flip_rate, "readout_noise": readout_noise}
    system = System(
        map, partition, first_symbol, clip, reading=reading, y0=y0, init_dist=init_dist, **faults
    )
    given = symbols if found is None else found.symbols if reading is None else found.values
    data, seed = Observations(given, system), fixed_seed(random_seed)
    request = Request(sigma, whole_number("levels", levels, 0), epsilon, keep_orbit, tune)
    robust = _wants_robust(system, sigma, robust)
    with core_limit(None if cores is None else whole_number("cores", cores, 1)), interruptible():
        route = choose_route(data, request)
        draws, tune = (
            usual if n is None else n
            for n, usual in zip((draws, tune), route.defaults, strict=True)
        )
        effort = Effort(draws, tune, chains, progressbar)
        check_orbits(len(data.symbols) * route.keeps_orbit, effort.chains * effort.draws)
        result = _fit(route, effort, robust, seed, found if reading is None else None)
    announce(result.warnings)
    return result


def _wants_robust(system: System, sigma: Any, asked: bool | None) -> bool:
    reading = system.reading
    served = (
        isinstance(reading, Symbols) and system.map.order == 1 and "cut" not in reading.parameters
    )
    if asked and not served:
        raise ValueError(
            "The robust answer is for symbols of a one-dimensional map, with cuts that are not "
            "inferred. Leave robust (--robust) out."
        )
    return served and sigma is None and not system.symbols.faulty if asked is None else bool(asked)


def fixed_seed(random_seed: Seed) -> int:
    """Give the whole number that a result records, and that repeats it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    return whole_number("random_seed", random_seed, 0)


def _fit(route: Route, effort: Effort, wanted: bool, seed: int, found: ReturnMap | None) -> Result:
    data, (staging, sampling, checking, doubting, asking) = (
        route.data,
        np.random.default_rng(seed).spawn(5),
    )
    _log.info("Drawing from the posterior" + ", and allowing for faults" * wanted)
    with _robust_answer(route, doubting) if wanted else nullcontext(lambda: None) as awaited:
        fit, robust = route.fit(effort, staging, sampling), awaited()
    draws = draws_of(data, fit.groups)
    entries = describe(data, draws, fit.quadrature, route.exact is not None)

    _log.info("Checking the fit")
    oriented = bool(found and found.orientation)
    outcome, misfits = check_fit(route, fit.groups, entries[data.names[0]], oriented, checking)
    notices = [
        *(found.warnings if found else []),
        *route.ignored(),
        *fit.notices,
        *(convergence_notices(entries) if route.sampled else []),
        *misfits,
        *(robust.notices if robust else []),
        *check_shape(data, entries, draws),
        *route.check(entries),
    ]
    system = data.system
    result = Result(
        symbols=data.public,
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
        reading=None if isinstance(system.reading, Symbols) else system.reading,
        initial=system.stated if system.y0 is None else None,
        robust=robust.report if robust else None,
        robust_draws=_one_chain(robust.draws) if robust else None,
        check=outcome,
        log_evidence=fit.log_evidence,
    )

    _log.info("Looking ahead")
    result.derived, result.outlook = derive(result.fitted, asking), outlook(result.fitted, asking)
    result.notes = write_notes(data, result, fit.notes)
    if not route.keeps_orbit:  # A map of higher order needed it until now.
        posterior = fit.groups["posterior"]
        fit.groups["posterior"] = posterior.drop_dims(f"{data.map.state}_step", errors="ignore")
    return result


def _robust_answer(route: Route, rng: np.random.Generator) -> AbstractContextManager[Any]:
    """Give a function for the robust answer, which begins at once if a core would stand idle.

    One does in a process's first fit by PyMC, while that is imported and kernels are compiled.
    """
    cores, data = available_cores(), Observations(route.data.public, route.data.system)

    def job() -> Robust | None:
        with core_limit(cores):
            return allow_for_faults(data, rng)

    idle = cores > 1 and route.name == "orbit" and "pymc" not in sys.modules
    return aside(job) if idle else nullcontext(job)


def _one_chain(draws: dict[str, Floats]) -> xr.Dataset:
    return xr.Dataset({name: (("chain", "draw"), x[None]) for name, x in draws.items()})


def _settings(route: Route, effort: Effort) -> dict[str, Any]:
    system, request, partition = route.data.system, route.request, route.data.system.partition
    reading = system.reading
    return {
        "map": system.map.name,
        "cuts": partition if partition in (None, "auto") else list(partition.cuts),
        "first_symbol": system.first_symbol,
        "clip": bool(system.clip),
        "route": route.name,
        "sigma": route.sigma,
        **{name: reading.parameters.get(name, 0.0) for name in Symbols.noises},
        "reading": None if isinstance(reading, Symbols) else describe_reading(reading),
        "y0": system.y0,
        "levels": request.levels,
        "epsilon": request.epsilon and float(request.epsilon),
        **{key: int(getattr(effort, key)) for key in ("draws", "tune", "chains")},
    }
