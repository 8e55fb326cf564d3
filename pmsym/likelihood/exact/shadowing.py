"""Finding an orbit that spells the symbols when each step may take a little noise.

The last cell is pulled back as in `pullback`, but through a *corridor* that the noise widens and
that is never allowed to close. It guides searches and gives chains their first orbit, so its
constants affect speed and not the posterior. They come about as follows.

- A uniform of half-width h has variance h²/3, so adding the noise gives √(h² + 3σ²).
- An interval that misses a branch's values by `gap` times σ needs that much noise. Two or more
  steps share it, so it costs gap²/4 and not gap²/2.
- One that lies `depth` times σ inside them is entered with chance Φ(depth), which the logistic
  function of 1.7·depth matches to 0.01.
- An interval keeps a width of σ/10 before the inverse and σ/100 after it, so it is never empty.
- It stops σ/50 short of a branch's extreme, since no move can free an orbit that lies on a fold.
- The cost at a branch's extreme fades like a normal density of sd 2σ.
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
    """Pull back with room for noise, and carry on where the interval comes up empty.

    Each step widens the interval as normal noise would, and by `slack` times σ besides. `ends`
    receives the interval of every site; y_0 takes the branch that fits best.

    Near a superstable cycle the noise alone picks the symbols, and intervals overrate that.
    So a step costs up to 1 where an interval ends within the noise of a branch's extreme.

    Returns
    -------
    score
        A rough log-likelihood that is finite at every θ, to search by.
    gap
        The furthest that a step fell short, in units of σ. Zero means that an orbit exists.
    """
    f, n = bind(g, theta), len(sites.branch) - 1
    lower, upper = site_ends(f, sites, n, sites.branch[n])
    lower, upper = larger(-FAR, lower), smaller(FAR, upper)
    ends[0, n], ends[1, n] = lower, upper
    score, worst = math.log(upper - lower), 0.0
    for i in range(n - 1, -1, -1):
        sigma, middle = sites.sigma[i + 1], 0.5 * (lower + upper)
        half = math.sqrt(0.25 * (upper - lower) ** 2 + 3.0 * sigma * sigma) + slack * sigma
        best, best_gap, below, above = -math.inf, math.inf, lower, upper
        for branch in range(f.branches):
            floor, ceiling = site_ends(f, sites, i, branch)
            if (sites.branch[i] >= 0 and branch != sites.branch[i]) or not floor < ceiling:
                continue
            one, other = value_on(f, floor, branch), value_on(f, ceiling, branch)
            least, greatest = min(one, other), max(one, other)
            gap = max(least - (middle + half), middle - half - greatest, 0.0) / sigma
            bottom = max(min(middle - half, greatest - 0.1 * sigma), least + 0.02 * sigma)
            top = min(max(middle + half, least + 0.1 * sigma), greatest - 0.02 * sigma)
            one = inverse(f, branch, bottom, math.nan)
            other = inverse(f, branch, top, one)
            left, right = max(min(one, other), floor), min(max(one, other), ceiling)
            gain = math.log(max(right - left, 0.01 * sigma) / (2.0 * half)) - 0.25 * gap * gap
            # Where only the noise can carry the orbit into the interval, it does so by chance.
            depth = min(greatest - below, above - least) / sigma
            gain -= math.log1p(math.exp(-1.7 * max(depth, -3.0))) if depth < 6.0 else 0.0
            for extreme in (least, greatest):
                nearest = min(abs(extreme - above), abs(extreme - below)) / sigma
                gain -= math.exp(-0.125 * nearest * nearest) if nearest < 8.0 else 0.0
            if gain > best:
                best, best_gap, lower, upper = gain, gap, left, right
        score += best
        worst = max(worst, best_gap)
        ends[0, i], ends[1, i] = lower, upper
    return (score, worst) if score > -math.inf else (-math.inf, math.inf)


@kernel
def follow(g: CompiledMap, theta: Floats, sites: Sites, ends: Floats, y0: float) -> Floats:
    """Iterate from `y0`, nudging each value into its corridor and strictly into its cell."""
    f, y = bind(g, theta), np.empty(len(sites.branch))
    for i in range(len(y)):
        free = value(f, y[i - 1]) if i else y0
        floor, ceiling = sites.lower[i], sites.upper[i]
        if sites.branch[i] >= 0:
            floor, ceiling = site_ends(f, sites, i, sites.branch[i])
        nudged = min(max(free, ends[0, i]), ends[1, i])
        margin = min(0.01 * sites.sigma[i], 0.25 * (ceiling - floor))
        y[i] = min(max(nudged, floor + margin), ceiling - margin, np.nextafter(ceiling, floor))
    return y


def orbit_through(
    system: System, sites: Sites, theta: Floats, y0: float | np.random.Generator
) -> Floats:
    """Give an orbit that spells the symbols, with residuals as small as θ allows.

    It starts as near to `y0` as it can, or at random if that is a generator.
    """
    g, theta, ends = system.map.compiled, np.array(theta), np.empty((2, len(sites.branch)))
    for slack in (0.0, 1.0, 4.0):
        if corridor(g, theta, sites, slack, ends)[1] == 0:
            break
    start = ends[0, 0] + y0.random() * np.ptp(ends[:, 0]) if hasattr(y0, "random") else y0
    return follow(g, theta, sites, ends, float(start))


@kernel
def run_backwards(g: CompiledMap, theta: Floats, y: Floats) -> Booleans:
    """Replace each value by the preimage of the next one on its own branch, from the end, in place.

    Returns where there was none, so that the branch's nearest point had to serve.
    """
    f, failed = bind(g, theta), np.zeros(len(y), dtype=np.bool_)
    for i in range(len(y) - 2, -1, -1):
        branch = branch_of(f, y[i])
        least, greatest = span(f, branch)
        failed[i] = not least <= y[i + 1] <= greatest
        y[i] = inverse(f, branch, y[i + 1], y[i])
    return failed
