"""The learned map's chain leaves its posterior as it is.

A truth from the prior is a draw from the posterior of its own data. So after some cycles from
there, any statistic must have the same mean as before. The prior is simulated independently.
"""

import numpy as np
import pytest
from scipy import stats

from pmsym.learned import priors, regression
from pmsym.learned.chain import Chain
from pmsym.learned.scale import Scale
from pmsym.readings import CensoredLogNormal, NegativeBinomial, Normal, Poisson

N, LAGS, SPREAD = 12, 2, 0.8
MAX_INVERSE_LENGTHSCALE, COUNTING_SD = 3.0, 0.3
INDUCING_POINTS = np.random.default_rng(0).normal(size=(3, 6))
COVARIATE = np.sin(np.arange(N))
READINGS = {
    "normal": Normal("auto", 0.0, 1.0),
    "censored": CensoredLogNormal("auto", 1.0, limit=3.0),
    "poisson": Poisson(1.0),
    "negative binomial": NegativeBinomial(1.0, "auto"),
}


def correlations(points, inverse_lengthscales):
    scaled = (points[..., None, :] - INDUCING_POINTS.T) * inverse_lengthscales
    return (1 + np.sum(scaled**2, axis=-1) / 6) ** -3


def draw_map(spike_slab, rng):
    slab, bound = np.maximum(spike_slab, 0), MAX_INVERSE_LENGTHSCALE
    inverse_lengthscales = bound * np.tanh(0.35 * np.expm1(slab[1:4]) / bound)
    amplitude = 1.2 * np.expm1(slab[0]) if inverse_lengthscales.any() else 0.0
    covariance = correlations(INDUCING_POINTS.T, inverse_lengthscales) + 1e-12 * np.eye(6)
    weights = amplitude * np.linalg.solve(np.linalg.cholesky(covariance).T, rng.normal(size=6))
    intercept = rng.normal()
    slopes = rng.normal(0, 0.8 * np.tanh(2 * slab[4:]))
    return lambda x: intercept + slopes @ x + correlations(x, inverse_lengthscales) @ weights


def draw_truth(kind, rng):
    """Draw data from the prior, with the unknowns behind them as a chain's state names them."""
    counted = READINGS[kind].discrete
    spike_slab = rng.normal(priors.spike_slab_means(LAGS, 1))
    log_noises = rng.normal(np.log([0.2, 0.15, 6.0]), [1.75, 1.5, 1.0])
    sd = 0.0 if kind == "poisson" else np.exp(log_noises[1])
    if counted:
        sd /= np.hypot(1, sd * SPREAD / 0.35)
    total_sd = np.hypot(sd, COUNTING_SD) if counted else sd
    sigma = 5e-4 + total_sd * min(0.1 + total_sd / 2, 0.4) + np.exp(log_noises[0])
    nu = 2 + np.exp(log_noises[2])
    f = draw_map(spike_slab, rng)
    x = rng.normal(0, 1.5, N)
    root_weights = rng.gamma(nu / 2, 2 / nu, N - LAGS) ** 0.5
    for i in range(LAGS, N):
        mean = f(np.array([x[i - 1], x[i - 2], COVARIATE[i]]))
        x[i] = mean + sigma * rng.normal() / root_weights[i - LAGS]
    outlier = rng.random(N) < 0.002
    y = 1.5 + SPREAD * np.where(outlier, 3 * rng.standard_cauchy(N), x)
    if counted:
        means, alpha = np.exp(np.minimum(y, 30)), (sd * SPREAD + 1e-9) ** -2
        data = np.where(outlier, np.floor(means), rng.poisson(rng.gamma(alpha, means / alpha)))
    else:
        data = np.where(outlier, y, y + SPREAD * sd * rng.normal(size=N))
    if kind == "censored":
        data = np.where(data > np.log(3.0), np.exp(np.minimum(data, 30)), 0.0)
    data[5] = np.nan
    return data, dict(x=x, spike_slab=spike_slab, log_noises=log_noises, root_weights=root_weights)


