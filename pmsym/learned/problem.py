"""A series whose map is to be learned: checked, thinned if need be, and with its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.analysis.seasons import TREND, Calendar, has_trend, is_linear, season_of
from pmsym.analysis.thinning import Thinning
from pmsym.learned import waveform
from pmsym.learned.choice import without_lone_exception
from pmsym.learned.covariates import matched, split_table
from pmsym.learned.map import LearnedMap
from pmsym.learned.posterior import COVARIATE, InputGroup, lag_groups
from pmsym.learned.scale import with_fixed_unit
from pmsym.readings import Normal, Reading, Symbols
from pmsym.timeseries import TimeSeries
from pmsym.timeseries.alignment import Timeline

#: The fewest data beyond the first lags, and the most steps in all.
SHORTEST, LONGEST = 8, 20_000
#: A season's sine and cosine get a shorter lengthscale, since a single month may stand out. A
#: trend is linear, so that it can be carried on.
_SEASON = InputGroup(0.5, 0.7, (2.0, 2.0), weight=0.25)
_TREND = InputGroup(0.0, 0.5, weight=0.0)
_NO_SYMBOLS = (
    "A map cannot be learned from symbols: they fix the order in which it visits its cells, and "
    "not its slopes. Fit the values behind them, or assume a map."
)


@dataclass(frozen=True)
class Problem:
    """The steps from which a map is learned, and what it may read."""

    #: For a waveform, the means of its blocks.
    series: TimeSeries
    lags: int
    #: The reading, if the user has stated it.
    reading: Reading | None = None
    calendar: Calendar = Calendar()
    #: For a waveform, its thinning and its samples.
    thinning: Thinning | None = None
    signal: TimeSeries | None = None

    @classmethod
    def of(
        cls, data: Any, map: LearnedMap, reading: Any, covariates: Any, source: str = "the data"
    ) -> "Problem":
        """Take what `pmsym.estimate` takes, or refuse it."""
        data, covariates = split_table(data, covariates)
        series = TimeSeries.of(data)
        spelt = isinstance(series.values, str) and not series.values.strip("0123456789LR? ,\n")
        if spelt or isinstance(reading, Symbols):
            raise ValueError(_NO_SYMBOLS)
        if reading is not None and not isinstance(reading, Reading):
            raise ValueError(f"reading must be one of pmsym.readings, or None, not {reading!r}.")
        reading = reading and with_fixed_unit(reading)
        series = series.with_values((reading or Normal(1.0)).check(series.values, source))
        series.require_moderate_size(source)
        _check_values(series.values, map.lags, reading, source)
        if covariates:
            # Steps at the end that have covariates and no datum are the future.
            n = int(np.flatnonzero(~np.isnan(series.values))[-1]) + 1
            paths, notices = matched(covariates, series, n, map.lags)
            series = replace(series.head(n), covariates=paths, notices=(*series.notices, *notices))

        period = _period(series, map)
        if thinning := _thinning(
            series, map, reading, bool(period or covariates or map.trend is True)
        ):
            return cls._thinned(series, map, reading, thinning)
        if len(series) > LONGEST:
            raise ValueError(
                f"A map is learned from at most {LONGEST:,} data, and these are {len(series):,}. "
                "Fit a part of them (--head) or, if they are a finely sampled signal, give thin "
                "(--thin)."
            )
        series = series if reading else without_lone_exception(series)
        return cls(series, map.lags, reading, Calendar(period)).with_trend(map)

    @classmethod
    def _thinned(
        cls, signal: TimeSeries, map: LearnedMap, reading: Reading | None, thinning: Thinning
    ) -> "Problem":
        thinning = replace(thinning, clock=signal.clock)
        means = TimeSeries(
            thinning.means(signal.values), signal.columns, Timeline(thinning.step_clock)
        )
        lags = map.lags if map.lags_are_stated else waveform.lags_for(thinning)
        _check_values(means.values, lags, Normal(1.0), "the blocks' means")
        if reading and isinstance(sd := reading.parameters["sd"], float):
            reading = Normal(**{**reading.parameters, "sd": sd / thinning.stride**0.5})
        return cls(means, lags, reading, Calendar(), thinning, signal)

    def with_trend(self, map: LearnedMap) -> "Problem":
        """The same, with a trend if the map asks for one or these data show one."""
        trend = map.trend
        if trend == "auto":
            stated = TREND in self.series.covariates or any(
                is_linear(x) for x in self.series.covariates.values()
            )
            trend = not (self.thinning or stated) and has_trend(self.data, self.calendar.period)
        elif trend and TREND in self.series.covariates:
            raise ValueError(f"The model has a {TREND!r} already. Call the covariate otherwise.")
        return replace(self, calendar=replace(self.calendar, trend=trend))

    @property
    def data(self) -> Floats:
        """z_1, …, z_n, with NaN for each gap."""
        return self.series.values

    def paths(self, steps: int) -> Mapping[str, Floats]:
        """The inputs besides the lags at the first `steps`: the covariates, then the calendar's."""
        covariates = {name: x[:steps] for name, x in self.series.covariates.items()}
        return covariates | self.calendar.paths(range(steps))

    @property
    def inputs(self) -> list[str]:
        """The names of all that the map may read."""
        return [*(f"lag {k + 1}" for k in range(self.lags)), *self.paths(0)]

    @property
    def groups(self) -> list[InputGroup]:
        """The priors of those inputs."""
        lags = waveform.span_groups(self.lags) if self.thinning else lag_groups(self.lags)
        calendar = [_SEASON] * bool(self.calendar.period) + [_TREND] * self.calendar.trend
        return lags + [COVARIATE] * len(self.series.covariates) + calendar

    def head(self, count: int) -> "Problem":
        """The same for the first `count` steps."""
        earlier = replace(self, series=self.series.head(count))
        if not (self.thinning and self.signal):
            return earlier
        samples = self.thinning.skipped + count * self.thinning.stride
        thinning = replace(self.thinning, samples=samples, steps=count)
        return replace(earlier, thinning=thinning, signal=self.signal.head(samples))


