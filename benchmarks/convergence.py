"""What a run's draws are worth, and whether it converged."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

import pmsym
from benchmarks.plain_sample import SYMBOLS
from pmsym._compat.traces import diagnostics
from pmsym.likelihood.quadrature import Quadrature


class Reference(NamedTuple):
    """A posterior's mean and sd, and the number of independent draws that they are worth."""

    mean: float
    sd: float
    ess: float = np.inf


@functools.cache
def paper_reference(sigma: float) -> Reference:
    """Give θ's posterior on the paper's symbols, by quadrature."""
    if sigma < 1e-6:
        density = functools.partial(pmsym.log_likelihood, symbols=SYMBOLS)
        return Reference(*Quadrature(density, *pmsym.admissible_range(SYMBOLS)).moments())
    # With noise the peak lies inside the range, where the quadrature looks only if given a scan.
    density = functools.partial(pmsym.log_likelihood, symbols=SYMBOLS, sigma=sigma)
    grid = np.linspace(-1.72, -1.70, 81)
    return Reference(*Quadrature(density, grid[0], grid[-1], scan=(grid, density(grid))).moments())


def judge(
    seconds: float, draws: Mapping[str, np.ndarray], references: Mapping[str, Reference]
) -> dict[str, Any]:
    """Give the least ESS and the greatest R-hat of the parameters, and the run's verdict."""
    found = {name: diagnostics(x) for name, x in draws.items()}
    sizes, r_hats = zip(*found.values(), strict=True)
    ess, r_hat = min(sizes), None if None in r_hats else max(r_hats)
    agrees = bool(ess) and all(
        abs(draws[name].mean() - mean) < 4 * sd * (1 / found[name][0] + 1 / worth) ** 0.5
        for name, (mean, sd, worth) in references.items()
    )
    return {
        "seconds": seconds,
        "ess": ess,
        "r_hat": r_hat,
        "agrees": agrees,
        "converged": agrees and r_hat is not None and r_hat <= 1.01 and ess >= 400,
    }


def judge_theta(sigma: float, runs: Iterable[tuple[float, Any]]) -> dict[str, Any]:
    """Judge runs on the paper's symbols, and give the one with the median ESS a second."""
    reference = {"theta": paper_reference(sigma)}
    judged = [judge(seconds, {"theta": np.array(x)}, reference) for seconds, x in runs]
    judged.sort(key=lambda run: run["ess"] / run["seconds"])
    return {"sigma": sigma, **judged[len(judged) // 2]}
