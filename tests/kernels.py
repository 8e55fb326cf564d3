"""Compiling the kernels once, on two cores, before pytest's workers would each compile them all."""

import gc
import subprocess
import sys

import numba
import numpy as np

import pmsym
from pmsym._common.notices import withheld
from pmsym._compat.cache import source_digest
from pmsym.samplers.chains.base import Chain
from pmsym.samplers.chains.starts import find_starts
from pmsym.samplers.factors import GibbsBlock, OrbitFactor
from pmsym.system import System

#: numba compiles a kernel once for parabolas, and once for all other maps.
KINDS = {"parabola": (pmsym.Quadratic(), -1.8), "addressed": (pmsym.Power(1), -1.8)}


def compile_all(notes):
    """Fill numba's cache. A kernel that this misses is compiled by the test that needs it."""
    key = f"pmsym/compiled-{sys.implementation.cache_tag}-{numba.__version__}"
    if notes.get(key, None) != source_digest():
        processes = [subprocess.Popen([sys.executable, "-m", __name__, kind]) for kind in KINDS]
        if not any([process.wait() for process in processes]):
            notes.set(key, source_digest())


def exercise(map, theta):
    symbols, rng = pmsym.simulate(theta, 0.3, 20, map=map).symbols, np.random.default_rng(0)
    with withheld():
        pmsym.estimate(symbols, 1, map=map, sigma=0, draws=4, chains=1, cores=1, keep_orbit=False)
    pmsym.backward_map(symbols, theta, 1, map=map)
    factor = OrbitFactor("y", System(map), symbols.astype(np.int8), np.full(20, 1e-6), None)
    for uniform in (map.bounds, None):
        block, prior = GibbsBlock([factor], [np.arange(1)], uniform), lambda x: (0.0, [x])
        (points,) = find_starts(block, prior, np.array([theta])).points
        Chain(block, prior, points[0], [None], points, rng).draw(prior, rng, True)


if __name__ == "__main__":
    gc.set_threshold(50_000)
    exercise(*KINDS[sys.argv[1]])
    if sys.argv[1] == "addressed":
        with withheld():
            pmsym.estimate(np.sin(np.arange(20)), 1, map=pmsym.LearnedMap(), draws=4, tune=4)
