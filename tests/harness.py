"""The statistical check that every sampler goes through, and references that use no sampler.

A reference turns each draw into its posterior quantile. A right sampler's quantiles are uniform,
so a few of their averages are compared with the uniform's, in units of the Monte Carlo error.
"""

import functools
import math

import arviz as az
import numpy as np
import pymc as pm

import pmsym
from pmsym.maps.catalogue import named_map
from pmsym.system import System

#: A right sampler exceeds this in one of the averages about once in 30,000 checks.
LIMIT = 4.5
LEAST_ESS = 100
AVERAGES = {
    "location": (lambda u: u, 1 / 2, 1 / 12),
    "spread": (lambda u: np.abs(u - 0.5), 1 / 4, 1 / 48),
    "left tail": (lambda u: u < 0.1, 0.1, 0.09),
    "right tail": (lambda u: u > 0.9, 0.1, 0.09),
}


def sine(r, y):
    return r * math.sin(math.pi * y)


@functools.cache
def sine_map():
    return pmsym.CustomMap(sine, {"r": (0, 1)}, (0, 1), [0.5])


def families():
    """Each kind of system, as a maker of its options, with a chaotic parameter."""
    return {
        "logistic": (lambda: {"map": pmsym.Logistic()}, 3.9),
        "tent": (lambda: {"map": pmsym.Power(1)}, -1.7),
        "cusp": (lambda: {"map": pmsym.Power(0.75)}, -1.8),
        "quartic": (lambda: {"map": pmsym.Power(4)}, -1.95),
        "chebyshev": (lambda: {"map": named_map("chebyshev")}, 0.95),
        "cubic": (lambda: {"map": named_map("cubic")}, 3.8),
        "multiplier": (lambda: {"map": pmsym.Multiplier()}, 1.82),
        "uneven": (lambda: {"partition": pmsym.Partition([-0.4, 0, 0.55])}, -1.8),
        "sine": (lambda: {"map": sine_map()}, 0.97),
    }


def negligible_sigma(family):
    """Give a σ at which the noise-free posterior is a valid reference.

    The share of that posterior within σ of the edge goes as σ^(1/p). For the quartic it is a
    tenth or more at 1e-8, and noise smears it.
    """
    return 1e-13 if family == "quartic" else 1e-8


class Disagreement(AssertionError):
    """The draws do not come from the reference."""


def assert_agrees(draws, reference):
    """Check draws, laid out by chain, against a reference; give the largest z-score."""
    quantiles, size = reference(np.asarray(draws))
    worst = 0.0
    for name, (statistic, expected, variance) in AVERAGES.items():
        values = statistic(quantiles).astype(float)
        ess = (
            min(float(az.ess(values, method="mean")), values.size)
            if np.ptp(values)
            else values.size
        )
        assert ess >= LEAST_ESS, f"The chain is too short to judge: its {name} has ESS {ess:.0f}."
        z = (values.mean() - expected) / math.sqrt(variance * (1 / ess + 1 / size))
        if abs(z) > LIMIT:
            raise Disagreement(f"The {name} is off by {z:.1f} standard errors.")
        worst = max(worst, abs(z))
    return worst


def from_samples(samples):
    ordered = np.sort(samples)
    return lambda draws: (np.searchsorted(ordered, draws) / len(ordered), len(ordered))


def from_density(log_density, lower, upper, points=4000, crowding=1):
    """Integrate by the midpoint rule, on cells that crowd towards both ends."""
    edges = np.linspace(0, 1, points + 1)
    for _ in range(crowding):
        edges = np.sin(np.pi / 2 * edges) ** 2
    edges = lower + (upper - lower) * edges
    heights = log_density((edges[:-1] + edges[1:]) / 2)
    cdf = np.append(0, np.cumsum(np.exp(heights - heights.max()) * np.diff(edges)))
    return lambda draws: (np.interp(draws, edges, cdf / cdf[-1]), np.inf)


def exact_reference(*sequences, log_prior=lambda theta: 0.0, **options):
    """The noise-free posterior of a θ that the sequences share."""
    ranges = np.array([pmsym.admissible_range(symbols, **options) for symbols in sequences])

    def log_density(theta):
        return log_prior(theta) + sum(pmsym.log_likelihood(theta, s, **options) for s in sequences)

    lower, upper = ranges[:, 0].max(), ranges[:, 1].min()
    ladder = (upper - lower) * np.geomspace(1e-13, 0.5, 300)
    scan = np.unique([*(lower + ladder), *(upper - ladder)])
    heights = log_density(scan)
    first, last = np.flatnonzero(heights > heights.max() - 30)[[0, -1]]
    lower, upper = (
        scan[first - 1] if first else lower,
        scan[last + 1] if last + 1 < len(scan) else upper,
    )
    # Crowding twice resolves an edge as steep as the quartic's, distance^(−3/4).
    return from_density(log_density, lower, upper, crowding=2)


def noisy_reference(symbols, sigma, lower, upper, **options):
    return from_density(
        lambda t: pmsym.log_likelihood(t, symbols, sigma, **options), lower, upper, 100
    )


def rejection_sample(symbols, sigma, draw_theta=None, size=1_000_000, clip=False, **options):
    """Simulate from the prior in plain NumPy, and keep the θ and orbits that spell the symbols."""
    rng, system = np.random.default_rng(0), System(**options)
    map = system.map
    theta = (
        draw_theta(rng, size) if draw_theta else rng.uniform(*map.bounds, (size, len(map.bounds.T)))
    )
    theta = theta.reshape(size, -1)
    theta = theta[map.allows(theta)]
    earlier = rng.uniform(*map.domain, (len(theta), map.order - 1))
    y = np.column_stack([earlier, rng.uniform(*system.start, len(theta))])
    for symbol, noise in zip(symbols, np.broadcast_to(sigma, len(symbols)), strict=True):
        new = map(theta.T, y[:, -1]) + noise * rng.standard_normal(len(y))
        for lag, weights in enumerate(map.lags, 2):
            new += theta @ weights * y[:, -lag]
        cuts = system.cuts
        if system.moving:  # Only the cubic's move, and they are known in closed g.
            cuts = np.sqrt((theta - 1) / (3 * theta)) * [-1, 1]
        keep = (np.sum(new[:, None] >= cuts, axis=1) == symbol) & ((np.abs(new) < 1) | (not clip))
        theta, y = theta[keep], np.column_stack([y, new])[keep]
    return theta, y


def orbit_model(symbols, sigma=1e-8, **options):
    map = options.get("map") or pmsym.Quadratic()
    with pm.Model() as model:
        thetas = [pm.Uniform(name, *ends) for name, ends in map.parameters.items()]
        pmsym.CensoredOrbit("y", thetas, sigma, symbols, **options)
    return model


def sample(model, draws=800, tune=200, **options):
    quietly = {"progressbar": False, "compute_convergence_checks": False}
    options = {"chains": 2, "cores": 1, "random_seed": 1, **quietly, **options}
    return pm.sample(draws, tune=tune, model=model, **options)
