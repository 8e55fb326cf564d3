"""One grid of the zoom, run and laid out as a trace that ArviZ can diagnose."""

import functools

import numpy as np
import xarray as xr

from pmsym._common import Floats, seeded_map
from pmsym._compat.traces import Groups, diagnostics
from pmsym.paper.candidates import Budget, find_candidate
from pmsym.routes.observations import Observations

#: A level has converged if y_0 passes these at every grid point. They are looser than a fit's,
#: since only a mean is wanted of each chain.
LEAST_ESS, MOST_R_HAT = 100, 1.05


def run_level(
    observed: Observations, length: int, grid: Floats, budget: Budget, rng: np.random.Generator
) -> Groups:
    """Run the chains at each of G grid points on the first m symbols, in parallel.

    The draws of the orbit have shape (chain, draw, G, m + 1).
    """
    symbols, name, state = observed.data[:length], observed.names[0], observed.map.state
    at = functools.partial(find_candidate, observed.system, symbols, budget)
    candidates = seeded_map(at, grid.tolist(), rng)
    orbits = np.stack([candidate.draws for candidate in candidates], axis=2)
    strengths = np.array([candidate.strengths for candidate in candidates])
    each, steps = ("chain", "draw", name), {"step": range(len(symbols) + 1)}
    coords = {"chain": range(orbits.shape[0]), "draw": range(orbits.shape[1]), name: grid}

    means = observed.map.values(grid[:, None], np.moveaxis(orbits[..., :-1], 2, -1))
    residuals = (orbits[..., 1:] - np.moveaxis(means, -1, 2)) / budget.sigma
    jumps = np.diff(orbits, axis=1, prepend=np.nan) / budget.sigma
    stats = {"residual_rms": residuals, "orbit_jump": jumps}
    ess, r_hat = np.array([diagnostics(orbits[:, :, k, 0]) for k in range(len(grid))], float).T
    details = {
        "ces": (name, strengths.sum(axis=1)),
        "running_ces": ((name, "sweep"), np.array([x.running_ces for x in candidates])),
        "candidates": ((name, "step"), np.array([candidate.orbit for candidate in candidates])),
        "strengths": ((name, "step"), strengths),
        "orbits": (("sample", name, "step"), np.concatenate(orbits[:, ::20])),
        "ess": (name, ess),
        "r_hat": (name, r_hat),
    }
    posterior = {observed.initial: (each, orbits[..., 0].copy()), state: ((*each, "step"), orbits)}
    converged = bool(np.all((ess >= LEAST_ESS) & (r_hat <= MOST_R_HAT)))
    return {
        "posterior": xr.Dataset(posterior, coords | steps),
        "sample_stats": xr.Dataset(
            {key: (each, np.sqrt(np.mean(x**2, axis=-1))) for key, x in stats.items()}, coords
        ),
        "observed_data": xr.Dataset(
            {"symbols": ("symbols_step", symbols)}, {"symbols_step": range(1, len(symbols) + 1)}
        ),
        "zoom": xr.Dataset(
            details,
            {name: grid, "sweep": budget.averaged_sweeps} | steps,
            {"sigma": budget.sigma, "converged": int(converged)},
        ),
    }
