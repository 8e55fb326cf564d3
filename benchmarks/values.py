"""Values and counts with every parameter unknown: pmsym, particle MH, and NUTS on the states."""

import functools
import time
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pmsym
from benchmarks.convergence import Reference, judge
from benchmarks.nuts import nutpie_draws
from benchmarks.plain_sample import QUIETLY
from benchmarks.scripts import ask
from benchmarks.timing import side_by_side
from benchmarks.value_cases import CASES
from pmsym._compat.traces import diagnostics, make_trace

LENGTH = 50


class Posterior(NamedTuple):
    """What the peers are given of pmsym's answer: its draws, and an orbit for each chain's last."""

    draws: dict[str, np.ndarray]
    orbits: np.ndarray

    @property
    def references(self) -> dict[str, Reference]:
        return {
            name: Reference(x.mean(), x.std(), max(diagnostics(x)[0], 1.0))
            for name, x in self.draws.items()
        }


def plain(name: str, data: np.ndarray, draws: int) -> tuple[dict[str, Any], Posterior]:
    """Time `pm.sample` on `Measured`, after a tiny fit that compiles."""
    case = CASES[name]
    pm.sample(4, tune=4, model=case.integrated(data[:3]), random_seed=0, **QUIETLY)
    began = time.perf_counter()
    with case.integrated(data) as model:
        trace = pm.sample(draws, tune=draws, random_seed=1, **QUIETLY)
    seconds = time.perf_counter() - began
    found = {key: trace.posterior[key].values for key in case.priors}
    last = make_trace({"posterior": trace.posterior.isel(draw=[-1])})
    orbits = pmsym.draw_states(last, model, random_seed=1).values[:, 0]
    return judge(seconds, found, {}), Posterior(found, orbits)


def particle_mh(
    name: str, data: np.ndarray, posterior: Posterior, peer: str, seconds: float
) -> dict[str, Any]:
    """Run the chains for so many seconds, which leave out the imports and the tuning."""
    case, points = CASES[name], np.stack(list(posterior.draws.values()), axis=-1)
    pooled = points.reshape(-1, points.shape[-1])
    theta, sigma, own = centre = np.median(pooled, axis=0).tolist()
    job = {
        "case": name,
        "data": data.tolist(),
        "start": case.start,
        "priors": case.priors,
        "centre": centre,
        "covariance": np.cov(pooled.T).tolist(),
        "starts": points[:, -1].tolist(),
        "seconds": seconds,
    }
    answer = ask(peer, "particle_values.py", job)
    draws = {key: np.array(x) for key, x in answer["draws"].items()}
    ours = pmsym.log_likelihood(theta, data, sigma, reading=case.reading(own), **case.options)
    tuning = {**answer["tuning"], "pmsym_log_likelihood": ours}
    return {**judge(answer["seconds"], draws, posterior.references), "tuning": tuning}


def nuts(name: str, data: np.ndarray, posterior: Posterior, draws: int) -> dict[str, Any]:
    case = CASES[name]
    points = [
        {"states": case.as_states(orbit), **{key: x[k, -1] for key, x in posterior.draws.items()}}
        for k, orbit in enumerate(posterior.orbits)
    ]
    began = time.perf_counter()
    found = nutpie_draws(case.with_states(data), points, case.priors, min(draws, 1000), draws)
    return judge(time.perf_counter() - began, found, posterior.references)


def compare(name: str, peer: str, seconds: float, draws: int) -> list[dict[str, Any]]:
    data = CASES[name].simulate(LENGTH)
    ours, posterior = plain(name, data, draws)
    runs = {
        "pmsym": ours,
        "particle MH": particle_mh(name, data, posterior, peer, seconds),
        "NUTS on the states": nuts(name, data, posterior, 3 * draws),
    }
    return [{"case": name, "sampler": sampler, **run} for sampler, run in runs.items()]


def measure(peer: str, seconds: float = 130.0, draws: int = 1000) -> list[dict[str, Any]]:
    """Give each case a core, on which its samplers take turns."""
    jobs = [functools.partial(compare, name, peer, seconds, draws) for name in CASES]
    return [run for runs in side_by_side(jobs) for run in runs]
