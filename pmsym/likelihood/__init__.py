"""The marginal likelihood p(data | θ), with the orbit integrated out.

For perfect symbols without noise it is the length of an interval, which `exact` computes. In every
other case a backward information filter computes it, in `filter`.
"""

from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmsym._common import Floats, announce, noise_levels
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.exact.admissible import admissible_ends
from pmsym.likelihood.exact.certified import certified_ends
from pmsym.likelihood.filter import NoisyLikelihood
from pmsym.likelihood.filter.windows import log_likelihood_with_outliers
from pmsym.maps import Map
from pmsym.readings import Parameters, Partition, Reading, Symbols
from pmsym.system import System
from pmsym.timeseries import TimeSeries


def is_exact(system: System, data: np.ndarray, sigma: Any) -> bool:
    """Whether the noise-free likelihood applies: perfect symbols, none missing, and σ = 0."""
    return bool(system.perfect and not system.reading.missing(data).any() and sigma == 0)


def noisy_log_likelihood(system: System, data: np.ndarray, points: list[Parameters]) -> Floats:
    """The filter's log-likelihood at each point, kept finite if a few data are gross outliers."""
    values = NoisyLikelihood(system, data)(points)
    if not isinstance(system.reading, Symbols):
        for k in np.flatnonzero(values == -np.inf):
            values[k] = log_likelihood_with_outliers(system, data, points[k])
    return values


def _in_time_order(data: Any, system: System) -> np.ndarray:
    """The checked data, with a Series first put on its clock."""
    series = TimeSeries.of(data)
    announce(series.notices)
    return system.reading.check(series.values)


def log_likelihood(
    theta: ArrayLike,
    symbols: Any,
    sigma: float | None = None,
    flip_rate: float = 0.0,
    *,
    readout_noise: float = 0.0,
    reading: Reading | None = None,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
    y0: float | None = None,
    init_dist: Any = None,
) -> Floats | float:
    """The marginal log-likelihood log P(data | θ), with the orbit integrated out.

    Parameters
    ----------
    theta
        A number or an array. For a map with several parameters, the last axis runs over them.
    symbols
        b_1, …, b_n; with a `reading`, its values or counts. Missing ones are integrated out.
    sigma
        The noise of each step. By default there is none: for perfect symbols the answer is then
        exact, and for any other data σ counts as 1e-10, the least that is resolved.
    flip_rate
        The probability that a symbol is wrong.
    readout_noise
        The sd of normal noise that is added to the state before it is cut, and is not fed back.
    reading
        The observation model, from `pmsym.readings`, if the data are not symbols.
    map, partition, first_symbol, y0, init_dist
        As for `pmsym.CensoredOrbit`.

    Returns
    -------
    float or ndarray
        One value for each θ. It is −inf where θ is out of range, where no orbit gives the data,
        and where one would need a noise of over 9σ in a step. Up to five values or counts may be
        such outliers, and give a very low value instead.

    Examples
    --------
    >>> round(pmsym.log_likelihood(-2, "0110"), 3)
    -3.171
    >>> round(pmsym.log_likelihood(-1.5, "1011", sigma=0.01), 2)
    -1.69
    """
    faults: dict[str, Any] = {"flip_rate": flip_rate, "readout_noise": readout_noise}
    system = System(
        map, partition, first_symbol, reading=reading, y0=y0, init_dist=init_dist, **faults
    )
    system.require_known("log_likelihood")
    data = _in_time_order(symbols, system)
    vectors = system.map.vectors(theta)
    if np.isnan(vectors).any():
        raise ValueError("theta holds NaN. Give numbers only.")
    thetas = vectors.reshape(-1, vectors.shape[-1])
    noise = 0.0 if sigma is None else float(noise_levels(sigma))
    if is_exact(system, data, noise):
        values = ExactLikelihood(system, data)(thetas)
    else:
        values = noisy_log_likelihood(system, data, [system.at(row, noise) for row in thetas])
    return values.reshape(vectors.shape[:-1]) if vectors.ndim > 1 else float(values[0])


def admissible_range(
    symbols: Any,
    digits: int | None = None,
    *,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
) -> tuple[float, float] | tuple[Decimal, Decimal]:
    """The least and the greatest θ at which an exact orbit spells the symbols.

    Parameters
    ----------
    symbols
        b_1, …, b_n.
    digits
        If given, the ends are `decimal.Decimal`, rounded outwards to this many decimals and
        proved in ball arithmetic. Otherwise they are floats, right up to rounding.
    map, partition, first_symbol
        As for `pmsym.CensoredOrbit`.

    Returns
    -------
    tuple
        The lower end and the upper end.

    Examples
    --------
    >>> symbols = pmsym.simulate(-1.71, 0.8, 1000).symbols
    >>> [round(end, 6) for end in pmsym.admissible_range(symbols)]
    [-2.0, -1.71]
    >>> pmsym.admissible_range(symbols, digits=12)[1]
    Decimal('-1.709999999978')
    """
    system = System(map, partition, first_symbol)
    likelihood = ExactLikelihood(system, _in_time_order(symbols, system))
    return admissible_ends(likelihood) if digits is None else certified_ends(likelihood, digits)
