"""The learned map's chain leaves its posterior as it is.

A truth from the prior is a draw from the posterior of its own data. So after some cycles from
there, any statistic must have the same mean as before. The prior is simulated independently.
"""

import numpy as np
import pytest
from scipy import stats

from pmsym._compat.jit import kernel
from pmsym.learned import basis, regression
from pmsym.learned.chain import Chain
from pmsym.learned.posterior import COVARIATE as COVARIATE_GROUP
from pmsym.learned.posterior import default_noise_prior, lag_groups, map_prior, standard_series
from pmsym.learned.priors import Hyperparameters
from pmsym.learned.scale import Scale
from pmsym.learned.state import Posterior
from pmsym.readings import CensoredLogNormal, NegativeBinomial, Normal, Poisson

N, SPREAD, RESIDUAL_SD, COUNTING_SD, CUSP_CENTRE = 12, 0.8, 0.5, 0.3, 0.2
#: There are three inputs: two lags of one variable or one lag of two, and a covariate.
INDUCING_POINTS = np.random.default_rng(0).normal(size=(3, 6))
COVARIATE = np.sin(np.arange(N))
#: The prior means of each variable's hyperparameters, with a cusp half of the time. As in a fit,
#: each is likelier to read its own past than the other's.
MEANS = np.array(
    [
        [0.0, 1.0, 0.0, -0.5, 0.8, -0.2, 0.0, 0.0, 0.0, 0.0],
        [0.0, -0.8, 1.0, -0.5, -0.8, 0.8, 0.0, 0.0, 0.0, 0.0],
    ]
)
READINGS = {
    "normal": Normal("auto", 0.0, 1.0),
    "censored": CensoredLogNormal("auto", 1.0, limit=3.0),
    "poisson": Poisson(1.0),
    "negative binomial": NegativeBinomial(1.0, "auto"),
}


def correlations(points, inverse_lengthscales):
    scaled = (points[..., None, :] - INDUCING_POINTS.T) * inverse_lengthscales
    return (1 + np.sum(scaled**2, axis=-1) / 6) ** -3


def draw_map(vector, own, jumps, rng):
    slab, bound, rounding = np.maximum(vector, 0), 1.5 / RESIDUAL_SD, 0.1 * RESIDUAL_SD
    rates = bound * np.tanh(0.35 * np.expm1(slab[1:4]) / bound)
    amplitude = 1.2 * np.expm1(slab[0]) if rates.any() else 0.0
    covariance = correlations(INDUCING_POINTS.T, rates) + 1e-12 * np.eye(6)
    weights = amplitude * np.linalg.solve(np.linalg.cholesky(covariance).T, rng.normal(size=6))
    intercept, slopes = rng.normal(), rng.normal(0, 0.8 * np.tanh(2 * slab[4:7]))
    size = rng.normal(0, 2 * np.tanh(2 * slab[7]))

    def f(v):
        offset = v[own] - CUSP_CENTRE - 0.04 * np.sinh(1.8 * vector[8])
        cusp = np.hypot(offset, rounding) ** (1 / (1 + slab[9]))
        singular = np.tanh(offset / rounding) if jumps else cusp
        return intercept + slopes @ v + size * singular + correlations(v, rates) @ weights

    return f


def noises(kind, log_sigma, log_sd):
    counted = READINGS[kind].discrete
    sd = 0.0 if kind == "poisson" else np.exp(log_sd)
    sd /= np.hypot(1, sd * SPREAD / 0.35) if counted else 1.0
    total_sd = np.hypot(sd, COUNTING_SD) if counted else sd
    return 5e-4 + total_sd * min(0.1 + total_sd / 2, 0.4) + np.exp(log_sigma), sd


