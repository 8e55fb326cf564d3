"""Block entropies of symbols, and the partition that maximises a series' entropy rate."""

from typing import Any

import numpy as np

from pmsym._common import Floats, Integers, whole_number
from pmsym.readings import Partition
from pmsym.signals.return_maps import measured_values


def word_counts(codes: Integers, alphabet: int, length: int) -> Integers:
    """The count of each word that has no missing symbol, shape (alphabet**length,)."""
    count = len(codes) - length + 1
    words = np.zeros(count, dtype=np.int64)
    complete = np.ones(count, dtype=bool)
    for k in range(length):
        words = words * alphabet + codes[k : k + count]
        complete &= codes[k : k + count] >= 0
    return np.bincount(words[complete], minlength=alphabet**length)


def entropy_partition(series: Any, cells: int = 2) -> Partition:
    """Choose the cuts of a measured series that maximise its symbols' entropy rate.

    A generating partition attains the greatest rate, so this is the usual stand-in where none is
    known. The rate is the entropy of a symbol given as many before it as the data support, and
    each cut in turn is moved over the series' quantiles until none gains.

    Parameters
    ----------
    series
        The values, in order.
    cells
        The number of symbols, from 2 to 10.

    Returns
    -------
    Partition
        The cuts, in the series' units.

    Examples
    --------
    >>> series = pmsym.simulate(-1.9, 0.3, 5000).orbit
    >>> abs(pmsym.entropy_partition(series).cuts[0]) < 0.1
    True
    """
    values = measured_values(series)[:100_000]
    if whole_number("cells", cells, 2) > 10:
        raise ValueError(f"cells must be at most 10, not {cells}.")
    known = values[~np.isnan(values)]
    levels = np.unique(np.quantile(known, np.linspace(0, 1, 401)[1:-1], method="higher"))
    levels = levels[levels > known.min()]
    if len(known) < 10 * cells**2 or len(levels) < cells - 1:
        raise ValueError(
            f"{cells} cells need at least {10 * cells**2} values, not all alike; there are "
            f"{len(known)}. Ask for fewer cells."
        )
    length = int(np.clip(np.log(len(known) / 8) / np.log(cells), 2, 12))

    def conditional_entropy(cuts: Floats) -> float:
        """H(symbol | the length − 1 before it) in nats, times the number of words."""
        codes = np.where(np.isnan(values), -1, np.searchsorted(np.sort(cuts), values, side="right"))
        counts = word_counts(codes, cells, length).reshape(-1, cells)
        probability = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        return float(-np.sum(counts * np.log(np.where(counts > 0, probability, 1))))

    cuts = levels[np.arange(1, cells) * len(levels) // cells]
    for _ in range(10):
        before = cuts.copy()
        for k in range(cells - 1):
            others = np.delete(cuts, k)
            free = np.setdiff1d(levels, others)
            cuts[k] = free[np.argmax([conditional_entropy(np.append(others, cut)) for cut in free])]
        if cells == 2 or np.array_equal(cuts, before):
            break
    return Partition(np.sort(cuts).tolist())
