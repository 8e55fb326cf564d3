"""Pseudo-orbits: orbits that spell the symbols when each step may take a little noise.

The last cell is pulled back as in `pullback`, but the noise widens each interval, and none is ever
allowed to become empty. The intervals form a *corridor*. It guides searches and gives chains their
first orbit, so its constants affect speed and not the posterior. They come about as follows.

- A uniform of half-width h has variance h²/3, so adding the noise gives √(h² + 3σ²).
- An interval that lies `gap` times σ outside a branch's range needs that much noise. Two or more
  steps share it, so it costs gap²/4 and not gap²/2.
- One that lies `depth` times σ inside the range is entered with probability Φ(depth), which the
  logistic function of 1.7·depth matches to 0.01.
- An interval keeps a width of σ/10 before the inverse and σ/100 after it, so it is never empty.
- It stops σ/50 short of a branch's extreme value, since no move can free an orbit that lies on a
  critical point.
- The penalty near a branch's extreme value decays like a normal density of sd 2σ.
"""

import math

import numpy as np

from pmsym._common import Booleans, Floats
from pmsym._compat.jit import kernel, larger, smaller
from pmsym.likelihood.exact.pullback import FAR
from pmsym.maps.compiled import CompiledMap, bind, branch_of, inverse, span, value, value_on
from pmsym.system import System
from pmsym.system.sites import Sites, site_ends


@kernel
def corridor(
    g: CompiledMap, theta: Floats, sites: Sites, slack: float, ends: Floats
) -> tuple[float, float]:
    """Write each site's interval into `ends`, shape (2, n + 1), and score the corridor.

    Each step widens the interval as normal noise would, and by `slack` times σ besides. Where no
    symbol names the branch, as for y_0, the one with the best score is taken.

    Near a superstable cycle the noise alone picks the symbols, and intervals overrate that. So a
    step is penalised by up to 1 where an interval ends within the noise of an extreme value.

    Returns
    -------
    score
        A surrogate log-likelihood that is finite at every θ, to search by.
    max_gap
        The furthest that a step fell short, in units of σ. Zero means that an orbit exists.
    """
    f = bind(g, theta)
    n = len(sites.branch) - 1
    lower, upper = site_ends(f, sites, n, sites.branch[n])
    lower, upper = larger(-FAR, lower), smaller(FAR, upper)
    ends[0, n], ends[1, n] = lower, upper
    score = math.log(upper - lower)
    max_gap = 0.0
    for i in range(n - 1, -1, -1):
        sigma = sites.sigma[i + 1]
        next_lower, next_upper = lower, upper
        middle = 0.5 * (lower + upper)
        half = math.sqrt(0.25 * (upper - lower) ** 2 + 3.0 * sigma * sigma) + slack * sigma
        best_term, best_gap = -math.inf, math.inf
        for branch in range(f.branches):
            cell_lower, cell_upper = site_ends(f, sites, i, branch)
            if (sites.branch[i] >= 0 and branch != sites.branch[i]) or not cell_lower < cell_upper:
                continue
            at_lower, at_upper = value_on(f, cell_lower, branch), value_on(f, cell_upper, branch)
            least, greatest = min(at_lower, at_upper), max(at_lower, at_upper)
            gap = max(least - (middle + half), middle - half - greatest, 0.0) / sigma
            bottom = max(min(middle - half, greatest - 0.1 * sigma), least + 0.02 * sigma)
            top = min(max(middle + half, least + 0.1 * sigma), greatest - 0.02 * sigma)
            from_bottom = inverse(f, branch, bottom, math.nan)
            from_top = inverse(f, branch, top, from_bottom)
            left = max(min(from_bottom, from_top), cell_lower)
            right = min(max(from_bottom, from_top), cell_upper)
            term = math.log(max(right - left, 0.01 * sigma) / (2.0 * half)) - 0.25 * gap * gap
            # Where only the noise can carry the orbit into the interval, it does so by chance.
            depth = min(greatest - next_lower, next_upper - least) / sigma
            term -= math.log1p(math.exp(-1.7 * max(depth, -3.0))) if depth < 6.0 else 0.0
            for extreme in (least, greatest):
                distance = min(abs(extreme - next_upper), abs(extreme - next_lower)) / sigma
                term -= math.exp(-0.125 * distance * distance) if distance < 8.0 else 0.0
            if term > best_term:
                best_term, best_gap = term, gap
                lower, upper = left, right
        score += best_term
        max_gap = max(max_gap, best_gap)
        ends[0, i], ends[1, i] = lower, upper
    return (score, max_gap) if score > -math.inf else (-math.inf, math.inf)


@kernel
def follow_corridor(g: CompiledMap, theta: Floats, sites: Sites, ends: Floats, y0: float) -> Floats:
    """Iterate from `y0`, clipping each state into the corridor and strictly into its cell."""
    f = bind(g, theta)
    y = np.empty(len(sites.branch))
    for i in range(len(y)):
        predicted = value(f, y[i - 1]) if i else y0
        lower, upper = sites.lower[i], sites.upper[i]
        if sites.branch[i] >= 0:
            lower, upper = site_ends(f, sites, i, sites.branch[i])
        clipped = min(max(predicted, ends[0, i]), ends[1, i])
        margin = min(0.01 * sites.sigma[i], 0.25 * (upper - lower))
        y[i] = min(max(clipped, lower + margin), upper - margin, np.nextafter(upper, lower))
    return y


def orbit_through(
    system: System, sites: Sites, theta: Floats, y0: float | np.random.Generator
) -> Floats:
    """An orbit that spells the symbols, with residuals as small as θ allows, shape (n + 1,).

    It starts as near to `y0` as it can, or at random if that is a generator.
    """
    g = system.map.compiled
    theta = np.array(theta)
    ends = np.empty((2, len(sites.branch)))
    for slack in (0.0, 1.0, 4.0):
        _, max_gap = corridor(g, theta, sites, slack, ends)
        if max_gap == 0:
            break
    start = ends[0, 0] + y0.random() * np.ptp(ends[:, 0]) if hasattr(y0, "random") else y0
    return follow_corridor(g, theta, sites, ends, float(start))


@kernel
def run_backwards(g: CompiledMap, theta: Floats, y: Floats) -> Booleans:
    """Replace each state by the preimage of the next on the same branch, from the end, in place.

    Returns a mask of the states that had no preimage, where the branch's nearest point was taken.
    """
    f = bind(g, theta)
    failed = np.zeros(len(y), dtype=np.bool_)
    for i in range(len(y) - 2, -1, -1):
        branch = branch_of(f, y[i])
        least, greatest = span(f, branch)
        failed[i] = not least <= y[i + 1] <= greatest
        y[i] = inverse(f, branch, y[i + 1], y[i])
    return failed
