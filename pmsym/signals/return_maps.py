"""From a measured signal to symbols, by way of its return map.

The return map sets each value against the next. If it is unimodal, its turning point is the
threshold of a generating partition. That is found by unimodal (isotonic) regression, and then
refined by a local fit.
"""

import logging
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmsym._common import Floats, Integers, Notice, announce
from pmsym.files.clock import Clock
from pmsym.files.overloads import without_overloads
from pmsym.signals.peaks import find_peaks
from pmsym.timeseries import TimeSeries
from pmsym.timeseries.alignment import Timeline

#: The greatest RMS residual of a unimodal return map, as a share of the series' range.
_MOST_SCATTER = 0.04
_FEWEST_PAIRS = 20


@dataclass(frozen=True, eq=False)
class ReturnMap:
    """A series, each value against the next, and the threshold that turns it into symbols.

    Attributes
    ----------
    values
        The series, or its successive maxima.
    threshold
        Where the symbol changes, or a list of such places. A value on one belongs above it.
    orientation
        "hump" or "valley". In a valley the symbol is 1 at and below the threshold, which turns it
        into the hump that the maps have. None if the threshold was given: 1 is then above it.
    scatter
        The root mean square distance from the best single hump, as a share of the range; None if
        the threshold was given.
    warnings
        `not-unimodal`, if that applies.
    column, clock
        If the series was a pandas Series: its name, and when each value was taken.
    """

    values: Floats
    threshold: Any
    orientation: str | None
    scatter: float | None
    warnings: list[Notice]
    column: str | None = None
    clock: Clock | None = None

    @property
    def symbols(self) -> Integers | Floats:
        """The symbols, with NaN where a value is missing."""
        sign = -1 if self.orientation == "valley" else 1
        ones = np.searchsorted(sign * np.ravel(self.threshold), sign * self.values, side="right")
        missing = np.isnan(self.values)
        return np.where(missing, np.nan, ones) if missing.any() else ones.astype(np.int64)

    @property
    def time_series(self) -> TimeSeries:
        """The values with their name and their clock."""
        return TimeSeries(self.values, (self.column,), Timeline(self.clock))

    def head(self, count: int) -> "ReturnMap":
        """The first values, with the same threshold."""
        return replace(self, values=self.values[:count])

    def __str__(self) -> str:
        if self.scatter is None:
            cuts = ", ".join(f"{cut:g}" for cut in np.ravel(self.threshold))
            return f"{len(self.values):,} values were cut at {cuts}."
        return (
            f"The return map of {len(self.values):,} values is a {self.orientation} that turns at "
            f"{self.threshold:.4g}, the threshold, with a scatter of {self.scatter:.1%}."
        )


def return_map(series: Any, threshold: Any = None, *, maxima: bool = False) -> ReturnMap:
    """Examine a series as `symbolize` does, and return the details.

    Parameters
    ----------
    series, threshold, maxima
        As for `pmsym.symbolize`.

    Returns
    -------
    ReturnMap
        The values, the threshold and the symbols. `pmsym.estimate` takes it in place of symbols,
        and then reports it.

    Examples
    --------
    >>> print(return_map([0.1, 0.7, 0.4], 0.5))
    3 values were cut at 0.5.
    """
    timed = steps_of(series, maxima, check_outliers=threshold is None)
    result = (
        _cut_at_turning_point(timed.values) if threshold is None else _cut(timed.values, threshold)
    )
    notices = [*timed.notices, *result.warnings]
    return replace(result, warnings=notices, column=timed.column, clock=timed.clock)


def steps_of(
    series: Any, maxima: bool, check_outliers: bool = False, head: int | None = None
) -> TimeSeries:
    """A signal's values on their clock; or its `maxima`, with the mean time between them.

    Only the first `head` maxima are kept.
    """
    timed = TimeSeries.of(series)
    values = measured_values(timed.values)
    if maxima or check_outliers:
        _note_outlier(values)
    if maxima:
        values, places = find_peaks(values)
        values = values[:head]
        clock = timed.clock and timed.clock.at_uneven(places[: max(len(values), 2)])
        timed = replace(timed, timeline=Timeline(clock))
    return timed.with_values(values)


def _cut(values: Floats, threshold: Any) -> ReturnMap:
    """The return map of values that are cut at given thresholds."""
    cuts = np.ravel(np.asarray(threshold, dtype=float))
    if not (len(cuts) and np.isfinite(cuts).all() and (np.diff(cuts) > 0).all()):
        raise ValueError(f"threshold must be a finite number, or increasing ones, not {threshold}.")
    lower, upper = np.nanmin(values), np.nanmax(values)
    notices = []
    for cut in cuts[(cuts <= lower) | (cuts > upper)]:
        message = (
            f"The threshold {cut:g} leaves every value ({lower:g} to {upper:g}) on one side. "
            "Check its units, or leave it out."
        )
        notices.append(Notice(code="one-sided", message=message))
    return ReturnMap(values, cuts.tolist() if len(cuts) > 1 else cuts.item(), None, None, notices)


