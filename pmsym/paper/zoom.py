"""Stage 1: maximise the cumulative estimating strength (CES) over grids that close in on θ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmsym._common import Floats, Notice, Seed, announce, core_limit, counted, whole_number
from pmsym._compat.traces import Trace, make_trace
from pmsym.maps import Map
from pmsym.paper.candidates import Budget, require_pullback
from pmsym.paper.levels import LEAST_ESS, MOST_R_HAT, run_level
from pmsym.readings import Partition
from pmsym.results.table import aligned, wrapped
from pmsym.routes.observations import Observations
from pmsym.system import System

#: The paper's number of symbols for this stage, and of points in a grid.
ZOOM_SYMBOLS, _GRID_POINTS = 600, 11
#: The guard keeps all of the exact posterior but this much on each side.
_GUARDED_TAIL = 1e-5


@dataclass(frozen=True, repr=False)
class Zoom:
    """The outcome of the zoom. It prints as a table of its levels.

    Attributes
    ----------
    levels
        One trace a level, with the grid as the dimension `theta`. ``level.sel(theta=...)`` is the
        trace at one point. `posterior` has `y0` and the orbit `y`; `sample_stats` has
        `residual_rms` and `orbit_jump`, as for `pmsym.OrbitSlice`; `observed_data` has the symbols.
        The group `zoom` has each point's `ces`, `running_ces`, `candidates` and `strengths`, and
        the `ess` and `r_hat` of y0. Its attributes are `winner`, `lower`, `upper`, `overruled`,
        `converged` and `sigma`.
    theta
        The estimate to go on with: the `winner`, unless the guard overruled the last level and the
        winner lies outside the exact posterior. Then it is that posterior's median.
    bracket
        The last level's bracket.
    overruled
        The levels, from 1, at which the exact likelihood replaced the CES's bracket or its winner.
    admissible
        The range of θ that has an exact orbit, if any has.
    winner
        The point of the last grid with the greatest CES.
    """

    levels: list[Trace]
    theta: float
    bracket: tuple[float, float]
    overruled: list[int]
    admissible: tuple[float, float] | None
    winner: float

    def __repr__(self) -> str:
        rows = [["level", "CES's winner", "CES", "bracket", "by", "least ESS", "worst R-hat"]]
        for number, level in enumerate(self.levels, 1):
            details, outcome = level["zoom"], level["zoom"].attrs
            rows.append(
                [
                    str(number),
                    f"{outcome['winner']:.6f}",
                    f"{int(details['ces'].max()):,}",
                    f"{outcome['lower']:.6f} to {outcome['upper']:.6f}",
                    "likelihood" if outcome["overruled"] else "CES",
                    f"{float(details['ess'].min()):.0f}",
                    f"{float(details['r_hat'].max()):.3f}",
                ]
            )
        source = "the CES's winner" if self.theta == self.winner else "the exact posterior's median"
        sentences = [f"The estimate is {self.theta:.7f}, which is {source}."]
        sentences += [notice["message"] for notice in _convergence_notices(self.levels)]
        return "\n".join([*aligned(rows), *map(wrapped, sentences)])


def zoom(
    symbols: Any,
    levels: int | None = None,
    random_seed: Seed = None,
    *,
    grids: Sequence[ArrayLike] | None = None,
    sigma: float | None = None,
    length: int = ZOOM_SYMBOLS,
    guard: bool = True,
    sweeps: int = 20_000,
    cores: int | None = None,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
    clip: bool = False,
) -> Zoom:
    """Close in on θ by the cumulative estimating strength: the paper's first stage.

    At each point of a grid, the update of `pmsym.OrbitSlice` gives the orbit's mean, which
    `pmsym.ces` would score. The next grid spans the winner's two neighbours.

    Parameters
    ----------
    symbols
        b_1, …, b_n.
    levels
        The number of grids; by default three, or as many as are given.
    random_seed
        Seeds the chains.
    grids
        The values of θ for the first levels, a list for each. Any other level has 11 points, over
        the last bracket or at first over the map's whole range.
    sigma
        The noise of each step. By default it is the paper's 1e-3, for a map of unit scale.
    length
        How many of the symbols the CES uses. The guard uses all.
    guard
        The CES is nearly flat on one side of the truth, so its winner wanders. The guard replaces
        any bracket that would cut off a part of the exact posterior. The paper has none.
    sweeps
        The length of each of the two chains at a grid point; a quarter is burn-in.
    cores
        The most cores to use; by default all. The answer does not depend on it.
    map, partition, first_symbol, clip
        As for `pmsym.CensoredOrbit`.

    Returns
    -------
    Zoom
        The CES's `winner`, the estimate `theta`, the last `bracket`, the `admissible` range, a
        trace for each of the `levels`, and those at which the likelihood `overruled` the CES.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    Examples
    --------
    >>> symbols = pmsym.simulate(-1.8, 0.3, 100).symbols
    >>> zoomed = pmsym.zoom(symbols, grids=[[-1.8, -1.7, -1.6]], guard=False, random_seed=1)
    >>> zoomed.winner, zoomed.overruled
    (-1.8, [])
    >>> zoomed.levels[0].sel(theta=zoomed.winner).posterior["y"].shape
    (2, 100, 101)
    """
    observed = Observations(symbols, System(map, partition, first_symbol, clip))
    stated = _checked_grids(grids, observed)
    levels = whole_number("levels", len(stated) or 3 if levels is None else levels, 1)
    if levels < len(stated):
        raise ValueError(f"There are {len(stated)} grids for {levels} levels. Leave levels out.")
    budget, length = Budget.of(observed.map, sigma, sweeps), whole_number("length", length, 2)
    with core_limit(cores):
        rng = np.random.default_rng(random_seed)
        zoomed = run_zoom(observed, levels, budget, rng, stated, length, guard)
    announce([*observed.series.notices, *_convergence_notices(zoomed.levels)])
    return zoomed


def _checked_grids(grids: Any, observed: Observations) -> list[Floats]:
    if grids is None:
        return []
    grids = [grids] if np.isscalar(grids) or (len(grids) and np.isscalar(grids[0])) else grids
    checked = [np.unique(np.asarray(grid, dtype=float)) for grid in grids]
    lower, upper = observed.map.bounds[:, 0]
    if not checked or not all(len(x) > 1 and lower <= x[0] and x[-1] <= upper for x in checked):
        raise ValueError(
            f"grids must hold a list for each level, of two values or more from {lower:g} to "
            f"{upper:g}, such as [np.linspace({lower:g}, {upper:g}, 11)]."
        )
    return checked


def run_zoom(
    observed: Observations,
    levels: int,
    budget: Budget,
    rng: np.random.Generator,
    grids: Sequence[Floats] = (),
    length: int = ZOOM_SYMBOLS,
    guard: bool = True,
    keep_orbit: bool = True,
) -> Zoom:
    """`zoom`, for checked arguments."""
    require_pullback(observed, "The zoom")
    if guard:
        exact = observed.require_exact("The guard")
        low, median, high = exact.quantile([_GUARDED_TAIL, 0.5, 1 - _GUARDED_TAIL])
        low, high = min(low, exact.mode()), max(high, exact.mode())
    bounds = observed.map.bounds[:, 0]
    (lower, upper), traces, overruled = bounds, [], []
    for level in counted(range(1, levels + 1)):
        # The grid, with one more point at each end, so that every winner has two neighbours.
        points = np.linspace(lower, upper, _GRID_POINTS + 2)
        if level <= len(grids):
            points = np.clip(np.pad(grids[level - 1], 1, "reflect", reflect_type="odd"), *bounds)
        groups = run_level(observed, length, points[1:-1], budget, rng)
        best = int(groups["zoom"]["ces"].values.argmax()) + 1
        lower, winner, upper = points[best - 1 : best + 2]
        astray = guard and level == levels and not low <= winner <= high
        if astray or (guard and (low < lower or high > upper)):
            overruled.append(level)
            lower = max(points[points <= low], default=low)
            upper = min(points[points >= high], default=high)
        outcome = {"winner": winner, "lower": lower, "upper": upper}
        groups["zoom"].attrs |= {**outcome, "overruled": int(level in overruled)}
        if not keep_orbit:
            groups["posterior"] = groups["posterior"].drop_dims("step")
        traces.append(make_trace(groups))
    admissible = (observed.exact.lower, observed.exact.upper) if observed.exact else None
    theta, bracket = float(median if astray else winner), (float(lower), float(upper))
    return Zoom(traces, theta, bracket, overruled, admissible, float(winner))


def _convergence_notices(levels: list[Trace]) -> list[Notice]:
    failed = [str(k) for k, level in enumerate(levels, 1) if not level["zoom"].attrs["converged"]]
    message = (
        f"At level {' and '.join(failed)}, the chains of some grid points have not converged: y0 "
        f"must reach an ESS of {LEAST_ESS}, with R-hat within {MOST_R_HAT}. Their CES is rough, so "
        "the winner may change with the seed. Raise sweeps."
    )
    return [Notice(code="not-converged", message=message)] if failed else []
