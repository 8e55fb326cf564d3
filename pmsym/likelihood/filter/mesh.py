"""Where the state can be at each step, and a mesh of cells that follows α's scale there."""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, fused, helper, inlined, larger, smaller
from pmsym.likelihood.filter.edges import FINE, Outline, edges_of_alpha, scale_profile
from pmsym.maps.compiled import BoundMap, branch_end, value, value_on

#: α's greatest scale, for a map of unit scale.
_SMOOTH = 0.25
#: The slots of `Mesh.index` for each cell, and the most in all.
_SLOTS, _MOST_SLOTS = 32, 4096
#: Breaks that lie within this many of a step's blurs of one another belong to that step.
_BLURRED = 3.0
#: A tally reaches this share of a cell beyond its own, which spares most searches and cuts.
_OVERLAP = 0.5
#: A blurred step's weight counts as level on a cell of this many blurs times the mesh's share⁴.
_LEVEL = 0.3
#: A cell's tally: the range from which it takes stretches; a point; and their moments about that.
_FROM, _TO, ORIGIN, TOTAL, MEAN, SQUARE, _TALLY_FIELDS = range(7)


class Mesh(NamedTuple):
    """Cell j runs from `edges[j]` to `edges[j + 1]`, and α's scale on it is `scales[j]`.

    A reading of steps has one weight on all the cells from j to `flat_to[j]`.
    """

    edges: Floats
    scales: Floats
    flat_to: Integers
    #: The cell at each of some evenly spaced points, `density` of them to a unit of length.
    index: Integers  # type: ignore[assignment]
    density: float
    #: A line for each cell, and the cells whose lines are in use in the present step.
    tallies: Floats
    tallied: Integers
    #: Whether the map has an attracting cycle. Symbols then repeat, and each step's error with
    #: them, so the shortcuts whose errors only cancel by chance are not taken.
    cyclic: bool


@inlined
def _slot(mesh: Mesh, y: float) -> np.uint64:
    position = (y - mesh.edges[0]) * mesh.density
    return np.uint64(np.int64(smaller(larger(position, 0.0), len(mesh.index) - 2.0)))


@inlined
def near_cell(mesh: Mesh, y: float) -> int:
    """Give a cell that lies within a slot of `y`, without a search."""
    return mesh.index[_slot(mesh, y)]


@inlined
def find_cell(mesh: Mesh, y: float) -> int:
    """Give the cell that holds `y`."""
    edges, slot = mesh.edges, _slot(mesh, y)
    cell = np.uint64(mesh.index[slot])
    length = np.uint64(mesh.index[slot + np.uint64(1)]) + np.uint64(1) - cell
    while length > 1:
        half = length >> np.uint64(1)
        cell += half * np.uint64(edges[cell + half] <= y)
        length -= half
    return int(np.int64(cell))


@inlined
def has_room(mesh: Mesh, cell: int, a: float, b: float) -> bool:
    """Tell whether a cell's tally may take the range from `a` to `b`."""
    tally = mesh.tallies[np.uint64(cell)]
    return (tally[_FROM] <= a) & (b <= tally[_TO])


@fused
def add_to_tally(mesh: Mesh, cell: int, a: float, b: float, height: float, count: int) -> int:
    """Add a uniform to a cell's tally; give the new `count` of the tallies in use."""
    tally, mass, middle = mesh.tallies[np.uint64(cell)], height * (b - a), 0.5 * (a + b)
    new = tally[TOTAL] == 0.0
    # A stretch may be far narrower than rounding would leave it about the cell's own middle.
    origin = tally[ORIGIN] = middle if new else tally[ORIGIN]
    offset = middle - origin
    tally[TOTAL] += mass
    tally[MEAN] += mass * offset
    tally[SQUARE] += mass * (offset * offset + (b - a) * (b - a) * (1 / 12))
    mesh.tallied[np.uint64(count)] = cell
    return count + (new & (mass > 0.0))


@inlined
def clear_tallies(mesh: Mesh, count: int) -> None:
    """Empty the tallies that are in use."""
    for m in range(count):
        tally = mesh.tallies[np.uint64(mesh.tallied[m])]
        tally[TOTAL] = tally[MEAN] = tally[SQUARE] = 0.0


@inlined
def narrow_to_reach(
    f: BoundMap, slack: float, limits: Floats, lower: Floats, upper: Floats
) -> bool:
    """Narrow each step's range to what the steps before it can reach; tell whether any is left.

    Noise reaches as far as `slack`. A range that touches one of the `limits` includes the orbits
    that have escaped past it.
    """
    for i in range(len(lower)):
        if i:
            least, greatest = math.inf, -math.inf
            for branch in range(f.branches):
                floor = max(lower[i - 1], branch_end(f, branch))
                ceiling = min(upper[i - 1], branch_end(f, branch + 1))
                if floor <= ceiling:
                    one, other = value_on(f, floor, branch), value_on(f, ceiling, branch)
                    least, greatest = min(least, one, other), max(greatest, one, other)
            for side in range(2):
                if (upper if side else lower)[i - 1] == limits[side]:
                    kept = limits[escape_side(f, limits, side)]
                    least, greatest = min(least, kept), max(greatest, kept)
            lower[i], upper[i] = max(lower[i], least - slack), min(upper[i], greatest + slack)
        if not lower[i] <= upper[i]:
            return False
        lower[i] = min(max(lower[i], limits[0]), limits[1])
        upper[i] = min(max(upper[i], limits[0]), limits[1])
    return True


