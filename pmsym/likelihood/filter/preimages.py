"""The first half of a step of the backward filter: pull the message back through the map.

The result is B_{i+1}(g(y)) as point masses, by adaptive quadrature. Each piece of the message has a
*preimage* on each branch of the map, which is integrated by the cheapest rule that serves:

- A box's preimage under a constant observation density is uniform. Its moments are known in closed
  form, and go straight to its cell's accumulator.
- A spline's preimage gets the midpoint rule if the integrand is smooth and vanishes at both ends.
- Any other gets composite Gauss-Legendre quadrature.

`panels` holds the last two rules.
"""

import numpy as np

from pmsym._compat.jit import inlined, larger, smaller
from pmsym.likelihood.filter.mesh import Mesh, accepts, accumulate, find_cell, guess_cell
from pmsym.likelihood.filter.panels import (
    Resolution,
    add_gauss_panels,
    add_midpoint_panels,
    evaluate_panels,
)
from pmsym.likelihood.filter.workspace import (
    BRANCH,
    HEIGHT,
    LOWER,
    NO_ROOM,
    PIECE,
    PREIMAGE_FIELDS,
    UPPER,
    Workspace,
)
from pmsym.maps.compiled import BoundMap, branch_end, inverse, value_on


@inlined
def _find_preimages(
    f: BoundMap, work: Workspace, first: int, last: int, lower: float, upper: float
) -> int:
    """List the preimages in [lower, upper] of the pieces `first` to `last` − 1, nearly in order.

    Returns their number, or `NO_ROOM`.
    """
    pieces = work.pieces
    if f.branches * (last - first) > len(work.preimages):
        return NO_ROOM
    count = 0
    # Piece 0 is constant, so it has one preimage, the whole interval, and needs no map.
    for branch in range(f.branches if first else 1):
        left, right = lower, upper
        at_left = at_right = 0.0
        if first:
            left, right = max(lower, branch_end(f, branch)), min(upper, branch_end(f, branch + 1))
            if not (left < right or (lower == upper == left == right < branch_end(f, branch + 1))):
                continue
            at_left, at_right = value_on(f, left, branch), value_on(f, right, branch)
        # With this sign the map rises, so that the preimages come in order.
        sign = 1.0 if at_right >= at_left else -1.0
        at_left, at_right = sign * at_left, sign * at_right
        a = left
        for k in range(last - first):
            piece = np.uint64(first + k if sign > 0.0 else last - 1 - k)
            end_a, end_b = sign * pieces[piece, LOWER], sign * pieces[piece, UPPER]
            bottom = larger(smaller(end_a, end_b), at_left)
            top = smaller(larger(end_a, end_b), at_right)
            # Where the map is constant, a piece that holds its value has the whole interval.
            if not (
                bottom < top or (at_left == at_right == bottom and at_left < larger(end_a, end_b))
            ):
                continue
            a = left if bottom == at_left else larger(inverse(f, branch, sign * bottom, a), left)
            b = right if top == at_right else smaller(inverse(f, branch, sign * top, a), right)
            if a < b or left == right:
                preimage = work.preimages[np.uint64(count)]
                preimage[LOWER] = a
                preimage[UPPER] = b
                preimage[PIECE] = piece
                preimage[BRANCH] = branch
                count += 1
    return count


@inlined
def _accumulate_boxes(mesh: Mesh, work: Workspace, n_preimages: int) -> tuple[int, int]:
    """Move each box's preimage that one cell accepts into that cell's accumulator.

    Returns the numbers of preimages that remain, at the front, and of active accumulators.
    """
    preimages = work.preimages
    n_remaining = n_active = 0
    # A separate loop lets the processor look up several cells at once. `points` is not yet in use.
    for k in range(n_preimages):
        work.points[k] = guess_cell(mesh, 0.5 * (preimages[k, LOWER] + preimages[k, UPPER]))
    for k in range(n_preimages):
        a, b = preimages[k, LOWER], preimages[k, UPPER]
        cell = int(work.points[k])
        height = work.pieces[np.uint64(np.int64(preimages[k, PIECE])), HEIGHT]
        if not accepts(mesh, cell, a, b):
            cell = find_cell(mesh, 0.5 * (a + b))
        if height >= 0.0 and a < b and accepts(mesh, cell, a, b):
            n_active = accumulate(mesh, cell, a, b, height, n_active)
        else:
            for field in range(PREIMAGE_FIELDS):
                preimages[n_remaining, field] = preimages[k, field]
            n_remaining += 1
    return n_remaining, n_active


@inlined
def pull_back(
    f: BoundMap,
    mesh: Mesh,
    resolution: Resolution,
    work: Workspace,
    first: int,
    last: int,
    lower: float,
    upper: float,
) -> tuple[int, int]:
    """Discretise B(g(y)) on [lower, upper], where B is the sum of pieces `first` to `last` − 1.

    The panels, their points and their masses are written to `work`, and moments to the mesh's
    accumulators. If the interval is a single point, the masses add up to the value there. Piece 0
    is the message after the last datum, B_{n+1} = 1.

    Returns the number of panels, or `NO_ROOM`, and the number of active accumulators.
    """
    n_preimages = _find_preimages(f, work, first, last, lower, upper)
    n_active = 0
    if resolution.piecewise_constant and resolution.may_accumulate and n_preimages != NO_ROOM:
        n_preimages, n_active = _accumulate_boxes(mesh, work, n_preimages)
    preimages = work.preimages
    n_panels = min(n_preimages, 0)  # 0, unless it is NO_ROOM.
    k = group_end = n_values = 0
    while k < n_preimages and n_panels != NO_ROOM:
        added = 0
        if k >= group_end:
            # The midpoint rule joins a piece's preimages that meet at a turning point.
            group_end = k + 1
            while (
                group_end < n_preimages
                and preimages[group_end, PIECE] == preimages[k, PIECE]
                and preimages[group_end, LOWER] == preimages[group_end - 1, UPPER]
            ):
                group_end += 1
            a, b = preimages[k, LOWER], preimages[group_end - 1, UPPER]
            # The integrand need not vanish at a branch's end. An empty interval declines the rule.
            for branch in range(1, f.branches):
                if a == branch_end(f, branch) or b == branch_end(f, branch):
                    b = a
            added = add_midpoint_panels(f, mesh, resolution, work, k, b, n_panels, n_values)
        if added:
            n_panels += added
            n_values += 3 * added
            k = group_end
        else:
            n_panels, n_active = add_gauss_panels(f, mesh, resolution, work, k, n_panels, n_active)
            k += 1
    evaluate_panels(f, resolution, work, n_panels)
    return n_panels, n_active
