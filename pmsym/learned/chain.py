"""One Markov chain of a learned map: its start, its tuning and its draws.

`pmsym.estimate` and the step method of `pymc.sample` both run this chain. It is a partially
collapsed Gibbs sampler, and one *cycle* makes these updates in turn:

1. each variable's hyperparameters with its map integrated out, and then that map (`collapsed`);
2. all the states and the maps together (`hamiltonian`);
3. the two variances, carrying the states along (`noncentred`);
4. single states, each noise parameter, the weights and the outliers (`conditional`).
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pmsym._common import Booleans, Floats
from pmsym._compat.jit import allocating, kernel
from pmsym._compat.references import by_reference
from pmsym.learned import collapsed, conditional, hamiltonian, noncentred, priors
from pmsym.learned.basis import Basis, means_at
from pmsym.learned.noises import tabulated
from pmsym.learned.standard import MISSING, StandardSeries
from pmsym.learned.state import ChainState, MapDraw, Posterior, copy_into, present_noises

#: The cycles of the regression from which a chain starts. The second half of them is kept.
_REGRESSION_CYCLES = 60
#: The fewest transitions that will do for that regression.
_LEAST_REGRESSED = 6
#: The most states of one gap that start at a prediction.
_PREDICTED = 5
#: With fewer transitions the split of the noise mixes slowest of all, and gets a second turn.
_SHORT = 100
#: The rate of adaptation in each quarter of the tuning.
ADAPTATION_RATES = (0.15, 0.1, 0.05, 0.025)


class Record(NamedTuple):
    """Draws on the standardised scale. The first axis runs over the draws."""

    #: The hidden states, shape (draws, N).
    x: Floats
    #: Shape (draws, D, 2G + 4).
    hyperparameters: Floats
    #: Each channel's σ and its reading's sd, shape (draws, channels), and ν, shape (draws,).
    sigma: Floats
    sd: Floats
    nu: Floats
    #: Shape (draws, D, D).
    correlations: Floats
    #: The log density of all the transitions, shape (draws,).
    log_transitions: Floats
    #: Shape (draws, D, d).
    inverse_lengthscales: Floats
    #: Each cusp's input, location, power and rounding, shape (draws, D, 4).
    cusps: Floats
    #: The intercept, the slopes, the cusp's coefficient and each candidate inducing point's, shape
    #: (draws, D, d + 2 + M). An inducing point that a draw does not use has 0.
    coefficients: Floats


@allocating
def _write_draw(
    posterior: Posterior, state: ChainState, maps: list[MapDraw], record: Record, row: int
) -> None:
    """Copy the chain's position into a row of a record."""
    noises = present_noises(posterior, state)
    copy_into(record.x[row], state.x)
    copy_into(record.sigma[row], noises.sigmas)
    copy_into(record.sd[row], noises.sds)
    record.nu[row] = noises.nu
    for k in range(len(maps)):
        basis, used = maps[k].regressors.basis, maps[k].regressors.used
        copy_into(record.hyperparameters[row, k], state.hyperparameters[k])
        copy_into(record.correlations[row, k], state.correlations[k])
        copy_into(record.inverse_lengthscales[row, k], basis.inverse_lengthscales)
        copy_into(record.cusps[row, k], basis.cusp)
        linear = len(basis.inverse_lengthscales) + 2
        for j in range(len(maps[k].coefficients)):
            column = j if j < linear else linear + used[j - linear]
            record.coefficients[row, k, column] = maps[k].coefficients[j]


@allocating
def _tune_moments(posterior: Posterior, state: ChainState, rate: float) -> None:
    """Update the running moments of the states and of σ, by stochastic approximation."""
    for i in range(len(state.x)):
        deviation = state.x[i] - state.state_means[i]
        state.state_variances[i] += rate * (deviation**2 - state.state_variances[i])
        state.state_means[i] += rate * deviation
    sigmas = present_noises(posterior, state).sigmas
    for channel in range(len(sigmas)):
        state.log_sigmas[channel] += rate * (math.log(sigmas[channel]) - state.log_sigmas[channel])


