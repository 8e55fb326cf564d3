"""The second half of a step of the backward filter: project β onto the mesh, and add the noise.

The input is β_i as point masses, from the quadrature. The output is the message

    B_i(u) = ∫ N(v; u, σ²)·β_i(v) dv,

as a sum of *pieces* of two kinds:

- In a coarse cell, by moment matching, a *box*: a uniform density with the mass and the mean of all
  that fell in the cell, and with its variance plus σ².
- Over fine cells, a *spline*: a cubic B-spline on a lattice of nodes σ/3 apart. The masses are
  spread onto the nodes, and the noise is a discrete convolution.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.intrinsics import square_root
from pmsym._compat.jit import fused, inlined, larger, vectorised
from pmsym.likelihood.filter.mesh import FIRST_MOMENT, MASS, ORIGIN, SECOND_MOMENT, Mesh
from pmsym.likelihood.filter.workspace import (
    CELL_LOWER,
    CELL_UPPER,
    HEIGHT,
    LOWER,
    NO_ROOM,
    NODE_COUNT,
    SOURCE_LOWER,
    SOURCE_UPPER,
    UPPER,
    Workspace,
)

NODES_PER_SIGMA = 3
#: The half-width of the convolution, in nodes. The noise is truncated at 9σ.
NOISE_RADIUS = 9 * NODES_PER_SIGMA


def _noise_taps() -> Floats:
    """Taps of the discrete convolution that adds the noise, shape (2·NOISE_RADIUS + 1,).

    Spreading a mass onto the nodes and evaluating the spline each convolve with a cubic B-spline:
    the sum of four unit uniforms, with variance 1/3 and fourth cumulant −1/30. The taps make up for
    both, by an Edgeworth correction, so that the whole is a normal of sd `NODES_PER_SIGMA`.
    """
    variance = NODES_PER_SIGMA**2 - 2 / 3
    squares = np.arange(-NOISE_RADIUS, NOISE_RADIUS + 1) ** 2 / variance
    hermite = squares**2 - 6 * squares + 3
    taps = np.exp(-0.5 * squares + (2 / 30) / variance**2 * hermite / 24)
    return taps / taps.sum()


_TAPS = _noise_taps()


@fused
def spline_basis(t: float) -> tuple[float, float, float, float]:
    """Cubic B-spline weights of four successive nodes, at `t` in [0, 1) past the second."""
    s = 1.0 - t
    first, last = s * s * s * (1 / 6), t * t * t * (1 / 6)
    return first, 2 / 3 - t * t + 3.0 * last, 2 / 3 - s * s + 3.0 * first, last


@fused
def _write_box(box: Floats, mass: float, mean: float, variance: float, sigma: float) -> None:
    """Make `box` the uniform with this mass and mean, and with the variance `variance` + σ²."""
    half_width = square_root(3.0 * (larger(variance, 0.0) + sigma * sigma))
    lower, upper = mean - half_width, mean + half_width
    box[LOWER] = lower
    box[UPPER] = upper
    box[HEIGHT] = mass / (upper - lower)


@fused
def project(
    mesh: Mesh,
    work: Workspace,
    n_panels: int,
    n_active: int,
    sigma: float,
    normaliser: float,
    min_density: float,
    piece: int,
    n_coefficients: int,
) -> tuple[int, int]:
    """Turn the panels and the active accumulators into the pieces of the next message.

    Every mass is multiplied by `normaliser`. It is then pruned if it is under `min_density` times
    its cell's width, or times σ in a fine cell. Pieces are written from the row `piece` on, and
    coefficients from `n_coefficients` on. Returns the next free index of each, or `NO_ROOM` first.
    """
    panels, pieces, masses = work.panels, work.pieces, work.masses
    k = m = 0  # The next panel, and the next active accumulator.
    while True:
        if piece + n_active - m + 2 >= len(pieces):
            return NO_ROOM, n_coefficients

        # The accumulators are merged in between the panels, so that pieces stay nearly in order.
        next_panel = panels[k, LOWER] if k < n_panels else math.inf
        while m < n_active and work.points[np.uint64(3 * n_panels + m)] < next_panel:
            cell = np.uint64(mesh.active[m])
            mass = masses[np.uint64(3 * n_panels + m)] * normaliser
            accumulator = mesh.accumulators[cell]
            m += 1
            per_mass = 1.0 / accumulator[MASS]
            mean = accumulator[FIRST_MOMENT] * per_mass
            variance = accumulator[SECOND_MOMENT] * per_mass - mean * mean
            _write_box(pieces[np.uint64(piece)], mass, accumulator[ORIGIN] + mean, variance, sigma)
            # A pruned box is overwritten by the next, which spares a branch.
            piece += mass > min_density * (mesh.edges[cell + np.uint64(1)] - mesh.edges[cell])
        if k == n_panels:
            return piece, n_coefficients

        # Successive panels of one coarse cell become a box.
        left, right = panels[k, CELL_LOWER], panels[k, CELL_UPPER]
        if left < right:
            total = mean = square = 0.0
            origin = work.points[3 * k + 1]
            while k < n_panels and panels[k, CELL_LOWER] == left and panels[k, CELL_UPPER] == right:
                for j in range(3 * k, 3 * k + 3):
                    offset = work.points[j] - origin
                    total += masses[j]
                    mean += masses[j] * offset
                    square += masses[j] * offset * offset
                k += 1
            if total * normaliser > min_density * (right - left):
                mean, square = mean / total, square / total
                box = pieces[piece]
                _write_box(box, total * normaliser, origin + mean, square - mean**2, sigma)
                box[SOURCE_LOWER], box[SOURCE_UPPER] = left, right
                piece += 1
            continue

        # Successive panels of fine cells become a spline, up to a gap that noise cannot bridge.
        lower, upper = math.inf, -math.inf
        first = last = k
        while k < n_panels and panels[k, CELL_LOWER] == panels[k, CELL_UPPER]:
            panel_mass = masses[3 * k] + masses[3 * k + 1] + masses[3 * k + 2]
            if panel_mass * normaliser > min_density * sigma:
                if lower == math.inf:
                    lower = panels[k, LOWER]
                    first = k
                elif panels[k, LOWER] > upper + 2 * NOISE_RADIUS * sigma / NODES_PER_SIGMA:
                    break
                upper = max(upper, panels[k, UPPER])
                last = k + 1
            k += 1
        if lower < upper:
            for j in range(first, last):
                upper = max(upper, panels[j, UPPER])
            pieces[piece, SOURCE_LOWER], pieces[piece, SOURCE_UPPER] = lower, upper
            n_coefficients = _write_spline(
                work, first, last, sigma, normaliser, piece, n_coefficients
            )
            if n_coefficients == NO_ROOM:
                return NO_ROOM, n_coefficients
            piece += 1


@inlined
def height_bound(work: Workspace, first: int, last: int) -> float:
    """An upper bound on the sum of the pieces `first` to `last` − 1."""
    boxes = splines = 0.0
    for piece in range(first, last):
        height = work.pieces[piece, HEIGHT]
        if height >= 0.0:
            # Only the boxes of neighbouring cells overlap.
            boxes = larger(boxes, 3.0 * height)
            continue
        start = int(-1.0 - height)
        for node in range(start, start + int(work.pieces[piece, NODE_COUNT])):
            splines = larger(splines, work.coefficients[node])
    return boxes + splines


@fused
def _write_spline(
    work: Workspace, first: int, last: int, sigma: float, normaliser: float, piece: int, start: int
) -> int:
    """Spread the masses of panels `first` to `last` − 1 onto nodes, and convolve with the noise.

    The coefficients are written from `start` on. Returns the next free index, or `NO_ROOM`.
    """
    spline = work.pieces[piece]
    spacing = sigma / NODES_PER_SIGMA
    nodes_per_unit = NODES_PER_SIGMA / sigma
    lower = spline[SOURCE_LOWER]
    n_source_nodes = int((spline[SOURCE_UPPER] - lower) * nodes_per_unit) + 5
    length = n_source_nodes + 2 * NOISE_RADIUS
    if length + 2 * NOISE_RADIUS > len(work.scratch) or start + length > len(work.coefficients):
        return NO_ROOM
    padded = work.scratch
    nodes = padded[2 * NOISE_RADIUS :]
    for j in range(length + 2 * NOISE_RADIUS):
        padded[j] = 0.0
    for j in range(3 * first, 3 * last):
        position = (work.points[j] - lower) * nodes_per_unit
        density = work.masses[j] * normaliser * nodes_per_unit
        whole = np.int64(position)
        w0, w1, w2, w3 = spline_basis(position - whole)
        node = np.uint64(whole)
        nodes[node] += density * w0
        nodes[node + np.uint64(1)] += density * w1
        nodes[node + np.uint64(2)] += density * w2
        nodes[node + np.uint64(3)] += density * w3
    _convolve(padded, work.coefficients[start : start + length])
    spline[LOWER] = lower - NOISE_RADIUS * spacing
    spline[UPPER] = spline[LOWER] + (length - 4) * spacing
    spline[HEIGHT] = -1.0 - start
    spline[NODE_COUNT] = length
    return start + length


@vectorised
def _convolve(padded: Floats, out: Floats) -> None:
    """Write out[j] = Σ_k taps[k]·padded[j + k], taking the symmetric taps in pairs.

    They go nine pairs at a time, so that the inner loop unrolls and the loop over j vectorises.
    """
    for j in range(len(out)):
        out[j] = _TAPS[NOISE_RADIUS] * padded[j + NOISE_RADIUS]
    for group in range(NOISE_RADIUS // 9):
        tap = 9 * group
        left, right = padded[tap:], padded[2 * NOISE_RADIUS - tap - 8 :]
        for j in range(len(out)):
            total = out[j]
            for k in range(9):
                total += _TAPS[tap + k] * (left[j + k] + right[j + 8 - k])
            out[j] = total
