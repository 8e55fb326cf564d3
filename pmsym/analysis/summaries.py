"""The summary of a variable's draws, as a report gives it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats
from pmsym._compat.traces import diagnostics

Summary = dict[str, Any]
KEYS = ("mode", "mean", "sd", "median", "lower", "upper", "ess", "r_hat")
QUANTILES = [0.5, 0.025, 0.975]


def scalars(posterior: xr.Dataset, names: Iterable[str]) -> dict[str, Floats]:
    """Give the draws, by chain, of each number in some variables: ``c[0]`` and on in an array."""
    found = {}
    for name in names:
        variable = posterior[name].transpose("chain", "draw", ...)
        labels = [variable[dimension].values for dimension in variable.dims[2:]]
        for place in np.ndindex(variable.shape[2:]):
            index = ", ".join(str(own[k]) for own, k in zip(labels, place, strict=True))
            found[f"{name}[{index}]" if place else name] = variable.values[:, :, *place]
    return found


def describe_draws(draws: Floats, independent: bool = False) -> Summary:
    """Give a variable's summary in the report."""
    ess, r_hat = (float(draws.size), None) if independent else diagnostics(draws)
    centre = float(np.median(draws))
    moments = centre + float(np.mean(draws - centre)), float(np.std(draws - centre))
    figures = [None, *moments, *np.quantile(draws, QUANTILES).tolist(), ess, r_hat]
    return dict(zip(KEYS, figures, strict=True))


def describe_weighted(values: Floats, weights: Floats) -> Summary:
    """Give the summary of an importance sample, whose weights sum to one."""
    mean, order = float(weights @ values), np.argsort(values)
    quantiles = np.interp(QUANTILES, np.cumsum(weights[order]) - weights[order] / 2, values[order])
    sd, ess = float(weights @ (values - mean) ** 2) ** 0.5, float(1 / (weights @ weights))
    return dict(zip(KEYS, [None, mean, sd, *quantiles.tolist(), ess, None], strict=True))
