"""A move of θ that carries the orbit to several proposals at once, and picks one.

A backward pass waits on its square root at every site, so further proposals, in the lanes of a
vector, cost little more than one. They are drawn one from each stratum of the pseudo-target but the
present point's. The points are then laid round a circle in the order of θ, each with an arc as long
as its weight, and the chain jumps about half way round. Successive draws so fall on different sides
of the posterior, and their mean is better than that of independent ones, in the tails too.
"""

import math
from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper, inlined, method
from pmsym.maps.compiled import (
    LANES,
    BoundMap,
    CompiledMap,
    at_lane,
    branch_of,
    lane_inverse,
    slope,
    span,
    start_lanes,
    tabulate,
    value,
)
from pmsym.samplers.orbit.boundaries import CUT, FOLD, is_near, noise_of, place
from pmsym.samplers.quantile_slice import PseudoTarget, from_cube, to_cube
from pmsym.system.sites import Sites, in_cell, site_ends

# The lines of a state, as offsets: those of `start_lanes`, then the ratio's logarithm and its
# factor. A lane whose orbit has left its cells holds NaN.
_NOW, _LOG, _FACTOR, STATE = 0, 4 * LANES, 5 * LANES, 6 * LANES
#: A jump goes at least this share of the way round, in either direction.
_NEAREST = 0.25
allows = method("allows")


@inlined
def _fold_factors(state: Floats, lanes: int) -> None:
    for lane in range(lanes):
        state[_LOG + lane] -= math.log(state[_FACTOR + lane])
        state[_FACTOR + lane] = 1.0


@inlined
def _forwards(
    f: BoundMap, table: Floats, sites: Sites, y: Floats, i: int, state: Floats, line: Floats
) -> None:
    """Take each lane from site i − 1 to site i, and write it into `line`."""
    g, sigma, branch = f.g, sites.sigma[i], sites.branch[i]
    lower, upper = site_ends(f, sites, i, branch)
    noise, was, before = noise_of(CUT, y[i], value(f, y[i - 1]), lower, upper, sigma)
    for lane in range(len(line)):
        if state[_NOW + lane] == state[_NOW + lane]:
            h = at_lane(g, table, lane)
            lower, upper = site_ends(h, sites, i, branch)
            mean = value(h, state[_NOW + lane])
            moved, now, after = place(CUT, noise, mean, lower, upper, sigma)
            state[_NOW + lane] = line[lane] = moved if lower <= moved < upper else math.nan
            state[_LOG + lane] += now - was
            state[_FACTOR + lane] *= before / after


@inlined
def _backwards(
    f: BoundMap,
    table: Floats,
    sites: Sites,
    y: Floats,
    i: int,
    state: Floats,
    line: Floats,
    near: bool,
) -> bool:
    """Take each lane from site i + 1 to site i, and write it into `line`.

    `near` says that some lane may be near a fold. Returns the same for the next step.
    """
    g, old, sigma, floor, ceiling = f.g, y[i], sites.sigma[i + 1], sites.lower[i], sites.upper[i]
    branch, lanes = sites.branch[i] if i else branch_of(f, old), min(len(line), LANES)
    least, greatest = span(f, branch)
    noise, was, before = noise_of(FOLD, value(f, old), y[i + 1], least, greatest, sigma)
    if near or is_near(y[i + 1], least, greatest, sigma):
        for lane in range(lanes):
            least, greatest = span(at_lane(g, table, lane), branch)
            level, now, after = place(FOLD, noise, state[_NOW + lane], least, greatest, sigma)
            state[_NOW + lane] = level
            state[_LOG + lane] += now - was
            state[_FACTOR + lane] /= after
        noise = 0.0
    start_lanes(g, table, branch, state, lanes, noise, old)
    scale, near = before / abs(slope(f, old)), i < 2
    next_branch, next_sigma = sites.branch[max(i - 1, 1)], sites.sigma[i]
    for lane in range(lanes):
        h, level = at_lane(g, table, lane), state[_NOW + lane] + noise
        moved, steepness = lane_inverse(h, branch, level, state, lane)
        least, greatest = span(h, branch)
        found = (least < level) & (level < greatest) & (floor <= moved) & (moved < ceiling)
        state[_NOW + lane] = line[lane] = moved = moved if found else math.nan
        state[_FACTOR + lane] *= abs(steepness) * scale
        least, greatest = span(h, next_branch)
        near |= is_near(moved, least, greatest, next_sigma)
    return near