def _period(series: TimeSeries, map: LearnedMap) -> float | None:
    """The period of the season, if the map is to have one."""
    if map.season == "auto":
        return None if map.stated.get("thin") else season_of(series.clock, series.values)
    if map.season and len(series) < 2 * map.season:
        raise ValueError(
            f"A season of {map.season:g} steps takes two cycles of data, and there are "
            f"{len(series)} steps. Check the period, which is in steps, or leave it out."
        )
    return map.season or None


def _thinning(
    series: TimeSeries, map: LearnedMap, reading: Reading | None, has_inputs: bool
) -> Thinning | None:
    """The thinning, if the series is to be taken as a waveform."""
    possible = not has_inputs and (reading is None or isinstance(reading, Normal))
    if map.thin == "auto":
        # A yearly census may be smooth, but its steps are the generations of its own map.
        clock = series.clock
        stepwise = clock and (not clock.regular or (clock.duration or (1, ""))[1] == "year")
        return waveform.choose_thinning(series.values) if possible and not stepwise else None
    if map.thin and not possible:
        raise ValueError(
            "A waveform is thinned only under a normal reading, and with no season, trend or "
            "covariate. Leave thin (--thin) out, or those."
        )
    return waveform.choose_thinning(series.values, map.thin) if map.thin else None


def _check_values(values: Floats, lags: int, reading: Reading | None, source: str) -> None:
    known = values[~np.isnan(values)]
    levels = np.unique(known)
    if len(levels) == 1:
        raise ValueError(f"All of {source} are {levels[0]:g}, so there is no map to learn.")
    if reading is None and len(levels) <= 4 and set(levels) <= {-1.0, 0.0, 1.0, 2.0}:
        raise ValueError(f"{_NO_SYMBOLS} If these are counts, say so with reading (--reading).")
    if len(known) < lags + SHORTEST:
        raise ValueError(
            f"To learn a map of {lags} lag{'s' if lags > 1 else ''} takes at least "
            f"{lags + SHORTEST} data, and there are {len(known)}. Give more, or assume a map."
        )
