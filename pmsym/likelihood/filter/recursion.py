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
from pmsym._compat.intrinsics import square_root
from pmsym._compat.jit import allocating, inlined, kernel
from pmsym._compat.vectors import sum_of, vector_exp
from pmsym.likelihood.filter.edges import Outline
from pmsym.likelihood.filter.mesh import (
    MEAN,
    ORIGIN,
    TOTAL,
    Mesh,
    clear_tallies,
    escape_side,
    make_mesh,
    narrow_to_reach,
)
from pmsym.likelihood.filter.panels import Grain, pull_back
from pmsym.likelihood.filter.pieces import NODES_PER_SIGMA, REACH, gather, highest
from pmsym.likelihood.filter.repeats import has_returned, repeats_from, save
from pmsym.likelihood.filter.workspace import FROM, HEIGHT, LOWER, NO_ROOM, TO, UPPER, Workspace
from pmsym.maps.compiled import BoundMap, CompiledMap, bind, branch_end
from pmsym.readings.weights import weigh

#: A datum of width w has each cell cut into this over w·share² parts, for a map of unit scale.
_PARTS = 0.07
#: The factor by which the map widens α in a step, after a precise datum has narrowed it.
_WIDENING = 1.3
#: Even points lie this many times the tolerance's `panel` apart, in the integrand's least sd.
_EVEN = 0.8
_GOLDEN = (math.sqrt(5) - 1) / 2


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
    #: This is NaN unless the weight has a bulk.
    centre: Floats
    #: A line for each end of the weights' bulk.
    bulk: Floats
    sources: Floats
    breaks: Floats
    #: An orbit that passes one of these has escaped, and is not followed further.
    limits: Floats
    scale: float
    logarithmic: bool
    #: Whether every weight is constant between the breaks.
    stepwise: bool
    #: Whether every weight is known to be smooth between them.
    smooth: bool
    soft: bool


class Tolerance(NamedTuple):
    """How much accuracy the filter gives up for speed.

    A cell has this `share` of α's scale, a `panel` on the lattice is so much wider than a full
    accuracy needs, and a `faint` mass, relative to all, is dropped. With errors no path is ever the
    only one left, so more is dropped: up to their rate to the power `errors`, which keeps the
    paths with a few errors however rare those are, but never over `loosest`, since a path's mass is
    about the chance that it is the true one.
    """

    share: float
    panel: float
    faint: float
    errors: float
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
        return Mesh(parts[:0], parts[:0], none, none, 0.0, steps.bulk, none, False)
    ends, width, coarsest = np.empty(2), math.inf, _PARTS * steps.scale / tolerance.share**2
    ends[0], ends[1] = steps.lower[0], steps.upper[0]
    for i in range(n + 1):
        ends[0], ends[1] = min(ends[0], steps.lower[i]), max(ends[1], steps.upper[i])
        # A precise datum narrows α everywhere, and the map takes some steps to widen it again.
        width = min(steps.width[i], _WIDENING * width)
        parts[i] = np.ceil(coarsest / width) if width < coarsest else 1.0
    # The mesh reaches a little further, so that a range ends on an edge only where it ends hard.
    ends[0], ends[1] = max(ends[0] - sigma, limits[0]), min(ends[1] + sigma, limits[1])
    outline = Outline(sigma, steps.sources, steps.breaks, ends, n, steps.soft)
    return make_mesh(f, outline, steps.scale, tolerance.share)


