"""The series whose map is to be learned: checked, thinned if need be, and with its inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmsym._common import Floats
from pmsym.analysis.declared import lag_name
from pmsym.analysis.seasons import TREND, Calendar, has_trend, is_linear, season_of
from pmsym.analysis.thinning import Thinning
from pmsym.learned import admission, waveform
from pmsym.learned.choice import without_lone_exception
from pmsym.learned.covariates import matched, require_varying, split_table
from pmsym.learned.map import LearnedMap
from pmsym.learned.posterior import COVARIATE, InputGroup, lag_groups
from pmsym.learned.scale import with_fixed_unit
from pmsym.readings import Normal, Reading, Symbols
from pmsym.readings.joint import for_each_variable, joint_reading
from pmsym.timeseries import TimeSeries
from pmsym.timeseries.alignment import Timeline, as_pandas, at_site, has_labels
from pmsym.timeseries.series import Lengths

#: The most data, over all the variables and sites.
LONGEST = 20_000
#: A season's sine and cosine get a shorter lengthscale, since a single month may stand out. A
#: trend is linear, so that it can be carried on.
_SEASON = InputGroup(0.5, 0.7, (2.0, 2.0), weight=0.25)
_TREND = InputGroup(0.0, 0.5, weight=0.0)


@dataclass(frozen=True)
class Problem:
    """The steps from which a map is learned, and what it may read."""

    #: For a waveform, the means of its blocks.
    series: TimeSeries
    lags: int
    #: Each variable's reading, where the user has stated it.
    readings: Sequence[Reading | None]
    calendar: Calendar = Calendar()
    #: For a waveform, its thinning and its samples.
    thinning: Thinning | None = None
    signal: TimeSeries | None = None

    @classmethod
    def of(
        cls, data: Any, map: LearnedMap, reading: Any, covariates: Any, source: str = "the data"
    ) -> "Problem":
        """Take what `pmsym.estimate` takes, or refuse it."""
        if isinstance(data := as_pandas(data), Mapping):
            series = _pooled(data, reading, covariates, map.lags)
        else:
            series = _site(data, reading, covariates, map.lags, source)
        readings = _stated(reading, series.variables)
        for column, stated, label in zip(series.table.T, readings, _labels(series), strict=True):
            what = f"the values{label} in {source}" if label else source
            admission.check_values(column, map.lags, stated, what, len(series.by_site))
        if series.variables:
            admission.check_variables(series, map.lags)
        require_varying(series, map.lags)

        period = _period(series, map)
        if period:
            admission.require_one_calendar(series.sites)
        has_inputs = bool(period or series.by_site[0].covariates or map.trend is True)
        if thinning := _thinning(series, map, readings[0], has_inputs):
            return cls._thinned(series, map, readings[0], thinning)
        if series.values.size > LONGEST:
            raise ValueError(
                f"A map is learned from at most {LONGEST:,} data, and these are "
                f"{series.values.size:,}. Fit a part of them (--head) or, if they are a finely "
                "sampled signal, give thin (--thin)."
            )
        series = _with_notices(series, map, readings)
        return cls(series, map.lags, readings, Calendar(period)).with_trend(map)

    @classmethod
    def _thinned(
        cls, signal: TimeSeries, map: LearnedMap, reading: Reading | None, thinning: Thinning
    ) -> "Problem":
        thinning = replace(thinning, clock=signal.clock)
        means = TimeSeries(
            thinning.means(signal.values), signal.columns, Timeline(thinning.step_clock)
        )
        lags = map.lags if map.lags_are_stated else waveform.lags_for(thinning)
        admission.check_values(means.values, lags, Normal(1.0), "the blocks' means")
        if reading and isinstance(sd := reading.parameters["sd"], float):
            reading = Normal(**{**reading.parameters, "sd": sd / thinning.stride**0.5})
        return cls(means, lags, [reading], Calendar(), thinning, signal)

    def with_trend(self, map: LearnedMap) -> "Problem":
        """The same, with a trend if the map asks for one or any variable shows one."""
        trend, covariates = map.trend, self.series.by_site[0].covariates
        if trend == "auto":
            stated = TREND in covariates or any(
                is_linear(x) and np.ptp(x) for x in covariates.values()
            )
            times = replace(self, calendar=Calendar(trend=True)).paths()[TREND]
            trend = not (self.thinning or stated) and any(
                has_trend(column, times, self.calendar.period) for column in self.series.table.T
            )
        elif trend and TREND in covariates:
            raise ValueError(f"The model has a {TREND!r} already. Call the covariate otherwise.")
        return replace(self, calendar=replace(self.calendar, trend=trend))

    @property
    def data(self) -> Floats:
        """z_1, …, z_n, with NaN for each gap. Several variables have a column each."""
        return self.series.values

    def paths(self, steps: Lengths | None = None) -> Mapping[str, Floats]:
        """The inputs besides the lags, site after site: the covariates, then the calendar's.

        They are those of the first `steps` of each site; by default, of its data.
        """
        sites = self.series.by_site
        counts = self.series.lengths if steps is None else np.broadcast_to(steps, len(sites))
        by_site = [
            {name: x[:count] for name, x in site.covariates.items()}
            | replace(self.calendar, offset=offset).paths(range(count))
            for site, count, offset in zip(sites, counts, self.series.offsets, strict=True)
        ]
        return {name: np.concatenate([paths[name] for paths in by_site]) for name in by_site[0]}

    @property
    def inputs(self) -> list[str]:
        """The names of all that the map may read."""
        return [*lag_names(self.lags, self.series.variables), *self.paths(0)]

    @property
    def groups(self) -> list[InputGroup]:
        """The priors of those inputs."""
        lags = lag_groups(self.lags, len(self.readings))
        lags = waveform.span_groups(self.lags) if self.thinning else lags
        calendar = [_SEASON] * bool(self.calendar.period) + [_TREND] * self.calendar.trend
        return lags + [COVARIATE] * len(self.series.by_site[0].covariates) + calendar

    def head(self, steps: Lengths) -> "Problem":
        """The same for the first `steps` of each site."""
        earlier = replace(self, series=self.series.head(steps))
        if not (self.thinning and self.signal):
            return earlier
        samples = self.thinning.skipped + len(earlier.series) * self.thinning.stride
        thinning = replace(self.thinning, samples=samples, steps=len(earlier.series))
        return replace(earlier, thinning=thinning, signal=self.signal.head(samples))


def lag_names(lags: int, variables: Sequence[str] = ()) -> list[str]:
    """The names of the past states among a map's inputs, in their order."""
    names: Sequence[str | None] = variables or (None,)
    return [lag_name(lag, name) for lag in range(1, lags + 1) for name in names]


