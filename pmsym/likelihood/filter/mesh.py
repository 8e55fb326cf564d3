"""The adaptive mesh on which the backward filter holds its message, and the states that it covers.

One mesh serves every step of a pass. Its cells are a fixed fraction of α's length scale, which
`singularities` finds. A cell is *fine* if that scale is under `FINE` times σ, and else *coarse*. A
coarse cell has an *accumulator* for the moments, up to the second, of the mass that falls in it.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, fused, helper, inlined, larger, smaller
from pmsym.likelihood.filter.singularities import FINE, MeshSpec, find_singularities, scale_profile
from pmsym.maps.compiled import BoundMap, branch_end, value, value_on

#: α's greatest length scale, for a map of unit scale.
_MAX_SCALE = 0.25
#: The size of `Mesh.lookup`: so many slots for each cell, up to a limit.
_SLOTS_PER_CELL, _MAX_SLOTS = 32, 4096
#: Breaks that are closer than this many sd of the readout noise belong to the same smoothed jump.
_SAME_JUMP_SDS = 3.0
#: An accumulator reaches this fraction of a cell into its neighbours, which spares most searches
#: and cuts.
_OVERLAP = 0.5
#: A smoothed jump counts as constant on a cell narrower than this many sd times cell_fraction⁴.
_CONSTANT_SDS = 0.3
#: The columns of an accumulator: the interval that it accepts, an origin, and the sums of mass,
#: mass·(y − origin) and mass·(y − origin)².
_ACCEPT_LOWER, _ACCEPT_UPPER, ORIGIN, MASS, FIRST_MOMENT, SECOND_MOMENT, _FIELDS = range(7)


class Mesh(NamedTuple):
    """A partition of an interval into m cells. Cell j runs from edges[j] to edges[j + 1]."""

    #: Shape (m + 1,).
    edges: Floats
    #: α's length scale on each cell, shape (m,).
    scales: Floats
    #: A piecewise constant observation density has one value on cells j to constant_to[j].
    constant_to: Integers
    #: The cell at each point of a uniform grid of *slots*, which shortens the search for a cell.
    lookup: Integers
    slots_per_unit: float
    #: Shape (m, 6).
    accumulators: Floats
    #: Its first entries are the cells whose accumulators hold mass in the present step.
    active: Integers
    #: Whether the map has an attracting cycle. Symbols then repeat, and each step's error with
    #: them, so the shortcuts whose errors only cancel by chance are not taken.
    cyclic: bool


@inlined
def _slot(mesh: Mesh, y: float) -> np.uint64:
    """Index of `y` in `Mesh.lookup`. It is unsigned, to spare numba's test for a negative index."""
    position = (y - mesh.edges[0]) * mesh.slots_per_unit
    return np.uint64(np.int64(smaller(larger(position, 0.0), len(mesh.lookup) - 2.0)))


@inlined
def guess_cell(mesh: Mesh, y: float) -> int:
    """A cell within one slot of `y`, found without a search."""
    return mesh.lookup[_slot(mesh, y)]


@inlined
def find_cell(mesh: Mesh, y: float) -> int:
    """The cell that holds `y`, by a branchless binary search within its slot."""
    edges = mesh.edges
    slot = _slot(mesh, y)
    cell = np.uint64(mesh.lookup[slot])
    length = np.uint64(mesh.lookup[slot + np.uint64(1)]) + np.uint64(1) - cell
    while length > 1:
        half = length >> np.uint64(1)
        cell += half * np.uint64(edges[cell + half] <= y)
        length -= half
    return int(np.int64(cell))


@inlined
def accepts(mesh: Mesh, cell: int, a: float, b: float) -> bool:
    """Whether a cell's accumulator may take the interval [a, b]."""
    accumulator = mesh.accumulators[np.uint64(cell)]
    return (accumulator[_ACCEPT_LOWER] <= a) & (b <= accumulator[_ACCEPT_UPPER])


