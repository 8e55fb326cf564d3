"""A fit of the earlier data, tried on the later ones."""

from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import announce, whole_number, withheld
from pmsym.analysis import backtests
from pmsym.engines.observations import Observations
from pmsym.files.clock import Clock, timeline
from pmsym.likelihood.exact import require_first_order
from pmsym.signals.return_maps import ReturnMap
from pmsym.workflow.estimate import (
    estimate,
    fixed_seed,
    is_learning,
    learning_problem,
    running,
    stated_system,
)
from pmsym.workflow.learning import backtest_learned

#: The warnings of the earlier data's fit that bear on the table. It speaks for itself of the rest.
_PASSED_ON = ("clock", "not-converged", "peaks-uncertain", "outlier", "unit-tied")


def backtest(data: Any, start: int | None = None, **options: Any) -> pd.DataFrame:
    """Fit the data before position `start`, and foretell each later one from all before it.

    Parameters
    ----------
    data
        As for `pmsym.estimate`.
    start
        How many of the data to fit; by default two thirds.
    **options
        Those of `pmsym.estimate`.

    Returns
    -------
    pandas.DataFrame
        A row for each of ``data[start:]``, by its time or else its position from 0: the `observed`
        datum; the forecast's `median` and its central 95%, from `lower` to `upper`; the
        `log_score`, which is the log of the probability or density that it gave the datum; and the
        `baseline_log_score` of the models with no nonlinear dynamics. All are in the data's units.

    Examples
    --------
    >>> table = pmsym.backtest(pmsym.simulate(-1.8, 0.3, 150).symbols, sigma=0, random_seed=1)
    >>> len(table), bool(table["log_score"].mean() > table["baseline_log_score"].mean())
    (50, True)
    """
    if is_learning(options):
        problem = learning_problem(data, options)
        start, seed = _checked(start, problem.data), fixed_seed(options.get("random_seed"))
        with running(options):
            table, notices = backtest_learned(problem, start, seed, options)
        announce(notices)
        return _dated(table, problem.clock)
    system = stated_system(options)
    require_first_order(system)
    measured = isinstance(data, ReturnMap) and options.get("reading") is None
    observed = Observations(data, system)
    whole = observed.public
    start = _checked(start, whole)
    earlier = data.head(start) if measured else observed.timed(whole[:start])
    with withheld():
        result = estimate(earlier, **{"keep_orbit": False, **options})
    announce(notice for notice in result.warnings if notice["code"] in _PASSED_ON)
    with running(options):
        table = backtests.score(result.quoted, whole, np.random.default_rng(result.seed))
    return _dated(table, observed.clock)


def _checked(start: int | None, whole: np.ndarray) -> int:
    start = 2 * len(whole) // 3 if start is None else whole_number("start", start, 1)
    if not 0 < start < len(whole) or np.isnan(whole[start:]).all() or np.isnan(whole[:start]).all():
        raise ValueError(
            f"A backtest needs data both before and after start, which is {start} of "
            f"{len(whole)}. Give another start, or more data."
        )
    return start


def _dated(table: pd.DataFrame, clock: Clock | None) -> pd.DataFrame:
    times = timeline(clock, table.index)
    return table if times is None else table.set_axis(times)
