"""An orbit's sites, y_0 to y_n, and the cell to which its symbol confines each."""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import inlined, kernel, larger, smaller
from pmsym.maps import Map
from pmsym.maps.compiled import BoundMap, CompiledMap, bind, branch_end, branch_of
from pmsym.maps.stepping import fill_residuals


class Cells(NamedTuple):
    """The cell of each site of an orbit: site i has the entry ``index[i]`` of the other fields.

    `branch` is −1 for a cell that covers several branches.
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
    """The cell and the noise of each site, written out for the samplers."""

    lower: Floats
    upper: Floats
    branch: Integers
    sigma: Floats

    @property
    def lap(self) -> Integers:
        """Another name for `branch`."""
        return self.branch


class Orbit(NamedTuple):
    """The states `y`, with all else that a move of them reads. A move changes them in place."""

    g: CompiledMap
    lags: Floats
    theta: Floats
    sites: Sites
    y: Floats


def hold(map: Map, theta: Floats, sites: Sites, y: Floats) -> Orbit:
    """Give an orbit as the kernels take it."""
    return Orbit(map.compiled, map.lags, theta, sites, y)


@inlined
def in_cell(f: BoundMap, sites: Sites, i: int, y: float) -> bool:
    """Tell whether `y` spells the symbol of site i."""
    branch = sites.branch[i]
    return (
        (sites.lower[i] <= y) & (y < sites.upper[i]) & ((branch < 0) | (branch == branch_of(f, y)))
    )


@inlined
def site_ends(f: BoundMap, sites: Sites, i: int, branch: int) -> tuple[float, float]:
    """Give the part of a site's cell that lies on one branch."""
    return (
        larger(sites.lower[i], branch_end(f, branch)),
        smaller(sites.upper[i], branch_end(f, branch + 1)),
    )


@kernel
def scaled_residuals(orbit: Orbit) -> Floats:
    """Give each step's residual in units of its σ, or infinity where a site is out of its cell."""
    g, lags, theta, sites, y = orbit
    f, scaled = bind(g, theta), np.zeros(len(y))
    fill_residuals(g, lags, theta, y, scaled[len(lags) + 1 :])
    for i in range(len(y)):
        scaled[i] = scaled[i] / sites.sigma[i] if in_cell(f, sites, i, y[i]) else math.inf
    return scaled


def choose_pivot(map: Map, theta: Floats, y: Floats) -> tuple[int, float]:
    """Give the site where a change of y_0 has grown most, and the log of that growth."""
    growth = np.cumsum(
        np.log(np.abs(np.append(1, map.values(theta, y[:-1], sloped=True))) + 1e-300)
    )
    return int(growth.argmax()), float(growth.max())
