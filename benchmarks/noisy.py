"""The noisy likelihood against a noise-free pass, and against its own arithmetic."""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import numba
import numpy as np

import pmsym
from benchmarks.assembly import assembly, loops, wide
from benchmarks.kernels import roots
from benchmarks.plain_sample import SYMBOLS
from benchmarks.timing import nanoseconds
from pmsym.likelihood.exact import pullback
from pmsym.likelihood.filter import FULL, NoisyLikelihood, pieces
from pmsym.likelihood.filter.pieces import REACH
from pmsym.likelihood.filter.recursion import grain_at, run_filter
from pmsym.likelihood.filter.workspace import CEILING, FLOOR, HEIGHT, LOWER, PIECE, UPPER
from pmsym.maps.compiled import bind
from pmsym.system import System

THETA, N = -1.71, len(SYMBOLS)
CASES = {
    "σ = 1e-8": (1e-8, {}),
    "σ = 1e-5": (1e-5, {}),
    "σ = 1e-3": (1e-3, {}),
    "σ = 1e-8, 1% flips": (1e-8, {"flip_rate": 0.01}),
    "σ = 1e-8, readout noise 0.05": (1e-8, {"readout_noise": 0.05}),
}
# Sums and products, counted in filter/pieces.py. Every point of a panel is placed and weighed.
# It may read a spline, and it then adds either to four nodes or to the moments of a box.
PER_NODE, PER_POINT, READ_SPLINE, TO_NODES, TO_BOX = 3 * REACH + 1, 6, 28, 28, 7
#: `convolve` takes nine pairs of taps in a turn of its loop: nine sums, and nine fused products.
TAPS = 9


@numba.njit
def convolve(padded: np.ndarray, out: np.ndarray) -> None:
    pieces.convolve(padded, out)


@numba.njit(fastmath={"contract"})
def arithmetic(x: np.ndarray, rounds: int) -> None:
    """Do the sums and products of a turn of `convolve`'s loop, on one number in a register."""
    for _ in range(rounds):
        for j in range(len(x)):
            value = total = x[j]
            for k in range(TAPS):
                total += (0.01 * k - 0.11) * (value + (k + 0.5))
            x[j] = total


@numba.njit(error_model="numpy")
def _panel_work(g: Any, theta: np.ndarray, share: float, kept: Any) -> Any:
    """Make each step's panels again from the kept pieces; count them, and their operations."""
    _, steps, mesh, work, history = kept
    f, n, panels, operations = bind(g, theta), len(steps.data) - 1, 0, 0
    for i in range(n + 1):
        first, last = (history.ends[i + 2], history.ends[i + 1]) if i < n else (0, 1)
        grain = grain_at(kept, i, share)
        ends = steps.lower[i], steps.upper[i]
        count = pieces.pull_back(f, mesh, grain, work, first, last, ends[0], ends[1])
        for panel in work.panels[:count]:
            read = READ_SPLINE if work.pieces[int(panel[PIECE]), HEIGHT] < 0.0 else 0
            written = TO_BOX if panel[FLOOR] < panel[CEILING] else TO_NODES
            operations += 3 * (PER_POINT + read + written)
        panels += count
    return panels, operations


def _work(sigma: float, faults: dict[str, float]) -> tuple[float, float, float]:
    """Give the panels, the lattice's nodes, and the sums and products, each for one symbol."""
    system = System(**faults)
    point = system.at([THETA], sigma)
    _, kept = NoisyLikelihood(system, system.reading.check(SYMBOLS))._filter(point, True)
    made = kept.work.pieces[: kept.history.ends[1]]
    runs = made[made[:, HEIGHT] < 0]
    nodes = float(np.sum((runs[:, UPPER] - runs[:, LOWER]) * pieces.NODES_PER_SIGMA / sigma + 4))
    g = system.map.compiled
    panels, operations = _panel_work(g, point.theta, FULL.panel, kept)
    return panels / N, nodes / N, (operations + PER_NODE * nodes) / N


def _instructions() -> dict[str, int]:
    """Count vector sums and products: in all the filter, and in loops with `convolve`'s mix."""
    code = assembly(run_filter)
    counts = [(wide(loop, r"vfmadd\d+pd"), wide(loop, "vaddpd")) for loop in loops(code)]
    own = [fused for fused, sums in counts if fused and fused % TAPS == 0 and sums == fused]
    return {
        "filter": wide(code, r"v(?:mul|add|sub|fn?m(?:add|sub)\d+)pd"),
        "convolve": 2 * sum(own),
    }


def _kernel_of(call: Callable[[], Any]) -> Callable[[], Any]:
    """Give the call of `run_filter` that a call of the likelihood makes."""
    with mock.patch("pmsym.likelihood.filter.run_filter", wraps=run_filter) as spy:
        call()
    return functools.partial(run_filter, *spy.call_args.args)


def measure() -> dict[str, Any]:
    """Give times in nanoseconds: for a symbol, or in `convolve` for a node."""
    system, size = System(), 512
    scalar = system.map.compiled, np.array([[THETA]]), system.cells(SYMBOLS)
    one_pass = nanoseconds(lambda: pullback.initial_sets(*scalar), N, 50)
    operation = nanoseconds(lambda: arithmetic(np.ones(size), 200), 3 * TAPS * 200 * size)
    root = nanoseconds(lambda: roots(np.ones(N), np.zeros(N), 500), 500 * N)
    cases = {}
    for name, (sigma, faults) in CASES.items():
        call = functools.partial(pmsym.log_likelihood, THETA, SYMBOLS, sigma, **faults)
        panels, nodes, operations = _work(sigma, faults)
        cases[name] = {
            "time": nanoseconds(call, N, 10),
            "kernel": nanoseconds(_kernel_of(call), N, 10),
            "panels": panels,
            "nodes": nodes,
            "arithmetic": operations * operation + panels * root,
        }
    padded, out = np.ones(size + 2 * REACH), np.empty(size)
    return {
        "pass": one_pass,
        "cases": cases,
        "convolve": nanoseconds(lambda: convolve(padded, out), size, 200),
        "convolve arithmetic": PER_NODE * operation,
        "instructions": _instructions(),
    }