@helper
def carry_lanes(
    g: CompiledMap, table: Floats, sites: Sites, y: Floats, pivot: int, new: Floats, state: Floats
) -> None:
    """Do as `noncentred.carry`, from the table's last row to each other one.

    Each orbit is a column of `new`, and the log ratios are left at the start of `state`.
    """
    lanes = new.shape[1]
    f, near = at_lane(g, table, lanes), lanes > 0
    for lane in range(lanes):
        state[_LOG + lane], state[_FACTOR + lane], new[pivot, lane] = 0.0, 1.0, y[pivot]
        if not in_cell(at_lane(g, table, lane), sites, pivot, y[pivot]):
            state[_LOG + lane] = math.nan
    for forwards in range(2):
        for lane in range(lanes):
            state[_NOW + lane] = y[pivot] + 0.0 * state[_LOG + lane]
        for step in range(1, len(y) - pivot if forwards else pivot + 1):
            i = pivot + step if forwards else pivot - step
            if forwards:
                _forwards(f, table, sites, y, i, state, new[i])
            else:
                near = _backwards(f, table, sites, y, i, state, new[i], near)
            if not step & 127:
                _fold_factors(state, lanes)
        _fold_factors(state, lanes)
        for lane in range(lanes):
            state[_LOG + lane] += 0.0 * state[_NOW + lane]
    for lane in range(lanes):
        state[lane] = state[_LOG + lane] if abs(state[_LOG + lane]) < math.inf else -math.inf


@allocating
def try_several(target: Any, pseudo_target: PseudoTarget, rng: np.random.Generator) -> bool:
    """Update θ and the orbit of a `UniformPriorTarget` in place; tell whether they moved."""
    g, _, x, sites, y = target.orbit
    lanes, size = target.orbits.shape[1], len(x)
    thetas, u = np.empty((lanes + 1, size)), np.empty(size)
    weights, ratios = np.empty(lanes), np.empty(STATE)
    present = to_cube(pseudo_target, x, u)
    own = min(int(u[0] * (lanes + 1)), lanes)
    for lane in range(lanes + 1):
        inside = lane < lanes
        if inside:
            for k in range(size):
                u[k] = rng.random()
            u[0] = (u[0] + lane + (lane >= own)) / (lanes + 1)
            weights[lane] = from_cube(pseudo_target, u, thetas[lane]) - present
            inside = allows(target, thetas[lane])
            if not inside:
                weights[lane] = -math.inf
        for k in range(0 if inside else size):
            thetas[lane, k] = x[k]
    carry_lanes(g, tabulate(g, thetas), sites, y, target.pivots[0], target.orbits, ratios)
    top, total = 0.0, 0.0
    for lane in range(lanes):
        top = max(top, weights[lane] + ratios[lane])
    for lane in range(lanes):
        weights[lane] = math.exp(weights[lane] + ratios[lane] - top)
        total += weights[lane]
    # The circle is cut at the present point's arc, whose far end is the origin.
    arc, chosen = math.exp(-top), -1
    rest = (total + arc) * (_NEAREST + (1 - 2 * _NEAREST) * rng.random()) - arc * rng.random()
    for k in range(lanes):
        lane = (own + k) % lanes
        chosen = lane if 0.0 <= rest < weights[lane] else chosen
        rest -= weights[lane]
    if chosen < 0:
        return False
    for k in range(size):
        x[k] = thetas[chosen, k]
    for i in range(len(y)):
        y[i] = target.orbits[i, chosen]
    return True
