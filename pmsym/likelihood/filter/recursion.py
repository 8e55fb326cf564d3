"""The backward filter, whose cost does not grow as the noise falls.

Let β_i(y) = P(z_i, …, z_n | y_i = y). One step back is

    β_{i−1}(y) = P(z_{i−1} | y) · ∫ N(u; g(y), σ²) β_i(u) du,

and the likelihood is β_0 integrated over the first state's prior. In chaos the inverse branches
contract, so β lives on a few short stretches, however small σ is.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, inlined, kernel
from pmsym.likelihood.filter.mesh import Mesh, Outline, escape_side, make_mesh, narrow_to_reach
from pmsym.likelihood.filter.pieces import NODES_PER_SIGMA, REACH, Grain, gather, pull_back
from pmsym.likelihood.filter.repeats import has_returned, repeats_from, save
from pmsym.likelihood.filter.workspace import FROM, HEIGHT, LOWER, NO_ROOM, TO, UPPER, Workspace
from pmsym.maps.compiled import BoundMap, CompiledMap, bind, branch_end
from pmsym.readings.weights import weigh

#: A datum of width w has each cell cut into this over w·share² parts, for a map of unit scale.
_PARTS = 0.07
#: The factor by which the map widens α in a step, after a precise datum has narrowed it.
_WIDENING = 1.3


class Steps(NamedTuple):
    """What the filter knows of each step from 0 to n, in the map's working coordinate.

    The first state's prior counts as the weight of step 0, with the function `prior` and the
    row `prior_row`. The other fields are those of `Weights`, and of `Outline`.
    """

    address: int
    row: Floats
    prior: int
    prior_row: Floats
    data: Floats
    lower: Floats
    upper: Floats
    width: Floats
    sources: Floats
    breaks: Floats
    #: An orbit that passes one of these has escaped, and is not followed further.
    limits: Floats
    scale: float
    logarithmic: bool
    #: Whether every weight is constant between the breaks.
    stepwise: bool
    soft: bool


class Tolerance(NamedTuple):
    """How much accuracy the filter gives up for speed.

    A cell has this `share` of α's scale, a `panel` on the lattice is so much wider than a full
    accuracy needs, and a `faint` mass, relative to all, is dropped. With flips no path is ever the
    only one left, so more is dropped: up to the flip rate to the power `flips`, which keeps the
    paths with a few flips however rare those are, but never over `loosest`, since a path's mass is
    about the chance that it is the true one.
    """

    share: float
    panel: float
    faint: float
    flips: float
    loosest: float


class History(NamedTuple):
    """For each step: the log of β's mass, the mesh's `parts`, and where its pieces end.

    The mass is taken under the histogram `reference`, if that is not empty.
    """

    log_mass: Floats
    parts: Floats
    ends: Integers
    reference: Floats


class Pass(NamedTuple):
    """One pass of the filter. If it kept its pieces, orbits can be drawn from it."""

    sigma: float
    steps: Steps
    mesh: Mesh
    work: Workspace
    history: History


@allocating
def prepare(f: BoundMap, sigma: float, steps: Steps, tolerance: Tolerance, parts: Floats) -> Mesh:
    """Narrow each step's range to what can be reached, and make a mesh; empty if nothing can be."""
    limits, n = steps.limits, len(steps.data) - 1
    limits[0] = max(limits[0], branch_end(f, 0))
    limits[1] = min(limits[1], branch_end(f, f.branches))
    slack = sigma * REACH / NODES_PER_SIGMA
    none = np.empty(0, dtype=np.int64)
    if not narrow_to_reach(f, slack, limits, steps.lower, steps.upper):
        return Mesh(parts[:0], parts[:0], none, none, 0.0)
    ends, width = np.empty(2), math.inf
    ends[0], ends[1] = steps.lower[0], steps.upper[0]
    for i in range(n + 1):
        ends[0], ends[1] = min(ends[0], steps.lower[i]), max(ends[1], steps.upper[i])
        # A precise datum narrows α everywhere, and the map takes some steps to widen it again.
        width = min(steps.width[i], _WIDENING * width)
        parts[i] = max(np.ceil(_PARTS * steps.scale / (width * tolerance.share**2)), 1.0)
    outline = Outline(sigma, steps.sources, steps.breaks, ends, n, steps.soft)
    return make_mesh(f, outline, steps.scale, tolerance.share)


@inlined
def grain_at(run: Pass, i: int, share: float) -> Grain:
    """Give step i's grain, with panels a `share` as wide as the quadrature needs."""
    sigma, steps, parts = run.sigma, run.steps, run.history.parts[i]
    stepwise = steps.stepwise and share >= parts == 1.0 and not len(run.history.reference)
    return Grain(sigma, parts, share * min(4 / 3 * sigma, steps.width[i]), share * sigma, stepwise)


