"""`StateSpace` against the same Gompertz model written by hand, and at greater lengths."""

import time
from typing import Any

import numpy as np
import pymc as pm
from scipy.signal import lfilter

import pmsym
from benchmarks.timing import nanoseconds
from pmsym._compat.traces import diagnostics


def _series(n: int, counted: bool) -> np.ndarray:
    rng = np.random.default_rng(n)
    logs = 4 + lfilter([0.3], [1, -0.8, 0.4], rng.standard_normal(n))
    return rng.poisson(np.exp(logs)) if counted else np.exp(rng.normal(logs, 0.2))


def _model(data: np.ndarray, by_hand: bool) -> pm.Model:
    counted = data.dtype.kind == "i"
    with pm.Model() as model:
        a, b, c = pm.Normal("coefficients", [4, 0, 0], 1, shape=3)
        sigma, sd = pm.HalfNormal("sigma"), None if counted else pm.HalfNormal("sd")

        def step(last: Any, before: Any) -> Any:
            return a + b * (last - 4) + c * (before - 4)

        if by_hand:
            y = pm.Flat("y", initval=np.log(data), shape=len(data))
            pm.Potential("first", pm.logp(pm.Normal.dist(4, 1.5), y[:2]))
            pm.Potential(
                "steps",
                pm.logp(pm.Normal.dist(0, sigma), y[2:] - step(y[1:-1], y[:-2]), warn_rvs=False),
            )
            if counted:
                pm.Poisson("z", pm.math.exp(y), observed=data)
            else:
                pm.LogNormal("z", y, sd, observed=data)
        else:
            reading = pmsym.readings.Poisson(1) if counted else pmsym.readings.LogNormal(sd)
            pmsym.StateSpace("z", step, sigma, reading, lags=2, log=True, observed=data)
    return model


def _run(model: pm.Model) -> dict[str, float]:
    """Give the processor's time for tuning and draws, without compiling, and the least ESS."""
    names, began = (
        [name for name in ("coefficients", "sigma", "sd") if name in model.named_vars],
        [],
    )
    trace = pm.sample(
        chains=2,
        cores=1,
        model=model,
        var_names=names,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: began.append(time.process_time()),
    )
    lines = [
        x for name in names for x in np.atleast_3d(trace.posterior[name].values).transpose(2, 0, 1)
    ]
    ess, r_hat = zip(*map(diagnostics, lines), strict=True)
    return {
        "seconds": began[-1] - began[0],
        "ess": min(ess),
        "r_hat": max(x or np.inf for x in r_hat),
    }


def _gradient(model: pm.Model) -> float:
    """Give the microseconds that the log density and its gradient take."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = np.concatenate([np.ravel(x) for x in model.initial_point().values()])
    return nanoseconds(lambda: function(point), 1000)


def measure() -> dict[str, Any]:
    cases = {"30 densities": _series(30, False), "100 counts": _series(100, True)}
    rivals = {
        name: [_run(_model(data, own)) for own in (False, True)] for name, data in cases.items()
    }
    lengths = {n: _gradient(_model(_series(n, True), False)) for n in (100, 1000, 10_000)}
    return {"rivals": rivals, "lengths": lengths}
