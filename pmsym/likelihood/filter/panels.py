"""The first half of a step of the backward filter: pull β's pieces back through the map.

A piece's preimage on one branch is a *stretch*. It is integrated in the cheapest way that serves:

- Under a weight that is constant there, a box's preimage is uniform, and its moments go straight
  to its cell's *tally*.
- Where all is smooth and dies away at both ends, the midpoint rule converges faster than any power
  of its spacing, so a run's preimage gets *even* points about one sd apart.
- Any other is cut into *panels*, each within one cell, and each with three Gauss-Legendre points.

Even points are held three to a panel too. Only where β and the weight are both constant, as over
the basin of a cycle, does one panel span many cells, and it then stays one box.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._compat.intrinsics import square_root
from pmsym._compat.jit import fused, inlined, larger, smaller
from pmsym.likelihood.filter.edges import FINE
from pmsym.likelihood.filter.mesh import Mesh, add_to_tally, find_cell, has_room, near_cell
from pmsym.likelihood.filter.pieces import NODES_PER_SIGMA, spline
from pmsym.likelihood.filter.workspace import (
    BRANCH,
    CEILING,
    FLOOR,
    HEIGHT,
    LOWER,
    NO_ROOM,
    PANEL_FIELDS,
    PIECE,
    UPPER,
    Workspace,
)
from pmsym.maps.compiled import BoundMap, branch_end, inverse, slope, value, value_on

POINTS = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
SHARES = np.array([5.0, 8.0, 5.0]) / 18
#: A box that spans many cells has its ends blurred too little, so they keep to cells where α's
#: scale is over this many σ.
_SHARP = 64.0
#: A panel costs about as much as this many even points, since it takes an inverse too.
_PANEL_COST = 6.0
#: A weight's tails are smooth over this share of their distance from its centre.
_TAILS = 1 / 64


class Grain(NamedTuple):
    """How finely one step is resolved."""

    sigma: float
    #: The parts into which each cell of the mesh is cut.
    parts: float
    #: The widest panel on the lattice, and the most of a run that one covers.
    widest: float
    stride: float
    #: The one place where the weight needs panels so narrow, or NaN if that may be anywhere.
    centre: float
    #: The spacing of even points where the map is level, or 0 for none; and the same as a share of
    #: σ were the weight level too.
    spacing: float
    share: float
    #: How far into its own interval each even point lies.
    shift: float
    #: Whether the weight has only jumps.
    stepwise: bool
    #: Whether mass may go to the cell beside its own. It may unless orbits are to be drawn.
    loose: bool


@inlined
def _widest_at(grain: Grain, y: float) -> float:
    """Give the widest panel at a place. A zero is steep at its edge, but level for far below."""
    far = smaller(4 / 3, _TAILS * abs(y - grain.centre) / grain.sigma)
    return larger(grain.stride * far, grain.widest)


@inlined
def _find_stretches(
    f: BoundMap, work: Workspace, first: int, last: int, lower: float, upper: float
) -> int:
    """List the stretches, nearly in order; give their number."""
    pieces, count = work.pieces, 0
    if f.branches * (last - first) > len(work.stretches):
        return NO_ROOM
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
            a = left if bottom == start else larger(inverse(f, branch, sign * bottom, a), left)
            b = right if top == end else smaller(inverse(f, branch, sign * top, a), right)
            if a < b or left == right:
                stretch, count = work.stretches[np.uint64(count)], count + 1
                stretch[LOWER] = a
                stretch[UPPER] = b
                stretch[PIECE] = piece
                stretch[BRANCH] = branch
    return count


@inlined
def _tally_boxes(mesh: Mesh, work: Workspace, count: int) -> tuple[int, int]:
    """Tally each box's stretch that one cell has room for; count the others, and the tallies."""
    stretches, others, tallies = work.stretches, 0, 0
    # A loop of its own lets the processor look for several cells at once.
    for k in range(count):
        work.places[k] = near_cell(mesh, 0.5 * (stretches[k, LOWER] + stretches[k, UPPER]))
    for k in range(count):
        a, b, cell = stretches[k, LOWER], stretches[k, UPPER], int(work.places[k])
        height = work.pieces[np.uint64(np.int64(stretches[k, PIECE])), HEIGHT]
        if not has_room(mesh, cell, a, b):
            cell = find_cell(mesh, 0.5 * (a + b))
        if height >= 0.0 and a < b and has_room(mesh, cell, a, b):
            tallies = add_to_tally(mesh, cell, a, b, height, tallies)
        else:
            for field in range(FLOOR):
                stretches[others, field] = stretches[k, field]
            others += 1
    return others, tallies


