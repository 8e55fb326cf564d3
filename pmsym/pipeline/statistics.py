"""From a trace to the figures of a report."""

import numpy as np

from pmsym._common.typing import Floats
from pmsym._compat.traces import Groups
from pmsym.analysis.summaries import KEYS, QUANTILES, Summary, describe_draws, scalars
from pmsym.likelihood.quadrature import Quadrature
from pmsym.pipeline.observations import Observations


def draws_of(observed: Observations, groups: Groups) -> dict[str, Floats]:
    """Give the draws of each reported variable, by chain."""
    names, posterior = (
        [*observed.names, observed.initial, *observed.system.names],
        groups["posterior"],
    )
    return scalars(posterior, [name for name in names if name in posterior])


def describe(
    observed: Observations, draws: dict[str, Floats], quadrature: Quadrature | None, with_mode: bool
) -> dict[str, Summary]:
    """Give every summary. Where there is a quadrature, θ's figures have no Monte Carlo error."""
    summaries = {name: describe_draws(x, quadrature is not None) for name, x in draws.items()}
    theta = summaries[observed.names[0]]
    if quadrature:
        figures = [*quadrature.moments(), *quadrature.quantile(QUANTILES).tolist()]
        theta.update(zip(KEYS[1:6], figures, strict=True))
    modes: list[float | None] = [None] * (len(observed.map.turning_points) + 1)
    if with_mode and observed.exact:
        theta["mode"] = observed.exact.mode()
        sets = observed.likelihood.initial_sets(np.array([theta["mode"]]))[0]
        modes = [float(a + b) / 2 if size > -np.inf else None for a, b, size in sets]
    if observed.initial in summaries:
        split_branches(observed, draws, summaries[observed.initial], modes)
    return summaries


def split_branches(
    observed: Observations, draws: dict[str, Floats], summary: Summary, modes: list[float | None]
) -> None:
    """Report y_0 on each branch apart: an average across them would lie where y_0 cannot."""
    y0, map = draws[observed.initial].ravel(), observed.map
    points = [map.turning_points_at(theta) for theta in observed.thetas(draws)]
    branches = np.sum(map.to_working(y0)[:, None] >= np.array(points), axis=1)
    found = np.unique(branches)
    if len(found) == 1:
        summary["mode"] = modes[found[0]]
        return
    summary.update(dict.fromkeys(KEYS[:6]))
    summary["branches"] = []
    for branch in found:
        share, own = (
            float(np.mean(branches == branch)),
            describe_draws(y0[branches == branch], True),
        )
        own.update(mode=modes[branch], ess=summary["ess"] * share, r_hat=summary["r_hat"])
        summary["branches"].append({"branch": int(branch), "probability": share, **own})
