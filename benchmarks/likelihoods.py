"""The backward filter: against a noise-free pass on symbols, and a plain recursion on counts."""

import functools
import math
from collections.abc import Callable
from typing import Any
from unittest import mock

import numba
import numpy as np

import pmsym
from benchmarks.custom_map import custom_quadratic
from benchmarks.panel_cases import census
from benchmarks.plain_sample import SYMBOLS
from benchmarks.timing import nanoseconds
from pmsym.likelihood.exact import pullback
from pmsym.likelihood.filter.recursion import run_filter
from pmsym.system import System

THETA, NODES = -1.71, 11
NOISES = {
    "σ = 1e-8": {"sigma": 1e-8},
    "σ = 1e-3": {"sigma": 1e-3},
    "σ = 1e-8, 1% flips": {"sigma": 1e-8, "flip_rate": 0.01},
    "σ = 1e-8, readout noise 0.05": {"sigma": 1e-8, "readout_noise": 0.05},
}
#: Each census, with its log_r and its σ.
CENSUSES = {
    "114 counts near 800": (census(114, 800, 0.5, 1.4, -0.75), 0.2, 0.8),
    "35 counts near 900": (census(35, 900, 0.15, 0.85), 0.2, 0.15),
    "57 counts near 25,000": (census(57, 25_000, 0.8, 0.5), 0.5, 1.0),
}


@numba.njit(error_model="numpy")
def plain_recursion(counts: np.ndarray, log_r: float, sigma: float, scale: float) -> float:
    """Run Ricker's map forwards from a state of 1, on even nodes within 5 sd of each count."""
    means, masses, total = np.full(NODES, log_r - 1.0), np.ones(NODES), 0.0
    states, weights, mass = np.empty(NODES), np.empty(NODES), float(NODES)
    for z in counts:
        gap = 10 / math.sqrt(z) / (NODES - 1)
        constant = math.log(gap / (mass * sigma * math.sqrt(2 * math.pi))) - math.lgamma(z + 1)
        for j in range(NODES):
            states[j], reached = math.log(z / scale) + (j - NODES // 2) * gap, 0.0
            for k in range(NODES):
                reached += masses[k] * math.exp(-0.5 * ((states[j] - means[k]) / sigma) ** 2)
            mean = scale * math.exp(states[j])
            weights[j] = reached * math.exp(z * math.log(mean) - mean + constant)
        for j in range(NODES):
            means[j], masses[j] = states[j] + log_r - math.exp(states[j]), weights[j]
        mass = masses.sum()
        total += math.log(mass)
    return total


def _cost(name: str, call: Callable[[], Any], rival: Callable[[], Any], n: int) -> dict[str, Any]:
    """Give nanoseconds a datum: of the whole call, of its kernel, and of the rival."""
    with mock.patch("pmsym.likelihood.filter.run_filter", wraps=run_filter) as spy:
        call()
    calls = {"call": call, "kernel": functools.partial(run_filter, *spy.call_args.args)}
    # Taking turns spreads any drift of the machine over all three.
    turns = [{k: nanoseconds(f, n) for k, f in (calls | {"rival": rival}).items()} for _ in "123"]
    return {"name": name} | {key: min(turn[key] for turn in turns) for key in turns[0]}


def measure() -> list[dict[str, Any]]:
    system, rows = System(), []
    scalar = system.map.compiled, np.array([[THETA]]), system.cells(SYMBOLS)
    one_pass = functools.partial(pullback.initial_sets, *scalar)
    custom = {"σ = 1e-3, a custom map": {"sigma": 1e-3, "map": custom_quadratic()}}
    for name, options in (NOISES | custom).items():
        call = functools.partial(pmsym.log_likelihood, THETA, SYMBOLS, **options)
        rows.append(_cost(f"symbols, {name}", call, one_pass, len(SYMBOLS)))
    for name, (counts, log_r, sigma) in CENSUSES.items():
        counts, scale = counts.astype(float), counts[0] / math.exp(log_r - 1)
        options = {"map": pmsym.Ricker(), "reading": pmsym.readings.Poisson(scale), "y0": 1}
        call = functools.partial(pmsym.log_likelihood, log_r, counts, sigma, **options)
        rival = functools.partial(plain_recursion, counts, log_r, sigma, scale)
        if not abs(call() - rival()) < 0.01:
            raise RuntimeError(f"On {name} the filter gives {call()}, and the recursion {rival()}.")
        rows.append(_cost(name, call, rival, len(counts)))
    return rows
