"""Plain `pm.sample` on the paper's symbols."""

import time
from typing import Any

import numpy as np
import pymc as pm

import pmsym
from pmsym._common.parallel import core_limit

SYMBOLS = pmsym.simulate(-1.71, 0.8, 1000).symbols
SIGMAS = (1e-3, 1e-8)
CHAINS = 4
QUIETLY = {"chains": CHAINS, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def orbit_model(sigma: float, map: Any = None) -> pm.Model:
    with pm.Model() as model:
        pmsym.CensoredOrbit("y", pm.Uniform("theta", -2, 0), sigma, SYMBOLS, map=map)
    return model


def starts(sigma: float, map: Any = None) -> list[tuple[float, np.ndarray]]:
    """Give a draw of θ and the orbit for each chain. This also compiles the sampler."""
    with orbit_model(sigma, map), core_limit(1):
        last = pm.sample(5, tune=200, random_seed=0, **QUIETLY).posterior.isel(draw=-1)
    return list(zip(last["theta"].values.tolist(), last["y"].values, strict=True))


def timed(sigma: float, seed: int, map: Any = None) -> tuple[float, np.ndarray]:
    """Give the seconds of the whole call on one core, and its draws of θ."""
    began = time.perf_counter()
    with orbit_model(sigma, map), core_limit(1):
        trace = pm.sample(random_seed=seed, **QUIETLY)
    return time.perf_counter() - began, trace.posterior["theta"].values
