"""A plain forward recursion on a dense grid, which shares nothing with the backward filter."""

import numba
import numpy as np
from scipy import stats


def _spread(means, points, sigma):
    """Give the first point that the noise reaches from each mean, and its masses from there on."""
    spacing = (points[2] - points[0]) / 2
    reach = int(9 * sigma / spacing) + 4
    firsts = np.floor((means - points[0]) / spacing).astype(np.int64) - reach
    firsts = np.clip(firsts, 0, max(len(points) - 2 * reach, 0))
    misses = points[firsts[:, None] + np.arange(min(2 * reach, len(points)))] - means[:, None]
    return firsts, spacing / (sigma * np.sqrt(2 * np.pi)) * np.exp(-0.5 * (misses / sigma) ** 2)


@numba.njit(cache=True, fastmath={"contract"})
def _step(mass, firsts, spread, new):
    for j in range(len(mass)):
        own = mass[j]
        if own > 1e-200:
            row, into = spread[j], new[firsts[j] :]
            for k in range(len(row)):
                into[k] += own * row[k]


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
    mass, total = np.full(len(first), 1 / len(first)), 0.0
    # The density is kept at each cell's two Gauss points.
    opening, later = (_spread(g(y * 1.0), points, sigma) for y in (first, points))
    for i, kind in enumerate(kinds):
        _step(mass, *(later if i else opening), new := np.zeros(len(points)))
        mass = new * weights[kind]
        if not (size := mass.sum()) > 0:
            return -np.inf
        total, mass = total + np.log(size), mass / size
    return total


def symbol_weight(cuts=(0.0,), flip_rate=0.0, readout_noise=0.0):
    ends = np.array([-np.inf, *cuts, np.inf])

    def weight(symbol, y):
        lower, upper, blur = *ends[int(symbol) : int(symbol) + 2], readout_noise or 1e-300
        with np.errstate(over="ignore"):
            inside = stats.norm.cdf((upper - y) / blur) - stats.norm.cdf((lower - y) / blur)
        return (1 - flip_rate) * inside + flip_rate * (1 - inside) / len(cuts)

    return weight
