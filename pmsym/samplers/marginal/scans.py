"""Finding the peaks of a rugged log-likelihood of one variable."""

import numpy as np

from pmsym._common.typing import Floats
from pmsym.likelihood.quadrature import LogDensity

#: A peak this far below the highest is still resolved.
MODE_DEPTH = 10.0
_CHASED_DEPTH = 150.0


def enclose(log_density: LogDensity, nodes: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Add nodes ever further out, as far as `ends`, while the outermost are among the highest."""
    heights = log_density(nodes)
    for side, sign in ((0, -1.0), (-1, 1.0)):
        stride = 0.5 * np.ptp(nodes)
        while heights[side] > heights.max() - 2 and nodes[side] != ends[side] and stride > 0:
            new, at = np.clip(nodes[[side]] + sign * stride, *ends), -side * len(nodes)
            nodes, heights = np.insert(nodes, at, new), np.insert(heights, at, log_density(new))
            stride *= 3
    return nodes, heights


def explore(
    log_density: LogDensity,
    nodes: Floats,
    budget: int,
    tolerance: float = 0.0,
    chase: int = 0,
    heights: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Add at most `budget` nodes where a peak could hide, and give all nodes and their heights.

    A panel could rise above its higher end by half its width times the steepest slope near it.
    The panels that could rise highest are halved first, so a narrow peak beside a broad one is
    not passed over, as it is by zooming in on the best node. A panel that could hold less than
    `tolerance` of the mass is left alone.

    An edge of the likelihood climbs ever more steeply, so its slope from afar says too little. The
    `chase` highest separate peaks are therefore followed to their tops, however low they seem.
    """
    heights = log_density(nodes) if heights is None else heights
    while budget > 0 and np.isfinite(heights).any():
        finite, widths = np.isfinite(heights), np.diff(nodes)
        levels = np.maximum(heights, heights[finite].min() - 100)
        cliffs = (finite[:-1] != finite[1:]) & (tolerance > 0)
        slopes = np.pad(np.abs(np.diff(levels)) * ~cliffs / widths, 1)
        rises = 0.5 * widths * np.max([slopes[:-2], slopes[1:-1], slopes[2:]], axis=0)
        rises = np.where(cliffs, 2 * rises + 1.5, rises)
        tops, middles = np.maximum(levels[:-1], levels[1:]), nodes[:-1] + widths / 2
        hopes = tops + rises
        open_ = (hopes > heights.max() - MODE_DEPTH) & (rises > 1)
        if tolerance:
            masses = panel_masses(nodes, heights)
            open_ &= hopes + np.log(widths) > np.logaddexp.reduce(masses) + np.log(tolerance)
            open_ &= finite[:-1] | finite[1:]
        # Half go to the highest hopes, and half to the highest panels, so that the top is refined.
        ranked = [np.flatnonzero(open_)[np.argsort(-key[open_])[:4]] for key in (hopes, tops)]
        padded = np.pad(heights, 1, constant_values=-np.inf)
        for peak in separate_peaks(heights, _CHASED_DEPTH, MODE_DEPTH)[:chase]:
            if heights[peak] - max(padded[peak], padded[peak + 2]) > 2:
                ranked.append(np.clip([peak - 1, peak], 0, len(widths) - 1))
        chosen = np.unique(np.concatenate(ranked))
        new = middles[chosen][
            (nodes[chosen] < middles[chosen]) & (middles[chosen] < nodes[chosen + 1])
        ]
        if not len(new):
            break
        order = np.argsort(np.append(nodes, new))
        nodes, heights = np.append(nodes, new)[order], np.append(heights, log_density(new))[order]
        budget -= len(new)
    return nodes, heights


def panel_masses(nodes: Floats, heights: Floats) -> Floats:
    """Give the log mass between each node and the next, were the log density linear there."""
    high, low = np.maximum(heights[:-1], heights[1:]), np.minimum(heights[:-1], heights[1:])
    with np.errstate(invalid="ignore"):
        drop = np.clip(np.nan_to_num(high - low, nan=1.0), 1e-9, 4.0)
    return high + np.log(np.diff(nodes) * -np.expm1(-drop) / drop)


def separate_peaks(heights: Floats, depth: float, valley: float) -> list[int]:
    """Give the highest node, then each within `depth` of it that a `valley` parts from the rest."""
    padded, peaks = np.pad(heights, 1, constant_values=-np.inf), [int(heights.argmax())]
    local = (heights >= padded[:-2]) & (heights >= padded[2:]) & (heights > heights.max() - depth)
    for other in np.flatnonzero(local)[np.argsort(-heights[local])]:
        valleys = [heights[min(peak, other) : max(peak, other) + 1].min() for peak in peaks]
        if max(valleys) < heights[other] - valley:
            peaks.append(int(other))
    return peaks