def _labels(series: TimeSeries) -> list[str]:
    """What tells each variable apart in a message, which is nothing if there is only one."""
    return [f" of `{name}`" for name in series.variables] or [""]


def _stated(reading: Any, variables: Sequence[str]) -> list[Reading | None]:
    """Each variable's checked reading, or None where pmsym is to choose it."""
    readings = for_each_variable("reading", reading, variables)
    for stated in readings:
        if isinstance(stated, Symbols):
            raise ValueError(admission.NO_SYMBOLS)
        if stated is not None and not isinstance(stated, Reading):
            raise ValueError(f"reading must be one of pmsym.readings, or None, not {stated!r}.")
    return [stated and with_fixed_unit(stated) for stated in readings]


def _site(data: Any, reading: Any, covariates: Any, lags: int, source: str) -> TimeSeries:
    """One site's numbers on their clock, with its covariates matched to them."""
    if isinstance(data, pd.api.typing.DataFrameGroupBy) or (
        isinstance(data, list | tuple) and any(isinstance(x, pd.DataFrame) for x in data)
    ):
        raise ValueError("Give several sites as a dict, with each one's table under its name.")
    data, covariates = split_table(as_pandas(data), covariates)
    series = TimeSeries.of(data)
    if isinstance(series.values, str) and not series.values.strip("0123456789LR? ,\n"):
        raise ValueError(admission.NO_SYMBOLS)
    series.require_few_variables(source)
    readings = [stated or Normal(1.0) for stated in _stated(reading, series.variables)]
    values = joint_reading(readings, series.variables).check(series.values, source)
    series = series.with_values(values)
    for column, label in zip(series.table.T, _labels(series), strict=True):
        if not np.isnan(column).all():
            series.with_values(column).require_moderate_size(f"{source}{label}")
    if not covariates:
        return series
    # Steps at the end that have covariates and no datum are the future.
    n = int(np.flatnonzero(~np.isnan(series.table).all(axis=1))[-1]) + 1
    paths, notices = matched(covariates, series, n, lags)
    return replace(series.head(n), covariates=paths, notices=(*series.notices, *notices))


