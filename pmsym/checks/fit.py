"""The posterior predictive check (Gelman, Meng and Stern, 1996): does the model give such data?"""

from dataclasses import replace
from typing import Any

import numpy as np

from pmsym.analysis.fitted import Fitted
from pmsym.analysis.seasons import season_of
from pmsym.checks.statistics import LAGS, most_extreme

_REPLICATES = 399
#: A borderline check is repeated with at most so many replicates, and so many data in all.
_MOST_REPLICATES, _MOST_NUMBERS = 3999, 4_000_000
#: The check fails at this predictive p-value.
_LEVEL = 0.005
_CHECKED_DATA = 10_000


def check_fit(fitted: Fitted, rng: np.random.Generator) -> tuple[dict[str, Any], str | None]:
    """`Result.check` and, if it fails, the cause as a clause."""
    p_value, statistic = predictive_check(fitted, rng)
    passed = p_value > _LEVEL
    cause = None if passed else f"{statistic} (p = {p_value:.3f})"
    return {"passed": passed, "p_value": p_value}, cause


def _replicates(fitted: Fitted, count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Posterior predictive replicates of the data, shape (count, steps).

    An orbit that escapes is simulated again without noise, since it would otherwise excuse any
    misfit.
    """
    sample, dynamics = fitted.take(rng.integers(len(fitted), size=count)), fitted.dynamics
    # This many of the initial states are observed, and so need no step.
    n_initial = dynamics.first_step + dynamics.lags - 1
    stepping = sample.over(slice(n_initial, steps))
    y = stepping.run(dynamics.starts(sample, rng), steps - n_initial, rng)
    if (escaped := ~dynamics.has_stayed(y[-1])).any():
        paths = {name: x for name, x in stepping.paths.items() if name != "sigma"}
        noiseless = replace(
            sample, draws={**sample.draws, "sigma": 0 * sample.draws["sigma"]}, paths=paths
        )
        y[:, escaped] = noiseless.take(escaped).run(
            y[: dynamics.lags, escaped].swapaxes(0, 1), steps - n_initial, rng
        )
    return sample.over(slice(steps)).read(y[dynamics.lags - n_initial :], rng)


def predictive_check(
    fitted: Fitted, rng: np.random.Generator, count: int = _REPLICATES
) -> tuple[float, str]:
    """The posterior predictive p-value, and a clause that names the most extreme statistic."""
    checked = fitted.head(_CHECKED_DATA // fitted.data[0].size)
    data, parts = checked.data, []
    # A model that ignores the calendar is held to its season all the same.
    period = fitted.dynamics.calendar.period or season_of(fitted.clock, data.astype(float))
    period = period if period and 2 * period < max(checked.lengths) else None
    for site in checked.by_site:
        rows = np.concatenate([site.data[None], _replicates(site, count, len(site.data), rng)])
        # A gap, so that no statistic reaches from one site into the next.
        parts += [np.full((count + 1, LAGS, *data.shape[1:]), np.nan), rows]
    sequences = np.concatenate(parts[1:], axis=1)
    p_value, statistic = most_extreme(sequences, fitted.dynamics.reading, period)
    more = min(_MOST_NUMBERS // data.size, _MOST_REPLICATES)
    # Near the level, Monte Carlo error would let the seed decide the outcome.
    if _LEVEL <= p_value <= 5 * _LEVEL and more > 2 * count:
        return predictive_check(fitted, rng, more)
    return p_value, statistic
