"""Draws of the orbit given the data, by backward filtering and forward sampling.

Going forwards, each state is drawn from the states that were projected into the piece where the
last one's image landed. For a spline that is the exact conditional,

    p(y_i | y_{i−1}, data) ∝ N(y_i; g(y_{i−1}), σ²)·β_i(y_i).

For a box it picks the right branch, but places the state only to within its cell. So these *rough*
states then serve as pseudo-observations for a simulation smoother. It draws new normal noise for
each step, and finds the orbit that fits both by an iterated extended Kalman smoother.
"""

import math

import numpy as np

from pmsym._common import Floats
from pmsym._compat.jit import helper, inlined, kernel
from pmsym._compat.vectors import vector_exp
from pmsym.likelihood.filter.inputs import Observations
from pmsym.likelihood.filter.mesh import find_cell
from pmsym.likelihood.filter.panels import GAUSS_WEIGHTS, Resolution
from pmsym.likelihood.filter.preimages import pull_back
from pmsym.likelihood.filter.recursion import FilterPass, apply_observation, resolution_at
from pmsym.likelihood.filter.workspace import (
    BRANCH,
    HEIGHT,
    LOWER,
    NO_ROOM,
    PIECE,
    SOURCE_LOWER,
    SOURCE_UPPER,
    UPPER,
)
from pmsym.maps.compiled import (
    BoundMap,
    CompiledMap,
    bind,
    branch_end,
    branch_of,
    slope,
    value,
    value_on,
)

#: The rows of a `path`, which has a column for each state: the rough state, its variance as a
#: pseudo-observation, and the noise of the step into it; then the Kalman filter's mean and
#: variance, and the slope and the intercept of the linearised step out of it.
_ROUGH, _ROUGH_VARIANCE, _NOISE, _MEAN, _VARIANCE, _SLOPE, _INTERCEPT, _ROWS = range(8)
#: A state is drawn uniformly within a third of a panel, so panels are this much narrower.
_PANEL_FACTOR = 1 / 3
#: Midpoints lie this many sd apart. Their sum is then the same however they are shifted, so one
#: that is picked after a random shift is an exact draw.
_MIDPOINT_SPACING = 1.1
#: A rough state's sd, in α's scale. It is wide so as to choose the orbit, and not narrow its law.
_ROUGH_SD = 4.0
#: For this many steps after an exact state the rough ones are conditioned on the state before, or
#: the next exact state would be independent of it.
_MEMORY = 6
#: Returned in place of an index when there is no mass to draw from.
_NO_MASS = -2


@inlined
def _draw_index(masses: Floats, count: int, uniform: float) -> int:
    """A categorical draw from the first `count` masses, by inverting `uniform`; or `_NO_MASS`."""
    total = 0.0
    for j in range(count):
        total += masses[j]
    remaining = uniform * total
    for j in range(count):
        remaining -= masses[j]
        if remaining < 0.0:
            return j
    return _NO_MASS


@inlined
def _draw_point(
    f: BoundMap,
    run: FilterPass,
    i: int,
    lower: float,
    upper: float,
    mean: float,
    relative_spacing: float,
    rng: np.random.Generator,
) -> int:
    """Draw a quadrature point in [lower, upper], in proportion to N(y; mean, σ²)·β_i(y).

    A `mean` of NaN leaves the normal factor out. Returns the point's index in the workspace, or
    `NO_ROOM` or `_NO_MASS`.
    """
    sigma, observations, mesh, work, history = run
    resolution = resolution_at(run, i, _PANEL_FACTOR, relative_spacing, rng.random())
    conditioned = not math.isnan(mean)
    if conditioned:
        lower, upper = max(lower, mean - 7 * sigma), min(upper, mean + 7 * sigma)
        # The normal factor varies on the scale of σ, so every cell must count as fine.
        resolution = Resolution(
            sigma=sigma,
            subdivisions=math.inf,
            max_width=resolution.max_width,
            max_image=resolution.max_image,
            centre=resolution.centre,
            spacing=resolution.spacing,
            relative_spacing=relative_spacing,
            shift=resolution.shift,
            piecewise_constant=False,
            may_accumulate=False,
        )
        if not lower < upper:
            return _NO_MASS
    is_last = i + 1 == len(observations.data)
    first, last = (0, 1) if is_last else (history.ends[i + 2], history.ends[i + 1])
    n_panels = pull_back(f, mesh, resolution, work, first, last, lower, upper)[0]
    if n_panels == NO_ROOM:
        return NO_ROOM
    apply_observation(observations, i, work, 3 * n_panels)
    if conditioned:
        for j in range(3 * n_panels):
            residual = (work.points[j] - mean) * (1.0 / sigma)
            work.masses[j] *= vector_exp(-0.5 * residual * residual)
    return _draw_index(work.masses, 3 * n_panels, rng.random())


