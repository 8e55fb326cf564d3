"""The change of variable that lets an orbit follow θ near a boundary."""

import numpy as np
import pytest
from scipy import integrate, stats

from pmsym.samplers.orbit.boundaries import CUT, FOLD, from_noise, to_noise

SIGMA, BOUNDS = 0.01, (0.0, 1.0)
CENTRES = [-0.09, -0.021, 0.0, 0.0137, 0.058, 0.5, 0.97, 1.004]
pytestmark = [
    pytest.mark.parametrize("kind", [CUT, FOLD], ids=["cut", "fold"]),
    pytest.mark.parametrize("centre", CENTRES),
]


def test_the_conversions_undo_each_other(kind, centre):
    for noise in SIGMA * np.linspace(-4.9, 4.9, 46):
        x, *weight = from_noise(kind, noise, centre, *BOUNDS, SIGMA)
        assert BOUNDS[0] < x < BOUNDS[1]
        # Far in the tail x lies 1e-14 from the boundary at 1, and keeps two digits of that.
        back = to_noise(kind, x, centre, *BOUNDS, SIGMA)
        assert back == pytest.approx((noise, *weight), rel=1e-6 if x < 1 - 1e-9 else 1e-2)


def test_the_weight_is_the_ratio_of_densities(kind, centre):
    for noise in SIGMA * np.array([-3.3, -1.1, 0.07, 0.9, 2.6]):
        (left, *_), (x, exponent, jacobian), (right, *_) = (
            from_noise(kind, noise + step, centre, *BOUNDS, SIGMA) for step in (-1e-7, 0, 1e-7)
        )
        density = stats.norm.pdf(x, centre, SIGMA) * (right - left) / 2e-7
        expected = density / stats.norm.pdf(noise, 0, SIGMA)
        assert jacobian * np.exp(exponent) == pytest.approx(expected, 1e-5)


def test_the_noise_is_nearly_normal(kind, centre):
    """That is what makes the moves mix: the mass on the boundary's side of x is the normal's."""
    margin = max(min(centre, 1 - centre) / SIGMA, -6)

    def density(root):
        return stats.norm.pdf(root**2, margin) * (root if kind == CUT else 1)

    def mass(depth):
        return integrate.quad(density, max(margin - 8, 0) ** 0.5, depth**0.5, epsabs=0)[0]

    boundary, inwards = (0, 1) if centre < 0.5 else (1, -1)
    for deviate in (-1.5, 0.0, 1.0):
        x, *_ = from_noise(kind, inwards * deviate * SIGMA, centre, *BOUNDS, SIGMA)
        share = mass(abs(x - boundary) / SIGMA)
        assert share / mass(max(margin, 0) + 8) == pytest.approx(stats.norm.cdf(deviate), abs=0.01)
