"""The constraints that perfect symbols put on an orbit.

A *site* is one position in the orbit. A map of order d has d + n sites: its initial values, and one
for each symbol. A symbol censors its state to a *cell* of the partition, [lower, upper).
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import inlined, kernel, larger, smaller
from pmsym.maps import Map
from pmsym.maps.compiled import BoundMap, CompiledMap, bind, branch_end, branch_of
from pmsym.maps.stepping import fill_residuals


class Cells(NamedTuple):
    """A table of cells, and the row ``index[i]`` of it that holds each site i.

    `index` has shape (d + n,). `branch` is the branch of the map on which a cell lies, or −1 if it
    covers several.
    """

    index: Integers  # type: ignore[assignment]
    lower: Floats
    upper: Floats
    branch: Integers

    @property
    def lap(self) -> Integers:
        """Another name for `branch`."""
        return self.branch


class Sites(NamedTuple):
    """Each site's cell, and the σ of the step into it, as arrays of shape (d + n,)."""

    lower: Floats
    upper: Floats
    branch: Integers
    sigma: Floats

    @property
    def lap(self) -> Integers:
        """Another name for `branch`."""
        return self.branch


class Orbit(NamedTuple):
    """The states `y`, shape (d + n,), with all that an MCMC move reads to update them in place."""

    g: CompiledMap
    lags: Floats
    theta: Floats
    sites: Sites
    y: Floats


def hold(map: Map, theta: Floats, sites: Sites, y: Floats) -> Orbit:
    """Bundle the states with their model for the kernels. Nothing is copied."""
    return Orbit(map.compiled, map.lags, theta, sites, y)


@inlined
def in_cell(f: BoundMap, sites: Sites, i: int, y: float) -> bool:
    """Whether `y` lies in the cell of site i."""
    branch = sites.branch[i]
    return (
        (sites.lower[i] <= y) & (y < sites.upper[i]) & ((branch < 0) | (branch == branch_of(f, y)))
    )


@inlined
def site_ends(f: BoundMap, sites: Sites, i: int, branch: int) -> tuple[float, float]:
    """The ends of the part of site i's cell that lies on one branch."""
    return (
        larger(sites.lower[i], branch_end(f, branch)),
        smaller(sites.upper[i], branch_end(f, branch + 1)),
    )


@kernel
def scaled_residuals(orbit: Orbit) -> Floats:
    """Standardised residuals, shape (d + n,): 0 at an initial value, and infinite out of a cell."""
    g, lags, theta, sites, y = orbit
    f = bind(g, theta)
    scaled = np.zeros(len(y))
    fill_residuals(g, lags, theta, y, scaled[len(lags) + 1 :])
    for i in range(len(y)):
        scaled[i] = scaled[i] / sites.sigma[i] if in_cell(f, sites, i, y[i]) else math.inf
    return scaled


def choose_pivot(map: Map, theta: Floats, y: Floats) -> tuple[int, float]:
    """The site i that maximises log|∂y_i/∂y_0|, and that maximum."""
    slopes = np.append(1, map.values(theta, y[:-1], sloped=True))
    log_growth = np.cumsum(np.log(np.abs(slopes) + 1e-300))
    return int(log_growth.argmax()), float(log_growth.max())
