"""Stage 2: sharpen the candidate by running the inverse map back from a strong point."""

from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Seed
from pmsym.likelihood.exact.shadowing import run_backwards
from pmsym.maps import Map
from pmsym.paper.candidates import Budget, find_candidate
from pmsym.paper.zoom import ZOOM_SIGMA
from pmsym.readings import Partition
from pmsym.routes.observations import Observations
from pmsym.system import System

#: A candidate point is strong if its exact orbit spells more symbols than this.
STRONG = 20


def backward_map(
    symbols: Any,
    theta: float,
    random_seed: Seed = None,
    *,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
    clip: bool = False,
) -> xr.Dataset:
    """Find the candidate orbit at `theta`, and run the inverse map back from its site κ.

    κ is the last site whose strength exceeds 20, or failing that the last of greatest strength.
    The inverse branches contract, so the candidate's error at κ fades on the way back.

    Parameters
    ----------
    symbols
        b_1, …, b_n.
    theta
        The zoom's estimate.
    random_seed
        Seeds the chains.
    map, partition, first_symbol, clip
        As for `pmsym.CensoredOrbit`.

    Returns
    -------
    xarray.Dataset
        By step: `candidates`, `strengths`, the backward `orbit` (NaN after κ), and `no_preimage`,
        which is 1 where `theta` lies beyond the edge and the turning point had to serve. The
        attributes are `theta` and `kappa`.

    References
    ----------
    S. J. Hatjispyros and S. G. Walker, A High Accuracy Stochastic Estimation of a Nonlinear
    Deterministic Model, arXiv:1511.03968.

    Examples
    --------
    >>> symbols = pmsym.simulate(-1.8, 0.3, 200).symbols
    >>> stage = pmsym.backward_map(symbols, -1.8, random_seed=1)
    >>> round(stage["orbit"][0].item(), 6)
    0.3
    """
    observed = Observations(symbols, System(map, partition, first_symbol, clip))
    if not observed.scalar or observed.missing or not observed.system.perfect:
        observed.require_exact("The backward map")
    vector = observed.map.vectors(theta).ravel()
    if vector.shape != (1,) or not observed.map.allows(vector):
        raise ValueError(f"theta must be one number within {observed.map.parameters}, not {theta}.")
    budget = Budget(ZOOM_SIGMA * observed.map.scale)
    return run_backward(observed, float(vector[0]), budget, np.random.default_rng(random_seed))


def run_backward(
    observed: Observations, theta: float, budget: Budget, rng: np.random.Generator
) -> xr.Dataset:
    """Do the work of `backward_map`."""
    candidate = find_candidate(observed.system, observed.data, budget, theta, rng)
    strengths = candidate.strengths
    kappa = int(np.flatnonzero(strengths >= min(STRONG + 1, strengths.max()))[-1])
    orbit, failed = candidate.orbit.copy(), np.zeros(len(strengths), dtype=np.int8)
    orbit[kappa + 1 :] = np.nan
    vector = np.array([theta], dtype=float)
    failed[: kappa + 1] = run_backwards(observed.map.compiled, vector, orbit[: kappa + 1])
    columns = {"candidates": candidate.orbit, "strengths": strengths, "orbit": orbit}
    variables = {name: ("step", x) for name, x in (columns | {"no_preimage": failed}).items()}
    attributes = {"theta": float(theta), "kappa": kappa}
    return xr.Dataset(variables, {"step": range(len(orbit))}, attributes)
