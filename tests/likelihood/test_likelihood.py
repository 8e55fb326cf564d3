import csv
import itertools
from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pmsym
from tests.harness import families, rejection_sample

sequences = st.lists(st.integers(0, 1), min_size=1, max_size=60)


def test_reference_values(paper):
    actual = pmsym.log_likelihood([[-1.7101, -1.72, -2], [-1.7, -2.1, 0]], paper)
    assert actual[0] == pytest.approx([-436.86443, -472.51320, -693.17471], abs=1e-5)
    assert (actual[1] == -np.inf).all()
    assert pmsym.admissible_range(paper) == pytest.approx((-2, -1.7099999999782), abs=1e-13)


@pytest.mark.parametrize("theta", [-2, -1.76, -1.71, -1.3, -0.4])
def test_sums_to_one_over_all_sequences_of_length_ten(theta):
    words = itertools.product((0, 1), repeat=10)
    assert sum(np.exp(pmsym.log_likelihood(theta, word)) for word in words) == pytest.approx(
        1, abs=1e-9
    )


@pytest.mark.parametrize("family", families())
def test_each_family_sums_to_one(family):
    make, theta = families()[family]
    options = make()
    words = list(itertools.product(range(pmsym.maps.System(**options).alphabet), repeat=4))
    for noise in ({}, {"sigma": 0.05, "flip_rate": 0.1}):
        total = sum(np.exp(pmsym.log_likelihood(theta, word, **noise, **options)) for word in words)
        assert total == pytest.approx(1, abs=1e-4 if noise else 1e-7)


@pytest.mark.parametrize("sigma", [0, 0.01, 0.1])
def test_matches_the_frequency_in_simulations(sigma):
    word, size = [1, 0, 1, 1, 1, 0], 1_000_000
    hits = len(rejection_sample(word, sigma, lambda rng, size: np.full(size, -1.8))[0])
    assert size * np.exp(pmsym.log_likelihood(-1.8, word, sigma)) == pytest.approx(
        hits, abs=4.5 * hits**0.5
    )


def test_flips_and_gaps_are_sums_over_the_true_symbols():
    seen, words = np.array([1, 0, 1, 1, 0]), np.array(list(itertools.product((0, 1), repeat=5)))
    chances = np.exp([pmsym.log_likelihood(-1.8, word, 0.01) for word in words])
    wrong = words != seen
    joint = chances * np.where(wrong, 0.1, 0.9).prod(axis=1)
    assert np.exp(pmsym.log_likelihood(-1.8, seen, 0.01, 0.1)) == pytest.approx(joint.sum(), 1e-4)
    gap = chances[~wrong[:, [0, 1, 3, 4]].any(axis=1)].sum()
    assert np.exp(pmsym.log_likelihood(-1.8, "10?10", 0.01)) == pytest.approx(gap, 1e-4)
    system, rng = pmsym.maps.System(flip_rate=0.1), np.random.default_rng(0)
    at = system.at([-1.8], 0.01)
    orbits = pmsym.likelihood.NoisyLikelihood(system, seen).draw_orbits(at, 20_000, rng)
    assert system.reading.wrong(at, orbits[:, 1:], seen).mean(axis=0) == pytest.approx(
        joint @ wrong / joint.sum(), abs=4.5 * 0.5 / 20_000**0.5
    )


@given(st.floats(-2, -0.01), st.floats(0, 0.999), st.integers(1, 400))
def test_the_true_theta_is_admissible(theta, y0, n):
    lower, upper = pmsym.admissible_range(pmsym.simulate(theta, y0, n).symbols)
    assert lower <= theta <= upper + 1e-12


@given(sequences, sequences)
def test_a_longer_prefix_never_widens_the_range(head, tail):
    assert pmsym.admissible_range(head + tail)[1] <= pmsym.admissible_range(head)[1] + 1e-14


@given(sequences)
def test_certified_bounds_enclose_the_float_ones_tightly(symbols):
    lower, upper = pmsym.admissible_range(symbols, digits=10)
    assert lower == -2 and -1e-13 <= float(upper) - pmsym.admissible_range(symbols)[1] <= 1.01e-10


def known(name):
    with open(Path(__file__).parents[1] / "data" / name) as file:
        return list(csv.DictReader(file))


def assert_edge(edge, r):
    with localcontext(prec=80):
        assert abs(edge + Decimal(r) * (Decimal(r) - 2) / 4) < Decimal("1e-45")


@pytest.mark.parametrize("row", known("superstable.csv"), ids=lambda row: row["word"])
def test_superstable_parameters_to_45_decimals(row):
    assert_edge(
        min(pmsym.admissible_range(row["word"][:-1] + last, digits=50)[1] for last in "LR"),
        row["r"],
    )


@pytest.mark.parametrize("row", known("band_merging.csv"), ids=lambda row: row["prefix"])
def test_band_merging_parameters_to_45_decimals(row):
    word = row["prefix"] + row["cycle"] * 400
    assert_edge(pmsym.admissible_range(word, digits=50)[1], row["r"])
    with localcontext(prec=80):
        r = pmsym.admissible_range(word, digits=50, map=pmsym.Logistic())[0]
        assert abs(r - Decimal(row["r"])) < Decimal("1e-45")


def test_uneven_cuts_bound_theta_on_both_sides():
    partition = pmsym.Partition([-0.4, 0, 0.55])
    symbols = pmsym.simulate(-1.8, 0.3, 5000, partition=partition).symbols
    lower, upper = pmsym.admissible_range(symbols, partition=partition)
    assert -1.81 < lower < -1.8 < upper < -1.79
    with pytest.raises(ValueError, match="first 2 symbols"):
        pmsym.admissible_range("10", partition=partition)
    with pytest.raises(ValueError, match="Leave digits out"):
        pmsym.admissible_range(symbols, 20, partition=partition)
