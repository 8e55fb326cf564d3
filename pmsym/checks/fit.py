"""The posterior predictive check (Gelman, Meng and Stern, 1996): does the model give such data?"""

from dataclasses import replace
from typing import Any

import numpy as np

from pmsym.analysis.fitted import Fitted
from pmsym.checks.statistics import most_extreme

#: The replicates of a check; the most in a second, closer look, and the most numbers in those.
_REPLICATES, _MOST_REPLICATES, _MOST_NUMBERS = 399, 3999, 4_000_000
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
    """Draw new data; without noise where an orbit escapes, which would excuse any misfit."""
    some, dynamics = fitted.take(rng.integers(len(fitted), size=count)), fitted.dynamics
    # So many of the first states have data of their own.
    read = dynamics.first_step + dynamics.lags - 1
    stepping = some.over(slice(read, steps))
    y = stepping.run(dynamics.starts(some, rng), steps - read, rng)
    if (escaped := ~dynamics.has_stayed(y[-1])).any():
        paths = {name: x for name, x in stepping.paths.items() if name != "sigma"}
        calm = replace(some, draws={**some.draws, "sigma": np.zeros(len(some))}, paths=paths)
        y[:, escaped] = calm.take(escaped).run(y[: dynamics.lags, escaped].T, steps - read, rng)
    return some.over(slice(steps)).read(y[dynamics.lags - read :], rng)


def predictive_check(
    fitted: Fitted, rng: np.random.Generator, count: int = _REPLICATES
) -> tuple[float, str]:
    """Give the chance that a replicate is as odd as the data, and what is oddest in those."""
    reading, data = fitted.dynamics.reading, fitted.data[:_CHECKED_DATA]
    sequences = np.vstack([data, _replicates(fitted, count, len(data), rng)])
    p_value, oddest = most_extreme(sequences, reading)
    more = min(_MOST_NUMBERS // len(data), _MOST_REPLICATES)
    # Near the level a few replicates would decide, and so would the seed.
    if _LEVEL <= p_value <= 5 * _LEVEL and more > 2 * count:
        return predictive_check(fitted, rng, more)
    return p_value, oddest
