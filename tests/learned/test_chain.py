"""The learned map's chain leaves its posterior as it is.

A truth from the prior is a draw from the posterior of its own data. So after some cycles from
there, any figure must have the same mean as before. The prior is simulated apart from the package.
"""

import numpy as np
import pytest
from scipy import stats

from pmsym.learned import priors, regression
from pmsym.learned.chain import Chain
from pmsym.learned.scale import Scale
from pmsym.readings import CensoredLogNormal, NegativeBinomial, Normal, Poisson

N, LAGS, SHARPEST, SPREAD, COUNTING = 12, 2, 3.0, 0.8, 0.3
KNOTS = np.random.default_rng(0).normal(size=(3, 6))
COVARIATE = np.sin(np.arange(N))
READINGS = {
    "normal": Normal("auto", 0.0, 1.0),
    "censored": CensoredLogNormal("auto", 1.0, limit=3.0),
    "poisson": Poisson(1.0),
    "negative binomial": NegativeBinomial(1.0, "auto"),
}


def correlations(points, rates):
    return (1 + np.sum(((points[..., None, :] - KNOTS.T) * rates) ** 2, axis=-1) / 6) ** -3


def draw_map(gates, rng):
    wide = np.maximum(gates, 0)
    rates = SHARPEST * np.tanh(0.35 * np.expm1(wide[1:4]) / SHARPEST)
    lower = np.linalg.cholesky(correlations(KNOTS.T, rates) + 1e-12 * np.eye(6))
    heights = 1.2 * np.expm1(wide[0]) * rates.any() * np.linalg.solve(lower.T, rng.normal(size=6))
    level, slopes = rng.normal(), rng.normal(0, 0.8 * np.tanh(2 * wide[4:]))
    return lambda x: level + slopes @ x + correlations(x, rates) @ heights


def draw_truth(kind, rng):
    gates = rng.normal(priors.gate_means(LAGS, 1))
    logs, counted = rng.normal(np.log([0.2, 0.15, 6.0]), [1.75, 1.5, 1.0]), READINGS[kind].discrete
    sd = np.exp(logs[1]) * (kind != "poisson")
    sd /= np.hypot(1, counted * sd * SPREAD / 0.35)
    blur, nu = np.hypot(sd, COUNTING * counted), 2 + np.exp(logs[2])
    sigma = 5e-4 + blur * min(0.1 + blur / 2, 0.4) + np.exp(logs[0])
    f, x, roots = (
        draw_map(gates, rng),
        rng.normal(0, 1.5, N),
        rng.gamma(nu / 2, 2 / nu, N - LAGS) ** 0.5,
    )
    for i in range(LAGS, N):
        x[i] = (
            f(np.array([x[i - 1], x[i - 2], COVARIATE[i]])) + sigma * rng.normal() / roots[i - LAGS]
        )
    y = 1.5 + SPREAD * np.where(rng.random(N) < 0.002, 3 * rng.standard_cauchy(N), x)
    wild = y != 1.5 + SPREAD * x
    if counted:
        means, alpha = np.exp(np.minimum(y, 30)), (sd * SPREAD + 1e-9) ** -2
        data = np.where(wild, np.floor(means), rng.poisson(rng.gamma(alpha, means / alpha)))
    else:
        data = y + ~wild * SPREAD * sd * rng.normal(size=N)
    if kind == "censored":
        data = np.exp(np.minimum(data, 30)) * (data > np.log(3.0))
    data[5] = np.nan
    return data, (x, gates, logs, roots)


def figures(x, gates, logs, roots):
    rough = np.log(np.mean(np.diff(x) ** 2))
    return [
        *gates,
        *gates**2,
        *logs,
        *logs**2,
        *np.tanh(x[[0, 5, -1]]),
        rough,
        np.log(roots).mean(),
    ]


def drift(kind, count, spoil=lambda series: series):
    """Give the greatest change of a figure's mean, in its standard errors."""
    rng, scale, changes = np.random.default_rng(1), Scale(READINGS[kind], 1.5, SPREAD), []
    chain = None
    while len(changes) < count:
        data, truth = draw_truth(kind, rng)
        if np.nanmax(np.abs(scale.standard(data))) > 15:  # A choice by the data biases nothing.
            continue
        own = {"knots": KNOTS, "sharpest": SHARPEST, "rounding": 0.0}
        own["counting"] = COUNTING * scale.reading.discrete
        series = spoil(scale.series(data, LAGS, COVARIATE[None])._replace(**own))
        chain = chain or Chain(series, rng)
        start = dict(zip(("x", "gates", "noises", "roots"), map(np.copy, truth), strict=True))
        usual = np.array([series.guides, np.full(N, 0.1), np.ones(N)])
        chain.series, chain.state = series, chain.state._replace(**start, usual=usual)
        chain.run(1, 12)
        changes.append(np.subtract(figures(*chain.state[:4]), figures(*truth)))
    errors = stats.sem(changes)
    return np.abs(np.mean(changes, axis=0)[errors > 0] / errors[errors > 0]).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", READINGS)
def test_the_chain_keeps_its_posterior(kind):
    assert drift(kind, 1500) < 4


@pytest.mark.slow
def test_a_chain_that_misjudges_the_reading_is_caught():
    assert drift("normal", 1500, lambda series: series._replace(rounding=0.1)) > 4


@pytest.mark.slow
def test_the_evidence_and_its_gradient_are_those_of_the_dense_process():
    from pmsym._compat.jit import kernel

    rng, rates = np.random.default_rng(2), np.array([1.0, 0.0, 0.5])
    inputs, targets, roots = rng.normal(size=(3, 9)), rng.normal(size=9), rng.uniform(0.5, 2, 9)
    slopes = np.array([0.3, 0.7, 0.0])

    def dense(inputs, targets):
        crossed, line = correlations(inputs.T, rates), 1 + (inputs.T * slopes**2) @ inputs
        bumps = 4 * crossed @ np.linalg.solve(correlations(KNOTS.T, rates), crossed.T)
        law = stats.multivariate_normal(cov=line + bumps + np.diag((0.2 / roots) ** 2))
        return law.logpdf(targets) + 4.5 * np.log(2 * np.pi) - np.log(roots).sum()

    basis = kernel(regression.make_basis)(KNOTS, rates, 1e-12)
    sds = regression.prior_sds(basis, 2.0, slopes)
    found = kernel(regression.evidence_gradient)(basis, sds, 0.2, inputs, targets * roots, roots)
    push, pull = 1e-6 * rng.normal(size=(3, 9)), 1e-6 * rng.normal(size=9)
    change = dense(inputs + push, targets + pull) - dense(inputs - push, targets - pull)
    assert found[0] == pytest.approx(dense(inputs, targets))
    assert np.sum(found[1] * push) + found[2] @ pull == pytest.approx(change / 2, rel=1e-5)
