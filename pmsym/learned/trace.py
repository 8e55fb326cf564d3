"""A learned map's draws as the groups of a trace. `priors` explains the variables' names."""

from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats
from pmsym._compat.traces import Groups
from pmsym.learned import priors
from pmsym.learned.chain import Record
from pmsym.learned.problem import Problem
from pmsym.learned.scale import Scale
from pmsym.learned.state import Posterior
from pmsym.readings import Normal


def trace_groups(
    problem: Problem,
    scale: Scale,
    centres: Floats,
    spreads: Floats,
    posterior: Posterior,
    record: Record,
) -> Groups:
    """The draws, all that evaluating the map needs besides, and the data of each step.

    `centres` and `spreads` standardise each input.
    """
    steps = {"y_step": range(1, len(problem.data) + 1)}
    draws = _posterior(problem, scale, posterior, record).assign_coords(steps)
    constants = _constant_data(problem, posterior, draws["y"].values.mean(axis=(0, 1)))
    return {
        "posterior": draws,
        "constant_data": constants.assign(centres=("input", centres), spreads=("input", spreads)),
        "observed_data": xr.Dataset({scale.reading.noun: ("y_step", problem.data)}, steps),
    }


def _posterior(problem: Problem, scale: Scale, posterior: Posterior, record: Record) -> xr.Dataset:
    """The noises and the states in the data's units, and the map on the standardised scale."""
    noises = {"sigma": scale.spread * record.sigma[..., 0]} if posterior.noise_prior.free[0] else {}
    noises |= scale.noise_parameters(scale.spread * record.sd[..., 0]) | {"nu": record.nu}
    states = record.x * scale.spread
    states += scale.centre
    if not isinstance(scale.reading, Normal):
        np.exp(np.minimum(states, 700, out=states), out=states)
    coefficients, of_cusp = record.coefficients[:, :, 0], 1 + len(problem.inputs)
    cusp = np.concatenate([coefficients[..., of_cusp, None], record.cusps[:, :, 0, 1:3]], axis=-1)
    points = [f"knot {k + 1}" for k in range(posterior.map_prior.inducing_points.shape[1])]
    chains, draws = record.nu.shape
    return xr.Dataset(
        {
            **{name: (("chain", "draw"), x) for name, x in noises.items()},
            "rates": (("chain", "draw", "input"), record.inverse_lengthscales[:, :, 0]),
            "coefficients": (("chain", "draw", "term"), np.delete(coefficients, of_cusp, axis=-1)),
            "cusp": (("chain", "draw", "cusp_parameter"), cusp),
            "y": (("chain", "draw", "y_step"), states),
        },
        {
            "chain": range(chains),
            "draw": range(draws),
            "input": problem.inputs,
            "term": ["intercept", *problem.inputs, *points],
            "cusp_parameter": ["coefficient", "location", "power"],
        },
    )


def _constant_data(problem: Problem, posterior: Posterior, mean_states: Floats) -> xr.Dataset:
    """The inducing points, and any covariates, calendar and thinning. NaN pads a covariate."""
    prior, calendar = posterior.map_prior, problem.calendar
    variables: dict[str, Any] = {
        "knots": (("knot", "input"), prior.inducing_points.T),
        "cusp_rounding": priors.CUSP_ROUNDING * prior.residual_sds[0],
        "season": calendar.period or 0.0,
        "has_trend": int(calendar.trend),
    }
    if paths := list(problem.series.covariates.values()):
        padded = np.full((len(paths), max(map(len, paths))), np.nan)
        for row, path in zip(padded, paths, strict=True):
            row[: len(path)] = path
        variables["covariates"] = (("covariate", "step"), padded)
    if problem.thinning and problem.signal:
        thinning = problem.thinning.fitted_to(problem.signal.values, mean_states)
        variables |= thinning.describe() | {"interpolation_sd": thinning.residual_sd}
        variables["interpolation"] = (("neighbour", "place_in_block"), thinning.weights)
    return xr.Dataset(variables, {"input": problem.inputs})
