"""Studies of perfect symbols."""

import functools
import time

import numpy as np
from scipy import stats

import pmsym
from pmsym.system import System
from tests.calibration import coverage, repeat, uniformity
from tests.harness import families, orbit_model, sample

DRAWS, THINNING = 99, 4


@functools.cache
def family_options(family):
    """Make each system once in a process, since a custom map compiles whenever it is made."""
    return families()[family][0]() if family else {}


def ranks(seed, n, sigma=1e-8, family=None):
    """Draw θ and y0 from their priors, fit their symbols, and rank the truth among the draws."""
    options = family_options(family)
    rng, system = np.random.default_rng([n, seed]), System(**options)
    (name, ends), y0 = next(iter(system.map.parameters.items())), rng.uniform(*system.start)
    theta = rng.uniform(*ends)
    symbols = pmsym.simulate(theta, y0, n, sigma, rng, **options).symbols
    trace = sample(
        orbit_model(symbols, sigma, **options), DRAWS * THINNING, chains=1, random_seed=rng
    )
    draws = trace.posterior[name].values[0], trace.posterior["y"].values[0, :, 0]
    rows = zip(draws, (theta, y0), strict=True)
    return [(np.sum(x[::THINNING] < truth), np.mean(x < truth)) for x, truth in rows]


def false_alarms(seed, n, upper):
    rng = np.random.default_rng([n, seed])
    symbols = pmsym.simulate(rng.uniform(-2, upper), rng.random(), n).symbols
    result = pmsym.estimate(symbols, seed, sigma=0, keep_orbit=False, cores=1)
    return [warning["code"] for warning in result.warnings]


def converges(seed, sigma):
    import arviz as az

    rng = np.random.default_rng(seed)
    symbols = pmsym.simulate(rng.uniform(-2, -1.402), rng.random(), 1000).symbols
    trace = sample(
        orbit_model(symbols, sigma), 1000, 1000, chains=4, var_names=["theta"], random_seed=rng
    )
    theta = stats.zscore(trace.posterior["theta"].values, axis=None)
    return float(az.rhat(theta)), float(az.ess(theta))


def henon(seed, sigma):
    rng, map, began = np.random.default_rng(seed), pmsym.Henon(), time.perf_counter()
    symbols = pmsym.simulate((1.4, 0.3), rng.uniform(0, 0.3), 1000, map=map).symbols
    a, b = pmsym.estimate(symbols, seed, sigma=sigma, map=map, cores=1).parameters.values()
    r_hat, ess = max(a["r_hat"], b["r_hat"]), min(a["ess"], b["ess"])
    return a["mean"], a["sd"], b["mean"], b["sd"], r_hat, ess, time.perf_counter() - began


def rank_table(cases):
    print("| system | n | replicates | θ: ranks p | θ: coverage | y0: ranks p | y0: coverage |")
    print("|---|---|---|---|---|---|---|")
    for family, n, count in cases:
        found = np.array(repeat(ranks, count, n, 1e-8, family))
        cells = [
            f"{uniformity(x[:, 0]):.2f} | {coverage(x[:, 1]):.1%}" for x in found.swapaxes(0, 1)
        ]
        print(f"| {family or 'quadratic'} | {n:,} | {count} | {' | '.join(cells)} |", flush=True)


def study_ranks():
    rank_table([(None, 1000, 400), (None, 50, 400)])


def study_families():
    rank_table([(family, 100, 300) for family in families()])


def study_alarms():
    print(
        "| θ drawn from | n | fits | `misfit` | `labels-swapped` | `at-bound` "
        "|\n|---|---|---|---|---|---|"
    )
    for n, upper in [(1000, 0), (1000, -1.4), (100, -1.4)]:
        found = repeat(false_alarms, 120, n, upper)
        counts = [
            sum(code in codes for codes in found)
            for code in ("misfit", "labels-swapped", "at-bound")
        ]
        print(
            f"| [-2, {upper}) | {n:,} | {len(found)} | {' | '.join(map(str, counts))} |", flush=True
        )


def study_convergence():
    print("| σ | sequences | worst R-hat | least ESS | median ESS |\n|---|---|---|---|---|")
    for k, sigma in enumerate([1e-12, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2]):
        r_hat, ess = np.array(repeat(converges, 6, sigma, first=100 * k)).T
        print(
            f"| {sigma:g} | {len(ess)} | {r_hat.max():.3f} | {ess.min():,.0f} | "
            f"{np.median(ess):,.0f} |",
            flush=True,
        )


def study_henon():
    print("| σ | a | b | worst R-hat | least ESS | seconds on one core |")
    print("|---|---|---|---|---|---|")
    for sigma in (1e-2, 3e-3, 1e-3):
        for row in repeat(henon, 2, sigma):
            cells = "{:.4f} ± {:.4f} | {:.4f} ± {:.4f} | {:.3f} | {:,.0f} | {:.0f}".format(*row)
            print(f"| {sigma:g} | {cells} |", flush=True)
