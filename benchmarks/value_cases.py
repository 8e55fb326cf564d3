"""The two series of values, and their models with the states integrated out or sampled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pmsym
from pmsym.readings import LogNormal, Poisson, Reading

RICKER_START = 7.0


def _ricker_states(data: np.ndarray, log_r: Any, sigma: Any, scale: Any) -> None:
    logs = pm.Flat("states", shape=len(data))
    before = pt.concatenate([[np.log(RICKER_START)], logs[:-1]])
    step = pm.Normal.dist(before + log_r - pt.exp(before), sigma)
    pm.Potential("steps", pm.logp(step, logs).sum())
    pm.Potential("counts", (data * (pt.log(scale) + logs) - scale * pt.exp(logs)).sum())


def _logistic_states(data: np.ndarray, r: Any, sigma: Any, sd: Any) -> None:
    x = pm.Uniform("states", 0, 1, shape=len(data) + 1)
    pm.Potential("steps", pm.logp(pm.Normal.dist(r * x[:-1] * (1 - x[:-1]), sigma), x[1:]).sum())
    pm.LogNormal("z", pt.log(x[1:]), sd, observed=data)


@dataclass(frozen=True)
class Case:
    """A model whose three parameters are the map's, σ and the reading's, in that order."""

    map: pmsym.Map
    reading: Callable[[Any], Reading]
    truth: dict[str, float]
    #: The ends of each uniform prior.
    priors: dict[str, tuple[float, float]]
    start: float
    start_is_known: bool
    #: Adds the variable "states" and the density to a model, and makes its value from an orbit.
    add_states: Callable[..., None]
    as_states: Callable[[np.ndarray], np.ndarray]

    @property
    def options(self) -> dict[str, Any]:
        return {"map": self.map, "y0": self.start if self.start_is_known else None}

    def simulate(self, n: int) -> np.ndarray:
        theta, sigma, own = self.truth.values()
        reading = self.reading(own)
        return pmsym.simulate(theta, self.start, n, sigma, 1, map=self.map, reading=reading).data

    def _unknowns(self) -> list[Any]:
        return [pm.Uniform(name, *ends) for name, ends in self.priors.items()]

    def integrated(self, data: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            theta, sigma, own = self._unknowns()
            reading = self.reading(own)
            pmsym.Measured("z", theta, sigma, reading=reading, observed=data, **self.options)
        return model

    def with_states(self, data: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            self.add_states(data, *self._unknowns())
        return model


CASES = {
    "Ricker": Case(
        map=pmsym.Ricker(),
        reading=Poisson,
        truth={"log_r": 3.8, "sigma": 0.3, "scale": 10.0},
        priors={"log_r": (3.0, 5.0), "sigma": (0.05, 0.8), "scale": (4.0, 20.0)},
        start=RICKER_START,
        start_is_known=True,
        add_states=_ricker_states,
        as_states=lambda orbit: np.log(orbit[1:]),
    ),
    "logistic": Case(
        map=pmsym.Logistic(),
        reading=LogNormal,
        truth={"r": 3.7, "sigma": 0.005, "sd": 0.2},
        priors={"r": (3.0, 4.0), "sigma": (0.001, 0.02), "sd": (0.05, 0.5)},
        start=0.3,
        start_is_known=False,
        add_states=_logistic_states,
        as_states=lambda orbit: np.clip(orbit, 1e-6, 1 - 1e-6),
    ),
}