@inlined
def _insert(work: Workspace, count: int, a: float, b: float, stretch: int) -> int:
    """Make a panel of part of a stretch, on the lattice and in its order; give its place."""
    panels, slot = work.panels, count
    while slot and panels[np.uint64(slot - 1), LOWER] > a:
        for field in range(PANEL_FIELDS):
            panels[slot, field] = panels[slot - 1, field]
        slot -= 1
    panel, whole = panels[np.uint64(slot)], work.stretches[np.uint64(stretch)]
    panel[LOWER] = a
    panel[UPPER] = b
    panel[PIECE] = whole[PIECE]
    panel[BRANCH] = whole[BRANCH]
    panel[FLOOR] = panel[CEILING] = 0.0
    return slot


@inlined
def _is_soft(mesh: Mesh, grain: Grain, a: float, b: float) -> bool:
    """Tell whether a range holds no jump, and ends at none; all hard ends are edges of the mesh."""
    first, last = find_cell(mesh, a), find_cell(mesh, b)
    if not mesh.edges[first] < a < b < mesh.edges[last + 1] or b == mesh.edges[last]:
        return False
    # A weight that only just stops short of a break, as a small count's does of 0, ends hard too.
    if mesh.flat_to[find_cell(mesh, a - grain.spacing)] < find_cell(mesh, b + grain.spacing):
        return False
    for cell in range(first, first if grain.loose and grain.parts == 1.0 else last + 1):
        if mesh.scales[cell] >= FINE * grain.sigma * grain.parts:
            return False
    return True


@fused
def _even_values(
    f: BoundMap, grain: Grain, work: Workspace, a: float, b: float, most: float, used: int
) -> int:
    """Write the map's values at even points, from `used` on; give a third of their number.

    That is 0 if they would be over the `most`, or if their differences show a kink or a jump.
    """
    steepest = larger(abs(slope(f, a)), abs(slope(f, b)))
    for _ in range(2):
        rise = grain.share * grain.sigma
        wanted = (b - a) * square_root(1.0 / grain.spacing**2 + (steepest / rise) ** 2)
        if not wanted < min(most, len(work.nodes) - used - 6):
            break
        count = 3 * max(math.ceil(wanted / 3), 2)
        gap, values = (b - a) / count, work.nodes[used : used + count]
        for j in range(count):
            values[j] = value(f, a + (j + grain.shift) * gap)
        first = second = third = 0.0
        for j in range(count - 3):
            early, middle = values[j + 1] - values[j], values[j + 2] - values[j + 1]
            bend, next_bend = middle - early, values[j + 3] - values[j + 2] - middle
            first, second = larger(first, abs(middle)), larger(second, abs(bend))
            third = larger(third, abs(next_bend - bend))
        if not third < 0.45 * second + 0.003 * grain.sigma:
            break
        if first < rise:
            return count // 3
        steepest = 1.1 * first / gap
    return 0


