"""One Markov chain of a learned map: its start, its tuning and its draws.

The chain is a partially collapsed Gibbs sampler. One *cycle* makes these updates in turn:

1. the spike-and-slab variables and σ, and then all the states, with the map integrated out, and a
   draw of the map (`collapsed`);
2. the two variances, carrying the states along (`noncentred`);
3. each state, each noise parameter and the weights, with the map held (`conditional`).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, kernel
from pmsym.learned import collapsed, conditional, noncentred, priors
from pmsym.learned.standard import StandardSeries, log_normalisers, log_observation, noises_of
from pmsym.learned.state import ChainState, MapDraw, slopes_along

#: The phases of a chain. While `REGRESSING` it takes the data for the states, and holds them.
REGRESSING, TUNING, DRAWING = range(3)
#: The cycles of that phase, of which the second half is kept.
_REGRESSION_CYCLES = 80
#: The single-site sweeps, and the non-centred updates, in one cycle.
_SWEEPS = 2
_NONCENTRED_UPDATES = 3
#: The acceptance rate of Hamiltonian Monte Carlo to which its step size is tuned.
_TARGET_ACCEPTANCE = 0.75
#: A prior mean that keeps a spike-and-slab variable in its spike.
_EXCLUDED = -10.0


class Record(NamedTuple):
    """Draws on the standardised scale. The first axis runs over the draws."""

    #: The hidden states, shape (draws, n).
    x: Floats
    #: Shape (draws, 1 + 2d).
    spike_slab: Floats
    #: The scale of the dynamic noise, the reading's sd, and ν, each of shape (draws,).
    sigma: Floats
    sd: Floats
    nu: Floats
    #: The log density of all the transitions, shape (draws,).
    log_transitions: Floats
    #: Shape (draws, d).
    inverse_lengthscales: Floats
    #: The intercept, the slopes, and each inducing point's coefficient, shape (draws, 1 + d + m).
    #: An inducing point that a draw does not use has 0.
    coefficients: Floats
    #: The probability that each datum is an outlier, shape (draws, n).
    outlier_probabilities: Floats


@allocating
def _adapt(
    series: StandardSeries, state: ChainState, map: MapDraw, acceptance: float, rate: float
) -> None:
    """Update the step size and the running moments, by stochastic approximation at a given rate."""
    nonlinear = len(map.basis.used) > 0
    state.log_step_sizes[int(nonlinear)] += 4.0 * rate * (acceptance - _TARGET_ACCEPTANCE)
    sd = noises_of(series, state.log_noises)[1]
    normalisers = log_normalisers(series, sd)
    for i, x in enumerate(state.x):
        deviation = x - state.state_means[i]
        state.state_variances[i] += rate * (deviation**2 - state.state_variances[i])
        state.state_means[i] += rate * deviation
        inlier = 1.0 - log_observation(series, i, x, sd, normalisers[i])[2]
        state.inlier_probabilities[i] += rate * (inlier - state.inlier_probabilities[i])
    slopes = slopes_along(series, map, state.x)
    for j in range(series.lags):
        for t in range(len(state.root_weights)):
            state.squared_slopes[j, t] += rate * (slopes[j, t] ** 2 - state.squared_slopes[j, t])


@allocating
def _write_draw(
    series: StandardSeries, state: ChainState, map: MapDraw, record: Record, k: int
) -> None:
    """Copy the chain's position into row k of a record."""
    sigma, sd, nu = noises_of(series, state.log_noises)
    record.sigma[k] = sigma
    record.sd[k] = sd
    record.nu[k] = nu
    normalisers = log_normalisers(series, sd)
    for i in range(len(state.x)):
        record.x[k, i] = state.x[i]
        record.outlier_probabilities[k, i] = log_observation(
            series, i, state.x[i], sd, normalisers[i]
        )[2]
    for j in range(len(state.spike_slab)):
        record.spike_slab[k, j] = state.spike_slab[j]
    d = len(map.basis.inverse_lengthscales)
    for j in range(d):
        record.inverse_lengthscales[k, j] = map.basis.inverse_lengthscales[j]
    for j in range(len(map.coefficients)):
        column = j if j <= d else 1 + d + map.basis.used[j - 1 - d]
        record.coefficients[k, column] = map.coefficients[j]


