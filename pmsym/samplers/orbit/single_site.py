"""The paper's Gibbs sampler: single-site slice updates of the orbit, and θ's full conditional.

Each normal factor exp(−r²/2σ²) that involves y_i gets an auxiliary variable, as in Damien,
Wakefield and Walker's slice sampler. It is an exponential, truncated below at the squared residual
r², and it confines that residual to |r| < √(r² + 2σ²·E) for a standard exponential E. Given the
auxiliaries, y_i is uniform where every residual stays within its *radius*. That set is an interval
on each branch of the map that the cell covers.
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
def _slice_radius(step_residual: float, sigma: float, exponential: float) -> float:
    """√(r² + 2σ²·E): the bound that a step's auxiliary variable puts on its residual."""
    return math.sqrt(step_residual * step_residual + 2.0 * sigma * sigma * exponential)


@inlined
def _preimage(
    f: BoundMap, branch: int, image: float, radius: float, guess: float
) -> tuple[float, float]:
    """The interval of a branch that the map sends to within `radius` of `image`."""
    one = inverse(f, branch, image - radius, guess)
    other = inverse(f, branch, image + radius, guess)
    return (one, other) if one < other else (other, one)


@allocating
def _update_sites(
    f: BoundMap,
    lag_coefficients: Floats,
    sites: Sites,
    y: Floats,
    spacing: int,
    rng: np.random.Generator,
) -> None:
    """Slice-sample the sites 0, `spacing`, 2·`spacing`, ..., for any order and any cell."""
    order = len(lag_coefficients) + 1
    last = len(y) - 1
    # The start and the length of the slice's interval on each branch.
    intervals = np.empty((f.branches, 2))
    for i in range(0, len(y), spacing):
        # The residuals of the steps i and i + 2, ..., i + order are linear in y_i.
        lower, upper = -math.inf, math.inf
        for j in range(order + 1):
            if j == 1 or not order <= i + j <= last:
                continue
            step_residual = residual(f, lag_coefficients, y, i + j)
            radius = _slice_radius(step_residual, sites.sigma[i + j], rng.standard_exponential())
            coefficient = lag_coefficients[j - 2] if j else -1.0
            if coefficient != 0.0:
                centre = y[i] + step_residual / coefficient
                lower = max(lower, centre - radius / abs(coefficient))
                upper = min(upper, centre + radius / abs(coefficient))

        # That of step i + 1 depends on y_i through the map, and is zero where f(y_i) = image.
        image, radius = 0.0, math.inf
        if order <= i + 1 <= last:
            step_residual = residual(f, lag_coefficients, y, i + 1)
            image = value(f, y[i]) + step_residual
            radius = _slice_radius(step_residual, sites.sigma[i + 1], rng.standard_exponential())
        total_length = 0.0
        for branch in range(f.branches):
            intervals[branch, 1] = 0.0
            if sites.branch[i] < 0 or sites.branch[i] == branch:
                cell_lower, cell_upper = site_ends(f, sites, i, branch)
                left, right = _preimage(f, branch, image, radius, y[i])
                start = max(lower, cell_lower, left)
                intervals[branch, 0] = start
                intervals[branch, 1] = max(min(upper, cell_upper, right) - start, 0.0)
                total_length += intervals[branch, 1]

        # Draw uniformly from the union of the intervals.
        offset = total_length * rng.random()
        for branch in range(f.branches):
            candidate = intervals[branch, 0] + offset
            if 0.0 <= offset < intervals[branch, 1] and in_cell(f, sites, i, candidate):
                y[i] = candidate
            offset -= intervals[branch, 1]


