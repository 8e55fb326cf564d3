"""The recursion of the backward information filter, whose cost does not grow as the noise falls.

With β_i(y) = p(z_i, …, z_n | y_i = y) and the *message* B_{n+1} = 1, step i = n, …, 1 computes

    β_i(y) = p(z_i | y)·B_{i+1}(g(y)),          by `pull_back` and the observation density;
    B_i(u) = ∫ N(v; u, σ²)·β_i(v) dv,           by `project`.

Step 0 takes the prior of y_0 for its density, and its integral is the likelihood. β_i is not a
density in y. It is scaled to unit mass at each step, and the scale factors are multiplied together.
In chaos the inverse branches contract, so β_i lives on a few short intervals, however small σ is.

An orbit that passes one of the `limits` has escaped. Beyond each limit β_i is taken to be constant.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.intrinsics import square_root
from pmsym._compat.jit import allocating, inlined, kernel
from pmsym._compat.vectors import sum_of, vector_exp
from pmsym.likelihood.filter.inputs import Observations, Tolerance
from pmsym.likelihood.filter.mesh import (
    FIRST_MOMENT,
    MASS,
    ORIGIN,
    Mesh,
    clear_accumulators,
    escape_side,
    make_mesh,
    narrow_to_reachable,
)
from pmsym.likelihood.filter.panels import Resolution
from pmsym.likelihood.filter.pieces import NODES_PER_SIGMA, NOISE_RADIUS, height_bound, project
from pmsym.likelihood.filter.preimages import pull_back
from pmsym.likelihood.filter.singularities import MeshSpec
from pmsym.likelihood.filter.steady_state import matches_checkpoint, periodic_from, save_checkpoint
from pmsym.likelihood.filter.workspace import (
    HEIGHT,
    LOWER,
    NO_ROOM,
    SOURCE_LOWER,
    SOURCE_UPPER,
    UPPER,
    Workspace,
)
from pmsym.maps.compiled import BoundMap, CompiledMap, bind, branch_end
from pmsym.readings.weights import weigh

#: An observation density of width w cuts each cell into this / (w·cell_fraction²) parts, for a map
#: of unit scale.
_SUBDIVISION = 0.07
#: The factor by which the map widens α in a step, after a precise datum has narrowed it.
_WIDENING = 1.3
#: The spacing of midpoints, in the integrand's least sd, at a `panel_factor` of 1.
_MIDPOINT_SPACING = 0.8
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class History(NamedTuple):
    """What a pass records about each step."""

    #: log ∫ h(y)·β_i(y) dy for the histogram h in `reference`, if there is one, shape (n + 1,).
    log_mass: Floats
    #: The number of parts into which each cell is cut, shape (n + 1,).
    subdivisions: Floats
    #: B_i is the pieces ends[i + 1] to ends[i] − 1, shape (n + 2,); empty unless all are kept.
    ends: Integers
    #: The lower end of h, the width of its bins, and then each bin's density; or empty.
    reference: Floats


class FilterPass(NamedTuple):
    """One pass of the filter. If it kept every message, orbits can be drawn from it."""

    sigma: float
    observations: Observations
    mesh: Mesh
    work: Workspace
    history: History


@allocating
def _prepare_mesh(
    f: BoundMap, sigma: float, observations: Observations, tolerance: Tolerance, history: History
) -> Mesh:
    """Narrow the supports to the reachable states, choose the subdivisions, and build the mesh.

    The mesh is empty if no orbit can give the data.
    """
    lower, upper, limits = observations.lower, observations.upper, observations.limits
    subdivisions = history.subdivisions
    n = len(observations.data) - 1
    limits[0] = max(limits[0], branch_end(f, 0))
    limits[1] = min(limits[1], branch_end(f, f.branches))
    if not narrow_to_reachable(f, sigma * NOISE_RADIUS / NODES_PER_SIGMA, limits, lower, upper):
        # Only the empty edges are read. The other fields need only have the right types.
        floats, integers = subdivisions[:0], np.empty(0, dtype=np.int64)
        return Mesh(floats, floats, integers, integers, 0.0, observations.bulk, integers, False)
    undivided_width = _SUBDIVISION * observations.scale / tolerance.cell_fraction**2
    width = math.inf
    ends = np.empty(2)
    ends[0], ends[1] = lower[0], upper[0]
    for i in range(n + 1):
        ends[0], ends[1] = min(ends[0], lower[i]), max(ends[1], upper[i])
        # A precise datum narrows α everywhere, and the map takes some steps to widen it again.
        width = min(observations.width[i], _WIDENING * width)
        subdivisions[i] = np.ceil(undivided_width / width) if width < undivided_width else 1.0
    # The mesh reaches a little further, so that an interval ends on an edge only if it is cut off.
    ends[0], ends[1] = max(ends[0] - sigma, limits[0]), min(ends[1] + sigma, limits[1])
    sources, breaks = observations.sources, observations.breaks
    spec = MeshSpec(sigma, sources, breaks, ends, n, observations.diffuse_start)
    return make_mesh(f, spec, observations.scale, tolerance.cell_fraction)


@inlined
def resolution_at(
    run: FilterPass, i: int, panel_factor: float, relative_spacing: float, shift: float
) -> Resolution:
    """The quadrature's settings at step i.

    Panels are `panel_factor` times as wide as full accuracy needs. Midpoints are `relative_spacing`
    times the integrand's least sd apart, and lie `shift` into their intervals.
    """
    sigma, observations, history = run.sigma, run.observations, run.history
    subdivisions, width = history.subdivisions[i], observations.width[i]
    # A reference histogram has jumps of its own, which the shortcuts know nothing of.
    shortcuts = not len(history.reference)
    periodic_errors = observations.piecewise_constant and run.mesh.cyclic
    spacing = 0.0
    if observations.smooth and shortcuts and i and not periodic_errors:
        sd = sigma if width == math.inf else sigma * width / square_root(sigma**2 + width**2)
        spacing = relative_spacing * sd
    piecewise_constant = observations.piecewise_constant and panel_factor >= subdivisions == 1.0
    return Resolution(
        sigma=sigma,
        subdivisions=subdivisions,
        max_width=panel_factor * min(4 / 3 * sigma, width),
        max_image=panel_factor * sigma,
        centre=observations.centre[i],
        spacing=spacing,
        relative_spacing=relative_spacing,
        shift=shift,
        piecewise_constant=piecewise_constant and shortcuts,
        may_accumulate=not len(history.ends) and shortcuts,
    )


@inlined
def apply_observation(observations: Observations, i: int, work: Workspace, n_points: int) -> None:
    """Multiply the first `n_points` masses by p(z_i | y), or at i = 0 by the prior of y_0."""
    states, datum = work.points, observations.data[i]
    if not i:
        weigh(
            observations.prior_address, observations.prior_row, 0.0, states, work.masses, n_points
        )
    elif not math.isnan(datum):
        if observations.logarithmic:
            states = work.states
            for j in range(n_points):
                states[j] = vector_exp(work.points[j])
        weigh(observations.address, observations.row, datum, states, work.masses, n_points)


@inlined
def _add_unbounded_box(
    work: Workspace, piece: int, lower: float, upper: float, height: float
) -> int:
    """Write a box with an infinite end, unless it is negligible. Returns the next free piece."""
    if not height > 1e-200:
        return piece
    box = work.pieces[piece]
    box[LOWER] = box[SOURCE_LOWER] = lower
    box[UPPER] = box[SOURCE_UPPER] = upper
    box[HEIGHT] = height
    return piece + 1


@inlined
def _integrate_against(histogram: Floats, work: Workspace, n_points: int) -> float:
    """Σ_j mass_j·h(y_j), for a histogram h laid out like `History.reference`."""
    total = 0.0
    for j in range(n_points):
        position = (work.points[j] - histogram[0]) / histogram[1]
        total += work.masses[j] * histogram[2 + int(min(max(position, 0.0), len(histogram) - 3))]
    return total


@inlined
def _periodic_inputs_from(run: FilterPass, i: int, period: int) -> int:
    """The earliest step from which all the filter's inputs before step i have this period."""
    observations = run.observations
    first = 1
    for series in (observations.data, observations.width, run.history.subdivisions):
        first = periodic_from(series, first, i, period, 0.0)
    for series in (observations.lower, observations.upper):
        first = periodic_from(series, first, i, period, 1e-6 * run.sigma + 1e-15)
    return first


