"""The two quadrature rules for a preimage. Both cut it into *panels* of three points.

- **Gauss-Legendre** serves anywhere. Each panel lies within one cell of the mesh. Only where the
  message and the observation density are both constant, as over the basin of a cycle, does a panel
  span many cells, and it then stays one box.
- **The midpoint rule** converges faster than any power of its spacing if the integrand is smooth
  and vanishes at both ends. Equally spaced points about one sd apart then suffice.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._compat.intrinsics import square_root
from pmsym._compat.jit import fused, inlined, larger, smaller
from pmsym.likelihood.filter.mesh import Mesh, accepts, accumulate, find_cell
from pmsym.likelihood.filter.pieces import NODES_PER_SIGMA, spline_basis
from pmsym.likelihood.filter.singularities import FINE
from pmsym.likelihood.filter.workspace import (
    BRANCH,
    CELL_LOWER,
    CELL_UPPER,
    HEIGHT,
    LOWER,
    NO_ROOM,
    PANEL_FIELDS,
    PIECE,
    UPPER,
    Workspace,
)
from pmsym.maps.compiled import BoundMap, branch_end, inverse, slope, value, value_on

#: The three-point Gauss-Legendre rule on [0, 1].
GAUSS_POINTS = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
GAUSS_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
#: The noise smooths the ends of a box that spans many cells too little, so those ends must lie
#: where α's scale is over this many σ.
_WIDE_BOX_SIGMAS = 64.0
#: A Gauss-Legendre panel costs about as much as this many midpoints, since it takes an inverse too.
_PANEL_COST = 6.0
#: An observation density's tails are smooth over this fraction of their distance from its centre.
_TAIL_FRACTION = 1 / 64


class Resolution(NamedTuple):
    """The quadrature's settings for one step."""

    sigma: float
    #: The number of equal parts into which each cell of the mesh is cut.
    subdivisions: float
    #: The greatest width of a panel in a fine cell.
    max_width: float
    #: The greatest length of a spline that one panel's image may cover.
    max_image: float
    #: The one place where the observation density needs `max_width`, or NaN if it may be anywhere.
    centre: float
    #: The spacing of midpoints where g′ = 0, or 0 to forbid the midpoint rule.
    spacing: float
    #: That spacing in units of σ, were the observation density constant too.
    relative_spacing: float
    #: Where in its own interval each midpoint really lies, from 0 to 1.
    shift: float
    #: Whether the observation density is constant between its jumps.
    piecewise_constant: bool
    #: Whether accumulators may be used. They can take a neighbouring cell's mass, and keep no
    #: record of where it came from, so they may not if orbits are to be drawn.
    may_accumulate: bool


@inlined
def _max_width_at(resolution: Resolution, y: float) -> float:
    """Greatest width of a panel at `y`, which grows with the distance from the centre.

    The density of a count of zero, for one, is steep at its edge and constant far below.
    """
    widening = smaller(4 / 3, _TAIL_FRACTION * abs(y - resolution.centre) / resolution.sigma)
    return larger(resolution.max_image * widening, resolution.max_width)


@inlined
def _insert_panel(work: Workspace, n_panels: int, a: float, b: float, k: int) -> int:
    """Insert the part [a, b] of preimage k among the sorted panels, and return its row.

    The panel is marked as lying in a fine cell, until the caller says otherwise.
    """
    panels = work.panels
    row = n_panels
    while row and panels[np.uint64(row - 1), LOWER] > a:
        for field in range(PANEL_FIELDS):
            panels[row, field] = panels[row - 1, field]
        row -= 1
    panel, preimage = panels[np.uint64(row)], work.preimages[np.uint64(k)]
    panel[LOWER] = a
    panel[UPPER] = b
    panel[PIECE] = preimage[PIECE]
    panel[BRANCH] = preimage[BRANCH]
    panel[CELL_LOWER] = panel[CELL_UPPER] = 0.0
    return row


@inlined
def _suits_midpoint_rule(mesh: Mesh, resolution: Resolution, a: float, b: float) -> bool:
    """Whether [a, b] holds no jump and ends at none. Every abrupt end is an edge of the mesh."""
    first, last = find_cell(mesh, a), find_cell(mesh, b)
    if not mesh.edges[first] < a < b < mesh.edges[last + 1] or b == mesh.edges[last]:
        return False
    # A density that only just stops short of a break, as a small count's does of 0, is abrupt too.
    before = find_cell(mesh, a - resolution.spacing)
    if mesh.constant_to[before] < find_cell(mesh, b + resolution.spacing):
        return False
    # These panels ignore the cells' edges, so a coarse cell may get its neighbour's mass.
    if resolution.may_accumulate and resolution.subdivisions == 1.0:
        return True
    for cell in range(first, last + 1):
        if mesh.scales[cell] >= FINE * resolution.sigma * resolution.subdivisions:
            return False
    return True


