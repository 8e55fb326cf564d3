"""The whole fit, from data to a checked posterior."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

from pmsym._common import Seed, announce
from pmsym.engines import engine_for
from pmsym.learned.map import LearnedMap
from pmsym.maps import Map
from pmsym.options import Options
from pmsym.readings import Partition, Reading
from pmsym.results.result import Result
from pmsym.workflow.assembly import checked_result, fixed_seed, running


def estimate(
    symbols: Any,
    random_seed: Seed = None,
    *,
    sigma: float | Literal["auto"] | Sequence[Any] | Mapping[str, Any] | None = None,
    flip_rate: float | Literal["auto"] = 0.0,
    readout_noise: float | Literal["auto"] = 0.0,
    reading: Reading | Sequence[Reading | None] | Mapping[str, Reading] | None = None,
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
    """Find the posterior of a map's parameters, uniform beforehand, and of its initial condition.

    For symbols, by default this chains the paper's stages, `zoom`, `backward_map` and `polish`, and
    sets beside their answer one that allows for noise and faults. Every fit is then checked against
    the data and a baseline, and each of the result's `warnings` is also raised as a Python warning.

    Parameters
    ----------
    symbols
        b_1, …, b_n, or what `pmsym.return_map` gave; with a `reading`, its values or counts. A
        pandas Series is put on the clock of its index, if that is dates, periods or such as `year`.
        A learned map also takes a table with a column for each of up to eight variables, and a dict
        of series or tables from sites that share one map.
    random_seed
        Seeds the fit. By default one is drawn, and kept in the result.
    sigma
        The noise of each step, or "auto" to infer it. For symbols it is by default negligible:
        1e-8, or less where that would blur the posterior. 0 gives the exact posterior without MCMC,
        as does the default beyond 10,000 symbols. With a `reading` the default is "auto".
    flip_rate, readout_noise, reading
        As for `pmsym.log_likelihood`; any parameter of them may be "auto". For several variables,
        `reading` and `sigma` may be a list with one for each, or a dict by column.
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
        future ones; or, if the data are a DataFrame, the names of some of its columns. A Series
        is matched to the data by its labels, and an array goes with the rows as they were given. A
        name such as "rain:1" takes that covariate from the step before. With sites, a covariate's
        values may be a dict by site.
    first_symbol, y0, init_dist, clip
        As for `pmsym.CensoredOrbit`.
    levels
        The number of grids in the zoom. 0 skips the first two stages.
    epsilon
        Confine the orbit to within this of the backward map's, and end it at κ, as the paper
        does. Windows that bind make the posterior too narrow, and bring a warning.
    draws, tune, chains
        As for `pymc.sample`: by default 1,000 and 500, or fewer where a draw is costly. A run
        that has not converged goes on, to at most four times the draws; a learned map spreads the
        same draws over more cycles.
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
    options = Options(
        sigma=sigma,
        flip_rate=flip_rate,
        readout_noise=readout_noise,
        reading=cast(Any, reading),
        ranges=ranges,
        robust=robust,
        map=map,
        covariates=covariates,
        partition=partition,
        first_symbol=first_symbol,
        y0=y0,
        init_dist=init_dist,
        clip=clip,
        levels=levels,
        epsilon=epsilon,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        keep_orbit=keep_orbit,
        progressbar=progressbar,
    )
    engine, seed = engine_for(options)(symbols, options), fixed_seed(random_seed)
    with running(cores, progressbar):
        result = checked_result(engine, seed)
    announce(result.warnings)
    return result
