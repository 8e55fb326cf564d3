"""The inputs of the filter's numba kernel: the observation model at every step, and tolerances."""

import math
from typing import NamedTuple

import numpy as np

from pmsym._common import Floats
from pmsym.readings import Parameters
from pmsym.system import System

#: A jump that readout noise smooths gets an edge of the mesh at each of these distances, in its sd.
_JUMP_SDS = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8, 10])
_JUMP_SDS = np.append(-_JUMP_SDS[:0:-1], _JUMP_SDS)
#: The centre and the two ends of the bulk, for an observation density that has neither.
_NO_BULK = np.nan, -np.inf, np.inf


class Tolerance(NamedTuple):
    """How much accuracy the filter gives up for speed."""

    #: The width of a cell, as a fraction of α's length scale.
    cell_fraction: float
    #: The factor by which a panel in a fine cell is wider than full accuracy needs.
    panel_factor: float
    #: The fraction of the whole mass below which a piece is pruned.
    prune: float
    #: If symbols are wrong at a rate ρ, no path is ever the only one left, and `prune` rises to
    #: ρ**error_power. That keeps the paths with a few errors, however rare errors are.
    error_power: float
    #: `prune` stays below this, since a path's mass is about its chance of being the true one.
    max_prune: float


class Observations(NamedTuple):
    """The observation density p(z_i | y) for i = 0, …, n, in the map's working coordinate.

    Step 0 has no datum, and the prior of y_0 takes the place of its density. The fields follow
    `pmsym.readings.weights.Weights` and `MeshSpec`.
    """

    #: The compiled observation density and its parameters; then the same for the prior of y_0.
    address: int
    row: Floats
    prior_address: int
    prior_row: Floats
    #: Shape (n + 1,), like the next four. NaN means a density of 1 between `lower` and `upper`.
    data: Floats
    #: The support of each density. The filter narrows these, in place, to the reachable states.
    lower: Floats
    upper: Floats
    #: The length scale of each density where it is steepest; infinite if it is piecewise constant.
    width: Floats
    #: Where it is steepest, or NaN if it has no bulk.
    centre: Floats
    #: The interval that holds all but a negligible part of a unimodal density, shape (2, n + 1).
    bulk: Floats
    #: The densities' jumps and the two ends of the support of y_0, each with its sd, shape (m, 2).
    sources: Floats
    #: Sorted points that must be edges of the mesh.
    breaks: Floats
    #: An orbit that passes one of these two has escaped, and is not followed further.
    limits: Floats
    #: `Map.scale` and `Map.logarithmic`.
    scale: float
    logarithmic: bool
    #: Whether every density is constant between the breaks.
    piecewise_constant: bool
    #: Whether every density is known to be smooth between them.
    smooth: bool
    #: Whether y_0 has the default, wide prior.
    diffuse_start: bool


def tabulate_observations(
    system: System, point: Parameters, data: np.ndarray, missing_steps: np.ndarray, bulk_sds: float
) -> Observations | None:
    """Tabulate the observation model at `point`; None if the likelihood is plainly zero there.

    `missing_steps` lists the steps i whose z_i is missing. A density's bulk ends where it has
    fallen as far as a normal's has at `bulk_sds`.
    """
    map, initial = system.map, system.initial
    with np.errstate(all="ignore"):
        weights = system.reading.weights(point, data, map)
        working_width = weights.working_width(map)
        bulk = (weights.steepest(map), *weights.bulk(bulk_sds)) if weights.bulk else _NO_BULK

    # All the rows share one array, so that a step's column is set at once.
    table = np.empty((7, len(data) + 1))
    values, lower, upper, width, centre, bulk_lower, bulk_upper = table
    support, centre_and_bulk = table[1:3], table[4:]
    table[:, 0] = 0.0, initial.lower, initial.upper, initial.width, *_NO_BULK
    values[1:] = weights.data
    lower[1:], upper[1:] = weights.lower, weights.upper
    width[1:] = working_width
    centre[1:], bulk_lower[1:], bulk_upper[1:] = bulk
    if map.logarithmic:
        for states in support[:, 1:], centre_and_bulk[:, 1:]:
            states[:] = map.to_working(states)
    if len(missing_steps):
        table[1:, missing_steps] = np.array([-np.inf, np.inf, np.inf, *_NO_BULK])[:, None]
    narrowest = width.min()
    if math.isnan(support.max()) or not narrowest > 0:
        return None

    jumps = map.to_working(weights.steps)
    if system.first_is_datum:
        first_cell = np.array([-np.inf, *jumps, np.inf])[system.first_symbol :][:2]
        support[:, 0] = np.clip(first_cell, initial.lower, initial.upper)
        if lower[0] == upper[0]:
            return None
    if system.clip:
        np.maximum(lower, map.domain[0], out=lower)
        np.minimum(upper, map.domain[1], out=upper)

    breaks = jumps
    sources = np.zeros((len(jumps) + 2, 2))
    sources[:-2, 0] = jumps
    sources[-2:, 0] = support[:, 0]
    if weights.blur:
        breaks = np.sort(map.to_working(weights.steps[:, None] + weights.blur * _JUMP_SDS), None)
        sources[:-2, 1] = map.to_working(weights.steps + weights.blur) - jumps
    piecewise_constant = bool(narrowest == np.inf and not (map.logarithmic and weights.blur))
    return Observations(
        address=weights.address,
        row=weights.row,
        prior_address=initial.address,
        prior_row=initial.row,
        data=values,
        lower=lower,
        upper=upper,
        width=width,
        centre=centre,
        bulk=table[5:],
        sources=sources,
        breaks=breaks,
        limits=np.array(map.limits),
        scale=float(map.scale),
        logarithmic=map.logarithmic,
        piecewise_constant=piecewise_constant,
        smooth=bool((weights.bulk or piecewise_constant) and not system.clip),
        diffuse_start=not system.stated,
    )
