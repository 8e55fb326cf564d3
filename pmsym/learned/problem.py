"""A series whose map is to be learned, with its covariates, checked and put on one clock."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Floats, Notice
from pmsym.files.clock import Clock
from pmsym.files.series.indexes import Timed, by_position
from pmsym.learned.map import LearnedMap
from pmsym.learned.scale import with_fixed_unit
from pmsym.readings import Normal, Reading, Symbols
from pmsym.signals.return_maps import ReturnMap

#: The fewest data beyond the first lags, and the most in all.
SHORTEST, LONGEST = 8, 20_000
_MOST_COVARIATES = 8
_TAKEN = {"sigma", "nu", "sd", "alpha", "scale", "offset", "gain", "limit", "rates", "coefficients"}
_TAKEN |= {"y", "lyapunov", "first_mean", "first_sd", "chain", "draw", "input", "term", "y_step"}
_NO_SYMBOLS = (
    "A map cannot be learned from symbols: they fix the order in which it visits its cells, and "
    "not its slopes. Fit the values behind them, or assume a map."
)


@dataclass(frozen=True)
class Problem:
    """What a fit of a learned map is given. A covariate that outlasts the data has a future."""

    data: Floats
    lags: int
    reading: Reading | None = None
    covariates: dict[str, Floats] = field(default_factory=dict)
    column: str | None = None
    clock: Clock | None = None
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(
        cls, data: Any, map: LearnedMap, reading: Any, covariates: Any, source: str = "the data"
    ) -> "Problem":
        """Take what `pmsym.estimate` takes, or refuse it."""
        data, covariates = _apart(data, covariates)
        if isinstance(data, ReturnMap):
            data = Timed(data.values, data.column, data.clock)
        own, column, clock, notices = by_position(data)
        spelt = isinstance(own, str) and not own.strip("0123456789LR? ,\n")
        if spelt or isinstance(reading, Symbols):
            raise ValueError(_NO_SYMBOLS)
        if reading is not None and not isinstance(reading, Reading):
            raise ValueError(f"reading must be one of pmsym.readings, or None, not {reading!r}.")
        reading = reading and with_fixed_unit(reading)
        values = (reading or Normal(1.0)).check(own, source)
        _check_values(values[~np.isnan(values)], len(values), map.lags, reading, source)
        if covariates:  # Steps with covariates and no datum, at the end, are the future.
            values = values[: np.flatnonzero(values == values)[-1] + 1]
        if len(covariates) > _MOST_COVARIATES:
            raise ValueError(f"A learned map takes at most {_MOST_COVARIATES} covariates. Choose.")
        lines = {
            str(name): _covariate(str(name), x, len(values), map.lags, clock)
            for name, x in covariates.items()
        }
        filled = [notice for _, said in lines.values() for notice in said]
        paths = {name: x for name, (x, _) in lines.items()}
        return cls(values, map.lags, reading, paths, column, clock, (*notices, *filled))

    def head(self, count: int) -> "Problem":
        """Give the first data."""
        return replace(self, data=self.data[:count])

    @property
    def inputs(self) -> list[str]:
        """The names of all that the map may read."""
        return [*(f"lag {k + 1}" for k in range(self.lags)), *self.covariates]


def _apart(data: Any, covariates: Any) -> tuple[Any, Mapping[Any, Any]]:
    """Give the series and the covariates, which may be named among a table's columns."""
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


def _check_values(known: Floats, n: int, lags: int, reading: Reading | None, source: str) -> None:
    levels = np.unique(known)
    if len(levels) == 1:
        raise ValueError(f"All of {source} are {levels[0]:g}, so there is no map to learn.")
    if reading is None and set(levels) <= {-1.0, 0.0, 1.0, 2.0}:
        raise ValueError(f"{_NO_SYMBOLS} If these are counts, say so with reading (--reading).")
    if len(known) < lags + SHORTEST:
        raise ValueError(
            f"To learn a map of {lags} lag{'s' * (lags > 1)} takes at least {lags + SHORTEST} "
            f"data, and there are {len(known)}. Give more, or assume a map."
        )
    if n > LONGEST:
        raise ValueError(
            f"A map is learned from at most {LONGEST:,} data, and these are {n:,}. Fit a part of "
            "them or, for a continuous signal, its peaks (--maxima)."
        )


def _covariate(
    name: str, given: Any, n: int, lags: int, clock: Clock | None
) -> tuple[Floats, list[Notice]]:
    """Give a covariate's value at each step, as far as it goes, with any holes filled."""
    if name in _TAKEN or name.startswith("lag "):
        raise ValueError(f"The model has a {name!r} already. Call the covariate otherwise.")
    own = by_position(given)
    if clock and clock.regular and own.clock:
        timed = own.data.set_axis(own.clock.index(range(len(own.data))))
        own = Timed(timed.reindex(clock.index(range(n + len(timed)))))
    try:
        x = np.array(own.data, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"The covariate {name!r} must be numbers. Code a category as 0 and 1."
        ) from None
    if x.ndim != 1 or len(x) < n:
        raise ValueError(
            f"The covariate {name!r} has shape {x.shape}, and there are {n} data, gaps included. "
            "Give a value for each."
        )
    known = np.flatnonzero(np.isfinite(x))
    holes = int(np.sum(~np.isfinite(x[lags:n])))
    if 2 * holes > n - lags or len(np.unique(x[known[(lags <= known) & (known < n)]])) < 2:
        raise ValueError(
            f"The covariate {name!r} is constant, or is missing at most of the data's times. Check "
            "its values and its clock, or leave it out."
        )
    message = f"The covariate {name!r} is missing at {holes} of the steps, and was interpolated."
    filled = np.interp(range(max(n, known[-1] + 1)), known, x[known])
    return filled, [Notice(code="covariate-filled", message=message)] * bool(holes)
