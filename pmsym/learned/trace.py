"""A learned map's draws as the groups of a trace. `priors` explains the variables' names.

Several variables add the dimension `variable`, and several sites lie end to end along `y_step`.
"""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats
from pmsym._compat.traces import Groups
from pmsym.learned import priors
from pmsym.learned.chain import Record
from pmsym.learned.problem import Problem
from pmsym.learned.standardised import Standardised
from pmsym.readings import Normal
from pmsym.readings.joint import joint_reading

_DRAWS = ("chain", "draw")


def trace_groups(problem: Problem, standardised: Standardised, record: Record) -> Groups:
    """The draws, all that evaluating the map needs besides, and the data of each step."""
    series, scales = problem.series, standardised.scales
    labels: dict[str, Any] = {"y_step": range(1, len(series) + 1)}
    if series.sites:
        labels["y_site"] = "y_step", np.repeat(list(series.sites), series.lengths)
    variables = {"variable": list(series.variables or [""])}
    draws = _posterior(problem, standardised, record).assign_coords(labels | variables)
    noun = joint_reading([scale.reading for scale in scales], series.variables).noun
    groups = {
        "posterior": draws,
        "constant_data": _constant_data(problem, standardised, draws["y"].values),
        "observed_data": xr.Dataset({noun: (("y_step", "variable"), problem.series.table)}, labels),
    }
    if series.variables:
        return {name: group.assign_coords(variables) for name, group in groups.items()}
    return {name: group.isel(variable=0, drop=True) for name, group in groups.items()}


def _posterior(problem: Problem, standardised: Standardised, record: Record) -> xr.Dataset:
    """The noises and the states in the data's units, and the maps on the standardised scale."""
    scales, (chains, draws) = standardised.scales, record.nu.shape
    states = record.x.reshape(chains, draws, -1, len(scales)) * [x.spread for x in scales]
    states += [scale.centre for scale in scales]
    for scale, column in zip(scales, np.moveaxis(states, -1, 0), strict=True):
        if not isinstance(scale.reading, Normal):
            np.exp(np.minimum(column, 700, out=column), out=column)
    of_cusp, maps = 1 + len(problem.inputs), (*_DRAWS, "variable")
    cusp = np.concatenate([record.coefficients[..., of_cusp, None], record.cusps[..., 1:3]], -1)
    knots = standardised.posterior.map_prior.inducing_points.shape[1]
    return xr.Dataset(
        {
            **_noises(problem, standardised, record),
            "rates": ((*maps, "input"), record.inverse_lengthscales),
            "coefficients": ((*maps, "term"), np.delete(record.coefficients, of_cusp, axis=-1)),
            "cusp": ((*maps, "cusp_parameter"), cusp),
            "y": ((*_DRAWS, "y_step", "variable"), states),
        },
        {
            "chain": range(chains),
            "draw": range(draws),
            "input": problem.inputs,
            "term": ["intercept", *problem.inputs, *(f"knot {k + 1}" for k in range(knots))],
            "cusp_parameter": ["coefficient", "location", "power"],
        },
    )


def _noises(problem: Problem, standardised: Standardised, record: Record) -> dict[str, Any]:
    """Each noise parameter that is inferred.

    One that only some variables have, such as `alpha`, has a dimension of its own for those.
    """
    variables = problem.series.variables
    by_name: dict[str, dict[int, Floats]] = {"sigma": {}}
    for k, scale in enumerate(standardised.scales):
        if standardised.posterior.noise_prior.free[k]:
            by_name["sigma"][k] = scale.spread * record.sigma[..., k]
        for name, draws in scale.noise_parameters(scale.spread * record.sd[..., k]).items():
            by_name.setdefault(name, {})[k] = draws
    noises: dict[str, Any] = {}
    for name, columns in by_name.items():
        if len(columns) == len(standardised.scales):
            noises[name] = (*_DRAWS, "variable"), np.stack(list(columns.values()), axis=-1)
        elif columns:
            noises[name] = (*_DRAWS, f"{name}_variable"), np.stack(list(columns.values()), axis=-1)
            noises[f"{name}_variable"] = [variables[k] for k in columns]
    noises["nu"] = _DRAWS, record.nu
    if variables:
        pairs = record.correlations[:, :, *np.triu_indices(len(variables), 1)]
        noises["correlation"] = (*_DRAWS, "pair"), pairs
        noises["pair"] = [", ".join(pair) for pair in itertools.combinations(variables, 2)]
    return noises


def _constant_data(problem: Problem, standardised: Standardised, states: Floats) -> xr.Dataset:
    """The inducing points, and any covariates, calendar, sites and thinning."""
    prior, calendar, series = standardised.posterior.map_prior, problem.calendar, problem.series
    constants: dict[str, Any] = {
        "knots": (("knot", "input"), prior.inducing_points.T),
        "centres": ("input", standardised.centres),
        "spreads": ("input", standardised.spreads),
        "cusp_rounding": ("variable", priors.CUSP_ROUNDING * prior.residual_sds),
        "season": calendar.period or 0.0,
        "has_trend": int(calendar.trend),
    }
    if names := list(series.by_site[0].covariates):
        # NaN pads a covariate beyond any future that was given.
        paths = [site.covariates[name] for site in series.by_site for name in names]
        padded = np.transpose(list(itertools.zip_longest(*paths, fillvalue=np.nan)))
        constants["covariates"] = ("covariate", "step"), padded
        if series.sites:
            by_site = padded.reshape(len(series.sites), len(names), -1)
            constants["covariates"] = ("site", "covariate", "step"), by_site
    if series.sites:
        constants["site"] = list(series.sites)
        constants |= {"length": ("site", series.lengths), "offset": ("site", series.offsets)}
    if problem.thinning and problem.signal:
        means = states[..., 0].mean(axis=(0, 1))
        thinning = problem.thinning.fitted_to(problem.signal.values, means)
        constants |= thinning.describe() | {"interpolation_sd": thinning.residual_sd}
        constants["interpolation"] = (("neighbour", "place_in_block"), thinning.weights)
    return xr.Dataset(constants, {"input": problem.inputs})
