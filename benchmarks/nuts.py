"""nutpie's NUTS, compiled once, with a start of its own for each chain."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn


def nutpie_draws(
    model: pm.Model, points: list[dict[str, Any]], names: Iterable[str], tune: int, draws: int
) -> dict[str, np.ndarray]:
    """Give the draws of the named variables, by chain."""
    import nutpie

    compiled, chains = nutpie.compile_pymc_model(model), []
    for seed, point in enumerate(points):
        free = make_initial_point_fn(model=model, overrides=point, return_transformed=True)(0)
        flat = np.hstack([free[model.rvs_to_values[rv].name] for rv in model.free_RVs])
        started = dataclasses.replace(compiled, initial_point_func=lambda *_, flat=flat: flat)
        trace = nutpie.sample(
            started, draws=draws, tune=tune, chains=1, seed=seed, progress_bar=False
        )
        chains.append({name: trace.posterior[name].values[0] for name in names})
    return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
