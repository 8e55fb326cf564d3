"""Checks of arguments that several entry points share."""

import numbers
from collections.abc import Mapping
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
    """Check that the argument `name` is an integer of at least `least`, and convert it to int."""
    if isinstance(number, bool) or not isinstance(number, numbers.Integral) or int(number) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {number!r}.")
    return int(number)


def noise_levels(sigma: Any, n: int | None = None) -> Floats:
    """Check σ, the sd of the dynamic noise: non-negative, of shape () or, given `n`, (n,)."""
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
    """Check σ as `noise_levels` does, and that float64 resolves residuals of that size."""
    levels = noise_levels(sigma, n)
    if levels.min() < FLOAT_SIGMA * scale:
        raise ValueError(
            f"sigma = {levels.min():g} is below what float64 resolves along an orbit. Use at least "
            f"{FLOAT_SIGMA * scale:g}; for no noise at all, use pmsym.Itinerary or estimate with "
            "sigma=0 (--sigma 0)."
        )
    return levels


def one_number(name: str, number: Any) -> float:
    """Convert a number, or an array that holds just one, to a float."""
    try:
        if isinstance(number, str):
            raise TypeError
        return float(np.asarray(number, dtype=float).item())
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, not {number!r}.") from None


def checked_range(what: str, ends: Any) -> tuple[float, float]:
    """Check that `ends` is a pair of finite, increasing numbers, and convert them to floats."""
    try:
        lower, upper = (float(end) for end in ends)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not -np.inf < lower < upper < np.inf:
        raise ValueError(f"{what} must be (lower, upper), finite and increasing, not {ends!r}.")
    return lower, upper


def checked_name(name: Any) -> str:
    """Check that a parameter can have this name in a trace and in a saved file."""
    reserved = "y y0 x x0 N N0 sigma flip_rate readout_noise cut symbols data chain draw step"
    if name in reserved.split():
        raise ValueError(f"Results use the name {name!r} already. Call the parameter otherwise.")
    if not isinstance(name, str) or not name.strip(" .") or "/" in name or not name.isprintable():
        raise ValueError(
            f"A parameter cannot be called {name!r}: a trace needs printable text without '/'. "
            "Call it otherwise."
        )
    return name


def checked_parameters(parameters: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Check a mapping from the parameters' names to their ranges, and convert it to a dict."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError("parameters must map each name to a range, such as {'r': (0, 1)}.")
    for name in parameters:
        checked_name(name)
    return {name: checked_range(f"The range of {name}", ends) for name, ends in parameters.items()}
