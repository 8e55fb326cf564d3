"""Where the state can be at each step, and how finely its density varies there.

The backward filter may blur β over any distance on which the forward density α is smooth, since
the likelihood is the integral of their product. α is smooth except along the forward orbits of a
few *sources*: the folds and jumps of the map, the steps of the reading, and the ends of the first
state's range. At the k-th point of such an orbit it has an edge, rounded by the noise that has
built up on the way, s_k. So its scale at y is about the least s_k + |y − y_k|, and the mesh's cells
are a fixed share of that. An attracting cycle draws a source's orbit to itself, so the mesh is fine
there too.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.intrinsics import square_root
from pmsym._compat.jit import allocating, fused, helper, inlined, larger, smaller
from pmsym.maps.compiled import BoundMap, branch_end, slope, span, value, value_on

#: Where α's scale is under this many σ, the shape of the noise matters and not just its variance.
FINE = 8.0
#: α's greatest scale, for a map of unit scale.
_SMOOTH = 0.25
#: An edge has a Gaussian tail, which is resolved as finely as the edge out to this many s_k.
_TAIL = 5.5
_LONGEST_ORBIT = 2048
#: An orbit creeps if it leaves so many edges. Each one's neighbours are among the last `_CROWD`.
_CREEPING, _CROWD = 140, 32
#: The slots of `Mesh.index` for each cell, and the most in all.
_SLOTS, _MOST_SLOTS = 32, 4096
#: The share of β's scale to which an edge on the way into a cycle is resolved.
_SOFT = 0.03
#: An error at a cycle recurs at every turn, so the cycle is resolved this many times more finely.
_CYCLE = 2.5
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


class Outline(NamedTuple):
    """What shapes α: the noise, the `sources` with their blurs, and so many `steps` of the map.

    The mesh covers the range `ends`, with an edge at each of the `breaks`. α is `soft` unless it
    is packed round one orbit, as it is from a known first state.
    """

    sigma: float
    sources: Floats
    breaks: Floats
    ends: Floats
    steps: int
    soft: bool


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


@inlined
def _attracts(f: BoundMap, cycle: Floats) -> bool:
    growth = 1.0
    for k in range(len(cycle)):
        growth *= abs(slope(f, cycle[k, 0]))
    return growth < 1.0


@inlined
def _soften(f: BoundMap, outline: Outline, orbit: Floats, cycle: int, top: float) -> int:
    """Widen the scales on an orbit that no data magnify; give the number of its edges that stay.

    Such an orbit ends on an attracting cycle or creeps towards one, and α gathers on its edges from
    `cycle` on. The others need resolving no more finely than β varies there, which is on the scale
    of their later distances from the steps. That holds only if α is soft.
    """
    sources, scale = outline.sources, _SOFT * top
    for k in range(len(orbit) - 1, -1, -1):
        y = orbit[k, 0]
        scale = min(scale / (abs(slope(f, y)) + 1e-300), _SOFT * top)
        for j in range(len(sources)):
            scale = min(scale, _SOFT * (abs(y - sources[j, 0]) + sources[j, 1]))
        for branch in range(1, f.branches):
            if value_on(f, branch_end(f, branch), branch - 1) != value(f, branch_end(f, branch)):
                scale = min(scale, _SOFT * abs(y - branch_end(f, branch)))
        if k >= cycle:
            orbit[k, 1] /= _CYCLE
        elif outline.soft and scale > orbit[k, 1]:
            orbit[k, 1], orbit[k, 2] = scale, scale
    # An orbit that creeps leaves a crowd of edges, each within the reach of one a few steps before.
    count = 0
    for k in range(len(orbit)):
        y, s, reach, covered = orbit[k, 0], orbit[k, 1], orbit[k, 2], False
        for j in range(max(count - _CROWD, 0), count):
            covered |= (orbit[j, 1] < 1.2 * s) & (abs(y - orbit[j, 0]) < 0.2 * reach)
        if k >= cycle or not covered:
            orbit[count, 0], orbit[count, 1], orbit[count, 2] = y, s, reach
            count += 1
    return count


@allocating
def _edges_of_alpha(f: BoundMap, outline: Outline, top: float) -> tuple[Floats, bool]:
    """Give a line for each edge whose scale is under `top`: its place, its scale and its reach.

    The last two lines lie beyond the `ends`. Also tells whether an orbit ends in or near a cycle.
    """
    sigma, sources, ends = outline.sigma, outline.sources, outline.ends
    count, steps, cyclic = 0, min(outline.steps, _LONGEST_ORBIT), False
    found = np.empty(((len(sources) + 2 * f.branches) * steps + 2, 3))
    for k in range(len(sources) + 2 * f.branches):
        if k < len(sources):
            y = value(f, sources[k, 0])
            s = square_root((slope(f, sources[k, 0]) * sources[k, 1]) ** 2 + sigma * sigma)
        else:
            y, s = span(f, (k - len(sources)) // 2)[(k - len(sources)) % 2], sigma
        saved, saved_s, first, cycle = math.inf, 0.0, count, count
        for step in range(1, steps + 2):
            # An orbit that has come back to a saved point only repeats itself from there on.
            repeats = abs(y - saved) < 0.1 * s and s > 0.9 * saved_s
            if _attracts(f, found[cycle:count]) if repeats else step > max(steps, _CREEPING):
                cycle = cycle if repeats else max(count - _CROWD // 2, first)
                cyclic = True
                count = first + _soften(f, outline, found[first:count], cycle - first, top)
                break
            if (
                repeats
                or step > steps
                or not (s < top and ends[0] - FINE * s < y < ends[1] + FINE * s)
            ):
                break
            found[count, 0], found[count, 1], found[count, 2] = y, s, _TAIL * s
            count += 1
            if step & (step - 1) == 0:
                saved, saved_s, cycle = y, s, count - 1
            y, s = value(f, y), square_root((slope(f, y) * s) ** 2 + sigma * sigma)

    found[count, 0], found[count, 1], found[count, 2] = ends[0] - 2 * top, top, 0.0
    found[count + 1, 0], found[count + 1, 1], found[count + 1, 2] = ends[1] + 2 * top, top, 0.0
    return found[: count + 2], cyclic


@allocating
def _order(keys: Floats) -> np.ndarray:
    """Sort by Shell's method, which compiles in a fraction of the time that NumPy's sorts take."""
    order, gap = np.empty(len(keys), dtype=np.int64), 1
    for j in range(len(keys)):
        order[j] = j
    while gap < len(keys) // 3:
        gap = 3 * gap + 1
    while gap:
        for j in range(gap, len(keys)):
            moved = order[j]
            while j >= gap and keys[order[j - gap]] > keys[moved]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = moved
        gap //= 3
    return order


@allocating
def _profile(edges: Floats, top: float) -> Floats:
    """Give α's scale along the line, from its edges, each of which has its own between two places.

    The lines are those places in order, the scale at each, and the least over the gap before each.
    """
    size = 2 * len(edges)
    unsorted, ranks, profile = np.empty(size), np.empty(size, dtype=np.int64), np.empty((3, size))
    for j in range(size):
        unsorted[j] = edges[j // 2, 0] + (j % 2 * 2 - 1) * edges[j // 2, 2]
    order, places, scales, caps = _order(unsorted), profile[0], profile[1], profile[2]
    for j in range(size):
        ranks[order[j]], caps[j] = j, top
        places[j], scales[j] = unsorted[order[j]], edges[order[j] // 2, 1]
    for k in range(len(edges)):
        for j in range(ranks[2 * k] + 1, ranks[2 * k + 1] + 1):
            caps[j] = min(caps[j], edges[k, 1])
    for j in range(1, size):
        for near, far in ((j - 1, j), (size - j, size - j - 1)):
            scales[far] = min(scales[far], scales[near] + abs(places[far] - places[near]))
    return profile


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
    found, cyclic = _edges_of_alpha(f, outline, top)
    profile = _profile(found, top)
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
