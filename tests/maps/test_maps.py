import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from scipy.special import gamma

import pmsym
from pmsym.maps.catalogue import describe, named_map, rebuild
from tests.harness import assert_agrees, exact_reference, families, orbit_model, sample

RANGE = {"theta": (-2, 0)}


@pytest.mark.parametrize(
    "make",
    [
        lambda: pmsym.Polynomial({"theta": [0, 0, 1]}, RANGE, offset=[1]),
        lambda: pmsym.CustomMap(lambda theta, y: 1 + theta * y**2, RANGE, (-1, 1), [0]),
    ],
    ids=["polynomial", "function"],
)
@pytest.mark.slow
def test_the_quadratic_map_as_a_polynomial_or_a_function(make, paper):
    map, thetas = cloudpickle.loads(cloudpickle.dumps(make())), [-1.7101, -1.9, -1.5]
    assert pmsym.log_likelihood(thetas, paper, map=map) == pytest.approx(
        pmsym.log_likelihood(thetas, paper)
    )
    ours, builtin = orbit_model(paper[:200], map=map), orbit_model(paper[:200])
    assert_agrees(sample(ours, 500).posterior["theta"], exact_reference(paper[:200]))
    assert ours.point_logps() == pytest.approx(builtin.point_logps())


def test_logistic_is_conjugate_to_quadratic():
    symbols = pmsym.simulate(3.9, 0.7, 500, map=pmsym.Logistic()).symbols
    r = pmsym.admissible_range(symbols, map=pmsym.Logistic())[0]
    assert -r * (r - 2) / 4 == pytest.approx(pmsym.admissible_range(symbols)[1], abs=1e-12)


def test_henon_follows_its_formula():
    y = pmsym.simulate((1.4, 0.3), (0.0, 0.1), 50, map=pmsym.Henon()).orbit
    assert y[2:] == pytest.approx(1 - 1.4 * y[1:-1] ** 2 + 0.3 * y[:-2])


def test_moving_critical_points():
    cubic = families()["cubic"][0]()["map"]
    assert cubic.turning_points_at(np.array([3.0])) == pytest.approx(
        np.array([-1, 1]) * (2 / 9) ** 0.5
    )
    assert not families()["chebyshev"][0]()["map"].moving


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: pmsym.CustomMap(
                lambda r, y: r * math.sin(math.pi * y), {"r": (0, 1)}, (0, 1), [0.4]
            ),
            "not monotone",
        ),
        (
            lambda: pmsym.CustomMap(lambda r, y: r * gamma(y), {"r": (0, 1)}, (0, 1), [0.5]),
            "cannot be compiled",
        ),
        (lambda: pmsym.CustomMap(lambda r, y: y, {"r": (1, 0)}, (0, 1), [0.5]), "range of r"),
        (lambda: pmsym.Polynomial({"a": [0, 1]}, {"a": (0, 1)}), "never turns"),
        (lambda: pmsym.Power(0), "positive"),
        (lambda: pmsym.Partition([0.5, 0]), "increasing"),
        (lambda: pmsym.admissible_range("0110", partition=pmsym.Partition([0.1])), "turning point"),
        (lambda: pmsym.Polynomial({"a/b": [0, 0, 1]}, {"a/b": (0, 1)}), "cannot be called"),
        (lambda: pmsym.estimate([0, 1, 2]), "outside the alphabet"),
        (lambda: pmsym.estimate("0110", map="logistic"), "map object"),
        (lambda: pmsym.log_likelihood((1.4, 0.3), "0110", map=pmsym.Henon()), "order 2"),
    ],
)
def test_bad_systems_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_entropy_partition_finds_the_generating_cut():
    orbit = pmsym.simulate(-1.9, 0.3, 20_000).orbit
    assert abs(pmsym.entropy_partition(orbit).cuts[0]) < 0.03 < np.median(orbit)
    assert len(pmsym.entropy_partition(orbit[:2000], 3).cuts) == 2


def skew_tent(p, x):
    return x / p if x < p else (1 - x) / (1 - p)


