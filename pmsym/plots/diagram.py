"""The links between several variables, as a diagram."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from pmsym._common import Floats
from pmsym.plots.style import BLUE, GREEN, GREY, RED, axes, label, legend
from pmsym.results.links_report import is_clear, is_undirected
from pmsym.results.result import Result
from pmsym.results.verdict import Report

#: A link is drawn above this probability. Below it, the data have said little or spoken against.
_DRAWN = 0.5
#: How far an arrow bows out, as a share of its length, so that two-way links lie apart.
_BOW = 0.25
#: The most letters in a line of a variable's name.
_NAME_WIDTH = 18
_COLOURS = {"raises": BLUE, "lowers": RED, "sign changes": GREEN, "direction unknown": GREY}


def _kind(report: Report, link: Report) -> str:
    if is_undirected(report, link):
        return "direction unknown"
    return "sign changes" if link["changes_sign"] else "raises" if link["effect"] > 0 else "lowers"


def _node(ax: Axes, name: str, place: Floats) -> None:
    """Mark a variable on the unit circle. Its name goes outside, where it can hide no arrow."""
    across, up = np.sign(np.round(place, 1)).astype(int) + 1
    ax.plot(*place, "o", color="black")
    ax.annotate(
        label(textwrap.fill(name, _NAME_WIDTH)),
        tuple(place),
        tuple(8 * place),
        textcoords="offset points",
        ha=("right", "center", "left")[across],
        va=("top", "center", "bottom")[up],
    )


def links(result: Result, ax: Axes | None = None) -> Axes:
    """Draw an arrow for each link that is more likely than not, with its probability and its lag.

    Its colour is the sign of its effect. It is dashed if the report says only "may drive".

    Parameters
    ----------
    result
        A learned map of several variables.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rain, noise = np.random.default_rng(0).normal(size=(2, 40))
    >>> table = pd.DataFrame({"rain": rain[1:], "crop": 2 * rain[:-1] + noise[1:]})
    >>> result = pmsym.estimate(table, 1, map=pmsym.LearnedMap(lags=1), draws=50)
    >>> len(pmsym.plots.links(result).patches)
    1
    """
    probabilities, (ax,) = result.links["probability"], axes(ax)
    angles = np.linspace(np.pi, -np.pi, len(result.variables), endpoint=False)
    places = dict(
        zip(result.variables, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True)
    )
    for name, place in places.items():
        _node(ax, name, place)
    report, kinds = result.to_dict(), set()
    for link in report["learned"]["links"]:
        if link["probability"] <= _DRAWN:
            continue
        kind = _kind(report, link)
        start, end = places[link["cause"]], places[link["affected"]]
        arrow = FancyArrowPatch(
            start,
            end,
            connectionstyle=f"arc3,rad={_BOW}",
            arrowstyle="-" if kind == "direction unknown" else "-|>",
            mutation_scale=16,
            shrinkA=8,
            shrinkB=8,
            color=_COLOURS[kind],
            lw=1.8,
            ls="-" if is_clear(link) else "--",
            zorder=4,
        )
        ax.add_patch(arrow)
        dx, dy = end - start
        x, y = (start + end) / 2 + _BOW / 2 * np.array([dy, -dx])
        text = f"{link['probability']:.2f}, lag {link['lag']}"
        box = {"fc": "white", "ec": "none", "pad": 1}
        ax.text(x, y, text, size="small", bbox=box, zorder=5, ha="center", va="center")
        kinds.add(kind)
    for kind in (kind for kind in _COLOURS if kind in kinds):
        ax.plot([], [], color=_COLOURS[kind], label=kind)
    if kinds:
        legend(ax, 2)
    else:
        ax.set_title(f"no likely link: the most is {probabilities.max():.2f}", size="small")
    ax.set(xlim=(-1.2, 1.2), ylim=(-1.3, 1.3), aspect="equal")
    ax.set_axis_off()
    return ax
