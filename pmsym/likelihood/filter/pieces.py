"""One step of the backward filter: pull β back through the map, weigh it, and add the noise.

β is held as *pieces* of two kinds. Where the mesh is coarse, all that falls in a cell becomes one
*box*: a uniform with the same mass, mean and variance, the noise's included. Where it is fine,
β lies on a *run* of lattice nodes σ/3 apart, as a cubic B-spline, and the noise is a convolution.
Between the two steps β is a list of *panels*, each within one cell and one piece's preimage, and
each carrying three Gauss-Legendre points. Only where β and the weight are both constant, as over
the basin of a cycle, does one panel span many cells, and it then stays one box.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import fused, inlined, larger, smaller, vectorised
from pmsym.likelihood.filter.mesh import FINE, Mesh, find_cell
from pmsym.likelihood.filter.workspace import (
    BRANCH,
    CEILING,
    FLOOR,
    FROM,
    HEIGHT,
    LOWER,
    NO_ROOM,
    PANEL_FIELDS,
    PIECE,
    TO,
    UPPER,
    Workspace,
)
from pmsym.maps.compiled import BoundMap, branch_end, inverse, value_on

NODES_PER_SIGMA = 3
#: How many nodes the noise reaches to each side.
REACH = 9 * NODES_PER_SIGMA
POINTS = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
SHARES = np.array([5.0, 8.0, 5.0]) / 18
#: A box that spans many cells has its ends blurred too little, so they keep to cells where α's
#: scale is over this many σ.
_SHARP = 64.0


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


class Grain(NamedTuple):
    """How finely one step is resolved.

    Each cell of the mesh is cut into `parts`. A panel on the lattice is at most `widest` wide, and
    covers at most `stride` of a run. `stepwise` says that the weight has only jumps.
    """

    sigma: float
    parts: float
    widest: float
    stride: float
    stepwise: bool


@fused
def _spline(t: float) -> tuple[float, float, float, float]:
    """Give the weights of the four nodes round a point that lies `t` past the second."""
    s = 1.0 - t
    first, last = s * s * s * (1 / 6), t * t * t * (1 / 6)
    return first, 2 / 3 - t * t + 3.0 * last, 2 / 3 - s * s + 3.0 * first, last


@inlined
def _cut_panels(mesh: Mesh, grain: Grain, work: Workspace, stretches: int) -> int:
    """Cut each stretch into panels, keeping all in order; give their number."""
    panels, count, cell, fine = work.panels, 0, 0, FINE * grain.sigma * grain.parts
    # A loop of its own lets the processor run several searches at once.
    for k in range(stretches):
        work.places[k] = find_cell(mesh, work.stretches[k, LOWER])
    for k in range(stretches):
        a, b = work.stretches[k, LOWER], work.stretches[k, UPPER]
        piece = work.stretches[k, PIECE]
        branch = work.stretches[k, BRANCH]
        cell = int(work.places[k])
        while True:
            floor, ceiling = mesh.edges[np.uint64(cell)], mesh.edges[np.uint64(cell + 1)]
            scale, stop = mesh.scales[np.uint64(cell)], smaller(b, ceiling)
            whole = (a == floor) & (b > ceiling) & (scale > _SHARP * grain.sigma)
            if scale < fine:
                if stop - a > grain.widest:
                    stop = a + (stop - a) / math.ceil((stop - a) / grain.widest)
                floor = ceiling = 0.0
            elif grain.parts > 1.0:
                width = (ceiling - floor) / grain.parts
                part = min(math.floor((a - floor) / width + 1e-6), grain.parts - 1.0)
                ceiling = floor + (part + 1.0) * width if part + 1.0 < grain.parts else ceiling
                floor, stop = floor + part * width, smaller(b, ceiling)
            elif whole and grain.stepwise and work.pieces[int(piece), HEIGHT] >= 0.0:
                last = min(find_cell(mesh, b) - 1, mesh.flat_to[cell])
                while last > cell and mesh.scales[last] <= _SHARP * grain.sigma:
                    last -= 1
                cell = max(cell, last)
                stop = ceiling = min(b, mesh.edges[cell + 1])
            stop = stop if stop > a else b
            if count == len(panels):
                return NO_ROOM
            slot = count
            while slot and panels[np.uint64(slot - 1), LOWER] > a:
                for field in range(PANEL_FIELDS):
                    panels[slot, field] = panels[slot - 1, field]
                slot -= 1
            panel = panels[np.uint64(slot)]
            panel[LOWER], panel[UPPER], panel[PIECE] = a, stop, piece
            panel[BRANCH], panel[FLOOR], panel[CEILING] = branch, floor, ceiling
            count, a = count + 1, stop
            if a >= b:
                break
            while cell + 2 < len(mesh.edges) and mesh.edges[np.uint64(cell + 1)] <= a:
                cell += 1
    return count


@inlined
def pull_back(
    f: BoundMap,
    mesh: Mesh,
    grain: Grain,
    work: Workspace,
    first: int,
    last: int,
    lower: float,
    upper: float,
) -> int:
    """Make panels of the preimages, within [lower, upper], of the pieces `first` to `last` − 1.

    Returns their number. Their points and masses are written too. If the range is a single point,
    the masses add up to β there. Piece 0 is β after the last datum, 1 everywhere, and needs no map.
    """
    pieces, count = work.pieces, 0
    for branch in range(f.branches if first else 1):
        left, right, start, end = lower, upper, 0.0, 0.0
        if first:
            left, right = (max(lower, branch_end(f, branch)), min(upper, branch_end(f, branch + 1)))
            if not (left < right or (lower == upper == left == right < branch_end(f, branch + 1))):
                continue
            start, end = value_on(f, left, branch), value_on(f, right, branch)
        # With this sign the map rises, so that the preimages come in order.
        sign = 1.0 if end >= start else -1.0
        start, end, a = sign * start, sign * end, left
        for k in range(last - first):
            piece = np.uint64(first + k if sign > 0.0 else last - 1 - k)
            one, other = sign * pieces[piece, LOWER], sign * pieces[piece, UPPER]
            bottom, top = larger(smaller(one, other), start), smaller(larger(one, other), end)
            # Where the map is constant, a piece that holds its value has the whole range.
            if not (bottom < top or (start == end == bottom and start < larger(one, other))):
                continue
            box = pieces[piece, HEIGHT] >= 0.0
            a = left if bottom == start else larger(inverse(f, branch, sign * bottom, a), left)
            while True:
                # A short stretch of a run next to a fold has a long, curved preimage.
                near = smaller(bottom - start, 0.5 * (end - bottom))
                stride = smaller(grain.stride, larger(0.25 * grain.stride, 2.0 * near))
                bottom = top if box else smaller(bottom + stride, top)
                b = right if bottom == end else smaller(inverse(f, branch, sign * bottom, a), right)
                if count == len(work.stretches):
                    return NO_ROOM
                stretch = work.stretches[np.uint64(count)]
                stretch[LOWER] = a
                stretch[UPPER] = b
                stretch[PIECE] = piece
                stretch[BRANCH] = branch
                count += (a < b) | (left == right)
                a = larger(b, left)
                if not bottom < top:
                    break
    count = _cut_panels(mesh, grain, work, count)
    _fill_points(f, grain.sigma, work, count)
    return count


@fused
def _fill_points(f: BoundMap, sigma: float, work: Workspace, count: int) -> None:
    """Write each panel's three points, and the mass of β∘g that each stands for."""
    panels, coefficients, per_node = work.panels, work.coefficients, NODES_PER_SIGMA / sigma
    for k in range(count):
        a, width = panels[k, LOWER], panels[k, UPPER] - panels[k, LOWER]
        piece, branch = np.uint64(np.int64(panels[k, PIECE])), int(panels[k, BRANCH])
        height, origin = work.pieces[piece, HEIGHT], work.pieces[piece, LOWER]
        for j in range(3):
            y = work.places[3 * k + j] = a + POINTS[j] * width
            density = height
            if height < 0.0:
                u = min(max(value_on(f, y, branch), origin), work.pieces[piece, UPPER])
                position = (u - origin) * per_node
                node = np.int64(position)
                w, x, v, z = _spline(position - node)
                at = np.uint64(node + np.int64(-1.0 - height))
                density = w * coefficients[at] + x * coefficients[at + np.uint64(1)]
                density += v * coefficients[at + np.uint64(2)] + z * coefficients[at + np.uint64(3)]
            work.masses[3 * k + j] = SHARES[j] * density * (width if width > 0.0 else 1.0)


