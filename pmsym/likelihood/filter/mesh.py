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

from pmsym._common.typing import Floats, Integers
from pmsym._compat.jit import allocating, inlined, larger, smaller
from pmsym.maps.compiled import CompiledMap, Row, branch_end, slope, span, value, value_on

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
    g: CompiledMap, p: Row, slack: float, limits: Floats, lower: Floats, upper: Floats
) -> bool:
    """Narrow each step's range to what the steps before it can reach; tell whether any is left.

    Noise reaches as far as `slack`. A range that touches one of the `limits` includes the orbits
    that have escaped past it.
    """
    for i in range(len(lower)):
        if i:
            least, greatest = math.inf, -math.inf
            for branch in range(g.branches):
                floor = max(lower[i - 1], branch_end(g, p, branch))
                ceiling = min(upper[i - 1], branch_end(g, p, branch + 1))
                if floor <= ceiling:
                    one, other = value_on(g, p, floor, branch), value_on(g, p, ceiling, branch)
                    least, greatest = min(least, one, other), max(greatest, one, other)
            for side in range(2):
                if (upper if side else lower)[i - 1] == limits[side]:
                    kept = limits[escape_side(g, p, limits, side)]
                    least, greatest = min(least, kept), max(greatest, kept)
            lower[i], upper[i] = max(lower[i], least - slack), min(upper[i], greatest + slack)
        if not lower[i] <= upper[i]:
            return False
        lower[i] = min(max(lower[i], limits[0]), limits[1])
        upper[i] = min(max(upper[i], limits[0]), limits[1])
    return True


@inlined
def escape_side(g: CompiledMap, p: Row, limits: Floats, side: int) -> int:
    """Give the side, 0 or 1, to which the map sends an orbit that has escaped on `side`."""
    return int(value(g, p, limits[side]) > 0.5 * (limits[0] + limits[1]))


@inlined
def _soften(
    g: CompiledMap, p: Row, sources: Floats, orbit: Floats, cycle: int, top: float, soft: bool
) -> None:
    """Widen the scales on an orbit's way into an attracting cycle, which begins at `cycle`.

    No later data can magnify an edge that only contracts from here on. So it needs resolving no
    more finely than β varies there, which is on the scale of its later distances from the steps.
    That holds if α is `soft`: not packed round the orbit, as it is from a known first state.
    """
    growth = 1.0
    for k in range(cycle, len(orbit)):
        growth *= abs(slope(g, p, orbit[k, 0]))
    if not growth < 1.0:
        return
    scale = _SOFT * top
    for k in range(len(orbit) - 1, -1, -1):
        y = orbit[k, 0]
        scale = min(scale / (abs(slope(g, p, y)) + 1e-300), _SOFT * top)
        for j in range(len(sources)):
            scale = min(scale, _SOFT * (abs(y - sources[j, 0]) + sources[j, 1]))
        for branch in range(1, g.branches):
            if value_on(g, p, branch_end(g, p, branch), branch - 1) != value(
                g, p, branch_end(g, p, branch)
            ):
                scale = min(scale, _SOFT * abs(y - branch_end(g, p, branch)))
        if k >= cycle:
            orbit[k, 1] /= _CYCLE
        elif soft and scale > orbit[k, 1]:
            orbit[k, 1], orbit[k, 2] = scale, scale


