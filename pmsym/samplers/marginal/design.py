"""The search's first stage: scans of the first unknown, θ, at *design points* for the others.

θ has the narrow peaks, and they move and sharpen as the noise falls. So the design points are
taken from the noisiest down, with each scan's peaks as hints for the next.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from pmsym._common import Floats, counted
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.scans import HOPEFUL_DEPTH, Peak, Scan, heaviest_first, scan

#: Above this error rate the filter is slow and the peaks are wide, so the first `HEAD` data say
#: where to look.
_MANY_ERRORS, HEAD = 0.01, 150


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
    for k, level in enumerate(counted(density.levels(x), "annealing")):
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
    many_errors = max(_MANY_ERRORS, min(map(density.error_rate, points)))
    ordered = sorted(points, key=lambda x: (-density.noise(x), density.error_rate(x)))
    for k, x in enumerate(counted(ordered, "scanning")):
        whole, near = whole_every > 0 and (k % whole_every == 0 or k == len(points) - 1), hints[:4]
        if density.error_rate(x) > many_errors:
            near = hints[:2] + scan(head, x, (), level).peaks(x)[:4] if whole else near
            # Errors leave no cliff in θ, so a peak's centre tells whether it is worth a scan.
            centres = rough.at(np.array([[peak.x[0], *x[1:]] for peak in near]), level)
            near, whole = list(itertools.compress(near, centres > top - HOPEFUL_DEPTH)), False
            if not near and len(centres):
                continue
        line = scan(rough, x, near, level, whole)
        peaks, top = line.peaks(x), max(top, line.log_densities.max())
        found += peaks
        hints = peaks[:3] + [hint for hint in hints if not any(hint.overlaps(p, 5) for p in peaks)]
    return heaviest_first(found)
