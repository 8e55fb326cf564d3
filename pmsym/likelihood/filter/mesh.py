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
from pmsym._compat.jit import allocating, helper, inlined, larger, smaller
from pmsym.maps.compiled import BoundMap, branch_end, slope, span, value, value_on

#: Where α's scale is under this many σ, the shape of the noise matters and not just its variance.
FINE = 8.0
#: α's greatest scale, for a map of unit scale.
_SMOOTH = 0.25
#: An edge has a Gaussian tail, which is resolved as finely as the edge out to this many s_k.
_TAIL = 5.5
_LONGEST_ORBIT = 2048
_SLOTS = 2048
#: The share of β's scale to which an edge on the way into a cycle is resolved.
_SOFT = 0.03
#: An error at a cycle recurs at every turn, so the cycle is resolved this many times more finely.
_CYCLE = 2.5
#: Breaks that lie within this many of a step's blurs of one another belong to that step.
_BLURRED = 3.0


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
def find_cell(mesh: Mesh, y: float) -> int:
    """Give the cell that holds `y`."""
    edges = mesh.edges
    slot = np.uint64(np.int64(smaller(larger((y - edges[0]) * mesh.density, 0.0), _SLOTS - 1.0)))
    cell = np.uint64(mesh.index[slot])
    length = np.uint64(mesh.index[slot + np.uint64(1)]) + np.uint64(1) - cell
    while True:
        # Two halvings settle most slots, and cost less than a branch that may go either way.
        for _ in range(2):
            half = length >> np.uint64(1)
            cell += half * np.uint64(edges[cell + half] <= y)
            length -= half
        if length <= 1:
            return int(np.int64(cell))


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
def _soften(f: BoundMap, outline: Outline, orbit: Floats, cycle: int, top: float) -> None:
    """Widen the scales on an orbit's way into an attracting cycle, which begins at `cycle`.

    No later data can magnify an edge that only contracts from here on. So it needs resolving no
    more finely than β varies there, which is on the scale of its later distances from the steps.
    That holds only if α is soft.
    """
    growth, sources = 1.0, outline.sources
    for k in range(cycle, len(orbit)):
        growth *= abs(slope(f, orbit[k, 0]))
    if not growth < 1.0:
        return
    scale = _SOFT * top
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


@allocating
def _edges_of_alpha(f: BoundMap, outline: Outline, top: float) -> Floats:
    """Give a line for each edge whose scale is under `top`: its place, its scale and its reach.

    The last two lines lie beyond the `ends`.
    """
    sigma, sources, ends = outline.sigma, outline.sources, outline.ends
    count, steps = 0, min(outline.steps, _LONGEST_ORBIT)
    found = np.empty(((len(sources) + 2 * f.branches) * steps + 2, 3))
    for k in range(len(sources) + 2 * f.branches):
        if k < len(sources):
            y = value(f, sources[k, 0])
            s = math.hypot(slope(f, sources[k, 0]) * sources[k, 1], sigma)
        else:
            y, s = span(f, (k - len(sources)) // 2)[(k - len(sources)) % 2], sigma
        saved, saved_s, first, cycle = math.inf, 0.0, count, count
        for step in range(1, steps + 1):
            # An orbit that has come back to a saved point only repeats itself from there on.
            repeats = abs(y - saved) < 0.1 * s and s > 0.9 * saved_s
            if repeats:
                _soften(f, outline, found[first:count], cycle - first, top)
            if repeats or not (s < top and ends[0] - FINE * s < y < ends[1] + FINE * s):
                break
            found[count, 0], found[count, 1], found[count, 2] = y, s, _TAIL * s
            count += 1
            if step & (step - 1) == 0:
                saved, saved_s, cycle = y, s, count - 1
            y, s = value(f, y), math.hypot(slope(f, y) * s, sigma)

    found[count, 0], found[count, 1], found[count, 2] = ends[0] - 2 * top, top, 0.0
    found[count + 1, 0], found[count + 1, 1], found[count + 1, 2] = ends[1] + 2 * top, top, 0.0
    return found[: count + 2]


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
        ahead = max((scales[j] + places[j] - y) / (1.0 + share), scales[j])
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
def _flat_runs(edges: Floats, breaks: Floats, blur: float) -> Integers:
    """Give `Mesh.flat_to`. A blurred step comes with a row of breaks, and is nowhere flat."""
    flat_to = np.empty(len(edges) - 1, dtype=np.int64)
    last, below = len(flat_to) - 1, len(breaks) - 1
    for j in range(last, -1, -1):
        while below >= 0 and breaks[below] >= edges[j + 1]:
            last, below = j, below - 1
        between = 0 <= below < len(breaks) - 1
        flat_to[j] = j if between and breaks[below + 1] - breaks[below] < _BLURRED * blur else last
    return flat_to


@allocating
def _slots(edges: Floats, density: float) -> Integers:
    """Give `Mesh.index`. A cell's slots are found as a point's are, so that the two round alike."""
    index, cell, last = np.empty(_SLOTS + 1, dtype=np.int64), 0, len(edges) - 2
    for slot in range(_SLOTS):
        while cell < last and (edges[cell + 1] - edges[0]) * density < slot:
            cell += 1
        index[slot] = cell
    index[_SLOTS] = last
    return index


@allocating
def make_mesh(f: BoundMap, outline: Outline, scale: float, share: float) -> Mesh:
    """Cover the outline with cells of `share` times α's scale, for a map of this `scale`."""
    top, cells = _SMOOTH * scale, np.empty((2, 1025))
    profile = _profile(_edges_of_alpha(f, outline, top), top)
    count = _lay_cells(profile, outline, top, share, cells)
    while count == cells.shape[1] - 1:
        cells = np.empty((2, 8 * count + 1))
        count = _lay_cells(profile, outline, top, share, cells)
    edges, density = cells[0][: count + 1], _SLOTS / (outline.ends[1] - outline.ends[0] + 1e-300)
    flat_to = _flat_runs(edges, outline.breaks, outline.sources[0, 1])
    return Mesh(edges, cells[1][:count], flat_to, _slots(edges, density), density)
