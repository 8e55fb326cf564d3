"""The map given the states: a linear regression, whose coefficients can be integrated out.

The Gaussian process is held by its values at some knots (Banerjee and others, 2008), so all work is
in proportion to the series' length. Knots that add nothing at the present rates are left out.
Arrays have a line for each input or term, and a column for each step.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats, Integers
from pmsym._compat.jit import allocating, helper, inlined, reordered
from pmsym.learned import priors


class Basis(NamedTuple):
    """The terms of a regression: 1, each input, and a bump at each knot that is in use."""

    rates: Floats
    #: Which knots those are, and where they lie, a line each.
    used: Integers
    knots: Floats
    #: Turns the terms into ones whose coefficients are independent beforehand.
    whitening: Floats


@allocating
def closeness(inputs: Floats, knots: Floats, rates: Floats) -> Floats:
    """Give the cube root of the process's correlation between each knot and each step.

    The squared distances are one product of matrices, which is far quicker than many short loops.
    """
    count, steps = inputs.shape
    if not len(knots):
        return np.empty((0, steps))
    left, right = np.ones((len(knots), count + 2)), np.ones((count + 2, steps))
    for j in range(count):
        weight = rates[j] ** 2 / 6.0
        for k in range(len(knots)):
            left[k, j] = -2.0 * weight * knots[k, j]
            left[k, count] += weight * knots[k, j] ** 2
        for t in range(steps):
            right[j, t] = inputs[j, t]
            right[count + 1, t] = (right[count + 1, t] if j else 0.0) + weight * inputs[
                j, t
            ] * inputs[j, t]
    near = np.dot(left, right)
    flat = near.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 1.0 / flat[k]
    return near


@inlined
def _fourth(x: float) -> float:
    """Multiply out, since in a linked function a power is a loop, which does not vectorise."""
    return (x * x) * (x * x)


@reordered
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@allocating
def _inverse(lower: Floats) -> Floats:
    """Invert a lower triangle."""
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        scale = inverse[i, i] = 1.0 / lower[i, i]
        for j in range(i):
            factor = lower[i, j] * scale
            for k in range(j + 1):
                inverse[i, k] -= factor * inverse[j, k]
    return inverse


@allocating
def make_basis(knots: Floats, rates: Floats, tolerance: float) -> Basis:
    """Take knots by a pivoted Cholesky factor, until the others' variance is under `tolerance`."""
    inputs, count = len(knots), knots.shape[1] * (_dot(rates, rates, len(rates)) > 0.0)
    near = closeness(knots, knots.T[:count], rates)
    factor, left = np.empty((count, count)), np.ones(count)
    used, places, rank, best = np.empty(count, np.int64), np.empty((count, inputs)), 0, 0
    while rank < count and left[best] > tolerance:
        used[rank], pivot, line = best, 1.0 / math.sqrt(left[best]), near[best]
        for j in range(inputs):
            places[rank, j] = knots[j, best]
        for k in range(count):
            line[k] *= line[k] * line[k]
        for j in range(rank):
            _subtract(line, factor[j, best], factor, j)
        for k in range(count):
            factor[rank, k] = line[k] * pivot
            left[k] -= factor[rank, k] * factor[rank, k]
        for k in range(count):
            best = k if left[k] > left[best] else best
        rank += 1
    lower = np.zeros((1 + inputs + rank, 1 + inputs + rank))
    for j in range(1 + inputs):
        lower[j, j] = 1.0
    for i in range(rank):
        for j in range(i + 1):
            lower[1 + inputs + i, 1 + inputs + j] = factor[j, used[i]]
    return Basis(rates, used[:rank], places[:rank], _inverse(lower))


@helper
def _subtract(line: Floats, share: float, lines: Floats, j: int) -> None:
    for k in range(len(line)):
        line[k] -= share * lines[j, k]


@allocating
def prior_sds(basis: Basis, height: float, slopes: Floats) -> Floats:
    """Give the sd of each whitened term's coefficient."""
    sds = np.empty(len(basis.whitening))
    for k in range(len(sds)):
        sds[k] = priors.INTERCEPT if k == 0 else slopes[k - 1] if k <= len(slopes) else height
    return sds


@allocating
def _terms(inputs: Floats, near: Floats) -> Floats:
    terms, first = np.empty((1 + len(inputs) + len(near), inputs.shape[1])), 1 + len(inputs)
    for k in range(first):
        for t in range(inputs.shape[1]):
            terms[k, t] = inputs[k - 1, t] if k else 1.0
    bumps, flat = terms[first:].reshape(-1), near.reshape(-1)
    for k in range(len(flat)):
        bumps[k] = flat[k] * flat[k] * flat[k]
    return terms


@allocating
def _whitened(basis: Basis, terms: Floats, roots: Floats) -> Floats:
    terms = np.dot(basis.whitening, terms) if len(basis.used) else terms
    for k in range(len(terms)):
        for t in range(len(roots)):
            terms[k, t] *= roots[t]
    return terms


@allocating
def weighted_terms(basis: Basis, inputs: Floats, roots: Floats) -> Floats:
    """Give the whitened terms at each step, times the root of its weight."""
    return _whitened(basis, _terms(inputs, closeness(inputs, basis.knots, basis.rates)), roots)


