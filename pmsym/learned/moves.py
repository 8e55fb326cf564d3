"""The updates of a learned map's chain.

Student's noise is normal given a weight for each step. Given those and the states, the map is a
regression, so the gates move, and the states follow a Hamiltonian path, with it integrated out.
That is what lets an input drop out, and the states and the map move together. The map is then
drawn, and the cheaper moves that hold it renew the noises.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, helper
from pmsym.learned import priors, regression
from pmsym.learned.regression import Basis
from pmsym.learned.standard import (
    MISSING,
    Standard,
    inputs_of,
    log_reading,
    noises_of,
    normalisers,
)

#: The most steps of a Hamiltonian path.
_LONGEST = 40


class State(NamedTuple):
    """Where a chain is, and what it has tuned. The moves change these arrays in place."""

    x: Floats
    gates: Floats
    #: The logarithms of the `priors.NOISES`.
    noises: Floats
    #: The root of each step's weight.
    roots: Floats
    #: The mean squared slope of each step by each lag, which sets the states' masses.
    gains: Floats
    #: The logarithm of the Hamiltonian step, for a line and for a curve.
    strides: Floats
    #: The mean and the variance of each state, and the chance that its datum is sound.
    usual: Floats


class Curve(NamedTuple):
    """One draw of the map."""

    basis: Basis
    coefficients: Floats


@helper
def accepts(gain: float, rng: Generator) -> bool:
    return gain > 0.0 or math.log(rng.random()) < gain


@helper
def nudge(rng: Generator, least: float, most: float) -> float:
    """Draw a normal of a random size, so that no step size need be tuned."""
    return least * (most / least) ** rng.random() * rng.standard_normal()


@allocating
def _targets(x: Floats, roots: Floats) -> Floats:
    targets, later = np.empty(len(roots)), x[len(x) - len(roots) :]
    for t in range(len(roots)):
        targets[t] = later[t] * roots[t]
    return targets


@allocating
def _propose_gates(gates: Floats, means: Floats, k: int, rng: Generator) -> tuple[Floats, float]:
    """Change gate k or, beyond the last, the height against the rates; give the prior's part."""
    new, gain = gates.copy(), 0.0
    if k < len(gates) and rng.random() < 0.4:
        new[k] = means[k] + rng.standard_normal()
        return new, gain
    change = nudge(rng, 0.1, 1.2)
    if k < len(gates):
        new[k] += change
    else:
        for j in range(1 + len(gates) // 2):
            new[j] += -0.4 * change if j else change
    for j in range(len(gates)):
        gain += 0.5 * ((gates[j] - means[j]) ** 2 - (new[j] - means[j]) ** 2)
    return new, gain


@helper
def _differ(a: Floats, b: Floats) -> bool:
    count = 0
    for j in range(len(a)):
        count += a[j] != b[j]
    return count > 0


@allocating
def move_gates(series: Standard, means: Floats, state: State, rng: Generator) -> Basis:
    """Give each gate, and then σ, a Metropolis step with the map integrated out."""
    inputs, gates = inputs_of(state.x, series.lags, series.covariates), state.gates
    targets, sigma = _targets(state.x, state.roots), noises_of(series, state.noises)[0]
    height, rates, slopes = priors.opened(gates, series.sharpest)
    basis = regression.make_basis(series.knots, rates, series.tolerance)
    sums = regression.summed(regression.weighted_terms(basis, inputs, state.roots), targets)
    sds = regression.prior_sds(basis, height, slopes)
    evidence = regression.solved(sums, sds, sigma)[0]
    for k in range(len(gates) + 1):
        new, gain = _propose_gates(gates, means, k, rng)
        (height, rates, slopes), tried, its_sums = priors.opened(new, series.sharpest), basis, sums
        rebuilt = _differ(rates, basis.rates)
        if rebuilt:
            tried = regression.make_basis(series.knots, rates, series.tolerance)
            terms = regression.weighted_terms(tried, inputs, state.roots)
            its_sums = regression.summed(terms, targets)
        its_sds, found = regression.prior_sds(tried, height, slopes), evidence
        if rebuilt or _differ(its_sds, sds):
            found = regression.solved(its_sums, its_sds, sigma)[0]
        if accepts(gain + found - evidence, rng):
            basis, sums, sds, evidence = tried, its_sums, its_sds, found
            for j in range(len(gates)):
                gates[j] = new[j]
    noises = state.noises.copy()
    noises[0] += nudge(rng, 1.0, 6.0) / math.sqrt(len(targets))
    gain = priors.log_noise_prior(0, noises[0]) - priors.log_noise_prior(0, state.noises[0])
    if accepts(
        gain + regression.solved(sums, sds, noises_of(series, noises)[0])[0] - evidence, rng
    ):
        state.noises[0] = noises[0]
    return basis


@allocating
def draw_curve(series: Standard, state: State, basis: Basis, rng: Generator) -> Curve:
    """Draw the map given all else."""
    inputs, (height, _, slopes) = (
        inputs_of(state.x, series.lags, series.covariates),
        priors.opened(state.gates, series.sharpest),
    )
    terms = regression.weighted_terms(basis, inputs, state.roots)
    sums = regression.summed(terms, _targets(state.x, state.roots))
    sds = regression.prior_sds(basis, height, slopes)
    _, lower, half = regression.solved(sums, sds, noises_of(series, state.noises)[0])
    for k in range(len(half)):
        half[k] += rng.standard_normal()
    return Curve(basis, regression.coefficients_at(basis, sds, lower, half))


@allocating
def misses_of(series: Standard, curve: Curve, x: Floats) -> Floats:
    """Give each step's noise."""
    inputs, basis = inputs_of(x, series.lags, series.covariates), curve.basis
    misses = regression.means_at(inputs, basis.knots, basis.rates, curve.coefficients)
    for t in range(len(misses)):
        misses[t] = x[series.lags + t] - misses[t]
    return misses


@helper
def _reading_precision(series: Standard, i: int, sd: float) -> float:
    return 0.0 if series.kinds[i] == MISSING else 1.0 / (sd**2 + series.variances[i])


@allocating
def _ties(state: State, weighted: bool) -> Floats:
    """Give the precision with which the steps hold each state, if σ is 1."""
    lags, ties = len(state.gains), np.zeros(len(state.x))
    for t in range(len(state.roots)):
        weight = state.roots[t] ** 2 if weighted else 1.0
        ties[lags + t] += weight
        for j in range(lags):
            ties[lags + t - 1 - j] += weight * state.gains[j, t]
    return ties


@allocating
def _log_density(
    series: Standard, state: State, basis: Basis, sds: Floats, constants: Floats, x: Floats
) -> tuple[float, Floats]:
    """Give the log density of some states, with the map integrated out, and its gradient."""
    (sigma, sd, _), lags = noises_of(series, state.noises), series.lags
    inputs, targets = inputs_of(x, lags, series.covariates), _targets(x, state.roots)
    total, by_inputs, by_targets = regression.evidence_gradient(
        basis, sds, sigma, inputs, targets, state.roots
    )
    gradient = np.empty(len(x))
    for i in range(len(x)):
        own, slope, _ = log_reading(series, i, x[i], sd, constants[i])
        total += own - (0.5 * (x[i] / priors.FIRST) ** 2 if i < lags else 0.0)
        gradient[i] = slope + (-x[i] / priors.FIRST**2 if i < lags else by_targets[i - lags])
    for j in range(lags):
        for t in range(len(targets)):
            gradient[lags + t - 1 - j] += by_inputs[j, t]
    return total, gradient


@allocating
def follow_path(series: Standard, state: State, basis: Basis, rng: Generator) -> float:
    """Move all the states by Hamiltonian dynamics; give the chance that the move had."""
    (sigma, sd, _), n = noises_of(series, state.noises), len(state.x)
    height, _, slopes = priors.opened(state.gates, series.sharpest)
    sds, constants = regression.prior_sds(basis, height, slopes), normalisers(series, sd)
    masses, momenta, ease, energy = _ties(state, True), np.empty(n), 0.0, 0.0
    for i in range(n):
        loose = _reading_precision(series, i, sd) + priors.FIRST**-2
        masses[i] = loose + masses[i] / sigma**2
        momenta[i] = math.sqrt(masses[i]) * rng.standard_normal()
        energy, ease = energy + 0.5 * momenta[i] ** 2 / masses[i], ease + loose / masses[i] / n
    # The path is long enough to cross the states' widest direction, which only the data hold.
    stride = math.exp(state.strides[int(height > 0.0)]) * (0.5 + 0.7 * rng.random())
    steps = 1 + int(min((0.35 + 0.7 * rng.random()) / (stride * math.sqrt(ease)), _LONGEST))
    x, density, start = state.x.copy(), 0.0, 0.0
    for step in range(steps + 1):
        density, gradient = _log_density(series, state, basis, sds, constants, x)
        start = start if step else density
        if not density > start - 1000.0 - 10.0 * n:
            return 0.0
        for i in range(n):
            momenta[i] += stride * gradient[i] * (1.0 if 0 < step < steps else 0.5)
            x[i] += stride * momenta[i] / masses[i] if step < steps else 0.0
    for i in range(n):
        energy -= 0.5 * momenta[i] ** 2 / masses[i]
    gain = density - start + energy
    if accepts(gain, rng):
        for i in range(n):
            state.x[i] = x[i]
    return math.exp(min(gain, 0.0)) if gain == gain else 0.0


@allocating
def log_readings(series: Standard, x: Floats, sd: float) -> Floats:
    """Give each state's terms that are no step's: its datum's, and for the first the prior."""
    terms = normalisers(series, sd)
    for i in range(len(x)):
        terms[i] = _log_own(series, i, x[i], sd, terms[i])
    return terms


@helper
def _log_own(series: Standard, i: int, x: float, sd: float, constant: float) -> float:
    first = -0.5 * (x / priors.FIRST) ** 2 if i < series.lags else 0.0
    return first + log_reading(series, i, x, sd, constant)[0]


@helper
def log_steps(misses: Floats, sigma: float, nu: float) -> float:
    """Give the log density of the steps' noise, with their weights integrated out."""
    total, product, scale = 0.0, 1.0, 1.0 / (nu * sigma**2)
    for t in range(len(misses)):
        product *= 1.0 + scale * misses[t] ** 2
        if product > 1e200:
            total, product = total + math.log(product), 1.0
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) + 0.5 * math.log(scale / math.pi)
    return len(misses) * constant - (nu + 1) / 2 * (total + math.log(product))


