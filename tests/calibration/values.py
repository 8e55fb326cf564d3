"""Studies of values and counts."""

import numpy as np

import pmsym
from pmsym.readings import LogNormal, Normal, Poisson
from pmsym.readings.priors import LogUniform, Uniform
from pmsym.samplers.marginal.density import PriorCube
from pmsym.samplers.marginal.independence import Proposal, run_chains
from pmsym.samplers.marginal.search import Plan, find_modes
from pmsym.system import System
from pmsym.system.simulation import draw_start, replicate
from tests.calibration import coverage, repeat, table, uniformity

MODELS = {
    "Ricker, Poisson": lambda: (
        System(pmsym.Ricker(), reading=Poisson("auto"), y0=7),
        {"log_r": Uniform(3, 5), "sigma": Uniform(0.05, 0.8), "scale": Uniform(4, 20)},
    ),
    "logistic, normal": lambda: (
        System(pmsym.Logistic(), reading=Normal("auto")),
        {"r": Uniform(2.5, 3.9), "sigma": LogUniform(1e-3, 0.01), "sd": LogUniform(0.02, 0.2)},
    ),
}


def ranks(seed, model, n=30):
    """Draw everything from its prior, and rank it among 99 thinned draws given its data."""
    rng, (system, priors) = np.random.default_rng([n, seed]), MODELS[model]()
    truth = PriorCube(system, np.ones(1), "auto", priors).vectors(u := rng.random(3))
    start = draw_start(system, rng)
    data = replicate(system, system.split(truth), start, n, rng).data
    if not np.isfinite(data).all() or np.abs(data).max() > 1e6:  # The orbit escaped.
        return ranks(seed + 10**6, model, n)
    density = PriorCube(system, data.astype(float), "auto", priors)
    sample = find_modes(density, Plan(ess=160), rng).sample
    starts = rng.choice(sample.xs, 1, p=sample.weights)
    drawn = run_chains(density, Proposal.fitted_to(sample), starts, 495, rng).xs[0]
    return [(np.sum(x[::5] < at), np.mean(x < at)) for x, at in zip(drawn.T, u, strict=True)]


def study_readings(counts=(600, 100)):
    def rows():
        for (model, make), count in zip(MODELS.items(), counts, strict=True):
            found = np.array(repeat(ranks, count, model)).swapaxes(0, 1)
            for name, x in zip(make()[1], found, strict=True):
                yield model, len(x), name, f"{uniformity(x[:, 0]):.2f}", f"{coverage(x[:, 1]):.1%}"

    table(["model", "replicates", "parameter", "ranks p", "coverage"], rows())


def hard_case(seed):
    rng, map = np.random.default_rng(seed), pmsym.Logistic()
    data = pmsym.simulate(
        3.7, rng.uniform(0.1, 0.9), 50, 0.005, rng, map=map, reading=LogNormal(0.2)
    )
    options = {"map": map, "reading": LogNormal("auto"), "keep_orbit": False, "cores": 1}
    result = pmsym.estimate(data.data, seed, draws=300, **options)
    r, codes = result.parameters["r"], [notice["code"] for notice in result.warnings]
    return r["lower"] <= 3.7 <= r["upper"], r["median"] - 3.7, r["sd"], "not-converged" in codes


def study_hard(count=100):
    held, error, sd, unconverged = np.array(repeat(hard_case, count)).T
    figures = f"{np.median(error):+.4f}", f"{np.median(sd):.3f}", int(unconverged.sum())
    headings = ["series", "95% interval holds r", "median error", "median sd", "`not-converged`"]
    table(headings, [[count, int(held.sum()), *figures]])
