"""What all plots share: colours, axes, and ticks that show their digits in full."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from pmsym._common import replacing

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
SKY = "#56B4E9"
GREY = "#666666"
CYCLE = (BLUE, ORANGE, GREEN, "#CC79A7", SKY, RED)
_LABELS = {"theta": "θ", "y0": "$y_0$", "x0": "$x_0$", "sigma": "σ", "flip_rate": "flip rate"}
_LABELS |= {"N0": "$N_0$", "readout_noise": "readout noise", "log_r": "log r"}
_LABELS |= {"lyapunov": "Lyapunov exponent (nats a step)"}


def label(name: str) -> str:
    """The axis label for a variable's name."""
    return _LABELS.get(name, name.replace("$", r"\$"))


def place_of(what: str, chosen: Any, names: Sequence[Any]) -> int:
    """The place of the chosen "variable" or "site" among their `names`; by default the first."""
    names = list(map(str, names))
    if chosen is not None and str(chosen) not in names:
        offered = f"Choose among: {', '.join(names)}" if names else f"Leave {what} out"
        raise ValueError(f"There is no {what} {chosen!r}. {offered}.")
    return 0 if chosen is None else names.index(str(chosen))


def axes(ax: Any, count: int = 1) -> list[Axes]:
    """The caller's `count` axes, or a row of new ones, without top and right spines."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (6.4, 3.4) if count == 1 else (3.6 * count, 3.2)
        ax = plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]
    panels = [ax] if isinstance(ax, Axes) else list(ax)
    if len(panels) != count:
        raise ValueError(
            f"This plot needs {count} axes, not {len(panels)}. Give that many, or none."
        )
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels


def in_full(axis: Axis, ticks: int = 4) -> None:
    """Label a few ticks with all their digits, never with an offset or in scientific notation."""
    lower, upper = axis.get_view_interval()
    if isinstance(axis, XAxis) and abs(upper - lower) < 1e-5 * max(abs(lower), abs(upper)):
        ticks = 2
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_scientific(False)
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], min_n_ticks=2))
    axis.set_major_formatter(formatter)


def log_scale(ax: Axes, which: str, least: float | None = None) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers as its ticks.

    If the data have zeros, it is linear below their `least` positive value.
    """
    axis, set_scale = (ax.xaxis, ax.set_xscale) if which == "x" else (ax.yaxis, ax.set_yscale)
    set_scale("log") if least is None else set_scale("symlog", linthresh=least)
    lower, upper = axis.get_view_interval()
    if least is not None:  # Nothing lies below 0.
        axis.set_view_interval(-0.2 * least, upper, ignore=True)
    lower = max(lower, least or 0.0)
    decades = np.log10(upper / lower)
    subs = (1, 2, 5) if decades < 2 else (1, 3) if decades < 3.5 else (1,)
    ticks = LogLocator(subs=subs, numticks=8).tick_values(lower, upper)
    ticks = [*([] if least is None else [0.0]), *(x for x in ticks if lower <= x <= upper)]
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter(lambda x, _: f"{x:,.10g}")
    axis.set_minor_formatter(NullFormatter())


def along_time(ax: Axes, times: Any, steps: Any, fallback_label: str) -> Any:
    """Set up the x axis for time, and return the x coordinates.

    Those are the `times`, in a type that matplotlib can plot. If `times` is None they are the
    `steps`, and the axis is labelled `fallback_label`.
    """
    index = pd.Index(steps if times is None else times)
    ax.set_xlabel(fallback_label if times is None else label(str(index.name or "time")))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        index = index.total_seconds() / 3600
        ax.set_xlabel(f"{ax.get_xlabel()} (hours)")
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(
            MaxNLocator(6, steps=[1, 2, 5, 10], integer=index.dtype.kind == "i")
        )
        ax.ticklabel_format(axis="x", useOffset=False)
    return index.to_numpy()


def legend(ax: Axes, columns: int = 3) -> None:
    """Put the legend above the axes, where it covers no data."""
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "borderaxespad": 0.1}
    style |= {"columnspacing": 1, "handlelength": 1.3}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, **style)


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure to a file atomically."""
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110, metadata={"Software": None})
