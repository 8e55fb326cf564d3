"""Draw the figures that are not the paper's. ``make figures`` runs this and ``pmsym reproduce``."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pmsym
from pmsym.plots import style

HERE = Path(__file__).parent


def at_a_glance(result: pmsym.Result) -> Figure:
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 3.6])
    top.suptitle(
        "In: 1,000 symbols, each the side of zero on which a chaotic orbit fell", weight="bold"
    )
    strip, shown = top.subplots(), result.symbols[:60]
    for step, symbol in enumerate(shown, 1):
        strip.text(
            step,
            0,
            str(symbol),
            ha="center",
            va="center",
            color=style.CYCLE[symbol],
            size=15,
            weight="bold",
        )
    strip.text(len(shown) + 1, 0, "…", va="center", size=15)
    strip.set(xlim=(0, len(shown) + 3), ylim=(-1, 1))
    strip.set_axis_off()
    bottom.suptitle(
        "Out: the hidden orbit, the map's parameter θ, and the initial condition", weight="bold"
    )
    left, middle, right = bottom.subplots(1, 3)
    pmsym.plots.orbit(result, slice(1, 41), ax=left)
    pmsym.plots.posterior(result, "theta", ax=middle)
    pmsym.plots.posterior(result, "y0", ax=right)
    return figure


def two_species() -> pd.DataFrame:
    """A simulated prey and its predator, with noise in each year and in each count."""
    rng, states = np.random.default_rng(0), [np.array([0.5, 0.2])]
    for _ in range(79):
        prey, predator = states[-1]
        escaped = np.exp(-3.5 * predator)
        means = prey * np.array([np.exp(1 - prey) * escaped, 1 - escaped])
        states.append(means * rng.lognormal(0, 0.1, 2))
    pelts = np.array(states[-50:]) * [100, 40] * rng.lognormal(0, 0.1, (50, 2))
    return pd.DataFrame(pelts, pd.RangeIndex(1970, 2020, name="year"), ["hare", "lynx"])


def scaling() -> Figure:
    rows = json.loads((HERE.parent / "benchmarks" / "results.json").read_text())["lengths"]
    n, figure = (
        np.array([row["n"] for row in rows]),
        Figure(figsize=(11, 3.2), layout="constrained"),
    )
    panels = style.axes(figure.subplots(1, 3), 3)
    labels = {"seconds": "time (s)", "megabytes": "memory (MB)", "error": "error of θ's mean"}
    for (key, text), panel in zip(labels.items(), panels, strict=True):
        panel.semilogx(n, [row[key] for row in rows], "o-", color=style.BLUE)
        panel.set(xlabel="symbols", ylabel=text, ylim=(0, None))
    panels[2].loglog(n, rows[2]["error"] * (n[2] / n) ** 2, ":", color=style.GREY, label="slope −2")
    panels[2].autoscale()
    style.legend(panels[2])
    return figure


if __name__ == "__main__":
    fit = pmsym.estimate(pmsym.simulate(-1.71, 0.8, 1000).symbols, random_seed=1)
    style.save(at_a_glance(fit), HERE / "at_a_glance.png")
    style.save(pmsym.plots.overview(fit), HERE / "overview.png")
    peaks = pmsym.read(Path(pmsym.__file__).with_name("data") / "jerk_circuit_maxima.txt")
    learned = pmsym.estimate(peaks, random_seed=1, map=pmsym.LearnedMap())
    style.save(pmsym.plots.overview(learned), HERE / "learned.png")
    several = pmsym.estimate(two_species(), random_seed=1, map=pmsym.LearnedMap())
    style.save(pmsym.plots.overview(several, steps=15), HERE / "several.png")
    style.save(scaling(), HERE / "scaling.png")