@inlined
def escape_side(f: BoundMap, limits: Floats, side: int) -> int:
    """Give the side, 0 or 1, to which the map sends an orbit that has escaped on `side`."""
    return int(value(f, limits[side]) > 0.5 * (limits[0] + limits[1]))


@helper
def _lay_cells(profile: Floats, outline: Outline, top: float, share: float, cells: Floats) -> int:
    """Write the cells' edges and their scales, a line of each, while there is room; count them.

    A stretch on which α's scale is under `FINE` times σ gets a lattice, so it counts as one cell.
    """
    places, scales, caps, edges, widths = profile[0], profile[1], profile[2], cells[0], cells[1]
    breaks, end, fine = outline.breaks, outline.ends[1], FINE * outline.sigma
    y = edges[0] = outline.ends[0]
    count, j, next_break = 0, 1, 0
    while (y < end or not count) and count < len(edges) - 1:
        while j < len(places) - 1 and places[j] <= y:
            j += 1
        # The scale is the least on the cell, which towards an edge is at the cell's far end.
        ahead = max((scales[j] + places[j] - y) * (1.0 / (1.0 + share)), scales[j])
        r = min(scales[j - 1] + y - places[j - 1], ahead, caps[j])
        at_break = next_break > 0 and breaks[next_break - 1] == y
        while next_break < len(breaks) and breaks[next_break] <= y:
            next_break += 1
        y = min(y + share * max(r, min(fine, top)), end)
        if next_break < len(breaks) and breaks[next_break] <= y:
            y = breaks[next_break]
            next_break += 1
        if at_break or not count or max(r, widths[count - 1]) >= fine:
            widths[count] = r
            count += 1
        edges[count] = y
    return count


@allocating
def _flat_runs(
    cells: Floats, count: int, outline: Outline, level: float, share: float
) -> tuple[Integers, Floats]:
    """Give `Mesh.flat_to` and `tallies`. A blurred step has a row of breaks, and is nowhere flat.

    A coarse cell has a tally if it is flat, or under `level` blurs wide. That reaches into any
    neighbour with one too, by a `share` of a cell.
    """
    edges, scales, breaks, blur = cells[0], cells[1], outline.breaks, outline.sources[0, 1]
    flat_to, tallies = np.empty(count, dtype=np.int64), np.zeros((count, _TALLY_FIELDS))
    last, below = count - 1, len(breaks) - 1
    for j in range(last, -1, -1):
        while below >= 0 and breaks[below] >= edges[j + 1]:
            last, below = j, below - 1
        between = 0 <= below < len(breaks) - 1
        blurred = between and breaks[below + 1] - breaks[below] < _BLURRED * blur
        flat_to[j], tallies[j, _FROM] = j if blurred else last, math.inf
        sloping = blurred and edges[j + 1] - edges[j] > level * blur
        if not (sloping or scales[j] < FINE * outline.sigma):
            tallies[j, _FROM], tallies[j, _TO] = edges[j], edges[j + 1]
            if j < last and tallies[j + 1, _FROM] < math.inf:
                overlap = share * min(edges[j + 1] - edges[j], edges[j + 2] - edges[j + 1])
                tallies[j, _TO] += overlap
                tallies[j + 1, _FROM] -= overlap
    return flat_to, tallies


@allocating
def _slots(edges: Floats, slots: int, density: float) -> Integers:
    """Give `Mesh.index`. A cell's slots are found as a point's are, so that the two round alike."""
    index, cell, last = np.empty(slots + 1, dtype=np.int64), 0, len(edges) - 2
    for slot in range(slots):
        while cell < last and (edges[cell + 1] - edges[0]) * density < slot:
            cell += 1
        index[slot] = cell
    index[slots] = last
    return index


@allocating
def make_mesh(f: BoundMap, outline: Outline, scale: float, share: float) -> Mesh:
    """Cover the outline with cells of `share` times α's scale, for a map of this `scale`."""
    top, cells = _SMOOTH * scale, np.empty((2, 1025))
    found, cyclic = edges_of_alpha(f, outline, top)
    profile = scale_profile(found, top)
    count = _lay_cells(profile, outline, top, share, cells)
    while count == cells.shape[1] - 1:
        cells = np.empty((2, 8 * count + 1))
        count = _lay_cells(profile, outline, top, share, cells)
    edges, slots = cells[0][: count + 1], min(_SLOTS * count, _MOST_SLOTS)
    density = slots / (edges[-1] - edges[0] + 1e-300)
    level, overlap = (0.0, 0.0) if cyclic else (_LEVEL * share**4, _OVERLAP)
    flat_to, tallies = _flat_runs(cells, count, outline, level, overlap)
    index, tallied = _slots(edges, slots, density), np.empty(count + 1, dtype=np.int64)
    return Mesh(edges, cells[1][:count], flat_to, index, density, tallies, tallied, cyclic)
