"""A plain forward recursion on a dense grid, which shares nothing with the backward filter."""

import numba
import numpy as np
from scipy import stats


@numba.njit(cache=False)
def _forward(start, mass, edges, means, sigma, weights, kinds):
    """`means` and `weights` are at each cell's two Gauss points, where the density is kept."""
    width, total = edges[1] - edges[0], 0.0
    points = np.empty(len(means))
    points[0::2] = edges[:-1] + width * (0.5 - 0.5 / np.sqrt(3))
    points[1::2] = edges[:-1] + width * (0.5 + 0.5 / np.sqrt(3))
    reach, sources = int(18 * sigma / width) + 4, start
    height = width / 2 / (sigma * np.sqrt(2 * np.pi))
    spread = np.empty((len(means), 2 * reach))
    firsts = np.floor(2 * (means - edges[0]) / width).astype(np.int64) - reach
    for j in range(len(means)):
        for k in range(2 * reach):
            inside = 0 <= firsts[j] + k < len(points)
            miss = (points[firsts[j] + k] - means[j]) / sigma if inside else np.inf
            spread[j, k] = height * np.exp(-0.5 * miss * miss)
    for i, kind in enumerate(kinds):
        new = np.zeros(len(points))
        for j in range(len(mass)):
            if mass[j] > 1e-200 and i:
                first, last = max(firsts[j], 0), min(firsts[j] + 2 * reach, len(points))
                row, into = spread[j, first - firsts[j] :], new[first:]
                for k in range(last - first):
                    into[k] += mass[j] * row[k]
            elif mass[j] > 0 and not i:
                new += mass[j] * height * np.exp(-0.5 * ((points - sources[j]) / sigma) ** 2)
        mass = new * weights[kind]
        if not mass.sum() > 0:
            return -np.inf
        total += np.log(mass.sum())
        mass /= mass.sum()
    return total


def dense(g, data, sigma, weight, start=(0, 1), ends=(-1.2, 1.2), width=None):
    """Give the log-likelihood. The cells' edges are multiples of `width`, and cuts must be too."""
    width = width or sigma / 2
    edges = width * np.arange(round(ends[0] / width), round(ends[1] / width) + 1)
    points = (edges[:-1, None] + width * (0.5 + np.array([-0.5, 0.5]) / 3**0.5)).ravel()
    first = (
        points[(start[0] < points) & (points < start[1])] if np.ndim(start) else np.array([start])
    )
    data = np.asarray(data, dtype=float)
    values, kinds = np.unique(data, return_inverse=True)
    weights = np.array([np.ones(len(points)) if z != z else weight(z, points) for z in values])
    mass = np.full(len(first), 1 / len(first))
    return _forward(g(first * 1.0), mass, edges, g(points), sigma, weights, kinds)


def symbol_weight(cuts=(0.0,), flip_rate=0.0, readout_noise=0.0):
    ends = np.array([-np.inf, *cuts, np.inf])

    def weight(symbol, y):
        lower, upper, blur = *ends[int(symbol) : int(symbol) + 2], readout_noise or 1e-300
        with np.errstate(over="ignore"):
            inside = stats.norm.cdf((upper - y) / blur) - stats.norm.cdf((lower - y) / blur)
        return (1 - flip_rate) * inside + flip_rate * (1 - inside) / len(cuts)

    return weight
