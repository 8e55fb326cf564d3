"""Studies of imperfect symbols: the robust answer, and the masses of far-apart peaks."""

import time

import numpy as np

import pmsym
from pmsym.likelihood.filter import SURVEYING, NoisyLikelihood
from pmsym.system import System
from tests.calibration import repeat, table

FAULTS = {
    "nothing wrong": {},
    "dynamic noise 1e-4": {"sigma": 1e-4},
    "dynamic noise 1e-3": {"sigma": 1e-3},
    "readout noise 0.05": {"readout_noise": 0.05},
    "the threshold at 0.03": {"partition": pmsym.Partition([0.03])},
    "the threshold at -0.1": {"partition": pmsym.Partition([-0.1])},
    "one sample dropped": {},
    "1% flips": {"flip_rate": 0.01},
}
#: The search for peaks was developed on the sequences below this, so they would flatter it.
FIRST_SEED = 1000


def faulty_fit(seed, fault):
    """Fit 1,000 symbols that have one fault, from a θ between -1.95 and -1.55."""
    rng, began = np.random.default_rng([list(FAULTS).index(fault), seed]), time.process_time()
    theta, dropped = rng.uniform(-1.95, -1.55), fault == "one sample dropped"
    symbols = pmsym.simulate(theta, rng.random(), 1000 + dropped, random_seed=rng, **FAULTS[fault])
    symbols = np.delete(symbols.symbols, rng.integers(1, 1000)) if dropped else symbols.symbols
    result = pmsym.estimate(symbols, seed, sigma=0, robust=True, keep_orbit=False, cores=1)
    plain, robust = result.parameters["theta"], result.robust["parameters"]["theta"]
    codes, shares = [notice["code"] for notice in result.warnings], result.robust["explanations"]
    return {
        "theta": theta,
        "plain": plain["lower"] <= theta <= plain["upper"],
        "robust": robust["lower"] <= theta <= robust["upper"],
        "width": robust["upper"] - robust["lower"],
        "ratio": (robust["upper"] - robust["lower"]) / (plain["upper"] - plain["lower"]),
        "warned": "imperfect-data" in codes,
        "rough": "not-converged" in codes,
        "named": max(shares, key=shares.get),
        "seconds": time.process_time() - began,
    }


def study_robust(count=100):
    def row(fault):
        found = repeat(faulty_fit, count, fault, first=FIRST_SEED)
        column = {key: np.array([fit[key] for fit in found]) for key in found[0]}
        named = column["named"][column["warned"]].tolist()
        commonest = max(set(named), key=named.count, default=None)
        return [
            fault,
            len(found),
            *(column[key].sum() for key in ("plain", "robust")),
            f"{np.median(column['width']):.1e}",
            f"{np.median(column['ratio']):.1f}",
            column["warned"].sum(),
            f"`{commonest}` {named.count(commonest)}" if named else "",
            column["rough"].sum(),
        ]

    headings = (
        "the data have, sequences, noise-free holds θ, robust holds θ, its median width, times the "
    )
    headings += "noise-free one, `imperfect-data`, fault named most, `not-converged`"
    table(headings.split(", "), map(row, FAULTS))


def brute_force(symbols, sigmas):
    """Give θ's distribution function under sigma="auto", by a grid over the whole prior.

    Each σ has an even grid of θ, whose heavy cells are cut in four until none holds 3% of the mass.
    """
    system, masses, edges = System(), [], []
    likelihood = NoisyLikelihood(system, symbols.astype(np.int8), SURVEYING)
    for sigma in sigmas:
        nodes, new, heights = np.empty(0), np.linspace(-2, -1e-9, 201), np.empty(0)
        for _ in range(8):
            heights = np.append(heights, likelihood([system.at([t], sigma) for t in new]))
            nodes = np.append(nodes, new)
            nodes, heights = np.sort(nodes), heights[np.argsort(nodes)]
            density = np.exp(heights - max(heights.max(), -1e300))
            cells = np.diff(nodes) * (density[1:] + density[:-1]) / 2
            heavy = np.diff(nodes) * np.maximum(density[1:], density[:-1]) > 0.03 * cells.sum()
            new = (nodes[:-1, None] + np.diff(nodes)[:, None] * [0.25, 0.5, 0.75])[heavy].ravel()
        with np.errstate(divide="ignore"):
            masses.append(np.log(np.append(0, cells.cumsum())) + heights.max())
        edges.append(nodes)
    top = max(mass[-1] for mass in masses)
    grid = np.unique(np.concatenate(edges))
    cdf = sum(np.interp(grid, x, np.exp(mass - top)) for x, mass in zip(edges, masses, strict=True))
    return grid, cdf / cdf[-1], top + np.log(cdf[-1] / 2 / len(sigmas))


def peak_masses(seed, n=100):
    """Compare the mass of each peak, and below the median, with brute force, in standard errors."""
    rng = np.random.default_rng([n, seed])
    sigma = np.exp(rng.uniform(np.log(1e-3), np.log(0.03))) * (seed % 2)
    while True:
        try:
            symbols = pmsym.simulate(rng.uniform(-2, 0), rng.random(), n, sigma, rng).symbols
            break
        except ValueError:  # The orbit escaped.
            continue
    result = pmsym.estimate(symbols, seed, sigma="auto", keep_orbit=False, cores=1)
    draws, ess = result.idata.posterior["theta"].values.ravel(), result.parameters["theta"]["ess"]
    # A ridge that runs along θ is narrow in σ: 24 values leave errors of 0.04 in θ's distribution.
    sigmas = 1e-7 * 2e6 ** ((np.arange(48) + 0.5) / 48)
    grid, cdf, evidence = brute_force(symbols, sigmas)
    # Peaks are parted by stretches of 0.04 that hold under a thousandth of the mass.
    bins = np.linspace(-2, 0, 51)
    empty = np.diff(np.interp(bins, grid, cdf)) < 1e-3
    below = np.interp(parts := [-2, *(bins[:-1][empty] + 0.02), 0], grid, cdf)
    expected, found = np.diff(below), np.histogram(draws, parts)[0] / len(draws)
    peaks = np.maximum(expected, found) > 0.01
    expected = np.append(expected[peaks], 0.5)
    found = np.append(found[peaks], np.mean(draws < np.interp(0.5, cdf, grid)))
    errors = (found - expected) / np.sqrt((expected * (1 - expected) + 0.003) / ess)
    converged = "not-converged" not in [notice["code"] for notice in result.warnings]
    worst = np.abs(found - expected)[:-1].max()
    return peaks.sum(), np.abs(errors).max(), worst, abs(result.log_evidence - evidence), converged


def study_peaks(count=100):
    peaks, errors, worst, evidence, converged = np.array(repeat(peak_masses, count)).T
    headings = "sequences, with several peaks, converged, over 3 standard errors, over 4.5, "
    headings += "worst error in a peak's mass, worst error in the log evidence"
    counts = [
        count,
        (peaks > 1).sum(),
        int(converged.sum()),
        (errors > 3).sum(),
        (errors > 4.5).sum(),
    ]
    table(headings.split(", "), [[*counts, f"{worst.max():.3f}", f"{evidence.max():.2f}"]])
