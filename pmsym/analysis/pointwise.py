"""The log-likelihood as a sum of one term for each datum.

The filter runs backwards, so the chain rule is taken that way: datum i's term is log P(z_i, …, z_n)
less log P(z_{i+1}, …, z_n). Each of those needs a law for its first state, and takes a histogram of
the fitted system's long run. Whatever the histogram's error, the terms sum to the log-likelihood.
"""

import numpy as np
import xarray as xr

from pmsym._common.parallel import thread_map
from pmsym._common.typing import Floats
from pmsym.analysis.fitted import Fitted
from pmsym.likelihood import ExactLikelihood, NoisyLikelihood, is_exact
from pmsym.system.simulation import draw_start, replicate

_BINS = 400


def _histogram(fitted: Fitted) -> Floats:
    system, rng = fitted.system, np.random.default_rng(0)
    map, points = system.map, fitted.thinned(100).points
    runs = [
        replicate(system, at, draw_start(system, rng), 200_000 // len(points), rng) for at in points
    ]
    y = map.to_working(np.concatenate([run.orbit[1:] for run in runs]))
    y = np.append(y[(map.limits[0] < y) & (y < map.limits[1])], np.linspace(*map.domain, 2000))
    counts, edges = np.histogram(y, _BINS)
    width = edges[1] - edges[0]
    return np.array([edges[0], width, *((counts + 1) / (counts + 1).sum() / width)])


def pointwise_terms(fitted: Fitted, dimension: str) -> xr.DataArray:
    """Give the term of each datum that is not missing, for each draw."""
    system, data = fitted.system, fitted.data
    likelihood, reference = NoisyLikelihood(system, data), _histogram(fitted)
    known = np.flatnonzero(~system.reading.missing(data))

    def terms(vector: Floats) -> Floats:
        at = system.split(vector)
        total, suffixes = likelihood.suffixes(at, reference)
        if total == -np.inf:
            raise ValueError(
                "A draw of the parameters cannot give the data. Check that the trace comes from "
                "this model, with the data that it now holds."
            )
        suffixes = np.append(suffixes[known], 0.0)
        exact = is_exact(system, data, at.sigma)
        suffixes[0] = ExactLikelihood(system, data)(at.theta)[0] if exact else total
        return -np.diff(suffixes)

    # A chain that stays put repeats its draws.
    flat = fitted.vectors.reshape(-1, fitted.vectors.shape[-1])
    distinct, places = np.unique(flat, axis=0, return_inverse=True)
    values = np.array(thread_map(terms, list(distinct)))[places.ravel()]
    return fitted.labelled(values, dimension, 0).assign_coords({dimension: known + 1})
