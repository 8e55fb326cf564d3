"""How finely the forward density α varies from place to place.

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

from pmsym._common import Floats
from pmsym._compat.intrinsics import square_root
from pmsym._compat.jit import allocating, inlined
from pmsym.maps.compiled import BoundMap, branch_end, slope, span, value, value_on

#: Where α's scale is under this many σ, the shape of the noise matters and not just its variance.
FINE = 8.0
#: An edge has a Gaussian tail, which is resolved as finely as the edge out to this many s_k.
_TAIL = 5.5
_LONGEST_ORBIT = 2048
#: An orbit creeps if it leaves so many edges. Each one's neighbours are among the last `_CROWD`.
_CREEPING, _CROWD = 140, 32
#: The share of β's scale to which an edge on the way into a cycle is resolved.
_SOFT = 0.03
#: An error at a cycle recurs at every turn, so the cycle is resolved this many times more finely.
_CYCLE = 2.5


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
def edges_of_alpha(f: BoundMap, outline: Outline, top: float) -> tuple[Floats, bool]:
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
def scale_profile(edges: Floats, top: float) -> Floats:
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
