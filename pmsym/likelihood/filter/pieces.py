"""The second half of a step of the backward filter: gather weighed points, and add the noise.

β is held as *pieces* of two kinds. Where the mesh is coarse, all that falls in a cell becomes one
*box*: a uniform with the same mass, mean and variance, the noise's included. Where it is fine,
β lies on a *run* of lattice nodes σ/3 apart, as a cubic B-spline, and the noise is a convolution.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.intrinsics import square_root
from pmsym._compat.jit import fused, inlined, larger, vectorised
from pmsym.likelihood.filter.mesh import MEAN, ORIGIN, SQUARE, TOTAL, Mesh
from pmsym.likelihood.filter.workspace import (
    CEILING,
    FLOOR,
    FROM,
    HEIGHT,
    LOWER,
    NO_ROOM,
    NODES,
    TO,
    UPPER,
    Workspace,
)

NODES_PER_SIGMA = 3
#: How many nodes the noise reaches to each side.
REACH = 9 * NODES_PER_SIGMA


def _noise_filter() -> Floats:
    """Give the filter that, between two cubic B-splines, makes a normal of sd `NODES_PER_SIGMA`.

    Each spline is the sum of four unit uniforms, with variance 1/3 and fourth cumulant −1/30.
    """
    variance = NODES_PER_SIGMA**2 - 2 / 3
    squares = np.arange(-REACH, REACH + 1) ** 2 / variance
    hermite = squares**2 - 6 * squares + 3
    taps = np.exp(-0.5 * squares + (2 / 30) / variance**2 * hermite / 24)
    return taps / taps.sum()


_FILTER = _noise_filter()


@fused
def spline(t: float) -> tuple[float, float, float, float]:
    """Give the weights of the four nodes round a point that lies `t` past the second."""
    s = 1.0 - t
    first, last = s * s * s * (1 / 6), t * t * t * (1 / 6)
    return first, 2 / 3 - t * t + 3.0 * last, 2 / 3 - s * s + 3.0 * first, last


@fused
def _write_box(box: Floats, mass: float, mean: float, variance: float, sigma: float) -> None:
    half = square_root(3.0 * (larger(variance, 0.0) + sigma * sigma))
    lower, upper = mean - half, mean + half
    box[LOWER] = lower
    box[UPPER] = upper
    box[HEIGHT] = mass / (upper - lower)


@fused
def gather(
    mesh: Mesh,
    work: Workspace,
    count: int,
    tallies: int,
    sigma: float,
    factor: float,
    faint: float,
    piece: int,
    used: int,
) -> tuple[int, int]:
    """Turn panels and tallies into pieces, with the masses times `factor` and the noise added.

    A mass under `faint` times its cell's width is dropped. The pieces are written from `piece` on,
    and their coefficients from `used` on. Returns the next free place of each.
    """
    panels, pieces, masses, k, m = work.panels, work.pieces, work.masses, 0, 0
    while True:
        if piece + tallies - m + 2 >= len(pieces):
            return NO_ROOM, used
        # The tallies go in between, so that the pieces stay nearly in order.
        before = panels[k, LOWER] if k < count else math.inf
        while m < tallies and work.places[np.uint64(3 * count + m)] < before:
            cell, mass = np.uint64(mesh.tallied[m]), masses[np.uint64(3 * count + m)] * factor
            tally, m = mesh.tallies[cell], m + 1
            per_mass = 1.0 / tally[TOTAL]
            mean = tally[MEAN] * per_mass
            variance = tally[SQUARE] * per_mass - mean * mean
            _write_box(pieces[np.uint64(piece)], mass, tally[ORIGIN] + mean, variance, sigma)
            piece += mass > faint * (mesh.edges[cell + np.uint64(1)] - mesh.edges[cell])
        if k == count:
            return piece, used
        floor, ceiling, first = panels[k, FLOOR], panels[k, CEILING], k
        if floor < ceiling:
            total = mean = square = 0.0
            origin = work.places[3 * k + 1]
            while k < count and panels[k, FLOOR] == floor and panels[k, CEILING] == ceiling:
                for j in range(3 * k, 3 * k + 3):
                    offset = work.places[j] - origin
                    total, mean = total + masses[j], mean + masses[j] * offset
                    square += masses[j] * offset * offset
                k += 1
            if total * factor > faint * (ceiling - floor):
                mean, square = mean / total, square / total
                _write_box(pieces[piece], total * factor, origin + mean, square - mean**2, sigma)
                pieces[piece, FROM], pieces[piece, TO] = floor, ceiling
                piece += 1
            continue
        lower, upper, last = math.inf, -math.inf, k
        while k < count and panels[k, FLOOR] == panels[k, CEILING]:
            if (masses[3 * k] + masses[3 * k + 1] + masses[3 * k + 2]) * factor > faint * sigma:
                if lower == math.inf:
                    lower, first = panels[k, LOWER], k
                elif panels[k, LOWER] > upper + 2 * REACH * sigma / NODES_PER_SIGMA:
                    break
                upper, last = max(upper, panels[k, UPPER]), k + 1
            k += 1
        if lower < upper:
            for j in range(first, last):
                upper = max(upper, panels[j, UPPER])
            pieces[piece, FROM], pieces[piece, TO] = lower, upper
            used = _add_run(work, first, last, sigma, factor, piece, used)
            if used == NO_ROOM:
                return NO_ROOM, used
            piece += 1


@inlined
def highest(work: Workspace, first: int, last: int) -> float:
    """Give a bound on the height of some pieces' sum."""
    boxes = runs = 0.0
    for piece in range(first, last):
        height = work.pieces[piece, HEIGHT]
        if height >= 0.0:
            # Only the boxes of neighbouring cells overlap.
            boxes = larger(boxes, 3.0 * height)
            continue
        for node in range(int(-1.0 - height), int(-1.0 - height) + int(work.pieces[piece, NODES])):
            runs = larger(runs, work.coefficients[node])
    return boxes + runs


