"""Finding the peaks of θ together with one other sharp unknown, such as a cut.

In noise the two trade off along a broad ridge. Without noise only a few spots on that ridge fit the
data, and no fixed rungs would hit them. So the ridge is followed down a ladder of noises. At each,
the other unknown is explored as θ is, by the mass of a scan of θ at each of its values.
"""

import numpy as np

from pmsym._common.typing import Floats
from pmsym.samplers.marginal.importance import Density
from pmsym.samplers.marginal.scans import MODE_DEPTH, enclose, explore
from pmsym.samplers.marginal.search import Peak, peaks_of, scan

#: A part of the ridge this far below its top may yet win when the noise is less.
_HOPEFUL = 20.0
_MOST_VALUES = 7


class _Profile:
    """The peaks of θ at some values of the last unknown, each sought where its neighbours' are."""

    def __init__(self, density: Density, x: Floats, before: dict[float, list[Peak]]) -> None:
        self.density, self.x, self.before = density, x, before
        self.peaks: dict[float, list[Peak]] = {}

    def __call__(self, values: Floats) -> Floats:
        return np.array([self._log_mass(value) for value in values.tolist()])

    def _log_mass(self, value: float) -> float:
        hints: list[Peak] = []
        for known in filter(None, (self.before, self.peaks)):
            nearest = known[min(known, key=lambda other: abs(other - value))]
            hints += [p for p in nearest if all(abs(p.x[0] - h.x[0]) > 3 * h.sd for h in hints)]
        x = np.append(self.x[:-1], value)
        if not (peaks := peaks_of(x, *scan(self.density, x, hints[:3], whole=False))):
            return -np.inf
        self.peaks[value] = [p for p in peaks if p.log_mass > peaks[0].log_mass - 2 * _HOPEFUL][:3]
        return peaks[0].log_mass


def follow_ridge(
    density: Density, rungs: Floats, values: Floats, hints: list[Peak]
) -> tuple[list[Peak], float]:
    """Give the peaks, the heaviest first, and the spacing of the last unknown at that one.

    The `rungs` run from the noisiest down, and `values` are the last unknown's on the first. A
    peak's mass is taken over its stretch of that unknown too.
    """
    before, best = {0.0: hints}, -np.inf
    ends = density.box[:, -1] + np.ptp(density.box[:, -1]) * np.array([0.01, -0.01])
    found: list[tuple[Peak, float]] = []
    for x in rungs:
        profile = _Profile(density, x, before)
        nodes, heights = enclose(profile, values, ends)
        nodes, heights = explore(profile, nodes, 4, 0.05, 0, heights)
        if not profile.peaks:
            break
        for value, width in zip(nodes.tolist(), np.gradient(nodes), strict=True):
            own = profile.peaks.get(value, [])
            found += [(p._replace(log_mass=p.log_mass + np.log(width)), width) for p in own]
        # Less noise has stopped helping, or the data need more.
        if heights.max() < best - MODE_DEPTH or abs(heights.max() - best) < 0.5:
            break
        best, before = max(best, heights.max()), profile.peaks
        hopeful = np.flatnonzero(heights > heights.max() - _HOPEFUL)
        first, last = max(hopeful[0] - 1, 0), min(hopeful[-1] + 1, len(nodes) - 1)
        chosen = np.linspace(first, last, _MOST_VALUES - 1).round().astype(int)
        values = nodes[np.unique([*chosen, heights.argmax()])]
    found.sort(key=lambda pair: -pair[0].log_mass)
    return [peak for peak, _ in found], found[0][1] if found else 0.0
