"""The paper's Figures 1 to 5 and Tables 1 and 2, from our run of its experiment."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from pmsym._common import replacing
from pmsym.paper import printed
from pmsym.paper.backward_map import STRONG
from pmsym.paper.experiment import Experiment
from pmsym.plots import style
from pmsym.plots.stages import draw_ces, strengths
from pmsym.results.table import aligned

Rows = list[list[str]]
#: Figure 3 and the correlations cover the steps 0 to this.
EARLY = 80


def write_report(experiment: Experiment, folder: Path) -> str:
    """Write the figures as PNG and the tables as CSV, and return the tables as text."""
    figures = [draw(experiment) for draw in (_zoom_figure, _strength_figure, _error_figure)]
    figures += [
        _polish_figure(n, _polish_draws(posterior)) for n, posterior in experiment.polishes.items()
    ]
    for number, figure in enumerate(figures, 1):
        style.save(figure, folder / f"figure{number}.png")
    tables = {
        "table1": _table_1(experiment),
        "table2": _table_2(experiment),
        "correlations": _correlations(experiment),
        "other_values": _other_values(experiment),
    }
    for name, rows in tables.items():
        with replacing(folder / f"{name}.csv") as scratch:
            scratch.write_text("".join(",".join(row) + "\n" for row in rows), encoding="utf-8")
    return "\n".join(f"{name}\n" + "\n".join(aligned(rows)) + "\n" for name, rows in tables.items())


def _page(title: str, count: int) -> tuple[Figure, list]:
    """A titled figure with a row of `count` panels."""
    figure = Figure(figsize=(11 if count > 1 else 8, 3.4), layout="constrained")
    figure.suptitle(title)
    return figure, style.axes(figure.subplots(1, count, squeeze=False)[0], count)


def _zoom_figure(experiment: Experiment) -> Figure:
    figure, panels = _page("Figure 1. The CES over the three grids, from 600 symbols", 3)
    for grid, winner, panel in zip(experiment.grids, printed.WINNERS, panels, strict=True):
        panel.axvline(winner, color=style.GREY, ls=":", label="printed winner")
        draw_ces(panel, grid["ces"], [printed.THETA])
        style.legend(panel, columns=2)
    return figure


def _strength_figure(experiment: Experiment) -> Figure:
    figure, (panel,) = _page("Figure 2. The strengths at θ*, from 600 symbols", 1)
    strengths(experiment.star, panel)
    return figure


def _early_errors(experiment: Experiment) -> Sequence[np.ndarray]:
    """The absolute errors of the candidate and of the backward map, up to step `EARLY`."""
    estimates = experiment.star["candidates"].values, experiment.backward["orbit"].values
    return [np.abs(y[: EARLY + 1] - experiment.truth[: EARLY + 1]) for y in estimates]


def _error_figure(experiment: Experiment) -> Figure:
    figure, panels = _page("Figure 3. Strengths and errors of the first steps, at θ*", 3)
    series = [experiment.star["strengths"].values[: EARLY + 1], *_early_errors(experiment)]
    labels = ["strength", "error of the candidate", "error of the backward map"]
    for values, text, panel in zip(series, labels, panels, strict=True):
        panel.plot(values, ".-", color=style.BLUE, lw=0.7)
        panel.set(xlabel="step", ylabel=text)
        style.in_full(panel.yaxis)
    return figure


def _polish_draws(posterior: Any) -> np.ndarray:
    """θ and y_0 at each iteration of a polish, shape (iterations, 2)."""
    return np.column_stack([posterior[name].values[0] for name in ("theta", "y0")])


def _polish_figure(n: int, draws: np.ndarray) -> Figure:
    number = 4 if n == printed.SHORT else 5
    figure, panels = _page(f"Figure {number}. Running means of the polish, from {n} symbols", 2)
    counts = np.arange(1, len(draws) + 1)
    means = draws[0] + np.cumsum(draws - draws[0], axis=0) / counts[:, None]
    truths = {"theta": printed.THETA, "y0": printed.Y0}
    for mean, (name, truth), panel in zip(means.T, truths.items(), panels, strict=True):
        panel.plot(counts[::20] / 1000, mean[::20], color=style.BLUE, label="running mean")
        panel.axhline(truth, color=style.RED, ls="--", lw=1, label="truth")
        panel.set(xlabel="iteration (thousands)", ylabel=style.label(name))
        style.in_full(panel.yaxis)
        style.legend(panel)
    return figure


def _table_1(experiment: Experiment) -> Rows:
    """Each grid's best θ, with its bracket and y_0, beside the printed values."""
    rows = [["grid", "lower", "upper", "theta", "y0", "printed_theta", "printed_y0"]]
    for k, grid in enumerate(experiment.grids):
        best = grid.isel(theta=int(grid["ces"].values.argmax()))
        theta, step = float(best["theta"]), abs(float(np.diff(grid["theta"])[0]))
        ours = theta - step, theta + step, theta, float(best["candidates"][0])
        rows.append(
            [str(k + 1), *(f"{x:.5f}" for x in (*ours, printed.WINNERS[k], printed.WINNERS_Y0[k]))]
        )
    return rows


def _table_2(experiment: Experiment) -> Rows:
    """The first five states: true, candidate and backward, beside the printed values."""
    columns = {
        "true": experiment.truth,
        "candidate": experiment.backward["candidates"].values,
        "backward": experiment.backward["orbit"].values,
    }
    for name in ("candidate", "backward"):
        columns[f"{name}_error"] = np.abs(columns[name] - experiment.truth)
    columns["printed_candidate"] = np.array(printed.CANDIDATES)
    columns["printed_backward"] = np.array(printed.BACKWARD)
    rows = [[str(i), *(f"{y[i]:.8f}" for y in columns.values())] for i in range(5)]
    return [["i", *columns], *rows]


def _correlations(experiment: Experiment) -> Rows:
    """The correlations between the early candidates' strengths and their errors."""
    pair = experiment.star["strengths"].values[: EARLY + 1], _early_errors(experiment)[0]
    kinds = stats.pearsonr, stats.kendalltau, stats.spearmanr
    tests = zip(printed.CORRELATIONS.items(), kinds, strict=True)
    rows = [[name, f"{test(*pair).statistic:.3f}", f"{value:.3f}"] for (name, value), test in tests]
    return [["correlation", "ours", "printed"], *rows]


def _other_values(experiment: Experiment) -> Rows:
    """The values that the paper gives in its text, beside ours."""
    backward = experiment.backward
    strong = int((experiment.star["strengths"] > STRONG).sum())
    rows = [
        ["value", "ours", "printed"],
        [f"strengths over {STRONG}", str(strong), str(printed.STRONG_POINTS)],
        ["the same with the burn-in kept", str(int((experiment.unburnt > STRONG).sum())), "-"],
        ["kappa", str(backward.attrs["kappa"]), str(printed.KAPPA)],
        ["steps with no preimage", str(int(backward["no_preimage"].sum())), "-"],
    ]
    for (n, posterior), values in zip(experiment.polishes.items(), printed.POLISHED, strict=True):
        for name, mean, value in zip(
            ("theta", "y0"), _polish_draws(posterior).mean(axis=0), values, strict=True
        ):
            rows.append([f"polished {name} from {n} symbols", f"{mean:.8f}", str(value)])
    return rows
