"""About thirty fits of the kinds that users bring. Each is its data and `estimate`'s options."""

from pathlib import Path
from typing import Any

import numpy as np

import pmsym
from benchmarks.custom_map import custom_quadratic
from pmsym.readings import LogNormal, NegativeBinomial, Normal, Poisson
from tests.systems import series

Case = tuple[Any, dict[str, Any]]
DATA = Path(pmsym.__file__).with_name("data")
PAPER = "the paper's symbols"


def _symbols(theta: float, sigma: float = 0.0, **faults: Any) -> np.ndarray:
    return pmsym.simulate(theta, 0.3, 1000, sigma, 1, **faults).symbols


def census(n: int, mean: float, sd: float, *slopes: float) -> np.ndarray:
    """Give counts whose logarithms follow an autoregression, as most real censuses nearly do."""
    rng, logs = np.random.default_rng(n), [0.0, 0.0]
    for noise in rng.normal(0, sd, n + 50):
        logs.append(sum(a * x for a, x in zip(slopes, logs[::-1], strict=False)) + noise)
    return rng.poisson(mean * np.exp(logs[-n:]))


def _of_symbols() -> dict[str, Case]:
    off, auto = pmsym.Partition([0.1]), {"partition": "auto"}
    noisy, flipped = _symbols(-1.8, 1e-3), _symbols(-1.8, flip_rate=0.01)
    henon = pmsym.simulate((1.4, 0.3), 0.1, 1000, map=pmsym.Henon()).symbols
    return {
        PAPER: (pmsym.read_symbols(DATA / "paper_symbols.txt"), {}),
        "clean symbols, θ = −1.95": (_symbols(-1.95), {}),
        "the circuit's 104 symbols": (pmsym.read_symbols(DATA / "jerk_circuit_symbols.txt"), {}),
        "period 3": (_symbols(-1.76), {}),
        "period 4": (_symbols(-1.3), {}),
        "σ = 1e-3": (noisy, {}),
        'σ = 1e-3, `sigma="auto"`': (noisy, {"sigma": "auto"}),
        "1% flips": (flipped, {}),
        '1% flips, `flip_rate="auto"`': (flipped, {"flip_rate": "auto"}),
        'readout noise 0.05, `readout_noise="auto"`': (
            _symbols(-1.8, readout_noise=0.05),
            {"readout_noise": "auto"},
        ),
        "5% missing": (_symbols(-1.8, missing_rate=0.05), {}),
        "a cut at 0.1, stated": (_symbols(-1.8, partition=off), {"partition": off}),
        'a cut at 0.1, `partition="auto"`': (_symbols(-1.8, partition=off), auto),
        "the same beside the period-3 window": (_symbols(-1.7499, partition=off), auto),
        "a custom map": (_symbols(-1.8), {"map": custom_quadratic()}),
        "Hénon's map": (henon, {"map": pmsym.Henon()}),
    }


def _of_values() -> dict[str, Case]:
    def logistic(n: int, sigma: float, truth: Any, fitted: Any) -> Case:
        data = pmsym.simulate(3.7, 0.3, n, sigma, 1, map=pmsym.Logistic(), reading=truth).data
        return data, {"map": pmsym.Logistic(), "reading": fitted}

    peaks = pmsym.read_series(DATA / "jerk_circuit_maxima.txt")
    return {
        "200 values, normal noise": logistic(200, 0.01, Normal(0.02), Normal("auto")),
        "50 values, the hard case": logistic(50, 0.005, LogNormal(0.2), LogNormal("auto")),
        "the circuit's peaks, gain unknown": (peaks, {"reading": Normal("auto", "auto", "auto")}),
    }


def _of_censuses() -> dict[str, Case]:
    ricker = {"map": pmsym.Ricker(), "reading": Poisson("auto")}
    chaos = pmsym.simulate(3.8, 7, 50, 0.3, 1, map=pmsym.Ricker(), reading=Poisson(10)).data
    return {
        "50 chaotic counts": (chaos, ricker),
        "114 cyclic counts, as of lynx": (census(114, 800, 0.5, 1.4, -0.75), ricker),
        "35 slow counts, as of moose": (census(35, 900, 0.15, 0.85), ricker),
        "57 counts of thousands, as of salmon": (census(57, 25_000, 0.8, 0.5), ricker),
        "100 counts with no dynamics": (census(100, 20, 0.0), ricker),
        "30 overdispersed counts": (
            census(30, 10, 0.4, 0.5),
            ricker | {"reading": NegativeBinomial("auto", "auto")},
        ),
    }


def _of_learned() -> dict[str, Case]:
    learned = {"map": pmsym.LearnedMap()}
    return {
        "learned: 50 values of Hénon's map": (series("Hénon", 50, 0.1, 0), learned),
        "learned: 50 noisy logistic values": (series("logistic", 50, 0.3, 0), learned),
        "learned: 35 slow counts": (census(35, 900, 0.15, 0.85), learned),
        "learned: 60 cyclic counts, as of voles": (census(60, 30, 0.7, 0.6, -0.6), learned),
        "learned: the circuit's peaks": (pmsym.read(DATA / "jerk_circuit_maxima.txt"), learned),
    }


def cases() -> dict[str, Case]:
    return _of_symbols() | _of_values() | _of_censuses() | _of_learned()