@fused
def _map_midpoints(
    f: BoundMap,
    resolution: Resolution,
    work: Workspace,
    a: float,
    b: float,
    max_points: float,
    start: int,
) -> int:
    """Choose the midpoints of [a, b], and write the map's values there to scratch[start:].

    Returns the number of panels, a third of the points. It is 0 if more than `max_points` are
    needed, or if the third differences of the values show a kink or a jump in the map.
    """
    max_slope = larger(abs(slope(f, a)), abs(slope(f, b)))
    # The second try serves a map that is steeper inside the interval than at its ends.
    for _ in range(2):
        max_rise = resolution.relative_spacing * resolution.sigma
        needed = (b - a) * square_root(1.0 / resolution.spacing**2 + (max_slope / max_rise) ** 2)
        if not needed < min(max_points, len(work.scratch) - start - 6):
            break
        count = 3 * max(math.ceil(needed / 3), 2)
        spacing = (b - a) / count
        values = work.scratch[start : start + count]
        for j in range(count):
            values[j] = value(f, a + (j + resolution.shift) * spacing)
        max_first = max_second = max_third = 0.0  # The largest differences of each order.
        for j in range(count - 3):
            rise, next_rise = values[j + 1] - values[j], values[j + 2] - values[j + 1]
            second, next_second = next_rise - rise, values[j + 3] - values[j + 2] - next_rise
            max_first = larger(max_first, abs(next_rise))
            max_second = larger(max_second, abs(second))
            max_third = larger(max_third, abs(next_second - second))
        if not max_third < 0.45 * max_second + 0.003 * resolution.sigma:
            break
        if max_first < max_rise:
            return count // 3
        max_slope = 1.1 * max_first / spacing
    return 0


@inlined
def add_midpoint_panels(
    f: BoundMap,
    mesh: Mesh,
    resolution: Resolution,
    work: Workspace,
    k: int,
    b: float,
    n_panels: int,
    n_values: int,
) -> int:
    """Apply the midpoint rule from the start of preimage k to `b`, if it serves and is cheaper.

    `n_values` entries of `scratch` are taken already. Returns the number of panels added, or 0.
    """
    a = work.preimages[k, LOWER]
    piece = work.pieces[int(work.preimages[k, PIECE])]
    is_spline = piece[HEIGHT] < 0.0
    if not (resolution.spacing and is_spline and _suits_midpoint_rule(mesh, resolution, a, b)):
        return 0
    max_width = larger(_max_width_at(resolution, a), _max_width_at(resolution, b))
    gauss_panels = (b - a) / max_width + (piece[UPPER] - piece[LOWER]) / resolution.max_image
    max_points = min(_PANEL_COST * gauss_panels, 3.0 * (len(work.panels) - n_panels - 2))
    added = _map_midpoints(f, resolution, work, a, b, max_points, n_values)
    width = (b - a) / max(added, 1)
    cell = find_cell(mesh, a)
    for j in range(added):
        row = _insert_panel(work, n_panels + j, a + j * width, a + (j + 1) * width, k)
        panel = work.panels[row]
        panel[BRANCH] = -1.0 - (n_values + 3 * j)
        while mesh.edges[cell + 1] < a + (j + 0.5) * width:
            cell += 1
        if mesh.scales[cell] >= FINE * resolution.sigma * resolution.subdivisions:
            panel[CELL_LOWER], panel[CELL_UPPER] = mesh.edges[cell], mesh.edges[cell + 1]
    return added


@inlined
def _split_at_cells(
    mesh: Mesh,
    resolution: Resolution,
    work: Workspace,
    k: int,
    a: float,
    b: float,
    n_panels: int,
    n_active: int,
) -> tuple[int, int]:
    """Cut the part [a, b] of preimage k at the cells' edges. Returns the two counts, updated."""
    sigma, subdivisions = resolution.sigma, resolution.subdivisions
    cell = find_cell(mesh, a)
    height = work.pieces[int(work.preimages[k, PIECE]), HEIGHT]
    constant = resolution.piecewise_constant and height >= 0.0
    while n_panels < len(work.panels):
        left, right = mesh.edges[np.uint64(cell)], mesh.edges[np.uint64(cell + 1)]
        scale = mesh.scales[np.uint64(cell)]
        stop = smaller(b, right)
        if scale < FINE * sigma * subdivisions:
            # A fine cell takes equal panels of limited width.
            if stop - a > resolution.max_width:
                stop = a + (stop - a) / math.ceil((stop - a) / _max_width_at(resolution, a))
            left = right = 0.0
        elif subdivisions > 1.0:
            # A subdivided cell takes a panel for each part.
            width = (right - left) / subdivisions
            part = min(math.floor((a - left) / width + 1e-6), subdivisions - 1.0)
            right = left + (part + 1.0) * width if part + 1.0 < subdivisions else right
            left = left + part * width
            stop = smaller(b, right)
        elif constant and (a == left) & (b > right) & (scale > _WIDE_BOX_SIGMAS * sigma):
            # A constant integrand takes one panel for all the whole cells up to the next jump.
            last = min(find_cell(mesh, b) - 1, mesh.constant_to[cell])
            while last > cell and mesh.scales[last] <= _WIDE_BOX_SIGMAS * sigma:
                last -= 1
            cell = max(cell, last)
            stop = right = min(b, mesh.edges[cell + 1])
        stop = stop if stop > a else b
        if constant and resolution.may_accumulate and a < stop and accepts(mesh, cell, a, stop):
            n_active = accumulate(mesh, cell, a, stop, height, n_active)
        else:
            panel = work.panels[np.uint64(_insert_panel(work, n_panels, a, stop, k))]
            panel[CELL_LOWER], panel[CELL_UPPER] = left, right
            n_panels += 1
        a = stop
        if a >= b:
            return n_panels, n_active
        while cell + 2 < len(mesh.edges) and mesh.edges[np.uint64(cell + 1)] <= a:
            cell += 1
    return NO_ROOM, n_active