@inlined
def grain_at(run: Pass, i: int, share: float, even: float, shift: float) -> Grain:
    """Give step i's grain, with panels a `share` as wide as the quadrature needs.

    Any even points lie `even` times the integrand's least sd apart, and `shift` into their places.
    """
    sigma, steps, history = run.sigma, run.steps, run.history
    parts, width, plain = history.parts[i], steps.width[i], not len(history.reference)
    widest, spacing = share * min(4 / 3 * sigma, width), 0.0
    if steps.smooth and plain and i and not (steps.stepwise and run.mesh.cyclic):
        spacing = even * (
            sigma if width == math.inf else sigma * width / square_root(sigma**2 + width**2)
        )
    stepwise, loose = steps.stepwise and share >= parts == 1.0, not len(history.ends)
    return Grain(
        sigma,
        parts,
        widest,
        share * sigma,
        steps.centre[i],
        spacing,
        even,
        shift,
        stepwise and plain,
        loose and plain,
    )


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
                states[j] = vector_exp(work.places[j])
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
def _weigh_step(
    f: BoundMap,
    tolerance: Tolerance,
    run: Pass,
    i: int,
    first: int,
    last: int,
    below: float,
    above: float,
) -> tuple[int, int, float, float, float]:
    """Pull the pieces back to step i, and weigh them.

    Gives the numbers of panels and of tallies, the whole mass, and the new heights of β `below` and
    `above` the limits. Only the weight's bulk is visited. A weight falls away from that, so its
    value at an end bounds what lies beyond, and the range grows until that bound is faint.
    """
    sigma, steps, mesh, work, history = run
    limits, floor, ceiling = steps.limits, steps.lower[i], steps.upper[i]
    lower = min(max(steps.bulk[0, i], floor), ceiling)
    upper = max(min(steps.bulk[1, i], ceiling), floor)
    # Even points beat faintly against the lattice. Shifting them at each step cancels that.
    shift = i * _GOLDEN - math.floor(i * _GOLDEN)
    grain = grain_at(run, i, tolerance.panel, _EVEN * tolerance.panel, shift)
    while True:
        count = tallies = 0
        if lower < upper or not i:
            count, tallies = pull_back(f, mesh, grain, work, first, last, lower, upper)
        size = 3 * count + tallies
        if count == NO_ROOM or size + 2 > len(work.masses):
            return NO_ROOM, 0, 0.0, 0.0, 0.0
        for m in range(tallies):
            tally, j = mesh.tallies[np.uint64(mesh.tallied[m])], np.uint64(3 * count + m)
            work.places[j] = tally[ORIGIN] + tally[MEAN] / tally[TOTAL]
            work.masses[j] = tally[TOTAL]
        # Two more points stand for the orbits that have escaped, or else try the bulk's ends.
        for side in range(2):
            end = work.places[size + side] = upper if side else lower
            work.masses[size + side] = end != (ceiling if side else floor)
            if i and end == limits[side]:
                work.masses[size + side] = above if escape_side(f, limits, side) else below
        weigh_points(steps, i, work, size + 2 * (work.masses[size] + work.masses[size + 1] > 0.0))
        left, right = work.masses[size], work.masses[size + 1]
        new_below, new_above = left * (lower == limits[0]), right * (upper == limits[1])
        work.masses[size], work.masses[size + 1] = new_below, new_above
        total = sum_of(work.masses, size) + (new_below + new_above) * steps.scale
        left, right = left - new_below, right - new_above
        if left + right > 0.0:
            allowed = tolerance.faint * total / steps.width[i]
            # Noise has spread β's unit mass, which bounds its height without a search.
            if max(left, right) * (0.4 / sigma + 1.0 / steps.scale + (first == 0)) > allowed:
                allowed /= highest(work, first, last) + 1e-300
                reach = max(upper - lower, steps.bulk[1, i] - steps.bulk[0, i], 1e-12 * steps.scale)
                if max(left, right) > allowed:
                    lower = max(lower - reach, floor) if left > allowed else lower
                    upper = min(upper + reach, ceiling) if right > allowed else upper
                    continue
        return count, tallies, total, new_below, new_above


@inlined
def _run(f: BoundMap, tolerance: Tolerance, run: Pass) -> float:
    sigma, steps, mesh, work, history = run
    limits, keep, n = steps.limits, len(history.ends) > 0, len(steps.data) - 1
    first, last, used = 0, _add_escaped(work, 0, -math.inf, math.inf, 1.0), 0
    log_mass, mass, below, above, i = 0.0, 1.0, 1.0, 1.0, n + 1
    saved_at, saved_mass, wait, faint = n, 0.0, 16.0, tolerance.faint / steps.scale
    work.saved[0] = 0.0
    while True:
        i -= 1
        count, tallies, total, below, above = _weigh_step(
            f, tolerance, run, i, first, last, below, above
        )
        if count == NO_ROOM:
            return math.nan
        if not total > 1e-290:  # The inverse of any less may overflow.
            return -math.inf
        if len(history.reference):
            seen = _mass_under(history.reference, work, 3 * count + 2)
            history.log_mass[i] = log_mass + math.log(mass) + math.log(seen)
        if 1e-200 < mass * total < 1e200:
            mass *= total
        else:
            log_mass, mass = log_mass + math.log(mass) + math.log(total), 1.0
        if not i:
            return log_mass + math.log(mass)
        factor = 1.0 / total
        below, above = below * factor, above * factor
        first, used = (last, used) if keep else (1, 0)
        if first + 2 >= len(work.pieces):
            return math.nan
        last = _add_escaped(work, first, -math.inf, limits[0], below)
        last, used = gather(mesh, work, count, tallies, sigma, factor, faint, last, used)
        if last == NO_ROOM:
            return math.nan
        clear_tallies(mesh, tallies)
        last = _add_escaped(work, last, limits[1], math.inf, above)
        if keep:
            history.ends[i] = last
        elif len(history.reference):
            continue
        elif has_returned(work, last, used):
            period, log_mass, mass = saved_at - i, log_mass + math.log(mass), 1.0
            turns = (i - _cycle_start(run, i, period)) // period
            i, log_mass = i - turns * period, log_mass + turns * (log_mass - saved_mass)
            saved_at, saved_mass = i, log_mass
        elif saved_at - i > wait:
            save(work, last, used)
            saved_at, saved_mass, wait = i, log_mass + math.log(mass), min(1.2 * wait, 200.0)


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
