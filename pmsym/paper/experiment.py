"""Running the experiment."""

import functools
import logging
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pmsym._common import Floats, Integers, seeded_map
from pmsym.paper import printed
from pmsym.paper.backward_map import run_backward
from pmsym.paper.candidates import Budget, find_candidate
from pmsym.paper.zoom import ZOOM_SYMBOLS, scan_grid
from pmsym.routes.observations import Observations
from pmsym.samplers.orbit.single_site import conditional, sweep
from pmsym.samplers.orbit.variates import truncated_normal
from pmsym.system import System
from pmsym.system.simulation import simulate
from pmsym.system.sites import hold

#: Figure 3 and the correlations cover the steps 0 to this.
EARLY = 80


@dataclass(frozen=True)
class Experiment:
    """What the experiment gave."""

    #: The simulated orbit.
    truth: Floats
    #: The CES, candidates and strengths over each of the three grids.
    grids: list[xr.Dataset]
    #: The backward map of all the symbols, at the printed θ*.
    backward: xr.Dataset
    #: For each length of sample, θ and y_0 at every iteration.
    polishes: dict[int, Floats]
    #: The strengths at θ* if the running mean keeps the burn-in, as the paper's may have.
    unburnt: Integers

    @property
    def star(self) -> xr.Dataset:
        """The third grid's candidate at the printed θ*."""
        return self.grids[2].sel(theta=printed.THETA_STAR, method="nearest")


def run_experiment(quick: bool = False, seed: int = 0) -> Experiment:
    """Run all three stages. The later two start from the printed θ*, whichever point wins here."""
    log, rng = logging.getLogger("pmsym"), np.random.default_rng(seed)
    share = 20 if quick else 1
    sweeps, burn_in = printed.SWEEPS // share, printed.BURN_IN // share
    budget = Budget(printed.GRID_SIGMA, sweeps, burn_in, stride=1, chains=1, anneal=False)
    truth, symbols = simulate(printed.THETA, printed.Y0, printed.N)
    observed, grids = Observations(symbols, System(clip=True)), []
    for level, grid in enumerate(printed.GRIDS, 1):
        log.info("Grid %d of 3", level)
        grids.append(scan_grid(observed, grid, budget, rng)["zoom"])
    log.info("The backward map and the polish")
    backward = run_backward(observed, printed.THETA_STAR, budget, rng)
    lengths = [printed.SHORT, int(backward.attrs["kappa"])]
    starts = [backward["orbit"].values[: length + 1] for length in lengths]
    paths = seeded_map(functools.partial(_polish, observed, budget.sweeps), starts, rng)
    head, whole = observed.data[:ZOOM_SYMBOLS], replace(budget, burn_in=0)
    unburnt = find_candidate(observed.system, head, whole, printed.THETA_STAR, rng).strengths
    return Experiment(truth, grids, backward, dict(zip(lengths, paths, strict=True)), unburnt)


def _polish(
    observed: Observations, iterations: int, start: Floats, rng: np.random.Generator
) -> Floats:
    """Alternate the updates of `OrbitSlice` and `ParameterGibbs` inside the paper's windows.

    Their kernels are called directly, since the steps refuse windows that hold no exact orbit.
    """
    window = start + np.array([[-printed.EPSILON], [printed.EPSILON]])
    sites = observed.system.sites(observed.data[: len(start) - 1], printed.POLISH_SIGMA, window)
    y = np.clip(start, sites.lower + 1e-12, sites.upper - 1e-12)
    theta, path = np.array([printed.THETA_STAR]), np.empty((iterations, 2))
    orbit = hold(observed.map, theta, sites, y)
    for iteration in range(iterations):
        sweep(orbit, 1, rng)
        mean, precision = conditional(orbit, 0)
        theta[0] = truncated_normal(mean, precision**-0.5, *printed.BRACKET, rng)
        path[iteration] = theta[0], y[0]
    return path
