"""Plain `pm.sample` with the quadratic map written as a `CustomMap`, against the built-in one."""

from typing import Any

import pmsym
from benchmarks import plain_sample
from benchmarks.convergence import judge_theta


def custom_quadratic() -> pmsym.CustomMap:
    return pmsym.CustomMap(lambda theta, y: 1.0 + theta * (y * y), {"theta": (-2, 0)}, (-1, 1))


def measure(seeds: int = 5) -> list[dict[str, Any]]:
    maps, runs = {"pmsym": pmsym.Quadratic(), "pmsym, a custom map": custom_quadratic()}, []
    for sigma in plain_sample.SIGMAS:
        for map in maps.values():
            plain_sample.starts(sigma, map)
        turns = [[plain_sample.timed(sigma, k + 1, m) for m in maps.values()] for k in range(seeds)]
        for name, own in zip(maps, zip(*turns, strict=True), strict=True):
            runs.append({"sampler": name, **judge_theta(sigma, own)})
    return runs
