"""The warnings that are particular to a learned map's fit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import levene

from pmsym._common import Floats, Notice
from pmsym.analysis.seasons import anomalies
from pmsym.checks.outliers import outlier_notice
from pmsym.learned.admission import SHORTEST
from pmsym.learned.scale import implied_states
from pmsym.readings import Reading
from pmsym.readings.joint import each_reading
from pmsym.timeseries import TimeSeries

#: The share of its steps for which a series may stand at one value.
_STUCK = 0.2
#: Sites are unlike if their means hold over this share of a variable's variance.
_BETWEEN_SITES = 0.5
#: They are also unlike if their spreads differ by this factor, at this level of significance.
_SPREAD_RATIO, _SPREAD_LEVEL = 3.0, 0.001


def _variables(series: TimeSeries, reading: Reading) -> Iterator[tuple[str, Reading, Floats]]:
    """Each variable's name in a message, its reading and its data."""
    names = [f"`{name}`" for name in series.variables] or ["the series"]
    return zip(names, each_reading(reading), series.table.T, strict=True)


def stuck_notices(series: TimeSeries, reading: Reading) -> list[Notice]:
    """Warn of values that stand still. They force σ to 0, so the map mimics the noise."""
    notices = []
    for name, own_reading, data in _variables(series, reading):
        still = data[1:][(data[1:] == data[:-1]) & (data[1:] != 0)]
        levels, counts = np.unique(still, return_counts=True)
        if not own_reading.discrete and counts.max(initial=0) > _STUCK * np.sum(~np.isnan(data)):
            message = (
                f"{name[0].upper()}{name[1:]} stays at exactly {levels[counts.argmax()]:g} for "
                f"{counts.max()} steps, which no map with noise does. If that stands for none or "
                "for no record, put 0 or NaN."
            )
            notices.append(Notice(code="stuck", message=message))
    return notices


def synchrony_notices(pairs: Sequence[dict[str, Any]]) -> list[Notice]:
    """Warn of each two variables that move so closely that either could be the cause."""
    notices = []
    for pair in pairs:
        if pair["synchronous"]:
            first, second = pair["variables"]
            message = (
                f"`{first}` and `{second}` move so closely together (correlation "
                f"{pair['synchrony']:.2f}) that each can stand in for the other. So the direction "
                "of a link between them cannot be told, nor which of them drives a third. Data in "
                "which they part, as after a disturbance, would tell."
            )
            notices.append(Notice(code="synchrony", message=message))
    return notices


def drift_notices(links: Sequence[dict[str, Any]]) -> list[Notice]:
    """Warn of each likely cause that drifts, since unrelated trends predict each other."""
    causes = dict.fromkeys(x["cause"] for x in links if x["drifts"] and x["probability"] > 0.5)
    advice = (
        "drifts, and seldom comes back to where it has been. It can then stand in for any slow "
        "change, so its links may be spurious, however probable. Fit the changes from step to step "
        "too (DataFrame.diff), and trust a link only if it shows there as well."
    )
    return [Notice(code="drift", message=f"`{cause}` {advice}") for cause in causes]


def site_notices(series: TimeSeries, reading: Reading, paths: Mapping[str, Floats]) -> list[Notice]:
    """Warn of sites that differ in level or in spread, by more than the map's `paths` explain.

    One map can tell them apart only by their states, which makes a false persistence or a link.
    """
    if len(series.sites) < 2:
        return []
    notices, site_of_step = [], np.repeat(list(series.sites), series.lengths)
    for name, own_reading, data in _variables(series, reading):
        states = implied_states(own_reading, data)
        known = ~np.isnan(states)
        residuals = anomalies(states[known], {key: x[known] for key, x in paths.items()})
        by_site = pd.Series(residuals).groupby(site_of_step[known], sort=False)
        between = by_site.transform("mean").var(ddof=0) / residuals.var()
        if message := _unlike_levels(between, name) or _unlike_spreads(by_site, name):
            notices.append(Notice(code="sites-differ", message=message))
    return notices


def _unlike_levels(between: float, name: str) -> str | None:
    if not between > _BETWEEN_SITES:
        return None
    return (
        f"The sites lie at different levels, which hold {between:.0%} of the variance of {name}. "
        "One map takes that for persistence, or for a link. If the sites differ in size or in "
        "effort, divide each by its own mean first."
    )


def _unlike_spreads(by_site: Any, name: str) -> str | None:
    """The spreads must differ widely, and by more than chance in Brown and Forsythe's test."""
    sites = {site: x for site, x in by_site if len(x) >= SHORTEST}
    spreads = pd.Series({site: (x - x.median()).abs().mean() for site, x in sites.items()})
    if len(sites) < 2 or spreads.max() <= _SPREAD_RATIO * spreads.min():
        return None
    if levene(*sites.values()).pvalue > _SPREAD_LEVEL:
        return None
    return (
        f"{name[0].upper()}{name[1:]} varies over {_SPREAD_RATIO:g} times as much at site "
        f"{spreads.idxmax()} as at site {spreads.idxmin()}. One map has one size of noise, and "
        "takes the rest for a curve, or for a link. Standardise each site by its own mean and sd, "
        "or fit them apart."
    )


def _locate(series: TimeSeries, places: list[int]) -> list[tuple[int, int, int]]:
    """The site, the step within that, and the variable of some flat positions; all from 0."""
    steps, variables = np.divmod(places, len(series.variables) or 1)
    firsts = np.cumsum([0, *series.lengths])
    sites = np.searchsorted(firsts, steps, side="right") - 1
    return list(zip(*(x.tolist() for x in (sites, steps - firsts[sites], variables)), strict=True))


def describe_outliers(series: TimeSeries, places: list[int]) -> dict[str, Any]:
    """`Result.outliers`, for the data at some flat positions."""
    sites, steps, variables = zip(*_locate(series, places), strict=True)
    outliers: dict[str, Any] = {"positions": [step + 1 for step in steps]}
    if series.variables:
        outliers["variables"] = [series.variables[k] for k in variables]
    if series.sites:
        outliers["sites"] = [list(series.sites)[k] for k in sites]
    return outliers


def outlier_notices(series: TimeSeries, reading: Reading, places: list[int]) -> list[Notice]:
    """A warning for each variable at each site that has outliers, at some flat positions."""
    outcome = "The fit takes such data as outliers, so they do not sway it. Check the record."
    groups: dict[tuple[int, int], list[int]] = {}
    for place, step, k in _locate(series, places) if places else ():
        groups.setdefault((place, k), []).append(step)
    notices = []
    for (place, k), steps in groups.items():
        site = series.by_site[place]
        name, own_reading, data = list(_variables(site, reading))[k]
        where = f" of {name}" if series.variables else ""
        where += f" at site {list(series.sites)[place]}" if series.sites else ""
        notices.append(outlier_notice(data, own_reading.noun, site.clock, steps, outcome, where))
    return notices
