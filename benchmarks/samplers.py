"""Plain `pm.sample` on the paper's symbols against the release's, and where its time goes."""

import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import pymc as pm

from benchmarks import release
from benchmarks.convergence import judge_theta
from benchmarks.plain_sample import QUIETLY, SIGMAS, orbit_model, starts
from benchmarks.scripts import ask
from benchmarks.timing import ONE_THREAD
from pmsym.samplers.chains import cycles, states
from pmsym.samplers.orbit import hamiltonian, noncentred


def _sample(tree: Path, sigma: float, turn: int) -> list[Any]:
    job = {"sigma": sigma, "seeds": [3 * turn + k for k in (1, 2, 3)]}
    answer = ask(sys.executable, "plain_sample.py", job, release.environment(tree) | ONE_THREAD)
    if not Path(answer["source"]).is_relative_to(tree):
        raise RuntimeError(f"pmsym was imported from {answer['source']}, not from {tree}.")
    return list(answer["runs"])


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


def measure(turns: int = 3, sigmas: tuple[float, ...] = SIGMAS) -> dict[str, Any]:
    with release.trees() as trees:
        timed: dict[tuple[float, str], list[Any]] = {(s, k): [] for s in sigmas for k in trees}
        # Taking turns spreads any drift of the machine over both trees.
        for turn in range(turns):
            for (sigma, name), own in timed.items():
                own += _sample(trees[name], sigma, turn)
    runs = [{"sampler": name, **judge_theta(sigma, own)} for (sigma, name), own in timed.items()]
    return {"runs": runs, "share": {f"{sigma:g}": kernel_share(sigma) for sigma in sigmas}}