class Sums(NamedTuple):
    """All that a regression needs of its terms and its targets."""

    gram: Floats
    crossed: Floats
    squares: float
    steps: int


@allocating
def summed(terms: Floats, targets: Floats) -> Sums:
    """Sum over the steps. The targets are weighted as the terms are."""
    steps = len(targets)
    return Sums(
        np.dot(terms, terms.T), np.dot(terms, targets), _dot(targets, targets, steps), steps
    )


@allocating
def solved(sums: Sums, sds: Floats, sigma: float) -> tuple[float, Floats, Floats]:
    """Give the log evidence, less a constant; the precision's factor L; and Lᵀ times the mean.

    Those two are of the coefficients over their `sds`.
    """
    size, precision = len(sds), sigma**-2
    lower, half, scales = np.zeros((size, size)), np.empty(size), np.empty(size)
    evidence = -sums.steps * math.log(sigma) - 0.5 * precision * sums.squares
    for i in range(size):
        line, scale = lower[i], sds[i] * precision
        for j in range(i):
            line[j] = (scale * sds[j] * sums.gram[i, j] - _dot(line, lower[j], j)) * scales[j]
        line[i] = math.sqrt(1.0 + max(scale * sds[i] * sums.gram[i, i] - _dot(line, line, i), 0.0))
        scales[i] = 1.0 / line[i]
        half[i] = (scale * sums.crossed[i] - _dot(line, half, i)) * scales[i]
        evidence += 0.5 * half[i] ** 2 - math.log(line[i])
    return evidence, lower, half


@allocating
def coefficients_at(basis: Basis, sds: Floats, lower: Floats, half: Floats) -> Floats:
    """Give the plain terms' coefficients: their mean, or a draw if `half` has normals added."""
    own, plain = half.copy(), np.zeros(len(sds))
    for i in range(len(sds) - 1, -1, -1):
        own[i] /= lower[i, i]
        for j in range(i):
            own[j] -= lower[i, j] * own[i]
        for j in range(i + 1):
            plain[j] += basis.whitening[i, j] * sds[i] * own[i]
    return plain


@allocating
def means_at(inputs: Floats, knots: Floats, rates: Floats, coefficients: Floats) -> Floats:
    """Give the map at each step."""
    return np.dot(coefficients, _terms(inputs, closeness(inputs, knots, rates)))


@allocating
def _bends(inputs: Floats, knots: Floats, rates: Floats, pulls: Floats) -> Floats:
    """Give the bumps' slopes by each input, from each one's height times its closeness⁴."""
    count, steps = inputs.shape
    slopes, places = np.zeros((count, steps)), np.ones((count + 1, len(knots)))
    if len(knots):
        for j in range(count):
            for k in range(len(knots)):
                places[j, k] = knots[k, j]
        sums = np.dot(places, pulls)
        for j in range(count):
            for t in range(steps):
                slopes[j, t] = rates[j] ** 2 * (sums[j, t] - inputs[j, t] * sums[count, t])
    return slopes


@allocating
def slopes_at(inputs: Floats, knots: Floats, rates: Floats, coefficients: Floats) -> Floats:
    """Give the map's derivative by each input at each step."""
    (count, steps), pulls = inputs.shape, closeness(inputs, knots, rates)
    for k in range(len(knots)):
        height = coefficients[1 + count + k]
        for t in range(steps):
            pulls[k, t] = height * _fourth(pulls[k, t])
    slopes = _bends(inputs, knots, rates, pulls)
    for j in range(count):
        for t in range(steps):
            slopes[j, t] += coefficients[1 + j]
    return slopes


@allocating
def evidence_gradient(
    basis: Basis, sds: Floats, sigma: float, inputs: Floats, targets: Floats, roots: Floats
) -> tuple[float, Floats, Floats]:
    """Give the log evidence, and its derivatives by the inputs and by the unweighted targets."""
    (count, steps), pulls = inputs.shape, closeness(inputs, basis.knots, basis.rates)
    terms = _whitened(basis, _terms(inputs, pulls), roots)
    evidence, lower, half = solved(summed(terms, targets), sds, sigma)
    inverse = _inverse(lower)
    for i in range(len(sds)):
        for j in range(i + 1):
            inverse[i, j] *= sds[j]
    # With V = L⁻¹·terms, the fit is halfᵀ·V, and the derivative by V is (half·misses − V) / σ².
    by_terms = np.dot(inverse, terms)
    misses = np.dot(half, by_terms)
    for t in range(steps):
        misses[t] = (misses[t] - targets[t]) * roots[t] / sigma**2
    precision = sigma**-2
    for k in range(len(sds)):
        share = half[k]
        for t in range(steps):
            by_terms[k, t] = -share * misses[t] - by_terms[k, t] * roots[t] * precision
    by_plain = np.dot(np.dot(inverse, basis.whitening).T, by_terms)
    flat, heights = pulls.reshape(-1), by_plain[1 + count :].reshape(-1)
    for k in range(len(flat)):
        flat[k] = heights[k] * _fourth(flat[k])
    by_inputs = _bends(inputs, basis.knots, basis.rates, pulls)
    for j in range(count):
        for t in range(steps):
            by_inputs[j, t] += by_plain[1 + j, t]
    return evidence, by_inputs, misses
