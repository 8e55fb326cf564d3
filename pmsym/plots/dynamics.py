"""Plots of the system: its orbit, its bifurcations, and a measured return map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pmsym._common.typing import Floats
from pmsym.analysis.fitted import draw_states
from pmsym.maps import Map
from pmsym.plots.style import BLUE, CYCLE, GREY, RED, SKY, axes, label, legend
from pmsym.readings import Normal, Parameters, Symbols
from pmsym.results.report import robust_leads
from pmsym.results.result import Result
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System
from pmsym.system.simulation import replicate

_MARKERS = "vo^sDP"


def _medians(result: Result) -> Floats:
    return np.array([result.parameters[name]["median"] for name in result.system.map.parameters])


def _median_point(result: Result) -> Parameters:
    return result.system.split(np.median(result.fitted.vectors, axis=(0, 1)))


def has_orbit(result: Result) -> bool:
    """Tell whether the result holds draws of the orbit, or they can be made."""
    return result.system.map.order == 1 or result.fitted.orbits is not None


def _states(result: Result, last: int) -> Floats:
    """Give some draws of y_0, …, y_last, a line each."""
    if not has_orbit(result):
        raise ValueError("This result holds no orbit. Fit with keep_orbit=True.")
    fitted = result.fitted
    if fitted.orbits is None:
        return draw_states(fitted.thinned(100), np.random.default_rng(0), last + 1)
    return fitted.thinned(1000).orbits[0, :, fitted.system.map.order - 1 :]  # type: ignore[index]


def orbit(result: Result, steps: slice = slice(1, 61), ax: Axes | None = None) -> Axes:
    """Show the posterior orbit with its data, for the given steps, and return the axes.

    The line is the median and the bars are the central 95%, often too short to see. Values and
    counts are shown with the states in the data's units.

    Examples
    --------
    >>> pmsym.plots.orbit(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).get_xlabel()
    'step'
    """
    system, shown = result.system, np.arange(*steps.indices(len(result.symbols) + 1))
    shown = shown[shown > 0]
    if not len(shown):
        raise ValueError(
            f"steps selects nothing from 1 to {len(result.symbols)}. Try slice(1, 61)."
        )
    at, states = _median_point(result), _states(result, int(shown.max()))[:, shown]
    reading, data, (ax,) = system.reading, result.symbols[shown - 1], axes(ax)
    typical = states if isinstance(reading, Symbols) else reading.typical(at, states)
    lower, median, upper = np.quantile(typical, [0.025, 0.5, 0.975], axis=0)
    ax.plot(shown, median, color="#BBBBBB", lw=0.7)
    if isinstance(reading, Symbols):
        ax.vlines(shown, lower, upper, color="black", lw=1.2)
        for cut in reading.cuts_at(at.theta, at.reading):
            ax.axhline(cut, color=GREY, ls="--", lw=0.8)
        for symbol in range(system.alphabet):
            style: dict[str, Any] = {
                "color": CYCLE[symbol % len(CYCLE)],
                "marker": _MARKERS[symbol % len(_MARKERS)],
            }
            ax.plot(
                shown[data == symbol],
                median[data == symbol],
                ls="",
                ms=4,
                label=f"symbol {symbol}",
                **style,
            )
        ax.set_ylabel(f"posterior {system.map.state}")
    else:
        ax.vlines(shown, lower, upper, color=BLUE, lw=2, label="smoothed state, 95%")
        ax.plot(shown, data, "o", color=RED, ms=2.5, label="data")
        ax.set_ylabel(reading.noun[:-1])
    ax.set_xlabel("step")
    legend(ax, 4)
    return ax


def _starts(map: Map, theta: Floats) -> Floats:
    """Give the turning points, which every attractor draws to itself; or the domain's middle."""
    return np.append(map.turning_points_at(theta), np.mean(map.domain))[
        : max(len(map.turning_points), 1)
    ]


def bifurcation(result: Result, ax: Axes | None = None) -> Axes:
    """Show the first parameter's place on the bifurcation diagram; others stay at their medians.

    Returns the axes.

    Examples
    --------
    >>> pmsym.plots.bifurcation(pmsym.estimate("1010111010", 1, sigma=0, draws=50)).get_xlabel()
    'θ'
    """
    system, theta, rng = result.system, _medians(result), np.random.default_rng(0)
    map, (name, (lower, upper)) = system.map, next(iter(system.map.parameters.items()))
    ends, plain = map.to_states(np.array(map.domain)), System(map, reading=Normal(1.0))
    edges, columns = np.linspace(ends[0], ends[1], 301), []
    for theta[0] in np.linspace(lower, upper, 802)[1:-1]:
        starts = [np.full(map.order, c + 1e-3 * map.scale) for c in _starts(map, theta)]
        runs = [
            replicate(plain, plain.at(theta, 1e-13 * map.scale), start, 2000, rng).orbit
            for start in starts
        ]
        columns.append(np.histogram(np.nan_to_num([run[500:] for run in runs], nan=1e9), edges)[0])
    (ax,) = axes(ax)
    extent = lower, upper, ends[0], ends[1]
    shade = np.sqrt(np.transpose(columns))
    ax.imshow(shade, cmap="Greys", vmin=0, vmax=6, origin="lower", extent=extent, aspect="auto")
    report = result.to_dict()
    entry = (report["robust"] if robust_leads(report) else report)["parameters"][name]
    ax.axvspan(entry["lower"], entry["upper"], color=SKY, alpha=0.4, lw=0)
    ax.axvline(entry["median"], color=RED, lw=1.2, label=f"posterior of {label(name)}")
    ax.set(xlabel=label(name), ylabel=f"long-run {map.state}")
    legend(ax)
    return ax


def return_map(result: Result | ReturnMap, ax: Axes | None = None) -> Axes:
    """Show each measured value against the next, with the threshold or the fitted curve.

    Returns the axes.

    Examples
    --------
    >>> found = pmsym.return_map(pmsym.simulate(-1.8, 0.3, 200).orbit)
    >>> pmsym.plots.return_map(found).get_ylabel()
    'next value'
    """
    found = result.return_map if isinstance(result, Result) else result
    measured = isinstance(result, Result) and result.noun != "symbols"
    if not (isinstance(found, ReturnMap) or measured):
        raise ValueError(
            "This needs what pmsym.return_map(series) gives, or a result fitted to it or to values."
        )
    (ax,), values = axes(ax), (found.values if found else result.symbols)[:20_000]
    ax.plot(values[:-1], values[1:], ".", color=BLUE, ms=4 if len(values) < 500 else 2)
    ax.set(xlabel="value", ylabel="next value")
    if found:
        for cut in np.atleast_1d(found.threshold):
            ax.axvline(cut, color=RED, ls="--", lw=1, label=f"threshold {cut:.4g}")
    elif isinstance(result, Result):
        system, at = result.system, _median_point(result)
        map, reading, states = (
            system.map,
            system.reading,
            _states(result, min(len(values), 200))[:, 1:],
        )
        y = np.linspace(map.to_working(states.min()), map.to_working(states.max()), 1000)
        curve = [reading.typical(at, map.to_states(x)) for x in (y, map.values(at.theta, y))]
        ax.plot(*curve, color=RED, lw=1.2, label="fitted map")
    legend(ax)
    return ax