def shift(gain, x):
    return gain * x % 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("built_in", "theta", "arguments", "breaks"),
    [
        (
            pmsym.SkewTent(),
            0.37,
            (skew_tent, {"p": (0, 1)}, (0, 1)),
            {"turning_points": lambda p: p},
        ),
        (pmsym.Shift(), 1.7, (shift, {"K": (1, 2)}, (0, 1)), {"jumps": lambda gain: [1 / gain]}),
    ],
    ids=["skew tent", "shift"],
)
@pytest.mark.parametrize("scanned", [False, True], ids=["given", "scanned"])
def test_breaks_that_move_are_given_or_found(built_in, theta, arguments, breaks, scanned):
    map = pmsym.CustomMap(*arguments, **({} if scanned else breaks))
    assert map.turning_points_at(np.array([theta])) == pytest.approx(
        built_in.turning_points_at(np.array([theta])), abs=1e-12
    )
    for sigma, reading in ((0, None), (1e-3, None), (1e-4, pmsym.readings.Normal(0.03))):
        data = pmsym.simulate(theta, 0.3, 100, sigma, 1, map=built_in, reading=reading).data
        custom, expected = (
            pmsym.log_likelihood(theta + 1e-3, data, sigma, map=m, reading=reading)
            for m in (map, built_in)
        )
        assert custom == pytest.approx(expected, abs=2e-3) and np.isfinite(custom)
    # In lanes, and for orbits that start or pass within a finite difference of the break.
    (at,) = built_in.turning_points_at(np.array([theta]))
    for y0 in (0.3, at - 5e-8, at + 1.5e-7):
        data, thetas = pmsym.simulate(theta, y0, 60, map=built_in).data, np.linspace(0, 1e-9, 40)
        custom, expected = (
            pmsym.log_likelihood(theta + thetas, data, map=m) for m in (map, built_in)
        )
        assert custom == pytest.approx(expected, abs=1e-5) and np.isfinite(custom).all()


def test_the_skew_tents_symbols_are_tosses_of_a_coin():
    assert pmsym.log_likelihood(0.3, "0110111", map=pmsym.SkewTent()) == pytest.approx(
        2 * math.log(0.3) + 5 * math.log(0.7)
    )


def test_the_multiplier_follows_its_formula():
    map = rebuild(describe(named_map("multiplier")))
    x, symbols = pmsym.simulate(1.82, 0.5, 200, map=map)
    expected = np.where(x[:-1] < 0.5, 1.82 * x[:-1], 1.82 * x[:-1] - 0.82)
    assert isinstance(map, pmsym.Multiplier) and np.array_equal(symbols, x[1:] >= 0.5)
    assert x[1:] == pytest.approx(expected)
    assert map.values(np.array([1.82]), x[:-1]) == pytest.approx(expected)


def test_a_run_of_one_symbol_bounds_the_multipliers_gain():
    # After a 1 the state is at least 1 − K/2, so three zeros need K²·(1 − K/2) < ½: K > (1 + √5)/2.
    ends = pmsym.admissible_range("1000", map=pmsym.Multiplier())
    assert ends == pytest.approx(((1 + 5**0.5) / 2, 2), abs=1e-12)


@pytest.mark.slow
def test_a_fixed_turning_point_is_found():
    ricker = pmsym.CustomMap(lambda r, n: r * n * math.exp(-n), {"r": (1, 20)}, (0, 8))
    assert ricker.turning_points == (1.0,) and not ricker.moving
    with pytest.raises(ValueError, match="no turning point"):
        pmsym.simulate(0.5, 0.3, 5, map=pmsym.CustomMap(lambda a, y: a * y, {"a": (0, 1)}, (0, 1)))


HEIGHT = 1.0


def lifted(theta, y):
    return HEIGHT + theta * y * y


def test_a_global_keeps_the_value_that_it_had(monkeypatch):
    map = pmsym.CustomMap(lifted, RANGE, (-1, 1), [0])
    monkeypatch.setitem(globals(), "HEIGHT", 0.9)
    for copy in (map, pickle.loads(pickle.dumps(map))):
        assert pmsym.simulate(-1.8, 0.5, 1, map=copy).orbit[1] == pytest.approx(0.55)
        assert copy.values(np.array([-1.8]), np.array([0.5])) == pytest.approx(0.55)


def test_threads_share_one_table():
    map = pmsym.Power(1.5)
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: map.compiled.template, range(8)))) == 1
