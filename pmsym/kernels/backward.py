"""Moves that carry the orbit along, by holding its residuals instead of its values.

Given the residuals r_i = y_i − g(y_{i−1}) and one value, the *pivot*, the orbit follows:
backwards through the inverse branches before the pivot, and forwards through g after it. Each
backward step brings the factor 1/|g′| into the density. A *pinned* site keeps its value
instead, and the residual that then has to give way brings its normal density.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._jit import helper, inlined, kernel
from pmsym._typing import Booleans, Floats, Integers
from pmsym.kernels.pullback import site_ends
from pmsym.kernels.sweep import in_cell, sweep
from pmsym.kernels.warp import MOST_PROPOSALS, Warp, from_cube, next_proposal, to_cube
from pmsym.maps import Sites
from pmsym.maps.forms import Form, Row, bind, inverse, lap_end, lap_of, slope, span, value

# What the moves count. EVALUATIONS and JUMP have a second entry for the moves with pins.
BLOCKS, ACCEPTED, EVALUATIONS, JUMP, COUNTERS = 0, 1, 2, 4, 6


class Frames(NamedTuple):
    """A pool of pivots, each with its pinned sites, and the tuned sizes of the moves."""

    pivots: Integers
    pins: Booleans
    block: int


@kernel
def choose_frame(form: Form, theta: Floats, sites: Sites, y: Floats, pins: Booleans) -> int:
    """Mark the sites near a turning point in `pins`, and give the pivot that suits this orbit.

    The pivot is where a change of y_0 has grown most, so changes shrink on both sides of it.
    """
    p = bind(form, theta)
    pivot, growth, most = 0, 0.0, 0.0
    for i in range(len(y) - 1):
        growth += math.log(abs(slope(form, p, y[i])) + 1e-300)
        if growth > most:
            pivot, most = i + 1, growth
        lap = lap_of(form, p, y[i])
        pins[i] = False
        for j in range(max(lap, 1), min(lap + 2, form.laps)):
            drop = value(form, p, y[i]) - value(form, p, lap_end(form, p, j))
            pins[i] |= abs(drop) < 2.0 * sites.sigma[i + 1]
    return pivot


@inlined
def _give_way(old: float, new: float, sigma: float) -> float:
    return 0.5 * (old - new) * (old + new) / (sigma * sigma)


@inlined
def _step_back(
    form: Form, p: Row, lap: int, level: float, old: float, floor: float, ceiling: float
) -> tuple[float, bool]:
    """Give the point of a lap that g sends to `level`, and whether the cell holds one.

    It takes the cell's ends and not the sites, whose reference counts would triple its cost.
    """
    least, greatest = span(form, p, lap)
    y = inverse(form, p, lap, level, old)
    return y, (least < level) & (level < greatest) & (floor <= y) & (y < ceiling)


@inlined
def _multiply(
    log_ratio: float, above: float, below: float, old: float, new: float
) -> tuple[float, float, float]:
    """Multiply a ratio by |old/new|, taking a logarithm only when a product nears overflow."""
    above, below = above * abs(old), below * abs(new)
    if 1e-100 < above < 1e100 and 1e-100 < below < 1e100:
        return log_ratio, above, below
    return log_ratio + math.log(above / below), 1.0, 1.0


@kernel
def carry(
    form: Form,
    theta: Floats,
    proposal: Floats,
    sites: Sites,
    y: Floats,
    pivot: int,
    pins: Booleans,
    use_pins: bool,
    new: Floats,
) -> float:
    """Write into `new` the orbit that `y` becomes under `proposal`; give the log density ratio."""
    p, q = bind(form, theta), bind(form, proposal)
    new[pivot] = y[pivot]
    if not in_cell(form, q, sites, pivot, y[pivot]):
        return -math.inf
    log_ratio, above, below, current = 0.0, 1.0, 1.0, y[pivot]
    for i in range(pivot - 1, -1, -1):
        residual = y[i + 1] - value(form, p, y[i])
        if use_pins and pins[i]:
            if not in_cell(form, q, sites, i, y[i]):
                return -math.inf
            log_ratio += _give_way(residual, current - value(form, q, y[i]), sites.sigma[i + 1])
            current = y[i]
        else:
            lap = sites.lap[i] if i else lap_of(form, p, y[0])
            current, found = _step_back(
                form, q, lap, current - residual, y[i], sites.lower[i], sites.upper[i]
            )
            if not found:
                return -math.inf
            slopes = slope(form, p, y[i]), slope(form, q, current)
            log_ratio, above, below = _multiply(log_ratio, above, below, slopes[0], slopes[1])
        new[i] = current
    for i in range(pivot + 1, len(y)):
        residual, mean = y[i] - value(form, p, y[i - 1]), value(form, q, new[i - 1])
        new[i] = mean + residual
        if use_pins and pins[i]:
            new[i] = y[i]
            log_ratio += _give_way(residual, y[i] - mean, sites.sigma[i])
        if not in_cell(form, q, sites, i, new[i]):
            return -math.inf
    return log_ratio + math.log(above / below)


@helper
def _ripple(
    form: Form,
    p: Row,
    sites: Sites,
    y: Floats,
    new: Floats,
    start: int,
    direction: int,
    fresh: int,
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Spread a change from ``new[start]`` in one direction, redrawing the first `fresh` residuals.

    It ends where the two orbits come within `tolerance` times σ, and the next residual takes up
    the rest. That rule treats old and new alike, so the move stays reversible.

    Returns the log of the acceptance ratio, and the last site that changed.
    """
    i, end, current = start, (0 if direction < 0 else len(y) - 1), new[start]
    log_ratio, above, below = 0.0, 1.0, 1.0
    while i != end:
        j = i + direction
        sigma = sites.sigma[max(i, j)]
        residual = y[max(i, j)] - value(form, p, y[min(i, j)])
        if abs(i - start) < fresh:
            residual = sigma * rng.standard_normal()
        elif abs(current - y[i]) <= tolerance * sigma:
            moved = current - value(form, p, y[j]) if j < i else y[j] - value(form, p, current)
            log_ratio += _give_way(residual, moved, sigma)
            break
        if direction > 0:
            current = value(form, p, current) + residual
            if not in_cell(form, p, sites, j, current):
                return -math.inf, j
        else:
            lap = sites.lap[j] if j else lap_of(form, p, y[0])
            current, found = _step_back(
                form, p, lap, current - residual, y[j], sites.lower[j], sites.upper[j]
            )
            if not found:
                return -math.inf, j
            slopes = slope(form, p, y[j]), slope(form, p, current)
            log_ratio, above, below = _multiply(log_ratio, above, below, slopes[0], slopes[1])
        new[j] = current
        i = j
    return log_ratio + math.log(above / below), i


