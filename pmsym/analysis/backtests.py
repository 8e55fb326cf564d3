"""Each later datum predicted from all before it, by draws that were fitted to the earlier ones.

The score of datum i is log p(z_i | z_1, …, z_{i−1}). The parameters' draws are reweighed by each
datum as it comes (sequential importance sampling), so that no refit is needed. Among several
variables, a datum's score is also given the earlier columns of its own step, so that the scores of
a step sum to its joint log density. Its band is given the earlier steps alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from pmsym._common import Floats
from pmsym.analysis import baselines
from pmsym.analysis.dynamics import Draws
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.summaries import QUANTILES
from pmsym.timeseries.series import Lengths, TimeSeries, after

#: The data that are simulated from each filtered state, for the bands.
_SIMULATED = 8
#: No one datum is taken to favour a draw over the median one by more than this, in logs.
_MOST_INFLUENCE = 4.0


def score(
    fitted: Fitted, series: TimeSeries, paths: Draws, rng: np.random.Generator
) -> pd.DataFrame:
    """The table of `pmsym.backtest`, with no labels: a row for each later step and variable.

    `fitted` holds the first steps of each site of the `series`. `paths` has whatever changes from
    step to step, for all its n steps, each of shape (n,) or (S, n).
    """
    dynamics, data, starts = fitted.dynamics, series.values, fitted.lengths
    later = after(starts, series.lengths)
    draws, repeats = dynamics.backtest_size(int(later.sum()))
    # The fit may have left out an outlier, and its draws cannot give that.
    followed = dynamics.reading.check(data).copy()
    followed[~later] = fitted.data
    paths = {name: np.broadcast_to(x, (len(fitted), len(data))) for name, x in paths.items()}
    sites = tuple(x._replace(length=n) for x, n in zip(fitted.sites, series.lengths, strict=False))
    few = replace(fitted, data=followed, orbits=None, paths=paths, sites=sites).thinned(draws)

    log_weights, rows = np.zeros(len(few)), []
    least_ess = min(dynamics.least_ess, len(few) / 2)
    for site, start in zip(few.by_site, starts, strict=True):
        if start == len(site.data):
            continue
        terms, states = dynamics.predict_one_step(site, start, repeats, rng)
        for k in range(terms.shape[1]):
            while np.sum(softmax(log_weights) ** 2) * least_ess > 1 + 1e-9:
                log_weights *= 0.9
            weights = softmax(log_weights)
            drawn = dynamics.split(_next_data(site, start + k, states[:, k], rng))
            for data_drawn, term in zip(drawn, dynamics.split(terms[:, k]), strict=True):
                each = np.broadcast_to(weights[:, None], data_drawn.shape)
                bands = np.quantile(data_drawn, QUANTILES, weights=each, method="inverted_cdf")
                rows.append([*bands, logsumexp(term, b=softmax(log_weights))])
                log_weights = _updated(log_weights, term)

    table = pd.DataFrame(rows, columns=["median", "lower", "upper", "log_score"], dtype=float)
    table.insert(0, "observed", np.ravel(data[later]).astype(float))
    table["log_score"] = table["log_score"].where(table["observed"].notna())
    table["baseline_log_score"] = baselines.log_scores(data, few.nouns, starts, few.given).ravel()
    return table


def _updated(log_weights: Floats, term: Floats) -> Floats:
    """The draws' log weights after one more datum.

    Without the cap on its influence, an outlier would leave all the weight on a single draw.
    """
    if not np.isfinite(term + log_weights).any():
        return log_weights
    influence = np.minimum(term - np.median(term[np.isfinite(term)]), _MOST_INFLUENCE)
    return log_weights + np.where(np.isfinite(term), influence, -np.inf)


def _next_data(fitted: Fitted, i: int, states: Floats, rng: np.random.Generator) -> Floats:
    """Draws of the datum at position i, one step on from states of shape (S, repeats, lags)."""
    starts = np.repeat(states, _SIMULATED, axis=1)
    dynamics, now = fitted.dynamics, fitted.at_step(i)
    means = dynamics.step(now, list(starts.swapaxes(0, 2)[::-1]))
    working = means + now["sigma"] * dynamics.noise(now, means.shape[:2], rng)
    data = replace(fitted, draws=now, paths={}).read(working, rng)
    return np.nan_to_num(data.astype(float))


def leave_one_out(terms: Floats) -> Floats:
    """Each datum's log predictive density with its term left out of the posterior, shape (m,).

    By importance sampling (Gelfand, Dey and Chang, 1992) that is −log mean exp(−term) over the
    draws, for terms of shape (S, m). It removes the advantage of having been fitted to the datum.
    """
    return np.log(len(terms)) - logsumexp(-terms, axis=0)


def digest(table: pd.DataFrame, start: Lengths) -> dict[str, Any]:
    """Sum up a backtest as JSON."""
    seen = table.dropna(subset="observed")
    held = seen["observed"].between(seen["lower"], seen["upper"])
    report = {"start": start, "n": len(seen), "coverage": float(held.mean())}
    with np.errstate(invalid="ignore"):
        figures = {
            "log_score": seen["log_score"].mean(),
            "baseline_log_score": seen["baseline_log_score"].mean(),
            "lead_error": (seen["log_score"] - seen["baseline_log_score"]).sem(),
        }
    return report | {key: float(x) if np.isfinite(x) else None for key, x in figures.items()}
