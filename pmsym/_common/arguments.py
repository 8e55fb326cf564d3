"""Checks of arguments that several entry points share."""

import numbers
from typing import Any

import numpy as np

from pmsym._common.typing import Floats

#: The least σ that the orbit samplers take, for a map of unit scale: 500 rounding errors.
FLOAT_SIGMA = 1e-13
#: The least σ of the backward filter, for a map of unit scale. Any less counts as this.
NEGLIGIBLE_SIGMA = 1e-10
#: From this σ up, for a map of unit scale, the noise-free likelihood is a poor guide to a chain.
STRONG_SIGMA = 2e-4


def whole_number(name: str, number: Any, least: int) -> int:
    """Give `number` as an int, or refuse it."""
    if isinstance(number, bool) or not isinstance(number, numbers.Integral) or int(number) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {number!r}.")
    return int(number)


def noise_levels(sigma: Any, n: int | None = None) -> Floats:
    """Give σ as one non-negative number or, if `n` is given, perhaps one for each step."""
    try:
        levels = np.asarray(sigma, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"sigma must be a number, such as 1e-8, not {sigma!r}.") from None
    if levels.ndim and levels.shape != (n,):
        each = f", or one for each of the {n} steps" if n else ""
        raise ValueError(f"sigma must be one number{each}, but it has shape {levels.shape}.")
    bad = levels[~(np.isfinite(levels) & (levels >= 0))]
    if bad.size:
        raise ValueError(
            f"sigma is the noise's standard deviation, so it cannot be {bad[0]:g}. "
            "Give a finite number that is not negative, such as 1e-8."
        )
    return levels


def resolvable_noise(sigma: Any, n: int, scale: float) -> Floats:
    """Give σ for a latent orbit, whose residuals float64 must be able to tell apart."""
    levels = noise_levels(sigma, n)
    if levels.min() < FLOAT_SIGMA * scale:
        raise ValueError(
            f"sigma = {levels.min():g} is below what float64 resolves along an orbit. Use at least "
            f"{FLOAT_SIGMA * scale:g}; for no noise at all, use pmsym.Itinerary or estimate with "
            "sigma=0 (--sigma 0)."
        )
    return levels


def one_number(name: str, number: Any) -> float:
    """Give a number, or an array that holds just one, as a float."""
    try:
        if isinstance(number, str):
            raise TypeError
        return float(np.asarray(number, dtype=float).item())
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, not {number!r}.") from None