@kernel
def _run(
    given_posterior: Posterior,
    given_state: ChainState,
    states_move: bool,
    cycles: int,
    rate: float,
    record: Record,
    outlier_sums: Floats,
    rng: Generator,
) -> None:
    """Fill a record, with `cycles` cycles from one draw to the next."""
    posterior, state = by_reference(given_posterior), by_reference(given_state)
    for cycle in range(len(record.x) * cycles):
        maps = []
        for k in range(posterior.series.variables):
            maps.append(collapsed.update_map(posterior, state, k, rng))
        if states_move:
            hamiltonian.update_states_and_maps(posterior, state, maps, rate, rng)
            for _ in range(1 + (len(state.root_weights) < _SHORT)):
                noncentred.update_variances(posterior, state, maps, rng)
            conditional.update_states(posterior, state, maps, rng)
        log_density, inliers = conditional.update_noises(posterior, state, states_move, rng)
        for i in range(len(inliers)):
            outlier_sums[i] += 1.0 - inliers[i]
        if rate:
            _tune_moments(posterior, state, rate)
        if (cycle + 1) % cycles == 0:
            _write_draw(posterior, state, maps, record, cycle // cycles)
            record.log_transitions[cycle // cycles] = log_density


class Chain:
    """One chain. It starts from a regression that takes the data for the states.

    If `nonlinear_lags` is given, the Gaussian processes may use only that many groups of lags until
    the first quarter of the tuning ends.
    """

    def __init__(
        self, posterior: Posterior, rng: Generator, nonlinear_lags: int | None = None
    ) -> None:
        self.rng = rng
        series, prior = posterior.series, posterior.map_prior
        lagged = series.lags * series.variables
        allowed = prior.groups[: min((nonlinear_lags or series.lags) * series.variables, lagged)]
        barred = np.setdiff1d(prior.groups[:lagged], allowed)
        #: The posterior that is sampled, and the one with the barred lags, where tuning starts.
        self.posterior = posterior
        means = prior.means.copy()
        means[:, 1 + barred] = priors.EXCLUDED
        self.restricted = posterior._replace(map_prior=prior._replace(means=means))

        vectors = means + 0.5 * rng.standard_normal(means.shape)
        # Start with the Gaussian process and any cusp switched on: the chain turns them off more
        # easily than on.
        vectors[:, -3] = np.where(means[:, -3] > priors.EXCLUDED, 0.5, priors.EXCLUDED)
        vectors[:, -2] = 0.0
        on = [0, *(1 + np.unique(allowed))]
        vectors[:, on] = rng.uniform(0.5, 1.5, (series.variables, len(on)))
        self.state = _first_state(posterior, vectors)
        #: The sum over the drawing cycles so far of each datum's probability of being an outlier.
        self.outlier_sums = np.zeros(len(self.state.x))
        self.cycles_drawn = 0

        regression = _as_regression(self.restricted)
        log_noises = self.state.log_noises
        regressed = regression.series.has_transition
        self.state = self.state._replace(
            log_noises=_middle(regression), root_weights=regressed.astype(float)
        )
        self._run(regression, 1, _REGRESSION_CYCLES // 2, states_move=False)
        #: Draws of the regression of each datum on the last ones.
        self.regression = self._run(regression, _REGRESSION_CYCLES // 2, 1, states_move=False)
        self.state = self.state._replace(log_noises=log_noises)
        self.state.root_weights[series.has_transition & ~regressed] = 1.0
        self._start_noises(self.regression.sigma[-1])
        self._start_gaps()

    def _start_gaps(self) -> None:
        """Start the first states of each gap at the regression's prediction, and add noise to all.

        In chaos, a line across a gap can be so far from any orbit that no single state can move.
        And with no noise, many such states would pull σ down to where the data are all outliers.
        """
        series, x, draws = self.posterior.series, self.state.x, self.regression
        variables, missing = series.variables, series.data.kinds == MISSING
        points = np.ascontiguousarray(self.posterior.map_prior.inducing_points.T)
        for i in np.flatnonzero(missing & (series.initial_precisions == 0)):
            step, k = divmod(i, variables)
            if missing[k : i + 1 : variables][-_PREDICTED - 1 :].all():
                continue
            past = x.reshape(-1, variables)[step - series.lags : step][::-1]
            inputs = np.append(past, series.covariates[:, step])[:, None]
            basis = Basis(points, draws.inverse_lengthscales[-1, k], draws.cusps[-1, k])
            mean = means_at(basis, draws.coefficients[-1, k], inputs).item()
            x[i] = self.state.state_means[i] = np.clip(mean, x.min(), x.max())
        x[missing] += self.rng.normal(0.0, draws.sigma[-1, series.channels[missing]])

    def _start_noises(self, residual_sds: Floats) -> None:
        """Start σ and the reading's sd each at a random part of the regression's residual sd."""
        prior, log_noises = self.posterior.noise_prior, self.state.log_noises
        for parameters in (prior.sigma_parameters, prior.sd_parameters):
            for k, residual_sd in zip(parameters, residual_sds, strict=True):
                # A user's prior may all but rule that out, so stay where it has some weight.
                log_densities = prior.log_densities[k]
                likely = prior.grids[k, log_densities > log_densities.max() - 20.0]
                wanted = math.log(residual_sd * self.rng.uniform(0.3, 0.8))
                log_noises[k] = np.clip(wanted, likely[0], likely[-2])
        self.state.log_sigmas[:] = np.log(0.5 * residual_sds)
        if math.isinf(log_noises[prior.nu_parameter]):
            self.state.root_weights[:] = self.posterior.series.has_transition

    def tune(self, cycles: int, quarter: int) -> Record:
        """Run some cycles of the given quarter of the tuning, from 0, and record the last."""
        posterior = self.posterior if quarter else self.restricted
        return self._run(posterior, 1, cycles, ADAPTATION_RATES[quarter])

    def draw(self, draws: int, cycles: int = 1) -> Record:
        """Take further draws, with `cycles` cycles from one to the next."""
        self.cycles_drawn += draws * cycles
        return self._run(self.posterior, draws, cycles, sums=self.outlier_sums)

    def forget_outliers(self) -> None:
        """Begin the sums of the outliers' probabilities anew."""
        self.outlier_sums[:], self.cycles_drawn = 0.0, 0

    def restart_from(self, other: "Chain") -> None:
        """Take over another chain's position and tuning."""
        self.state = copy.deepcopy(other.state)

    def _run(
        self,
        posterior: Posterior,
        draws: int,
        cycles: int,
        rate: float = 0.0,
        states_move: bool = True,
        sums: Floats | None = None,
    ) -> Record:
        state, (d, candidates) = self.state, posterior.map_prior.inducing_points.shape
        variables, channels = posterior.series.variables, len(state.log_sigmas)
        record = Record(
            x=np.zeros((draws, len(state.x))),
            hyperparameters=np.zeros((draws, *state.hyperparameters.shape)),
            sigma=np.zeros((draws, channels)),
            sd=np.zeros((draws, channels)),
            nu=np.zeros(draws),
            correlations=np.zeros((draws, variables, variables)),
            log_transitions=np.zeros(draws),
            inverse_lengthscales=np.zeros((draws, variables, d)),
            cusps=np.zeros((draws, variables, 4)),
            coefficients=np.zeros((draws, variables, d + 2 + candidates)),
        )
        sums = np.zeros(len(state.x)) if sums is None else sums
        _run(posterior, state, states_move, cycles, rate, record, sums, self.rng)
        return record


def _middle(posterior: Posterior) -> Floats:
    """The logarithm of each noise parameter at the middle of its grid, which is its median."""
    grids = posterior.noise_prior.grids
    return grids[:, grids.shape[1] // 2].copy()


def _first_state(posterior: Posterior, hyperparameters: Floats) -> ChainState:
    series = posterior.series
    implied, variables = series.data.implied_states, series.variables
    slopes = variables, series.lags * variables, len(series.has_transition)
    return ChainState(
        x=np.clip(implied, -6.0, 6.0),
        hyperparameters=hyperparameters,
        residuals=np.zeros((variables, len(series.has_transition))),
        log_noises=_middle(posterior),
        correlations=np.eye(variables),
        root_weights=series.has_transition.astype(float),
        inliers=np.ones(len(implied), dtype=bool),
        state_means=np.clip(implied, -6.0, 6.0),
        state_variances=np.full(len(implied), 0.01),
        squared_slopes=np.ones(slopes) / variables,
        slope_variances=np.full(slopes, 0.1 / slopes[1]),
        log_sigmas=np.zeros(len(posterior.noise_prior.spreads)),
        log_step_sizes=np.full(2, math.log(len(implied) ** -0.25)),
    )


def _regressed(series: StandardSeries) -> Booleans:
    """The transitions that a regression takes: if they are enough, those that end in data.

    A gap holds a straight line, which a regression would take for steps with no noise.
    """
    observed = (series.data.kinds != MISSING).reshape(-1, series.variables)[series.lags :]
    for ends_in_data in (observed.all(axis=1), observed.any(axis=1)):
        if np.sum(chosen := series.has_transition & ends_in_data) >= _LEAST_REGRESSED:
            return chosen
    return series.has_transition


def _as_regression(posterior: Posterior) -> Posterior:
    """The same maps for exact data, with one σ for each variable under the default prior."""
    prior, variables = posterior.noise_prior, posterior.series.variables
    settings: list[Any] = [*[priors.SIGMA_PRIOR] * variables, 1e-6, priors.NU_PRIOR]
    grids, log_densities = np.array([tabulated(x) for x in settings]).swapaxes(0, 1)
    channels = np.arange(len(prior.spreads))
    noise_prior = prior._replace(
        sigma_parameters=channels % variables,
        sd_parameters=np.full_like(channels, variables),
        nu_parameter=variables + 1,
        free=np.arange(variables + 2) != variables,
        grids=np.ascontiguousarray(grids),
        log_densities=np.ascontiguousarray(log_densities),
        limited=True,
    )
    series = posterior.series._replace(has_transition=_regressed(posterior.series))
    return posterior._replace(series=series, noise_prior=noise_prior)
