"""Each later datum predicted from all before it, by draws that were fitted to the earlier ones.

The score of datum i is log p(z_i | z_1, …, z_{i−1}). The parameters' draws are reweighed by each
datum as it comes (sequential importance sampling), so that no refit is needed.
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

#: The data that are simulated from each filtered state, for the bands.
_SIMULATED = 8
#: No one datum is taken to favour a draw over the median one by more than this, in logs.
_MOST_INFLUENCE = 4.0


def score(fitted: Fitted, data: np.ndarray, paths: Draws, rng: np.random.Generator) -> pd.DataFrame:
    """The table of `pmsym.backtest`.

    `fitted` holds the first of the n `data`. `paths` has whatever changes from step to step, for
    all of them, each of shape (n,) or (S, n).
    """
    dynamics, start = fitted.dynamics, len(fitted.data)
    draws, repeats = dynamics.backtest_size(len(data) - start)
    # The fit may have left out an outlier, and its draws cannot give that.
    followed = np.append(fitted.data, dynamics.reading.check(data)[start:])
    paths = {name: np.broadcast_to(x, (len(fitted), len(data))) for name, x in paths.items()}
    few = replace(fitted, data=followed, orbits=None, paths=paths).thinned(draws)
    terms, states = dynamics.predict_one_step(few, start, repeats, rng)

    log_weights, rows = np.zeros(len(few)), []
    for i, (term, last) in enumerate(zip(terms.T, states.swapaxes(0, 1), strict=True), start):
        while np.sum(softmax(log_weights) ** 2) * min(dynamics.least_ess, len(few) / 2) > 1 + 1e-9:
            log_weights *= 0.9
        weights = softmax(log_weights)
        drawn = _next_data(few, i, last, rng)
        each = np.broadcast_to(weights[:, None], drawn.shape)
        bands = np.quantile(drawn, QUANTILES, weights=each, method="inverted_cdf")
        rows.append([*bands, logsumexp(term, b=weights)])
        # Without the cap, an outlier would leave all the weight on a single draw.
        if np.isfinite(term + log_weights).any():
            influence = np.minimum(term - np.median(term[np.isfinite(term)]), _MOST_INFLUENCE)
            log_weights += np.where(np.isfinite(term), influence, -np.inf)

    table = pd.DataFrame(rows, columns=["median", "lower", "upper", "log_score"], dtype=float)
    table.insert(0, "observed", np.asarray(data[start:], dtype=float))
    table["log_score"] = table["log_score"].where(table["observed"].notna())
    table["baseline_log_score"] = baselines.log_scores(
        data, dynamics.reading.noun, start, few.given
    )
    return table.set_axis(pd.RangeIndex(start, len(data), name="position"))


def _next_data(fitted: Fitted, i: int, states: Floats, rng: np.random.Generator) -> Floats:
    """Draws of the datum at position i, one step on from states of shape (S, repeats, lags)."""
    starts = np.repeat(states, _SIMULATED, axis=1)
    now = fitted.at_step(i)
    means = fitted.dynamics.step(now, list(starts.T[::-1]))
    working = means + now["sigma"] * fitted.noise(means.shape, rng)
    data = replace(fitted, draws=now, paths={}).read(working, rng)
    return np.nan_to_num(data.astype(float))


def leave_one_out(terms: Floats) -> Floats:
    """Each datum's log predictive density with its term left out of the posterior, shape (m,).

    By importance sampling (Gelfand, Dey and Chang, 1992) that is −log mean exp(−term) over the
    draws, for terms of shape (S, m). It removes the advantage of having been fitted to the datum.
    """
    return np.log(len(terms)) - logsumexp(-terms, axis=0)


def digest(table: pd.DataFrame, start: int) -> dict[str, Any]:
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