@allocating
def _edges_of_alpha(
    g: CompiledMap,
    p: Row,
    sigma: float,
    sources: Floats,
    ends: Floats,
    steps: int,
    top: float,
    soft: bool,
) -> Floats:
    """Give a line for each edge whose scale is under `top`: its place, its scale and its reach.

    The last two lines lie beyond the `ends`.
    """
    count, steps = 0, min(steps, _LONGEST_ORBIT)
    found = np.empty(((len(sources) + 2 * g.branches) * steps + 2, 3))
    for k in range(len(sources) + 2 * g.branches):
        if k < len(sources):
            y = value(g, p, sources[k, 0])
            s = math.hypot(slope(g, p, sources[k, 0]) * sources[k, 1], sigma)
        else:
            y, s = span(g, p, (k - len(sources)) // 2)[(k - len(sources)) % 2], sigma
        saved, saved_s, first, cycle = math.inf, 0.0, count, count
        for step in range(1, steps + 1):
            # An orbit that has come back to a saved point only repeats itself from there on.
            repeats = abs(y - saved) < 0.1 * s and s > 0.9 * saved_s
            if repeats:
                _soften(g, p, sources, found[first:count], cycle - first, top, soft)
            if repeats or not (s < top and ends[0] - FINE * s < y < ends[1] + FINE * s):
                break
            found[count, 0], found[count, 1], found[count, 2] = y, s, _TAIL * s
            count += 1
            if step & (step - 1) == 0:
                saved, saved_s, cycle = y, s, count - 1
            y, s = value(g, p, y), math.hypot(slope(g, p, y) * s, sigma)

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
def make_mesh(
    g: CompiledMap,
    p: Row,
    sigma: float,
    sources: Floats,
    breaks: Floats,
    ends: Floats,
    steps: int,
    scale: float,
    share: float,
    soft: bool,
) -> Mesh:
    """Cover the range `ends` with cells of `share` times α's scale, and with edges at `breaks`.

    `sources` holds a place and its blur on each line. A stretch on which α's scale is under `FINE`
    times σ gets a lattice of its own, so it counts as one cell. `soft` is as for `_soften`.
    """
    top = _SMOOTH * scale
    points = _edges_of_alpha(g, p, sigma, sources, ends, steps, top, soft)
    # Each edge has its own scale between two places, and `caps` holds the least over each gap.
    places, scales = np.empty(2 * len(points)), np.empty(2 * len(points))
    for j in range(len(places)):
        places[j], scales[j] = (
            points[j // 2, 0] + (j % 2 * 2 - 1) * points[j // 2, 2],
            points[j // 2, 1],
        )
    order, ranks, caps = (
        _order(places),
        np.empty(len(places), dtype=np.int64),
        np.empty(len(places)),
    )
    for j in range(len(order)):
        ranks[order[j]], caps[j] = j, top
    for k in range(len(points)):
        for j in range(ranks[2 * k] + 1, ranks[2 * k + 1] + 1):
            caps[j] = min(caps[j], points[k, 1])
    for j in range(1, len(order)):
        for near, far in ((order[j - 1], order[j]), (order[-j], order[-j - 1])):
            scales[far] = min(scales[far], scales[near] + abs(places[far] - places[near]))

    size = 1024
    while True:
        edges, widths = np.empty(size + 1), np.empty(size)
        y, count, j, next_break = ends[0], 0, 1, 0
        edges[0] = y
        while (y < ends[1] or not count) and count < size:
            while j < len(order) - 1 and places[order[j]] <= y:
                j += 1
            left, right = order[j - 1], order[j]
            # The scale is the least on the cell, which towards an edge is at the cell's far end.
            ahead = max((scales[right] + places[right] - y) / (1.0 + share), scales[right])
            r = min(scales[left] + y - places[left], ahead, caps[j])
            at_break = next_break > 0 and breaks[next_break - 1] == y
            while next_break < len(breaks) and breaks[next_break] <= y:
                next_break += 1
            y = min(y + share * max(r, min(FINE * sigma, top)), ends[1])
            if next_break < len(breaks) and breaks[next_break] <= y:
                y = breaks[next_break]
                next_break += 1
            if at_break or not count or max(r, widths[count - 1]) >= FINE * sigma:
                widths[count] = r
                count += 1
            edges[count] = y
        if count < size:
            break
        size *= 8

    flat_to, last, next_break = np.empty(count, dtype=np.int64), count - 1, len(breaks) - 1
    for j in range(count - 1, -1, -1):
        while next_break >= 0 and breaks[next_break] >= edges[j + 1]:
            last, next_break = j, next_break - 1
        # A blurred step comes with a row of breaks, and no weight between them is constant.
        between = 0 <= next_break < len(breaks) - 1
        blurred = between and breaks[next_break + 1] - breaks[next_break] < 3.0 * sources[0, 1]
        flat_to[j] = j if blurred else last

    # A cell's slots are found as a point's are, so that rounding cannot set the two apart.
    index, density = np.empty(_SLOTS + 1, dtype=np.int64), _SLOTS / (ends[1] - ends[0] + 1e-300)
    cell = 0
    for slot in range(_SLOTS + 1):
        while cell + 1 < count and (
            slot == _SLOTS or (edges[cell + 1] - edges[0]) * density < slot
        ):
            cell += 1
        index[slot] = cell
    return Mesh(edges[: count + 1], widths[:count], flat_to, index, density)