def symbolize(series: Any, threshold: Any = None, *, maxima: bool = False) -> Integers | Floats:
    """Turn a measured series into symbols.

    Parameters
    ----------
    series
        The values, in order. NaN gives a missing symbol. So does an overload value, such as
        9.9e37 or −9999, with a warning.
    threshold
        The symbol is 1 at and above it. By default it is the turning point of the return map,
        and the labels follow that map's orientation; `return_map` gives both.
    maxima
        Whether to take the successive peaks of a continuous signal first.

    Returns
    -------
    ndarray
        Integers, 0 or 1; or floats, with NaN for each missing symbol.

    Examples
    --------
    >>> symbolize([0.1, 0.7, 0.4], 0.5)
    array([0, 1, 0])
    """
    result = return_map(series, threshold, maxima=maxima)
    logging.getLogger("pmsym").info("%s", result)
    announce(result.warnings)
    return result.symbols


def measured_values(series: Any) -> Floats:
    """Return a series as a vector of floats, with NaN for any overload value, or refuse it.

    Examples
    --------
    >>> measured_values([1, None, 3])
    array([ 1., nan,  3.])
    """
    try:
        values = (
            np.ma.filled(series.astype(float), np.nan) if np.ma.isMaskedArray(series) else series
        )
        values = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("series must hold numbers. Read a file with pmsym.read_series.") from None
    if values.ndim == 1:
        values = without_overloads(values, lambda k: f"Value {k + 1} of the series")
    if values.ndim != 1 or np.isnan(values).all():
        raise ValueError(
            f"series must be one sequence of finite numbers (NaN where missing), but this one has "
            f"shape {values.shape} and {np.isfinite(values).sum()} finite values. Choose one "
            "column."
        )
    return values


def _note_outlier(values: Floats) -> None:
    """Warn of a value so far from the others that it alone sets the scale. It is kept."""
    known = values[~np.isnan(values)]
    for end in (known.min(), known.max()):
        rest = known[known != end]
        lone = len(rest) >= max(_FEWEST_PAIRS, 0.9 * len(known)) and np.ptp(rest) > 0
        if lone and np.abs(rest - end).min() > 20 * np.ptp(rest):
            warnings.warn(
                f"Value {(values == end).argmax() + 1} of the series, {end:g}, lies far from all "
                f"the others ({rest.min():g} to {rest.max():g}) and is kept. If it is a fault, "
                "put NaN for it.",
                stacklevel=3,
            )


def _cut_at_turning_point(values: Floats) -> ReturnMap:
    """The return map of values that are cut where it turns, as a hump or as a valley."""
    pairs = np.column_stack([values[:-1], values[1:]])
    pairs = pairs[~np.isnan(pairs).any(axis=1)][:20_000]
    if len(pairs) < _FEWEST_PAIRS or len(np.unique(pairs[:, 0])) < 5:
        raise ValueError(
            f"A turning point cannot be found from {len(pairs)} pairs of successive values, "
            f"{len(np.unique(pairs[:, 0]))} of them different. Give the threshold (--threshold)."
        )
    x, y = pairs[np.argsort(pairs[:, 0], stable=True)].T
    (scatter, split), sign = min((_unimodal_fit(x, sign * y), sign) for sign in (1, -1))
    threshold = _turning_point(x, sign * y, x[split])
    minority = min(np.mean(x < threshold), np.mean(x > threshold))
    notices = []
    if scatter > _MOST_SCATTER or minority < 0.02:
        flaw = (
            f"scatters by {scatter:.0%} of its range" if scatter > _MOST_SCATTER else "barely turns"
        )
        message = (
            f"The return map is not one thin hump: it {flaw}, so a one-dimensional map describes "
            "it loosely at best. Look at its plot; for a continuous signal use --maxima."
        )
        notices.append(Notice(code="not-unimodal", message=message))
    return ReturnMap(values, threshold, "hump" if sign > 0 else "valley", scatter, notices)


def _unimodal_fit(x: Floats, y: Floats) -> tuple[float, int]:
    """Unimodal regression of y on sorted x: its RMS residual over x's range, and its mode."""
    from scipy.optimize import isotonic_regression

    def error(split: int) -> float:
        rising = isotonic_regression(y[:split])
        falling = isotonic_regression(y[split:], increasing=False)
        return float(np.sqrt(np.mean((np.append(rising.x, falling.x) - y) ** 2)) / np.ptp(x))

    return min((error(k), int(k)) for k in np.unique(np.linspace(1, len(y) - 1, 200).astype(int)))


def _turning_point(x: Floats, y: Floats, near: float) -> float:
    """Locate the top of a hump, which may be round or sharp, and lopsided.

    The highest points alone place a flat top badly, so top − a·|x − c|^p is fitted round it.
    """
    from scipy.optimize import minimize_scalar

    reach = max(0.25 * np.ptp(x), np.sort(np.abs(x - near))[_FEWEST_PAIRS - 1])
    x, y = x[np.abs(x - near) <= reach], y[np.abs(x - near) <= reach]

    def error(centre: float, power: float) -> float:
        offset = (x - centre) / reach
        # Skew tilts a round top; a sharp one has a slope of its own on each side.
        skew = offset**3 if power == 2 else np.sign(offset) * np.abs(offset) ** power
        design = np.column_stack([np.ones(len(x)), np.abs(offset) ** power, skew])
        return float(np.sum((design @ np.linalg.lstsq(design, y)[0] - y) ** 2))

    centres = np.linspace(max(near - reach / 2, x[0]), min(near + reach / 2, x[-1]), 101)
    _, centre, power = min((error(c, p), c, p) for c in centres for p in (0.5, 1, 2))
    step = centres[1] - centres[0]
    bounds = (centre - step, centre + step)
    options = {"xatol": 1e-9 * reach}
    return float(minimize_scalar(error, bounds=bounds, args=(power,), options=options).x)
