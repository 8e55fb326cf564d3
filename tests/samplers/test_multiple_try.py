"""The move that tries several θ at once: its lanes against one pass, and its draws."""

import numba
import numpy as np
import pytest

import pmsym
from pmsym.likelihood.exact.shadowing import orbit_through
from pmsym.maps.compiled import tabulate
from pmsym.samplers.chains import cycles, states
from pmsym.samplers.orbit import multiple_try, noncentred
from pmsym.system import System
from pmsym.system.sites import hold
from tests.harness import (
    Disagreement,
    assert_agrees,
    exact_reference,
    families,
    noisy_reference,
    orbit_model,
    sample,
)


@numba.njit(error_model="numpy")
def in_lanes(g, thetas, sites, y, pivot):
    new, state = np.empty((len(y), len(thetas) - 1)), np.empty(multiple_try.STATE)
    multiple_try.carry_lanes(g, tabulate(g, thetas), sites, y, pivot, new, state)
    return state[: len(thetas) - 1], new


@pytest.mark.parametrize("family", ["logistic", "uneven", "cusp", "cubic", "sine"])
@pytest.mark.parametrize("sigma", [1e-8, 3e-3])
def test_each_lane_is_the_pass_for_its_theta(family, sigma):
    make, truth = families()[family]
    options, rng, theta = make(), np.random.default_rng(0), np.array([truth])
    system, symbols = System(**options), pmsym.simulate(truth, 0.31, 300, **options).symbols
    g, sites = system.map.compiled, system.sites(symbols, sigma)
    y, seen = orbit_through(system, sites, theta, rng), []
    orbit = hold(system.map, theta, sites, y)
    for pivot in (300, 295, 0):
        for _ in range(5):
            noncentred.refresh(orbit, 300, 8, np.zeros(noncentred.COUNTERS), rng)
        shifts = np.geomspace(1e-7, 2e-2, 7)
        thetas = truth + np.array([*shifts, *-shifts, 0, 0])[:, None]
        ratios, orbits = in_lanes(g, thetas, sites, y, pivot)
        for proposal, ratio, lane in zip(thetas, ratios, orbits.T, strict=False):
            new = np.empty_like(y)
            expected = noncentred.carry(orbit, proposal, pivot, new)
            expected = np.fmax(expected, -np.inf)  # NaN refuses the move too.
            assert ratio == pytest.approx(expected, rel=1e-9, abs=1e-4)
            assert expected == -np.inf or lane == pytest.approx(new, abs=1e-11)
            seen.append(abs(expected))
    assert min(seen) < 1e-6 and any(0.1 < size < np.inf for size in seen)


@pytest.fixture
def without_slices(monkeypatch):
    tune = states.NoncentredState.tune

    def tune_and_stop_slicing(self, *arguments):
        tune(self, *arguments)
        self.slice_probability = 0.0

    monkeypatch.setattr(states.NoncentredState, "tune", tune_and_stop_slicing)


@pytest.mark.parametrize("sigma", [1e-8, 3e-3])
def test_the_move_alone_draws_the_posterior(without_slices, paper, sigma):
    symbols = paper[:100]
    reference = (
        exact_reference(symbols) if sigma < 1e-6 else noisy_reference(symbols, sigma, -1.8, -1.65)
    )
    assert_agrees(sample(orbit_model(symbols, sigma), 3000).posterior["theta"], reference)


def test_a_pseudo_target_that_follows_the_chain_is_rejected(without_slices, monkeypatch, paper):
    right = cycles.run_cycles

    def wrong(target, x, pseudo_target, *rest):
        return right(
            target, x, pseudo_target._replace(centre=0.7 * pseudo_target.centre + 0.3 * x), *rest
        )

    monkeypatch.setattr(cycles, "run_cycles", wrong)
    with pytest.raises(Disagreement):
        assert_agrees(
            sample(orbit_model(paper[:100]), 3000).posterior["theta"], exact_reference(paper[:100])
        )
