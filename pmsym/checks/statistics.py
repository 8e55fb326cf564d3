"""The ways in which data can differ from their replicates.

Each function takes the data as a first line, with a replicate on each of the others, and gives each
line's *oddness*: how far into the replicates' tail its distance from the typical line lies. A
replicate's orbit may escape, so all yardsticks are quantiles and not variances.
"""

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym.files.arrays import MISSING
from pmsym.readings import Reading, Symbols
from pmsym.signals.entropy import word_counts

_LAGS = 12


def most_extreme(sequences: np.ndarray, reading: Reading) -> tuple[float, str]:
    """Give the share of the lines that are as odd as the first, and what is oddest in that.

    A line counts by its best rank in any way, so that no way's long tail outshouts the others.
    """
    ways = _oddities(sequences, reading)
    oddness = np.array(list(ways.values()))
    ranks = np.array([len(own) - np.searchsorted(np.sort(own), own) for own in oddness])
    # Among equal ranks, the greater oddness decides.
    keys = ranks - 0.3 * np.arctan(oddness / 10)
    return float(np.mean(keys.min(axis=0) <= keys[:, 0].min())), list(ways)[keys[:, 0].argmin()]


def _oddities(sequences: np.ndarray, reading: Reading) -> dict[str, Floats]:
    """Give each line's oddness in each way, under a clause that describes that way."""
    missing = reading.missing(sequences[0])
    words = _word_oddness(sequences, reading, missing)
    found = {"short patterns occur at rates that the fitted model does not give": words}
    if isinstance(reading, Symbols):
        series = levels = np.where(missing, np.nan, sequences)
    else:
        series = np.where(missing, np.nan, sequences)
        # In the data's own quantiles, no unit and no one datum has a say.
        levels = np.interp(series, *_distribution(series[0]))
        found["their return map is not the fitted model's"] = _curve_oddness(series)
        found["their spread is not the fitted model's"] = _distance(_spreads(series, reading))
    correlations = _autocorrelations(levels)
    found["their autocorrelations are not the fitted model's"] = _distance(correlations)
    return found


def _relative(distances: Floats) -> Floats:
    """Give squared distances on a scale on which the tails of all kinds thin out alike."""
    usual, rare = np.quantile(distances, [0.85, 0.97])
    return (distances - usual) / (rare - usual + 0.25)


def _distance(figures: Floats) -> Floats:
    """Give the oddness of some figures, which have a column each."""
    misses = figures - np.median(figures, axis=0)
    # Each side has its own yardstick, since a posterior's replicates are often lopsided.
    below, above = np.quantile(misses, [0.025, 0.975], axis=0)
    squares = (2 * misses / (np.where(misses < 0, -below, above) + 0.015)) ** 2
    return np.maximum(_relative(squares.sum(axis=1)), _relative(squares.max(axis=1, initial=0)))


def _distribution(data: Floats) -> tuple[Floats, Floats]:
    values, counts = np.unique(data[~np.isnan(data)], return_counts=True)
    return values, (np.cumsum(counts) - counts / 2) / counts.sum()


def _centred(series: Floats) -> Floats:
    """Give each line less its mean, with 0 where a datum is missing."""
    known = ~np.isnan(series)
    sums = np.sum(series, axis=1, where=known, keepdims=True)
    return np.where(known, series - sums / np.maximum(known.sum(axis=1, keepdims=True), 1), 0.0)


def _autocorrelations(series: Floats) -> Floats:
    x, lags = _centred(series), range(1, min(_LAGS, series.shape[1] // 4) + 1)
    products = np.array(
        [np.einsum("ij,ij->i", x[:, k:], x[:, : x.shape[1] - k]) for k in [0, *lags]]
    )
    return (products[1:] / (products[0] + 1e-9)).T


def _spreads(series: Floats, reading: Reading) -> Floats:
    """Give the log sd of each line and of its changes; for counts, of their logarithms."""
    x = np.log(series + 0.5) if reading.noun == "counts" else series
    x = np.clip((x - np.nanmedian(x[0])) / (np.nanstd(x[0]) or 1.0), -20, 20)
    squares = [np.sum(_centred(own) ** 2, axis=1) for own in (x, np.diff(x, axis=1))]
    return 0.5 * np.log(np.transpose(squares) + 1.0)


def _word_oddness(sequences: np.ndarray, reading: Reading, missing: Booleans) -> Floats:
    """Count short words. Values and counts are first cut into symbols at the data's quantiles."""
    kinds, oddness = (
        [(10, 1), (2, 4), (4, 2), (4, 3), (8, 2), (16, 2)],
        np.full(len(sequences), -np.inf),
    )
    if isinstance(reading, Symbols):
        kinds = [(reading.alphabet, length) for length in (1, 2, 3, 5, 8)]
    for alphabet, length in kinds:
        if alphabet**length <= min(len(missing), 1024):
            codes = sequences
            if not isinstance(reading, Symbols):
                cuts = np.nanquantile(sequences[0], np.arange(1, alphabet) / alphabet)
                codes = np.searchsorted(cuts, codes)
            codes = np.where(missing, MISSING, codes)
            roots = np.sqrt([word_counts(line, alphabet, length) for line in codes])
            distances = np.sum((roots - np.median(roots, axis=0)) ** 2, axis=1)
            oddness = np.maximum(oddness, _relative(distances))
    return oddness


def _curve_oddness(series: Floats) -> Floats:
    """Take each line's return map: its mean in each of eight bins of the first's."""
    cuts = np.nanquantile(series[0], np.arange(1, 8) / 8)
    spread = np.nanmax(series[0]) - np.nanmin(series[0]) + 1e-300
    later = np.clip(series[:, 1:], cuts[0] - spread, cuts[-1] + spread) / spread
    bins = np.where(np.isnan(series[:, :-1] + later), -1, np.searchsorted(cuts, series[:, :-1]))
    total = np.zeros(len(series))
    for inside in (bins == k for k in range(8)):
        if (seen := inside.any(axis=1)).mean() > 0.5:
            means = np.sum(later, axis=1, where=inside)[seen] / inside.sum(axis=1)[seen]
            misses = np.abs(means - np.median(means))
            total[seen] += (misses / (np.quantile(misses, 0.8) + 1e-9)) ** 2
    return _relative(total)
