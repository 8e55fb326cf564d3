"""The covariates of a learned map, matched to its steps.

A covariate acts within its own step, unless its name ends in a delay: ``rain:1`` is the rain of the
step before.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Floats, Notice
from pmsym.analysis.seasons import COSINE, SINE
from pmsym.files.names import split_delay
from pmsym.timeseries import TimeSeries

_MOST_COVARIATES = 8
#: The names in a learned map's trace, which a covariate cannot have.
_TAKEN = {"sigma", "nu", "sd", "alpha", "scale", "offset", "gain", "limit", "rates", "coefficients"}
_TAKEN |= {"y", "lyapunov", "first_mean", "first_sd", "chain", "draw", "input", "term", "y_step"}
_TAKEN |= {"cusp", SINE, COSINE}
_CHECK_IT = "Check its values and its clock, or leave it out."


def split_table(data: Any, covariates: Any) -> tuple[Any, Mapping[Any, Any]]:
    """The series and its covariates, which may be named among a table's columns."""
    if isinstance(covariates, pd.Series):
        return data, {covariates.name or "covariate": covariates}
    if covariates is None or isinstance(covariates, Mapping | pd.DataFrame):
        return data, {} if covariates is None else dict(covariates.items())
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    columns = list(data) if isinstance(data, pd.DataFrame) else []
    sources = {name: name if name in columns else split_delay(str(name))[0] for name in names}
    others = [name for name in columns if name not in sources.values()]
    if not others or not set(sources.values()) <= set(columns):
        raise ValueError(
            "Give covariates as a dict of their values; or as a list of names, with data that are "
            "a DataFrame of those columns and at least one more."
        )
    return data[others[0] if len(others) == 1 else others], {
        name: data[source] for name, source in sources.items()
    }


def matched(
    covariates: Mapping[Any, Any], series: TimeSeries, n: int, lags: int
) -> tuple[dict[str, Floats], list[Notice]]:
    """Each covariate at the n steps and at any later ones that it reaches, with any warnings."""
    if len(covariates) > _MOST_COVARIATES:
        raise ValueError(f"A learned map takes at most {_MOST_COVARIATES} covariates. Choose.")
    paths, notices = {}, []
    for name, given in covariates.items():
        paths[str(name)], warnings = _covariate(str(name), given, series, n, lags)
        notices += warnings
    return paths, notices


def require_varying(series: TimeSeries, lags: int) -> None:
    """Refuse a covariate that has one value at every step of every site."""
    for name in series.by_site[0].covariates:
        values = np.concatenate(
            [site.covariates[name][lags : len(site)] for site in series.by_site]
        )
        if not np.ptp(values):
            raise ValueError(f"The covariate {name!r} is constant. {_CHECK_IT}")


def _covariate(
    name: str, given: Any, series: TimeSeries, n: int, lags: int
) -> tuple[Floats, list[Notice]]:
    """One covariate, moved by any delay, and with its holes filled."""
    if name in _TAKEN or re.match(r"lags? ", name):
        raise ValueError(f"The model has a {name!r} already. Call the covariate otherwise.")
    what, delay = f"The covariate {name!r}", split_delay(name)[1]
    x, notices = series.align(given, what)
    if len(x) < n:
        raise ValueError(
            f"{what} has shape {x.shape}, and there are {n} data, gaps included. Give a value for "
            "each."
        )
    x = np.append(np.full(delay, np.nan), x)
    known = np.flatnonzero(np.isfinite(x))
    used = known[(lags <= known) & (known < n)]
    if 2 * len(used) < n - lags:
        raise ValueError(f"{what} is missing at most of the data's times. {_CHECK_IT}")
    series.with_values(x[known]).require_moderate_size(f"the covariate {name!r}")
    reach = max(n, known[-1] + 1)
    filled = np.interp(range(reach), known, x[known])
    if holes := int(np.sum(~np.isfinite(x[lags:reach]))):
        message = f"{what} is missing at {holes} of the steps, and was interpolated."
        return filled, [*notices, Notice(code="covariate-filled", message=message)]
    return filled, list(notices)
