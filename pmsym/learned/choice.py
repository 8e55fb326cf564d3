"""The choice of an observation model for a learned map, where the user names no reading."""

import numpy as np

from pmsym._common import Floats
from pmsym.learned.chain import Chain
from pmsym.learned.scale import Scale
from pmsym.readings import CensoredLogNormal, LogNormal, NegativeBinomial, Normal, Reading

#: The most data that a trial regression takes.
_MAX_REGRESSED = 400
#: With a smaller ratio of its largest value to its smallest, a series looks the same in logarithms.
_NARROW_RATIO = 2.0
#: Larger whole numbers have no noise of counting to speak of.
_LARGEST_COUNT = 1e9
#: The root of a Poisson count has an sd of a half, of which a regression finds at least this much.
_POISSON_RESIDUAL_SD = 0.4
#: Data that reach this many times their median are taken in logarithms.
_SKEWED_RATIO = 5.0
#: The lead in log density that plain values need over their logarithms.
_REQUIRED_LEAD = 4.0


def choose_reading(data: Floats, lags: int, seen: int | None = None) -> tuple[Reading, str]:
    """The reading that suits the data, and the reason as a clause. It does not depend on any seed.

    Its support must hold all the data, but how well it fits is judged by the first `seen`.
    """
    known = data[~np.isnan(data)]
    lowest, highest = known.min(), known.max()
    training = data[:seen]
    normal = Normal("auto")
    if lowest < 0:
        return normal, "some of the data are negative"
    whole = highest <= _LARGEST_COUNT and not (known % 1).any()
    if whole and (
        lowest == 0 or _regress(normal, np.sqrt(training), lags)[1] > _POISSON_RESIDUAL_SD
    ):
        return NegativeBinomial(1.0, "auto"), "the data are whole numbers, as noisy as counts"
    if highest < _NARROW_RATIO * lowest:
        return normal, "the data vary little beside their mean"
    if np.sum(known == 0) > 1:
        limit = float(known[known > 0].min())
        return CensoredLogNormal("auto", 1.0, limit=limit), "the data are positive or zero"
    if lowest == 0:
        return normal, "a single zero may be no more than the data's origin"
    lognormal = LogNormal("auto", 1.0)
    if highest > _SKEWED_RATIO * np.median(known):
        return lognormal, "the data are positive, and have a long upper tail"
    if (
        _regress(normal, training, lags)[0]
        > _regress(lognormal, training, lags)[0] + _REQUIRED_LEAD
    ):
        return normal, "the data's noise does not grow with their size"
    return lognormal, "the data are positive, and their noise may grow with their size"


def _regress(reading: Reading, data: Floats, lags: int) -> tuple[float, float]:
    """Regress each datum on the last ones, on the reading's working scale.

    Returns the posterior mean of the data's log density, and the residual sd on that scale.
    """
    scale = Scale.of(reading, data)
    data = data[~np.isnan(data)][:_MAX_REGRESSED]
    series = scale.series(data, lags, np.empty((0, len(data))))
    draws = Chain(series, np.random.default_rng(0)).regression
    log_density = draws.log_transitions.mean() + scale.log_jacobian(data)[lags:].sum()
    return log_density, scale.spread * np.median(draws.sigma)
