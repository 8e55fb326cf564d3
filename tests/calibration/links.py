"""Several variables: their links beside two rivals, the whole beside its parts, and real data.

``PMSYM_DATA`` names a folder with the real series, which are not bundled.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import pmsym
from pmsym.results.links_report import is_clear, is_undirected
from tests import linked, systems
from tests.calibration import each, rivals, table
from tests.calibration.learned import LEARNED, finding

NOISES = (0.1, 0.3)


def probabilities(name, noise, seed):
    result = pmsym.estimate(linked.table(name, 100, noise, seed), seed, **LEARNED)
    codes = [notice["code"] for notice in result.warnings]
    return result.links["probability"].to_dict(), codes


def by_rivals(name, noise, seed):
    data, system = linked.table(name, 100, noise, seed), linked.SYSTEMS[name]
    data = np.log(data) if system.positive else data
    months = data.index.month if system.monthly else np.zeros(len(data))
    return rivals.granger(data, months), rivals.cross_mapping(data, months, seed)


def study_links(seeds=(4, 2)):
    """A link counts as found at a probability over a half, or at a p-value of 0.05."""
    cases = [
        (name, noise, seed)
        for seed in range(max(seeds))
        for names, count in zip((linked.PAIRS, linked.LARGER), seeds, strict=True)
        for name in names
        for noise in NOISES
        if seed < count
    ]
    fits, rows = each(probabilities, cases), []
    for (name, noise, _), (own, _), others in zip(cases, fits, each(by_rivals, cases), strict=True):
        for pair, probability in own.items():
            true = "".join(pair) in linked.SYSTEMS[name].links.split()
            rows.append([name, noise, true, probability, probability > 0.5])
            rows[-1] += [p_values[pair] <= 0.05 for p_values in others]
    methods = ["pmsym", "Granger", "cross mapping"]
    links = pd.DataFrame(rows, columns=["name", "noise", "true", "probability", *methods])

    def counts(x, method):
        found, false = x[method][x.true], x[method][~x.true]
        shares = [f"{y.sum()} of {len(y)} ({y.mean():.0%})" for y in (found, false)]
        return [*shares, (x[method] != x.true).sum()]

    by_noise = links.groupby("noise")
    rows = ([noise, method, *counts(x, method)] for noise, x in by_noise for method in methods)
    table(["noise", "method", "links found", "false links", "errors"], rows)
    print()
    rows = (
        [name, x.true.sum(), (~x.true).sum()]
        + [f"{(x.true & ~x[k]).sum()} + {(~x.true & x[k]).sum()}" for k in methods]
        for name, x in links.groupby("name", sort=False)
    )
    table(["system", "links", "absent", *(f"{k}: missed + false" for k in methods)], rows)
    print()
    bins = links.groupby(pd.cut(links.probability, [-1, 0.1, 0.25, 0.5, 0.9, 1]), observed=True)
    table(["probability", "links", "true"], ([k, len(x), x.true.sum()] for k, x in bins))
    print(
        f"\nWarnings in {len(fits)} fits:", pd.Series([x[1] for x in fits]).explode().value_counts()
    )


def drifting(name, noise, seed):
    data = linked.table(name, 100, noise, seed)
    report = pmsym.estimate(data, seed, **LEARNED).to_dict()
    logs = np.log(data) if linked.SYSTEMS[name].positive else data
    p_values = rivals.granger(logs, np.zeros(len(data)))
    return [
        (
            link["probability"] > 0.5,
            link["probability"] > 0.9,
            is_clear(link) and not is_undirected(report, link),
            p_values[link["cause"], link["affected"]] <= 0.05,
        )
        for link in report["learned"]["links"]
    ]


def study_drifts(seeds=6):
    """Unrelated series that are not stationary, so that every link is false."""
    rows = []
    for name in linked.DRIFTING:
        cases = [(name, noise, seed) for seed in range(seeds) for noise in NOISES]
        found = np.concatenate(each(drifting, cases))
        rows.append([name, len(found), *found.sum(axis=0)])
    table(["series", "absent links", "over a half", "over 0.9", '"drives"', "Granger"], rows)


def beetles(stages, n, noise, seed):
    counts = systems.with_lognormal_noise(systems.beetles(n, seed), noise, seed)
    return finding(pd.DataFrame(counts, columns=["larvae", "pupae", "adults"])[stages], seed)


def _verdicts(label, findings):
    x = pd.DataFrame(findings)
    words = [(x.verdict == word).sum() for word in ("chaotic", "cannot tell", "not chaotic")]
    return [label, len(x), *words, f"{x.chance.median():.2f}", f"{x['median'].median():.2f}"]


_VERDICTS = ["fits", "chaotic", "cannot tell", "not chaotic", "median P(chaos)", "median exponent"]


def study_beetles(seeds=4, sizes=((100, 0.05), (100, 0.1), (200, 0.1))):
    choices = [["larvae", "pupae", "adults"], ["larvae"], ["adults"]]
    rows = (
        [
            n,
            noise,
            *_verdicts(", ".join(x), each(beetles, [(x, n, noise, k) for k in range(seeds)])),
        ]
        for n, noise in sizes
        for x in choices
    )
    table(["rows", "noise", "stages", *_VERDICTS], rows)


def censuses(chosen, mean, seed):
    sites = systems.censuses(5, 15, seed, mean)
    return finding(sites if chosen is None else sites[chosen], seed)


def study_sites(seeds=6):
    """Ricker's chaotic map, whose exponent is 0.39 with no noise, counted at five sites."""
    rows = (
        [
            mean,
            *_verdicts(label, each(censuses, [(x, mean, k) for k in range(seeds) for x in chosen])),
        ]
        for mean in (200, 15)
        for label, chosen in {"five sites": [None], "one site": "AB"}.items()
    )
    table(["mean count", "data", *_VERDICTS], rows)


