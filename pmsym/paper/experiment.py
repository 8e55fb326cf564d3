"""The paper's experiment, written as a user would write it, on pmsym's public names alone."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import pmsym
from pmsym.paper import printed

#: The sweeps from one draw of a chain at a fixed θ to the next.
_THIN = 50
_log = logging.getLogger("pmsym")


@dataclass(frozen=True)
class Experiment:
    """What the experiment gave."""

    #: The simulated orbit.
    truth: np.ndarray
    #: The CES, the candidates and their strengths over each of the three grids.
    grids: list[xr.Dataset]
    #: The backward map of all the symbols, at the printed θ*.
    backward: xr.Dataset
    #: For each number of symbols, the polish's posterior.
    polishes: dict[int, Any]
    #: The strengths at θ* if the running mean keeps the burn-in, as the paper's may have.
    unburnt: xr.DataArray

    @property
    def star(self) -> xr.Dataset:
        """The third grid's candidate at the printed θ*."""
        return self.grids[2].sel(theta=printed.THETA_STAR, method="nearest")


def candidate(
    symbols: np.ndarray, theta: float, sweeps: int, burn_in: int, rng: np.random.Generator
) -> xr.Dataset:
    """Run the paper's strength-maximising chain at a fixed θ, from random points of the cells."""
    start = rng.uniform(0, 1, len(symbols) + 1) * np.append(1, 2 * symbols - 1)
    with pm.Model():
        pmsym.CensoredOrbit("y", theta, printed.GRID_SIGMA, symbols, clip=True)
        idata = pm.sample(
            (sweeps - burn_in) // _THIN,
            tune=burn_in // _THIN,
            step=pmsym.OrbitSlice(sweeps=_THIN),
            initvals={"y": start},
            chains=1,
            random_seed=rng,
            quiet=True,
            compute_convergence_checks=False,
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
        # The paper takes the running mean whose CES is greatest.
        best = int(pmsym.ces(idata)["running_ces"].values.argmax())
        return pmsym.ces(idata.isel(draw=slice(best + 1))).drop_dims("draw")


def run_experiment(quick: bool = False, seed: int = 0) -> Experiment:
    """Run all three stages. The later two start from the printed θ*, whichever point wins here."""
    rng, share = np.random.default_rng(seed), 20 if quick else 1
    sweeps, burn_in = printed.SWEEPS // share, printed.BURN_IN // share
    truth, symbols = pmsym.simulate(printed.THETA, printed.Y0, printed.N)
    head = symbols[: printed.GRID_SYMBOLS]
    # Half of the grids lie beyond the edge, and the polish does not mix. The manual says why.
    with warnings.catch_warnings(action="ignore", category=pmsym.FitWarning):
        grids = []
        for level, grid in enumerate(printed.GRIDS, 1):
            _log.info("Stage 1: grid %d of 3", level)
            scores = [candidate(head, theta, sweeps, burn_in, rng) for theta in grid]
            grids.append(xr.concat(scores, "theta"))
        unburnt = candidate(head, printed.THETA_STAR, sweeps, 0, rng)["strengths"]

        _log.info("Stage 2: the backward map")
        whole = candidate(symbols, printed.THETA_STAR, sweeps, burn_in, rng)
        backward = pmsym.backward_map(symbols, printed.THETA_STAR, candidate=whole, clip=True)

        polishes = {}
        for n in (printed.SHORT, backward.attrs["kappa"]):
            _log.info("Stage 3: the polish of %d symbols", n)
            polishes[n] = pmsym.polish(
                symbols[:n],
                backward.sel(step=slice(n)),
                rng,
                step="paper",
                sigma=printed.POLISH_SIGMA,
                epsilon=printed.EPSILON,
                bracket=printed.BRACKET,
                draws=sweeps,
                tune=0,
                chains=1,
                keep_orbit=False,
                clip=True,
            ).posterior
    return Experiment(truth, grids, backward, polishes, unburnt)
