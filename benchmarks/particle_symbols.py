"""Particle MH on the symbols, by `particles` in its own environment: JSON in and out."""

import json
import sys

import numpy as np
from particles import distributions, mcmc, state_space_models

JOB = json.load(sys.stdin)


class Side(distributions.ProbDist):
    """The symbol, which the state fixes."""

    def __init__(self, y: np.ndarray) -> None:
        self.y = y

    def logpdf(self, symbol: int) -> np.ndarray:
        # A finite penalty lets a filter that has lost every particle run on, and be rejected.
        return np.where((self.y >= 0) == symbol, 0.0, -1e3)


class Censored(state_space_models.StateSpaceModel):
    """The model from y_0 on, whose own symbol is 1."""

    def PX0(self) -> distributions.ProbDist:
        return distributions.Uniform(0.0, 1.0)

    def PX(self, t: int, previous: np.ndarray) -> distributions.ProbDist:
        return distributions.Normal(1 + self.theta * np.clip(previous, -2, 2) ** 2, JOB["sigma"])

    def PY(self, t: int, previous: np.ndarray, y: np.ndarray) -> distributions.ProbDist:
        return Side(y)


def run(start: float) -> list[float]:
    sampler = mcmc.PMMH(
        ssm_cls=Censored,
        prior=distributions.StructDist({"theta": distributions.Uniform(-2.0, 0.0)}),
        data=[1, *JOB["symbols"]],
        Nx=10_000,
        niter=JOB["draws"],
        theta0=np.array([(start,)], dtype=[("theta", float)]),
        adaptive=False,
        rw_cov=np.array([[max(JOB["sigma"], 1e-4) ** 2]]),
    )
    sampler.run()
    return sampler.chain.theta["theta"].tolist()


np.random.seed(1)  # noqa: NPY002 (particles draws from the global state)
print(json.dumps([run(start) for start in JOB["starts"]]))