@fused
def gather(
    work: Workspace, count: int, sigma: float, factor: float, faint: float, piece: int, used: int
) -> tuple[int, int]:
    """Turn panels into pieces, with the masses times `factor` and with the noise added.

    A mass under `faint` times its cell's width is dropped. The pieces are written from `piece` on,
    and their coefficients from `used` on. Returns the next free place of each.
    """
    panels, pieces, masses, k = work.panels, work.pieces, work.masses, 0
    while k < count:
        if piece + 2 >= len(pieces):
            return NO_ROOM, used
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
                half = math.sqrt(3.0 * (larger(square - mean * mean, 0.0) + sigma * sigma))
                lower, upper = origin + mean - half, origin + mean + half
                pieces[piece, LOWER], pieces[piece, UPPER] = lower, upper
                pieces[piece, HEIGHT] = total * factor / (upper - lower)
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
    return piece, used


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
        (w, x, v, z), node = _spline(position - whole), np.uint64(whole)
        nodes[node] += mass * w
        nodes[node + np.uint64(1)] += mass * x
        nodes[node + np.uint64(2)] += mass * v
        nodes[node + np.uint64(3)] += mass * z
    convolve(padded, work.coefficients[used : used + length])
    run[LOWER] = lower - REACH * spacing
    run[UPPER], run[HEIGHT] = run[LOWER] + (length - 4) * spacing, -1.0 - used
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
