"""Fits of the same data, ranked."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from pmsym._common import announce
from pmsym.analysis import backtests, baselines
from pmsym.options import Options
from pmsym.results.result import Result
from pmsym.results.verdict import quoted_evidence
from pmsym.timeseries import TimeSeries
from pmsym.timeseries.alignment import Timeline
from pmsym.timeseries.series import Lengths, after
from pmsym.workflow.backtest import backtest_map

#: The draws by which an assessed model is scored.
_DRAWS = 200


class _Scored(NamedTuple):
    """What a result or a backtest's table says of the data from some position on."""

    start: Lengths
    noun: str
    data: np.ndarray


def compare(results: Mapping[str, Result | pd.DataFrame]) -> pd.DataFrame:
    """Rank fits of the same data by their evidence, beside baselines with no nonlinear dynamics.

    Those are a Markov chain for symbols, and else independent noise and autoregressions. If one of
    them wins, none of the maps describes the data. A fit that quotes the answer that allows for
    faults is ranked by that answer's evidence.

    A learned map and a model of your own have no evidence that is fair. If one is among the fits,
    all are ranked by the evidence of the last third of the data, given the rest. A map is then
    fitted again, as in `pmsym.backtest`. A result of `pmsym.assess` is not: each later datum is
    predicted from those before it, with its own term left out of the posterior.

    Parameters
    ----------
    results
        Each under a name, what `pmsym.estimate`, `pmsym.assess` or `pmsym.backtest` gave. A
        backtest's `start` then serves for all.

    Returns
    -------
    pandas.DataFrame
        A row for each, the best first: `log_evidence`; `probability`, if all were equally likely
        beforehand; and `bits_per_datum`, which is the evidence as a code length. ``attrs["start"]``
        is the number of steps that are taken as given, at each of any sites.

    Examples
    --------
    >>> symbols = pmsym.simulate(-1.8, 0.3, 500).symbols
    >>> pmsym.compare({"quadratic": pmsym.estimate(symbols, 1, sigma=0)}).index[0]
    'quadratic'
    """
    if not (isinstance(results, Mapping) and results and all(map(_is_ranked, results.values()))):
        raise ValueError(
            "Give a dict that names results of pmsym.estimate, pmsym.assess or pmsym.backtest. For "
            "a trace, assess it first."
        )
    fits = {name: x for name, x in results.items() if isinstance(x, Result)}
    tables = {name: x for name, x in results.items() if isinstance(x, pd.DataFrame)}
    for name, fit in fits.items():
        if fit.kind.has_evidence and fit.log_evidence is None:
            raise ValueError(
                f"{name!r} has no evidence, which takes a one-dimensional map and a fit saved in "
                "format 2 or later. Fit it again, or leave it out."
            )
    scored = _common_data(fits, tables)
    start, first = scored.start, next(iter(fits.values()), None)

    evidence = {name: _log_score(fit, start) for name, fit in fits.items()}
    evidence |= {name: float(table["log_score"].sum()) for name, table in tables.items()}
    rivals = (
        baselines.evidences(first.data, first.nouns, start, _given_to_any(fits))
        if first
        else next(iter(tables.values())).attrs["baselines"]
    )
    evidence |= {f"{k}, the baseline" if k in results else k: x for k, x in rivals.items()}
    logs = pd.Series(evidence).sort_values(ascending=False)
    columns = {
        "probability": np.exp(logs - np.logaddexp.reduce(logs.to_numpy())),
        "bits_per_datum": -logs / np.sum(~np.isnan(scored.data)) / math.log(2),
    }
    table = pd.DataFrame({"log_evidence": logs, **columns})
    table.attrs["start"] = start
    return table


def _given_to_any(fits: dict[str, Result]) -> baselines.Given:
    """All that any of the models reads. A known map reads only its last state."""
    given = [fit.fitted.given for fit in fits.values() if not fit.kind.has_known_map(fit)]
    paths = {name: x for each in given for name, x in each.paths.items()}
    return baselines.Given(
        max((each.lags for each in given), default=0), paths, _lengths(next(iter(fits.values())))
    )


def _lengths(result: Result) -> list[int]:
    """The number of steps at each site."""
    return [length for length, _ in result.sites.values()] or [len(result.data)]


def _series(result: Result) -> Any:
    """A result's data as `estimate` takes them again. A site keeps its clock, for the season."""
    columns = result.variables or (None,)
    if not result.sites:
        return TimeSeries(result.data, columns)
    by_site = np.split(result.data, np.cumsum(_lengths(result))[:-1])
    return {
        name: TimeSeries(values, columns, Timeline(clock))
        for (name, (_, clock)), values in zip(result.sites.items(), by_site, strict=True)
    }


def _is_ranked(item: Any) -> bool:
    return isinstance(item, Result) or (
        isinstance(item, pd.DataFrame) and "baselines" in item.attrs
    )


def _common_data(fits: dict[str, Result], tables: dict[str, pd.DataFrame]) -> _Scored:
    """The data on which all are scored, or a refusal if they do not share them."""
    first = next(iter(fits.values()), None)
    start: Lengths = 0
    if tables:
        start = next(iter(tables.values())).attrs["start"]
    elif first and not all(fit.kind.has_evidence for fit in fits.values()):
        thirds = [2 * length // 3 for length in _lengths(first)]
        start = thirds if first.sites else thirds[0]
    each = {name: _Scored(start, fit.noun, _later_data(fit, start)) for name, fit in fits.items()}
    for name, table in tables.items():
        if len(table) != table.attrs["rows"]:
            raise ValueError(
                f"{name!r} is only a part of its backtest's table, and the baselines were scored "
                "on the whole. Give the whole table, or run the backtest with another start."
            )
        each[name] = _Scored(
            table.attrs["start"], table.attrs["noun"], table["observed"].to_numpy()
        )

    leader, common = next(iter(each.items()))
    for name, scored in each.items():
        same = scored[:2] == common[:2] and np.array_equal(scored.data, common.data, equal_nan=True)
        if first and name in fits:
            same &= np.array_equal(fits[name].data, first.data, equal_nan=True)
        if not same:
            raise ValueError(
                f"{name!r} and {leader!r} were fitted to different data, so their evidence cannot "
                "be compared. Fit both to the same symbols, values or counts, read them as the "
                "same kind, and give backtests the same start."
            )
    return common


def _later_data(result: Result, start: Lengths) -> np.ndarray:
    """The data after `start`, in the order of a backtest's rows; none if it is of other sites."""
    lengths = _lengths(result)
    return result.data[after(start, lengths) if np.size(start) == len(lengths) else []].ravel()


def _log_score(result: Result, start: Lengths) -> float:
    """log p(data from `start` on | the earlier data), under a result's model and priors."""
    n, evidence = quoted_evidence(result.to_dict())
    # The robust answer of a long sequence has the evidence of only its first part.
    evidence = evidence if n == len(result.data) else result.log_evidence
    if not start and evidence is not None:
        return evidence
    if (options := result.kind.refit_options(result)) is not None:
        table, notices = backtest_map(_series(result), start, Options(**options), result.seed)
        announce(notices)
        return float(table["log_score"].sum())
    few, rng = result.fitted.thinned(_DRAWS), np.random.default_rng(result.seed)
    terms = few.dynamics.predict_one_step(few, cast(int, start), 1, rng)[0]
    return float(
        backtests.leave_one_out(terms).ravel()[~np.isnan(_later_data(result, start))].sum()
    )