def read(kind, x, sd, outlier, rng):
    y = 1.5 + SPREAD * np.where(outlier, 3 * rng.standard_cauchy(N), x)
    if READINGS[kind].discrete:
        means, alpha = np.exp(np.minimum(y, 30)), (sd * SPREAD + 1e-9) ** -2
        return np.where(outlier, np.floor(means), rng.poisson(rng.gamma(alpha, means / alpha)))
    data = np.where(outlier, y, y + SPREAD * sd * rng.normal(size=N))
    if kind == "censored":
        return np.where(data > np.log(3.0), np.exp(np.minimum(data, 30)), 0.0)
    return data


def draw_truth(kinds, jumps, rng):
    """Draw data from the prior, with the unknowns behind them as a chain's state names them."""
    count, lags = len(kinds), 2 // len(kinds)
    vectors = rng.normal(MEANS[:count])
    medians, sds = np.repeat([[0.2, 0.15, 6.0], [1.75, 1.5, 1.0]], [count, count, 1], axis=1)
    log_noises = rng.normal(np.log(medians), sds)
    sigmas, sds = np.transpose(
        [noises(kind, *log_noises[k:-1:count]) for k, kind in enumerate(kinds)]
    )
    nu, correlation = 2 + np.exp(log_noises[-1]), 2 * rng.beta(2, 2) - 1
    matrix = np.array([[1, correlation], [correlation, 1]])[:count, :count].copy()
    maps = [draw_map(vector, k, jumps, rng) for k, vector in enumerate(vectors)]
    root_weights = rng.gamma(nu / 2, 2 / nu, N - lags) ** 0.5
    residuals = sigmas * rng.multivariate_normal(np.zeros(count), matrix, N - lags)
    residuals /= root_weights[:, None]
    x, outliers = rng.normal(0, 1.5, (N, count)), rng.random((N, count)) < 0.002
    for i in range(lags, N):
        inputs = np.append(x[i - lags : i][::-1], COVARIATE[i])
        x[i] = [f(inputs) for f in maps] + residuals[i - lags]
    data = np.column_stack(
        [read(*each, rng) for each in zip(kinds, x.T, sds, outliers.T, strict=True)]
    )
    data[5, 0], outliers[5, 0] = np.nan, False
    log_noises[count:-1][[kind == "poisson" for kind in kinds]] = -np.inf
    return data, {
        "x": x.ravel(),
        "hyperparameters": vectors,
        "log_noises": log_noises,
        "correlations": matrix,
        "root_weights": root_weights,
        "residuals": residuals.T.copy(),
        "inliers": ~outliers.ravel(),
    }


def statistics(x, hyperparameters, log_noises, correlations, root_weights, **others):
    numbers = np.concatenate(
        [hyperparameters, np.maximum(log_noises, -99), correlations[-1, 0]], axis=None
    )
    roughness = np.log(np.mean(np.diff(x) ** 2))
    return [
        *numbers,
        *numbers**2,
        *np.tanh(x[[0, 5, 10, -1]]),
        roughness,
        np.log(root_weights).mean(),
    ]


def posterior_of(scales, data, jumps):
    """The posterior of some data, under a prior that does not depend on them."""
    count = len(scales)
    observations = [scale.observations(z) for scale, z in zip(scales, data.T, strict=True)]
    series = standard_series([observations], 2 // count, COVARIATE[None])
    prior = map_prior(series, [*lag_groups(2), COVARIATE_GROUP])._replace(
        means=MEANS[:count].copy(),
        inducing_points=INDUCING_POINTS,
        residual_sds=np.full(count, RESIDUAL_SD),
        cusp_centres=np.full(count, CUSP_CENTRE),
        jumps=np.full(count, jumps),
    )
    noise_prior = default_noise_prior(scales, data)._replace(
        rounding_sds=np.zeros(count),
        counting_sds=np.array([COUNTING_SD * scale.reading.discrete for scale in scales]),
    )
    return Posterior(series, prior, noise_prior)


def drift(kinds, truths, jumps=False, move=lambda chain: chain.draw(1, 12)):
    """The greatest change in the mean of any statistic, in its standard errors."""
    rng, scales = np.random.default_rng(1), [Scale(READINGS[kind], 1.5, SPREAD) for kind in kinds]
    chain, changes = None, []
    while len(changes) < truths:
        data, truth = draw_truth(kinds, jumps, rng)
        # A choice by the data biases nothing.
        if np.nanmax(np.abs([*map(Scale.standardise, scales, data.T)])) > 15:
            continue
        posterior = posterior_of(scales, data, jumps)
        chain = chain or Chain(posterior, rng)
        before, implied = statistics(**truth), posterior.series.data.implied_states
        chain.posterior = posterior
        chain.state = chain.state._replace(
            **truth, state_means=implied, state_variances=np.full(len(implied), 0.1)
        )
        move(chain)
        changes.append(np.subtract(statistics(**chain.state._asdict()), before))
    errors = stats.sem(changes)
    return np.abs(np.mean(changes, axis=0)[errors > 0] / errors[errors > 0]).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinds", "jumps"),
    [
        *(([kind], False) for kind in READINGS),
        (["normal"], True),
        (["normal", "negative binomial"], False),
    ],
    ids=str,
)
def test_the_chain_keeps_its_posterior(kinds, jumps):
    assert drift(kinds, 1500, jumps) < 4


