"""Stage 3: the posterior of θ and the orbit, by `pymc.sample`."""

import math
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import (
    FLOAT_SIGMA,
    STRONG_SIGMA,
    Floats,
    Notice,
    Seed,
    announce,
    resolvable_noise,
)
from pmsym._compat.traces import Groups, Trace, make_trace
from pmsym.analysis.summaries import describe_draws
from pmsym.likelihood.exact.shadowing import orbit_through
from pmsym.maps import Map
from pmsym.readings import Partition
from pmsym.routes.observations import Observations
from pmsym.routes.sampling import SamplerSettings, convergence_notices, own_model, sample_on
from pmsym.routes.statistics import draws_of
from pmsym.system import System

#: The default σ of a map of higher order and unit scale. Mixing slows as 1/√σ.
_DELAY_SIGMA = 2e-3


def polish(
    symbols: Any,
    start: xr.Dataset | None = None,
    random_seed: Seed = None,
    *,
    sigma: float | None = None,
    epsilon: float | None = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    progressbar: bool = False,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
    clip: bool = False,
) -> Trace:
    """Sample θ and the orbit under uniform priors, and give the trace.

    Parameters
    ----------
    symbols
        b_1, …, b_n.
    start
        What `pmsym.backward_map` gave. The first chain starts there, and the others dispersed so
        that R-hat can tell if they disagree.
    random_seed, sigma, epsilon, draws, tune, chains, progressbar
        As for `pmsym.estimate`.
    map, partition, first_symbol, clip
        As for `pmsym.CensoredOrbit`.

    Returns
    -------
    trace
        As from `pymc.sample`, with θ, the initial condition and the orbit.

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
    groups, notices = run_polish(observed, start, noise, epsilon, True, sampler, rng)
    described = {name: describe_draws(x) for name, x in draws_of(observed, groups).items()}
    announce(notices + convergence_notices(described))
    return make_trace(groups)


def default_sigma(observed: Observations) -> float:
    """Give 1e-8, or the smaller power of ten that leaves the exact posterior unblurred."""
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
    sigma: float,
    epsilon: float | None,
    keep_orbit: bool,
    sampler: SamplerSettings,
    rng: np.random.Generator,
) -> tuple[Groups, list[Notice]]:
    """Do the work of `polish`."""
    map, symbols, window, notices = observed.map, observed.data, None, []
    resolvable_noise(sigma, len(symbols), map.scale)
    if epsilon is not None:
        if start is None or not 0 < epsilon < np.inf:
            raise ValueError(
                "epsilon must be positive, and needs the backward map's orbit as start."
            )
        # The backward orbit ends at κ, and so do the symbols that the windows are used with.
        centres = start["orbit"].values[: start.attrs["kappa"] + 1]
        if len(centres) < 2:
            raise ValueError("The symbols are too few to place windows. Leave epsilon out.")
        symbols, window = symbols[: len(centres) - 1], centres + np.array([[-epsilon], [epsilon]])
        notices = _binding_notices(observed, window, sigma)

    starts: list[dict[str, Any]] = [{} for _ in range(sampler.chains)]
    # Stage 2 rests on the noise-free likelihood, which says little once the noise is large.
    if start is not None and sigma < STRONG_SIGMA * map.scale:
        theta, sites = start.attrs["theta"], observed.system.sites(symbols, sigma, window)
        if map.bounds[0, 0] < theta < map.bounds[1, 0]:
            orbit = orbit_through(
                observed.system, sites, np.array([theta]), start["orbit"].values[0]
            )
            starts[0] = {observed.names[0]: theta, map.state: orbit}

    import pymc as pm

    from pmsym.model import CensoredOrbit

    with own_model() as model:
        thetas = [pm.Uniform(name, *ends) for name, ends in map.parameters.items()]
        options = {k: getattr(observed.system, k) for k in ("partition", "first_symbol", "clip")}
        y = CensoredOrbit(map.state, thetas, sigma, symbols, map=map, window=window, **options)
        watched = list(observed.names)
        if map.order == 1:
            watched.append(pm.Deterministic(observed.initial, y[0]).name)
        kept = watched + [map.state] * (keep_orbit or map.order > 1)
        return sample_on(model, watched, kept, sampler, rng, starts), notices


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