@helper
def _update_colour(
    f: BoundMap,
    states: Floats,
    neighbours: Floats,
    cells: Floats,
    streams: Integers,
    work: Floats,
    count: int,
) -> None:
    """Slice-sample `count` inner sites of one parity, as half of a red-black Gibbs sweep.

    ``states[j]`` lies between ``neighbours[j]`` and ``neighbours[j + 1]``. Given those, the states
    are independent, so the loops vectorise. `cells` has a column for each site, and five rows: the
    cell's lower end, its upper end, its branch, and the σ of the steps into and out of the site.
    """
    stream_a, stream_b = streams[:count], streams[len(streams) // 2 :]
    cell_lower, cell_upper, branches = cells[0], cells[1], cells[2]
    sigma_in, sigma_out = cells[3], cells[4]
    uniforms, exponentials_in, exponentials_out = work[:count], work[count:], work[2 * count :]
    # Three short loops keep the processor fuller than one long chain of dependent steps.
    for j in range(count):
        exponentials_in[j], a, b = next_uniform(stream_a[j], stream_b[j])
        exponentials_out[j], a, b = next_uniform(a, b)
        uniforms[j], stream_a[j], stream_b[j] = next_uniform(a, b)
    # `exponentials_out` follows `exponentials_in` in memory, so this loop transforms both.
    for j in range(2 * count):
        exponentials_in[j] = -vector_log(exponentials_in[j])
    for j in range(count):
        old = states[j]
        mean = value(f, neighbours[j])
        successor = neighbours[j + 1]
        radius_in = _slice_radius(old - mean, sigma_in[j], exponentials_in[j])
        radius_out = _slice_radius(successor - value(f, old), sigma_out[j], exponentials_out[j])
        branch: Any = np.int32(branches[j])  # Every vector unit converts a float to 32 bits.
        lower = larger(mean - radius_in, cell_lower[j])
        upper = smaller(mean + radius_in, cell_upper[j])
        if inverts_quickly(f):
            left, right = _preimage(f, branch, successor, radius_out, old)
            lower, upper = larger(lower, left), smaller(upper, right)
            new = lower + uniforms[j] * (upper - lower)
        else:
            # Neal's shrinkage gives the same uniform draw, in a few evaluations of the map.
            lower = larger(lower, branch_end(f, branch))
            upper = smaller(upper, branch_end(f, branch + 1))
            new = lower + uniforms[j] * (upper - lower)
            while (
                lower < new < upper and not abs(successor - value_on(f, new, branch)) < radius_out
            ):
                lower, upper = (new, upper) if new < old else (lower, new)
                uniform, stream_a[j], stream_b[j] = next_uniform(stream_a[j], stream_b[j])
                new = lower + uniform * (upper - lower)
        states[j] = new if (lower < new) & (new < upper) else old


@kernel
def sweep(orbit: Orbit, sweeps: int, rng: np.random.Generator) -> None:
    """Slice-sample every site of the orbit `sweeps` times, in place."""
    g, lags, theta, sites, y = orbit
    f = bind(g, theta)
    lag_coefficients = lag_weights(lags, theta)
    n = len(y) - 1
    # The vector loop takes each site on one branch; a cell with several needs the general one.
    needs_general_loop = len(lags) > 0 or n < 2
    for i in range(1, n):
        needs_general_loop |= sites.branch[i] < 0
    if needs_general_loop:
        for _ in range(sweeps):
            _update_sites(f, lag_coefficients, sites, y, 1, rng)
        return

    # Even and odd sites are laid out apart: vector code is slow to gather every other value.
    colours = np.empty((2, n // 2 + 1))
    for i in range(n + 1):
        colours[i & 1, i >> 1] = y[i]
    cells = np.empty((2, 5, n // 2))
    for i in range(n - 1):
        cells[i & 1, 0, i >> 1] = sites.lower[i + 1]
        cells[i & 1, 1, i >> 1] = sites.upper[i + 1]
        cells[i & 1, 2, i >> 1] = sites.branch[i + 1]
        cells[i & 1, 3, i >> 1] = sites.sigma[i + 1]
        cells[i & 1, 4, i >> 1] = sites.sigma[i + 2]
    even, odd = colours[0], colours[1]
    streams = new_streams(n // 2, rng)
    work = np.empty(3 * (n // 2))
    for _ in range(sweeps):
        _update_colour(f, odd, even, cells[0], streams, work, n // 2)
        _update_colour(f, even[1:], odd, cells[1], streams, work, (n - 1) // 2)
        # The two end sites take the general update, which reads their neighbours from `y`.
        y[1], y[n - 1] = odd[0], colours[(n - 1) & 1, (n - 1) >> 1]
        _update_sites(f, lag_coefficients, sites, y, n, rng)
        even[0], colours[n & 1, n >> 1] = y[0], y[n]
    for i in range(n + 1):
        y[i] = colours[i & 1, i >> 1]


@kernel
def conditional(orbit: Orbit, k: int) -> tuple[float, float]:
    """Mean and precision of θ_k's normal full conditional, under a flat prior.

    The map must be affine in θ. Then this is a linear regression on b_i = ∂g(θ, y_{i−1})/∂θ_k, with
    the precision Σ b_i²/σ_i², and the mean θ_k + Σ b_i·r_i/σ_i² over that, for the residuals r_i.
    """
    g, lags, theta, sites, y = orbit
    shifted = theta.copy()
    shifted[k] += 1.0
    f, lag_coefficients = bind(g, theta), lag_weights(lags, theta)
    h, shifted_coefficients = bind(g, shifted), lag_weights(lags, shifted)
    score, precision = 0.0, 0.0
    for i in range(len(lags) + 1, len(y)):
        mean = predict(f, lag_coefficients, y, i)
        regressor = (predict(h, shifted_coefficients, y, i) - mean) / sites.sigma[i]
        score += regressor * (y[i] - mean) / sites.sigma[i]
        precision += regressor * regressor
    return theta[k] + score / precision, precision
