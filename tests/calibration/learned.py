"""The learned map: its verdicts, its exponent, real censuses and measured chaos, beside rivals.

The censuses are not bundled. ``PMSYM_DATA`` names a folder with ``gpdd.csv`` (series, step, year,
count) and ``gpdd_published.csv`` (series, name, interval, exponent, verdict).
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import pmsym
from pmsym.signals.peaks import find_peaks
from tests import flows, systems
from tests.calibration import each, rivals, table

LEARNED = {"map": pmsym.LearnedMap(), "cores": 1}
DATA = Path(pmsym.__file__).with_name("data")


def finding(data, seed):
    result = pmsym.estimate(data, seed, **LEARNED)
    own, codes = result.derived["lyapunov"], [notice["code"] for notice in result.warnings]
    found = {"chance": result.derived["chaotic"], "verdict": result.learned["verdict"]}
    found |= {"converged": "not-converged" not in codes, "codes": codes}
    return found | {key: own[key] for key in ("median", "lower", "upper")}


def simulated(name, n, noise, seed):
    return finding(systems.series(name, n, noise, seed), seed)


def by_s_map(name, n, noise, seed):
    return rivals.s_map_exponent(systems.series(name, n, noise, seed))


def _trials(names, n, seeds):
    cases = [
        (name, n, noise, seed) for seed in range(seeds) for name in names for noise in (0.1, 0.3)
    ]
    found = pd.DataFrame(each(simulated, cases))
    return pd.concat([pd.DataFrame(cases, columns=["name", "n", "noise", "seed"]), found], axis=1)


def study_verdicts(seeds=2):
    kinds = {name: kind for kind, own in systems.KINDS.items() for name in own}
    found = _trials(kinds, 50, seeds)
    found["s_map"] = each(by_s_map, list(found.iloc[:, :4].itertuples(index=False, name=None)))
    rows = (
        [noise, kind, len(x), (x.chance > 0.5).sum(), (x.s_map > 0.01).sum()]
        + [(x.verdict == word).sum() for word in ("chaotic", "cannot tell", "not chaotic")]
        + [x.converged.sum()]
        for (noise, kind), x in found.groupby([found.noise, found.name.map(kinds)])
    )
    words = ["says chaotic", "cannot tell", "says not", "converged"]
    table(["noise", "kind", "series", "P(chaos) > ½", "the S-map", *words], rows)


def study_exponents(seeds=(2, 1)):
    rows = []
    for n, count in zip((50, 500), seeds, strict=True):
        for noise, x in _trials(systems.CHAOTIC, n, count).groupby("noise"):
            truth = x.name.map(systems.exponent)
            held, errors = truth.between(x.lower, x.upper), x["median"] - truth
            figures = f"{(x.upper - x.lower).median():.2f}", f"{errors.median():+.2f}"
            rows.append([n, noise, len(x), held.sum(), *figures, x.converged.sum()])
    table(["values", "noise", "series", "held", "median width", "median error", "converged"], rows)


def _censuses():
    folder = Path(os.environ["PMSYM_DATA"])
    counts = pd.read_csv(folder / "gpdd.csv")
    series = {
        key: x.set_index("step")["count"].reindex(range(x.step.max() + 1)).to_numpy()
        if x.step.is_unique
        else x["count"].to_numpy()  # One series repeats its steps, and is taken row by row.
        for key, x in counts.groupby("series")
    }
    return series, pd.read_csv(folder / "gpdd_published.csv", index_col="series")


def foretold(data):
    own = pmsym.backtest(data, random_seed=0, **LEARNED)
    held = own["observed"].between(own["lower"], own["upper"])
    return {"learned": own["log_score"].tolist(), "held": held.tolist()}


def study_census_forecasts():
    if "PMSYM_DATA" not in os.environ:
        return print(__doc__)
    series, published = _censuses()
    chosen = [
        x for k, x in series.items() if published.interval[k] == "annual" and np.nanmin(x) > 0
    ]
    scores, held = [], []
    for data, own in zip(chosen, each(foretold, [(x,) for x in chosen]), strict=True):
        lines = pd.DataFrame(own)
        held += lines.dropna()["held"].tolist()
        for order in (1, 2):
            lines[f"AR({order})"] = rivals.autoregression(
                data, order, len(data) - len(lines), log=True
            )
        scores.append(lines.drop(columns="held").dropna().mean())
    leads = pd.DataFrame(scores).pipe(
        lambda x: x.drop(columns="learned").rsub(x["learned"], axis=0)
    )
    rows = (
        [name, len(x), f"{x.mean():+.3f} ± {x.sem():.3f}", (x > 0).sum()]
        for name, x in leads.items()
    )
    table(["rival", "series", "the learned map's lead", "series where it leads"], rows)
    print(f"\nThe 95% bands held {np.mean(held):.1%} of {len(held)} data.")


def study_census_verdicts():
    if "PMSYM_DATA" not in os.environ:
        return print(__doc__)
    series, published = _censuses()
    found = pd.DataFrame(each(finding, [(x, 0) for x in series.values()]), series)
    words = ["chaotic", "cannot tell", "not chaotic"]
    rows = (
        [
            verdict,
            len(x),
            (x.chance > 0.5).sum(),
            *((x.verdict == w).sum() for w in words),
            x.converged.sum(),
        ]
        for verdict, x in found.groupby(published.verdict)
    )
    table(["published", "series", "P(chaos) > ½", *words, "converged"], rows)
    print(f"\nWarnings: {found.codes.explode().value_counts().to_dict()}\n")
    likely = found[found.chance > 0.5].join(published, rsuffix="_published")
    print(likely[["name", "interval", "chance", "verdict", "verdict_published"]].to_string())


def study_measured_chaos():
    signals = {
        name: pmsym.read_series(DATA / f"{name}_maxima.txt") for name in ("jerk_circuit", "laser")
    }
    rows = []
    for (name, x), own in zip(
        signals.items(), each(foretold, [(x,) for x in signals.values()]), strict=True
    ):
        start = len(x) - len(own["learned"])
        lines = (
            own["learned"],
            rivals.gaussian_process(x, start),
            rivals.autoregression(x, 2, start),
        )
        rows.append(
            [name, *(f"{np.mean(line):.2f}" for line in lines), f"{np.mean(own['held']):.0%}"]
        )
    table(["peaks", "learned map", "Gaussian process", "AR(2)", "held by the 95% bands"], rows)


def lorenz_peaks(noise, seed):
    signal = flows.waveform("Lorenz", 250, 100, noise, seed, variable=2)
    heights, places = find_peaks(signal)
    found, cycle = finding(heights, seed), np.diff(places).mean() / 100 * flows.cycle_of("Lorenz")
    return [found[key] / cycle for key in ("median", "lower", "upper")]


def study_cusp():
    """The peaks of Lorenz's third variable, whose map has a cusp. Its exponent is 0.906."""
    cases = [(noise, seed) for noise in (0.0, 0.02) for seed in (1, 2)]
    rows = (
        [noise, "{:.2f} ({:.2f} to {:.2f})".format(*found)]
        for (noise, _), found in zip(cases, each(lorenz_peaks, cases), strict=True)
    )
    table(["noise", "exponent"], rows)