@inlined
def weigh_points(steps: Steps, i: int, work: Workspace, count: int) -> None:
    """Multiply the masses of `count` points by the weight of step i."""
    states = work.places
    if not i:
        weigh(steps.prior, steps.prior_row, 0.0, states, work.masses, count)
    elif not math.isnan(steps.data[i]):
        if steps.logarithmic:
            states = work.states
            for j in range(count):
                states[j] = math.exp(work.places[j])
        weigh(steps.address, steps.row, steps.data[i], states, work.masses, count)


@inlined
def _add_escaped(work: Workspace, piece: int, lower: float, upper: float, height: float) -> int:
    if not height > 1e-200:
        return piece
    box = work.pieces[piece]
    box[LOWER], box[UPPER], box[HEIGHT], box[FROM], box[TO] = lower, upper, height, lower, upper
    return piece + 1


@inlined
def _mass_under(histogram: Floats, work: Workspace, count: int) -> float:
    total = 0.0
    for j in range(count):
        position = (work.places[j] - histogram[0]) / histogram[1]
        total += work.masses[j] * histogram[2 + int(min(max(position, 0.0), len(histogram) - 3))]
    return total


@inlined
def _cycle_start(run: Pass, i: int, period: int) -> int:
    """Give the step back to which all that the filter reads before step i repeats."""
    first, steps = 1, run.steps
    for series in (steps.data, steps.width, run.history.parts):
        first = repeats_from(series, first, i, period, 0.0)
    for series in (steps.lower, steps.upper):
        first = repeats_from(series, first, i, period, 1e-6 * run.sigma + 1e-15)
    return first


@inlined
def _run(f: BoundMap, tolerance: Tolerance, run: Pass) -> float:
    sigma, steps, mesh, work, history = run
    limits, keep, n = steps.limits, len(history.ends) > 0, len(steps.data) - 1
    first, last, used = 0, _add_escaped(work, 0, -math.inf, math.inf, 1.0), 0
    log_mass, below, above, i = 0.0, 1.0, 1.0, n + 1
    saved_at, saved_mass, wait = n, 0.0, 16.0
    work.saved[0] = 0.0
    while True:
        i -= 1
        lower, upper, count = steps.lower[i], steps.upper[i], 0
        if lower < upper or not i:
            grain = grain_at(run, i, tolerance.panel)
            count = pull_back(f, mesh, grain, work, first, last, lower, upper)
        if count == NO_ROOM or 3 * count + 2 > len(work.masses):
            return math.nan
        # Two more points stand for the orbits that have escaped.
        size = 3 * count
        if i and (lower == limits[0] or upper == limits[1]):
            for side in range(2):
                work.places[size + side] = limits[side]
                onward = above if escape_side(f, limits, side) else below
                work.masses[size + side] = onward * ((upper if side else lower) == limits[side])
            size += 2
        weigh_points(steps, i, work, size)
        total = 0.0
        for j in range(3 * count):
            total += work.masses[j]
        below, above = (work.masses[size - 2], work.masses[size - 1]) if size % 3 else (0.0, 0.0)
        total += (below + above) * steps.scale
        if not total > 1e-290:  # The inverse of any less may overflow.
            return -math.inf
        if len(history.reference):
            history.log_mass[i] = log_mass + math.log(_mass_under(history.reference, work, size))
        log_mass += math.log(total)
        if not i:
            break
        below, above = below / total, above / total
        first, used = (last, used) if keep else (1, 0)
        if first + 2 >= len(work.pieces):
            return math.nan
        last = _add_escaped(work, first, -math.inf, limits[0], below)
        faint = tolerance.faint / steps.scale
        last, used = gather(work, count, sigma, 1.0 / total, faint, last, used)
        if last == NO_ROOM:
            return math.nan
        last = _add_escaped(work, last, limits[1], math.inf, above)
        if keep:
            history.ends[i] = last
        elif len(history.reference):
            continue
        elif has_returned(work, last, used):
            period = saved_at - i
            turns = (i - _cycle_start(run, i, period)) // period
            i, log_mass = i - turns * period, log_mass + turns * (log_mass - saved_mass)
            saved_at, saved_mass = i, log_mass
        elif saved_at - i > wait:
            save(work, last, used)
            saved_at, saved_mass, wait = i, log_mass, min(1.2 * wait, 200.0)
    return log_mass


@kernel
def run_filter(
    g: CompiledMap,
    theta: Floats,
    sigma: float,
    steps: Steps,
    tolerance: Tolerance,
    work: Workspace,
    history: History,
) -> tuple[float, Mesh]:
    """Give the log-likelihood, or NaN if the workspace is too small, and the mesh.

    Every step's pieces are kept if `history.ends` has room for them.
    """
    f = bind(g, theta)
    mesh = prepare(f, sigma, steps, tolerance, history.parts)
    if not len(mesh.edges):
        return -math.inf, mesh
    return _run(f, tolerance, Pass(sigma, steps, mesh, work, history)), mesh
