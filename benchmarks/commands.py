"""The whole command, the first time and later."""

import statistics
import tempfile
from pathlib import Path

import pmsym
from benchmarks.command_cost import run, saved


def measure(seeds: int = 5) -> dict[str, dict[str, float]]:
    """Time a first fit of the paper's symbols, with empty caches, and then some later ones."""
    with tempfile.TemporaryDirectory() as folder:
        paper = saved(pmsym.simulate(-1.71, 0.8, 1000).symbols, Path(folder, "paper.npy"))

        def later(*options: str) -> dict[str, float]:
            costs = [fit(seed + 1, *options) for seed in range(seeds)]
            return {key: statistics.median(cost[key] for cost in costs) for key in costs[0]}

        def fit(seed: int, *options: str) -> dict[str, float]:
            return run("fit", paper, "--seed", seed, *options, caches=Path(folder))[0]

        return {
            "`fit`, the first time": fit(0),
            "`fit`": later(),
            "`fit --no-robust`": later("--no-robust"),
            "`--help`": run("--help")[0],
        }
