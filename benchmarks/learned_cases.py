"""Series of the kinds from which users learn a map, from 50 to 2,000 values long."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import pmsym
from benchmarks.panel_cases import DATA, census
from tests import systems

_SIMULATED = [
    *((name, 50, 0.1) for name in ("Hénon", "Ikeda", "period 3", "stable population")),
    *((name, 50, 0.3) for name in ("logistic", "AR(2)")),
    ("two competitors", 100, 0.1),
    ("host and parasitoid", 100, 0.1),
    ("Ricker", 200, 0.1),
    ("tent", 200, 0.3),
    ("delayed logistic", 200, 0.1),
    ("Hénon", 500, 0.1),
    ("cubic", 500, 0.3),
    ("AR(1)", 1000, 0.1),
    ("logistic", 2000, 0.1),
]


def _voles() -> dict[str, np.ndarray]:
    """Henttonen's index of voles, if the folder that ``PMSYM_DATA`` names has ``voles.csv``."""
    path = Path(os.environ.get("PMSYM_DATA", ""), "voles.csv")
    return {"a census of voles": pd.read_csv(path)["index"].to_numpy()} if path.exists() else {}


def cases() -> dict[str, np.ndarray]:
    larvae = systems.with_lognormal_noise(systems.beetles(100, 0)[:, 0], 0.1, 0)
    prey = systems.with_lognormal_noise(systems.predator_and_prey(100, 0)[:, 0], 0.1, 0)
    return {
        "the circuit's peaks": pmsym.read_series(DATA / "jerk_circuit_maxima.txt"),
        **_voles(),
        "cyclic counts, as of voles": census(60, 30, 0.7, 0.6, -0.6),
        "larvae of a three-stage beetle": larvae,
        "prey of a seasonal predator": prey,
    } | {
        f"{name}, noise {noise}, {n:,} values": systems.series(name, n, noise, 0)
        for name, n, noise in _SIMULATED
    }
