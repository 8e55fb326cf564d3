"""Fitting the guess that a slice update works in, and the update for any Python density."""

from collections.abc import Callable

import numpy as np

from pmsym._typing import Floats
from pmsym.kernels.warp import MOST_PROPOSALS, Warp, from_cube, next_proposal, to_cube


def fit_warp(draws: Floats) -> Warp:
    """Guess the posterior from draws, one a line: whiten them, then take quantiles."""
    count, size = draws.shape
    centre = np.median(draws, axis=0)
    offsets = draws - centre
    spread = np.maximum(offsets.std(axis=0), 4 * np.spacing(np.abs(centre) + 1e-30))
    scaled = (offsets - offsets.mean(axis=0)) / spread
    # Few draws can lie along a line by chance, so their correlation is not trusted in full.
    doubt = size / (count + size)
    correlation = (1 - doubt) * scaled.T @ scaled / count + doubt * np.eye(size)
    factor = spread[:, None] * np.linalg.cholesky(correlation)
    bins = int(np.clip(count // 16, 2, 30))
    knots = np.quantile(
        np.linalg.solve(factor, offsets.T), np.arange(1, bins + 2) / (bins + 2), 1
    ).T
    knots += 1e-3 * np.linspace(-1, 1, bins + 1)
    return Warp(centre, factor, np.ascontiguousarray(knots))


def slice_update(
    x: Floats, log_ratio: Callable[[Floats], float], warp: Warp, rng: np.random.Generator
) -> tuple[Floats | None, int]:
    """Make one update, given the log of a proposal's density over that of `x`.

    A `log_ratio` of NaN says that no proposal can succeed, and ends the update.

    Returns
    -------
    proposal
        The last one that `log_ratio` saw, or None if all were rejected.
    evaluations
        How many it saw.
    """
    current, u = np.empty(len(x)), np.full(len(x), np.nan)
    box = np.array([np.zeros(len(x)), np.ones(len(x))])
    level = to_cube(warp, x, current) - rng.standard_exponential()
    for evaluations in range(1, MOST_PROPOSALS + 1):
        next_proposal(box, current, u, rng)
        proposal = np.empty(len(x))
        height = from_cube(warp, u, proposal) + log_ratio(proposal)
        if not height <= level:
            return (None if np.isnan(height) else proposal), evaluations
    return None, MOST_PROPOSALS


def autocorrelation_time(series: Floats) -> float:
    """Estimate the autocorrelation time of a series' ranks, by Geyer's positive pairs."""
    ranks = np.searchsorted(np.sort(series), series).astype(float)
    ranks -= ranks.mean()
    if not ranks.any():
        return float(len(series))
    covariance = np.fft.irfft(np.abs(np.fft.rfft(ranks, 2 * len(ranks))) ** 2)
    pairs = covariance[: len(ranks) // 2 * 2].reshape(-1, 2).sum(axis=1) / covariance[0]
    return float(2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1)
