"""Mode-jumping Metropolis-Hastings for blocks of an orbit of higher order.

Where the partition is not generating, several stretches of orbit spell the same symbols. They lie
apart, and no small step leads from one to another. So the modes of a block's full conditional are
sought from random starts, by damped Gauss-Newton steps on its banded precision matrix. The mixture
of their Laplace approximations then serves as an independence proposal. It depends only on the
block's surroundings, which keeps the move reversible.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import helper, kernel
from pmsym.maps.compiled import BoundMap, bind, slope
from pmsym.maps.stepping import lag_weights, residual
from pmsym.system.sites import Orbit, Sites

#: The random starts for one jump, and the Gauss-Newton steps that follow the first from each.
_STARTS, _ITERATIONS = 5, 10
#: The range of a block's length, in sites.
_SHORTEST, _LONGEST = 8, 24


@helper
def _energy(
    f: BoundMap, lag_coefficients: Floats, sites: Sites, y: Floats, start: int, stop: int
) -> float:
    """½·Σ r_i²/σ_i² over the steps that involve ``y[start:stop]``."""
    order = len(lag_coefficients) + 1
    total = 0.0
    for i in range(max(start, order), min(stop + order, len(y))):
        total += (residual(f, lag_coefficients, y, i) / sites.sigma[i]) ** 2
    return 0.5 * total


@helper
def _factorise(
    f: BoundMap,
    lag_coefficients: Floats,
    sites: Sites,
    y: Floats,
    start: int,
    damping: float,
    band: Floats,
    gradient: Floats,
) -> None:
    """Factorise the Gauss-Newton precision of the block at `start`: JᵀJ + damping·I = L·Lᵀ.

    J is the Jacobian of the scaled residuals. L is written into `band`, shape (size, order + 1), as
    ``band[j, k] = L[j, j − k]``. L⁻¹ times the log density's gradient is written into `gradient`,
    shape (size,).
    """
    size, order = len(gradient), len(lag_coefficients) + 1
    for j in range(size):
        gradient[j] = 0.0
        for k in range(order + 1):
            band[j, k] = 0.0 if k else damping
    for i in range(max(start, order), min(start + size + order, len(y))):
        precision = 1.0 / sites.sigma[i] ** 2
        derivative = slope(f, y[i - 1])
        step_residual = residual(f, lag_coefficients, y, i)
        # `partial_k` is minus the derivative of this residual in y_{i−k}.
        for k in range(max(0, i - start - size + 1), min(order, i - start) + 1):
            partial_k = -1.0 if k == 0 else derivative if k == 1 else lag_coefficients[k - 2]
            weighted = precision * partial_k
            gradient[i - start - k] += weighted * step_residual
            for m in range(k, min(order, i - start) + 1):
                partial_m = -1.0 if m == 0 else derivative if m == 1 else lag_coefficients[m - 2]
                band[i - start - k, m - k] += weighted * partial_m
    # The Cholesky factorisation in place, with the forward substitution.
    for j in range(size):
        bandwidth = min(order, j)
        for k in range(bandwidth, -1, -1):
            remainder = band[j, k]
            for m in range(k + 1, bandwidth + 1):
                remainder -= band[j, m] * band[j - k, m - k]
            band[j, k] = remainder / band[j - k, 0] if k else math.sqrt(remainder)
        for k in range(1, bandwidth + 1):
            gradient[j] -= band[j, k] * gradient[j - k]
        gradient[j] /= band[j, 0]


@helper
def _back_substitute(band: Floats, vector: Floats) -> None:
    """Replace `vector` by L⁻ᵀ·vector."""
    for j in range(len(vector) - 1, -1, -1):
        for k in range(1, min(band.shape[1], len(vector) - j)):
            vector[j] -= band[j + k, k] * vector[j + k]
        vector[j] /= band[j, 0]


@helper
def _log_proposal(block: Floats, modes: Floats, bands: Floats, energies: Floats) -> float:
    """Unnormalised log density of the mixture: log Σ_m exp(−E_m − ½·|L_mᵀ·(block − mode_m)|²).

    So each normal has the target's density at its mode.
    """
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
    """Propose a jump in each of `count` blocks, placed at random, and update the orbit in place.

    Annealing can leave a block wedged against a boundary, far less likely than its alternatives but
    also too far from every normal to be left. A `greedy` jump to a much likelier block ignores the
    proposal's density, and so frees it. That breaks detailed balance, and is for tuning only.
    """
    g, lags, theta, sites, y = orbit
    f = bind(g, theta)
    lag_coefficients = lag_weights(lags, theta)
    domain_precision = (domain[1] - domain[0]) ** -2
    modes = np.empty((_STARTS, _LONGEST))
    bands = np.empty((_STARTS, _LONGEST, len(lags) + 2))
    energies = np.empty(_STARTS)
    old, work = np.empty(_LONGEST), np.empty(_LONGEST)
    for _ in range(count):
        # A block may overhang either end of the orbit, so that all sites are covered equally.
        length = _SHORTEST + int(rng.random() * (_LONGEST + 1 - _SHORTEST))
        stop = 1 + int(rng.random() * (len(y) + length - 1))
        start, stop = max(stop - length, 0), min(stop, len(y))
        size = stop - start
        block, step = y[start:stop], work[:size]
        cell_lower, cell_upper = sites.lower[start:stop], sites.upper[start:stop]
        for j in range(size):
            old[j] = block[j]
        log_ratio = _energy(f, lag_coefficients, sites, y, start, stop)

        chosen, best_key = 0, -math.inf
        for mode in range(_STARTS):
            for j in range(size):
                lower, upper = max(cell_lower[j], domain[0]), min(cell_upper[j], domain[1])
                block[j] = lower + rng.random() * (upper - lower)
            for iteration in range(_ITERATIONS + 1):
                # The damping fades, down to a floor that keeps the normal narrow at a tangency.
                damping = 1000.0 * domain_precision + 0.15**iteration / sites.sigma[start] ** 2
                _factorise(f, lag_coefficients, sites, y, start, damping, bands[mode], step)
                _back_substitute(bands[mode], step)
                for j in range(size):
                    block[j] = min(max(block[j] + step[j], cell_lower[j]), cell_upper[j])
                    modes[mode, j] = block[j]
            energies[mode] = _energy(f, lag_coefficients, sites, y, start, stop)
            # The Gumbel-max trick picks a normal in proportion to its mass, exp(−E)/det L.
            key = -energies[mode] - math.log(rng.standard_exponential())
            for j in range(size):
                key -= math.log(bands[mode, j, 0])
            if key > best_key:
                chosen, best_key = mode, key

        for j in range(size):
            step[j] = rng.standard_normal()
        _back_substitute(bands[chosen], step)
        for j in range(size):
            block[j] = modes[chosen, j] + step[j]
            if not cell_lower[j] <= block[j] < cell_upper[j]:
                log_ratio = -math.inf
        log_ratio -= _energy(f, lag_coefficients, sites, y, start, stop)
        if not (greedy and log_ratio > 5.0):
            log_ratio += _log_proposal(old[:size], modes, bands, energies)
            log_ratio -= _log_proposal(block, modes, bands, energies)
        if not log_ratio > -rng.standard_exponential():
            for j in range(size):
                block[j] = old[j]