def lead_of_the_whole(name, seed):
    data = linked.table(name, 100, 0.1, seed)
    joint = pmsym.backtest(data, random_seed=seed, **LEARNED)
    apart = [pmsym.backtest(data[column], random_seed=seed, **LEARNED) for column in data]
    held = joint["observed"].between(joint["lower"], joint["upper"]).mean()
    rivals = pd.concat(apart)["log_score"].mean(), joint["baseline_log_score"].mean()
    return *(joint["log_score"].mean() - score for score in rivals), held


def study_joint_backtests():
    seeds = {"chaos, apart": 6, "shared season": 6, "chaos, one way": 3, "linear, one way": 3}
    seeds |= {"host and parasitoid": 3, "an even function": 3}
    rows = []
    for name, count in seeds.items():
        x = pd.DataFrame(each(lead_of_the_whole, [(name, seed) for seed in range(count)]))
        leads = [f"{x[k].mean():+.3f} ± {x[k].sem():.3f}" for k in (0, 1)]
        rows.append([name, count, *leads, f"{x[2].mean():.0%}"])
    table(["system", "series", "lead on separate fits", "on the baselines", "held"], rows)


def report(file, columns):
    data = pmsym.read(Path(os.environ["PMSYM_DATA"], file), columns).set_axis(columns, axis=1)
    result = pmsym.estimate(data, 0, **LEARNED)
    medians = result.forecast(20)[result.noun].median(["chain", "draw"]).to_pandas()
    # The rivals take no gaps, and no zeros in logarithms.
    whole = data.interpolate(limit_direction="both")
    whole = whole.apply(lambda x: np.log(x.clip(x[x > 0].min())) if x.min() >= 0 else x)
    months = getattr(whole.index, "month", np.zeros(len(whole)))
    links = result.links.assign(
        granger=pd.Series(rivals.granger(whole, months)),
        cross_mapping=pd.Series(rivals.cross_mapping(whole, months, 0)),
    )
    return f"{result}\n\n{links.round(3).to_string()}\n\n{medians.round(1).T.to_string()}\n"


def study_real_links():
    if "PMSYM_DATA" not in os.environ:
        return print(__doc__)
    cases = [
        ("lynx_and_hare.csv", ["Hare", "Lynx"]),
        ("paramecium_and_didinium.csv", ["paramecium", "didinium"]),
        ("sardine_anchovy_sst.csv", ["anchovy", "sardine", "np_sst"]),
        ("sardine_anchovy_sst.csv", ["anchovy", "sardine", "sio_sst"]),
        ("rotifers_and_algae.csv", ["algae", "rotifers"]),
        ("thrips.csv", ["Thrips_imaginis", "maxT_degC", "Rain_mm"]),
    ]
    print(*each(report, cases), sep="\n")
