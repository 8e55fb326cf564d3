"""Plots of the system: its orbit, its bifurcations, and a measured return map."""

import numpy as np
from matplotlib.axes import Axes

from pmsym._typing import Floats
from pmsym.likelihood.shadowing import orbit_through
from pmsym.plots.style import BLUE, CYCLE, GREY, RED, SKY, axes, label, legend
from pmsym.results.result import Result
from pmsym.signals.return_maps import ReturnMap
from pmsym.simulation import replicate

_MARKERS = "vo^sDP"


def _medians(result: Result) -> Floats:
    return np.array([result.parameters[name]["median"] for name in result.system.map.parameters])


def has_orbit(result: Result) -> bool:
    """Tell whether `orbit` can draw this result."""
    return (
        result.settings["route"] == "exact" or result.system.map.state in result.idata["posterior"]
    )


def orbit(result: Result, steps: slice = slice(1, 61), ax: Axes | None = None) -> Axes:
    """Show the posterior orbit over its symbols, for the given steps.

    The line is the median and the bars are the central 95%, often too short to see. Where the
    exact route kept no orbits, the line is the orbit at θ's median.
    """
    system = result.system
    map, shown = system.map, np.arange(*steps.indices(len(result.symbols) + 1))
    if not has_orbit(result):
        raise ValueError(
            "This result holds no orbit. Fit with keep_orbit=True, and no flips or gaps."
        )
    shown = shown[shown > 0]
    if not len(shown):
        raise ValueError(
            f"steps selects nothing from 1 to {len(result.symbols)}. Try slice(1, 61)."
        )
    if map.state in result.idata["posterior"]:
        draws = result.idata["posterior"][map.state].values[..., shown + map.order - 1]
    else:
        sites = system.sites(
            result.symbols[: shown.max() + 2000].astype(np.int8), 1e-13 * map.scale
        )
        draws = orbit_through(system, sites, _medians(result), np.random.default_rng(0))[shown]
    lower, median, upper = np.quantile(draws.reshape(-1, len(shown)), [0.025, 0.5, 0.975], axis=0)
    (ax,) = axes(ax)
    for cut in system.cuts_at(_medians(result)):
        ax.axhline(cut, color=GREY, ls="--", lw=0.8)
    ax.plot(shown, median, color="#BBBBBB", lw=0.7)
    ax.vlines(shown, lower, upper, color="black", lw=1.2)
    for symbol in range(system.alphabet):
        own = result.symbols[shown - 1] == symbol
        style = {"color": CYCLE[symbol % len(CYCLE)], "marker": _MARKERS[symbol % len(_MARKERS)]}
        ax.plot(shown[own], median[own], ls="", ms=4, label=f"symbol {symbol}", **style)  # type: ignore[arg-type]
    ax.set(xlabel="step", ylabel=f"posterior {map.state}")
    legend(ax, 4)
    return ax


def bifurcation(result: Result, ax: Axes | None = None) -> Axes:
    """Show the first parameter's place on the bifurcation diagram; others stay at their medians."""
    system, theta, rng = result.system, _medians(result), np.random.default_rng(0)
    map, (name, (lower, upper)) = system.map, next(iter(system.map.parameters.items()))
    edges, columns = np.linspace(*map.domain, 301), []
    for theta[0] in np.linspace(lower, upper, 802)[1:-1]:
        starts = [np.full(map.order, c + 1e-3 * map.scale) for c in map.turning_points]
        runs = [
            replicate(system, system.at(theta, 0.0), start, 2000, rng).orbit for start in starts
        ]
        columns.append(np.histogram(np.nan_to_num([run[500:] for run in runs], nan=1e9), edges)[0])
    (ax,) = axes(ax)
    extent = lower, upper, *map.domain
    shade = np.sqrt(np.transpose(columns))
    ax.imshow(shade, cmap="Greys", vmin=0, vmax=6, origin="lower", extent=extent, aspect="auto")
    entry = result.parameters[name]
    ax.axvspan(entry["lower"], entry["upper"], color=SKY, alpha=0.4, lw=0)
    ax.axvline(entry["median"], color=RED, lw=1.2, label=f"posterior of {label(name)}")
    ax.set(xlabel=label(name), ylabel=f"long-run {map.state}")
    legend(ax)
    return ax


def return_map(result: Result | ReturnMap, ax: Axes | None = None) -> Axes:
    """Show each measured value against the next, and the threshold."""
    found = result.return_map if isinstance(result, Result) else result
    if not isinstance(found, ReturnMap):
        raise ValueError(
            "This needs what pmsym.return_map(series) gives, or a result fitted to it."
        )
    (ax,), values = axes(ax), found.values[:20_000]
    ax.plot(values[:-1], values[1:], ".", color=BLUE, ms=4 if len(values) < 500 else 2)
    ax.axvline(found.threshold, color=RED, ls="--", lw=1, label=f"threshold {found.threshold:.4g}")
    ax.set(xlabel="value", ylabel="next value")
    legend(ax)
    return ax