def misjudge_the_reading(chain):
    chain.posterior.noise_prior.rounding_sds[:] = 0.1
    chain.draw(1, 12)


def accept_every_proposal_of_a_state(chain):
    for _ in range(12):
        chain.state.x[10] += 0.3 * chain.rng.normal()
        chain.draw(1)


@pytest.mark.slow
@pytest.mark.parametrize("move", [misjudge_the_reading, accept_every_proposal_of_a_state])
def test_a_wrong_move_is_caught(move):
    assert drift(["normal"], 1500, move=move) > 4


def give_both_variables_one_prior(chain):
    chain.posterior.map_prior.means[1] = MEANS[0]
    chain.draw(1, 12)


@pytest.mark.slow
def test_a_wrong_prior_of_the_links_is_caught():
    assert drift(["normal", "negative binomial"], 200, move=give_both_variables_one_prior) > 4


@pytest.mark.slow
def test_the_evidence_and_the_slopes_are_those_of_the_dense_process():
    rng, rates = np.random.default_rng(2), np.array([1.0, 0.0, 0.5])
    inputs, targets, roots = rng.normal(size=(3, 9)), rng.normal(size=9), rng.uniform(2, 9, 9)
    shape = Hyperparameters(
        rates, np.array([0, 0.2, 0.6, 0.05]), np.array([1, 0.3, 0.7, 0, 1.5, 2])
    )
    cross, cusp = correlations(inputs.T, rates), np.hypot(inputs[0] - 0.2, 0.05) ** 0.6
    linear = np.vstack([np.ones(9), inputs, cusp]).T * shape.sds[:-1]
    process = 4 * cross @ np.linalg.solve(correlations(INDUCING_POINTS.T, rates), cross.T)
    dense = stats.multivariate_normal(cov=linear @ linear.T + process + np.diag(roots**-2))

    used, points, whitening = kernel(basis.select_inducing_points)(INDUCING_POINTS, rates, 1e-12)
    regressors = regression.Regressors(basis.Basis(points, rates, shape.cusp), used, whitening)
    sums = regression.sufficient_statistics(regressors, inputs, targets * roots, roots)
    log_evidence = regression.posterior(sums, regression.prior_sds(regressors, shape), 1.0)[0]
    alone = stats.norm.logpdf(targets, 0, 1 / roots).sum()
    assert log_evidence + alone == pytest.approx(dense.logpdf(targets))

    coefficients, step = rng.normal(size=11), 1e-6 * rng.normal(size=(3, 9))
    above, below = (
        basis.means_at(regressors.basis, coefficients, inputs + x) for x in (step, -step)
    )
    slopes = basis.features_and_slopes(regressors.basis, coefficients, inputs)[1]
    assert np.sum(slopes * step, axis=0) == pytest.approx((above - below) / 2, rel=1e-5)
