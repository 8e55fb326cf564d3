"""The kernels against plain scalar code, and against the processor's square root."""

import math
from typing import Any

import numba
import numpy as np

import pmsym
from benchmarks.assembly import assembly, wide
from benchmarks.timing import nanoseconds
from pmsym._common.parallel import thread_map
from pmsym.likelihood.exact import pullback
from pmsym.maps.compiled import tabulate
from pmsym.paper.candidates import strengths_of
from pmsym.samplers.orbit import multiple_try, noncentred, single_site
from pmsym.system import System
from pmsym.system.sites import hold

N, SIGMA = 1000, 1e-3


@numba.njit
def plain_sweep(theta: float, y: np.ndarray, sweeps: int, rng: np.random.Generator) -> None:
    for _ in range(sweeps):
        for i in range(1, len(y) - 1):
            mean = 1 + theta * y[i - 1] ** 2
            reach = math.sqrt((y[i] - mean) ** 2 - 2 * SIGMA**2 * math.log(rng.random()))
            miss = y[i + 1] - 1 - theta * y[i] ** 2
            radius = math.sqrt(miss**2 - 2 * SIGMA**2 * math.log(rng.random()))
            near = math.sqrt(max((y[i + 1] + radius - 1) / theta, 0.0))
            far = math.sqrt((y[i + 1] - radius - 1) / theta)
            left, right = (near, far) if y[i] >= 0 else (-far, -near)
            lower, upper = max(left, mean - reach), min(right, mean + reach)
            y[i] = lower + rng.random() * (upper - lower)


@numba.njit
def plain_strengths(theta: float, y: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    strengths = np.zeros(len(y), dtype=np.int64)
    for i in range(len(symbols)):
        j, point = i, 1 + theta * (y[i] * y[i])
        while j < len(symbols) and (point >= 0) == symbols[j]:
            j, point = j + 1, 1 + theta * (point * point)
        strengths[i] = j - i
    return strengths


@numba.njit
def roots(x: np.ndarray, out: np.ndarray, rounds: int) -> None:
    for k in range(rounds):
        for i in range(len(x)):
            out[i] += math.sqrt(x[i] + k)


@numba.njit
def chained_roots(x: float, count: int) -> float:
    for _ in range(count):
        x = math.sqrt(x + 1.5)
    return x


@numba.njit(error_model="numpy")
def tries(g: Any, thetas: np.ndarray, sites: Any, y: np.ndarray, new: np.ndarray) -> None:
    state = np.empty(multiple_try.STATE)
    multiple_try.carry_lanes(g, tabulate(g, thetas), sites, y, len(y) - 1, new, state)


def measure() -> dict[str, float]:
    """Give nanoseconds a site, and counts of vector instructions."""
    system, rng, theta = System(), np.random.default_rng(0), np.array([-1.7101])
    orbit, symbols = pmsym.simulate(-1.71, 0.8, N)
    map, g, sites = system.map, system.map.compiled, system.sites(symbols, SIGMA)
    cells, lanes = system.cells(symbols), np.tile(theta, (pullback.LANES, 1))
    # Changing candidates keep the branch predictor from learning one set of strengths.
    candidates = orbit + 3e-5 * rng.standard_normal((50, N + 1))

    def sweeps(seed: int = 0, count: int = 200) -> None:
        single_site.sweep(hold(map, theta, sites, orbit.copy()), count, np.random.default_rng(seed))

    carried = hold(map, np.array([-1.71]), sites, orbit), theta, N, np.empty(N + 1)
    tried = g, np.linspace(-1.7101, -1.71, 17)[:, None].copy(), sites, orbit, np.empty((N + 1, 16))
    return {
        "plain sweep": nanoseconds(lambda: plain_sweep(theta[0], orbit.copy(), 200, rng), 200 * N),
        "sweep": nanoseconds(sweeps, 200 * N),
        "sweep on two": nanoseconds(
            lambda: thread_map(lambda k: sweeps(k, 5000), [0, 1]), 10_000 * N, 1
        ),
        "plain strengths": nanoseconds(
            lambda: [plain_strengths(theta[0], y, symbols) for y in candidates], 50 * N
        ),
        "strengths": nanoseconds(
            lambda: [strengths_of(g, theta, sites, y) for y in candidates], 50 * N
        ),
        "lanes": nanoseconds(
            lambda: pullback.initial_sets(g, lanes, cells), pullback.LANES * N, 20
        ),
        "one lane": nanoseconds(lambda: pullback.initial_sets(g, lanes[:1], cells), N, 50),
        "carry": nanoseconds(lambda: noncentred.carry(*carried), N, 100),
        "tries": nanoseconds(lambda: tries(*tried), 16 * N, 100),
        "root throughput": nanoseconds(lambda: roots(np.ones(N), np.zeros(N), 500), 500 * N),
        "root latency": nanoseconds(lambda: chained_roots(1.0, 100 * N), 100 * N),
        "sweep roots": wide(assembly(single_site.sweep), "vsqrtpd"),
        "lanes roots": wide(assembly(pullback.initial_sets), "vsqrtpd"),
        "tries roots": wide(assembly(tries), "vsqrtpd"),
        "strengths products": wide(assembly(strengths_of), "vmulpd"),
    }