@inlined
def _lay_even(
    f: BoundMap, mesh: Mesh, grain: Grain, work: Workspace, k: int, b: float, count: int, used: int
) -> int:
    """Lay even points from the start of stretch k to `b`, if they serve; count their panels."""
    a, run = work.stretches[k, LOWER], work.pieces[int(work.stretches[k, PIECE])]
    if not (grain.spacing and run[HEIGHT] < 0.0 and _is_soft(mesh, grain, a, b)):
        return 0
    widest = larger(_widest_at(grain, a), _widest_at(grain, b))
    most = _PANEL_COST * ((b - a) / widest + (run[UPPER] - run[LOWER]) / grain.stride)
    laid = _even_values(f, grain, work, a, b, min(most, 3.0 * (len(work.panels) - count - 2)), used)
    width, cell = (b - a) / max(laid, 1), find_cell(mesh, a)
    for j in range(laid):
        panel = work.panels[_insert(work, count + j, a + j * width, a + (j + 1) * width, k)]
        panel[BRANCH] = -1.0 - (used + 3 * j)
        while mesh.edges[cell + 1] < a + (j + 0.5) * width:
            cell += 1
        if mesh.scales[cell] >= FINE * grain.sigma * grain.parts:
            panel[FLOOR], panel[CEILING] = mesh.edges[cell], mesh.edges[cell + 1]
    return laid


@inlined
def _cut(
    mesh: Mesh, grain: Grain, work: Workspace, k: int, a: float, b: float, count: int, tallies: int
) -> tuple[int, int]:
    """Cut a part of stretch k at the cells' edges; give the new numbers of panels and tallies."""
    cell, height = find_cell(mesh, a), work.pieces[int(work.stretches[k, PIECE]), HEIGHT]
    flat = grain.stepwise and height >= 0.0
    while count < len(work.panels):
        floor, ceiling = mesh.edges[np.uint64(cell)], mesh.edges[np.uint64(cell + 1)]
        scale, stop = mesh.scales[np.uint64(cell)], smaller(b, ceiling)
        if scale < FINE * grain.sigma * grain.parts:
            if stop - a > grain.widest:
                stop = a + (stop - a) / math.ceil((stop - a) / _widest_at(grain, a))
            floor = ceiling = 0.0
        elif grain.parts > 1.0:
            width = (ceiling - floor) / grain.parts
            part = min(math.floor((a - floor) / width + 1e-6), grain.parts - 1.0)
            ceiling = floor + (part + 1.0) * width if part + 1.0 < grain.parts else ceiling
            floor, stop = floor + part * width, smaller(b, ceiling)
        elif flat and (a == floor) & (b > ceiling) & (scale > _SHARP * grain.sigma):
            last = min(find_cell(mesh, b) - 1, mesh.flat_to[cell])
            while last > cell and mesh.scales[last] <= _SHARP * grain.sigma:
                last -= 1
            cell = max(cell, last)
            stop = ceiling = min(b, mesh.edges[cell + 1])
        stop = stop if stop > a else b
        if flat and grain.loose and a < stop and has_room(mesh, cell, a, stop):
            tallies = add_to_tally(mesh, cell, a, stop, height, tallies)
        else:
            panel = work.panels[np.uint64(_insert(work, count, a, stop, k))]
            panel[FLOOR], panel[CEILING] = floor, ceiling
            count += 1
        a = stop
        if a >= b:
            return count, tallies
        while cell + 2 < len(mesh.edges) and mesh.edges[np.uint64(cell + 1)] <= a:
            cell += 1
    return NO_ROOM, tallies


