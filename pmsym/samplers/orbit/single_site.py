"""The paper's single-site updates: slice updates of the orbit, and θ's normal equations.

Each normal factor that holds y_i gets an exponential auxiliary, truncated below at its squared
residual. Given those, y_i is uniform where every residual stays inside its radius: an interval
on each branch that the cell covers.
"""

import math
from typing import Any

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, helper, inlined, kernel, larger, smaller
from pmsym._compat.vectors import vector_log
from pmsym.maps.compiled import (
    BoundMap,
    bind,
    branch_end,
    inverse,
    inverts_quickly,
    value,
    value_on,
)
from pmsym.maps.stepping import lag_weights, predict, residual
from pmsym.samplers.orbit.variates import new_streams, next_uniform
from pmsym.system.sites import Orbit, Sites, in_cell, site_ends


@inlined
def _radius(miss: float, sigma: float, exponential: float) -> float:
    return math.sqrt(miss * miss + 2.0 * sigma * sigma * exponential)


@inlined
def _preimage(
    f: BoundMap, branch: int, level: float, radius: float, y: float
) -> tuple[float, float]:
    one = inverse(f, branch, level - radius, y)
    other = inverse(f, branch, level + radius, y)
    return (one, other) if one < other else (other, one)


@allocating
def _update_sites(
    f: BoundMap, weights: Floats, sites: Sites, y: Floats, stride: int, rng: np.random.Generator
) -> None:
    """Update every `stride`-th site, for any order and any cell."""
    order, last = len(weights) + 1, len(y) - 1
    pieces = np.empty((f.branches, 2))
    for i in range(0, len(y), stride):
        lower, upper = -math.inf, math.inf
        for j in range(order + 1):
            if j == 1 or not order <= i + j <= last:
                continue
            miss = residual(f, weights, y, i + j)
            radius = _radius(miss, sites.sigma[i + j], rng.standard_exponential())
            weight = weights[j - 2] if j else -1.0
            if weight != 0.0:
                centre = y[i] + miss / weight
                lower = max(lower, centre - radius / abs(weight))
                upper = min(upper, centre + radius / abs(weight))

        level, radius, total = 0.0, math.inf, 0.0
        if order <= i + 1 <= last:
            miss = residual(f, weights, y, i + 1)
            level = value(f, y[i]) + miss
            radius = _radius(miss, sites.sigma[i + 1], rng.standard_exponential())
        for branch in range(f.branches):
            pieces[branch, 1] = 0.0
            if sites.branch[i] < 0 or sites.branch[i] == branch:
                floor, ceiling = site_ends(f, sites, i, branch)
                left, right = _preimage(f, branch, level, radius, y[i])
                pieces[branch, 0] = max(lower, floor, left)
                pieces[branch, 1] = max(min(upper, ceiling, right) - pieces[branch, 0], 0.0)
                total += pieces[branch, 1]

        offset = total * rng.random()
        for branch in range(f.branches):
            if 0.0 <= offset < pieces[branch, 1] and in_cell(
                f, sites, i, pieces[branch, 0] + offset
            ):
                y[i] = pieces[branch, 0] + offset
            offset -= pieces[branch, 1]


