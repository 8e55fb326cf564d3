"""A variable's entry in a report."""

from typing import Any

import numpy as np

from pmsym._common.typing import Floats
from pmsym._compat.traces import diagnostics

Entry = dict[str, Any]
KEYS = ("mode", "mean", "sd", "median", "lower", "upper", "ess", "r_hat")
QUANTILES = [0.5, 0.025, 0.975]


def describe_draws(draws: Floats, independent: bool = False) -> Entry:
    """Give a variable's entry in the report."""
    ess, r_hat = (float(draws.size), None) if independent else diagnostics(draws)
    centre = float(np.median(draws))
    moments = centre + float(np.mean(draws - centre)), float(np.std(draws - centre))
    figures = [None, *moments, *np.quantile(draws, QUANTILES).tolist(), ess, r_hat]
    return dict(zip(KEYS, figures, strict=True))


def describe_weighted(values: Floats, weights: Floats) -> Entry:
    """Give the entry of an importance sample, whose weights sum to one."""
    mean, order = float(weights @ values), np.argsort(values)
    quantiles = np.interp(QUANTILES, np.cumsum(weights[order]) - weights[order] / 2, values[order])
    sd, ess = float(weights @ (values - mean) ** 2) ** 0.5, float(1 / (weights @ weights))
    return dict(zip(KEYS, [None, mean, sd, *quantiles.tolist(), ess, None], strict=True))
