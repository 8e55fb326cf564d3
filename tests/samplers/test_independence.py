"""Independence chains: the patches on their proposal, and the proposals that they do not try."""

import copy

import numpy as np
import pytest
from scipy.special import logit

import pmsym
from pmsym.samplers.marginal import independence, search
from pmsym.samplers.marginal.density import PriorCube
from pmsym.samplers.marginal.importance import Sample
from pmsym.samplers.marginal.independence import Proposal
from pmsym.samplers.marginal.mixture import Mixture
from pmsym.samplers.marginal.search import Plan, find_modes
from pmsym.system import System
from tests.harness import Disagreement, assert_agrees


class Edges:
    """Two inverse square roots that end in cliffs, beside a normal. The integral is 1."""

    size, factors = 2, ()

    def __call__(self, zs, level=0.0):
        density = np.zeros(len(zs))
        for edge, width, mass in ((0.0, 1.0, 0.9), (1.0, 0.02, 0.1)):
            inside = zs[:, 0] < edge
            depth = (edge - zs[inside, 0]) / width
            density[inside] += mass * np.exp(-depth) / np.sqrt(np.pi * depth) / width
        with np.errstate(divide="ignore"):
            return np.log(density) - zs[:, 1] ** 2 / 2 - np.log(2 * np.pi) / 2


@pytest.mark.parametrize("seed", range(3))
def test_patches_even_out_the_weights_at_edges(seed):
    rng, density = np.random.default_rng(seed), Edges()
    # Patches find no peak, so each has a seed, as the search would give it.
    choleskys = np.array([np.eye(2), np.diag([0.03, 1])])
    sample = Sample(
        density, Mixture(np.array([0.7, 0.3]), np.array([[-0.5, 0], [1, 0]]), choleskys)
    )
    for _ in range(16):
        sample.grow(50, rng)

    def excess(proposal):
        """The mass that lies where the proposal is four times too thin."""
        zs = proposal.draw(40_000, rng)
        weights = np.exp(density(zs) - proposal.log_density(zs))
        assert proposal.log_density(zs)[::997] == pytest.approx(proposal.log_density(zs[::997]))
        assert weights.mean() == pytest.approx(1, abs=0.1)
        return np.mean(weights * (weights > 4))

    assert excess(sample.proposal) < 0.6 * excess(sample.mixture.defensive())


def test_proposals_that_are_not_tried_leave_the_posterior_and_the_evidence_right(monkeypatch):
    rng, symbols = np.random.default_rng(1), pmsym.simulate(-1.8, 0.3, 12).symbols.astype(np.int8)
    density = PriorCube(System(flip_rate="auto"), symbols, 0.02)
    sample = find_modes(density, Plan(), rng).sample
    middles = (np.arange(40) + 0.5) / 40
    masses = [np.exp(density.at(np.c_[middles, [u] * 40])).mean() for u in middles]
    cdf = np.append(0, np.cumsum(masses)) / sum(masses)

    def check():
        run = independence.run_chains(
            density, Proposal.fitted_to(sample), np.full((4, 2), 0.1), 2000, rng
        )
        assert np.mean(run.log_weights == -np.inf) > 0.2
        assert_agrees(run.xs[..., 1], lambda u: (np.interp(u, np.linspace(0, 1, 41), cdf), np.inf))
        assert np.exp(run.log_weights).mean() == pytest.approx(np.mean(masses), rel=0.08)
        return run

    # A line drawn through the middle of the posterior makes the thinning matter.
    monkeypatch.setattr(
        independence,
        "_survival_probabilities",
        lambda *given: np.where(given[2][:, 1] > 0, 0.3, 1.0),
    )
    enlarged = copy.copy(sample)
    enlarged.proposals = list(sample.proposals)
    check().add_to(enlarged, sample.proposal)
    assert enlarged.ess > 10 * sample.ess
    assert np.exp(enlarged.log_evidence) == pytest.approx(np.mean(masses), rel=0.08)
    assert enlarged.weights @ enlarged.xs[:, 1] == pytest.approx(
        np.average(middles, 0, masses), 0.05
    )

    right = independence._log_weights
    monkeypatch.setattr(
        independence, "_log_weights", lambda *a: right(*a) + np.log(0.3) * (a[2][:, 1] > 0)
    )
    with pytest.raises(Disagreement):
        check()


def test_only_hopeless_flip_rates_are_thinned():
    rng, symbols = np.random.default_rng(1), pmsym.simulate(-1.8, 0.3, 200).symbols.astype(np.int8)
    density = PriorCube(System(flip_rate="auto"), symbols, 1e-3)
    sample = find_modes(density, Plan(), rng).sample
    survival = independence._survival_probabilities(
        density, Proposal.fitted_to(sample), np.vstack([sample.zs, [-2.0, 8.0]])
    )
    assert survival[-1] < 1 and sample.weights[survival[:-1] < 1].sum() < 1e-4


@pytest.mark.slow
def test_a_search_that_keeps_the_wrong_part_of_a_ridge_anneals_again(monkeypatch):
    symbols = pmsym.simulate(-1.7499, 0.3, 1000, partition=pmsym.Partition([0.1])).symbols
    density, anneal, calls = PriorCube(System(partition="auto"), symbols, 1e-10), search._anneal, []

    def misled(density, seeds, levels, rng):
        """End the first annealing on a lesser peak, as one in eight does by itself."""
        calls.append(len(levels))
        if len(calls) > 1:
            return anneal(density, seeds, levels, rng)
        lesser = Mixture(np.ones(1), logit([[0.1045, 0.568]]), 1e-3 * np.eye(2)[None])
        return anneal(density, [lesser], [], rng)[0], -221.0

    monkeypatch.setattr(search, "_anneal", misled)
    sample = find_modes(density, Plan(), np.random.default_rng(0)).sample
    assert density.vectors(sample.weights @ sample.xs)[0] == pytest.approx(-1.7499, abs=1e-4)
