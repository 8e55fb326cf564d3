"""Plots of the paper's first two stages: the zoom and the backward map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from pmsym.paper.backward_map import STRONG
from pmsym.paper.zoom import Zoom
from pmsym.plots.style import BLUE, GREY, ORANGE, RED, SKY, axes, in_full, label, legend
from pmsym.results.result import Result


def zoom(result: Result | Zoom, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """Plot the CES over each level's grid, with its bracket and the edge of the admissible range.

    Parameters
    ----------
    result
        A result of `pmsym.estimate` that has a zoom, or the output of `pmsym.zoom`.
    ax
        The axes to draw on, one for each level; by default new ones.

    Returns
    -------
    list of matplotlib.axes.Axes
        One for each level.

    Examples
    --------
    >>> zoomed = pmsym.zoom(pmsym.simulate(-1.8, 0.3, 100).symbols, 2, random_seed=1)
    >>> [ax.get_xlabel() for ax in pmsym.plots.zoom(zoomed)]
    ['θ, level 1', 'θ, level 2']
    """
    if not result.levels:
        raise ValueError("This result has no zoom. That needs the default route, and levels > 0.")
    panels = axes(ax, len(result.levels))
    for k, (level, panel) in enumerate(zip(result.levels, panels, strict=True), 1):
        ces = level["zoom"]["ces"]
        attrs = level["zoom"].attrs
        bracket_label = "likelihood's bracket" if attrs["overruled"] else "bracket"
        panel.axvspan(
            attrs["lower"], attrs["upper"], color=SKY, alpha=0.25, lw=0, label=bracket_label
        )
        draw_ces(panel, ces, result.admissible or ())
        panel.set_xlabel(f"{label(str(ces.dims[0]))}, level {k}")
    return panels


def draw_ces(ax: Axes, ces: xr.DataArray, edges: Sequence[float]) -> None:
    """Draw the CES over one grid, its maximum, and the edges within one spacing of the grid."""
    grid, values = ces[ces.dims[0]].values, ces.values
    ax.plot(grid, values, "o-", color=BLUE, ms=4)
    ax.plot(grid[values.argmax()], values.max(), "D", color=ORANGE, ms=7, label="CES's winner")
    margin = 0.99 * abs(grid[1] - grid[0])
    shown = [edge for edge in edges if grid.min() - margin < edge < grid.max() + margin]
    for k, edge in enumerate(shown):
        ax.axvline(edge, color=RED, ls="--", lw=1, label=None if k else "edge")
    ax.set(xlabel=label(str(ces.dims[0])), ylabel="CES")
    in_full(ax.xaxis)
    legend(ax)


def _backward(result: Any) -> xr.Dataset:
    stage = result if isinstance(result, xr.Dataset) else result.backward
    if stage is None:
        raise ValueError(
            "This result has no backward map. That needs the default route, and levels > 0."
        )
    return stage


def strengths(result: Result | xr.Dataset, ax: Axes | None = None) -> Axes:
    """Plot each candidate point's strength, and κ, the step at which the backward map starts.

    A point's strength is the number of later symbols that its noise-free orbit reproduces.

    Parameters
    ----------
    result
        A result of `pmsym.estimate` that has a backward map, or the output of `pmsym.backward_map`.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> stage = pmsym.backward_map(pmsym.simulate(-1.8, 0.3, 100).symbols, -1.8, random_seed=1)
    >>> pmsym.plots.strengths(stage).get_ylabel()
    'strength'
    """
    stage = _backward(result)
    (ax,) = axes(ax)
    ax.plot(stage["step"], stage["strengths"], color=BLUE, lw=0.7)
    ax.axhline(STRONG, color=GREY, ls=":", lw=1.2, label=f"strength {STRONG}")
    if (kappa := stage.attrs.get("kappa", np.inf)) <= stage["step"].max():
        ax.axvline(kappa, color=RED, ls="--", lw=1, label=f"κ = {kappa}")
    ax.set(xlabel="step", ylabel="strength")
    legend(ax)
    return ax


def errors(result: Result | xr.Dataset, truth: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot the absolute errors of the candidate orbit and of the backward map, on a log scale.

    Parameters
    ----------
    result
        A result of `pmsym.estimate` that has a backward map, or the output of `pmsym.backward_map`.
    truth
        The true orbit y_0, …, y_n, such as ``pmsym.simulate(...).orbit``.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> orbit, symbols = pmsym.simulate(-1.8, 0.3, 100)
    >>> stage = pmsym.backward_map(symbols, -1.8, random_seed=1)
    >>> pmsym.plots.errors(stage, orbit).get_ylabel()
    'absolute error'
    """
    stage = _backward(result)
    orbit = np.asarray(truth, dtype=float)
    if orbit.ndim != 1 or len(orbit) < stage.sizes["step"]:
        raise ValueError(
            f"truth must be the whole orbit, {stage.sizes['step']} values: simulate(...).orbit."
        )
    (ax,) = axes(ax)
    lines = {"candidates": ("candidates", ORANGE), "orbit": ("backward map", BLUE)}
    for name, (text, colour) in lines.items():
        error = abs(stage[name] - orbit[: stage.sizes["step"]])
        ax.semilogy(stage["step"], error.where(error > 0), color=colour, lw=0.7, label=text)
    ax.set(xlabel="step", ylabel="absolute error")
    legend(ax)
    return ax
