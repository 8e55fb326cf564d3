"""A series whose map is to be learned, checked, and with its covariates matched to its steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Floats, Notice
from pmsym.learned.map import LearnedMap
from pmsym.learned.scale import with_fixed_unit
from pmsym.readings import Normal, Reading, Symbols
from pmsym.timeseries import TimeSeries

#: The fewest data beyond the first lags, and the most in all.
SHORTEST, LONGEST = 8, 20_000
_MOST_COVARIATES = 8
#: The names in a learned map's trace, which a covariate cannot have.
_TAKEN = {"sigma", "nu", "sd", "alpha", "scale", "offset", "gain", "limit", "rates", "coefficients"}
_TAKEN |= {"y", "lyapunov", "first_mean", "first_sd", "chain", "draw", "input", "term", "y_step"}
_NO_SYMBOLS = (
    "A map cannot be learned from symbols: they fix the order in which it visits its cells, and "
    "not its slopes. Fit the values behind them, or assume a map."
)


@dataclass(frozen=True)
class Problem:
    """The data of a learned map, the most lags that it may read, and any stated reading."""

    series: TimeSeries
    lags: int
    reading: Reading | None = None

    @classmethod
    def of(
        cls, data: Any, map: LearnedMap, reading: Any, covariates: Any, source: str = "the data"
    ) -> "Problem":
        """Take what `pmsym.estimate` takes, or refuse it."""
        data, covariates = _split_table(data, covariates)
        series = TimeSeries.of(data)
        spelt = isinstance(series.values, str) and not series.values.strip("0123456789LR? ,\n")
        if spelt or isinstance(reading, Symbols):
            raise ValueError(_NO_SYMBOLS)
        if reading is not None and not isinstance(reading, Reading):
            raise ValueError(f"reading must be one of pmsym.readings, or None, not {reading!r}.")
        reading = reading and with_fixed_unit(reading)
        series = series.with_values((reading or Normal(1.0)).check(series.values, source))
        series.require_moderate_size(source)
        _check_values(series.values, map.lags, reading, source)
        if not covariates:
            return cls(series, map.lags, reading)

        if len(covariates) > _MOST_COVARIATES:
            raise ValueError(f"A learned map takes at most {_MOST_COVARIATES} covariates. Choose.")
        # Steps at the end that have covariates and no datum are the future.
        n = int(np.flatnonzero(~np.isnan(series.values))[-1]) + 1
        paths, notices = {}, list(series.notices)
        for name, given in covariates.items():
            paths[str(name)], warnings = _covariate(str(name), given, series, n, map.lags)
            notices += warnings
        series = replace(series.head(n), covariates=paths, notices=tuple(notices))
        return cls(series, map.lags, reading)

    @property
    def data(self) -> Floats:
        """z_1, …, z_n, with NaN for each gap."""
        return self.series.values

    @property
    def covariates(self) -> Mapping[str, Floats]:
        """By name, each with a value for every step and for any known future."""
        return self.series.covariates

    @property
    def inputs(self) -> list[str]:
        """The names of all that the map may read."""
        return [*(f"lag {k + 1}" for k in range(self.lags)), *self.covariates]

    def head(self, count: int) -> "Problem":
        """The same for the first `count` data."""
        return replace(self, series=self.series.head(count))


def _split_table(data: Any, covariates: Any) -> tuple[Any, Mapping[Any, Any]]:
    """The series and its covariates, which may be named among a table's columns."""
    if isinstance(covariates, pd.Series):
        return data, {covariates.name or "covariate": covariates}
    if covariates is None or isinstance(covariates, Mapping | pd.DataFrame):
        return data, {} if covariates is None else dict(covariates.items())
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    columns = list(data) if isinstance(data, pd.DataFrame) else []
    others = [name for name in columns if name not in names]
    if len(others) != 1 or len(columns) != len(names) + 1:
        raise ValueError(
            "Give covariates as a dict of their values; or as a list of names, with data that are "
            "a DataFrame of those columns and one more."
        )
    return data[others[0]], {name: data[name] for name in names}


def _check_values(values: Floats, lags: int, reading: Reading | None, source: str) -> None:
    known = values[~np.isnan(values)]
    levels = np.unique(known)
    if len(levels) == 1:
        raise ValueError(f"All of {source} are {levels[0]:g}, so there is no map to learn.")
    if reading is None and set(levels) <= {-1.0, 0.0, 1.0, 2.0}:
        raise ValueError(f"{_NO_SYMBOLS} If these are counts, say so with reading (--reading).")
    if len(known) < lags + SHORTEST:
        raise ValueError(
            f"To learn a map of {lags} lag{'s' if lags > 1 else ''} takes at least "
            f"{lags + SHORTEST} data, and there are {len(known)}. Give more, or assume a map."
        )
    if len(values) > LONGEST:
        raise ValueError(
            f"A map is learned from at most {LONGEST:,} data, and these are {len(values):,}. Fit a "
            "part of them or, for a continuous signal, its peaks (--maxima)."
        )


def _covariate(
    name: str, given: Any, series: TimeSeries, n: int, lags: int
) -> tuple[Floats, list[Notice]]:
    """A covariate at the n steps and at any later ones that it reaches, with its holes filled."""
    if name in _TAKEN or name.startswith("lag "):
        raise ValueError(f"The model has a {name!r} already. Call the covariate otherwise.")
    what = f"The covariate {name!r}"
    x, notices = series.align(given, what)
    if len(x) < n:
        raise ValueError(
            f"{what} has shape {x.shape}, and there are {n} data, gaps included. Give a value for "
            "each."
        )
    known = np.flatnonzero(np.isfinite(x))
    used = known[(lags <= known) & (known < n)]
    if 2 * len(used) < n - lags or len(np.unique(x[used])) < 2:
        raise ValueError(
            f"{what} is constant, or is missing at most of the data's times. Check its values and "
            "its clock, or leave it out."
        )
    series.with_values(x[known]).require_moderate_size(f"the covariate {name!r}")
    reach = max(n, known[-1] + 1)
    filled = np.interp(range(reach), known, x[known])
    if holes := int(np.sum(~np.isfinite(x[lags:reach]))):
        message = f"{what} is missing at {holes} of the steps, and was interpolated."
        return filled, [*notices, Notice(code="covariate-filled", message=message)]
    return filled, list(notices)
