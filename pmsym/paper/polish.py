"""Stage 3: the posterior of θ and the orbit, by `pymc.sample`."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from pmsym._common import (
    FLOAT_SIGMA,
    STRONG_SIGMA,
    Floats,
    Notice,
    Seed,
    announce,
    checked_range,
    core_limit,
    resolvable_noise,
    withheld,
)
from pmsym._compat.traces import Groups, Trace, make_trace
from pmsym.analysis.summaries import describe_draws
from pmsym.likelihood.exact.shadowing import orbit_through
from pmsym.maps import Map
from pmsym.paper.candidates import require_pullback
from pmsym.readings import Partition
from pmsym.routes.observations import Observations
from pmsym.routes.sampling import SamplerSettings, convergence_notices, own_model, sample_on
from pmsym.routes.statistics import draws_of
from pmsym.system import System

#: The default σ of a map of higher order and unit scale. Mixing slows as 1/√σ.
_DELAY_SIGMA = 2e-3


class Polish(NamedTuple):
    """The arguments of `polish` that set up its model and its steps."""

    sigma: float
    epsilon: float | None
    keep_orbit: bool
    bracket: tuple[float, float] | None = None
    step: str | None = None


def polish(
    symbols: Any,
    start: xr.Dataset | None = None,
    random_seed: Seed = None,
    *,
    sigma: float | None = None,
    epsilon: float | None = None,
    bracket: tuple[float, float] | None = None,
    step: Literal["paper"] | None = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    keep_orbit: bool = True,
    progressbar: bool = False,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
    clip: bool = False,
) -> Trace:
    """Sample θ and the orbit together under uniform priors: the paper's third stage.

    Parameters
    ----------
    symbols
        b_1, …, b_n.
    start
        What `pmsym.backward_map` gave. The first chain starts there, and the others dispersed so
        that R-hat can tell if they disagree.
    bracket
        The range of θ's prior, such as the zoom's `bracket`; by default the map's whole range.
    step
        "paper" alternates `pmsym.OrbitSlice` and `pmsym.ParameterGibbs`, one sweep to a draw, for
        just so many draws. At small σ they hardly move. By default `pmsym.BackwardSlice` samples,
        unless the windows hold no orbit for it to move along.
    random_seed, sigma, epsilon, draws, tune, chains, cores, keep_orbit, progressbar
        As for `pmsym.estimate`.
    map, partition, first_symbol, clip
        As for `pmsym.CensoredOrbit`.

    Returns
    -------
    trace
        As from `pymc.sample`, with θ, the initial condition and any orbit.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    Examples
    --------
    >>> symbols = pmsym.simulate(-1.8, 0.3, 200).symbols
    >>> idata = pmsym.polish(symbols, random_seed=1, draws=400, tune=100, chains=1)
    >>> round(idata.posterior["theta"].median().item(), 1)
    -1.8
    """
    observed = Observations(symbols, System(map, partition, first_symbol, clip))
    if observed.missing:
        observed.require_exact("The polish")
    if start is not None and start.sizes["step"] != len(observed.data) + 1:
        raise ValueError("start comes from other symbols. Give backward_map the same ones.")
    noise = default_sigma(observed) if sigma is None else sigma
    sampler = SamplerSettings(draws, tune, chains, progressbar)
    rng = np.random.default_rng(random_seed)
    if step not in (None, "paper"):
        raise ValueError(f"step must be 'paper', or None for BackwardSlice, not {step!r}.")
    if bracket is not None:
        require_pullback(observed, "bracket")
        bracket = checked_range("bracket", bracket)
    settings = Polish(noise, epsilon, keep_orbit, bracket, step)
    with core_limit(cores):
        groups, notices = run_polish(observed, start, settings, sampler, rng)
    described = {name: describe_draws(x) for name, x in draws_of(observed, groups).items()}
    announce([*observed.series.notices, *notices, *convergence_notices(described)])
    return make_trace(groups)


def default_sigma(observed: Observations) -> float:
    """1e-8, or the smaller power of ten that leaves the exact posterior unblurred."""
    scale = observed.map.scale
    if observed.map.order > 1:
        return round(_DELAY_SIGMA * scale, 12)
    power = round(math.log10(1e-8 * scale))
    if observed.scalar and observed.system.perfect:
        sd = observed.require_exact("The default sigma").moments()[1]
        relative = sd * 2 / np.ptp(observed.map.bounds)
        power = min(power, math.floor(math.log10(max(relative * scale / 300, 1e-300))))
    return max(10.0**power, FLOAT_SIGMA * scale)


def run_polish(
    observed: Observations,
    start: xr.Dataset | None,
    settings: Polish,
    sampler: SamplerSettings,
    rng: np.random.Generator,
) -> tuple[Groups, list[Notice]]:
    """`polish`, for checked arguments: the groups of the trace, and the warnings."""
    import pymc as pm

    from pmsym.model import BackwardSlice, CensoredOrbit, OrbitSlice, ParameterGibbs
    from pmsym.model.steps.base import NoStartError, strained_notice

    map, symbols, window, notices = observed.map, observed.data, None, []
    resolvable_noise(settings.sigma, len(symbols), map.scale)
    if settings.epsilon is not None:
        window = _windows(start, settings.epsilon)
        symbols = symbols[: window.shape[1] - 1]
        notices += _binding_notices(observed, window, settings.sigma)
    ranges = {name: settings.bracket or ends for name, ends in map.parameters.items()}
    options = {key: getattr(observed.system, key) for key in ("partition", "first_symbol", "clip")}
    first = _first_point(observed, symbols, start, settings, window)
    starts = [first, *({} for _ in range(sampler.chains - 1))]

    with own_model() as model:
        thetas = [pm.Uniform(name, *ends) for name, ends in ranges.items()]
        y = CensoredOrbit(
            map.state, thetas, settings.sigma, symbols, map=map, window=window, **options
        )
        watched = list(observed.names)
        if map.order == 1:
            watched.append(pm.Deterministic(observed.initial, y[0]).name)
        kept = [*watched, map.state] if settings.keep_orbit or map.order > 1 else watched
        by_paper = settings.step == "paper"
        if window is not None and not by_paper:
            try:
                BackwardSlice()
            except NoStartError:
                by_paper = True
        if not by_paper:
            return sample_on(model, watched, kept, sampler, rng, starts), notices

        with withheld():
            steps = [OrbitSlice(sweeps=1), ParameterGibbs()]
        if steps[0].strained:
            notices.append(strained_notice(windowed=window is not None))
        # These steps would not converge by running on, so nothing is watched.
        return sample_on(model, [], kept, sampler, rng, starts, steps), notices


def _windows(start: xr.Dataset | None, epsilon: float) -> Floats:
    """ỹ_i ± ε for i = 0, …, κ, where the backward orbit ends; shape (2, κ + 1)."""
    if start is None or not 0 < epsilon < np.inf:
        raise ValueError("epsilon must be positive, and needs the backward map's orbit as start.")
    centres = start["orbit"].values[: start.attrs["kappa"] + 1]
    if len(centres) < 2:
        raise ValueError("The symbols are too few to place windows. Leave epsilon out.")
    return centres + np.array([[-epsilon], [epsilon]])


def _first_point(
    observed: Observations,
    symbols: np.ndarray,
    start: xr.Dataset | None,
    settings: Polish,
    window: Floats | None,
) -> dict[str, Any]:
    """The first chain's start, from stage 2; none if that is no guide."""
    map, system = observed.map, observed.system
    # Stage 2 rests on the noise-free likelihood, which says little once the noise is large.
    if start is None or settings.sigma >= STRONG_SIGMA * map.scale:
        return {}
    theta, (lower, upper) = start.attrs["theta"], settings.bracket or map.bounds[:, 0]
    if not lower < theta < upper:
        return {}
    sites = system.sites(symbols, settings.sigma, window)
    if window is None:
        orbit = orbit_through(system, sites, np.array([theta]), start["orbit"].values[0])
    else:
        margin = 1e-4 * settings.sigma
        orbit = np.clip(window.mean(axis=0), sites.lower + margin, sites.upper - margin)
    return {observed.names[0]: theta, map.state: orbit}


def _binding_notices(observed: Observations, window: Floats, sigma: float) -> list[Notice]:
    """Warn if the windows cut off orbits that the posterior without them would hold."""
    thetas = observed.require_exact("epsilon").quantile([0.005, 0.5, 0.995])
    y0 = observed.likelihood.draw_initial(thetas, np.random.default_rng(0))
    orbits = observed.likelihood.draw_orbits(thetas, y0)[:, : window.shape[1]]
    binding = ((orbits - 4 * sigma < window[0]) | (orbits + 4 * sigma > window[1])).any(axis=0)
    message = (
        f"The windows exclude plausible orbits at {binding.sum():,} of {len(binding):,} sites, so "
        "the posterior is too narrow and may miss the truth. Raise epsilon, or leave it out."
    )
    return [Notice(code="window-binds", message=message)] if binding.any() else []