@kernel
def _run(
    series: StandardSeries,
    prior_means: Floats,
    state: ChainState,
    phase: int,
    cycles: int,
    rate: float,
    record: Record,
    rng: Generator,
) -> None:
    """Fill a record, with `cycles` cycles from one draw to the next."""
    states_move = phase != REGRESSING
    sweeps = _SWEEPS if states_move else 0
    for cycle in range(len(record.x) * cycles):
        basis = collapsed.update_hyperparameters(series, prior_means, state, rng)
        acceptance = _TARGET_ACCEPTANCE
        if states_move:
            acceptance = collapsed.update_states(series, state, basis, rng)
        map = collapsed.draw_map(series, state, basis, rng)
        if states_move:
            noncentred.update_variances(series, state, map, _NONCENTRED_UPDATES, rng)
        log_transitions = conditional.update_given_map(series, state, map, sweeps, rng)
        if phase != DRAWING:
            _adapt(series, state, map, acceptance, rate)
        if (cycle + 1) % cycles == 0:
            _write_draw(series, state, map, record, cycle // cycles)
            record.log_transitions[cycle // cycles] = log_transitions


class Chain:
    """One chain. It starts from a regression that takes the data for the states.

    If `nonlinear_lags` is given, the Gaussian process may use only that many lags until
    `restore_prior` is called.
    """

    def __init__(
        self, series: StandardSeries, rng: Generator, nonlinear_lags: int | None = None
    ) -> None:
        self.series = series
        self.rng = rng
        self.restore_prior()
        lags, n = series.lags, len(series.data)
        allowed = nonlinear_lags or lags
        spike_slab = self.prior_means + 0.5 * rng.standard_normal(len(self.prior_means))
        # Start with the Gaussian process switched on: the chain turns it off more easily than on.
        spike_slab[: 1 + allowed] = rng.uniform(0.5, 1.5, 1 + allowed)
        spike_slab[1 + allowed : 1 + lags] = _EXCLUDED
        self.prior_means[1 + allowed : 1 + lags] = _EXCLUDED
        self.state = ChainState(
            x=np.clip(series.implied_states, -6.0, 6.0),
            spike_slab=spike_slab,
            log_noises=np.log([0.3, 1e-6, 3.0]),
            root_weights=np.ones(n - lags),
            squared_slopes=np.ones((lags, n - lags)),
            log_step_sizes=np.full(2, math.log(0.7 * n**-0.25)),
            state_means=series.implied_states.copy(),
            state_variances=np.full(n, 0.01),
            inlier_probabilities=np.ones(n),
        )
        self.run(_REGRESSION_CYCLES // 2, phase=REGRESSING, rate=0.1)
        #: Draws of the regression of each datum on the last ones.
        self.regression = self.run(_REGRESSION_CYCLES // 2, phase=REGRESSING, rate=0.1)
        # σ and the reading's sd each start at a random part of the regression's residual sd.
        residual_sd = self.regression.sigma[-1]
        self.state.log_noises[:2] = np.log(residual_sd * rng.uniform(0.3, 0.8, 2))

    def tune(self, cycles: int, rate: float) -> None:
        """Run some cycles of adaptation. Each has the weight `rate` in the running means."""
        self.run(1, cycles, TUNING, rate)

    def restart_from(self, other: "Chain") -> None:
        """Take over another chain's position and tuning."""
        self.state = ChainState(*map(np.copy, other.state))

    def restore_prior(self) -> None:
        """Let the Gaussian process use every lag, as it must before any draw is kept."""
        self.prior_means = priors.spike_slab_means(self.series.lags, len(self.series.covariates))

    def run(self, draws: int, cycles: int = 1, phase: int = DRAWING, rate: float = 0.0) -> Record:
        """Take further draws, with `cycles` cycles from one to the next."""
        d, m = self.series.inducing_points.shape
        n = len(self.state.x)
        record = Record(
            x=np.zeros((draws, n)),
            spike_slab=np.zeros((draws, 1 + 2 * d)),
            sigma=np.zeros(draws),
            sd=np.zeros(draws),
            nu=np.zeros(draws),
            log_transitions=np.zeros(draws),
            inverse_lengthscales=np.zeros((draws, d)),
            coefficients=np.zeros((draws, 1 + d + m)),
            outlier_probabilities=np.zeros((draws, n)),
        )
        _run(self.series, self.prior_means, self.state, phase, cycles, rate, record, self.rng)
        return record


def with_resolution(series: StandardSeries) -> StandardSeries:
    """Set the bound on the inverse lengthscales, and the basis's tolerance, from the data's noise.

    The noise is the residual sd of a regression of each datum on the last ones, whatever the seed.
    """
    residual_sd = np.median(Chain(series, np.random.default_rng(0)).regression.sigma)
    return series._replace(
        tolerance=float(np.clip((residual_sd / 300) ** 2, 1e-10, 1e-6)),
        max_inverse_lengthscale=float(priors.RESOLUTION / residual_sd),
    )
