"""A fit of the earlier data, tried on the later ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Notice, Seed, announce, whole_number
from pmsym.analysis import backtests, baselines
from pmsym.analysis.dynamics import Draws
from pmsym.analysis.fitted import Fitted
from pmsym.engines import engine_for
from pmsym.files.clock import times_at
from pmsym.options import Options
from pmsym.timeseries import TimeSeries
from pmsym.timeseries.series import Lengths, after
from pmsym.workflow.assembly import checked_result, fixed_seed, running

#: The warnings of the earlier data's fit that bear on the table. It speaks for itself of the rest.
_PASSED_ON = {
    "clock",
    "covariate-filled",
    "not-converged",
    "finely-sampled",
    "sites-differ",
    "peaks-uncertain",
    "outlier",
    "lone-exception",
    "unit-tied",
}


def backtest(
    data: Any,
    start: int | None = None,
    *,
    model: Callable[[Any], Any] | None = None,
    random_seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit the data before position `start`, and predict each later one from all before it.

    Parameters
    ----------
    data
        As for `pmsym.estimate`; with `model`, an array, a Series or a table with a row for each
        datum.
    start
        How many steps to fit, at each of any sites; by default two thirds.
    model
        A function from data to a PyMC model of your own. It is called with the earlier rows, whose
        model is sampled, and with all of them, for the later values of any covariates.
    random_seed
        Seeds the fit and the predictions.
    **options
        Those of `pmsym.estimate`. With `model`, those of `pymc.sample`, and `name` as for `assess`.

    Returns
    -------
    pandas.DataFrame
        A row for each of ``data[start:]``, by its time or else its position from 0: the `observed`
        datum; the forecast's `median` and its central 95%, from `lower` to `upper`; the
        `log_score`, which is the log of the probability or density that it gave the datum; and the
        `baseline_log_score` of the models with no nonlinear dynamics. All are in the data's units.
        `pmsym.compare` takes the table. For a waveform the rows are the means of its blocks.
        Several sites or variables add the levels `site` or `variable` to the index. A step's scores
        then sum to its joint log density, for each is given the earlier columns of its row too.

    Examples
    --------
    >>> table = pmsym.backtest(pmsym.simulate(-1.8, 0.3, 150).symbols, sigma=0, random_seed=1)
    >>> len(table), bool(table["log_score"].mean() > table["baseline_log_score"].mean())
    (50, True)
    """
    seed = fixed_seed(random_seed)
    if model is None:
        table, notices = backtest_map(data, start, Options(**options), seed)
    else:
        from pmsym.workflow.training import train_model

        series, fitted, paths, start, notices = train_model(model, data, start, seed, **options)
        with running():
            table = _table(series, fitted, paths, start, seed)
    announce(notices)
    return table


def backtest_map(
    data: Any, start: Lengths | None, options: Options, seed: int
) -> tuple[pd.DataFrame, list[Notice]]:
    """The table for a known or a learned map, and the warnings that bear on it."""
    engine = engine_for(options)(data, options)
    series, start = engine.series, checked_start(engine.step_at(start), engine.series)
    earlier = engine.head(start)
    with running(options.cores, options.progressbar):
        result = checked_result(earlier, seed)
        table = _table(series, result.quoted, earlier.paths(series.lengths), start, seed)
    return table, [notice for notice in result.warnings if notice["code"] in _PASSED_ON]


def checked_start(start: Lengths | None, series: TimeSeries) -> Lengths:
    """How many steps are fitted, at each of any sites; or a refusal if one side has no data."""
    starts = [2 * length // 3 for length in series.lengths]
    if start is not None:
        stated = np.broadcast_to(np.array(start, dtype=object), len(starts))
        starts = [whole_number("start", count, 1) for count in stated]
        starts = list(map(min, starts, series.lengths)) if series.sites else starts
    later = after(starts, series.lengths)
    if np.isnan(series.values[later]).all() or np.isnan(series.values[~later]).all():
        raise ValueError(
            f"A backtest needs data both before and after start, which is {max(starts)} of "
            f"{max(series.lengths)}. Give another start, or more data."
        )
    return starts if series.sites else starts[0]


def _table(
    series: TimeSeries, fitted: Fitted, paths: Draws, start: Lengths, seed: int
) -> pd.DataFrame:
    table = backtests.score(fitted, series, paths, np.random.default_rng(seed))
    # The fit may end before `start`, if only a gap lies between.
    index = _index(series, start)
    table = table.iloc[len(table) - len(index) :].set_axis(index)
    # What `compare` needs to rank the table without the earlier data.
    read = {name: np.atleast_2d(paths[name])[0] for name in fitted.given.paths}
    given = baselines.Given(fitted.given.lags, read, series.lengths)
    scores = baselines.evidences(series.values, fitted.nouns, start, given)
    noun = fitted.dynamics.reading.noun
    table.attrs = {"start": start, "rows": len(table), "noun": noun, "baselines": scores}
    return table


def _index(series: TimeSeries, start: Lengths) -> pd.Index:
    """The labels of the later data: any site, the time or else the position, and any variable."""
    rows = []
    for site, first in zip(series.by_site, np.ravel(start), strict=True):
        positions = pd.RangeIndex(first, len(site), name="position")
        index = positions if (times := times_at(site.clock, positions)) is None else times
        if series.variables:
            index = pd.MultiIndex.from_product([index, pd.Index(series.variables, name="variable")])
        rows.append(pd.Series(0, index))
    return (pd.concat(rows, keys=series.sites, names=["site"]) if series.sites else rows[0]).index
