"""From a trace to the figures of a report."""

from typing import Any

import numpy as np

from pmsym._typing import Floats
from pmsym.likelihood.quadrature import Quadrature
from pmsym.pipeline.observations import Observations
from pmsym.results.traces import Groups, diagnostics

Entry = dict[str, Any]
_KEYS = ("mode", "mean", "sd", "median", "lower", "upper", "ess", "r_hat")
_QUANTILES = [0.5, 0.025, 0.975]


def draws_of(data: Observations, groups: Groups) -> dict[str, Floats]:
    """Give the draws of each reported variable, by chain."""
    names = [*data.names, data.initial, *data.system.names]
    return {name: groups["posterior"][name].values for name in names if name in groups["posterior"]}


def describe_draws(draws: Floats, independent: bool = False) -> Entry:
    """Give a variable's entry in the report."""
    ess, r_hat = (float(draws.size), None) if independent else diagnostics(draws)
    centre = float(np.median(draws))
    moments = centre + float(np.mean(draws - centre)), float(np.std(draws - centre))
    figures = [None, *moments, *np.quantile(draws, _QUANTILES).tolist(), ess, r_hat]
    return dict(zip(_KEYS, figures, strict=True))


def describe(
    data: Observations, draws: dict[str, Floats], quadrature: Quadrature | None, with_mode: bool
) -> dict[str, Entry]:
    """Give every entry. Where there is a quadrature, θ's figures have no Monte Carlo error."""
    entries = {name: describe_draws(x, quadrature is not None) for name, x in draws.items()}
    theta = entries[data.names[0]]
    if quadrature:
        figures = [*quadrature.moments(), *quadrature.quantile(_QUANTILES).tolist()]
        theta.update(zip(_KEYS[1:6], figures, strict=True))
    modes: list[float | None] = [None] * (len(data.map.turning_points) + 1)
    if with_mode and data.exact:
        theta["mode"] = data.exact.mode()
        sets = data.likelihood.initial_sets(np.array([theta["mode"]]))[0]
        modes = [float(a + b) / 2 if size > -np.inf else None for a, b, size in sets]
    if data.initial in entries:
        _split_branches(data, draws, entries[data.initial], modes)
    return entries


def _split_branches(
    data: Observations, draws: dict[str, Floats], entry: Entry, modes: list[float | None]
) -> None:
    """Report y_0 on each lap apart: an average across them would lie where y_0 cannot."""
    y0, map = draws[data.initial].ravel(), data.map
    points = [map.turning_points_at(theta) for theta in data.thetas(draws)]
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
