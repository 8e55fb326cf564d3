"""From a trace to the figures of a report."""

import numpy as np

from pmsym._common.typing import Floats
from pmsym._compat.traces import Groups
from pmsym.analysis.summaries import KEYS, QUANTILES, Entry, describe_draws
from pmsym.likelihood.quadrature import Quadrature
from pmsym.pipeline.observations import Observations


def draws_of(data: Observations, groups: Groups) -> dict[str, Floats]:
    """Give the draws of each reported variable, by chain."""
    names = [*data.names, data.initial, *data.system.names]
    return {name: groups["posterior"][name].values for name in names if name in groups["posterior"]}


def describe(
    data: Observations, draws: dict[str, Floats], quadrature: Quadrature | None, with_mode: bool
) -> dict[str, Entry]:
    """Give every entry. Where there is a quadrature, θ's figures have no Monte Carlo error."""
    entries = {name: describe_draws(x, quadrature is not None) for name, x in draws.items()}
    theta = entries[data.names[0]]
    if quadrature:
        figures = [*quadrature.moments(), *quadrature.quantile(QUANTILES).tolist()]
        theta.update(zip(KEYS[1:6], figures, strict=True))
    modes: list[float | None] = [None] * (len(data.map.turning_points) + 1)
    if with_mode and data.exact:
        theta["mode"] = data.exact.mode()
        sets = data.likelihood.initial_sets(np.array([theta["mode"]]))[0]
        modes = [float(a + b) / 2 if size > -np.inf else None for a, b, size in sets]
    if data.initial in entries:
        split_branches(data, draws, entries[data.initial], modes)
    return entries


def split_branches(
    data: Observations, draws: dict[str, Floats], entry: Entry, modes: list[float | None]
) -> None:
    """Report y_0 on each lap apart: an average across them would lie where y_0 cannot."""
    y0, map = draws[data.initial].ravel(), data.map
    points = [map.turning_points_at(theta) for theta in data.thetas(draws)]
    laps = np.sum(map.to_working(y0)[:, None] >= np.array(points), axis=1)
    found = np.unique(laps)
    if len(found) == 1:
        entry["mode"] = modes[found[0]]
        return
    entry.update(dict.fromkeys(KEYS[:6]))
    entry["branches"] = []
    for lap in found:
        share, branch = float(np.mean(laps == lap)), describe_draws(y0[laps == lap], True)
        branch.update(mode=modes[lap], ess=entry["ess"] * share, r_hat=entry["r_hat"])
        entry["branches"].append({"branch": int(lap), "probability": share, **branch})
