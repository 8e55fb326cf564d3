"""Posterior summaries as reports hold them: moments, a central 95% interval, ESS and R-hat."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats
from pmsym._compat.traces import diagnostics

Summary = dict[str, Any]
KEYS = ("mode", "mean", "sd", "median", "lower", "upper", "ess", "r_hat")
QUANTILES = [0.5, 0.025, 0.975]
#: What a chain's diagnostics must reach.
MOST_R_HAT, LEAST_ESS = 1.01, 400


def converged(ess: float, r_hat: float | None) -> bool:
    """Tell whether a variable's diagnostics pass."""
    return ess >= LEAST_ESS and r_hat is not None and r_hat <= MOST_R_HAT


def scalars(posterior: xr.Dataset, names: Iterable[str]) -> dict[str, Floats]:
    """The draws of each scalar in the named variables, shape (chains, draws).

    The elements of an array are named as ArviZ names them: ``c[0]``, ``c[1]`` and so on.
    """
    draws = {}
    for name in names:
        variable = posterior[name].transpose("chain", "draw", ...)
        labels = [variable[dimension].values for dimension in variable.dims[2:]]
        for element in np.ndindex(variable.shape[2:]):
            index = ", ".join(
                str(coordinate[k]) for coordinate, k in zip(labels, element, strict=True)
            )
            draws[f"{name}[{index}]" if element else name] = variable.values[:, :, *element]
    return draws


def describe_draws(draws: Floats, independent: bool = False) -> Summary:
    """The summary of draws laid out by chain. `independent` ones have full ESS and no R-hat."""
    ess, r_hat = (float(draws.size), None) if independent else diagnostics(draws)
    centre = float(np.median(draws))
    moments = centre + float(np.mean(draws - centre)), float(np.std(draws - centre))
    figures = [None, *moments, *np.quantile(draws, QUANTILES).tolist(), ess, r_hat]
    return dict(zip(KEYS, figures, strict=True))


def describe_weighted(values: Floats, weights: Floats) -> Summary:
    """The summary of an importance sample, whose weights sum to one, with Kish's ESS."""
    mean, order = float(weights @ values), np.argsort(values)
    quantiles = np.interp(QUANTILES, np.cumsum(weights[order]) - weights[order] / 2, values[order])
    sd = float(weights @ (values - mean) ** 2) ** 0.5
    ess = float(1 / (weights @ weights))
    return dict(zip(KEYS, [None, mean, sd, *quantiles.tolist(), ess, None], strict=True))
