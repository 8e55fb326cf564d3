"""Finding the peaks of a rugged log-likelihood of one variable."""

from collections.abc import Callable

import numpy as np

from pmsym._typing import Floats

LogDensity = Callable[[Floats], Floats]
#: A peak this far below the highest is still resolved.
MODE_DEPTH = 10.0


def explore(log_density: LogDensity, nodes: Floats, budget: int) -> tuple[Floats, Floats]:
    """Add at most `budget` nodes where a peak could hide, and give all nodes and their heights.

    A panel could rise above its higher end by half its width times the steepest slope near it.
    The panels that could rise highest are halved first, so a narrow peak beside a broad one is
    not passed over, as it is by zooming in on the best node.
    """
    heights = log_density(nodes)
    while budget > 0 and np.isfinite(heights).any():
        levels = np.maximum(heights, heights[np.isfinite(heights)].min() - 100)
        widths = np.diff(nodes)
        slopes = np.pad(np.abs(np.diff(levels)) / widths, 1)
        rises = 0.5 * widths * np.max([slopes[:-2], slopes[1:-1], slopes[2:]], axis=0)
        hopes = np.maximum(levels[:-1], levels[1:]) + rises
        middles = nodes[:-1] + widths / 2
        open_ = (hopes > heights.max() - MODE_DEPTH) & (rises > 1)
        open_ &= (nodes[:-1] < middles) & (middles < nodes[1:])
        if not open_.any():
            break
        # Half go to the highest hopes, and half to the highest panels, so that the top is refined.
        ranked = [np.argsort(-key[open_])[:4] for key in (hopes, hopes - rises)]
        new = middles[open_][np.union1d(*ranked)]
        order = np.argsort(np.append(nodes, new))
        nodes, heights = np.append(nodes, new)[order], np.append(heights, log_density(new))[order]
        budget -= len(new)
    return nodes, heights


def separate_peaks(nodes: Floats, heights: Floats) -> list[float]:
    """Give the highest node, then each other peak that a deep valley parts from those before it."""
    peaks = [int(heights.argmax())]
    for other in np.argsort(-heights)[: np.sum(heights > heights.max() - MODE_DEPTH)]:
        valleys = [heights[min(peak, other) : max(peak, other) + 1].min() for peak in peaks]
        if max(valleys) < heights[other] - 2 * MODE_DEPTH:
            peaks.append(int(other))
    return nodes[peaks].tolist()
