"""The season and the trend as inputs of a model. Both are known functions of the step.

A season of period P, in steps, is the point (sin, cos) of the angle 2π·i/P at position i. A smooth
function of that point can be any periodic shape.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import spearmanr

from pmsym._common import Floats
from pmsym.files.clock import Clock

SINE, COSINE, TREND = "season (sine)", "season (cosine)", "trend"
#: The days in each unit of a calendar clock. Other clocks have no seasons.
_DAYS = {"year": 365.25, "quarter": 365.25 / 4, "month": 365.25 / 12, "week": 7.0, "day": 1.0}
_DAYS |= {"hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}
#: A season must have come round so many times, or it could not be told from the dynamics.
_LEAST_CYCLES = 2.5
#: A trend is offered to a map if the data's rank correlation with time is at least this in size,
#: and if there are so many data.
_TRENDING, _LEAST_FOR_TREND = 0.6, 20


@dataclass(frozen=True)
class Calendar:
    """The period of a model's season in steps, if it has one, and whether it has a trend."""

    period: float | None = None
    trend: bool = False
    #: For one of several sites, the steps by which it starts after the earliest.
    offset: float = 0.0

    def paths(self, positions: Sequence[float] | Floats) -> dict[str, Floats]:
        """The inputs at some positions, which count from 0."""
        steps, paths = self.offset + np.array(positions, dtype=float), {}
        if self.period:
            angles = 2 * np.pi * (steps % self.period) / self.period
            paths = {SINE: np.sin(angles), COSINE: np.cos(angles)}
        return paths | ({TREND: steps} if self.trend else {})


def season_of(clock: Clock | None, data: Floats, times: Floats | None = None) -> float | None:
    """The period, in steps, of the calendar's day, week or year, if the data span enough of them.

    Where several would do, it is the one that explains the most of the data's ranks. The `times` of
    the data are in steps; by default they follow each other.
    """
    size, unit = (clock and clock.regular and clock.duration) or (1.0, "")
    if unit not in _DAYS or (clock and clock.unit == "elapsed"):
        return None
    periods = [round(_DAYS[cycle] / (size * _DAYS[unit]), 6) for cycle in ("day", "week", "year")]
    periods = [period for period in periods if 2 <= period <= len(data) / _LEAST_CYCLES]
    columns = [x for x in data.reshape(len(data), -1).T if not np.isnan(x).all()]
    steps = np.arange(0.0, len(data)) if times is None else times

    def unexplained(period: float) -> float:
        return sum(_deseasonalised(x, steps, period)[1].var() for x in columns)

    return min(periods, key=unexplained, default=None)


def has_trend(data: Floats, times: Floats, period: float | None) -> bool:
    """Whether the data, less any season, rise or fall so steadily that a trend is worth a place."""
    steps, ranks = _deseasonalised(data, times, period)
    if len(steps) < _LEAST_FOR_TREND or np.ptp(ranks) < 1e-6:
        return False
    return bool(abs(spearmanr(steps, ranks).statistic) >= _TRENDING)


def _deseasonalised(data: Floats, times: Floats, period: float | None) -> tuple[Floats, Floats]:
    """The `times` that have a datum, and the data's ranks less a few harmonics of the season."""
    steps = np.flatnonzero(~np.isnan(data))
    ranks = np.searchsorted(np.sort(data[steps]), data[steps]).astype(float)
    return times[steps], anomalies(ranks, Calendar(period).paths(times[steps]))


def harmonics(paths: Mapping[str, Floats], count: int) -> list[Floats]:
    """The sine and cosine of each of a season's first harmonics; none if `paths` has no season."""
    if SINE not in paths:
        return []
    powers = [(paths[COSINE] + 1j * paths[SINE]) ** k for k in range(1, count + 1)]
    return [part for power in powers for part in (power.imag, power.real)]


def anomalies(values: Floats, paths: Mapping[str, Floats]) -> Floats:
    """The residuals of values (n,) or (n, D) on some paths (n,) and any season's harmonics."""
    others = [x for name, x in paths.items() if name not in (SINE, COSINE)]
    design = np.column_stack([np.ones(len(values)), *others, *harmonics(paths, 3)])
    return values - design @ np.linalg.lstsq(design, values)[0]


def is_linear(path: Floats) -> bool:
    """Whether a covariate is a trend of the user's own, such as the year."""
    steps = np.diff(path)
    return bool(np.allclose(steps, steps.mean(), rtol=1e-3, atol=0))
