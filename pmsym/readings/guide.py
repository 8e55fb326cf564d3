"""A normal approximation to what each datum says of its own state, for any observation model.

The *guide* of datum i is a centre c_i and a precision w_i, such that p(z_i | y) is about
N(c_i; y, 1/w_i) as a function of y. A missing datum has w_i = 0. The whitening of a `StateSpace`
and the proposals of the particle filter rest on it, and both correct for its error.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pmsym._common import Floats
from pmsym.readings.base import Located, Parameters, Reading


class Guide(NamedTuple):
    """The centres and the precisions, in the working coordinate; each of shape (..., n)."""

    centres: Any
    precisions: Any


def filled(data: Floats) -> Floats:
    """The data with each gap bridged by a straight line."""
    known, steps = ~np.isnan(data), np.arange(len(data))
    return np.interp(steps, steps[known], data[known])


def guide_of_draws(reading: Reading, at: Mapping[str, Floats], data: Floats, log: bool) -> Guide:
    """The guide for each draw, of shape (draws, n). Each parameter has shape (draws, 1 or n)."""
    if np.isnan(data).all():
        return Guide(np.zeros((1, len(data))), np.zeros((1, len(data))))
    located = reading.locate(at, filled(data), log, np)
    if located is None:
        typical = {name: float(np.median(values)) for name, values in at.items()}
        located = search_grid(reading, typical, filled(data), log)
    return Guide(*np.broadcast_arrays(located.centre, ~np.isnan(data) / located.variance))


def search_grid(reading: Reading, at: dict[str, float], data: Floats, log: bool) -> Located:
    """Find the peak of each datum's likelihood on a grid, and its width half a nat below that."""
    logs = np.linspace(-12, 7, 400) + math.log(np.abs(data).max() or 1.0)
    grid = logs if log else np.concatenate([-np.exp(logs[::-2]), np.exp(logs)])
    with np.errstate(all="ignore"):
        log_densities = reading.log_density(
            Parameters(np.empty(0), 0.0, at), data[:, None], np.exp(grid) if log else grid
        )
    log_densities = np.nan_to_num(log_densities, nan=-np.inf)
    near_peak = log_densities >= log_densities.max(axis=1, keepdims=True) - 0.5
    return Located(grid[log_densities.argmax(axis=1)], (near_peak @ np.gradient(grid) / 2) ** 2)
