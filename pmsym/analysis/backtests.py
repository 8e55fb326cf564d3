"""Each later datum, foretold from all before it, by draws that were fitted to the earlier ones."""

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

#: The draws of the parameters; for each, the states behind a datum; and for each of those, data.
_DRAWS, _STATES, _DATA = 64, 8, 8
#: No one datum is taken to favour a draw over the median one by more than this, in logs.
_MOST_SAY = 4.0
#: A learned map takes more draws: the fewest, the most, and their number times the data foretold.
#: Its weights are tempered to keep `_LEAST_ESS`.
_LEARNED_DRAWS, _LEARNED_WORK, _LEAST_ESS = (250, 1000), 30_000, 25


def score(
    fitted: Fitted, data: np.ndarray, rng: np.random.Generator, covariates: Draws | None = None
) -> pd.DataFrame:
    """Give the table of `pmsym.backtest`. `fitted` holds the first of the `data`."""
    dynamics, start, covariates = fitted.dynamics, len(fitted.data), covariates or {}
    draws, repeats = _DRAWS, _STATES
    if dynamics.learned:
        draws, repeats = int(np.clip(_LEARNED_WORK // (len(data) - start), *_LEARNED_DRAWS)), 1
    few = fitted.thinned(draws)
    # The fit may have left out a wild datum, and its draws cannot give that.
    followed = np.append(fitted.data, dynamics.reading.check(data)[start:])
    paths = {name: np.broadcast_to(x, (len(few), len(x))) for name, x in covariates.items()}
    few = replace(few, data=followed, orbits=None, paths=paths)
    terms, states = dynamics.foretell(few, start, repeats, rng)
    log_weights, rows = np.zeros(len(few)), []
    for i, (own, last) in enumerate(zip(terms.T, states.swapaxes(0, 1), strict=True), start):
        while (
            dynamics.learned
            and np.sum(softmax(log_weights) ** 2) * min(_LEAST_ESS, len(few) / 2) > 1
        ):
            log_weights *= 0.9
        weights = softmax(log_weights)
        drawn = _next_data(few, i, last, rng)
        each = np.broadcast_to(weights[:, None], drawn.shape)
        bands = np.quantile(drawn, QUANTILES, weights=each, method="inverted_cdf")
        rows.append([*bands, logsumexp(own, b=weights)])
        # The parameters learn from each datum too. A wild one would leave a single draw.
        if np.isfinite(own + log_weights).any():
            usual = np.median(own[np.isfinite(own)])
            log_weights += np.where(np.isfinite(own), np.minimum(own - usual, _MOST_SAY), -np.inf)
    table = pd.DataFrame(rows, columns=["median", "lower", "upper", "log_score"], dtype=float)
    table.insert(0, "observed", np.asarray(data[start:], dtype=float))
    table["log_score"] = table["log_score"].where(table["observed"].notna())
    table["baseline_log_score"] = baselines.log_scores(data, dynamics.reading.noun, start)
    return table.set_axis(pd.RangeIndex(start, len(data), name="position"))


def _next_data(fitted: Fitted, i: int, states: Floats, rng: np.random.Generator) -> Floats:
    """Give each draw a line of data for position i, from one step on from its states."""
    starts = np.repeat(states, _DATA, axis=1)
    now = {**fitted.draws, **{name: x[:, i] for name, x in fitted.paths.items()}}
    means = fitted.dynamics.step(now, list(starts.T[::-1]))
    data = fitted.read(means + now["sigma"] * fitted.noise(means.shape, rng), rng)
    return np.nan_to_num(data.astype(float))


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
