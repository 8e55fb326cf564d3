"""Plots of one variable's draws. Each takes a result, or a trace from `pymc.sample`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pmsym._common.typing import Floats
from pmsym.plots.style import BLUE, CYCLE, GREY, ORANGE, RED, SKY, axes, in_full, label, legend
from pmsym.results.result import Result


def _draws(result: Any, name: str | None) -> tuple[str, Floats]:
    posterior = (result.idata if isinstance(result, Result) else result)["posterior"]
    scalars = [str(key) for key, values in posterior.data_vars.items() if values.ndim == 2]
    name = name or next(iter(result.parameters if isinstance(result, Result) else scalars), "")
    if name not in scalars:
        raise ValueError(
            f"There is no scalar variable {name!r}. Choose among: {', '.join(scalars)}."
        )
    return name, posterior[name].values


def posterior(result: Any, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Show a variable's posterior, by default θ's, with its central 95% and any edge.

    Returns the axes.

    Examples
    --------
    >>> result = pmsym.estimate("1010111010", 1, sigma=0, draws=50)
    >>> pmsym.plots.posterior(result).get_xlabel()
    'θ'
    """
    name, draws = _draws(result, name)
    (ax,) = axes(ax)
    start, lower, upper, stop = np.quantile(draws, [0.002, 0.025, 0.975, 0.998])
    entry = result.parameters.get(name, {}) if isinstance(result, Result) else {}
    robust = getattr(result, "robust_draws", None)
    if robust is not None and name in robust:
        ends = np.quantile(robust[name], [0.02, 0.98])
        start, stop = min(start, ends[0]), max(stop, ends[1])
    if "branches" not in entry:
        ax.axvspan(lower, upper, color=SKY, alpha=0.25, lw=0, label="95% interval")
    stop = max(stop, start + 100 * np.spacing(abs(start) + 1e-300))
    bins = np.linspace(start, stop, 51).tolist()
    ax.hist(draws.ravel(), bins, weights=np.full(draws.size, 100 / draws.size), color=BLUE)
    if robust is not None and name in robust:
        others, style = robust[name].values.ravel(), {"color": ORANGE, "lw": 1.5}
        weights = np.full(others.size, 100 / others.size)
        ax.hist(others, bins, weights=weights, histtype="step", label="with faults", **style)  # type: ignore[arg-type]
    margin = 0.1 * (stop - start)
    if entry.get("mode") is not None and start - margin <= entry["mode"] <= stop + margin:
        edge = entry["mode"] in (result.admissible or ())
        ax.axvline(entry["mode"], color=RED, ls="--", lw=1, label="edge" if edge else "best fit")
    ax.set(xlabel=label(name), ylabel="posterior (% in a bin)")
    in_full(ax.xaxis, 3)
    if ax.get_legend_handles_labels()[0]:
        legend(ax)
    return ax


def trace(result: Any, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Show each chain's draws of a variable, by default θ.

    Returns the axes.

    Examples
    --------
    >>> result = pmsym.estimate("1010111010", 1, sigma=0, draws=50)
    >>> pmsym.plots.trace(result, "y0").get_xlabel()
    'draw'
    """
    name, draws = _draws(result, name)
    return _chains(draws, label(name), ax, lw=0.4, alpha=0.8)


def running_mean(result: Any, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Show each chain's mean so far, and the mean of all. The first fiftieth is left out.

    Returns the axes.

    Examples
    --------
    >>> result = pmsym.estimate("1010111010", 1, sigma=0, draws=50)
    >>> pmsym.plots.running_mean(result).get_ylabel()
    'running mean of θ'
    """
    name, draws = _draws(result, name)
    means = draws.mean() + np.cumsum(draws - draws.mean(), axis=1) / np.arange(
        1, draws.shape[1] + 1
    )
    means[:, : draws.shape[1] // 50] = np.nan
    ax = _chains(means, f"running mean of {label(name)}", ax, lw=1)
    ax.axhline(draws.mean(), color=GREY, ls=":", lw=1)
    return ax


def _chains(lines: Floats, quantity: str, ax: Axes | None, **style: Any) -> Axes:
    (ax,) = axes(ax)
    for chain, line in enumerate(lines):
        ax.plot(line, color=CYCLE[chain % len(CYCLE)], label=f"chain {chain}", **style)
    ax.set(xlabel="draw", ylabel=quantity)
    in_full(ax.yaxis)
    legend(ax, 4)
    return ax
