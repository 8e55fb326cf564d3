"""Stage 2: sharpen the candidate by running the inverse map back from a strong point."""

from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats, Integers, Seed, announce, core_limit
from pmsym.likelihood.exact.shadowing import run_backwards
from pmsym.maps import Map
from pmsym.paper.candidates import Budget, find_candidate, require_pullback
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
    candidate: xr.Dataset | None = None,
    sigma: float | None = None,
    sweeps: int = 2000,
    cores: int | None = None,
    map: Map | None = None,
    partition: Partition | None = None,
    first_symbol: int | None = None,
    clip: bool = False,
) -> xr.Dataset:
    """Run the inverse map back from site κ of the candidate orbit: the paper's second stage.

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
    candidate
        What `pmsym.ces` gave for these symbols at `theta`. By default it is found here.
    sigma, sweeps, cores
        As for `pmsym.zoom`, for the chains that find the candidate.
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
    require_pullback(observed, "The backward map")
    vector = observed.map.vectors(theta).ravel()
    if vector.shape != (1,) or not observed.map.allows(vector):
        raise ValueError(f"theta must be one number within {observed.map.parameters}, not {theta}.")
    theta = float(vector[0])
    announce(observed.series.notices)
    if candidate is None:
        with core_limit(cores):
            budget = Budget.of(observed.map, sigma, sweeps)
            return run_backward(observed, theta, budget, np.random.default_rng(random_seed))
    scored = isinstance(candidate, xr.Dataset) and {"candidates", "strengths"} <= set(candidate)
    if not scored or candidate["candidates"].shape != (len(observed.data) + 1,):
        raise ValueError(
            "candidate must be what pmsym.ces gave for the same symbols, at one theta."
        )
    if (scored_at := float(candidate.coords.get(observed.names[0], theta))) != theta:
        raise ValueError(f"The candidate is of theta = {scored_at}, not {theta}. Give that theta.")
    return _pulled_back(
        observed, theta, candidate["candidates"].values, candidate["strengths"].values
    )


def run_backward(
    observed: Observations, theta: float, budget: Budget, rng: np.random.Generator
) -> xr.Dataset:
    """`backward_map`, for checked arguments and with no candidate given."""
    candidate = find_candidate(observed.system, observed.data, budget, theta, rng)
    return _pulled_back(observed, theta, candidate.orbit, candidate.strengths)


def _pulled_back(
    observed: Observations, theta: float, candidates: Floats, strengths: Integers
) -> xr.Dataset:
    """ỹ_κ = ȳ_κ, and ỹ_{i−1} = g⁻¹(ỹ_i) on the branch that symbol i − 1 names."""
    kappa = int(np.flatnonzero(strengths >= min(STRONG + 1, strengths.max()))[-1])
    orbit, no_preimage = candidates.copy(), np.zeros(len(strengths), dtype=np.int8)
    orbit[kappa + 1 :] = np.nan
    vector = np.array([theta], dtype=float)
    no_preimage[: kappa + 1] = run_backwards(observed.map.compiled, vector, orbit[: kappa + 1])
    columns = {"candidates": candidates, "strengths": strengths, "orbit": orbit}
    variables = {name: ("step", x) for name, x in (columns | {"no_preimage": no_preimage}).items()}
    attributes = {"theta": float(theta), "kappa": kappa}
    return xr.Dataset(variables, {"step": range(len(orbit))}, attributes)