@fused
def accumulate(mesh: Mesh, cell: int, a: float, b: float, height: float, n_active: int) -> int:
    """Add the moments of a constant `height` on [a, b] to a cell. Returns the new `n_active`."""
    accumulator = mesh.accumulators[np.uint64(cell)]
    mass = height * (b - a)
    middle = 0.5 * (a + b)
    was_empty = accumulator[MASS] == 0.0
    # The first interval sets the origin. About the cell's middle, its variance could round away.
    origin = accumulator[ORIGIN] = middle if was_empty else accumulator[ORIGIN]
    offset = middle - origin
    accumulator[MASS] += mass
    accumulator[FIRST_MOMENT] += mass * offset
    accumulator[SECOND_MOMENT] += mass * (offset * offset + (b - a) * (b - a) * (1 / 12))
    mesh.active[np.uint64(n_active)] = cell
    return n_active + (was_empty & (mass > 0.0))


@inlined
def clear_accumulators(mesh: Mesh, n_active: int) -> None:
    """Empty the active accumulators, for the next step."""
    for m in range(n_active):
        accumulator = mesh.accumulators[np.uint64(mesh.active[m])]
        accumulator[MASS] = accumulator[FIRST_MOMENT] = accumulator[SECOND_MOMENT] = 0.0


@inlined
def narrow_to_reachable(
    f: BoundMap, max_noise: float, limits: Floats, lower: Floats, upper: Floats
) -> bool:
    """Narrow each state's interval, in place, to the states that an orbit can reach.

    This is a forward pass in interval arithmetic: [lower_i, upper_i] is intersected with
    g([lower_{i−1}, upper_{i−1}]) ± `max_noise`. An interval that touches one of the `limits`
    includes the orbits that have escaped past it. Returns False if any interval is empty.
    """
    for i in range(len(lower)):
        if i:
            least, greatest = math.inf, -math.inf
            for branch in range(f.branches):
                left = max(lower[i - 1], branch_end(f, branch))
                right = min(upper[i - 1], branch_end(f, branch + 1))
                if left <= right:
                    at_left, at_right = value_on(f, left, branch), value_on(f, right, branch)
                    least = min(least, at_left, at_right)
                    greatest = max(greatest, at_left, at_right)
            for side in range(2):
                if (upper if side else lower)[i - 1] == limits[side]:
                    escaped = limits[escape_side(f, limits, side)]
                    least, greatest = min(least, escaped), max(greatest, escaped)
            lower[i] = max(lower[i], least - max_noise)
            upper[i] = min(upper[i], greatest + max_noise)
        if not lower[i] <= upper[i]:
            return False
        lower[i] = min(max(lower[i], limits[0]), limits[1])
        upper[i] = min(max(upper[i], limits[0]), limits[1])
    return True


@inlined
def escape_side(f: BoundMap, limits: Floats, side: int) -> int:
    """The side (0 below, 1 above) to which the map sends an orbit that has escaped on `side`."""
    return int(value(f, limits[side]) > 0.5 * (limits[0] + limits[1]))


@helper
def _place_cells(
    profile: Floats, spec: MeshSpec, max_scale: float, cell_fraction: float, cells: Floats
) -> int:
    """Write the cells' edges into cells[0] and their scales into cells[1], from left to right.

    Neighbouring fine cells are merged unless a break parts them, since a spline will cover them
    all. Returns the number of cells. It stops early if `cells` is full.
    """
    positions, scales, caps = profile[0], profile[1], profile[2]
    edges, cell_scales = cells[0], cells[1]
    breaks, end = spec.breaks, spec.ends[1]
    fine = FINE * spec.sigma
    y = edges[0] = spec.ends[0]
    count = next_break = 0
    j = 1
    while (y < end or not count) and count < len(edges) - 1:
        while j < len(positions) - 1 and positions[j] <= y:
            j += 1
        # A cell takes the least scale on it, which towards a singularity is at its far end.
        ahead = max((scales[j] + positions[j] - y) * (1.0 / (1.0 + cell_fraction)), scales[j])
        scale = min(scales[j - 1] + y - positions[j - 1], ahead, caps[j])
        at_break = next_break > 0 and breaks[next_break - 1] == y
        while next_break < len(breaks) and breaks[next_break] <= y:
            next_break += 1
        y = min(y + cell_fraction * max(scale, min(fine, max_scale)), end)
        if next_break < len(breaks) and breaks[next_break] <= y:
            y = breaks[next_break]
            next_break += 1
        if at_break or not count or max(scale, cell_scales[count - 1]) >= fine:
            cell_scales[count] = scale
            count += 1
        edges[count] = y
    return count


