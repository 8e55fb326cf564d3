"""Plain `pm.sample` on the paper's symbols, and where its time goes."""

import time
from typing import Any
from unittest import mock

import pymc as pm
from threadpoolctl import threadpool_limits

from benchmarks import plain_sample
from benchmarks.convergence import judge_theta
from benchmarks.plain_sample import QUIETLY, SIGMAS, orbit_model, starts
from pmsym.samplers.chains import cycles, states
from pmsym.samplers.orbit import hamiltonian, noncentred


def kernel_share(sigma: float) -> float:
    """Give the share of `pm.sample`'s sampling time that the sampler's kernels take."""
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
    starts(sigma)
    with (
        timed(cycles, "run_cycles"),
        timed(states, "sweep"),
        timed(hamiltonian, "trajectory"),
        timed(noncentred, "refresh"),
        timed(noncentred, "carry"),
    ):
        trace = pm.sample(model=orbit_model(sigma), random_seed=1, **QUIETLY)
    return sum(spent) / trace.posterior.attrs["sampling_time"]


def measure(seeds: int = 9, sigmas: tuple[float, ...] = SIGMAS) -> list[dict[str, Any]]:
    def run(sigma: float) -> dict[str, Any]:
        share = kernel_share(sigma)
        timed = [plain_sample.timed(sigma, seed + 1) for seed in range(seeds)]
        return {**judge_theta(sigma, timed), "share": share}

    with threadpool_limits(1):
        return [run(sigma) for sigma in sigmas]