@helper
def _keep(y: Floats, new: Floats, one: int, other: int) -> None:
    for i in range(min(one, other), max(one, other) + 1):
        y[i] = new[i]


@helper
def _move_pivot(
    form: Form, p: Row, sites: Sites, y: Floats, new: Floats, pivot: int, rng: np.random.Generator
) -> None:
    """Slice-sample the pivot's value over its lap, with every residual held."""
    lower, upper = site_ends(form, p, sites, pivot, lap_of(form, p, y[pivot]))
    width = 4.0 * (abs(sites.lower[0]) + abs(sites.upper[0]))
    left = y[pivot] - width * rng.random()
    lower, upper = max(lower, left), min(upper, left + width)
    level = -rng.standard_exponential()
    for _ in range(MOST_PROPOSALS):
        new[pivot] = lower + rng.random() * (upper - lower)
        ahead, last = _ripple(form, p, sites, y, new, pivot, 1, 0, 1e-6, rng)
        if ahead > -math.inf and in_cell(form, p, sites, pivot, new[pivot]):
            behind, first = _ripple(form, p, sites, y, new, pivot, -1, 0, 1e-6, rng)
            if ahead + behind > level:
                _keep(y, new, first, last)
                return
        if new[pivot] < y[pivot]:
            lower = new[pivot]
        else:
            upper = new[pivot]


