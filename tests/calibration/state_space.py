"""Simulation-based calibration of `StateSpace`: Ricker's map with a delay, read as counts."""

import numpy as np
import pymc as pm

import pmsym
from tests.calibration import coverage, table, uniformity

PRIORS = {"r": (1.0, 2.0), "now": (0.4, 1.0), "delayed": (0.0, 0.6), "sigma": (0.1, 0.4)}


def study_state_space(count=200, n=30):
    import nutpie

    with pm.Model() as model:
        r, now, delayed, sigma = (pm.Uniform(name, *ends) for name, ends in PRIORS.items())
        pmsym.StateSpace(
            "z",
            lambda last, before: last + r - now * pm.math.exp(last) - delayed * pm.math.exp(before),
            sigma,
            pmsym.readings.Poisson(15),
            lags=2,
            log=True,
            init_dist=pm.Normal.dist(0.3, 0.3),
            observed=pm.Data("counts", np.full(n, 15)),
        )
    compiled, rng, found = nutpie.compile_pymc_model(model), np.random.default_rng(22), []
    for seed in range(count):
        # The truth is simulated apart from the distribution's own draws.
        truth, y = [rng.uniform(*ends) for ends in PRIORS.values()], list(rng.normal(0.3, 0.3, 2))
        while len(y) < n:
            crowding = truth[1] * np.exp(y[-1]) + truth[2] * np.exp(y[-2])
            y.append(y[-1] + truth[0] - crowding + truth[3] * rng.standard_normal())
        own = compiled.with_data(counts=rng.poisson(15 * np.exp(y)))
        trace = nutpie.sample(own, draws=495, tune=300, chains=1, seed=seed, progress_bar=False)
        draws = [trace.posterior[name].values[0] for name in PRIORS]
        draws, truth = [*draws, trace.posterior["z_state"].values[0, :, -1]], [*truth, y[-1]]
        found.append(
            [(np.sum(x[::5] < at), np.mean(x < at)) for x, at in zip(draws, truth, strict=True)]
        )
    named = zip([*PRIORS, "the last state"], np.swapaxes(found, 0, 1), strict=True)
    rows = (
        [name, count, f"{uniformity(x[:, 0]):.2f}", f"{coverage(x[:, 1]):.1%}"] for name, x in named
    )
    table(["parameter", "replicates", "ranks p", "coverage"], rows)
