"""Adaptive grid search along the first unknown, θ, and the peaks that it shows.

A scan evaluates the log density at *nodes*, with the other unknowns fixed. It bisects each *panel*,
the interval between two nodes, in which a peak could hide. Depths are differences of log density.
"""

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
CANDIDATE_DEPTH = 40.0
#: A peak this far down may still be among those that are refined to their tops.
_CLIMBED_DEPTH = 150.0
#: A dip of this depth separates two peaks of a scan.
_VALLEY_DEPTH = 4.0
#: The first nodes round a hint, in units of its sd.
_NODES_NEAR_HINT = np.array([-4, -1.5, -0.5, 0.3, 1, 3])
#: The first nodes of a whole scan, as shares of the range.
_NODES_ACROSS_RANGE = np.clip(np.linspace(0, 1, 33), 1e-9, 1 - 1e-9)


class Peak(NamedTuple):
    """A peak along the first unknown: its centre `x`, its sd in that unknown, and its log mass."""

    x: Floats
    sd: float
    log_mass: float

    def overlaps(self, other: "Peak", sds: float) -> bool:
        """Whether two peaks lie within `sds` times the sum of their sds."""
        return abs(self.x[0] - other.x[0]) < sds * (self.sd + other.sd)


class _Refinement(NamedTuple):
    """How far `_refine` goes."""

    #: It stops once it has added this many nodes.
    budget: int
    #: It leaves alone a panel that could hold less than this share of the mass.
    tolerance: float
    #: An edge of the likelihood climbs ever more steeply, so its slope from afar says too little.
    #: This many of the highest separate peaks are therefore refined to their tops, however low.
    climbed: int = 0


_LOCAL = _Refinement(budget=20, tolerance=0.2)
_WHOLE = _Refinement(budget=90, tolerance=0.02, climbed=3)
#: Without the filter a node costs little, and a peak may be as narrow as float64 resolves.
_WHOLE_WITHOUT_FILTER = _WHOLE._replace(budget=600)


class Scan(NamedTuple):
    """Increasing values of one unknown, and the log density at each."""

    nodes: Floats
    log_densities: Floats

    def split(self, depth: float, valley: float) -> list[tuple[int, int]]:
        """Indices of the first and the last node of each of the `separate_peaks`, left to right."""
        log_densities = self.log_densities
        maxima = sorted(separate_peaks(log_densities, depth, valley))
        minima = [a + int(log_densities[a:b].argmin()) for a, b in itertools.pairwise(maxima)]
        return list(itertools.pairwise([0, *minima, len(log_densities) - 1]))

    def peaks(self, x: Floats) -> list[Peak]:
        """The peaks, the heaviest first, with the other unknowns as in `x`."""
        if not np.isfinite(self.log_densities).any() or len(self.nodes) < 2:
            return []
        log_masses = panel_masses(*self)
        widths = np.diff(self.nodes)
        peaks = []
        for first, last in self.split(CANDIDATE_DEPTH, _VALLEY_DEPTH):
            panels = slice(first, last)
            weights = normalised(log_masses[panels])
            midpoints = self.nodes[panels] + widths[panels] / 2
            mean = weights @ midpoints
            variance = float(weights @ ((midpoints - mean) ** 2 + widths[panels] ** 2 / 12))
            log_mass = float(np.logaddexp.reduce(log_masses[panels]))
            peaks.append(Peak(np.append(mean, x[1:]), variance**0.5, log_mass))
        return heaviest_first(peaks)


def heaviest_first(peaks: list[Peak]) -> list[Peak]:
    """Sort peaks by decreasing mass."""
    return sorted(peaks, key=lambda peak: -peak.log_mass)


def scan(
    density: Density, x: Floats, hints: Sequence[Peak] = (), level: float = 0.0, whole: bool = True
) -> Scan:
    """Scan the first unknown near the hints, and over its `whole` range, with the rest at `x`.

    Without hints the scan is always whole. `level` is the annealing level.
    """

    def log_density(values: Floats) -> Floats:
        return density.at(np.column_stack([values, np.tile(x[1:], (len(values), 1))]), level)

    bounds = density.box[:, 0]
    whole = whole or not hints
    grids = [peak.x[0] + peak.sd * _NODES_NEAR_HINT for peak in hints]
    if whole:
        grids += [bounds[0] + _NODES_ACROSS_RANGE * np.ptp(bounds), x[:1]]
    nodes = np.unique(np.clip(np.concatenate(grids), *bounds))
    if not whole:
        return _refine(log_density, _bracket(log_density, nodes, bounds), _LOCAL)
    filtered = any(factor.marginalised for factor in density.factors)
    refinement = _WHOLE if filtered else _WHOLE_WITHOUT_FILTER
    return _refine(log_density, Scan(nodes, log_density(nodes)), refinement)