@inlined
def add_gauss_panels(
    f: BoundMap,
    mesh: Mesh,
    resolution: Resolution,
    work: Workspace,
    k: int,
    n_panels: int,
    n_active: int,
) -> tuple[int, int]:
    """Cut preimage k into Gauss-Legendre panels. Returns the two counts, updated.

    A spline's preimage is first cut into parts whose images are at most `max_image` long.
    """
    a, end = work.preimages[k, LOWER], work.preimages[k, UPPER]
    branch = int(work.preimages[k, BRANCH])
    # The map's values, signed to rise: at `a` and `end`, and at the branch's two ends. For a box
    # they stay 0, so that the loop takes the whole preimage at once.
    level = end_level = branch_bottom = branch_top = 0.0
    sign = 1.0
    if work.pieces[int(work.preimages[k, PIECE]), HEIGHT] < 0.0:
        level, end_level = value_on(f, a, branch), value_on(f, end, branch)
        sign = 1.0 if end_level >= level else -1.0
        level, end_level = sign * level, sign * end_level
        branch_bottom = sign * value_on(f, larger(branch_end(f, branch), mesh.edges[0]), branch)
        branch_top = sign * value_on(f, smaller(branch_end(f, branch + 1), mesh.edges[-1]), branch)
    while True:
        # Next to a critical value a short image has a long, curved preimage, so parts shrink there.
        distance = smaller(level - branch_bottom, 0.5 * (branch_top - level))
        level += smaller(resolution.max_image, larger(0.25 * resolution.max_image, 2.0 * distance))
        b = smaller(inverse(f, branch, sign * level, a), end) if level < end_level else end
        if a < b or work.preimages[k, LOWER] == end:
            n_panels, n_active = _split_at_cells(
                mesh, resolution, work, k, a, b, n_panels, n_active
            )
        if n_panels == NO_ROOM or not b < end:
            return n_panels, n_active
        a = larger(a, b)


@fused
def evaluate_panels(f: BoundMap, resolution: Resolution, work: Workspace, n_panels: int) -> None:
    """Write each panel's three points y, and their masses: the quadrature weight times B(g(y))."""
    panels, coefficients = work.panels, work.coefficients
    nodes_per_unit = NODES_PER_SIGMA / resolution.sigma
    for k in range(n_panels):
        a, width = panels[k, LOWER], panels[k, UPPER] - panels[k, LOWER]
        piece, branch = np.uint64(np.int64(panels[k, PIECE])), int(panels[k, BRANCH])
        height, origin = work.pieces[piece, HEIGHT], work.pieces[piece, LOWER]
        midpoint = branch < 0
        for j in range(3):
            y = a + ((j + resolution.shift) * (1 / 3) if midpoint else GAUSS_POINTS[j]) * width
            work.points[3 * k + j] = y
            density = height
            if height < 0.0:
                u = work.scratch[np.uint64(j - 1 - branch)] if midpoint else value_on(f, y, branch)
                u = smaller(larger(u, origin), work.pieces[piece, UPPER])
                position = (u - origin) * nodes_per_unit
                node = np.int64(position)
                w0, w1, w2, w3 = spline_basis(position - node)
                at = np.uint64(node + np.int64(-1.0 - height))
                density = w0 * coefficients[at] + w1 * coefficients[at + np.uint64(1)]
                density += (
                    w2 * coefficients[at + np.uint64(2)] + w3 * coefficients[at + np.uint64(3)]
                )
            weight = 1 / 3 if midpoint else GAUSS_WEIGHTS[j]
            work.masses[3 * k + j] = weight * density * (width if width > 0.0 else 1.0)
