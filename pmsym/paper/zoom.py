"""Stage 1: maximise the CES over grids that close in on θ."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats, Seed, counted, seeded_map, whole_number
from pmsym._compat.traces import Trace, make_trace
from pmsym.maps import Map
from pmsym.paper.candidates import Budget, find_candidate
from pmsym.readings import Partition
from pmsym.routes.observations import Observations
from pmsym.system import System

#: The paper's σ for this stage and the next, for a map of unit scale.
ZOOM_SIGMA = 1e-3
ZOOM_SYMBOLS = 600
_GRID_POINTS = 11
#: The guard keeps all of the exact posterior but this much on each side.
_GUARDED_TAIL = 1e-5


@dataclass(frozen=True)
class Zoom:
    """The outcome of the zoom.

    Attributes
    ----------
    levels
        One trace a level, with the grid as a coordinate. `posterior` holds thinned draws of the
        initial condition. `zoom` holds `ces`, `candidates`, `strengths` and a few whole `orbits`;
        its attributes are `winner`, `lower`, `upper` and `overruled`.
    theta
        The last level's winner, or the exact posterior's median if the winner lies outside it.
    bracket
        The last level's bracket.
    overruled
        The levels, from 1, at which the bracket round the winner would have cut the posterior.
    admissible
        The range of θ that has an exact orbit.
    """

    levels: list[Trace]
    theta: float
    bracket: tuple[float, float]
    overruled: list[int]
    admissible: tuple[float, float]


def zoom(
    symbols: Any,
    levels: int = 3,
    random_seed: Seed = None,
    *,
    sweeps: int = 2000,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
    clip: bool = False,
) -> Zoom:
    """Close in on θ by the cumulative estimating strength, guarded by the exact likelihood.

    The first grid covers the map's whole range, and each later one the bracket between the last
    winner's neighbours. The CES is nearly flat on one side of the truth, so where that bracket
    would cut off any of the exact posterior, the grid points round the posterior replace it.

    Parameters
    ----------
    symbols
        b_1, …, b_n. The CES uses the first 600, and the guard all.
    levels
        The number of grids, of 11 points each.
    random_seed
        Seeds the chains.
    sweeps
        The length of each of the two chains at a grid point; a quarter is burn-in.
    map, partition, first_symbol, clip
        As for `pmsym.CensoredOrbit`.

    Returns
    -------
    Zoom
        The estimate `theta`, the last `bracket`, the `admissible` range, a trace for each of the
        `levels`, and those levels at which the likelihood `overruled` the CES.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    Examples
    --------
    >>> symbols = pmsym.simulate(-1.8, 0.3, 200).symbols
    >>> lower, upper = pmsym.zoom(symbols, 2, random_seed=1).bracket
    >>> bool(lower < -1.8 < upper)
    True
    """
    observed = Observations(symbols, System(map, partition, first_symbol, clip))
    sweeps = whole_number("sweeps", sweeps, 666)
    budget = Budget(ZOOM_SIGMA * observed.map.scale, sweeps, sweeps // 4)
    return run_zoom(observed, levels, budget, np.random.default_rng(random_seed))


def run_zoom(observed: Observations, levels: int, budget: Budget, rng: np.random.Generator) -> Zoom:
    """Do the work of `zoom`."""
    exact = observed.require_exact("The zoom")
    low, median, high = exact.quantile([_GUARDED_TAIL, 0.5, 1 - _GUARDED_TAIL])
    mode = exact.mode()
    low, high = min(low, mode), max(high, mode)
    (lower, upper), traces, overruled = observed.map.bounds[:, 0], [], []
    for level in counted(range(1, whole_number("levels", levels, 1) + 1)):
        points = np.linspace(lower, upper, _GRID_POINTS + 2)
        groups = scan_grid(observed, points[1:-1], budget, rng)
        best = int(groups["zoom"]["ces"].values.argmax()) + 1
        lower, upper = points[best - 1], points[best + 1]
        if low < lower or high > upper:
            overruled.append(level)
            lower, upper = points[points <= low][-1], points[points >= high][0]
        verdict = {"winner": points[best], "lower": lower, "upper": upper}
        groups["zoom"].attrs = {**verdict, "overruled": int(level in overruled)}
        traces.append(make_trace(groups))
    theta = points[best] if low <= points[best] <= high else median
    return Zoom(
        traces, float(theta), (float(lower), float(upper)), overruled, (exact.lower, exact.upper)
    )


def scan_grid(
    observed: Observations, grid: Floats, budget: Budget, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Find the candidate at each grid point, in parallel; give the groups of a level's trace."""
    symbols, name = observed.data[:ZOOM_SYMBOLS], observed.names[0]
    at = functools.partial(find_candidate, observed.system, symbols, budget)
    found = seeded_map(at, grid.tolist(), rng)
    draws = np.stack([candidate.draws for candidate in found], axis=2)
    strengths = np.array([candidate.strengths for candidate in found])
    posterior = xr.Dataset(
        {observed.initial: (("chain", "draw", name), draws[..., 0].copy())},
        {"chain": range(draws.shape[0]), "draw": range(draws.shape[1]), name: grid},
    )
    details = xr.Dataset(
        {
            "ces": (name, strengths.sum(axis=1)),
            "candidates": ((name, "step"), np.array([candidate.orbit for candidate in found])),
            "strengths": ((name, "step"), strengths),
            "orbits": (("sample", name, "step"), np.concatenate(draws[:, ::20])),
        },
        {name: grid, "step": range(len(symbols) + 1)},
    )
    return {"posterior": posterior, "zoom": details}
