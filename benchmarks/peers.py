"""Other samplers on the paper's symbols: effective draws of θ a second, each on one core."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

import pmsym
from benchmarks import plain_sample
from benchmarks.convergence import judge_theta
from benchmarks.nuts import nutpie_draws
from benchmarks.plain_sample import QUIETLY, SYMBOLS, orbit_model
from benchmarks.scripts import ask
from benchmarks.timing import side_by_side

Starts = list[tuple[float, np.ndarray]]
#: The sampler, σ, and the draws a chain. Only the first two can converge in minutes, so only they
#: are long. The slowest come first, so that both cores stay busy.
RUNS = (
    ("nutpie", 1e-3, 7000),
    ("the paper's updates", 1e-3, 80_000),
    ("nutpie", 1e-8, 200),
    ("PyMC's NUTS", 1e-3, 50),
    ("PyMC's NUTS", 1e-8, 50),
    ("particle MH", 1e-3, 6),
    ("particle MH", 1e-8, 6),
    ("the paper's updates", 1e-8, 10_000),
    ("pmsym", 1e-3, 1000),
    ("pmsym", 1e-8, 1000),
)


def paper_updates(sigma: float, draws: int, starts: Starts, peer: str) -> np.ndarray:
    with orbit_model(sigma):
        steps = [pmsym.ParameterGibbs(), pmsym.OrbitSlice()]
        points = [{"theta": theta, "y": y} for theta, y in starts]
        trace = pm.sample(
            draws, step=steps, initvals=points, var_names=["theta"], random_seed=1, **QUIETLY
        )
    return trace.posterior["theta"].values


def smooth_model(sigma: float) -> pm.Model:
    """The same density in log|y|, so that NUTS meets no boundaries."""
    with pm.Model() as model:
        theta = pm.Uniform("theta", -2, 0)
        y = pm.HalfFlat("size", shape=len(SYMBOLS) + 1) * np.append(1, 2 * SYMBOLS - 1)
        pm.Potential("steps", -0.5 * (((y[1:] - 1 - theta * y[:-1] ** 2) / sigma) ** 2).sum())
    return model


def pymc_nuts(sigma: float, draws: int, starts: Starts, peer: str) -> np.ndarray:
    points = [{"theta": theta, "size": np.abs(y)} for theta, y in starts]
    with smooth_model(sigma):
        trace = pm.sample(
            draws,
            tune=draws,
            initvals=points,
            init="adapt_diag",
            nuts_sampler="pymc",
            random_seed=1,
            **QUIETLY,
        )
    return trace.posterior["theta"].values


def nutpie_nuts(sigma: float, draws: int, starts: Starts, peer: str) -> np.ndarray:
    points = [{"theta": theta, "size": np.abs(y)} for theta, y in starts]
    return nutpie_draws(smooth_model(sigma), points, ["theta"], min(draws, 1000), draws)["theta"]


def particle_mh(sigma: float, draws: int, starts: Starts, peer: str) -> np.ndarray:
    thetas = [theta for theta, _ in starts]
    job = {"symbols": SYMBOLS.tolist(), "sigma": sigma, "starts": thetas, "draws": draws}
    return np.array(ask(peer, "particle_symbols.py", job))


SAMPLERS: dict[str, Callable[[float, int, Starts, str], np.ndarray]] = {
    "the paper's updates": paper_updates,
    "PyMC's NUTS": pymc_nuts,
    "nutpie": nutpie_nuts,
    "particle MH": particle_mh,
}


def _run(name: str, sigma: float, draws: int, peer: str) -> list[dict[str, Any]]:
    """Time one sampler. The peers start from draws of the posterior, which pmsym does not get."""
    starts = plain_sample.starts(sigma)
    if name == "pmsym":  # It is quick enough to take the median of several seeds.
        runs = [plain_sample.timed(sigma, seed + 1) for seed in range(5)]
        return [{"sampler": name, **judge_theta(sigma, runs)}]
    began = time.perf_counter()
    thetas = SAMPLERS[name](sigma, draws, starts, peer)
    seconds = time.perf_counter() - began
    found = [{"sampler": name, **judge_theta(sigma, [(seconds, thetas)])}]
    # One stuck chain spoils a long run's ESS, which would flatter pmsym.
    if name == "nutpie" and draws > 1000 and not found[0]["converged"]:
        alone = [judge_theta(sigma, [(seconds / len(thetas), chain[None])]) for chain in thetas]
        found.append({"sampler": "nutpie's best chain", **max(alone, key=lambda run: run["ess"])})
    return found


def measure(peer: str, runs: tuple[tuple[str, float, int], ...] = RUNS) -> list[dict[str, Any]]:
    found = side_by_side([functools.partial(_run, *run, peer) for run in runs])
    found.sort(key=lambda own: (-own[0]["sigma"], ["pmsym", *SAMPLERS].index(own[0]["sampler"])))
    return [run for own in found for run in own]
