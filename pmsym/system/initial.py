"""The initial distribution p(y_0) as a table, in the map's working coordinate."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsym._common import Floats
from pmsym.maps import Map
from pmsym.readings.weights import shared_callback

#: The table ends where the log density is this far below its median over draws.
_TAIL_NATS = 40
#: A row opens with the lower end, the nodes in a unit of length, and the number of intervals.
_LOWER, _NODES_PER_UNIT, _INTERVALS, _LOG_DENSITIES = range(4)


@dataclass(frozen=True, eq=False)
class Initial:
    """A density on [lower, upper] whose logarithm is linear between evenly spaced `log_densities`.

    If the ends are equal, the state is known. `width` is the density's length scale.
    """

    lower: float
    upper: float
    log_densities: Floats
    width: float = np.inf

    @classmethod
    def uniform(cls, lower: float, upper: float) -> "Initial":
        """The uniform density, or a point mass if the ends are equal."""
        return cls(lower, upper, np.full(2, -math.log(upper - lower) if upper > lower else 0.0))

    @classmethod
    def tabulate(cls, dist: Any, map: Map) -> "Initial":
        """Tabulate an unnamed PyMC distribution over the range where it has mass."""
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.distributions.shape_utils import change_dist_size
        from pymc.pytensorf import rvs_in_graph
        from pytensor.graph.traversal import ancestors

        owner = getattr(dist, "owner", None)
        if owner is None or dist.name or np.prod(dist.type.shape) != 1 or "float" not in dist.dtype:
            raise ValueError(
                "init_dist must be one continuous, unnamed distribution, such as "
                f"pm.Normal.dist(0.3, 0.1), not {dist!r}. For a known state, give y0=."
            )
        if any(variable.name and variable.owner for variable in ancestors(owner.inputs)):
            raise ValueError(
                "init_dist cannot depend on the model's variables, since the first state is "
                "integrated out beforehand. Give it fixed parameters."
            )
        x = pt.dvector()
        if rvs_in_graph(graph := pm.logp(dist, x, warn_rvs=False)):
            raise ValueError(
                "A parameter of init_dist is itself random, so it has no density to tabulate. Give "
                "the distribution that the two make together, such as a wider pm.Normal.dist or a "
                "pm.Mixture.dist, with fixed parameters."
            )
        logp = pm.compile([x], graph, mode="FAST_COMPILE")

        def log_densities_at(y: Floats) -> Floats:
            with np.errstate(all="ignore"):
                log_jacobian = y if map.logarithmic else 0.0
                log_densities = logp(map.to_states(y)) + log_jacobian
            return np.nan_to_num(log_densities, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

        draws = map.to_working(np.ravel(pm.draw(dist, 200, random_seed=0, mode="FAST_COMPILE")))
        # A value that repeats in a large sample is an atom.
        sample = pm.draw(change_dist_size(dist, 5000, True), random_seed=0, mode="FAST_COMPILE")
        values, repeats = np.unique(sample, return_counts=True)
        if repeats.max() > 3:
            raise ValueError(
                f"init_dist puts {repeats.max() / 5000:.1%} of its mass on the one value "
                f"{values[repeats.argmax()]:g}, and only a density is served. Use pm.Truncated in "
                "place of pm.Censored, or y0= for a known state."
            )
        if np.mean((map.limits[0] < draws) & (draws < map.limits[1])) < 0.5:
            raise ValueError(
                f"init_dist lies mostly far outside the domain of the {map.name} map. Give it in "
                "the map's units."
            )
        sd = float(np.ptp(np.quantile(draws, [0.31, 0.69])))  # These are ±½ sd for a normal.

        # The ends of the support are bracketed on a grid, and then found by bisection.
        margin = 8 * np.ptp(draws)
        ends = np.clip([draws.min() - margin, draws.max() + margin], *map.limits)
        grid = np.unique([*np.linspace(ends[0], ends[1], 2001), *np.clip(draws, *ends)])
        threshold = np.median(log_densities_at(draws)) - _TAIL_NATS
        kept = np.flatnonzero(log_densities_at(grid) > threshold)
        inner, outer = grid[kept[[0, -1]]], grid[np.clip(kept[[0, -1]] + [-1, 1], 0, len(grid) - 1)]
        for _ in range(50):
            middle = 0.5 * (inner + outer)
            inside = log_densities_at(middle) > threshold
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        # The ends are moved in a little, since a density may be infinite there.
        grid = np.linspace(inner[0], inner[1], 8193)
        grid[[0, -1]] += np.array([0.2, -0.2]) * (grid[1] - grid[0])
        log_densities = np.maximum(log_densities_at(grid), threshold - 100)
        flat = np.ptp(log_densities) < 1e-9
        return cls(float(inner[0]), float(inner[1]), log_densities, np.inf if flat else 0.5 * sd)

    @functools.cached_property
    def row(self) -> Floats:
        """The table, as the compiled density at `address` takes it."""
        intervals = len(self.log_densities) - 1
        nodes_per_unit = intervals / (self.upper - self.lower) if self.upper > self.lower else 0.0
        return np.array([self.lower, nodes_per_unit, intervals, *self.log_densities])

    @property
    def address(self) -> int:
        """Address of the compiled density, which the filter calls like an observation density."""
        return int(shared_callback(_multiply_by_density).address)

    def log_density(self, y: float) -> float:
        """The log density; 0 at a known state."""
        grid = np.linspace(self.lower, self.upper, len(self.log_densities))
        return float(np.interp(y, grid, self.log_densities, -np.inf, -np.inf))

    def draw(self, rng: np.random.Generator) -> float:
        """Draw one state, by inverting the CDF."""
        if len(self.log_densities) == 2:
            return rng.uniform(self.lower, self.upper)
        density = np.exp(self.log_densities)
        cdf = np.append(0, np.cumsum(density[1:] + density[:-1]))
        grid = np.linspace(self.lower, self.upper, len(cdf))
        return float(np.interp(rng.random() * cdf[-1], cdf, grid))


def _multiply_by_density(row: Any, datum: float, states: Any, masses: Any, count: int) -> None:
    """Multiply each mass by the density at its state. There is no `datum`."""
    for j in range(count):
        position = min(max((states[j] - row[_LOWER]) * row[_NODES_PER_UNIT], 0.0), row[_INTERVALS])
        node = int(min(position, row[_INTERVALS] - 1.0))
        left, right = row[_LOG_DENSITIES + node], row[_LOG_DENSITIES + node + 1]
        masses[j] *= math.exp(left + (position - node) * (right - left))
