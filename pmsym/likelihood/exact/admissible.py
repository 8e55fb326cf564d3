"""The range of a single parameter within which some exact orbit spells the symbols."""

import numpy as np

from pmsym.likelihood.exact import ExactLikelihood


class NoOrbitError(ValueError):
    """No θ in the map's range has an exact orbit that spells the symbols."""


def admissible_ends(likelihood: ExactLikelihood) -> tuple[float, float]:
    """Give the least and the greatest admissible θ, to the last bit.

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
    return (
        float(least if lower <= least + margin else _edge(likelihood, lower, outside_below)),
        float(greatest if upper >= greatest - margin else _edge(likelihood, upper, outside_above)),
    )


def _bracket(
    likelihood: ExactLikelihood, lower: float, upper: float
) -> tuple[float, float, float, float]:
    """Give the outermost admissible points of a scan, between their inadmissible neighbours.

    A range too narrow for the scan is approached through prefixes, whose ranges contain it.
    """
    n = len(likelihood.symbols)
    passed, length, points = 0, n, 30
    while True:
        margin = 1e-12 * (upper - lower)
        grid = np.array([lower, *np.linspace(lower + margin, upper - margin, points), upper])
        found = np.flatnonzero(likelihood.prefix(length).admits(grid))
        if len(found):
            lower, upper = grid[max(found[0] - 1, 0)], grid[min(found[-1] + 1, len(grid) - 1)]
            if length == n:
                return lower, grid[found[0]], grid[found[-1]], upper
            passed, length, points = length, min(4 * length, n), 254
        elif length > passed + 1:
            length = passed + max(1, (length - passed) // 4)
        elif points < 4094:
            points = 4094
        else:
            raise NoOrbitError(
                f"No exact orbit of the {likelihood.map.name} map spells the first {length} "
                "symbols, whatever its parameter. Check the map, the cuts and the labels, or "
                "allow for noise or wrong symbols (--sigma auto, --flip-rate auto)."
            )


def _edge(likelihood: ExactLikelihood, inside: float, outside: float) -> float:
    """Narrow down the boundary between two points, eight trials a pass."""
    while np.nextafter(inside, outside) != outside:
        grid = np.linspace(inside, outside, 10)
        found = np.flatnonzero(likelihood.admits(grid[1:-1]))
        last = found[-1] + 1 if len(found) else 0
        inside, outside = grid[last], grid[last + 1]
    return inside
