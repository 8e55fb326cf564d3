"""The orbit integrated out: exactly, or on a grid."""

from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmsym._checks import DEFAULT_GRID_SIGMA, flip_probability, grid_noise, noise_levels
from pmsym._typing import Floats, Integers
from pmsym.files.arrays import MISSING, as_symbols
from pmsym.likelihood.admissible import admissible_ends
from pmsym.likelihood.certified import certified_ends
from pmsym.likelihood.exact import ExactLikelihood
from pmsym.likelihood.grid import GridLikelihood
from pmsym.maps import Map
from pmsym.readings import Partition
from pmsym.system import System


def marginal_sigma(system: System, symbols: Integers, sigma: Any) -> float:
    """Give the fixed σ at which to integrate the orbit out: 0 exactly, or more on the grid."""
    faulty = system.reading.faulty or symbols.min() == MISSING
    if sigma is None:
        return DEFAULT_GRID_SIGMA * system.map.scale if faulty else 0.0
    return grid_noise(sigma, system.map.scale) if faulty or noise_levels(sigma) > 0 else 0.0


def log_likelihood(
    theta: ArrayLike,
    symbols: Any,
    sigma: float | None = None,
    flip_rate: float = 0.0,
    *,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
) -> Floats | float:
    """Give log P(symbols | θ), with y_0 uniform and the orbit integrated out.

    Parameters
    ----------
    theta
        A number or an array. For a map with several parameters, the last axis runs over them.
    symbols
        b_1, …, b_n.
    sigma
        The noise of each step. By default it is 0 and the answer is exact; with wrong or missing
        symbols it is 1e-3. A positive σ is served by a grid, down to 2e-4.
    flip_rate
        The probability that a symbol is wrong.
    map, partition, first_symbol
        As for `pmsym.CensoredOrbit`.

    Returns
    -------
    float or ndarray
        One value for each θ: −inf where no orbit spells the symbols, or θ is out of range.
    """
    system = System(map, partition, first_symbol, flip_rate=flip_probability(flip_rate))
    codes = as_symbols(symbols, system.alphabet)
    vectors = system.map.vectors(theta)
    if np.isnan(vectors).any():
        raise ValueError("theta holds NaN. Give numbers only.")
    thetas = vectors.reshape(-1, vectors.shape[-1])
    noise = marginal_sigma(system, codes, sigma)
    if noise:
        values = GridLikelihood(system, codes)([system.at(row, noise) for row in thetas])
    else:
        values = ExactLikelihood(system, codes)(thetas)
    return values.reshape(vectors.shape[:-1]) if vectors.ndim > 1 else float(values[0])


def admissible_range(
    symbols: Any,
    digits: int | None = None,
    *,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
) -> tuple[float, float] | tuple[Decimal, Decimal]:
    """Give the least and the greatest θ at which an exact orbit spells the symbols.

    Parameters
    ----------
    symbols
        b_1, …, b_n.
    digits
        If given, the ends are `decimal.Decimal`, rounded outwards to this many decimals and
        proved in ball arithmetic. Otherwise they are floats, right up to rounding.
    map, partition, first_symbol
        As for `pmsym.CensoredOrbit`.
    """
    system = System(map, partition, first_symbol)
    likelihood = ExactLikelihood(system, as_symbols(symbols, system.alphabet))
    return admissible_ends(likelihood) if digits is None else certified_ends(likelihood, digits)
