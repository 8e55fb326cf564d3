"""The first stage of the search for modes: scans of θ at *design points* for the other unknowns.

θ, the first unknown, has the narrow peaks, and they move and sharpen as the noise falls. So the
design points are visited from the noisiest down, with each scan's peaks as hints for the next.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from pmsym._common import Floats, counted
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.scans import CANDIDATE_DEPTH, Peak, Scan, heaviest_first, scan

#: Above this rate of wrong symbols the filter is slow, and the peaks are wide.
_HIGH_ERROR_RATE = 0.01
#: At such a rate, this many data from the start of the sequence say where to look.
HEAD = 150


@functools.cache
def latin_design(size: int) -> Floats:
    """Latin hypercube of prior quantiles for `size` unknowns, shape (points, size).

    The first unknown is scanned, so its column is just 0.5.
    """
    count = {1: 1, 2: 8, 3: 12}.get(size, 6 * size)
    ranks = np.tile(np.arange(count)[:, None], size - 1)
    if size > 2:
        from scipy.stats import qmc

        ranks = qmc.Halton(size - 1, scramble=False).random(count).argsort(axis=0).argsort(axis=0)
    return np.column_stack([np.full(count, 0.5), (ranks + 0.5) / count])


def scan_single_unknown(density: Density, hints: Sequence[Peak] = ()) -> Scan:
    """Scan a density of one unknown, annealing σ if its peaks may be hard to find."""
    points = density.points(latin_design(1))
    x = points[0]
    if not density.is_multimodal(points):
        direct = scan(density, x, hints)
        if direct.peaks(x):
            return direct
    peaks: list[Peak] = []
    for k, level in enumerate(counted(density.levels(x), "annealing")):
        previous = peaks
        peaks = scan(density, x, previous[:4], level, whole=k < 3).peaks(x) or previous
        # Once the main peak has stopped narrowing, the added noise no longer matters.
        if previous and peaks[0].sd > 0.7 * previous[0].sd and level < 0.01 * peaks[0].sd:
            break
    return scan(density, x, [*hints, *peaks[:4]])


def scan_design(
    density: Density, points: Floats, level: float, hints: list[Peak], whole_every: int
) -> list[Peak]:
    """The peaks in θ at all the design `points`, of shape (count, d), the heaviest first.

    One point in `whole_every`, and the last, is scanned over θ's whole range; none if that is 0.
    The others are scanned only near the hints.
    """
    rough = density.rough()
    head = density.rough(HEAD)
    high_error_rate = max(_HIGH_ERROR_RATE, min(map(density.error_rate, points)))
    ordered = sorted(points, key=lambda x: (-density.noise(x), density.error_rate(x)))
    all_peaks: list[Peak] = []
    highest = -np.inf
    for k, x in enumerate(counted(ordered, "scanning")):
        whole = whole_every > 0 and (k % whole_every == 0 or k == len(points) - 1)
        candidates = hints[:4]
        if density.error_rate(x) > high_error_rate:
            if whole:
                candidates = hints[:2] + scan(head, x, (), level).peaks(x)[:4]
                whole = False
            # Errors leave no cliff in θ, so a peak's centre tells whether it is worth a scan.
            at_centres = rough.at(np.array([[peak.x[0], *x[1:]] for peak in candidates]), level)
            promising = at_centres > highest - CANDIDATE_DEPTH
            candidates = list(itertools.compress(candidates, promising))
            if not candidates and len(at_centres):
                continue
        profile = scan(rough, x, candidates, level, whole)
        peaks = profile.peaks(x)
        highest = max(highest, profile.log_densities.max())
        all_peaks += peaks
        hints = peaks[:3] + [hint for hint in hints if not any(hint.overlaps(p, 5) for p in peaks)]
    return heaviest_first(all_peaks)
