"""The search's first stage: scans of the first unknown, θ, at *design points* for the others.

θ has the narrow peaks, and they move and sharpen as the noise falls. So the design points are
taken from the noisiest down, with each scan's peaks as hints for the next.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from pmsym._common.typing import Floats
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.scans import (
    HOPEFUL_DEPTH,
    MODE_DEPTH,
    Peak,
    Refinement,
    Scan,
    enclose,
    explore,
    heaviest_first,
    scan,
)

#: Above this flip rate the filter is slow and the peaks are wide, so the first `HEAD` data say
#: where to look.
_MANY_FLIPS, HEAD = 0.01, 150
#: A part of a ridge this far below its top may yet win when the noise is less.
_RIDGE_DEPTH = 20.0
#: How many values along a ridge go on to the next design point, and how they are refined.
_RIDGE_VALUES, _RIDGE = 6, Refinement(4, 0.05)


@functools.cache
def latin_design(size: int) -> Floats:
    """Give quantiles of the prior that are evenly spread in each unknown but the first."""
    count = {1: 1, 2: 8, 3: 12}.get(size, 6 * size)
    ranks = np.tile(np.arange(count)[:, None], size - 1)
    if size > 2:
        from scipy.stats import qmc

        ranks = qmc.Halton(size - 1, scramble=False).random(count).argsort(axis=0).argsort(axis=0)
    return np.column_stack([np.full(count, 0.5), (ranks + 0.5) / count])


def scan_line(density: Density, hints: Sequence[Peak] = ()) -> Scan:
    """Put nodes on every peak of a single unknown, annealing if they may be hard to find."""
    (x,) = points = density.points(latin_design(1))
    if not density.is_multimodal(points) and (found := scan(density, x, hints)).peaks(x):
        return found
    peaks: list[Peak] = []
    for k, level in enumerate(density.levels(x)):
        before, peaks = peaks, scan(density, x, peaks[:4], level, whole=k < 3).peaks(x) or peaks
        if before and peaks[0].sd > 0.7 * before[0].sd and level < 0.01 * peaks[0].sd:
            break
    return scan(density, x, [*hints, *peaks[:4]])


def scan_design(
    density: Density, points: Floats, level: float, hints: list[Peak], whole_every: int
) -> list[Peak]:
    """Give the peaks at all the points. If every so many are scanned whole, so is the last."""
    found: list[Peak] = []
    rough, head, top = density.rough(), density.rough(HEAD), -np.inf
    many_flips = max(_MANY_FLIPS, min(map(density.flip_rate, points)))
    for k, x in enumerate(sorted(points, key=lambda x: (-density.noise(x), density.flip_rate(x)))):
        whole, near = whole_every > 0 and (k % whole_every == 0 or k == len(points) - 1), hints[:4]
        if density.flip_rate(x) > many_flips:
            near = hints[:2] + scan(head, x, (), level).peaks(x)[:4] if whole else near
            # Flips leave no cliff in θ, so a peak's centre tells whether it is worth a scan.
            centres = rough.at(np.array([[peak.x[0], *x[1:]] for peak in near]), level)
            near, whole = list(itertools.compress(near, centres > top - HOPEFUL_DEPTH)), False
            if not near and len(centres):
                continue
        line = scan(rough, x, near, level, whole)
        peaks, top = line.peaks(x), max(top, line.log_densities.max())
        found += peaks
        hints = peaks[:3] + [hint for hint in hints if not any(hint.overlaps(p, 5) for p in peaks)]
    return heaviest_first(found)


def scan_ridge(
    density: Density, points: Floats, values: Floats, hints: list[Peak]
) -> tuple[list[Peak], float]:
    """Scan the last unknown too, from these `values`; give the peaks, and its spacing at the best.

    In noise θ and a cut trade off along a broad ridge. Without noise only a few spots on it fit the
    data, and no fixed design would hit them. So at each point the last unknown is explored as θ is,
    by the mass of a scan of θ at each of its values, and the hopeful stretch goes on to the next.
    """
    before, best = {0.0: hints}, -np.inf
    ends = density.box[:, -1] + np.ptp(density.box[:, -1]) * np.array([0.01, -0.01])
    found: list[tuple[Peak, float]] = []
    for x in points:
        seen: dict[float, list[Peak]] = {}
        profile = np.vectorize(functools.partial(_log_mass, density, x, before, seen), [float])
        nodes, logs = explore(profile, enclose(profile, values, ends), _RIDGE)
        for value, width in zip(nodes.tolist(), np.gradient(nodes), strict=True):
            own = seen.get(value, [])
            found += [(p._replace(log_mass=p.log_mass + np.log(width)), width) for p in own]
        # Less noise has stopped helping, or the data need more.
        if not seen or logs.max() < best - MODE_DEPTH or abs(logs.max() - best) < 0.5:
            break
        best, before = max(best, logs.max()), seen
        hopeful = np.flatnonzero(logs > logs.max() - _RIDGE_DEPTH)
        first, last = max(hopeful[0] - 1, 0), min(hopeful[-1] + 1, len(nodes) - 1)
        chosen = np.linspace(first, last, _RIDGE_VALUES).round().astype(int)
        values = nodes[np.unique([*chosen, logs.argmax()])]
    found.sort(key=lambda pair: -pair[0].log_mass)
    return [peak for peak, _ in found], found[0][1] if found else 0.0


def _log_mass(
    density: Density,
    x: Floats,
    before: dict[float, list[Peak]],
    seen: dict[float, list[Peak]],
    value: float,
) -> float:
    """Scan θ at one value of the last unknown, near its neighbours' peaks, and keep its own."""
    hints: list[Peak] = []
    for known in filter(None, (before, seen)):
        nearest = known[min(known, key=lambda other: abs(other - value))]
        hints += [p for p in nearest if all(abs(p.x[0] - h.x[0]) > 3 * h.sd for h in hints)]
    x = np.append(x[:-1], value)
    if not (peaks := scan(density, x, hints[:3], whole=False).peaks(x)):
        return -np.inf
    seen[value] = [p for p in peaks if p.log_mass > peaks[0].log_mass - HOPEFUL_DEPTH][:3]
    return peaks[0].log_mass
