"""The paper's experiment, written as a user would write it: each chain is a declared model."""

import logging
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import loky
import numpy as np
import pymc as pm
import xarray as xr

import pmsym
from pmsym._common.processes import as_completed, exit_with_parent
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
    polishes: dict[int, xr.Dataset]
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


def polished(
    symbols: np.ndarray, backward: xr.Dataset, sweeps: int, rng: np.random.Generator
) -> xr.Dataset:
    """Alternate the paper's two updates, inside its windows round the backward orbit."""
    idata = pmsym.polish(
        symbols,
        backward.sel(step=slice(len(symbols))),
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
    )
    return xr.Dataset({name: idata.posterior[name] for name in ("theta", "y0")})


def _begin_worker(parent_id: int) -> None:
    exit_with_parent(parent_id)
    # Half of each grid lies beyond the edge, and the polish does not mix. The manual says why.
    warnings.simplefilter("ignore", pmsym.FitWarning)
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")


def _awaited(job: Future[xr.Dataset]) -> xr.Dataset:
    return next(as_completed([job])).result()


def run_experiment(quick: bool = False, seed: int = 0) -> Experiment:
    """Run all three stages, with a chain on each core.

    The later two start from the printed θ*, whichever point wins here, so they need not wait.
    """
    rng, share = np.random.default_rng(seed), 20 if quick else 1
    sweeps, burn_in = printed.SWEEPS // share, printed.BURN_IN // share
    truth, symbols = pmsym.simulate(printed.THETA, printed.Y0, printed.N)
    head, star = symbols[: printed.GRID_SYMBOLS], printed.THETA_STAR
    pool = loky.ProcessPoolExecutor(initializer=_begin_worker, initargs=(os.getpid(),))

    def start(chain: Callable[..., xr.Dataset], *arguments: Any) -> Future[xr.Dataset]:
        return pool.submit(chain, *arguments, *rng.spawn(1))

    try:
        _log.info("The backward map")
        whole = start(candidate, symbols, star, sweeps, burn_in)
        unburnt = start(candidate, head, star, sweeps, 0)
        backward = pmsym.backward_map(symbols, star, candidate=_awaited(whole), clip=True)

        _log.info("The polish, and the three grids")
        lengths = printed.SHORT, backward.attrs["kappa"]
        polishes = {n: start(polished, symbols[:n], backward, sweeps) for n in lengths}
        grids = [
            [start(candidate, head, x, sweeps, burn_in) for x in grid] for grid in printed.GRIDS
        ]
        return Experiment(
            truth,
            [xr.concat([_awaited(point) for point in grid], "theta") for grid in grids],
            backward,
            {n: _awaited(job) for n, job in polishes.items()},
            _awaited(unburnt)["strengths"],
        )
    finally:
        pool.shutdown(kill_workers=True)
