"""Posterior predictive statistics: the ways in which data can differ from their replicates.

Arrays hold the data in row 0 and a replicate in each other row. Each statistic gives every row a
*discrepancy*: its distance from the median row, scaled by the upper tail of all those distances. A
replicate's orbit may escape, so every scale is a quantile and not a variance.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym.files.arrays import MISSING
from pmsym.readings import Reading, Symbols
from pmsym.readings.joint import JointReading
from pmsym.signals.entropy import word_counts

#: The longest lag of an autocorrelation, and that of a correlation between two variables.
LAGS, _CROSS_LAGS = 12, 3


def most_extreme(
    sequences: np.ndarray, reading: Reading, period: float | None = None
) -> tuple[float, str]:
    """Posterior predictive p-value of row 0, and the clause for its most extreme statistic.

    Each row counts by its most extreme rank over the statistics. That allows for their number, and
    keeps a statistic with a long tail from dominating the others. `period` is that of any season.
    """
    statistics = _discrepancies(sequences, reading, period)
    discrepancies = np.array(list(statistics.values()))
    ranks = np.array([len(row) - np.searchsorted(np.sort(row), row) for row in discrepancies])
    # Among equal ranks, the greater discrepancy decides.
    keys = ranks - 0.3 * np.arctan(discrepancies / 10)
    return float(np.mean(keys.min(axis=0) <= keys[:, 0].min())), list(statistics)[
        keys[:, 0].argmin()
    ]


def _discrepancies(
    sequences: np.ndarray, reading: Reading, period: float | None
) -> dict[str, Floats]:
    """Each statistic's discrepancies, shape (rows,), keyed by a clause that describes it."""
    if isinstance(reading, JointReading):
        return _joint_discrepancies(sequences, reading, period)
    missing = reading.missing(sequences[0])
    words = _word_discrepancy(sequences, reading, missing)
    statistics = {"short patterns occur at rates that the fitted model does not give": words}
    if isinstance(reading, Symbols):
        series = quantiles = np.where(missing, np.nan, sequences)
    else:
        series = np.where(missing, np.nan, sequences)
        # Quantiles of the data are free of their unit, and robust to an outlier.
        quantiles = np.interp(series, *_empirical_cdf(series[0]))
        statistics["their return map is not the fitted model's"] = _return_map_discrepancy(series)
        statistics["their spread is not the fitted model's"] = _discrepancy(
            _log_sds(series, reading)
        )
    correlations = _autocorrelations(quantiles, range(1, min(LAGS, len(missing) // 4) + 1))
    statistics["their autocorrelations are not the fitted model's"] = _discrepancy(correlations)
    if period:
        seasonal = _autocorrelations(quantiles, [round(period), round(2 * period)])
        clause = f"they repeat after {round(period)} steps otherwise than the fitted model's do"
        statistics[clause] = _discrepancy(seasonal)
    return statistics


def _joint_discrepancies(
    sequences: Floats, reading: JointReading, period: float | None
) -> dict[str, Floats]:
    """Those of each variable that has data, and of the cross-correlations of each pair."""
    statistics, standardised = {}, {}
    for name, rows in zip(reading.readings, np.moveaxis(sequences, -1, 0), strict=True):
        if np.sum(~np.isnan(rows[0])) < 2:
            continue
        for clause, discrepancy in _discrepancies(rows, reading[name], period).items():
            statistics[f"for `{name}`, {clause}"] = discrepancy
        x = _centred(np.interp(np.where(np.isnan(rows[0]), np.nan, rows), *_empirical_cdf(rows[0])))
        standardised[name] = x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-9)
    n = sequences.shape[1]
    for (first, x), (second, y) in itertools.combinations(standardised.items(), 2):
        correlations = [
            np.einsum("ij,ij->i", x[:, max(k, 0) : n + k], y[:, max(-k, 0) : n - k])
            for k in range(-min(_CROSS_LAGS, n // 4), min(_CROSS_LAGS, n // 4) + 1)
        ]
        clause = f"the cross-correlations of `{first}` and `{second}` are not the fitted model's"
        statistics[clause] = _discrepancy(np.transpose(correlations))
    return statistics


def _tail_scaled(distances: Floats) -> Floats:
    """Squared distances, scaled by their upper quantiles so that all statistics' tails compare."""
    q85, q97 = np.quantile(distances, [0.85, 0.97])
    return (distances - q85) / (q97 - q85 + 0.25)


def _discrepancy(statistics: Floats) -> Floats:
    """The discrepancy of statistics of shape (rows, k): by their sum of squares, or largest."""
    residuals = statistics - np.median(statistics, axis=0)
    # Each side is scaled separately, since the replicates are often skewed.
    below, above = np.quantile(residuals, [0.025, 0.975], axis=0)
    squares = (2 * residuals / (np.where(residuals < 0, -below, above) + 0.015)) ** 2
    return np.maximum(
        _tail_scaled(squares.sum(axis=1)), _tail_scaled(squares.max(axis=1, initial=0))
    )


def _empirical_cdf(data: Floats) -> tuple[Floats, Floats]:
    """The distinct values, and the empirical cdf at the middle of each one's jump."""
    values, counts = np.unique(data[~np.isnan(data)], return_counts=True)
    return values, (np.cumsum(counts) - counts / 2) / counts.sum()


def _centred(series: Floats) -> Floats:
    """Each row less its mean, with 0 where a datum is missing."""
    known = ~np.isnan(series)
    sums = np.sum(series, axis=1, where=known, keepdims=True)
    return np.where(known, series - sums / np.maximum(known.sum(axis=1, keepdims=True), 1), 0.0)


def _autocorrelations(series: Floats, lags: Sequence[int]) -> Floats:
    """Each row's autocorrelations at some lags, shape (rows, lags)."""
    x = _centred(series)
    products = np.array(
        [np.einsum("ij,ij->i", x[:, k:], x[:, : x.shape[1] - k]) for k in [0, *lags]]
    )
    return (products[1:] / (products[0] + 1e-9)).T


def _log_sds(series: Floats, reading: Reading) -> Floats:
    """Each row's log spread and that of its differences, shape (rows, 2). Counts are logged."""
    x = np.log(series + 0.5) if reading.noun == "counts" else series
    x = np.clip((x - np.nanmedian(x[0])) / (np.nanstd(x[0]) or 1.0), -20, 20)
    squares = [np.sum(_centred(rows) ** 2, axis=1) for rows in (x, np.diff(x, axis=1))]
    return 0.5 * np.log(np.transpose(squares) + 1.0)


def _word_discrepancy(sequences: np.ndarray, reading: Reading, missing: Booleans) -> Floats:
    """The discrepancy in the counts of short words, by squared Hellinger distance.

    Values and counts are first cut into symbols at the data's quantiles.
    """
    if isinstance(reading, Symbols):
        word_shapes = [(reading.alphabet, length) for length in (1, 2, 3, 5, 8)]
    else:
        word_shapes = [(10, 1), (2, 4), (4, 2), (4, 3), (8, 2), (16, 2)]
    discrepancy = np.full(len(sequences), -np.inf)
    for alphabet, length in word_shapes:
        if alphabet**length <= min(len(missing), 1024):
            codes = sequences
            if not isinstance(reading, Symbols):
                cuts = np.nanquantile(sequences[0], np.arange(1, alphabet) / alphabet)
                codes = np.searchsorted(cuts, codes)
            codes = np.where(missing, MISSING, codes)
            roots = np.sqrt([word_counts(row, alphabet, length) for row in codes])
            distances = np.sum((roots - np.median(roots, axis=0)) ** 2, axis=1)
            discrepancy = np.maximum(discrepancy, _tail_scaled(distances))
    return discrepancy


def _return_map_discrepancy(series: Floats) -> Floats:
    """The discrepancy in the mean of z_{i+1} given z_i, binned at the data's octiles."""
    cuts = np.nanquantile(series[0], np.arange(1, 8) / 8)
    spread = np.nanmax(series[0]) - np.nanmin(series[0]) + 1e-300
    successors = np.clip(series[:, 1:], cuts[0] - spread, cuts[-1] + spread) / spread
    bins = np.where(
        np.isnan(series[:, :-1] + successors), -1, np.searchsorted(cuts, series[:, :-1])
    )
    total = np.zeros(len(series))
    for inside in (bins == k for k in range(8)):
        if (occupied := inside.any(axis=1)).mean() > 0.5:
            means = (
                np.sum(successors, axis=1, where=inside)[occupied] / inside.sum(axis=1)[occupied]
            )
            residuals = np.abs(means - np.median(means))
            total[occupied] += (residuals / (np.quantile(residuals, 0.8) + 1e-9)) ** 2
    return _tail_scaled(total)
