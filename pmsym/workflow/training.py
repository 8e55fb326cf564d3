"""Fitting a user's own model to the earlier data, for a backtest.

The model of the earlier data makes every prediction. The model of all the data gives only the later
data and their covariates, so nothing that the user's function works out from the data can leak.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmsym._common import Floats, Notice, withheld
from pmsym._common.interruption import interruptible
from pmsym.analysis.fitted import Fitted
from pmsym.engines.trace import TraceEngine
from pmsym.files.arrays import public_symbols
from pmsym.likelihood.exact import require_first_order
from pmsym.model import draws
from pmsym.model.declaration import evaluate, free_parents
from pmsym.options import Options
from pmsym.routes.sampling import convergence_notices
from pmsym.timeseries import TimeSeries
from pmsym.workflow.backtest import checked_start

_SHARED_WITH_PYMC = {"draws", "tune", "chains", "cores", "progressbar"}
_SAME_START = (
    "The function must treat each row alike, however many it is given: sort, scale and centre the "
    "data before the backtest, and not inside it."
)


def train_model(
    build: Callable[[Any], Any],
    data: Any,
    start: int | None,
    seed: int,
    name: str | None = None,
    **sampling: Any,
) -> tuple[TimeSeries, Fitted, dict[str, Floats], int, list[Notice]]:
    """All the data, the fit of the earlier ones, all their paths, the start, and any warnings."""
    if isinstance(build, pm.Model) or not callable(build):
        raise ValueError(
            "model must be a function that takes data and returns a PyMC model, since the model is "
            "fitted anew to the earlier data."
        )
    if foreign := sampling.keys() & {field.name for field in fields(Options)} - _SHARED_WITH_PYMC:
        raise ValueError(f"With model=, {min(foreign)} belongs in that model. Leave it out here.")
    if isinstance(data, Mapping | tuple):
        raise ValueError(
            f"A backtest cannot take the earlier rows of a {type(data).__name__}. Give the data "
            "and their covariates as the columns of one pandas DataFrame."
        )
    whole = _built(build, data)
    name = draws.chosen_name(whole, name)
    series = _public(draws.observed_series(whole, name))
    if system := getattr(whole[name].owner.op, "system", None):
        require_first_order(system)

    start = cast(int, checked_start(start, series))
    rows = _earlier_rows(data, start, len(series))
    try:
        with withheld():
            earlier = _built(build, rows)
    except ValueError as error:
        raise ValueError(
            f"The model of the first {len(rows)} rows cannot be built: {error} Have the function "
            "take any covariates from its argument, or give them labels."
        ) from error
    seen = _public(draws.observed_series(earlier, name)).values
    if len(seen) >= len(series):
        raise ValueError("The function must build its model from the data that it is given.")
    if not np.array_equal(seen, series.values[: len(seen)], equal_nan=True):
        raise ValueError(f"The earlier data are not the start of the whole series. {_SAME_START}")
    _refuse_latent_paths(whole, earlier, name)

    with interruptible():
        sampling = {"progressbar": False, "compute_convergence_checks": False, **sampling}
        engine = TraceEngine(pm.sample(model=earlier, random_seed=seed, **sampling), earlier, name)
    paths = _paths(whole, name, engine.fitted, engine.groups["posterior"])
    notices = [*engine.run_notices(), *convergence_notices(engine.diagnosed())]
    # The earlier rows may end before `start`, if only a gap lies between.
    if len(seen) > start or not np.isnan(series.values[len(seen) : start]).all():
        start = len(seen)
    return series, engine.fitted, paths, start, notices


def _built(build: Callable[[Any], Any], data: Any) -> pm.Model:
    if not isinstance(model := build(data), pm.Model):
        raise ValueError(f"The function must return its pm.Model, and it returned {model!r}.")
    return model


def _public(series: TimeSeries) -> TimeSeries:
    symbols = series.values.dtype == np.int8
    return series.with_values(public_symbols(series.values)) if symbols else series


def _earlier_rows(data: Any, start: int, steps: int) -> Any:
    """The user's rows that fall in the first `start` of the `steps`, in the user's own order."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data[:start]
    rows = TimeSeries.of(data).timeline.rows
    if rows is None or len(rows) != steps:  # The function itself puts the rows on a clock.
        return data.iloc[: start * len(data) // steps]
    return data.iloc[np.sort(rows[:start][rows[:start] >= 0])]


def _refuse_latent_paths(whole: pm.Model, earlier: pm.Model, name: str) -> None:
    """Refuse a path that is itself inferred, since the earlier data give it no later values."""
    for key, graph in draws.step_inputs(whole, name).items():
        for rv in free_parents(whole, [graph]):
            if not np.array_equal(evaluate(rv.shape), evaluate(earlier[rv.name].shape)):
                raise ValueError(
                    f"{key!r} depends on {rv.name!r}, which has an unknown value at each step, and "
                    "a backtest cannot carry that into the future. Use pmsym.assess."
                )


def _paths(whole: pm.Model, name: str, fitted: Fitted, posterior: xr.Dataset) -> dict[str, Floats]:
    """Whatever changes from step to step, for all the data; each of shape (draws, n)."""
    graphs, paths = draws.step_inputs(whole, name), {}
    for key, earlier in fitted.paths.items():
        paths[key] = draws.values_at_draws(graphs[key], whole, posterior, name)
        # Where a value is not read, each model fills it in from its neighbours.
        read = ~np.isnan(fitted.data.reshape(len(fitted.data), -1)).any(axis=1)
        read[: fitted.dynamics.lags] = False
        if not np.allclose(paths[key][:, : len(read)][:, read], earlier[:, read]):
            raise ValueError(f"The earlier values of {key!r} change with the later. {_SAME_START}")
    return paths
