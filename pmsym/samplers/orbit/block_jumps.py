"""Jumps between the several stretches of orbit that spell one stretch of symbols.

Where the partition is not generating, such stretches lie apart, and no small step leads from one
to another. So a block is solved afresh from random starts, by Gauss-Newton on its banded
precision matrix, and the mixture of the normals found serves as an independence proposal. It
depends on the block's surroundings alone, which keeps the move reversible.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import helper, kernel
from pmsym.maps.compiled import BoundMap, bind, slope
from pmsym.maps.stepping import lag_weights, residual
from pmsym.system.sites import Orbit, Sites

_STARTS, _ITERATIONS = 5, 10
_SHORTEST, _LONGEST = 8, 24


@helper
def _energy(f: BoundMap, weights: Floats, sites: Sites, y: Floats, a: int, b: int) -> float:
    """Give minus the log density of the steps that hold the sites a to b − 1."""
    total = 0.0
    for i in range(max(a, len(weights) + 1), min(b + len(weights) + 1, len(y))):
        total += (residual(f, weights, y, i) / sites.sigma[i]) ** 2
    return 0.5 * total


@helper
def _factorise(
    f: BoundMap,
    weights: Floats,
    sites: Sites,
    y: Floats,
    a: int,
    ridge: float,
    band: Floats,
    pull: Floats,
) -> None:
    """Write the precision's Cholesky factor L, with band[j, k] = L[j, j − k], and L⁻¹·gradient."""
    size, order = len(pull), len(weights) + 1
    for j in range(size):
        pull[j] = 0.0
        for k in range(order + 1):
            band[j, k] = 0.0 if k else ridge
    for i in range(max(a, order), min(a + size + order, len(y))):
        precision, steepness = 1.0 / sites.sigma[i] ** 2, slope(f, y[i - 1])
        miss = residual(f, weights, y, i)
        for k in range(max(0, i - a - size + 1), min(order, i - a) + 1):
            own = precision * (-1.0 if k == 0 else steepness if k == 1 else weights[k - 2])
            pull[i - a - k] += own * miss
            for m in range(k, min(order, i - a) + 1):
                other = -1.0 if m == 0 else steepness if m == 1 else weights[m - 2]
                band[i - a - k, m - k] += own * other
    for j in range(size):
        reach = min(order, j)
        for k in range(reach, -1, -1):
            rest = band[j, k]
            for m in range(k + 1, reach + 1):
                rest -= band[j, m] * band[j - k, m - k]
            band[j, k] = rest / band[j - k, 0] if k else math.sqrt(rest)
        for k in range(1, reach + 1):
            pull[j] -= band[j, k] * pull[j - k]
        pull[j] /= band[j, 0]


@helper
def _back_substitute(band: Floats, vector: Floats) -> None:
    for j in range(len(vector) - 1, -1, -1):
        for k in range(1, min(band.shape[1], len(vector) - j)):
            vector[j] -= band[j + k, k] * vector[j + k]
        vector[j] /= band[j, 0]


@helper
def _log_proposal(block: Floats, modes: Floats, bands: Floats, energies: Floats) -> float:
    """Give the mixture's log density, in which each normal's peak is the target's density there."""
    total = -math.inf
    for mode in range(len(energies)):
        log_density = -energies[mode]
        for j in range(len(block)):
            z = 0.0
            for k in range(min(bands.shape[2], len(block) - j)):
                z += bands[mode, j + k, k] * (block[j + k] - modes[mode, j + k])
            log_density -= 0.5 * z * z
        total = np.logaddexp(total, log_density)
    return total


@kernel
def jump_blocks(
    orbit: Orbit, domain: tuple[float, float], count: int, greedy: bool, rng: np.random.Generator
) -> None:
    """Try a jump in each of `count` blocks, placed at random.

    Annealing can leave a block wedged against a boundary, far less likely than its alternatives but
    also too far from every normal to be left. A `greedy` jump ignores the proposal's density,
    and so frees it. That is for tuning only.
    """
    g, lags, theta, sites, y = orbit
    f, weights, unit = bind(g, theta), lag_weights(lags, theta), (domain[1] - domain[0]) ** -2
    modes, bands = np.empty((_STARTS, _LONGEST)), np.empty((_STARTS, _LONGEST, len(lags) + 2))
    energies, old, work = np.empty(_STARTS), np.empty(_LONGEST), np.empty(_LONGEST)
    for _ in range(count):
        length = _SHORTEST + int(rng.random() * (_LONGEST + 1 - _SHORTEST))
        b = 1 + int(rng.random() * (len(y) + length - 1))
        a, b = max(b - length, 0), min(b, len(y))
        block, step, floors, ceilings = y[a:b], work[: b - a], sites.lower[a:b], sites.upper[a:b]
        for j in range(b - a):
            old[j] = block[j]
        log_ratio, chosen, best = _energy(f, weights, sites, y, a, b), 0, -math.inf
        for mode in range(_STARTS):
            for j in range(b - a):
                lower, upper = max(floors[j], domain[0]), min(ceilings[j], domain[1])
                block[j] = lower + rng.random() * (upper - lower)
            for iteration in range(_ITERATIONS + 1):
                # Damping fades, down to a ridge that keeps the normal narrow at a tangency.
                ridge = 1000.0 * unit + 0.15**iteration / sites.sigma[a] ** 2
                _factorise(f, weights, sites, y, a, ridge, bands[mode], step)
                _back_substitute(bands[mode], step)
                for j in range(b - a):
                    block[j] = modes[mode, j] = min(max(block[j] + step[j], floors[j]), ceilings[j])
            energies[mode] = _energy(f, weights, sites, y, a, b)
            # The greatest log weight plus Gumbel noise picks a normal by its weight.
            key = -energies[mode] - math.log(rng.standard_exponential())
            for j in range(b - a):
                key -= math.log(bands[mode, j, 0])
            if key > best:
                chosen, best = mode, key

        for j in range(b - a):
            step[j] = rng.standard_normal()
        _back_substitute(bands[chosen], step)
        for j in range(b - a):
            block[j] = modes[chosen, j] + step[j]
            if not floors[j] <= block[j] < ceilings[j]:
                log_ratio = -math.inf
        log_ratio -= _energy(f, weights, sites, y, a, b)
        if not (greedy and log_ratio > 5.0):
            log_ratio += _log_proposal(old[: b - a], modes, bands, energies)
            log_ratio -= _log_proposal(block, modes, bands, energies)
        if not log_ratio > -rng.standard_exponential():
            for j in range(b - a):
                block[j] = old[j]