@helper
def _draw_rough_orbit(f: BoundMap, run: FilterPass, path: Floats, rng: np.random.Generator) -> int:
    """Fill the rough states of `path`, their variances and the noise, going forwards.

    Returns the number of states before the orbit escaped, 0 if it met a dead end, or `NO_ROOM`.
    """
    sigma, observations, mesh, work, history = run
    n = len(observations.data) - 1
    piece = 0  # The piece of B_i in which `mean`, the image of the last state, lies.
    mean = 0.0
    since_exact = _MEMORY
    for i in range(path.shape[1]):
        lower, upper = observations.lower[i], observations.upper[i]
        conditioned = False
        spacing = _MIDPOINT_SPACING if i and work.pieces[piece, HEIGHT] < 0.0 else 0.0
        noise = path[_NOISE, i] = sigma * rng.standard_normal()
        if i:
            left, right = work.pieces[piece, SOURCE_LOWER], work.pieces[piece, SOURCE_UPPER]
            height = work.pieces[piece, HEIGHT]
            if math.isinf(right - left):
                return i
            lower, upper = max(left, lower), min(right, upper)
            conditioned = height < 0.0 or since_exact < _MEMORY
            if height >= 0.0 and mesh.edges[find_cell(mesh, left) + 1] < right:
                # β is constant on a box that spans several cells, so the step follows its prior.
                conditioned = False
                margin = 1e-3 * sigma
                lower = upper = min(max(mean + noise, lower + margin), upper - margin)
        # If there is no mass near `mean`, a second try draws from β alone.
        point = _NO_MASS
        for attempt in range(2 if conditioned else 1):
            conditioned = conditioned and attempt == 0
            centre = mean if conditioned else math.nan
            point = _draw_point(f, run, i, lower, upper, centre, spacing, rng)
            if point != _NO_MASS:
                break
        if point < 0:
            return NO_ROOM if point == NO_ROOM else 0

        # A Gauss point stands for a part of its panel as long as its weight. A midpoint is exact.
        panel, j = work.panels[point // 3], point % 3
        before = (j > 0) * GAUSS_WEIGHTS[0] + (j > 1) * GAUSS_WEIGHTS[1]
        fraction = before + rng.random() * GAUSS_WEIGHTS[j]
        y = panel[LOWER] + fraction * (panel[UPPER] - panel[LOWER])
        y = path[_ROUGH, i] = work.points[point] if panel[BRANCH] < 0.0 else y
        piece = int(panel[PIECE])
        mean = value(f, y)
        known_start = lower == upper and not i
        exact = work.pieces[piece, HEIGHT] < 0.0 or (i == n and conditioned) or known_start
        since_exact = 0 if exact else since_exact + 1
        scale = max(mesh.scales[find_cell(mesh, y)] / history.subdivisions[i], 2 * sigma)
        path[_ROUGH_VARIANCE, i] = (0.01 * sigma if exact else _ROUGH_SD * scale) ** 2
    return path.shape[1]


@inlined
def _fix_pivot(f: BoundMap, sigma: float, path: Floats, length: int) -> None:
    """Mark as exact the pivot: the state, after the last exact one, where a change has grown most.

    It determines the states round it. It is a right draw as it stands, and a smoothed average with
    its neighbours would not be.
    """
    pivot = 0
    growth = threshold = 1.0  # `growth` is ∏|g′| since the pivot.
    for i in range(length):
        if path[_ROUGH_VARIANCE, i] < sigma * sigma:
            pivot = i
            growth, threshold = 1.0, 4.0
        elif growth > threshold:
            pivot = i
            growth = threshold = 1.0
        growth *= abs(slope(f, path[_ROUGH, i]))
    path[_ROUGH_VARIANCE, pivot] = (0.01 * sigma) ** 2


@inlined
def _gauss_newton_step(
    f: BoundMap, sigma: float, observations: Observations, path: Floats, y: Floats
) -> float:
    """Improve the orbit `y` in place, and return the largest change of a state.

    The changes δ follow the linearised model δ_{i+1} = slope_i·δ_i + intercept_i + N(0, σ²), and
    are observed through the rough states. A Kalman filter and a Rauch-Tung-Striebel smoother give
    their mean.
    """
    mean, variance = path[_ROUGH, 0] - y[0], path[_ROUGH_VARIANCE, 0]
    for i in range(len(y) - 1):
        path[_MEAN, i], path[_VARIANCE, i] = mean, variance
        branch = branch_of(f, path[_ROUGH, i])
        jacobian = path[_SLOPE, i] = slope(f, y[i])
        intercept = path[_INTERCEPT, i] = value_on(f, y[i], branch) + path[_NOISE, i + 1] - y[i + 1]
        mean = jacobian * mean + intercept
        variance = jacobian * jacobian * variance + sigma * sigma
        gain = variance / (variance + path[_ROUGH_VARIANCE, i + 1])
        mean += gain * (path[_ROUGH, i + 1] - y[i + 1] - mean)
        variance = gain * path[_ROUGH_VARIANCE, i + 1]
    change = mean
    largest = 0.0
    for i in range(len(y) - 1, -1, -1):
        if i < len(y) - 1:
            mean, variance, jacobian = path[_MEAN, i], path[_VARIANCE, i], path[_SLOPE, i]
            residual = change - jacobian * mean - path[_INTERCEPT, i]
            predicted_variance = jacobian * jacobian * variance + sigma * sigma
            change = mean + variance * jacobian * residual / predicted_variance
        rough = path[_ROUGH, i]
        branch = branch_of(f, rough)
        lower = max(observations.lower[i], branch_end(f, branch))
        upper = min(observations.upper[i], branch_end(f, branch + 1))
        # A step that would leave the state's branch or support goes half way to its end instead.
        moved = min(max(y[i] + change, lower), upper)
        moved = moved if lower < moved < upper else 0.5 * (moved + y[i])
        largest = max(largest, abs(moved - y[i]))
        y[i] = moved if moved < upper else rough
    return largest


@kernel
def draw_orbits(
    g: CompiledMap, theta: Floats, run: FilterPass, orbits: Floats, rng: np.random.Generator
) -> bool:
    """Fill each row of `orbits`, shape (draws, states), from a pass that kept its messages.

    Returns False if the workspace was too small, or no path could be found.
    """
    f = bind(g, theta)
    sigma = run.sigma
    path = np.empty((_ROWS, orbits.shape[1]))
    for draw in range(len(orbits)):
        y = orbits[draw]
        # A path can end in a piece so light that the masses which made it have underflowed.
        length = 0
        for _ in range(100):
            length = _draw_rough_orbit(f, run, path, rng)
            if length != 0:
                break
        if length <= 0:
            return False
        for i in range(length):
            y[i] = path[_ROUGH, i]
        _fix_pivot(f, sigma, path, length)
        for _ in range(20):
            if _gauss_newton_step(f, sigma, run.observations, path, y[:length]) < 0.01 * sigma:
                break
        # An orbit that has escaped goes on without regard to the data.
        for i in range(length, len(y)):
            y[i] = min(max(value(f, y[i - 1]), -1e100), 1e100) + sigma * rng.standard_normal()
    return True
