"""Which reading suits some data, where the user names none."""

import numpy as np

from pmsym._common import Floats
from pmsym.learned.chain import Chain
from pmsym.learned.scale import Scale
from pmsym.readings import CensoredLogNormal, LogNormal, NegativeBinomial, Normal, Reading

#: The data that the choice looks at.
_FIRST = 400
#: Within this ratio of its ends, a series looks the same in logarithms.
_NARROW = 2.0
#: Larger whole numbers have no noise of counting to speak of.
_LARGEST_COUNT = 1e9
#: Counting alone scatters the root of a count by a half, of which a regression finds this much.
_COUNTING = 0.4
#: Data that reach this many times their median are taken in logarithms.
_SKEWED = 5.0
#: The lead in log probability that plain values need over their logarithms.
_LEAD = 4.0


def choose_reading(data: Floats, lags: int, seen: int | None = None) -> tuple[Reading, str]:
    """Give the reading, and the reason as a clause. It is the same whatever the seed.

    It must be able to give all the data, but how well it fits is judged by the first `seen`.
    """
    known, data = data[~np.isnan(data)], data[:seen]
    lowest, highest, plain = known.min(), known.max(), Normal("auto")
    if lowest < 0:
        return plain, "some of the data are negative"
    if highest <= _LARGEST_COUNT and not (known % 1).any():
        roots = Scale.of(plain, np.sqrt(data))
        if lowest == 0 or _regressed(roots, np.sqrt(data), lags)[1] > _COUNTING:
            return NegativeBinomial(1.0, "auto"), "the data are whole numbers, as noisy as counts"
    if highest < _NARROW * lowest:
        return plain, "the data vary little beside their mean"
    if np.sum(known == 0) > 1:
        limit = float(known[known > 0].min())
        return CensoredLogNormal("auto", 1.0, limit=limit), "the data are positive or zero"
    if lowest == 0:
        return plain, "a single zero may be no more than the data's origin"
    logs = LogNormal("auto", 1.0)
    if highest > _SKEWED * np.median(known):
        return logs, "the data are positive, and have a long upper tail"
    fits = [_regressed(Scale.of(own, data), data, lags)[0] for own in (plain, logs)]
    if fits[0] > fits[1] + _LEAD:
        return plain, "the data's noise does not grow with their size"
    return logs, "the data are positive, and their noise may grow with their size"


def _regressed(scale: Scale, data: Floats, lags: int) -> tuple[float, float]:
    """Give the log probability of a regression on the last data, and its scatter."""
    data = data[~np.isnan(data)][:_FIRST]
    series = scale.series(data, lags, np.empty((0, len(data))))
    sigma, *_, fit = Chain(series, np.random.default_rng(0)).regression.figures.T
    return fit.mean() + scale.log_stretch(data)[lags:].sum(), scale.spread * np.median(sigma)
