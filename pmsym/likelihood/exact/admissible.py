"""The range of a single parameter within which some exact orbit spells the symbols."""

import numpy as np

from pmsym.likelihood.exact import ExactLikelihood


class NoOrbitError(ValueError):
    """No θ in the map's range has an exact orbit that spells the symbols."""


def admissible_ends(likelihood: ExactLikelihood) -> tuple[float, float]:
    """The least and the greatest admissible θ, to the last bit.

    Where the admissible values reach the end of the map's range, that end is given.
    """
    map = likelihood.map
    if len(map.parameters) > 1:
        raise ValueError(
            f"The {map.name} map has {len(map.parameters)} parameters, so its admissible values "
            "form a region and not a range. Use log_likelihood, which is finite inside it."
        )
    least, greatest = map.bounds[:, 0]
    outside_below, lower, upper, outside_above = _bracket(likelihood, least, greatest)
    # A map may degenerate at the very end of its range, as the quadratic does at θ = 0.
    margin = 1e-12 * (greatest - least)
    lower = least if lower <= least + margin else _boundary(likelihood, lower, outside_below)
    upper = greatest if upper >= greatest - margin else _boundary(likelihood, upper, outside_above)
    return float(lower), float(upper)


def _bracket(
    likelihood: ExactLikelihood, lower: float, upper: float
) -> tuple[float, float, float, float]:
    """Bracket both ends by a grid search, as four points in increasing order.

    The inner two are admissible, and the outer two are their neighbours on the grid. A range too
    narrow for the grid is approached through prefixes of the symbols, whose ranges contain it.
    """
    n = len(likelihood.symbols)
    length = n
    admitted_length = 0  # The longest prefix for which an admissible θ is known.
    points = 30  # With the two ends, each size of grid fills whole vectors.
    while True:
        margin = 1e-12 * (upper - lower)
        grid = np.array([lower, *np.linspace(lower + margin, upper - margin, points), upper])
        admitted = np.flatnonzero(likelihood.prefix(length).admits(grid))
        if len(admitted):
            first, last = admitted[0], admitted[-1]
            lower, upper = grid[max(first - 1, 0)], grid[min(last + 1, len(grid) - 1)]
            if length == n:
                return lower, grid[first], grid[last], upper
            admitted_length = length
            length = min(4 * length, n)
            points = 254
        elif length > admitted_length + 1:
            length = admitted_length + max(1, (length - admitted_length) // 4)
        elif points < 4094:
            points = 4094
        else:
            raise NoOrbitError(
                f"No exact orbit of the {likelihood.map.name} map spells the first {length} "
                "symbols, whatever its parameter. Check the map, the cuts and the labels, or "
                "allow for noise or wrong symbols (--sigma auto, --flip-rate auto)."
            )


def _boundary(likelihood: ExactLikelihood, inside: float, outside: float) -> float:
    """The last admissible float from `inside` towards `outside`, trying eight points a pass."""
    while np.nextafter(inside, outside) != outside:
        grid = np.linspace(inside, outside, 10)
        admitted = np.flatnonzero(likelihood.admits(grid[1:-1]))
        last = admitted[-1] + 1 if len(admitted) else 0
        inside, outside = grid[last], grid[last + 1]
    return inside