def _bracket(log_density: LogDensity, nodes: Floats, bounds: Floats) -> Scan:
    """Bracket the maximum: step out towards each bound while the end node is among the highest."""
    logs = log_density(nodes)
    for end, direction in ((0, -1.0), (-1, 1.0)):
        step_size = 0.5 * np.ptp(nodes)
        while logs[end] > logs.max() - 2 and nodes[end] != bounds[end] and step_size > 0:
            node = np.clip(nodes[[end]] + direction * step_size, *bounds)
            index = 0 if end == 0 else len(nodes)
            nodes = np.insert(nodes, index, node)
            logs = np.insert(logs, index, log_density(node))
            step_size *= 3
    return Scan(nodes, logs)


def _refine(log_density: LogDensity, start: Scan, refinement: _Refinement) -> Scan:
    """Bisect the panels in which a peak could hide, until none is left or the budget is spent."""
    nodes, logs = start
    budget = refinement.budget
    while budget > 0 and np.isfinite(logs).any():
        panels = _panels_to_bisect(nodes, logs, refinement)
        midpoints = nodes[panels] + np.diff(nodes)[panels] / 2
        # A panel between neighbouring floats has no midpoint.
        midpoints = midpoints[(nodes[panels] < midpoints) & (midpoints < nodes[panels + 1])]
        if not len(midpoints):
            break
        order = np.argsort(np.append(nodes, midpoints))
        nodes = np.append(nodes, midpoints)[order]
        logs = np.append(logs, log_density(midpoints))[order]
        budget -= len(midpoints)
    return Scan(nodes, logs)


def _panels_to_bisect(nodes: Floats, logs: Floats, refinement: _Refinement) -> Integers:
    """Indices of the panels that could rise highest, and of those that are highest.

    As in Lipschitz optimisation, a panel could rise above its higher end by half its width times
    the steepest slope near it. So a narrow peak beside a broad one is not passed over, as it is by
    zooming in on the best node.
    """
    finite = np.isfinite(logs)
    widths = np.diff(nodes)
    floored = np.maximum(logs, logs[finite].min() - 100)
    # At a cliff the density drops to zero. It has no slope, and may climb steeply before the drop.
    cliffs = finite[:-1] != finite[1:]
    slopes = np.pad(np.abs(np.diff(floored)) * ~cliffs / widths, 1)
    rises = 0.5 * widths * np.max([slopes[:-2], slopes[1:-1], slopes[2:]], axis=0)
    rises = np.where(cliffs, 2 * rises + 1.5, rises)
    higher_ends = np.maximum(floored[:-1], floored[1:])
    upper_bounds = higher_ends + rises

    least_log_mass = np.logaddexp.reduce(panel_masses(nodes, logs)) + np.log(refinement.tolerance)
    unresolved = (upper_bounds > logs.max() - MODE_DEPTH) & (rises > 1) & (finite[:-1] | finite[1:])
    unresolved &= upper_bounds + np.log(widths) > least_log_mass
    chosen = [
        np.flatnonzero(unresolved)[np.argsort(-priority[unresolved])[:4]]
        for priority in (upper_bounds, higher_ends)
    ]
    padded = np.pad(logs, 1, constant_values=-np.inf)
    for peak in separate_peaks(logs, _CLIMBED_DEPTH, MODE_DEPTH)[: refinement.climbed]:
        if logs[peak] - max(padded[peak], padded[peak + 2]) > 2:
            chosen.append(np.clip([peak - 1, peak], 0, len(widths) - 1))
    return np.unique(np.concatenate(chosen))


def panel_masses(nodes: Floats, logs: Floats) -> Floats:
    """Log mass of each panel, if the log density is linear in it, shape (len(nodes) − 1,).

    The drop across a panel counts as at most 4, so that one beside a cliff keeps some mass.
    """
    high = np.maximum(logs[:-1], logs[1:])
    low = np.minimum(logs[:-1], logs[1:])
    with np.errstate(invalid="ignore"):
        drop = np.clip(np.nan_to_num(high - low, nan=1.0), 1e-9, 4.0)
    return high + np.log(np.diff(nodes) * -np.expm1(-drop) / drop)


def separate_peaks(logs: Floats, depth: float, valley: float) -> list[int]:
    """Indices of the prominent local maxima, the highest first.

    Each lies within `depth` of the highest, and a dip of `valley` parts it from every higher one.
    """
    padded = np.pad(logs, 1, constant_values=-np.inf)
    is_maximum = (logs >= padded[:-2]) & (logs >= padded[2:]) & (logs > logs.max() - depth)
    peaks = [int(logs.argmax())]
    for other in np.flatnonzero(is_maximum)[np.argsort(-logs[is_maximum])]:
        minima = [logs[min(peak, other) : max(peak, other) + 1].min() for peak in peaks]
        if max(minima) < logs[other] - valley:
            peaks.append(int(other))
    return peaks
