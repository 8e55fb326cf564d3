"""From a trace to the figures of a report."""

from typing import Any

import numpy as np

from pmsym._notices import Notice
from pmsym._typing import Floats
from pmsym.likelihood.quadrature import Quadrature
from pmsym.pipeline.problem import Problem
from pmsym.pipeline.sampling import LEAST_ESS, MOST_R_HAT, converged
from pmsym.results.traces import Groups, diagnostics

Entry = dict[str, Any]
_KEYS = ("mode", "mean", "sd", "median", "lower", "upper", "ess", "r_hat")
_QUANTILES = [0.5, 0.025, 0.975]


def draws_of(problem: Problem, groups: Groups) -> dict[str, Floats]:
    """Give the draws of each reported variable, by chain."""
    names = [*problem.names, problem.initial, "sigma", "flip_rate"]
    return {name: groups["posterior"][name].values for name in names if name in groups["posterior"]}


def describe_draws(draws: Floats, independent: bool = False) -> Entry:
    """Give a variable's entry in the report."""
    ess, r_hat = (float(draws.size), None) if independent else diagnostics(draws)
    centre = float(np.median(draws))
    moments = centre + float(np.mean(draws - centre)), float(np.std(draws - centre))
    figures = [None, *moments, *np.quantile(draws, _QUANTILES).tolist(), ess, r_hat]
    return dict(zip(_KEYS, figures, strict=True))


def describe(
    problem: Problem, draws: dict[str, Floats], quadrature: Quadrature | None, with_mode: bool
) -> dict[str, Entry]:
    """Give every entry. Where there is a quadrature, θ's figures have no Monte Carlo error."""
    entries = {name: describe_draws(x, quadrature is not None) for name, x in draws.items()}
    theta = entries[problem.names[0]]
    if quadrature:
        figures = [*quadrature.moments(), *quadrature.quantile(_QUANTILES).tolist()]
        theta.update(zip(_KEYS[1:6], figures, strict=True))
    modes: list[float | None] = [None] * (len(problem.map.turning_points) + 1)
    if with_mode and problem.exact:
        theta["mode"] = problem.exact.mode()
        sets = problem.likelihood.initial_sets(np.array([theta["mode"]]))[0]
        modes = [float(a + b) / 2 if size > -np.inf else None for a, b, size in sets]
    if problem.initial in entries:
        _split_branches(problem, draws, entries[problem.initial], modes)
    return entries


def _split_branches(
    problem: Problem, draws: dict[str, Floats], entry: Entry, modes: list[float | None]
) -> None:
    """Report y_0 on each lap apart: an average across them would lie where y_0 cannot."""
    y0, map = draws[problem.initial].ravel(), problem.map
    points = [map.turning_points_at(theta) for theta in problem.thetas(draws)]
    laps = np.sum(y0[:, None] >= np.array(points), axis=1)
    found = np.unique(laps)
    if len(found) == 1:
        entry["mode"] = modes[found[0]]
        return
    entry.update(dict.fromkeys(_KEYS[:6]))
    entry["branches"] = []
    for lap in found:
        share, branch = float(np.mean(laps == lap)), describe_draws(y0[laps == lap], True)
        branch.update(mode=modes[lap], ess=entry["ess"] * share, r_hat=entry["r_hat"])
        entry["branches"].append({"branch": int(lap), "probability": share, **branch})


def convergence_notices(entries: dict[str, Entry]) -> list[Notice]:
    """Warn of the variables whose chains have not converged."""
    failed = [
        f"{name} has ESS {e['ess']:.0f}" + (f" and R-hat {e['r_hat']:.3f}" if e["r_hat"] else "")
        for name, e in entries.items()
        if not converged(e["ess"], e["r_hat"])
    ]
    message = (
        f"Do not rely on these figures: {', '.join(failed)}, where ESS must reach {LEAST_ESS} and "
        f"R-hat stay within {MOST_R_HAT}. Raise draws and tune (--draws, --tune)."
    )
    return [Notice(code="not-converged", message=message)] if failed else []
