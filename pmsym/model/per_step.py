"""Putting a distribution's data on their clock, and matching its other arguments to their steps."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pmsym._common import Booleans, Floats, Notice, announce
from pmsym.files.clock import times_at
from pmsym.model.declaration import evaluate
from pmsym.readings.guide import filled
from pmsym.timeseries import TimeSeries

_SORT_FIRST = "Sort the data by time before you declare the model."


def on_clock(data: Any) -> TimeSeries:
    """The data in the order of time, with any warnings about that raised now."""
    series = TimeSeries.of(data)
    announce(series.notices)
    return series


def labelled_by(model: pm.Model, dims: Any, data: Any) -> Any:
    """Data with no labels of their own, with the times of their dimension if it has any.

    The coordinates name the entries as they stand, so the data cannot be moved to suit them.
    """
    labels = model.coords.get(dims[0]) if dims else None
    if data is None or not labels or (series := TimeSeries.of(data)).timeline.index is not None:
        return data
    index = pd.Index(labels, name=dims[0], tupleize_cols=False)
    timeline = TimeSeries.of(pd.Series(0.0, index)).timeline
    if timeline.clock is None or timeline.clock.unit == "number":
        return data
    if timeline.moved:
        message = (
            f"The times of the dimension {dims[0]!r} are out of order or skip steps, and the data "
            "are taken to follow each other. Sort them, and put NaN at each step that is skipped."
        )
        announce([Notice(code="clock", message=message)])
        return data
    return replace(series, timeline=timeline)


def check_dimension(model: pm.Model, name: str, length: int, series: TimeSeries) -> None:
    """Refuse a dimension of the model whose labels would not be those of the steps."""
    if name in model.dim_lengths:
        _check_length(f"The dimension {name!r}", int(evaluate(model.dim_lengths[name])), length)
    labels = model.coords.get(name)
    if series.timeline.reordered and labels and not pd.Index(labels).is_monotonic_increasing:
        raise ValueError(
            f"The data were sorted by time, so the labels of the dimension {name!r} would name the "
            f"wrong steps. {_SORT_FIRST}"
        )


def require_rows_in_order(series: TimeSeries, what: str) -> None:
    """Refuse something with no labels, and no values to move, beside data that were sorted."""
    if series.timeline.reordered:
        raise ValueError(
            f"The data were sorted by time, and {what} has no labels to be sorted by. {_SORT_FIRST}"
        )


def per_step(what: str, setting: Any, series: TimeSeries, needed: Booleans) -> tuple[Any, Floats]:
    """A scalar variable or one of shape (n,), and any future values that its labels reach.

    `needed` marks the steps at which the model reads it. Elsewhere it may be missing.
    """
    if isinstance(setting, str):
        raise ValueError(f"In a model, give {what} a number or a prior, not {setting!r}.")
    future = np.empty(0)
    if not isinstance(setting, Variable) and (np.size(setting) > 1 or _has_labels(setting)):
        setting, future = _aligned(what, setting, series, needed)
        return pt.constant(setting), future
    if not isinstance(setting, Variable) and not np.isfinite(setting).all():
        raise ValueError(f"{what} must be finite, not {setting}.")

    variable = pt.as_tensor(
        setting if isinstance(setting, Variable) else np.asarray(setting, float)
    )
    variable = (variable.squeeze() if 1 in variable.type.shape else variable).astype("float64")
    if variable.ndim > 1:
        raise ValueError(f"{what} must be a scalar or a vector. Declare each site by itself.")
    if variable.ndim:
        require_rows_in_order(series, f"{what[0].lower()}{what[1:]}, as a PyMC variable,")
        _check_length(what, int(evaluate(variable.shape[0])), len(needed))
    return variable, future


def _aligned(what: str, given: Any, series: TimeSeries, needed: Booleans) -> tuple[Floats, Floats]:
    n = len(needed)
    labelled = _has_labels(given) and series.timeline.index is not None
    values, notices = series.timeline.align(
        np.squeeze(given) if np.ndim(given) > 1 else given, n, what
    )
    announce(notices)
    if not labelled:
        _check_length(what, len(values), n)
    _check_length(what, min(len(values), n), n)
    values, future = np.where(np.isfinite(values), values, np.nan)[:n], values[n:]
    if (holes := np.flatnonzero(np.isnan(values) & needed)).size:
        times = times_at(series.clock, holes[:1])
        when = "" if times is None else f" ({times[0]})"
        raise ValueError(
            f"{what} is missing at entry {holes[0] + 1}{when}, one of {holes.size} holes. Give it "
            "a value at each step, the gaps in the data included, or make it a PyMC variable with "
            "observed=, which imputes them."
        )
    return filled(values), future


def _has_labels(given: Any) -> bool:
    return isinstance(given, pd.Series | pd.DataFrame | xr.DataArray) and given.ndim > 0


def _check_length(what: str, length: int, n: int) -> None:
    if length != n:
        raise ValueError(
            f"{what} has {length} values, and there are {n} data, gaps included. Give one for each."
        )