@inlined
def _lay_panels(
    f: BoundMap, mesh: Mesh, grain: Grain, work: Workspace, k: int, count: int, tallies: int
) -> tuple[int, int]:
    """Cut stretch k, and a run's also into strides; give the new numbers of panels and tallies."""
    a, last, branch = work.stretches[k, LOWER], work.stretches[k, UPPER], work.stretches[k, BRANCH]
    level = top = start = end = 0.0
    sign, branch = 1.0, int(branch)
    if work.pieces[int(work.stretches[k, PIECE]), HEIGHT] < 0.0:
        level, top = value_on(f, a, branch), value_on(f, last, branch)
        sign = 1.0 if top >= level else -1.0
        level, top = sign * level, sign * top
        start = sign * value_on(f, larger(branch_end(f, branch), mesh.edges[0]), branch)
        end = sign * value_on(f, smaller(branch_end(f, branch + 1), mesh.edges[-1]), branch)
    while True:
        # A short stretch of a run next to a fold has a long, curved preimage.
        near = smaller(level - start, 0.5 * (end - level))
        level += smaller(grain.stride, larger(0.25 * grain.stride, 2.0 * near))
        b = smaller(inverse(f, branch, sign * level, a), last) if level < top else last
        if a < b or work.stretches[k, LOWER] == last:
            count, tallies = _cut(mesh, grain, work, k, a, b, count, tallies)
        if count == NO_ROOM or not b < last:
            return count, tallies
        a = larger(a, b)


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
) -> tuple[int, int]:
    """Pull back the pieces `first` to `last` − 1, to within [lower, upper].

    Returns the numbers of panels and of tallies. The panels' points and masses are written too. If
    the range is a single point, the masses add up to β there. Piece 0 is β after the last datum, 1
    everywhere, and needs no map.
    """
    found, tallies = _find_stretches(f, work, first, last, lower, upper), 0
    if grain.stepwise and grain.loose and found != NO_ROOM:
        found, tallies = _tally_boxes(mesh, work, found)
    stretches, count, used, k, tried = work.stretches, min(found, 0), 0, 0, 0
    while k < found and count != NO_ROOM:
        laid = 0
        if k >= tried:
            # A piece's stretches that meet at a turning point are one range.
            tried = k + 1
            while (
                tried < found
                and stretches[tried, PIECE] == stretches[k, PIECE]
                and stretches[tried, LOWER] == stretches[tried - 1, UPPER]
            ):
                tried += 1
            a, b = stretches[k, LOWER], stretches[tried - 1, UPPER]
            for branch in range(1, f.branches):
                if a == branch_end(f, branch) or b == branch_end(f, branch):
                    b = a
            laid = _lay_even(f, mesh, grain, work, k, b, count, used)
        if laid:
            count, used, k = count + laid, used + 3 * laid, tried
        else:
            count, tallies = _lay_panels(f, mesh, grain, work, k, count, tallies)
            k += 1
    _fill_points(f, grain, work, count)
    return count, tallies


@fused
def _fill_points(f: BoundMap, grain: Grain, work: Workspace, count: int) -> None:
    """Write each panel's three points, and the mass of β∘g that each stands for."""
    panels, coefficients, per_node = work.panels, work.coefficients, NODES_PER_SIGMA / grain.sigma
    for k in range(count):
        a, width = panels[k, LOWER], panels[k, UPPER] - panels[k, LOWER]
        piece, branch = np.uint64(np.int64(panels[k, PIECE])), int(panels[k, BRANCH])
        height, origin, even = work.pieces[piece, HEIGHT], work.pieces[piece, LOWER], branch < 0
        for j in range(3):
            y = a + ((j + grain.shift) * (1 / 3) if even else POINTS[j]) * width
            work.places[3 * k + j], density = y, height
            if height < 0.0:
                u = work.nodes[np.uint64(j - 1 - branch)] if even else value_on(f, y, branch)
                position = (
                    smaller(larger(u, origin), work.pieces[piece, UPPER]) - origin
                ) * per_node
                node = np.int64(position)
                w, x, v, z = spline(position - node)
                at = np.uint64(node + np.int64(-1.0 - height))
                density = w * coefficients[at] + x * coefficients[at + np.uint64(1)]
                density += v * coefficients[at + np.uint64(2)] + z * coefficients[at + np.uint64(3)]
            share = 1 / 3 if even else SHARES[j]
            work.masses[3 * k + j] = share * density * (width if width > 0.0 else 1.0)
