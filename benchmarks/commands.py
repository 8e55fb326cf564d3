"""The whole command: with each option against none, and on other data."""

import statistics
import tempfile
from pathlib import Path
from typing import Any

import pmsym
from benchmarks.command_cost import run, saved

OPTIONS = ("--no-robust", "--sigma auto", "--flip-rate auto")


def _mean(costs: list[dict[str, float]]) -> dict[str, float]:
    means = {key: statistics.fmean(cost[key] for cost in costs) for key in costs[0]}
    return means | {"slowest": max(cost["seconds"] for cost in costs)}


def paper_fits(seeds: int = 6) -> dict[str, Any]:
    """Time the first run, and then each later one at some seeds.

    A fit goes on until it converges, so its time depends on its seed.
    """
    with tempfile.TemporaryDirectory() as folder:
        paper = saved(pmsym.simulate(-1.71, 0.8, 1000).symbols, Path(folder, "paper.npy"))

        def fit(option: str = "", seed: int = 0) -> dict[str, float]:
            return run("fit", paper, "--seed", seed, *option.split(), caches=Path(folder))[0]

        first = fit()
        for option in OPTIONS:  # Each compiles what it alone needs.
            fit(option)
        # Taking turns spreads any drift of the machine over all the cases.
        timed = [{case: fit(case, seed + 1) for case in ("", *OPTIONS)} for seed in range(seeds)]
    mean = {case: _mean([each[case] for each in timed]) for case in timed[0]}
    return {"first": first, "later": mean.pop(""), "options": mean}


def other_cases() -> dict[str, dict[str, float]]:
    """Time one run of each, after a tiny fit that compiles what it needs."""
    noisy = pmsym.simulate(-1.8, 0.3, 3000, 0.005, 1).symbols
    henon = pmsym.simulate((1.4, 0.3), 0.1, 1000, map=pmsym.Henon()).symbols
    cases, tiny = {"`--help`": run("--help")[0]}, ("--draws", 8, "--tune", 20, "--chains", 1)
    with tempfile.TemporaryDirectory() as folder:
        for option, what, symbols in (
            ("--sigma auto", "3,000 symbols with σ = 0.005", noisy),
            ("--map henon", "1,000 symbols", henon),
        ):
            path, options = Path(folder, "symbols.npy"), ("--seed", 1, *option.split())
            run("fit", saved(symbols[:30], path), *options, *tiny)
            cases[f"`fit {option}`, {what}"] = run("fit", saved(symbols, path), *options)[0]
    return cases
