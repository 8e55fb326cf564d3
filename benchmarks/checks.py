"""The share of a fit's time that goes to its baseline, its check and its search for outliers."""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import pmsym
from pmsym._common import withheld
from pmsym.engines.known_map import KnownMapEngine
from pmsym.readings import Normal, Poisson
from pmsym.workflow import assembly


def _cases() -> dict[str, tuple[Any, dict[str, Any]]]:
    ricker = {"map": pmsym.Ricker(), "reading": Poisson(50)}
    logistic = {"map": pmsym.Logistic(), "reading": Normal(0.05)}
    counts = pmsym.simulate(2.8, 2.0, 30, 0.1, 1, **ricker).data  # type: ignore[arg-type]
    values = pmsym.simulate(3.7, 0.4, 50, 0.005, 1, **logistic).data  # type: ignore[arg-type]
    census = ricker | {"reading": Poisson("auto")}
    return {
        "the paper's symbols": (pmsym.simulate(-1.71, 0.8, 1000).symbols, {}),
        "50 values": (values, logistic | {"reading": Normal("auto")}),
        "30 counts": (counts, census),
        "the same with σ and the scale known": (counts, ricker | {"sigma": 0.1}),
        "30 counts, one of them tenfold": (counts * np.where(np.arange(30) == 10, 10, 1), census),
    }


def measure() -> dict[str, dict[str, float]]:
    """Give the processor's time for all of each fit, and for its checks, on one core."""
    spent, figures = [0.0], {}

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            began, outcome = time.process_time(), function(*arguments)
            spent[0] += time.process_time() - began
            return outcome

        return wrapper

    rivals = {name: timed(getattr(KnownMapEngine, name)) for name in ("baseline", "review")}
    check = mock.patch.object(assembly, "_check", timed(assembly._check))
    with check, mock.patch.multiple(KnownMapEngine, **rivals), withheld():
        for name, (data, options) in _cases().items():
            pmsym.estimate(data[:4], 1, draws=4, tune=4, cores=1, **options)  # Loads what it needs.
            spent[0], began = 0.0, time.process_time()
            pmsym.estimate(data, 1, cores=1, **options)
            figures[name] = {"seconds": time.process_time() - began, "checks": spent[0]}
    return figures
