"""The choice of an observation model for a learned map, where the user names no reading.

No rule turns on a single datum, which may be a slip of the pen.
"""

import functools
from collections.abc import Mapping

import numpy as np

from pmsym._common import Floats, Notice
from pmsym.learned.chain import Chain
from pmsym.learned.posterior import (
    COVARIATE,
    default_noise_prior,
    lag_groups,
    map_prior,
    standard_series,
    standardised,
)
from pmsym.learned.scale import Scale
from pmsym.learned.state import Posterior
from pmsym.readings import CensoredLogNormal, LogNormal, NegativeBinomial, Normal, Reading

#: The most data that a trial regression takes.
_MAX_REGRESSED = 400
#: With a smaller ratio of its largest value to its smallest, a series looks the same in logarithms.
_NARROW_RATIO = 2.0
#: Larger whole numbers have no noise of counting to speak of.
_LARGEST_COUNT = 1e9
#: The root of a Poisson count has an sd of a half, of which a regression finds at least this much.
_POISSON_RESIDUAL_SD = 0.4
#: That fails for counts that are mostly this small, or of which this share are zeros.
_SMALL_COUNT, _MANY_ZEROS = 5, 0.25
#: Data that reach this many times their median are taken in logarithms.
_SKEWED_RATIO = 5.0
#: The lead in log density that plain values need over their logarithms.
_REQUIRED_LEAD = 4.0
#: Among so many data, one that is unlike all the others is an exception.
_MANY_DATA = 20


def without_lone_exception(data: Floats, label: str = "") -> tuple[Floats, list[Notice]]:
    """Mend a single datum that would rule out the reading that all the others call for.

    One fraction among counts is rounded, and one large negative among skewed amounts is left out.
    The `label` follows the datum's number in the warning.
    """
    values = data.copy()
    known = values[~np.isnan(values)]
    fractional, negative = np.flatnonzero(values % 1 > 0), np.flatnonzero(values < 0)
    if len(known) < _MANY_DATA:
        return data, []
    if len(negative) == 1 and _is_slip(values[negative[0]], known[known >= 0]):
        place, values[negative], outcome = negative[0], np.nan, "negative one, so it is left out"
    elif len(fractional) == 1 and not len(negative):
        place, outcome = fractional[0], "one that is not whole, so it is rounded"
        values = values.round()
    else:
        return data, []
    message = (
        f"Datum {place + 1}{label} ({data[place]:g}) is the only {outcome}. To keep it as it is, "
        "give a reading (--reading normal)."
    )
    return values, [Notice(code="lone-exception", message=message)]


def _is_slip(negative: float, others: Floats) -> bool:
    """Whether a negative datum is too large for additive noise, among data that need logarithms."""
    if not (others % 1).any():
        return _is_skewed(others) or _are_small_counts(others)
    return _is_skewed(others) and bool(-negative > np.quantile(others, 0.25))


def _is_skewed(known: Floats) -> bool:
    return bool(np.sort(known)[-2] > _SKEWED_RATIO * np.median(known))


def _are_small_counts(known: Floats) -> bool:
    zeros = np.mean(known == 0)
    return bool(zeros > _MANY_ZEROS or (zeros and np.quantile(known, 0.9) <= _SMALL_COUNT))


def choose_reading(
    data: Floats,
    lags: int,
    training: Floats | None = None,
    paths: Mapping[str, Floats] | None = None,
) -> tuple[Reading, str]:
    """The reading that suits the data, and the reason as a clause. It does not depend on any seed.

    Its support must hold all the data, but how well it fits is judged by any `training` data.
    `paths` has all else that the map reads, at their steps.
    """
    known = np.sort(data[~np.isnan(data)])
    training = data if training is None else training
    regress = functools.partial(_regress, lags=lags, paths=paths or {})
    normal = Normal("auto")
    if known[0] < 0:
        return normal, "some of the data are negative"
    whole = known[-1] <= _LARGEST_COUNT and not (known % 1).any()
    if whole and (
        _are_small_counts(known)
        or _regress(normal, np.sqrt(training), lags, {})[1] > _POISSON_RESIDUAL_SD
    ):
        return NegativeBinomial(1.0, "auto"), "the data are whole numbers, as noisy as counts"
    if whole:
        return normal, "the data are whole numbers, but steadier than counts, as a converter's are"
    if known[-2] < _NARROW_RATIO * known[1]:
        return normal, "the data vary little beside their mean"

    lognormal = in_logs = LogNormal("auto", 1.0)
    if known[0] == 0:
        in_logs = CensoredLogNormal("auto", 1.0, limit=float(known[known > 0][0]))
    positive = "positive" if known[0] else "positive or zero"
    if known[1] == 0:
        return in_logs, "the data are positive or zero"
    if _is_skewed(known):
        return in_logs, f"the data are {positive}, and have a long upper tail"
    training = np.where(training > 0, training, np.nan)
    lead = regress(normal, training)[0] - regress(lognormal, training)[0]
    if lead > _REQUIRED_LEAD:
        return normal, "the data's noise does not grow with their size"
    return in_logs, f"the data are {positive}, and their noise may grow with their size"


def _regress(
    reading: Reading, data: Floats, lags: int, paths: Mapping[str, Floats]
) -> tuple[float, float]:
    """Regress each datum on the last ones and the paths, on the reading's working scale.

    Returns the posterior mean of the data's log density, and the residual sd on that scale.
    """
    scale = Scale.of(reading, data)
    known = np.flatnonzero(~np.isnan(data))[:_MAX_REGRESSED]
    data, lags = data[known], min(lags, len(known) // 2)
    covariates = standardised({k: x[known] for k, x in paths.items()}, len(data), lags, [scale])[0]
    series = standard_series([[scale.observations(data)]], lags, covariates)
    noise_prior = default_noise_prior([scale], data[:, None])
    posterior = Posterior(
        series, map_prior(series, lag_groups(lags) + [COVARIATE] * len(paths)), noise_prior
    )
    draws = Chain(posterior, np.random.default_rng(0)).regression
    log_density = draws.log_transitions.mean() + scale.log_jacobian(data)[lags:].sum()
    return log_density, scale.spread * np.median(draws.sigma)
