"""The quadratic map written as a `CustomMap`, against the one that is built in."""

import functools
from typing import Any

import numpy as np

import pmsym
from benchmarks import plain_sample
from benchmarks.convergence import judge_theta
from benchmarks.plain_sample import SIGMAS, SYMBOLS
from benchmarks.timing import nanoseconds
from pmsym._common.parallel import core_limit

#: θ and σ of each call. The 256 values all lie where the symbols are possible.
LIKELIHOODS = {
    "no noise, one θ": (-1.71, None),
    "no noise, 256 θ": (np.linspace(-1.711, -1.71, 256), None),
    "σ = 1e-08, one θ": (-1.71, 1e-8),
    "σ = 0.001, one θ": (-1.71, 1e-3),
}


def quadratic(theta: float, y: float) -> float:
    return 1.0 + theta * (y * y)


def measure(repeats: int = 1, sigmas: tuple[float, ...] = SIGMAS) -> dict[str, Any]:
    """Give each map's nanoseconds for a symbol and a θ, and its runs of `pm.sample`."""
    custom = pmsym.CustomMap(quadratic, {"theta": (-2.0, 0.0)}, domain=(-1.0, 1.0))
    maps = {"built in": pmsym.Quadratic(), "custom": custom}

    def cost(map: pmsym.Map, theta: Any, sigma: float | None) -> float:
        call = functools.partial(pmsym.log_likelihood, theta, SYMBOLS, sigma, map=map)
        with core_limit(1):
            return nanoseconds(call, np.size(theta) * len(SYMBOLS), 2)

    def sample(map: pmsym.Map, sigma: float) -> dict[str, Any]:
        plain_sample.starts(sigma, map)
        return judge_theta(sigma, [plain_sample.timed(sigma, k + 1, map) for k in range(repeats)])

    return {
        "likelihood": {
            case: {name: cost(map, *arguments) for name, map in maps.items()}
            for case, arguments in LIKELIHOODS.items()
        },
        "runs": [
            {"sampler": name, **sample(map, sigma)}
            for sigma in sigmas
            for name, map in maps.items()
        ],
    }