@helper
def total_of(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@helper
def _leap_density(x: float, guide: float, width: float, mean: float, sigma: float) -> float:
    return width / (width**2 + (x - guide) ** 2) + sigma / (sigma**2 + (x - mean) ** 2)


@allocating
def sweep(
    series: Standard,
    state: State,
    curve: Curve,
    misses: Floats,
    readings: Floats,
    leaps: bool,
    rng: Generator,
) -> None:
    """Give each state a Metropolis step; those that share no step are tried together.

    A state that `leaps` is drawn near its datum or near the map, so a datum can turn wild or sound.
    """
    (sigma, sd, nu), lags, x = noises_of(series, state.noises), series.lags, state.x
    constants, ties, gains = normalisers(series, sd), _ties(state, False), np.zeros(len(x))
    for first in range(lags + 1):
        new = x.copy()
        for i in range(first, len(x), lags + 1):
            own = _reading_precision(series, i, sd) + priors.FIRST**-2
            if leaps:
                mean, scale = (x[i] - misses[i - lags], sigma) if i >= lags else (0.0, 1.0)
                guide, width = series.guides[i], own**-0.5
                far = math.tan(math.pi * (rng.random() - 0.5))
                new[i] = guide + width * far if rng.random() < 0.5 else mean + scale * far
                back = _leap_density(x[i], guide, width, mean, scale)
                gains[i] = math.log(back / _leap_density(new[i], guide, width, mean, scale))
            else:
                # A zero holds its state from one side only.
                own *= 0.1 if series.variances[i] and rng.random() < 0.5 else 1.0
                new[i] += 2.2 * rng.standard_normal() / math.sqrt(own + ties[i] / sigma**2)
        tried, tails = misses_of(series, curve, new), nu * sigma**2
        for i in range(first, len(x), lags + 1):
            ratio, reached = 1.0, range(max(i - lags, 0), min(i + 1, len(misses)))
            for t in reached:
                ratio *= (tails + misses[t] ** 2) / (tails + tried[t] ** 2)
            own = _log_own(series, i, new[i], sd, constants[i])
            if accepts(gains[i] + own - readings[i] + (nu + 1) / 2 * math.log(ratio), rng):
                x[i], readings[i] = new[i], own
                for t in reached:
                    misses[t] = tried[t]


@allocating
def move_noise(
    series: Standard, state: State, misses: Floats, readings: Floats, k: int, rng: Generator
) -> None:
    """Give the k-th noise a Metropolis step, with the states held."""
    noises = state.noises.copy()
    noises[k] += nudge(rng, (6.0 if k == 2 else 1.0) / math.sqrt(len(misses)), 1.5)
    sigma, _, nu = noises_of(series, state.noises)
    new_sigma, new_sd, new_nu = noises_of(series, noises)
    gain = priors.log_noise_prior(k, noises[k]) - priors.log_noise_prior(k, state.noises[k])
    own = log_readings(series, state.x, new_sd) if k == 1 else readings
    gain += log_steps(misses, new_sigma, new_nu) - log_steps(misses, sigma, nu)
    if accepts(gain + total_of(own) - total_of(readings), rng):
        state.noises[k] = noises[k]
        for i in range(len(own)):
            readings[i] = own[i]


@allocating
def hold_curve(series: Standard, state: State, curve: Curve, sweeps: int, rng: Generator) -> float:
    """Make the moves that hold the map, and draw the weights; give the steps' log density.

    With no `sweeps`, the states and the reading's sd stay as they are.
    """
    misses = misses_of(series, curve, state.x)
    readings = log_readings(series, state.x, noises_of(series, state.noises)[1])
    for turn in range(max(sweeps, 1)):
        if sweeps:
            sweep(series, state, curve, misses, readings, turn == 0, rng)
        for k in (0, 2, 0, 2, 0, 1 if sweeps and math.isnan(series.sd) else 2):
            move_noise(series, state, misses, readings, k, rng)
    sigma, _, nu = noises_of(series, state.noises)
    for t in range(len(misses)):
        weight = 2.0 * rng.standard_gamma((nu + 1) / 2) / (nu + (misses[t] / sigma) ** 2)
        state.roots[t] = math.sqrt(weight)
    return log_steps(misses, sigma, nu)
