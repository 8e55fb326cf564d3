"""Adaptive independence Metropolis-Hastings: tune the proposal, run chains, and judge the run.

R-hat and the ESS see only where the chains went. A region that the proposal q hardly covers, such
as a thin arm or the bend of a ridge, is missed by all chains alike, and they agree. What shows of
it is its rim, where the importance weights w = p/q begin to climb. So the neighbourhood of the
heaviest proposals is explored after each run. The enlarged importance sample then estimates the
*uncovered mass*: the posterior probability of the points whose weight is so high, for the length
of the run, that the chains visit them too seldom to measure them.

A run that leaves too much uncovered counts as tuning. Its draws are dropped, since pooling them
with later ones would keep a part of their bias. So are those of a run that has not converged
because a chain stuck at an uncovered point, which would spoil the ESS of the pool.
"""

import logging
import math
from collections.abc import Callable

import numpy as np

from pmsym._common import Floats, Notice, counted
from pmsym.samplers.marginal.importance import Sample, normalised
from pmsym.samplers.marginal.independence import Proposal, Run, run_chains
from pmsym.samplers.marginal.mixture import Mixture

#: The rounds of importance sampling into which the tuning draws are divided.
_TUNING_ROUNDS = 8
#: A weight of over this multiple of the mean is explored, in at most so many rounds after a run.
_SUSPECT_WEIGHT, _EXPLORING_ROUNDS = 5.0, 12
#: A chain stays at a point for about as many draws as its weight is times the mean. The point is
#: uncovered if one such stay would fill this share of all the draws.
_LONGEST_STAY = 0.01
#: A run may leave this much mass uncovered. At an ESS of 400, the mass below the median has a
#: Monte Carlo standard error of 0.025.
_MOST_UNCOVERED = 0.02
#: How often the draws may be dropped and the proposal tuned again.
_MOST_RESTARTS = 3
_log = logging.getLogger("pmsym")

POORLY_COVERED = Notice(
    code="not-converged",
    message="Do not rely on these figures: R-hat and ESS pass, but the sampler's proposal hardly "
    "covers a part of the posterior, so all the chains may have missed it. Raise draws and tune "
    "(--draws, --tune).",
)


def sample_posterior(
    sample: Sample,
    rng: np.random.Generator,
    *,
    chains: int,
    draws: int,
    tune: int,
    most_runs: int,
    has_converged: Callable[[Floats], bool],
) -> tuple[Run, list[Notice]]:
    """Draw from the density of an importance `sample`, which is extended in place.

    The chains make `draws` draws at a time, and keep up to `most_runs` such runs, until
    `has_converged` accepts every unknown's draws, of shape (chains, draws so far). Returns the
    pooled run, and a warning if it has a fault that `has_converged` does not show.
    """
    starts = _tune(sample, chains, tune, rng)
    runs: list[Run] = []
    mixtures: list[Mixture] = []
    restarts = 0
    while True:
        round_number = f", round {len(runs) + 1}" if runs else ""
        _log.info(f"Drawing from the posterior{round_number}")
        proposal = Proposal.fitted_to(sample)
        runs.append(run_chains(sample.density, proposal, starts, draws, rng))
        mixtures.append(proposal.mixture)
        runs[-1].add_to(sample, proposal.mixture)
        sample.explore(_SUSPECT_WEIGHT, _EXPLORING_ROUNDS, rng)

        pooled = Run(*map(np.hstack, zip(*runs, strict=True)))
        converged = all(map(has_converged, np.moveaxis(pooled.xs, -1, 0)))
        by_run, by_sample = _uncovered_masses(pooled, mixtures, sample)
        covered = max(by_run, by_sample) <= _MOST_UNCOVERED
        stuck = by_run > 0 and not converged
        restart = (stuck or not covered) and restarts < _MOST_RESTARTS
        if (converged and covered) or (len(runs) == most_runs and not restart):
            return pooled, [POORLY_COVERED] if converged and not covered else []

        sample.refit(rng)
        if restart:
            restarts += 1
            runs.clear()
            mixtures.clear()
            starts = _tune(sample, chains, tune, rng)
        else:
            starts = pooled.xs[:, -1]


def _uncovered_masses(run: Run, mixtures: list[Mixture], sample: Sample) -> tuple[float, float]:
    """Two estimates of P(p/q > limit) under the posterior p, for the run's proposals q.

    The first is from the run's weights. It misses most of an arm that the run only touched. The
    second is from the explored sample. It underrates a needle, whose few draws lose weight as
    components are centred on them.
    """
    count = len(run.log_weights)
    # In a very short run even ordinary weights are a long stay, which is for the ESS to report.
    limit = max(_LONGEST_STAY * count, 2 * _SUSPECT_WEIGHT)
    log_posterior = sample.log_densities - sample.log_evidence
    log_weights = np.array([log_posterior - q.log_density(sample.zs) for q in mixtures])
    by_sample = float(np.mean(log_weights > math.log(limit), axis=0) @ sample.weights)
    if not np.isfinite(run.log_weights).any():
        return 0.0, by_sample
    shares = normalised(run.log_weights)
    return float(shares[count * shares > limit].sum()), by_sample


def _tune(sample: Sample, chains: int, tune: int, rng: np.random.Generator) -> Floats:
    """Add `tune` draws a chain to the sample, and resample starts from it, shape (chains, d)."""
    # Each round refits the proposal, and so closes in further on the posterior's spikes and arms.
    for _ in counted(range(_TUNING_ROUNDS if tune else 0), "tuning"):
        sample.grow(math.ceil(chains * tune / _TUNING_ROUNDS), rng)
    return rng.choice(sample.xs, chains, p=sample.weights)
