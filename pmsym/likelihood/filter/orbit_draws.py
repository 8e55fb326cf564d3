"""Draws of the orbit, from the pieces that the backward filter kept.

Going forwards, each state is drawn from what was gathered into the piece that the last one landed
in. On the lattice that is the exact law, N(y; g(y_{i−1}), σ²)·β_i(y). In a box it picks the right
branch, but places the state only to within its cell. So a simulation smoother then finds the orbit
next to those rough states that has new normal noise at each step.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import helper, inlined, kernel
from pmsym._compat.vectors import vector_exp
from pmsym.likelihood.filter.mesh import find_cell
from pmsym.likelihood.filter.panels import SHARES, Grain, pull_back
from pmsym.likelihood.filter.recursion import Pass, Steps, grain_at, weigh_points
from pmsym.likelihood.filter.workspace import BRANCH, FROM, HEIGHT, LOWER, NO_ROOM, PIECE, TO, UPPER
from pmsym.maps.compiled import (
    BoundMap,
    CompiledMap,
    bind,
    branch_end,
    branch_of,
    slope,
    value,
    value_on,
)

# The lines of a path: the rough states, their variances, each step's noise, and the smoother's own.
_ROUGH, _DOUBT, _NOISE, _MEAN, _VARIANCE, _SLOPE, _DRIFT, _LINES = range(8)
#: A state is drawn evenly within a third of a panel, so panels are this much narrower.
_FINER = 1 / 3
#: Even points lie this many sd apart. Their sum is then the same however they are shifted, so one
#: that is picked after a random shift is an exact draw.
_EVEN = 1.1
#: A rough state's sd, in α's scale. It is wide so as to choose the orbit, and not narrow its law.
_LOOSE = 4.0
#: For this many steps after an exact state the rough ones follow it, or the next exact state would
#: be independent of it.
_MEMORY = 6
_NONE = -2


@inlined
def _pick(masses: Floats, count: int, uniform: float) -> int:
    total = 0.0
    for j in range(count):
        total += masses[j]
    rest = uniform * total
    for j in range(count):
        rest -= masses[j]
        if rest < 0.0:
            return j
    return _NONE


@inlined
def _draw_point(
    f: BoundMap,
    run: Pass,
    i: int,
    lower: float,
    upper: float,
    mean: float,
    even: float,
    rng: np.random.Generator,
) -> int:
    """Pick a point of β_i in a range, weighed too by the noise round `mean` unless that is NaN."""
    sigma, steps, mesh, work, history = run
    grain, guided = grain_at(run, i, _FINER, even, rng.random()), mean == mean
    if guided:
        lower, upper = max(lower, mean - 7 * sigma), min(upper, mean + 7 * sigma)
        _, _, widest, stride, centre, spacing, _, shift, _, _ = grain
        grain = Grain(sigma, math.inf, widest, stride, centre, spacing, even, shift, False, False)
        if not lower < upper:
            return _NONE
    first, last = (history.ends[i + 2], history.ends[i + 1]) if i + 1 < len(steps.data) else (0, 1)
    count = pull_back(f, mesh, grain, work, first, last, lower, upper)[0]
    if count == NO_ROOM:
        return NO_ROOM
    weigh_points(steps, i, work, 3 * count)
    for j in range(3 * count * guided):
        miss = (work.places[j] - mean) * (1.0 / sigma)
        work.masses[j] *= vector_exp(-0.5 * miss * miss)
    return _pick(work.masses, 3 * count, rng.random())


@helper
def _rough_orbit(f: BoundMap, run: Pass, path: Floats, rng: np.random.Generator) -> int:
    """Draw the rough states. Returns how many came before the orbit escaped, or `NO_ROOM`."""
    sigma, steps, mesh, work, history = run
    n, piece, mean, since_exact = len(steps.data) - 1, 0, 0.0, _MEMORY
    for i in range(path.shape[1]):
        lower, upper, guided = steps.lower[i], steps.upper[i], False
        even = _EVEN if i and work.pieces[piece, HEIGHT] < 0.0 else 0.0
        noise = path[_NOISE, i] = sigma * rng.standard_normal()
        if i:
            box = work.pieces[piece]
            if math.isinf(box[TO] - box[FROM]):
                return i
            lower, upper = max(box[FROM], lower), min(box[TO], upper)
            guided = box[HEIGHT] < 0.0 or since_exact < _MEMORY
            if box[HEIGHT] >= 0.0 and mesh.edges[find_cell(mesh, box[FROM]) + 1] < box[TO]:
                # β is constant on a box that spans several cells, so the step is the map's own.
                inset, guided = 1e-3 * sigma, False
                lower = upper = min(max(mean + noise, lower + inset), upper - inset)
        point = -1
        for attempt in range(1 + guided):
            guided = guided and not attempt
            point = _draw_point(f, run, i, lower, upper, mean if guided else math.nan, even, rng)
            if point != _NONE:
                break
        if point < 0:
            return NO_ROOM if point == NO_ROOM else 0
        panel, j = work.panels[point // 3], point % 3
        share = (j > 0) * SHARES[0] + (j > 1) * SHARES[1] + rng.random() * SHARES[j]
        y = panel[LOWER] + share * (panel[UPPER] - panel[LOWER])
        y = path[_ROUGH, i] = work.places[point] if panel[BRANCH] < 0.0 else y
        piece, mean = int(panel[PIECE]), value(f, y)
        exact = (
            work.pieces[piece, HEIGHT] < 0.0 or (i == n and guided) or (lower == upper and not i)
        )
        since_exact = 0 if exact else since_exact + 1
        cell = max(mesh.scales[find_cell(mesh, y)] / history.parts[i], 2 * sigma)
        path[_DOUBT, i] = (0.01 * sigma if exact else _LOOSE * cell) ** 2
    return path.shape[1]


@inlined
def _pin_pivot(f: BoundMap, sigma: float, path: Floats, length: int) -> None:
    """Hold the state that fixes those after the last exact one, where a change has grown most.

    It is a right draw as it stands, and an average with its neighbours would not be.
    """
    pivot, growth, most = 0, 1.0, 1.0
    for i in range(length):
        if path[_DOUBT, i] < sigma * sigma:
            pivot, growth, most = i, 1.0, 4.0
        elif growth > most:
            pivot, growth, most = i, 1.0, 1.0
        growth *= abs(slope(f, path[_ROUGH, i]))
    path[_DOUBT, pivot] = (0.01 * sigma) ** 2


@inlined
def _smooth(f: BoundMap, sigma: float, steps: Steps, path: Floats, y: Floats) -> float:
    """Make one Gauss-Newton step, by a Kalman filter and smoother; give its largest change."""
    mean, variance = path[_ROUGH, 0] - y[0], path[_DOUBT, 0]
    for i in range(len(y) - 1):
        path[_MEAN, i], path[_VARIANCE, i] = mean, variance
        gain, branch = slope(f, y[i]), branch_of(f, path[_ROUGH, i])
        drift = value_on(f, y[i], branch) + path[_NOISE, i + 1] - y[i + 1]
        path[_SLOPE, i], path[_DRIFT, i] = gain, drift
        mean, variance = gain * mean + drift, gain * gain * variance + sigma * sigma
        trust = variance / (variance + path[_DOUBT, i + 1])
        mean += trust * (path[_ROUGH, i + 1] - y[i + 1] - mean)
        variance = trust * path[_DOUBT, i + 1]
    change, largest = mean, 0.0
    for i in range(len(y) - 1, -1, -1):
        if i < len(y) - 1:
            mean, variance, gain = path[_MEAN, i], path[_VARIANCE, i], path[_SLOPE, i]
            surprise = change - gain * mean - path[_DRIFT, i]
            change = mean + variance * gain * surprise / (gain * gain * variance + sigma * sigma)
        branch, rough = branch_of(f, path[_ROUGH, i]), path[_ROUGH, i]
        lower = max(steps.lower[i], branch_end(f, branch))
        upper = min(steps.upper[i], branch_end(f, branch + 1))
        # A step that would leave the state's branch or range goes half way to its end instead.
        moved = min(max(y[i] + change, lower), upper)
        moved = moved if lower < moved < upper else 0.5 * (moved + y[i])
        largest, y[i] = max(largest, abs(moved - y[i])), moved if moved < upper else rough
    return largest


@kernel
def draw_orbits(
    g: CompiledMap, theta: Floats, run: Pass, orbits: Floats, rng: np.random.Generator
) -> bool:
    """Fill each line of `orbits` with a draw; tell whether the workspace sufficed."""
    f, sigma, path = bind(g, theta), run.sigma, np.empty((_LINES, orbits.shape[1]))
    for draw in range(len(orbits)):
        y, length = orbits[draw], 0
        # A path can end in a piece so faint that what fed it has underflowed.
        for _ in range(100):
            if length == 0:
                length = _rough_orbit(f, run, path, rng)
        if length <= 0:
            return False
        for i in range(length):
            y[i] = path[_ROUGH, i]
        _pin_pivot(f, sigma, path, length)
        for _ in range(20):
            if _smooth(f, sigma, run.steps, path, y[:length]) < 0.01 * sigma:
                break
        for i in range(length, len(y)):
            y[i] = min(max(value(f, y[i - 1]), -1e100), 1e100) + sigma * rng.standard_normal()
    return True
