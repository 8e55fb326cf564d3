"""The learned map on finely sampled flows: exponents, false claims of chaos, and forecasts.

The forecasts need a folder, named by ``PMSYM_DATA``, with ``flows.csv`` (a column for each flow of
Gilpin's dysts) and ``flows_published.csv`` (system, NBEATS_noise_0.0).
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import pmsym
from tests import flows
from tests.calibration import each, rivals, table
from tests.calibration.learned import LEARNED, finding

SETTINGS = [(noise, per_cycle) for noise in (0.02, 0.1) for per_cycle in (12, 100)]


def fitted(name, noise, per_cycle, seed):
    found = finding(flows.waveform(name, 100, per_cycle, noise, seed), seed)
    return found | {key: per_cycle * found[key] for key in ("median", "lower", "upper")}


def by_rosenstein(name, noise, per_cycle, seed):
    return rivals.rosenstein(flows.waveform(name, 100, per_cycle, noise, seed), per_cycle)


def _trials(names, seed, settings=SETTINGS):
    cases = [(name, *setting, seed) for name in names for setting in settings]
    found = pd.DataFrame(cases, columns=["name", "noise", "per_cycle", "seed"])
    found["rosenstein"] = each(by_rosenstein, cases)
    return found.join(pd.DataFrame(each(fitted, cases)))


def study_flows(seed=1):
    found = _trials(flows.CHAOTIC, seed)
    truth = found.name.map(flows.exponent)
    found["cell"] = [f"{x.median:.2f} ({x.lower:.2f} to {x.upper:.2f})" for x in found.itertuples()]
    rows = (
        [
            name,
            f"{flows.exponent(name):.2f}",
            *x.cell,
            f"{x.rosenstein.min():.2f} to {x.rosenstein.max():.2f}",
        ]
        for name, x in found.groupby("name", sort=False)
    )
    settings = [f"noise {noise}, {per_cycle} a cycle" for noise, per_cycle in SETTINGS]
    table(["flow", "true", *settings, "Rosenstein's"], rows)
    coarse, fine = (found[found.per_cycle == rate]["median"].to_numpy() for rate in (12, 100))
    apart = abs(coarse / fine - 1)
    print(
        f"\nOf {len(found)}: within 25%, {(abs(found['median'] / truth - 1) < 0.25).sum()}, and by "
        f"Rosenstein's {(abs(found.rosenstein / truth - 1) < 0.25).sum()}; held, "
        f"{truth.between(found.lower, found.upper).sum()}; converged, {found.converged.sum()}; "
        f"P(chaos) > 0.9, {(found.chance > 0.9).sum()}. The two rates differ by a median of "
        f"{np.median(apart):.0%}, and at most {apart.max():.0%}."
    )


def study_regular_flows(seed=1):
    found = _trials([*flows.REGULAR, "torus", "filtered noise"], seed, SETTINGS[1:3])
    rows = (
        [name, len(x), f"{x.chance.max():.2f}"]
        + [(x.verdict == word).sum() for word in ("chaotic", "cannot tell", "not chaotic")]
        + [f"{y.min():.2f} to {y.max():.2f}" for y in (x["median"], x.rosenstein)]
        for name, x in found.groupby("name", sort=False)
    )
    words = ["says chaotic", "cannot tell", "says not"]
    table(["signal", "series", "highest P(chaos)", *words, "exponent", "Rosenstein's"], rows)


def smape(values):
    result = pmsym.estimate(values[:150], 0, **LEARNED)
    forecast, later = (
        result.forecast(29)[result.noun].median(("chain", "draw")).values,
        values[150:179],
    )
    error = 200 * np.mean(np.abs(forecast - later) / (np.abs(forecast) + np.abs(later)))
    return error, "waveform" in result.learned


def study_flow_forecasts():
    if "PMSYM_DATA" not in os.environ:
        return print(__doc__)
    folder = Path(os.environ["PMSYM_DATA"])
    data = pd.read_csv(folder / "flows.csv")
    found = pd.DataFrame(each(smape, [(x.to_numpy(),) for _, x in data.items()]), data.columns)
    rival = pd.read_csv(folder / "flows_published.csv", index_col=0)["NBEATS_noise_0.0"][
        data.columns
    ]
    parts = {"all": found, "taken as waveforms": found[found[1]], "not": found[~found[1]]}
    rows = (
        [
            name,
            len(x),
            (x[0] < rival[x.index]).sum(),
            f"{x[0].median():.1f}",
            f"{rival[x.index].median():.1f}",
        ]
        for name, x in parts.items()
    )
    table(["flows", "count", "lower than N-BEATS", "median sMAPE", "N-BEATS's"], rows)