def _pooled(data: Mapping[Any, Any], reading: Any, covariates: Any, lags: int) -> TimeSeries:
    """The series of some sites, end to end. A covariate may be a dict by site."""
    if not data or len(set(map(str, data))) < len(data):
        raise ValueError("A dict of data must have a series for each site, under its own name.")
    sites: dict[str, TimeSeries] = {}
    for name, given in zip(map(str, data), data.values(), strict=True):
        own = covariates
        if isinstance(covariates, Mapping):
            own = {k: at_site(x, name, f"The covariate {k!r}") for k, x in covariates.items()}
        first = next(iter(data.values()))
        if all(isinstance(x, pd.DataFrame) for x in (given, first)) and set(given) == set(first):
            given = given[list(first)]
        try:
            sites[name] = site = _site(given, reading, own, lags, "the data")
        except ValueError as error:
            raise ValueError(f"At site {name}: {error}") from error
        if site.variables != (variables := next(iter(sites.values())).variables):
            raise ValueError(
                f"Site {name} has {', '.join(site.variables) or 'one variable'}, and the first has "
                f"{', '.join(variables) or 'one variable'}. Give each site the same columns, with "
                "NaN for what it lacks."
            )
    admission.check_sites(sites, lags)
    if isinstance(covariates, Mapping | pd.DataFrame | pd.Series):
        for name, shared in split_table(None, covariates)[1].items():
            if not (isinstance(shared, Mapping) or has_labels(shared)):
                admission.require_one_start(sites, name)
    return TimeSeries.pooled(sites)


def _with_notices(
    series: TimeSeries, map: LearnedMap, readings: Sequence[Reading | None]
) -> TimeSeries:
    """Mend any lone exception, and warn of a waveform that cannot be thinned."""
    columns, notices = [], list(series.notices)
    for column, stated, label in zip(series.table.T, readings, _labels(series), strict=True):
        mended, warnings = (column, []) if stated else without_lone_exception(column, label)
        columns.append(mended)
        notices += warnings
    longest = max(series.by_site, key=len)
    if (series.variables or series.sites) and map.thin == "auto" and not _is_stepwise(longest):
        notices += waveform.unthinned_notices(longest.table.T)
    values = np.column_stack(columns).reshape(series.values.shape)
    return replace(series.with_values(values), notices=tuple(notices))


def _is_stepwise(series: TimeSeries) -> bool:
    """A yearly census may be smooth, but its steps are the generations of its own map."""
    clock = series.clock
    return bool(clock and (not clock.regular or (clock.duration or (1, ""))[1] == "year"))


def _period(series: TimeSeries, map: LearnedMap) -> float | None:
    """The period of the season, if the map is to have one."""
    if map.season == "auto":
        clock = next((site.clock for site in series.by_site if site.timeline.regular), None)
        sites = zip(series.offsets, series.lengths, strict=True)
        times = np.concatenate([offset + np.arange(length) for offset, length in sites])
        return None if map.stated.get("thin") else season_of(clock, series.values, times)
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
    alone = not (has_inputs or series.variables or series.sites)
    possible = alone and (reading is None or isinstance(reading, Normal))
    if map.thin == "auto":
        smooth = possible and not _is_stepwise(series)
        return waveform.choose_thinning(series.values) if smooth else None
    if map.thin and not possible:
        raise ValueError(
            "A waveform is thinned only under a normal reading, for one variable at one site, and "
            "with no season, trend or covariate. Leave thin (--thin) out, or those."
        )
    return waveform.choose_thinning(series.values, map.thin) if map.thin else None
