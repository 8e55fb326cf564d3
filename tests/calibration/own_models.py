"""Studies of what users do with their own models: assessing them, and testing their means."""

import numpy as np
import pymc as pm

import pmsym
from pmsym._common import withheld
from pmsym.readings import LogNormal, Poisson
from tests import test_testing
from tests.calibration import repeat, table


def cycle(rng, n):
    x = [0.0, 0.0]
    for _ in range(n + 20):
        x.append(1.4 * x[-1] - 0.75 * x[-2] + 0.5 * rng.standard_normal())
    return np.exp(np.array(x[-n:]) + 0.1 * rng.standard_normal(n))


def ricker(rng, n):
    return pmsym.simulate(3.0, 2.0, n, 0.1, rng, map=pmsym.Ricker(), reading=Poisson(20)).data


def linear(lags, reading, data):
    c = pm.Normal("c", shape=1 + lags)

    def function(*past):
        return c[0] + sum(c[k + 1] * x for k, x in enumerate(past))

    sigma = pm.HalfNormal("sigma")
    pmsym.StateSpace("z", function, sigma, reading, lags=lags, log=True, observed=data)


def crowding(data):
    r, sigma = pm.Uniform("r", 0, 5), pm.HalfNormal("sigma", 0.5)
    pmsym.StateSpace(
        "z", lambda x: x + r - pm.math.exp(x), sigma, Poisson(20), log=True, observed=data
    )


CASES = {
    ("a cycle of two lags", "two lags (right)"): (
        cycle,
        114,
        lambda z: linear(2, LogNormal(0.1, 1), z),
    ),
    ("a cycle of two lags", "one lag"): (cycle, 114, lambda z: linear(1, LogNormal(0.1, 1), z)),
    ("chaotic counts", "Ricker's map (right)"): (ricker, 50, crowding),
    ("chaotic counts", "a line"): (ricker, 50, lambda z: linear(1, Poisson(20), z)),
}


def study_assess(count=40):
    import nutpie

    def rows():
        for names, (simulate, n, declare) in CASES.items():
            rng, codes, leads = np.random.default_rng(30), [], []
            with pm.Model() as model:
                declare(pm.Data("data", simulate(rng, n)))
            compiled = nutpie.compile_pymc_model(model)
            for seed in range(count):
                model.set_data("data", data := simulate(rng, n))
                effort = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "seed": seed}
                trace = nutpie.sample(compiled.with_data(data=data), progress_bar=False, **effort)
                with withheld():
                    result = pmsym.assess(trace, model)
                codes.append({notice["code"] for notice in result.warnings})
                leads.append(result.baseline["lead"])
            alarms = [{"misfit"}, {"baseline-wins"}, {"misfit", "baseline-wins"}]
            converged = [each for each in codes if "not-converged" not in each]
            cells = [
                "{} ({})".format(*(sum(bool(alarm & x) for x in xs) for xs in (codes, converged)))
                for alarm in alarms
            ]
            yield *names, f"{count} ({len(converged)})", *cells, f"{np.median(leads):+.1f}"

    headings = "the data, the model, series, `misfit`, `baseline-wins`, either, median lead"
    table(headings.split(", "), rows())


def failures(seed, draws, runs):
    """How often the test fails with no shift and with a third of an sd, by each kind of target."""
    rng, counts = np.random.default_rng([draws, seed]), np.zeros(4, dtype=int)
    earlier = test_testing.run(rng, draws)
    for k in range(runs):
        later = test_testing.run(rng, draws)
        counts[:2] += [test_testing.fails(later, x) for x in (test_testing.MEAN, earlier)]
        if k % 10 == 0:
            shifted = test_testing.run(rng, draws, shift=rng.choice([-1, 1]) / 3)
            counts[2:] += [test_testing.fails(shifted, x) for x in (test_testing.MEAN, earlier)]
        earlier = later
    return counts


def study_regression_tests(batches=10, runs=500):
    def rows():
        for draws in (500, 1000):
            counts = np.sum(repeat(failures, batches, draws, runs), axis=0)
            total = batches * runs
            yield f"4 × {draws:,}", f"{total:,}", *counts[:2], total // 10, *counts[2:]

    headings = (
        "draws, right runs, fail against the number, against an earlier run, shifted runs, "
        "caught by the number, by an earlier run"
    )
    table(headings.split(", "), rows())