@allocating
def _classify_cells(
    cells: Floats, count: int, spec: MeshSpec, constant_sds: float, overlap: float
) -> tuple[Integers, Floats]:
    """Build `Mesh.constant_to` and the empty `Mesh.accumulators`.

    A jump that readout noise smooths has many close breaks, and is constant between none of them.
    A coarse cell's accumulator is enabled if the cell is outside such a jump, or under
    `constant_sds` wide. It reaches into an enabled neighbour by the fraction `overlap` of a cell.
    """
    edges, scales = cells[0], cells[1]
    breaks = spec.breaks
    jump_sd = spec.sources[0, 1]
    constant_to = np.empty(count, dtype=np.int64)
    accumulators = np.zeros((count, _FIELDS))
    last = count - 1  # The last cell before the next break.
    below = len(breaks) - 1  # The last break to the left of the cell's right edge.
    for j in range(last, -1, -1):
        while below >= 0 and breaks[below] >= edges[j + 1]:
            last = j
            below -= 1
        between = 0 <= below < len(breaks) - 1
        in_jump = between and breaks[below + 1] - breaks[below] < _SAME_JUMP_SDS * jump_sd
        constant_to[j] = j if in_jump else last
        accumulators[j, _ACCEPT_LOWER] = math.inf  # This accepts nothing.
        varies = in_jump and edges[j + 1] - edges[j] > constant_sds * jump_sd
        if not (varies or scales[j] < FINE * spec.sigma):
            accumulators[j, _ACCEPT_LOWER], accumulators[j, _ACCEPT_UPPER] = edges[j], edges[j + 1]
            if j < last and accumulators[j + 1, _ACCEPT_LOWER] < math.inf:
                margin = overlap * min(edges[j + 1] - edges[j], edges[j + 2] - edges[j + 1])
                accumulators[j, _ACCEPT_UPPER] += margin
                accumulators[j + 1, _ACCEPT_LOWER] -= margin
    return constant_to, accumulators


@allocating
def _lookup_table(edges: Floats, n_slots: int, slots_per_unit: float) -> Integers:
    """Build `Mesh.lookup`. An edge's slot is computed as in `_slot`, so that both round alike."""
    lookup = np.empty(n_slots + 1, dtype=np.int64)
    cell, last = 0, len(edges) - 2
    for slot in range(n_slots):
        while cell < last and (edges[cell + 1] - edges[0]) * slots_per_unit < slot:
            cell += 1
        lookup[slot] = cell
    lookup[n_slots] = last
    return lookup


@allocating
def make_mesh(f: BoundMap, spec: MeshSpec, map_scale: float, cell_fraction: float) -> Mesh:
    """Cover `spec.ends` with cells whose width is `cell_fraction` times α's length scale."""
    max_scale = _MAX_SCALE * map_scale
    singularities, cyclic = find_singularities(f, spec, max_scale)
    profile = scale_profile(singularities, max_scale)
    cells = np.empty((2, 1025))
    count = _place_cells(profile, spec, max_scale, cell_fraction, cells)
    while count == cells.shape[1] - 1:
        cells = np.empty((2, 8 * count + 1))
        count = _place_cells(profile, spec, max_scale, cell_fraction, cells)
    edges, scales = cells[0][: count + 1], cells[1][:count]

    constant_sds = 0.0 if cyclic else _CONSTANT_SDS * cell_fraction**4
    overlap = 0.0 if cyclic else _OVERLAP
    constant_to, accumulators = _classify_cells(cells, count, spec, constant_sds, overlap)
    n_slots = min(_SLOTS_PER_CELL * count, _MAX_SLOTS)
    slots_per_unit = n_slots / (edges[-1] - edges[0] + 1e-300)
    lookup = _lookup_table(edges, n_slots, slots_per_unit)
    active = np.empty(count + 1, dtype=np.int64)
    return Mesh(edges, scales, constant_to, lookup, slots_per_unit, accumulators, active, cyclic)
