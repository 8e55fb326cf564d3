"""The search's one step: a scan along a single unknown, and the peaks that it shows."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym.likelihood.quadrature import LogDensity
from pmsym.samplers.marginal.density import Density
from pmsym.samplers.marginal.importance import normalised

#: A peak this far below the highest is still resolved.
MODE_DEPTH = 10.0
#: While σ is raised, or the other unknowns are not yet right, a peak this far down may still win.
HOPEFUL_DEPTH = 40.0
_CHASED_DEPTH = 150.0
#: A dip of this depth parts two peaks of a scan.
_VALLEY = 4.0
#: Where a scan begins round a hint, in the hint's sd, and across the whole range.
_NEAR_HINT = np.array([-4, -1.5, -0.5, 0.3, 1, 3])
_ACROSS = np.clip(np.linspace(0, 1, 33), 1e-9, 1 - 1e-9)


class Peak(NamedTuple):
    """A peak along the first unknown: a point on it, its sd there, and its log mass."""

    x: Floats
    sd: float
    log_mass: float

    def overlaps(self, other: "Peak", reach: float) -> bool:
        """Tell whether two peaks lie within `reach` times the sum of their sds."""
        return abs(self.x[0] - other.x[0]) < reach * (self.sd + other.sd)


class _Refinement(NamedTuple):
    """How far `_explore` goes.

    It adds at most `budget` nodes, and leaves alone a panel that could hold less than `tolerance`
    of the mass. An edge of the likelihood climbs ever more steeply, so its slope from afar says too
    little. The `chased` highest separate peaks are therefore followed to their tops, however low.
    """

    budget: int
    tolerance: float
    chased: int = 0


_LOCAL, _WHOLE = _Refinement(20, 0.2), _Refinement(90, 0.02, chased=3)
#: Without the filter a node costs little, and a peak may be as narrow as float64 resolves.
_WHOLE_AND_QUICK = _WHOLE._replace(budget=600)


class Scan(NamedTuple):
    """Increasing values of one unknown, and the log density at each."""

    nodes: Floats
    log_densities: Floats

    def split(self, depth: float, valley: float) -> list[tuple[int, int]]:
        """Give the first and the last node of each of the `separate_peaks`, from left to right."""
        logs = self.log_densities
        tops = sorted(separate_peaks(logs, depth, valley))
        lowest = [a + int(logs[a:b].argmin()) for a, b in itertools.pairwise(tops)]
        return list(itertools.pairwise([0, *lowest, len(logs) - 1]))

    def peaks(self, x: Floats) -> list[Peak]:
        """Give the peaks, the heaviest first, with the other unknowns as in `x`."""
        if not np.isfinite(self.log_densities).any() or len(self.nodes) < 2:
            return []
        masses, widths, peaks = panel_masses(*self), np.diff(self.nodes), []
        for own in itertools.starmap(slice, self.split(HOPEFUL_DEPTH, _VALLEY)):
            shares, middles = normalised(masses[own]), self.nodes[own] + widths[own] / 2
            mean = shares @ middles
            sd = float(shares @ ((middles - mean) ** 2 + widths[own] ** 2 / 12)) ** 0.5
            peaks.append(Peak(np.append(mean, x[1:]), sd, float(np.logaddexp.reduce(masses[own]))))
        return heaviest_first(peaks)


def heaviest_first(peaks: list[Peak]) -> list[Peak]:
    """Sort peaks by their mass."""
    return sorted(peaks, key=lambda peak: -peak.log_mass)


def scan(
    density: Density, x: Floats, hints: Sequence[Peak] = (), level: float = 0.0, whole: bool = True
) -> Scan:
    """Explore the first unknown near the hints and over its `whole` range, the rest at `x`."""

    def along(values: Floats) -> Floats:
        return density.at(np.column_stack([values, np.tile(x[1:], (len(values), 1))]), level)

    ends, whole = density.box[:, 0], whole or not hints
    near = [peak.x[0] + peak.sd * _NEAR_HINT for peak in hints]
    across = [ends[0] + _ACROSS * np.ptp(ends), x[:1]] if whole else []
    nodes = np.unique(np.clip(np.concatenate(near + across), *ends))
    if not whole:
        return _explore(along, _enclose(along, nodes, ends), _LOCAL)
    slow = any(factor.marginalised for factor in density.factors)
    return _explore(along, Scan(nodes, along(nodes)), _WHOLE if slow else _WHOLE_AND_QUICK)


def _enclose(log_density: LogDensity, nodes: Floats, ends: Floats) -> Scan:
    """Add nodes ever further out, as far as `ends`, while the outermost are among the highest."""
    logs = log_density(nodes)
    for side, sign in ((0, -1.0), (-1, 1.0)):
        stride = 0.5 * np.ptp(nodes)
        while logs[side] > logs.max() - 2 and nodes[side] != ends[side] and stride > 0:
            new, at = np.clip(nodes[[side]] + sign * stride, *ends), -side * len(nodes)
            nodes, logs = np.insert(nodes, at, new), np.insert(logs, at, log_density(new))
            stride *= 3
    return Scan(nodes, logs)


def _explore(log_density: LogDensity, start: Scan, refinement: _Refinement) -> Scan:
    """Add nodes where a peak could hide."""
    (nodes, logs), budget = start, refinement.budget
    while budget > 0 and np.isfinite(logs).any():
        chosen = _panels_to_halve(nodes, logs, refinement)
        middles = nodes[chosen] + np.diff(nodes)[chosen] / 2
        if not len(new := middles[(nodes[chosen] < middles) & (middles < nodes[chosen + 1])]):
            break
        order = np.argsort(np.append(nodes, new))
        nodes, logs = np.append(nodes, new)[order], np.append(logs, log_density(new))[order]
        budget -= len(new)
    return Scan(nodes, logs)


def _panels_to_halve(nodes: Floats, logs: Floats, refinement: _Refinement) -> Integers:
    """Choose the panels that could rise highest, and those that are highest.

    A panel could rise above its higher end by half its width times the steepest slope near it. So
    a narrow peak beside a broad one is not passed over, as it is by zooming in on the best node.
    """
    finite, widths = np.isfinite(logs), np.diff(nodes)
    bounded, cliffs = np.maximum(logs, logs[finite].min() - 100), finite[:-1] != finite[1:]
    slopes = np.pad(np.abs(np.diff(bounded)) * ~cliffs / widths, 1)
    rises = 0.5 * widths * np.max([slopes[:-2], slopes[1:-1], slopes[2:]], axis=0)
    rises = np.where(cliffs, 2 * rises + 1.5, rises)
    tops = np.maximum(bounded[:-1], bounded[1:])
    least_mass = np.logaddexp.reduce(panel_masses(nodes, logs)) + np.log(refinement.tolerance)
    open_ = (tops + rises > logs.max() - MODE_DEPTH) & (rises > 1) & (finite[:-1] | finite[1:])
    open_ &= tops + rises + np.log(widths) > least_mass
    ranked = [np.flatnonzero(open_)[np.argsort(-key[open_])[:4]] for key in (tops + rises, tops)]
    padded = np.pad(logs, 1, constant_values=-np.inf)
    for peak in separate_peaks(logs, _CHASED_DEPTH, MODE_DEPTH)[: refinement.chased]:
        if logs[peak] - max(padded[peak], padded[peak + 2]) > 2:
            ranked.append(np.clip([peak - 1, peak], 0, len(widths) - 1))
    return np.unique(np.concatenate(ranked))


def panel_masses(nodes: Floats, logs: Floats) -> Floats:
    """Give the log mass between each node and the next, were the log density linear there."""
    high, low = (np.maximum(logs[:-1], logs[1:]), np.minimum(logs[:-1], logs[1:]))
    with np.errstate(invalid="ignore"):
        drop = np.clip(np.nan_to_num(high - low, nan=1.0), 1e-9, 4.0)
    return high + np.log(np.diff(nodes) * -np.expm1(-drop) / drop)


def separate_peaks(logs: Floats, depth: float, valley: float) -> list[int]:
    """Give the highest node, then each within `depth` of it that a `valley` parts from the rest."""
    padded, peaks = np.pad(logs, 1, constant_values=-np.inf), [int(logs.argmax())]
    local = (logs >= padded[:-2]) & (logs >= padded[2:]) & (logs > logs.max() - depth)
    for other in np.flatnonzero(local)[np.argsort(-logs[local])]:
        valleys = [logs[min(peak, other) : max(peak, other) + 1].min() for peak in peaks]
        if max(valleys) < logs[other] - valley:
            peaks.append(int(other))
    return peaks