@inlined
def _update(
    f: BoundMap,
    tolerance: Tolerance,
    run: FilterPass,
    i: int,
    first: int,
    last: int,
    below: float,
    above: float,
) -> tuple[int, int, float, float, float]:
    """Discretise β_i(y) = p(z_i | y)·B_{i+1}(g(y)) as the point masses in the workspace.

    B_{i+1} is the pieces `first` to `last` − 1, and the constants `below` and `above` the limits.
    Only the bulk of the observation density is visited. The density falls away from that, so its
    value at an end bounds what lies beyond, and the interval grows until that bound is negligible.

    Returns the number of panels or `NO_ROOM`, the number of active accumulators, the mass of β_i,
    and its values below and above the limits.
    """
    sigma, observations, mesh, work, _ = run
    limits, bulk, scale = observations.limits, observations.bulk, observations.scale
    least, greatest = observations.lower[i], observations.upper[i]
    lower = min(max(bulk[0, i], least), greatest)
    upper = max(min(bulk[1, i], greatest), least)
    # Midpoints alias slightly with the spline's nodes. A low-discrepancy shift averages that out.
    shift = i * _GOLDEN_RATIO - math.floor(i * _GOLDEN_RATIO)
    panel_factor = tolerance.panel_factor
    resolution = resolution_at(run, i, panel_factor, _MIDPOINT_SPACING * panel_factor, shift)
    while True:
        n_panels = n_active = 0
        if lower < upper or not i:
            n_panels, n_active = pull_back(f, mesh, resolution, work, first, last, lower, upper)
        n_points = 3 * n_panels + n_active
        if n_panels == NO_ROOM or n_points + 2 > len(work.masses):
            return NO_ROOM, 0, 0.0, 0.0, 0.0
        for m in range(n_active):
            accumulator = mesh.accumulators[np.uint64(mesh.active[m])]
            j = np.uint64(3 * n_panels + m)
            work.points[j] = accumulator[ORIGIN] + accumulator[FIRST_MOMENT] / accumulator[MASS]
            work.masses[j] = accumulator[MASS]

        # Each end gets one more point. At a limit it stands for the orbits that have escaped.
        # Inside the support it has unit mass, and so probes the observation density there.
        for side in range(2):
            end = work.points[n_points + side] = upper if side else lower
            work.masses[n_points + side] = end != (greatest if side else least)
            if i and end == limits[side]:
                work.masses[n_points + side] = above if escape_side(f, limits, side) else below
        n_ends = 2 if work.masses[n_points] + work.masses[n_points + 1] > 0.0 else 0
        apply_observation(observations, i, work, n_points + n_ends)
        left, right = work.masses[n_points], work.masses[n_points + 1]
        new_below, new_above = left * (lower == limits[0]), right * (upper == limits[1])
        work.masses[n_points], work.masses[n_points + 1] = new_below, new_above
        total = sum_of(work.masses, n_points) + (new_below + new_above) * scale

        left, right = left - new_below, right - new_above  # Only the probes remain.
        if left + right > 0.0:
            negligible = tolerance.prune * total / observations.width[i]
            # The message is a unit mass spread by the noise, which bounds it without a search.
            if max(left, right) * (0.4 / sigma + 1.0 / scale + (first == 0)) > negligible:
                negligible /= height_bound(work, first, last) + 1e-300
                growth = max(upper - lower, bulk[1, i] - bulk[0, i], 1e-12 * scale)
                if max(left, right) > negligible:
                    lower = max(lower - growth, least) if left > negligible else lower
                    upper = min(upper + growth, greatest) if right > negligible else upper
                    continue
        return n_panels, n_active, total, new_below, new_above