@helper
def _update_colour(
    f: BoundMap,
    own: Floats,
    around: Floats,
    cells: Floats,
    streams: Integers,
    work: Floats,
    count: int,
) -> None:
    """Update every other inner site. These are independent, given their neighbours `around`."""
    words, others = streams[:count], streams[len(streams) // 2 :]
    floors, ceilings, branches, into, onward = cells[0], cells[1], cells[2], cells[3], cells[4]
    positions, before, after = work[:count], work[count:], work[2 * count :]
    # Three short loops keep the processor fuller than one long chain of dependent steps.
    for j in range(count):
        before[j], a, b = next_uniform(words[j], others[j])
        after[j], a, b = next_uniform(a, b)
        positions[j], words[j], others[j] = next_uniform(a, b)
    for j in range(2 * count):
        before[j] = -vector_log(before[j])
    for j in range(count):
        old, mean, level = own[j], value(f, around[j]), around[j + 1]
        reach = _radius(old - mean, into[j], before[j])
        radius = _radius(level - value(f, old), onward[j], after[j])
        branch: Any = np.int32(branches[j])  # Every vector unit converts a float to 32 bits.
        lower, upper = larger(mean - reach, floors[j]), smaller(mean + reach, ceilings[j])
        if inverts_quickly(f):
            left, right = _preimage(f, branch, level, radius, old)
            lower, upper = larger(lower, left), smaller(upper, right)
            new = lower + positions[j] * (upper - lower)
        else:
            # Shrinking onto an interval gives the same uniform draw, in a few values of the map.
            lower = larger(lower, branch_end(f, branch))
            upper = smaller(upper, branch_end(f, branch + 1))
            new = lower + positions[j] * (upper - lower)
            while lower < new < upper and not abs(level - value_on(f, new, branch)) < radius:
                lower, upper = (new, upper) if new < old else (lower, new)
                position, words[j], others[j] = next_uniform(words[j], others[j])
                new = lower + position * (upper - lower)
        own[j] = new if (lower < new) & (new < upper) else old


@kernel
def sweep(orbit: Orbit, sweeps: int, rng: np.random.Generator) -> None:
    """Update every site of the orbit `sweeps` times, in place."""
    g, lags, theta, sites, y = orbit
    f, weights, n = bind(g, theta), lag_weights(lags, theta), len(y) - 1
    # The vector loop takes each site on one branch; a cell with several needs the general one.
    general = len(lags) > 0 or n < 2
    for i in range(1, n):
        general |= sites.branch[i] < 0
    if general:
        for _ in range(sweeps):
            _update_sites(f, weights, sites, y, 1, rng)
        return
    # Even and odd sites are laid out apart: vector code is slow to gather every other value.
    colours, cells = np.empty((2, n // 2 + 1)), np.empty((2, 5, n // 2))
    for i in range(n + 1):
        colours[i & 1, i >> 1] = y[i]
    for i in range(n - 1):
        cells[i & 1, 0, i >> 1], cells[i & 1, 1, i >> 1] = sites.lower[i + 1], sites.upper[i + 1]
        cells[i & 1, 3, i >> 1], cells[i & 1, 4, i >> 1] = sites.sigma[i + 1], sites.sigma[i + 2]
        cells[i & 1, 2, i >> 1] = sites.branch[i + 1]
    even, odd, streams = colours[0], colours[1], new_streams(n // 2, rng)
    work = np.empty(3 * (n // 2))
    for _ in range(sweeps):
        _update_colour(f, odd, even, cells[0], streams, work, n // 2)
        _update_colour(f, even[1:], odd, cells[1], streams, work, (n - 1) // 2)
        y[1], y[n - 1] = odd[0], colours[(n - 1) & 1, (n - 1) >> 1]
        _update_sites(f, weights, sites, y, n, rng)
        even[0], colours[n & 1, n >> 1] = y[0], y[n]
    for i in range(n + 1):
        y[i] = colours[i & 1, i >> 1]


@kernel
def conditional(orbit: Orbit, k: int) -> tuple[float, float]:
    """Give the mean and the precision of θ_k given the rest, for a map that is affine in θ."""
    g, lags, theta, sites, y = orbit
    shifted = theta.copy()
    shifted[k] += 1.0
    f, weights = bind(g, theta), lag_weights(lags, theta)
    h, shifted_weights = bind(g, shifted), lag_weights(lags, shifted)
    pull, precision = 0.0, 0.0
    for i in range(len(lags) + 1, len(y)):
        mean = predict(f, weights, y, i)
        basis = (predict(h, shifted_weights, y, i) - mean) / sites.sigma[i]
        pull += basis * (y[i] - mean) / sites.sigma[i]
        precision += basis * basis
    return theta[k] + pull / precision, precision
