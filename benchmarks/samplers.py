"""Effective draws of θ a second on the paper's sequence, each sampler on one core."""

import json
import logging
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pymc as pm

import pmsym
from pmsym.likelihood.quadrature import Quadrature
from pmsym.results.traces import diagnostics
from pmsym.samplers import chain, hamiltonian, noncentred

SYMBOLS = pmsym.simulate(-1.71, 0.8, 1000).symbols
CHAINS = 4
QUIETLY = {"chains": CHAINS, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
Starts = list[tuple[float, np.ndarray]]


def orbit_model(sigma: float) -> pm.Model:
    with pm.Model() as model:
        pmsym.CensoredOrbit("y", pm.Uniform("theta", -2, 0), sigma, SYMBOLS)
    return model


def backward_slice(sigma: float, starts: Starts, peer: str) -> np.ndarray:
    return pm.sample(model=orbit_model(sigma), random_seed=1, **QUIETLY).posterior["theta"].values


def paper_updates(sigma: float, starts: Starts, peer: str) -> np.ndarray:
    with orbit_model(sigma):
        steps = [pmsym.ParameterGibbs(), pmsym.OrbitSlice()]
        points = [{"theta": theta, "y": y} for theta, y in starts]
        trace = pm.sample(
            80_000, step=steps, initvals=points, var_names=["theta"], random_seed=1, **QUIETLY
        )
    return trace.posterior["theta"].values


def smooth_model(sigma: float) -> pm.Model:
    """The same density in log|y|, so that NUTS meets no boundaries."""
    with pm.Model() as model:
        theta = pm.Uniform("theta", -2, 0)
        y = pm.HalfFlat("size", shape=len(SYMBOLS) + 1) * np.append(1, 2 * SYMBOLS - 1)
        pm.Potential("steps", -0.5 * (((y[1:] - 1 - theta * y[:-1] ** 2) / sigma) ** 2).sum())
    return model


def pymc_nuts(sigma: float, starts: Starts, peer: str) -> np.ndarray:
    points = [{"theta": theta, "size": np.abs(y)} for theta, y in starts]
    with smooth_model(sigma):
        trace = pm.sample(
            200,
            tune=200,
            initvals=points,
            init="adapt_diag",
            nuts_sampler="pymc",
            random_seed=1,
            **QUIETLY,
        )
    return trace.posterior["theta"].values


def nutpie_nuts(sigma: float, starts: Starts, peer: str) -> np.ndarray:
    import nutpie

    chains = []
    for seed, (theta, y) in enumerate(starts):
        point = {"theta": theta, "size": np.abs(y)}
        compiled = nutpie.compile_pymc_model(
            smooth_model(sigma), initial_points=point, jitter_rvs=set()
        )
        trace = nutpie.sample(
            compiled, draws=5000, tune=1000, chains=1, seed=seed, progress_bar=False
        )
        chains.append(trace.posterior["theta"].values[0])
    return np.array(chains)


def particle_mh(sigma: float, starts: Starts, peer: str) -> np.ndarray:
    job = {"symbols": SYMBOLS.tolist(), "sigma": sigma, "starts": [theta for theta, _ in starts]}
    command = [peer, str(Path(__file__).with_name("particle_peer.py"))]
    done = subprocess.run(
        command, input=json.dumps(job), stdout=subprocess.PIPE, text=True, check=True
    )
    return np.array(json.loads(done.stdout))


SAMPLERS: dict[str, Callable[[float, Starts, str], np.ndarray]] = {
    "pmsym": backward_slice,
    "the paper's updates": paper_updates,
    "PyMC's NUTS": pymc_nuts,
    "nutpie": nutpie_nuts,
    "particle MH": particle_mh,
}


def measure(name: str, sigma: float, peer: str) -> dict[str, Any]:
    """Time one sampler. Its peers start from draws of the posterior, which pmsym does not get."""
    logging.disable(logging.ERROR)
    noise = sigma if sigma > 1e-6 else None
    ends = (-1.72, -1.70) if noise else pmsym.admissible_range(SYMBOLS)
    exact = Quadrature(lambda theta: pmsym.log_likelihood(theta, SYMBOLS, noise), *ends)
    warm = pm.sample(5, tune=200, model=orbit_model(sigma), random_seed=0, **QUIETLY).posterior
    starts = list(zip(warm["theta"].values[:, -1].tolist(), warm["y"].values[:, -1], strict=True))
    began = time.perf_counter()
    draws = SAMPLERS[name](sigma, starts, peer)
    seconds = time.perf_counter() - began
    (ess, r_hat), (mean, sd) = diagnostics(draws), exact.moments()
    agrees = bool(ess and abs(draws.mean() - mean) < 4 * sd / ess**0.5)
    converged = agrees and r_hat is not None and r_hat <= 1.01 and ess >= 400
    return {
        "sampler": name,
        "sigma": sigma,
        "seconds": seconds,
        "ess": ess,
        "r_hat": r_hat,
        "converged": converged,
    }


def kernel_share(sigma: float) -> float:
    """Give the share of `pm.sample`'s sampling time that the sampler's kernels take."""
    logging.disable(logging.ERROR)
    spent = []

    def timed(module: Any, name: str) -> Any:
        inner = getattr(module, name)

        def outer(*arguments: Any) -> Any:
            began = time.perf_counter()
            answer = inner(*arguments)
            spent.append(time.perf_counter() - began)
            return answer

        outer.py_func = inner.py_func
        return mock.patch.object(module, name, outer)

    # This first run compiles, before any kernel is wrapped.
    pm.sample(model=orbit_model(sigma), random_seed=1, **QUIETLY)
    with (
        timed(chain, "run_cycles"),
        timed(hamiltonian, "trajectory"),
        timed(noncentred, "refresh"),
        timed(noncentred, "carry"),
    ):
        trace = pm.sample(model=orbit_model(sigma), random_seed=1, **QUIETLY)
    return sum(spent) / trace.posterior.attrs["sampling_time"]
