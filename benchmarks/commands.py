"""The whole command: against the release, with each option against none, and on other data."""

import tempfile
from pathlib import Path
from typing import Any

import pmsym
from benchmarks import release
from benchmarks.command_cost import run, saved
from benchmarks.release import CURRENT

OPTIONS = ("--no-robust", "--sigma auto", "--flip-rate auto")


def paper_fits(rounds: int = 3) -> dict[str, Any]:
    """Time each tree's first run, and then the best of some rounds of every later one."""
    with tempfile.TemporaryDirectory() as folder, release.trees() as trees:
        paper = saved(pmsym.simulate(-1.71, 0.8, 1000).symbols, Path(folder, "paper.npy"))

        def fit(tree: str, option: str = "") -> dict[str, float]:
            arguments = "fit", paper, "--seed", 1, *option.split()
            return run(*arguments, tree=trees[tree], caches=Path(folder, tree.replace(" ", "-")))[0]

        first = {tree: fit(tree) for tree in trees}
        cases = [(tree, "") for tree in trees] + [(CURRENT, option) for option in OPTIONS]
        # Taking turns spreads any drift of the machine over all the cases.
        timed = [{case: fit(*case) for case in cases} for _ in range(rounds)]
    best = {c: min((each[c] for each in timed), key=lambda cost: cost["seconds"]) for c in cases}
    return {
        "first": first,
        "later": {tree: best[tree, ""] for tree in first},
        "options": {option: best[CURRENT, option] for option in OPTIONS},
    }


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
