"""Plots of one variable's draws. Each takes a result, or a trace from `pymc.sample`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pmsym._common import Floats
from pmsym.analysis.exponents import LOWEST, margin_of
from pmsym.analysis.summaries import scalars
from pmsym.plots.style import BLUE, CYCLE, GREY, ORANGE, RED, SKY, axes, in_full, label, legend
from pmsym.results.result import Result


def _posterior_of(result: Any) -> Any:
    return (result.idata if isinstance(result, Result) else result)["posterior"]


def variable_of(result: Any, name: str) -> str:
    """The name of the posterior variable that holds a scalar: ``c`` for ``c[0]``."""
    return name if name in _posterior_of(result).data_vars else name.rpartition("[")[0] or name


def _draws(result: Any, name: str | None) -> dict[str, Floats]:
    """The draws of the named scalar, or of each entry of the named array; shape (chain, draw).

    The default is the first variable.
    """
    posterior = _posterior_of(result)
    names = sorted(map(str, posterior.data_vars), key=lambda key: posterior[key].ndim > 2)
    if not name:
        name = variable_of(result, next(iter(getattr(result, "parameters", names)), ""))
    variable = variable_of(result, name)
    entries = scalars(posterior, [variable] if variable in names else [])
    if not entries or (name != variable and name not in entries):
        raise ValueError(
            f"There is no variable {name!r}. Choose among: {', '.join(entries or names)}."
        )
    return entries if name == variable else {name: entries[name]}


def _scalar_draws(result: Any, name: str | None) -> tuple[str, Floats]:
    """The name and the draws of one scalar, shape (chain, draw). An array is refused."""
    first, *others = _draws(result, name).items()
    if others:
        raise ValueError(f"This plot shows one number. Name one, such as {first[0]!r}.")
    return first


def _intervals(entries: dict[str, Floats], ax: Axes) -> Axes:
    """A forest plot: each entry's median, with its central 50% and 95% intervals."""
    rows = np.arange(len(entries))
    quantiles = np.quantile(list(entries.values()), [0.025, 0.25, 0.5, 0.75, 0.975], axis=(1, 2))
    ax.hlines(rows, quantiles[0], quantiles[4], color=SKY, lw=1.5, label="95% interval")
    ax.hlines(rows, quantiles[1], quantiles[3], color=BLUE, lw=4, label="50%")
    ax.plot(quantiles[2], rows, "o", color=RED, ms=4, label="median")
    labelled = slice(None, None, 1 + len(rows) // 20)
    ax.set_yticks(rows[labelled], list(map(label, entries))[labelled])
    ax.set(xlabel="posterior", ylim=(len(rows) - 0.5, -0.5))
    in_full(ax.xaxis, 3)
    legend(ax)
    return ax


def posterior(result: Any, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot a histogram of a variable's posterior, with its central 95% interval and any edge.

    An array gets a forest plot, with an interval for each entry.

    Parameters
    ----------
    result
        A `Result`, or a trace from `pymc.sample`.
    name
        A variable, or one entry such as ``"c[0]"``; by default the first, which for a known map is
        θ.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> result = pmsym.estimate("1010111010", 1, sigma=0, draws=50)
    >>> pmsym.plots.posterior(result).get_xlabel()
    'θ'
    """
    entries = _draws(result, name)
    (ax,) = axes(ax)
    if len(entries) > 1:
        return _intervals(entries, ax)
    ((name, draws),) = entries.items()
    axis_label, margin_of_chaos = label(name), 0.0
    if name == "lyapunov" and getattr(result, "learned", None):
        margin_of_chaos = margin_of(fitted := result.fitted)
        if thinning := fitted.thinning:
            draws, margin_of_chaos = draws * thinning.cycle, margin_of_chaos * thinning.cycle
            axis_label = axis_label.replace("step", "cycle")
    start, lower, upper, stop = np.quantile(draws, [0.002, 0.025, 0.975, 0.998])
    summary = result.parameters.get(name, {}) if isinstance(result, Result) else {}
    robust = getattr(result, "robust_draws", None)
    if robust is not None and name in robust:
        ends = np.quantile(robust[name], [0.02, 0.98])
        start, stop = min(start, ends[0]), max(stop, ends[1])
    if name == "lyapunov":
        # The exponent of a map that ignores its state is floored at LOWEST, far below the rest.
        if start <= LOWEST:
            start = min(draws[draws > draws.min()].min(initial=stop), -0.1)
            floored = f"{np.mean(draws < start):.0%} of the draws are at {LOWEST:g}"
            ax.text(0.02, 0.98, floored, size="small", va="top", transform=ax.transAxes)
        lower = max(lower, start)
        ax.axvline(margin_of_chaos, color=RED, ls="--", lw=1, label="chaos to the right")
    if "branches" not in summary:
        ax.axvspan(lower, upper, color=SKY, alpha=0.25, lw=0, label="95% interval")
    stop = max(stop, start + 100 * np.spacing(abs(start) + 1e-300))
    bins = np.linspace(start, stop, 51).tolist()
    ax.hist(draws.ravel(), bins, weights=np.full(draws.size, 100 / draws.size), color=BLUE)
    if robust is not None and name in robust:
        pooled = robust[name].values.ravel()
        style = {"color": ORANGE, "lw": 1.5}
        weights = np.full(pooled.size, 100 / pooled.size)
        ax.hist(pooled, bins, weights=weights, histtype="step", label="with faults", **style)  # type: ignore[arg-type]
    margin = 0.1 * (stop - start)
    if summary.get("mode") is not None and start - margin <= summary["mode"] <= stop + margin:
        edge = summary["mode"] in (result.admissible or ())
        ax.axvline(summary["mode"], color=RED, ls="--", lw=1, label="edge" if edge else "best fit")
    ax.set(xlabel=axis_label, ylabel="posterior (% in a bin)")
    in_full(ax.xaxis, 3)
    if ax.get_legend_handles_labels()[0]:
        legend(ax)
    return ax


def trace(result: Any, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot each chain's draws of a scalar, in order.

    Parameters
    ----------
    result, name, ax
        As for `posterior`, except that `name` must be a scalar or one entry of an array.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> result = pmsym.estimate("1010111010", 1, sigma=0, draws=50)
    >>> pmsym.plots.trace(result, "y0").get_xlabel()
    'draw'
    """
    name, draws = _scalar_draws(result, name)
    return _chains(draws, label(name), ax, lw=0.4, alpha=0.8)


def running_mean(result: Any, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot each chain's cumulative mean, and the overall mean. The first 2% are not drawn.

    Parameters
    ----------
    result, name, ax
        As for `posterior`, except that `name` must be a scalar or one entry of an array.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> result = pmsym.estimate("1010111010", 1, sigma=0, draws=50)
    >>> pmsym.plots.running_mean(result).get_ylabel()
    'running mean of θ'
    """
    name, draws = _scalar_draws(result, name)
    counts = np.arange(1, draws.shape[1] + 1)
    means = draws.mean() + np.cumsum(draws - draws.mean(), axis=1) / counts
    means[:, : draws.shape[1] // 50] = np.nan
    ax = _chains(means, f"running mean of {label(name)}", ax, lw=1)
    ax.axhline(draws.mean(), color=GREY, ls=":", lw=1)
    return ax


def _chains(lines: Floats, quantity: str, ax: Axes | None, **style: Any) -> Axes:
    """Draw one line for each row of `lines`, shape (chain, draw)."""
    (ax,) = axes(ax)
    for chain, line in enumerate(lines):
        ax.plot(line, color=CYCLE[chain % len(CYCLE)], label=f"chain {chain}", **style)
    ax.set(xlabel="draw", ylabel=quantity)
    in_full(ax.yaxis)
    legend(ax, 4)
    return ax