@inlined
def _backward_pass(f: BoundMap, tolerance: Tolerance, run: FilterPass) -> float:
    """Run steps n to 0. Returns the log-likelihood, or NaN if the workspace is too small."""
    sigma, observations, mesh, work, history = run
    limits = observations.limits
    n = len(observations.data) - 1
    keep_messages = len(history.ends) > 0
    min_density = tolerance.prune / observations.scale
    # The message is the pieces `first` to `last` − 1. It starts as the constant 1, in piece 0.
    first = n_coefficients = 0
    last = _add_unbounded_box(work, 0, -math.inf, math.inf, 1.0)
    below = above = 1.0
    # The scale factors multiply to mass·exp(log_mass), which spares a logarithm in most steps.
    log_mass, mass = 0.0, 1.0
    work.checkpoint[0] = 0.0
    checkpoint_step = n
    checkpoint_log_mass = 0.0
    checkpoint_interval = 16.0
    i = n + 1
    while True:
        i -= 1
        n_panels, n_active, total, below, above = _update(
            f, tolerance, run, i, first, last, below, above
        )
        if n_panels == NO_ROOM:
            return math.nan
        if not total > 1e-290:  # The inverse of any less may overflow.
            return -math.inf
        if len(history.reference):
            integral = _integrate_against(history.reference, work, 3 * n_panels + 2)
            history.log_mass[i] = log_mass + math.log(mass) + math.log(integral)
        if 1e-200 < mass * total < 1e200:
            mass *= total
        else:
            log_mass, mass = log_mass + math.log(mass) + math.log(total), 1.0
        if not i:
            return log_mass + math.log(mass)

        normaliser = 1.0 / total
        below, above = below * normaliser, above * normaliser
        first, n_coefficients = (last, n_coefficients) if keep_messages else (1, 0)
        if first + 2 >= len(work.pieces):
            return math.nan
        last = _add_unbounded_box(work, first, -math.inf, limits[0], below)
        last, n_coefficients = project(
            mesh, work, n_panels, n_active, sigma, normaliser, min_density, last, n_coefficients
        )
        if last == NO_ROOM:
            return math.nan
        clear_accumulators(mesh, n_active)
        last = _add_unbounded_box(work, last, limits[1], math.inf, above)

        # Whole periods are skipped only if nothing is to be recorded for each step.
        if keep_messages:
            history.ends[i] = last
        elif len(history.reference):
            continue
        elif matches_checkpoint(work, last, n_coefficients):
            period = checkpoint_step - i
            n_periods = (i - _periodic_inputs_from(run, i, period)) // period
            log_mass, mass = log_mass + math.log(mass), 1.0
            log_mass += n_periods * (log_mass - checkpoint_log_mass)
            i -= n_periods * period
            checkpoint_step, checkpoint_log_mass = i, log_mass
        elif checkpoint_step - i > checkpoint_interval:
            save_checkpoint(work, last, n_coefficients)
            checkpoint_step, checkpoint_log_mass = i, log_mass + math.log(mass)
            checkpoint_interval = min(1.2 * checkpoint_interval, 200.0)


@kernel
def run_filter(
    g: CompiledMap,
    theta: Floats,
    sigma: float,
    observations: Observations,
    tolerance: Tolerance,
    work: Workspace,
    history: History,
) -> tuple[float, Mesh]:
    """The log-likelihood, or NaN if the workspace is too small, and the mesh that was used."""
    f = bind(g, theta)
    mesh = _prepare_mesh(f, sigma, observations, tolerance, history)
    if not len(mesh.edges):
        return -math.inf, mesh
    return _backward_pass(f, tolerance, FilterPass(sigma, observations, mesh, work, history)), mesh
