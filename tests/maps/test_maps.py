import math

import cloudpickle
import numpy as np
import pytest
from scipy.special import gamma

import pmsym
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
def test_the_quadratic_map_in_other_clothes(make, paper):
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
        (
            lambda: pmsym.estimate("0110", partition=pmsym.Partition([0.1])),
            "miss the turning point",
        ),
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
