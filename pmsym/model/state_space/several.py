"""The arguments of a `StateSpace` that differ from one of its variables to the next."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmsym.model import declaration
from pmsym.readings import Reading, Symbols
from pmsym.readings.joint import (
    Hidden,
    JointReading,
    each_reading,
    for_each_variable,
    joint_reading,
)
from pmsym.timeseries import TimeSeries


def names(series: TimeSeries, reading: Any, shape: Any, labels: Any) -> tuple[str, ...]:
    """The names of the variables, if there are several.

    They are the data's columns, or else the `labels` of their second dimension, or the keys of the
    readings. With no data, those or the `shape` give their number.
    """
    values = series.values
    if values is None:
        count = len(reading) if isinstance(reading, Mapping | list | tuple) else len(labels or [0])
        values = np.empty((2, shape[1] if np.size(shape) == 2 else count))
    values = declaration.evaluate(values) if isinstance(values, Variable) else values
    numbered = series.with_values(values).variables
    for named in (series.columns, labels, reading if isinstance(reading, Mapping) else None):
        if numbered and named is not None and len(named) == len(numbered):
            return tuple(map(str, named))
    return numbered


def checked_reading(reading: Any, variables: Sequence[str]) -> Reading:
    """The reading of all the variables. One that serves all may have a vector for a parameter."""
    if not variables and isinstance(reading, Mapping | list | tuple):
        raise ValueError(
            "Several readings need data with a column for each. Give a variable that is never "
            "observed a column of NaN."
        )
    readings = for_each_variable("reading", reading, variables)
    for k, own in enumerate(readings):
        if own is None and variables and reading is not None:
            readings[k] = Hidden()
        elif not isinstance(own, Reading) or isinstance(own, Symbols):
            raise ValueError("StateSpace needs a reading, such as pmsym.readings.Normal(0.1).")
        elif own is reading and variables:
            readings[k] = copy.copy(own)
            readings[k].parameters = {
                name: _entry(x, k, len(variables)) for name, x in own.parameters.items()
            }
    return joint_reading(readings, variables)


def _entry(setting: Any, k: int, count: int) -> Any:
    """Entry k of a setting that has one for each variable; any other setting as it is."""
    if isinstance(setting, Variable):
        return setting[k] if declaration.evaluate(setting.shape).tolist() == [count] else setting
    return float(np.asarray(setting)[k]) if np.shape(setting) == (count,) else setting


def require_readings(reading: Reading, seen: Sequence[bool]) -> None:
    """Refuse a variable that has data and no reading."""
    readings = reading.readings if isinstance(reading, JointReading) else {}
    for (name, own), has_data in zip(readings.items(), seen, strict=False):
        if has_data and isinstance(own, Hidden):
            raise ValueError(f"`{name}` has data, and no reading. Give it one, or make it all NaN.")


def without_variables(reading: Reading) -> Reading:
    """The same reading with every parameter "auto", since an operator must hold no variable."""
    readings = list(map(copy.copy, each_reading(reading)))
    for own in readings:
        own.parameters = dict.fromkeys(own.parameters, "auto")
    return joint_reading(readings, list(getattr(reading, "readings", ())))


def sigmas(sigma: Any, variables: Sequence[str]) -> Any:
    """σ for each variable, shape (D,), from one for all, a vector, a list or a dict."""
    if isinstance(sigma, pd.Series) and len(sigma) == len(variables):
        sigma = sigma.to_dict() if sigma.index.dtype.kind == "O" else sigma.tolist()
    shape = declaration.evaluate(sigma.shape).tolist() if isinstance(sigma, Variable) else None
    if shape == [len(variables)]:
        return sigma.astype("float64")
    each = for_each_variable(
        "sigma", sigma.tolist() if isinstance(sigma, np.ndarray) else sigma, variables
    )
    if shape or any(x is None or np.ndim(x) for x in each):
        raise ValueError(
            f"With {len(variables)} variables, sigma must be one number or variable, or one for "
            "each of them. It cannot change from step to step."
        )
    if not any(isinstance(x, Variable | str) for x in each):
        return pt.constant(np.array(each, dtype=float))
    return pt.stack([declaration.scalar("sigma", x) for x in each])
