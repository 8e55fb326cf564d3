"""Fits of the same data, ranked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmsym.analysis import baselines
from pmsym.learned.dynamics import Learned
from pmsym.results.result import Result
from pmsym.workflow.backtest import backtest


def compare(results: Mapping[str, Result]) -> pd.DataFrame:
    """Rank fits of the same data by their evidence, beside baselines with no nonlinear dynamics.

    Those are a Markov chain for symbols, and else independent noise and autoregressions. If one of
    them wins, none of the maps describes the data.

    A learned map has no evidence that is fair, since the data place its knots. So if one is among
    the fits, each model is fitted again to the first two thirds of the data, and is ranked by the
    evidence of the rest given those, as in `pmsym.backtest`.

    Parameters
    ----------
    results
        What `pmsym.estimate` gave, each under a name.

    Returns
    -------
    pandas.DataFrame
        A row for each, the best first: `log_evidence`; `probability`, if all were equally likely
        beforehand; and `bits_per_datum`, which is the evidence as a code length. ``attrs["start"]``
        is the number of data that are taken as given.

    Examples
    --------
    >>> symbols = pmsym.simulate(-1.8, 0.3, 500).symbols
    >>> pmsym.compare({"quadratic": pmsym.estimate(symbols, 1, sigma=0)}).index[0]
    'quadratic'
    """
    named = isinstance(results, Mapping) and all(isinstance(r, Result) for r in results.values())
    if not named or not results:
        raise ValueError(
            "Give a dict that names results of pmsym.estimate. For traces, az.compare."
        )
    leader, first = next(iter(results.items()))
    for name, result in results.items():
        if not np.array_equal(result.symbols, first.symbols, equal_nan=True) or (
            result.noun != first.noun
        ):
            raise ValueError(
                f"{name!r} and {leader!r} were fitted to different data, so their evidence cannot "
                "be compared. Fit both to the same symbols, values or counts, and read "
                "them as the same kind."
            )
        if result.log_evidence is None and not result.learned:
            raise ValueError(
                f"{name!r} has no evidence, which takes a one-dimensional map and a fit saved in "
                "format 2 or later. Fit it again, or leave it out."
            )
    learned = any(result.learned for result in results.values())
    start = 2 * len(first.data) // 3 if learned else 0
    evidence = {
        k: _backtested(own, start) if start else own.log_evidence for k, own in results.items()
    }
    for name, baseline in baselines.evidences(first.symbols, first.noun, start).items():
        evidence[f"{name}, the baseline" if name in results else name] = baseline
    logs = pd.Series(evidence).sort_values(ascending=False)
    count = np.sum((first.symbols == first.symbols)[start:])
    columns = {
        "probability": np.exp(logs - np.logaddexp.reduce(logs.to_numpy())),
        "bits_per_datum": -logs / count / math.log(2),
    }
    table = pd.DataFrame({"log_evidence": logs, **columns})
    table.attrs["start"] = start
    return table


def _backtested(result: Result, start: int) -> float:
    """Give the log probability of the data from `start` on, by a result's model and priors."""
    settings, dynamics = result.settings, result.fitted.dynamics
    options: dict[str, Any] = {key: settings[key] for key in ("sigma", "draws", "tune", "chains")}
    if isinstance(dynamics, Learned):
        options["covariates"] = dynamics.lines
    else:
        options |= {"y0": settings.get("y0"), "init_dist": result.initial, "tune": None}
        options |= {"ranges": settings.get("ranges")}
    options |= {"map": result.map, "reading": result.reading, "random_seed": result.seed}
    return float(backtest(result.data, start, **options)["log_score"].sum())
