"""Independence chains whose proposal misses a part of the posterior."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from pmsym._compat.traces import diagnostics
from pmsym.analysis.summaries import converged
from pmsym.readings import Normal
from pmsym.samplers.marginal import adaptive
from pmsym.samplers.marginal.density import to_logits
from pmsym.samplers.marginal.importance import Sample
from pmsym.samplers.marginal.mixture import Mixture
from tests.calibration.faults import peak_masses


class Armed:
    """A standard normal in the logits, with some of its mass in a thin arm along the second."""

    size, box = 2, np.array([[0.0, 0.0], [1.0, 1.0]])
    factors = [SimpleNamespace(system=SimpleNamespace(reading=Normal(1.0)))]
    ARM = stats.norm([0, 9], [0.1, 2.5])

    def __init__(self, arm_mass):
        self.arm_mass = arm_mass

    def __call__(self, zs, level=0.0):
        parts = [stats.norm.logpdf(zs).sum(axis=1), self.ARM.logpdf(zs).sum(axis=1)]
        return special.logsumexp(parts, axis=0, b=[[1 - self.arm_mass], [self.arm_mass]])

    def error_rate(self, x):
        return 0.0

    def mass_beyond(self, z):
        return (1 - self.arm_mass) * stats.norm.sf(z) + self.arm_mass * self.ARM.sf(z)[1]


def passes(draws):
    return converged(*diagnostics(draws))


def fit(density, seed, **options):
    """Sample with a proposal that has seen only the round part, as if the search had missed."""
    rng = np.random.default_rng(seed)
    sample = Sample(Armed(0.0), Mixture(np.ones(1), np.zeros((1, 2)), np.eye(2)[None]))
    sample.grow(200, rng)
    sample.density = density
    defaults = {"chains": 4, "draws": 500, "tune": 100, "most_runs": 4, "has_converged": passes}
    return adaptive.sample_posterior(sample, rng, **defaults | options)


def test_a_thin_arm_is_followed_from_its_rim(monkeypatch):
    density = Armed(0.15)

    def median_error():
        # An arm whose rim no proposal touches stays unseen, so the median fit is judged.
        zs = [to_logits(density.box, fit(density, seed)[0].xs) for seed in range(5)]
        return np.median([abs(np.mean(z[..., 1] > 4) - density.mass_beyond(4)) for z in zs])

    three_standard_errors = 3 * np.sqrt(0.15 * 0.85 / 1000)
    assert median_error() < three_standard_errors
    # With R-hat and the ESS as the only judges, the arm gets far too few draws.
    monkeypatch.setattr(adaptive, "_SUSPECT_WEIGHT", np.inf)
    monkeypatch.setattr(adaptive, "_MOST_UNCOVERED", 1.0)
    assert median_error() > three_standard_errors


@pytest.mark.parametrize("draws", [25, 500])
def test_a_proposal_that_fits_is_not_tuned_again(monkeypatch, draws):
    runs, run_chains = [], adaptive.run_chains
    monkeypatch.setattr(adaptive, "run_chains", lambda *a: runs.append(a) or run_chains(*a))
    _, notices = fit(Armed(0.0), 0, draws=draws, has_converged=lambda draws: True)
    assert len(runs) == 1 and not notices


@pytest.mark.parametrize("diagnostics_pass", [True, False])
def test_needles_that_no_tuning_can_cover_are_reported_once(diagnostics_pass):
    class Needles(Armed):
        def __call__(self, zs, level=0.0):
            return super().__call__(zs) + 6.0 * (1e6 * zs[:, 1] % 1 < 0.01)

    options = {"draws": 200, "tune": 0, "most_runs": 1}
    _, notices = fit(Needles(0.0), 0, has_converged=lambda draws: diagnostics_pass, **options)
    # Where R-hat or the ESS fails, the caller gives the warning.
    assert notices == ([adaptive.POORLY_COVERED] if diagnostics_pass else [])


@pytest.mark.slow
def test_the_bend_of_a_ridge_in_theta_and_sigma_is_found():
    _, standard_errors, _, log_evidence_error, has_converged = peak_masses(23)
    assert has_converged and standard_errors < 4.5 and log_evidence_error < 0.1
