"""Models and series that the tests of `StateSpace` share with its studies."""

import numpy as np
import pymc as pm

import pmsym
from pmsym.readings import Normal, Poisson


def linear_series(n, rng, gaps=(7, 8, 20)):
    """Give values with two lags, a covariate and gaps; and that covariate."""
    sst, y = rng.standard_normal(n), list(rng.standard_normal(2))
    for x in sst[2:]:
        y.append(0.6 * y[-1] - 0.4 * y[-2] + 0.5 * x + 0.4 * rng.standard_normal())
    values = y + 0.3 * rng.standard_normal(n)
    values[list(gaps)] = np.nan
    return values, sst


def linear_model(values, sst, **options):
    with pm.Model() as model:
        b, c, d = pm.Normal("coefficients", shape=3)
        pmsym.StateSpace(
            "z",
            lambda last, before, sst: b * last + c * before + d * sst,
            pm.HalfNormal("sigma"),
            lags=2,
            covariates={"sst": sst},
            reading=Normal(pm.HalfNormal("sd")),
            init_dist=pm.Normal.dist(0, 2),
            observed=values,
            **options,
        )
    return model


def kalman(values, sst, b, c, d, sigma, sd):
    """Give each datum's log probability given the earlier ones, for arrays of the parameters."""
    zero = np.zeros_like(b)
    new, old, var, cov, var_old, terms = zero, zero, zero, zero, zero, []
    for i, z in enumerate(values):
        if i < 2:
            new, old, var, cov, var_old = zero, new, zero + 4, zero, var
        else:
            new, old = b * new + c * old + d * sst[i], new
            later = b * b * var + 2 * b * c * cov + c * c * var_old + sigma**2
            var, cov, var_old = later, b * var + c * cov, var
        if z == z:
            total, miss = var + sd**2, z - new
            terms.append(-0.5 * (miss**2 / total + np.log(2 * np.pi * total)))
            new, old = new + var / total * miss, old + cov / total * miss
            var, cov, var_old = (
                var - var**2 / total,
                cov - var * cov / total,
                var_old - cov**2 / total,
            )
    return np.array(terms), new, old


def ricker_model(counts, scale, **options):
    with pm.Model() as model:
        log_r, sigma = pm.Uniform("log_r", 0, 5), pm.HalfNormal("sigma", 0.5)
        pmsym.StateSpace(
            "z",
            lambda x: x + log_r - pm.math.exp(x),
            sigma,
            Poisson(scale),
            log=True,
            observed=counts,
            **options,
        )
    return model


def henon_model(values):
    with pm.Model() as model:
        a, b = pm.Uniform("a", 0, 2), pm.Uniform("b", -1, 1)
        pmsym.StateSpace(
            "z",
            lambda x, before: 1 - a * x**2 + b * before,
            pm.HalfNormal("sigma", 0.1),
            Normal(pm.HalfNormal("sd", 0.2)),
            lags=2,
            observed=values,
        )
    return model


def henon_series(n, rng, sigma=0.005, sd=0.03):
    orbit = pmsym.simulate((1.4, 0.3), 0.1, n + 20, sigma, rng, map=pmsym.Henon()).orbit[-n:]
    return orbit + sd * rng.standard_normal(n)
