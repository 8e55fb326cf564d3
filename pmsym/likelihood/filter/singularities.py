"""The local length scale of the forward density α, which decides how fine the mesh must be.

The likelihood is ∫ α_i(y)·β_i(y) dy at any step i, where α_i(y) = p(z_1, …, z_{i−1}, y_i = y). So β
may be averaged over any distance on which α is smooth, and α itself is never computed.

α is smooth except along the forward orbits of a few *sources*: the map's critical points and jumps,
the jumps of the observation density, and the ends of the support of y_0. At the k-th point y_k of
such an orbit α has a *singularity*, a spike or a jump, smoothed by the noise that has built up:

    y_{k+1} = g(y_k),    s_{k+1}² = g′(y_k)²·s_k² + σ².

α's length scale at y is then about min_k (s_k + |y − y_k|), and the mesh's cells are a fixed
fraction of that. An attracting cycle draws a source's orbit to itself, so the mesh is fine there
too.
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
#: The columns of a singularity: y_k, s_k, and the radius within which the scale stays at s_k.
_POSITION, _SCALE, _RADIUS = range(3)
#: A singularity's Gaussian tails are resolved as finely as its centre out to this many s_k.
_TAIL_SDS = 5.5
_LONGEST_ORBIT = 2048
#: An orbit that stays singular for this many steps is taken to converge slowly to a cycle.
_SLOW_CONVERGENCE = 140
#: On such an orbit, the singularities next to one are among this many before it.
_LOOKBACK = 32
#: The fraction of β's length scale to which a singularity on a transient is resolved.
_TRANSIENT_FRACTION = 0.03
#: An error on a cycle recurs in every period, so the cycle is resolved this many times more finely.
_CYCLE_REFINEMENT = 2.5


class MeshSpec(NamedTuple):
    """All that the mesh depends on, besides the map and the tolerance."""

    sigma: float
    #: The sources that are not the map's, shape (m, 2): the position, and the sd of its smoothing.
    sources: Floats
    #: Sorted points that must be edges of cells.
    breaks: Floats
    #: The interval to cover, shape (2,).
    ends: Floats
    #: The number of data, which bounds the length of a source's orbit.
    n_steps: int
    #: Whether y_0 has the default, wide prior. Otherwise α may be concentrated round one orbit.
    diffuse_start: bool


@inlined
def _is_attracting(f: BoundMap, cycle: Floats) -> bool:
    """Whether the multiplier ∏|g′(y_k)| over the rows of `cycle` is below 1."""
    multiplier = 1.0
    for k in range(len(cycle)):
        multiplier *= abs(slope(f, cycle[k, _POSITION]))
    return multiplier < 1.0


@inlined
def _coarsen_transient(
    f: BoundMap, spec: MeshSpec, orbit: Floats, cycle_start: int, max_scale: float
) -> int:
    """Coarsen and thin, in place, the singularities of an orbit that converges to a cycle.

    α gathers on the rows of `orbit` from `cycle_start` on, which are refined. No later data magnify
    the earlier rows, so these need resolving no more finely than β varies there, which is on the
    scale of their later distances from the jumps. That holds only for a diffuse start.

    Returns the number of rows that remain, at the front of `orbit`.
    """
    sources = spec.sources
    scale = _TRANSIENT_FRACTION * max_scale
    for k in range(len(orbit) - 1, -1, -1):
        y = orbit[k, _POSITION]
        scale = min(scale / (abs(slope(f, y)) + 1e-300), _TRANSIENT_FRACTION * max_scale)
        for j in range(len(sources)):
            scale = min(scale, _TRANSIENT_FRACTION * (abs(y - sources[j, 0]) + sources[j, 1]))
        for branch in range(1, f.branches):
            boundary = branch_end(f, branch)
            if value_on(f, boundary, branch - 1) != value(f, boundary):  # The map jumps here.
                scale = min(scale, _TRANSIENT_FRACTION * abs(y - boundary))
        if k >= cycle_start:
            orbit[k, _SCALE] /= _CYCLE_REFINEMENT
        elif spec.diffuse_start and scale > orbit[k, _SCALE]:
            orbit[k, _SCALE] = orbit[k, _RADIUS] = scale
    # Slow convergence leaves many singularities, each within the radius of one a few steps before.
    count = 0
    for k in range(len(orbit)):
        y, sd, radius = orbit[k, _POSITION], orbit[k, _SCALE], orbit[k, _RADIUS]
        covered = False
        for j in range(max(count - _LOOKBACK, 0), count):
            covered |= (orbit[j, _SCALE] < 1.2 * sd) & (abs(y - orbit[j, _POSITION]) < 0.2 * radius)
        if k >= cycle_start or not covered:
            _write_singularity(orbit, count, y, sd, radius)
            count += 1
    return count


@inlined
def _write_singularity(table: Floats, row: int, y: float, scale: float, radius: float) -> None:
    table[row, _POSITION] = y
    table[row, _SCALE] = scale
    table[row, _RADIUS] = radius


@allocating
def find_singularities(f: BoundMap, spec: MeshSpec, max_scale: float) -> tuple[Floats, bool]:
    """Follow the orbit of each source until its noise has grown to `max_scale`.

    Returns
    -------
    singularities
        Shape (m, 3): the position, scale and radius of each. The last two are sentinels beyond the
        ends of the mesh.
    cyclic
        Whether any of the orbits converges to a cycle.
    """
    sigma, sources, ends = spec.sigma, spec.sources, spec.ends
    n_steps = min(spec.n_steps, _LONGEST_ORBIT)
    n_orbits = len(sources) + 2 * f.branches
    table = np.empty((n_orbits * n_steps + 2, 3))
    count = 0
    cyclic = False
    for k in range(n_orbits):
        if k < len(sources):
            y = value(f, sources[k, 0])
            sd = square_root((slope(f, sources[k, 0]) * sources[k, 1]) ** 2 + sigma * sigma)
        else:
            # The images of the critical points and jumps are the ends of the branches' ranges.
            y = span(f, (k - len(sources)) // 2)[(k - len(sources)) % 2]
            sd = sigma
        first = cycle_start = count
        saved_y, saved_sd = math.inf, 0.0
        for step in range(1, n_steps + 2):
            # Brent's cycle detection: an orbit that is back at the saved point repeats from there.
            returned = abs(y - saved_y) < 0.1 * sd and sd > 0.9 * saved_sd
            if returned:
                converged = _is_attracting(f, table[cycle_start:count])
            else:
                converged = step > max(n_steps, _SLOW_CONVERGENCE)
            if converged:
                if not returned:
                    cycle_start = max(count - _LOOKBACK // 2, first)
                cyclic = True
                orbit = table[first:count]
                count = first + _coarsen_transient(f, spec, orbit, cycle_start - first, max_scale)
                break
            matters = sd < max_scale and ends[0] - FINE * sd < y < ends[1] + FINE * sd
            if returned or step > n_steps or not matters:
                break
            _write_singularity(table, count, y, sd, _TAIL_SDS * sd)
            count += 1
            if step & (step - 1) == 0:  # A power of two.
                saved_y, saved_sd = y, sd
                cycle_start = count - 1
            sd = square_root((slope(f, y) * sd) ** 2 + sigma * sigma)
            y = value(f, y)

    _write_singularity(table, count, ends[0] - 2 * max_scale, max_scale, 0.0)
    _write_singularity(table, count + 1, ends[1] + 2 * max_scale, max_scale, 0.0)
    return table[: count + 2], cyclic


@allocating
def _argsort(keys: Floats) -> np.ndarray:
    """Sorting order by Shellsort, which compiles in a fraction of the time of NumPy's sorts."""
    order = np.empty(len(keys), dtype=np.int64)
    for j in range(len(keys)):
        order[j] = j
    gap = 1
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
def scale_profile(singularities: Floats, max_scale: float) -> Floats:
    """Tabulate α's length scale at the two ends of each of m singularities' radii.

    Returns shape (3, 2m). The rows are those positions in order, the scale at each, and an upper
    bound on the scale in the gap before each: the least among the singularities that cover the gap.
    """
    size = 2 * len(singularities)
    unsorted = np.empty(size)
    for j in range(size):
        side = j % 2 * 2 - 1
        unsorted[j] = singularities[j // 2, _POSITION] + side * singularities[j // 2, _RADIUS]
    order = _argsort(unsorted)
    ranks = np.empty(size, dtype=np.int64)
    profile = np.empty((3, size))
    positions, scales, caps = profile[0], profile[1], profile[2]
    for j in range(size):
        ranks[order[j]] = j
        positions[j] = unsorted[order[j]]
        scales[j] = singularities[order[j] // 2, _SCALE]
        caps[j] = max_scale
    for k in range(len(singularities)):
        for j in range(ranks[2 * k] + 1, ranks[2 * k + 1] + 1):
            caps[j] = min(caps[j], singularities[k, _SCALE])
    # A distance transform: one sweep each way takes the minimum of s_k + |y − y_k| over k.
    for j in range(1, size):
        for near, far in ((j - 1, j), (size - j, size - j - 1)):
            scales[far] = min(scales[far], scales[near] + abs(positions[far] - positions[near]))
    return profile