@helper
def _move_pin(
    form: Form, p: Row, sites: Sites, y: Floats, new: Floats, i: int, rng: np.random.Generator
) -> None:
    """Move a site near a turning point, and its past with it. The next residual gives way."""
    sigma = sites.sigma[i + 1]
    new[i] = y[i] + math.sqrt(sigma) * rng.standard_normal() * rng.random()
    if not in_cell(form, p, sites, i, new[i]):
        return
    log_ratio, first = _ripple(form, p, sites, y, new, i, -1, 0, 0.2, rng)
    log_ratio += _give_way(
        y[i + 1] - value(form, p, y[i]), y[i + 1] - value(form, p, new[i]), sigma
    )
    if log_ratio > -rng.standard_exponential():
        _keep(y, new, first, i)


@helper
def _switch_branch(form: Form, p: Row, sites: Sites, y: Floats, rng: np.random.Generator) -> None:
    """Draw y_0 among the preimages of g(y_0), each in proportion to 1/|g′|."""
    level, total, old = value(form, p, y[0]), 0.0, y[0]
    for lap in range(form.laps):
        candidate, found = _step_back(form, p, lap, level, old, sites.lower[0], sites.upper[0])
        if found:
            weight = 1.0 / abs(slope(form, p, candidate))
            total += weight
            if rng.random() * total < weight:
                y[0] = candidate


@kernel
def refresh(
    form: Form,
    theta: Floats,
    sites: Sites,
    y: Floats,
    frames: Frames,
    frame: int,
    counters: Floats,
    rng: np.random.Generator,
) -> None:
    """Update the whole orbit at a fixed θ, in place: blocks, pins, the pivot, and one sweep."""
    p, new, pivot = bind(form, theta), np.empty(len(y)), frames.pivots[frame]
    for direction in range(-1, 2, 2):
        start, end = pivot, (0 if direction < 0 else len(y) - 1)
        while start != end:
            fresh = min(1 + int(2 * frames.block * rng.random()), abs(end - start))
            new[start] = y[start]
            log_ratio, last = _ripple(form, p, sites, y, new, start, direction, fresh, 0.2, rng)
            counters[BLOCKS] += 1
            if log_ratio > -rng.standard_exponential():
                counters[ACCEPTED] += 1
                _keep(y, new, start, last)
            start += direction * fresh
    for i in range(pivot):
        if frames.pins[frame, i]:
            _move_pin(form, p, sites, y, new, i, rng)
    _move_pivot(form, p, sites, y, new, pivot, rng)
    if sites.lap[0] < 0:
        _switch_branch(form, p, sites, y, rng)
    # A literal 1 would have numba compile the sweep a second time.
    sweep(form, np.empty((0, len(theta))), theta, sites, y, min(len(y), 1), rng)


@kernel
def run_cycles(
    form: Form,
    theta: Floats,
    bounds: Floats,
    sites: Sites,
    y: Floats,
    frames: Frames,
    warp: Warp,
    pin_rate: float,
    path: Floats,
    counters: Floats,
    rng: np.random.Generator,
) -> None:
    """Alternate `refresh` with slice updates of a θ that is uniform within `bounds`.

    `theta` and `y` change in place, and each line of `path` receives θ after one cycle.
    """
    size = len(theta)
    new, proposal, box = np.empty(len(y)), np.empty(size), np.empty((2, size))
    current, u = np.empty(size), np.empty(size)
    for cycle in range(len(path)):
        frame = int(rng.random() * len(frames.pivots))
        refresh(form, theta, sites, y, frames, frame, counters, rng)
        pivot, pins, use_pins = frames.pivots[frame], frames.pins[frame], rng.random() < pin_rate
        level = to_cube(warp, theta, current) - rng.standard_exponential()
        for k in range(size):
            box[0, k], box[1, k], u[k] = 0.0, 1.0, math.nan
        for _ in range(MOST_PROPOSALS):
            next_proposal(box, current, u, rng)
            height = from_cube(warp, u, proposal)
            counters[EVALUATIONS + use_pins] += 1
            for k in range(size):
                if not bounds[0, k] < proposal[k] < bounds[1, k]:
                    height = -math.inf
            if height > -math.inf:
                height += carry(form, theta, proposal, sites, y, pivot, pins, use_pins, new)
            if height > level:
                _keep(y, new, 0, len(y) - 1)
                for k in range(size):
                    theta[k] = proposal[k]
                    counters[JUMP + use_pins] += (u[k] - current[k]) ** 2
                break
        for k in range(size):
            path[cycle, k] = theta[k]