def statistics(x, spike_slab, log_noises, root_weights, **tuning):
    roughness = np.log(np.mean(np.diff(x) ** 2))
    moments = [*spike_slab, *spike_slab**2, *log_noises, *log_noises**2]
    return [*moments, *np.tanh(x[[0, 5, -1]]), roughness, np.log(root_weights).mean()]


def drift(kind, count, spoil=lambda series: series):
    """The greatest change in the mean of any statistic, in its standard errors."""
    rng, scale = np.random.default_rng(1), Scale(READINGS[kind], 1.5, SPREAD)
    chain, changes = None, []
    while len(changes) < count:
        data, truth = draw_truth(kind, rng)
        if np.nanmax(np.abs(scale.standardise(data))) > 15:  # A choice by the data biases nothing.
            continue
        series = scale.series(data, LAGS, COVARIATE[None])._replace(
            inducing_points=INDUCING_POINTS,
            max_inverse_lengthscale=MAX_INVERSE_LENGTHSCALE,
            rounding_sd=0.0,
            counting_sd=COUNTING_SD if scale.reading.discrete else 0.0,
        )
        series = spoil(series)
        chain = chain or Chain(series, rng)
        before = statistics(**truth)
        chain.series = series
        chain.state = chain.state._replace(
            **truth,
            state_means=series.implied_states,
            state_variances=np.full(N, 0.1),
            inlier_probabilities=np.ones(N),
        )
        chain.run(1, 12)
        changes.append(np.subtract(statistics(**chain.state._asdict()), before))
    errors = stats.sem(changes)
    return np.abs(np.mean(changes, axis=0)[errors > 0] / errors[errors > 0]).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", READINGS)
def test_the_chain_keeps_its_posterior(kind):
    assert drift(kind, 1500) < 4


@pytest.mark.slow
def test_a_chain_that_misjudges_the_reading_is_caught():
    assert drift("normal", 1500, lambda series: series._replace(rounding_sd=0.1)) > 4


@pytest.mark.slow
def test_the_evidence_and_its_gradient_are_those_of_the_dense_process():
    from pmsym._compat.jit import kernel

    rng, inverse_lengthscales = np.random.default_rng(2), np.array([1.0, 0.0, 0.5])
    inputs, targets = rng.normal(size=(3, 9)), rng.normal(size=9)
    root_weights, slope_sds = rng.uniform(0.5, 2, 9), np.array([0.3, 0.7, 0.0])

    def dense(inputs, targets):
        cross = correlations(inputs.T, inverse_lengthscales)
        among_points = correlations(INDUCING_POINTS.T, inverse_lengthscales)
        linear = 1 + (inputs.T * slope_sds**2) @ inputs
        nonlinear = 4 * cross @ np.linalg.solve(among_points, cross.T)
        law = stats.multivariate_normal(cov=linear + nonlinear + np.diag((0.2 / root_weights) ** 2))
        return law.logpdf(targets) + 4.5 * np.log(2 * np.pi) - np.log(root_weights).sum()

    basis = kernel(regression.make_basis)(INDUCING_POINTS, inverse_lengthscales, 1e-12)
    sds = regression.prior_sds(basis, 2.0, slope_sds)
    log_evidence, by_inputs, by_targets = kernel(regression.evidence_gradient)(
        basis, sds, 0.2, inputs, targets * root_weights, root_weights
    )
    input_step, target_step = 1e-6 * rng.normal(size=(3, 9)), 1e-6 * rng.normal(size=9)
    above = dense(inputs + input_step, targets + target_step)
    below = dense(inputs - input_step, targets - target_step)
    assert log_evidence == pytest.approx(dense(inputs, targets))
    change = np.sum(by_inputs * input_step) + by_targets @ target_step
    assert change == pytest.approx((above - below) / 2, rel=1e-5)
