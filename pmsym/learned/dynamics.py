"""Draws of a learned map as `Dynamics`, which forecasts, exponents, checks and plots take."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats
from pmsym._compat.jit import kernel
from pmsym._compat.traces import Groups
from pmsym.analysis.declared import Nonparametric
from pmsym.analysis.fitted import Fitted
from pmsym.learned import priors, regression
from pmsym.learned.scale import Scale, implied_states
from pmsym.readings import Normal, Parameters, Reading
from pmsym.readings.guide import Guide

#: In the particle filter, σ is at least this share of the observation noise and, if it is less than
#: that noise, ν is at most this.
_LEAST_SIGMA, _MOST_NU = 0.3, 4.0
#: The most steps at which the map is described.
_DESCRIBED = 2000


@kernel
def _evaluate(
    inputs: Floats, points: Floats, rates: Floats, coefficients: Floats, sloped: bool
) -> Floats:
    """f at inputs of shape (S, d, T), as (1, T, S); or if `sloped` its gradient, as (d, T, S).

    `points` are the inducing points, and `rates` each draw's inverse lengthscales.
    """
    draws, count, steps = inputs.shape
    out = np.empty((count if sloped else 1, steps, draws))
    for k in range(draws):
        if sloped:
            values = regression.slopes_at(inputs[k], points, rates[k], coefficients[k])
        else:
            values = regression.means_at(inputs[k], points, rates[k], coefficients[k])[None, :]
        for j in range(len(out)):
            for t in range(steps):
                out[j, t, k] = values[j, t]
    return out


class Learned(Nonparametric):
    """The transition y_i = c + s·f((u_i − centres) / spreads), for the inputs u_i of step i.

    Those are each lag and then each covariate, and c and s are the first lag's centre and spread.
    """

    name = "learned"

    def __init__(
        self, reading: Reading, lags: int, covariates: list[str], constants: Mapping[str, Floats]
    ) -> None:
        self.covariates = covariates
        self.inducing_points = np.ascontiguousarray(constants["knots"])
        #: Each covariate's values, with NaN beyond any future that was given.
        self.records = dict(zip(covariates, constants.get("covariates", ()), strict=True))
        self.centres, self.spreads = constants["centres"], constants["spreads"]
        self.scale = Scale(reading, float(self.centres[0]), float(self.spreads[0]))
        ends = self.scale.centre + self.scale.spread * np.array([-2.0, 2.0])
        names, log = [*covariates, "rates", "coefficients"], not isinstance(reading, Normal)
        super().__init__(self.evaluate, names, lags, reading, log, tuple(ends))

    def evaluate(self, sloped: bool, arguments: Sequence[Floats]) -> list[Floats]:
        """The next state's mean; or if `sloped`, its slope by each input in standard units."""
        *inputs, rates, coefficients = arguments
        *inputs, _ = np.broadcast_arrays(*inputs, rates[:, 0])
        shape = inputs[0].shape
        x = (np.reshape(inputs, (len(inputs), -1, shape[-1])).T - self.centres) / self.spreads
        rates, coefficients = (
            np.array(np.broadcast_to(draws, (shape[-1], draws.shape[1])), order="C")
            for draws in (rates, coefficients)
        )
        x = np.ascontiguousarray(x.transpose(0, 2, 1))
        values = _evaluate(x, self.inducing_points, rates, coefficients, sloped).reshape(-1, *shape)
        return list(values if sloped else self.scale.centre + self.scale.spread * values)

    def inputs(self, fitted: Fitted) -> Floats:
        """What the first T steps read, shape (d, T, S)."""
        assert fitted.orbits is not None
        y, lags = self.to_working(fitted.orbits[:, :_DESCRIBED]).T, self.lags
        past = [y[lags - lag : -lag] for lag in range(1, lags + 1)]
        return np.array(past + [fitted.paths[name][:, lags : len(y)].T for name in self.covariates])

    def jacobian(self, draws: Mapping[str, Floats], past: Sequence[Floats]) -> Sequence[Floats]:
        return super().jacobian(draws, past)[: self.lags]

    def noise_share(self, draws: Mapping[str, Floats], data: Floats) -> Floats:
        variance = draws["sigma"] ** 2 + self.scale.noise_variance(draws, data)
        return np.sqrt(variance) / self.scale.spread

    def future(self, fitted: Fitted, steps: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Where a covariate's future was not given, replay its past from a random step on."""
        n, ahead = len(fitted.data), np.arange(steps)
        places = self.lags + (rng.integers(n, size=(len(fitted), 1)) + ahead) % (n - self.lags)
        given = {name: np.append(x[n:], ahead * np.nan)[:steps] for name, x in self.records.items()}
        return {k: np.where(x == x, x, self.records[k][places]) for k, x in given.items()}

    def guide(self, fitted: Fitted) -> Guide:
        reading_sd = self.scale.reading_sd(fitted.draws) + np.zeros(len(fitted))
        data, censored = fitted.data, (fitted.data == 0) & ("limit" in self.reading.parameters)
        precisions = np.nan_to_num(
            1 / (reading_sd[:, None] ** 2 + self.scale.counting_variance(data) + censored)
        )
        centres = np.broadcast_to(
            np.nan_to_num(implied_states(self.reading, data)), precisions.shape
        )
        return Guide(centres, precisions * (data == data))

    def _filter(self, fitted: Fitted, *arguments: Any) -> Iterator[tuple[Floats, list[Floats]]]:
        """Filter with more noise and heavier tails, or in chaos the particles lose the orbit."""
        reading_sd = np.sqrt(self.scale.noise_variance(fitted.draws, fitted.data))
        noise = {"sigma": np.maximum(fitted.draws["sigma"], _LEAST_SIGMA * reading_sd)}
        noise["nu"] = np.where(
            noise["sigma"] < reading_sd,
            np.minimum(fitted.draws["nu"], _MOST_NU),
            fitted.draws["nu"],
        )
        return super()._filter(replace(fitted, draws={**fitted.draws, **noise}), *arguments)

    def log_datum(self, at: Parameters, datum: float, working: Floats) -> Floats:
        """The observation model mixed with the broad law of an outlier."""
        z = np.array(datum)
        inlier = math.log1p(-priors.OUTLIER_RATE) + super().log_datum(at, datum, working)
        return np.logaddexp(inlier, self.scale.log_outlier(z) + self.scale.log_jacobian(z))


def learned_fit(groups: Groups, data: Floats, reading: Reading, sigma: Any) -> Fitted:
    """Read the trace that `estimate` made."""
    posterior, constant = groups["posterior"], groups["constant_data"]
    lags = constant.sizes["input"] - constant.sizes.get("covariate", 0)
    names = [str(name) for name in constant["input"].values[lags:]]
    dynamics = Learned(reading, lags, names, {str(k): x.values for k, x in constant.items()})
    count, scale = posterior.sizes["chain"] * posterior.sizes["draw"], dynamics.scale
    paths = {
        name: np.broadcast_to(x[: len(data)], (count, len(data)))
        for name, x in dynamics.records.items()
    }
    means = {name: xr.full_like(posterior["nu"], x[0, lags:].mean()) for name, x in paths.items()}
    fitted = Fitted.from_posterior(dynamics, data, posterior.assign(means), sigma)
    first = {"first_mean": scale.centre, "first_sd": priors.INITIAL_SD * scale.spread}
    draws = {**fitted.draws, "nu": posterior["nu"].values.ravel()}
    draws |= {name: np.full((count, lags), x) for name, x in first.items()}
    orbits = posterior[dynamics.state].values.reshape(count, -1)
    return replace(fitted, draws=draws, orbits=orbits, paths=paths)
