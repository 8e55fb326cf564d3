"""Plots of the zoom and of the backward map."""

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
    """Show the CES at each level, with its bracket and the edge. Takes one axes a level.

    Returns the list of axes.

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
        ces, verdict = level["zoom"]["ces"], level["zoom"].attrs
        bracket = "likelihood's bracket" if verdict["overruled"] else "bracket"
        panel.axvspan(
            verdict["lower"], verdict["upper"], color=SKY, alpha=0.25, lw=0, label=bracket
        )
        draw_ces(panel, ces, result.admissible or ())
        panel.set_xlabel(f"{label(str(ces.dims[0]))}, level {k}")
    return panels


def draw_ces(ax: Axes, ces: xr.DataArray, edges: Sequence[float]) -> None:
    """Draw one grid's CES, its winner, and the edges that fall within it."""
    grid, values = ces[ces.dims[0]].values, ces.values
    ax.plot(grid, values, "o-", color=BLUE, ms=4)
    ax.plot(grid[values.argmax()], values.max(), "D", color=ORANGE, ms=7, label="CES's winner")
    reach = 0.99 * abs(grid[1] - grid[0])
    shown = [edge for edge in edges if grid.min() - reach < edge < grid.max() + reach]
    for k, edge in enumerate(shown):
        ax.axvline(edge, color=RED, ls="--", lw=1, label=None if k else "edge")
    ax.set(xlabel=label(str(ces.dims[0])), ylabel="CES")
    in_full(ax.xaxis)
    legend(ax)


def _backward(result: Any) -> xr.Dataset:
    found = result if isinstance(result, xr.Dataset) else result.backward
    if found is None:
        raise ValueError(
            "This result has no backward map. That needs the default route, and levels > 0."
        )
    return found


def strengths(result: Result | xr.Dataset, ax: Axes | None = None) -> Axes:
    """Show each candidate point's strength, and κ. Also takes what `backward_map` gave.

    Returns the axes.

    Examples
    --------
    >>> stage = pmsym.backward_map(pmsym.simulate(-1.8, 0.3, 100).symbols, -1.8, random_seed=1)
    >>> pmsym.plots.strengths(stage).get_ylabel()
    'strength'
    """
    stage, (ax,) = _backward(result), axes(ax)
    ax.plot(stage["step"], stage["strengths"], color=BLUE, lw=0.7)
    ax.axhline(STRONG, color=GREY, ls=":", lw=1.2, label=f"strength {STRONG}")
    if (kappa := stage.attrs.get("kappa", np.inf)) <= stage["step"].max():
        ax.axvline(kappa, color=RED, ls="--", lw=1, label=f"κ = {kappa}")
    ax.set(xlabel="step", ylabel="strength")
    legend(ax)
    return ax


def errors(result: Result | xr.Dataset, truth: ArrayLike, ax: Axes | None = None) -> Axes:
    """Show how far the candidates and the backward map lie from the true orbit, `truth`.

    Returns the axes.

    Examples
    --------
    >>> orbit, symbols = pmsym.simulate(-1.8, 0.3, 100)
    >>> stage = pmsym.backward_map(symbols, -1.8, random_seed=1)
    >>> pmsym.plots.errors(stage, orbit).get_ylabel()
    'absolute error'
    """
    stage, orbit = _backward(result), np.asarray(truth, dtype=float)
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
