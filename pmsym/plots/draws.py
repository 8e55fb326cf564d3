"""Plots of one variable's draws. Each takes a result, or a trace from `pymc.sample`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pmsym._common import Floats
from pmsym.analysis.exponents import LOWEST
from pmsym.analysis.summaries import scalars
from pmsym.plots.style import BLUE, CYCLE, GREY, ORANGE, RED, SKY, axes, in_full, label, legend
from pmsym.results.result import Result


def _posterior_of(result: Any) -> Any:
    return (result.idata if isinstance(result, Result) else result)["posterior"]


def variable_of(result: Any, name: str) -> str:
    """Give the variable that holds a number: ``c`` for ``c[0]``."""
    return name if name in _posterior_of(result).data_vars else name.rpartition("[")[0] or name


def _draws(result: Any, name: str | None) -> dict[str, Floats]:
    """Give the draws of one number, or of each number in a variable; by default in the first."""
    posterior = _posterior_of(result)
    names = sorted(map(str, posterior.data_vars), key=lambda key: posterior[key].ndim > 2)
    if not name:
        name = variable_of(result, next(iter(getattr(result, "parameters", names)), ""))
    variable = variable_of(result, name)
    found = scalars(posterior, [variable] if variable in names else [])
    if not found or (name != variable and name not in found):
        raise ValueError(
            f"There is no variable {name!r}. Choose among: {', '.join(found or names)}."
        )
    return found if name == variable else {name: found[name]}


def _one(result: Any, name: str | None) -> tuple[str, Floats]:
    first, *others = _draws(result, name).items()
    if others:
        raise ValueError(f"This plot shows one number. Name one, such as {first[0]!r}.")
    return first


def _intervals(found: dict[str, Floats], ax: Axes) -> Axes:
    rows = np.arange(len(found))
    ends = np.quantile(list(found.values()), [0.025, 0.25, 0.5, 0.75, 0.975], axis=(1, 2))
    ax.hlines(rows, ends[0], ends[4], color=SKY, lw=1.5, label="95% interval")
    ax.hlines(rows, ends[1], ends[3], color=BLUE, lw=4, label="50%")
    ax.plot(ends[2], rows, "o", color=RED, ms=4, label="median")
    named = slice(None, None, 1 + len(rows) // 20)
    ax.set_yticks(rows[named], list(map(label, found))[named])
    ax.set(xlabel="posterior", ylim=(len(rows) - 0.5, -0.5))
    in_full(ax.xaxis, 3)
    legend(ax)
    return ax


def posterior(result: Any, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Show a variable's posterior, by default θ's, with its central 95% and any edge.

    An array gets an interval for each of its numbers, and ``"c[0]"`` names one. Returns the axes.

    Examples
    --------
    >>> result = pmsym.estimate("1010111010", 1, sigma=0, draws=50)
    >>> pmsym.plots.posterior(result).get_xlabel()
    'θ'
    """
    found, (ax,) = _draws(result, name), axes(ax)
    if len(found) > 1:
        return _intervals(found, ax)
    ((name, draws),) = found.items()
    start, lower, upper, stop = np.quantile(draws, [0.002, 0.025, 0.975, 0.998])
    summary = result.parameters.get(name, {}) if isinstance(result, Result) else {}
    robust = getattr(result, "robust_draws", None)
    if robust is not None and name in robust:
        ends = np.quantile(robust[name], [0.02, 0.98])
        start, stop = min(start, ends[0]), max(stop, ends[1])
    if name == "lyapunov":  # Maps that forget their state all stand at one value, far below.
        start = (
            min(draws[draws > draws.min()].min(initial=stop), -0.1) if start <= LOWEST else start
        )
        lower = max(lower, start)
        ax.axvline(0.0, color=RED, ls="--", lw=1, label="chaos to the right")
    if "branches" not in summary:
        ax.axvspan(lower, upper, color=SKY, alpha=0.25, lw=0, label="95% interval")
    stop = max(stop, start + 100 * np.spacing(abs(start) + 1e-300))
    bins = np.linspace(start, stop, 51).tolist()
    ax.hist(draws.ravel(), bins, weights=np.full(draws.size, 100 / draws.size), color=BLUE)
    if robust is not None and name in robust:
        others, style = robust[name].values.ravel(), {"color": ORANGE, "lw": 1.5}
        weights = np.full(others.size, 100 / others.size)
        ax.hist(others, bins, weights=weights, histtype="step", label="with faults", **style)  # type: ignore[arg-type]
    margin = 0.1 * (stop - start)
    if summary.get("mode") is not None and start - margin <= summary["mode"] <= stop + margin:
        edge = summary["mode"] in (result.admissible or ())
        ax.axvline(summary["mode"], color=RED, ls="--", lw=1, label="edge" if edge else "best fit")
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
    name, draws = _one(result, name)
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
    name, draws = _one(result, name)
    counts = np.arange(1, draws.shape[1] + 1)
    means = draws.mean() + np.cumsum(draws - draws.mean(), axis=1) / counts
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