@fused
def _add_run(
    work: Workspace, first: int, last: int, sigma: float, factor: float, piece: int, used: int
) -> int:
    """Spread some panels' points onto nodes, and convolve those with the noise."""
    run, spacing, per_node = work.pieces[piece], sigma / NODES_PER_SIGMA, NODES_PER_SIGMA / sigma
    lower = run[FROM]
    size = int((run[TO] - lower) * per_node) + 5
    length = size + 2 * REACH
    if length + 2 * REACH > len(work.nodes) or used + length > len(work.coefficients):
        return NO_ROOM
    padded, nodes = work.nodes, work.nodes[2 * REACH :]
    for j in range(length + 2 * REACH):
        padded[j] = 0.0
    for j in range(3 * first, 3 * last):
        position, mass = (work.places[j] - lower) * per_node, work.masses[j] * factor * per_node
        whole = np.int64(position)
        (w, x, v, z), node = spline(position - whole), np.uint64(whole)
        nodes[node] += mass * w
        nodes[node + np.uint64(1)] += mass * x
        nodes[node + np.uint64(2)] += mass * v
        nodes[node + np.uint64(3)] += mass * z
    convolve(padded, work.coefficients[used : used + length])
    run[LOWER] = lower - REACH * spacing
    run[UPPER], run[HEIGHT] = run[LOWER] + (length - 4) * spacing, -1.0 - used
    run[NODES] = length
    return used + length


@vectorised
def convolve(padded: Floats, out: Floats) -> None:
    """Apply the noise's filter. The inner loop unrolls, and the outer one then vectorises."""
    for j in range(len(out)):
        out[j] = _FILTER[REACH] * padded[j + REACH]
    for group in range(REACH // 9):
        left, right, taps = padded[9 * group :], padded[2 * REACH - 9 * group - 8 :], 9 * group
        for j in range(len(out)):
            total = out[j]
            for k in range(9):
                total += _FILTER[taps + k] * (left[j + k] + right[j + 8 - k])
            out[j] = total
