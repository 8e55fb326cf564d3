"""The learned map on monthly series: false claims of chaos, forced chaos, and backtests."""

import numpy as np
import pandas as pd

import pmsym
from tests import systems
from tests.calibration import each, rivals, table
from tests.calibration.learned import LEARNED, finding


def verdict(name, seed):
    return finding(systems.monthly(name, 96, seed), seed)


def study_seasons(seeds=10):
    rows = []
    for name in [*systems.MONTHLY, "forced chaos"]:
        found = pd.DataFrame(each(verdict, [(name, seed) for seed in range(seeds)]))
        counts = (found.chance > 0.5, found.verdict == "chaotic", found.converged)
        rows.append([name, len(found), *(x.sum() for x in counts)])
    table(["series", "count", "P(chaos) > ½", "says chaotic", "converged"], rows)


def leads(name, seed):
    data = systems.monthly(name, 144, seed)
    scored = pmsym.backtest(data, random_seed=seed, **LEARNED)
    start, log = len(data) - len(scored), name in systems.IN_LOGARITHMS
    months = np.eye(12)[np.arange(len(data)) % 12, 1:]
    regressors = np.column_stack([months, range(len(data))] if "trend" in name else [months])
    rival = rivals.autoregression(data.to_numpy(float), 1, start, log, regressors)
    held = scored["observed"].between(scored["lower"], scored["upper"]).mean()
    ours = scored["log_score"].mean()
    return ours - rival.mean(), ours - scored["baseline_log_score"].mean(), held


def study_seasonal_backtests(seeds=5):
    rows = []
    for name in [name for name in systems.MONTHLY if "season" in name]:
        found = pd.DataFrame(each(leads, [(name, seed) for seed in range(seeds)]))
        cells = [f"{found[k].mean():+.3f} ± {found[k].sem():.3f}" for k in (0, 1)]
        rows.append([name, len(found), *cells, f"{found[2].mean():.0%}"])
    table(["series", "count", "lead on the seasonal AR(1)", "on the baselines", "held"], rows)
