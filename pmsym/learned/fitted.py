"""The inverse of `trace`: a learned map's trace as forecasts, exponents and checks take it."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats
from pmsym._compat.traces import Groups
from pmsym.analysis.fitted import Fitted, Site
from pmsym.analysis.joint import joint, joint_draws
from pmsym.analysis.particles import NOISE_FACTOR
from pmsym.analysis.thinning import Thinning
from pmsym.learned import priors
from pmsym.learned.dynamics import Learned
from pmsym.learned.evaluation import PARAMETERS
from pmsym.readings import Reading
from pmsym.readings.joint import each_reading, for_each_variable

#: A waveform's map stays within the data's range, widened by this share of it at each end.
_OVERSHOOT = 0.1


def _draws_of(part: Learned, posterior: xr.Dataset, variable: str, sigma: Any) -> dict[str, Floats]:
    """One variable's draws, each of shape (S, ...), with its inputs in its own order."""
    count, scale = posterior["nu"].size, part.scale

    def flat(name: str, fixed: Any) -> Floats:
        drawn = posterior.get(name)
        # The variables that have a parameter lie along its third dimension.
        if drawn is not None and variable:
            dimension = drawn.dims[2]
            drawn = drawn.sel({dimension: variable}) if variable in drawn[dimension] else None
        if drawn is None:
            return np.full((count, *np.shape(fixed)), fixed, dtype=float)
        return drawn.values.reshape(count, *drawn.shape[2:])

    fixed = {"sigma": sigma, **part.reading.parameters, "cusp": np.zeros(3)}
    draws = {name: flat(name, fixed.get(name)) for name in [*fixed, *PARAMETERS]}
    terms = np.arange(draws["coefficients"].shape[1])
    terms[1 : 1 + len(part.order)] = 1 + part.order
    draws["rates"] = np.take(draws["rates"], part.order, axis=1)
    draws["coefficients"] = np.take(draws["coefficients"], terms, axis=1)
    first = {"first_mean": scale.centre, "first_sd": priors.INITIAL_SD * scale.spread}
    return draws | {name: np.full((count, part.lags), x) for name, x in first.items()}


def _noise_factor(correlations: Floats, variables: int) -> Floats:
    """The Cholesky factors (S, D, D), from the correlations of each pair (S, pairs)."""
    matrices = np.tile(np.eye(variables), (len(correlations), 1, 1))
    matrices[:, *np.triu_indices(variables, 1)] = correlations
    return np.linalg.cholesky(matrices.mT).astype(float)


def learned_fit(groups: Groups, reading: Reading, sigma: Any) -> Fitted:
    """Read the trace that `estimate` made."""
    posterior, constants = groups["posterior"], groups["constant_data"]
    data, count = groups["observed_data"][reading.noun].values, posterior["nu"].size
    variables = [str(name) for name in constants.indexes.get("variable", ())]
    names = [str(name) for name in constants.indexes.get("site", ())]
    sites, by_site = [], []
    for name in names or [""]:
        own = constants.sel(site=name) if names else constants
        parts = [Learned(x, own, k) for k, x in enumerate(each_reading(reading))]
        length = int(own.get("length", len(data)))
        records = {key: x[:length] for key, x in parts[0].records.items()}
        by_site.append(records | parts[0].calendar.paths(range(length)))
        sites.append(Site(name, length, joint(parts, variables, by_site[0])))
    dynamics = sites[-1].dynamics
    inputs = {name: np.concatenate([x[name] for x in by_site]) for name in by_site[0]}
    paths = {name: np.broadcast_to(x, (count, len(data))) for name, x in inputs.items()}

    sigmas = for_each_variable("sigma", sigma, variables)
    by_variable = [
        _draws_of(part, posterior, name, x)
        for part, name, x in zip(parts, variables or [""], sigmas, strict=True)
    ]
    draws = joint_draws(by_variable, variables) | {"nu": posterior["nu"].values.ravel()}
    draws |= {name: np.full(count, x[dynamics.lags :].mean()) for name, x in inputs.items()}
    if variables:
        correlations = posterior["correlation"].values.reshape(count, -1)
        draws[NOISE_FACTOR] = _noise_factor(correlations, len(variables))
    orbits, chains = posterior["y"].values.reshape(count, *data.shape), posterior.sizes["chain"]
    fitted = Fitted(
        dynamics, data, draws, chains, orbits, paths, sites=tuple(sites if names else ())
    )
    if "stride" not in constants:
        return fitted
    # Off the attractor nothing is known of the map, and its linear term would run away.
    lowest, highest = orbits[-1].min(), orbits[-1].max()
    margin = _OVERSHOOT * (highest - lowest)
    parts[0].bounds = lowest - margin, highest + margin
    sizes = (constants[name].item() for name in ("samples", "stride", "steps", "cycle"))
    interpolation = constants["interpolation"].values, constants["interpolation_sd"].item()
    return replace(fitted, thinning=Thinning(*sizes, *interpolation))  # type: ignore[call-arg]
