"""Tuned particle MH on values, by `particles` in its own environment: JSON in and out."""

import json
import math
import sys
import time

import numpy as np
from particles import distributions, mcmc, state_space_models

JOB = json.load(sys.stdin)
NAMES = list(JOB["priors"])
MOST_PARTICLES, MOST_ITERATIONS, FILTERS = 51_200, 1_000_000, 40


# The library's own log densities go through scipy.stats, whose overhead would slow the peer.
class Count(distributions.ProbDist):
    """A Poisson count, given the log of its mean."""

    def __init__(self, log_mean: np.ndarray) -> None:
        self.log_mean = log_mean

    def logpdf(self, z: float) -> np.ndarray:
        return z * self.log_mean - np.exp(self.log_mean) - math.lgamma(z + 1)


class Proportional(distributions.ProbDist):
    """A lognormal reading of the state."""

    def __init__(self, x: np.ndarray, sd: float) -> None:
        self.x, self.sd = x, sd

    def logpdf(self, z: float) -> np.ndarray:
        misses = np.log(np.maximum(self.x, 1e-100) / z) / self.sd
        return -0.5 * misses**2 - math.log(math.sqrt(2 * math.pi) * self.sd * z)


class Ricker(state_space_models.StateSpaceModel):
    """The log of the population, from the first count on."""

    def PX0(self) -> distributions.ProbDist:
        return self.PX(0, math.log(JOB["start"]))

    def PX(self, t: int, previous: np.ndarray) -> distributions.ProbDist:
        return distributions.Normal(previous + self.log_r - np.exp(previous), self.sigma)

    def PY(self, t: int, previous: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return Count(math.log(self.scale) + x)


class FirstStep(distributions.ProbDist):
    """The state one step after a uniform one."""

    def __init__(self, model: "Logistic") -> None:
        self.model = model

    def rvs(self, size: int) -> np.ndarray:
        return self.model.PX(0, distributions.Uniform(0.0, 1.0).rvs(size)).rvs(size)


class Logistic(state_space_models.StateSpaceModel):
    """The state, from the first value on."""

    def PX0(self) -> distributions.ProbDist:
        return FirstStep(self)

    def PX(self, t: int, previous: np.ndarray) -> distributions.ProbDist:
        x = np.maximum(previous, -1.0)
        return distributions.Normal(self.r * x * (1 - x), self.sigma)

    def PY(self, t: int, previous: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return Proportional(x, self.sd)


class StockRicker(Ricker):
    def PY(self, t: int, previous: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return distributions.Poisson(self.scale * np.exp(x))


class StockLogistic(Logistic):
    def PY(self, t: int, previous: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return distributions.LogNormal(np.log(np.maximum(x, 1e-100)), self.sd)


MODEL, STOCK = {"Ricker": (Ricker, StockRicker), "logistic": (Logistic, StockLogistic)}[JOB["case"]]


def new_chain(start: list[float], particles: int, model: type = MODEL) -> mcmc.PMMH:
    priors = {name: distributions.Uniform(*ends) for name, ends in JOB["priors"].items()}
    prior = distributions.StructDist(priors)
    # The library sorts the parameters by name.
    order = [NAMES.index(name) for name, _ in prior.dtype]
    return mcmc.PMMH(
        ssm_cls=model,
        prior=prior,
        data=JOB["data"],
        Nx=particles,
        niter=MOST_ITERATIONS,
        theta0=np.array([tuple(start[k] for k in order)], dtype=prior.dtype),
        adaptive=False,
        rw_cov=2.38**2 / len(NAMES) * np.array(JOB["covariance"])[np.ix_(order, order)],
    )


def log_likelihoods(particles: int, model: type = MODEL) -> np.ndarray:
    """Run the filter many times at the posterior's centre."""
    chain, centre = (
        new_chain(JOB["centre"], particles, model),
        zip(NAMES, JOB["centre"], strict=True),
    )
    theta, found = dict(centre), []
    for _ in range(FILTERS):
        (smc := chain.alg_instance(theta)).run()
        found.append(smc.logLt)
    return np.array(found)


def filter_seconds(particles: int, model: type) -> float:
    began = time.perf_counter()
    log_likelihoods(particles, model)
    return (time.perf_counter() - began) / FILTERS


def main() -> None:
    np.random.seed(1)  # noqa: NPY002 (particles draws from the global state)
    particles = 100
    while (heights := log_likelihoods(particles)).std(ddof=1) > 1 and particles < MOST_PARTICLES:
        particles *= 2
    chains, length = [new_chain(start, particles) for start in JOB["starts"]], 1
    began = time.perf_counter()
    for chain in chains:
        chain.step0()
    while time.perf_counter() - began < JOB["seconds"] and length < MOST_ITERATIONS:
        for chain in chains:
            chain.step(length)
        length += 1
    seconds = time.perf_counter() - began
    tuning = {
        "particles": particles,
        "sd": heights.std(ddof=1),
        "log_likelihood": np.logaddexp.reduce(heights) - math.log(FILTERS),
        "filter_seconds": filter_seconds(particles, MODEL),
        "stock_filter_seconds": filter_seconds(particles, STOCK),
        "iterations": length,
        "accepted": sum(chain.nacc for chain in chains) / (len(chains) * length),
    }
    draws = {
        name: [chain.chain.theta[name][:length].tolist() for chain in chains] for name in NAMES
    }
    print(json.dumps({"seconds": seconds, "draws": draws, "tuning": tuning}))


if __name__ == "__main__":
    main()
