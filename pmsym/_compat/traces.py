"""Traces on both lines of ArviZ: `InferenceData` in 0.x, and xarray's `DataTree` in 1.x."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Floats
from pmsym._compat.home import redirect_unwritable_caches

# Whatever fits or loads a result imports this module before ArviZ and PyMC.
redirect_unwritable_caches()

Trace = Any
#: A trace's groups by name. Fits pass these round, since importing ArviZ takes seconds.
Groups = dict[str, xr.Dataset]


def make_trace(groups: Mapping[str, xr.Dataset]) -> Trace:
    """Put groups into the installed ArviZ's container."""
    import arviz as az

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def groups_of(trace: Trace) -> Groups:
    """A trace's groups by name, from either container."""
    if isinstance(trace, xr.DataTree):
        return {name: node.to_dataset() for name, node in trace.children.items()}
    if not hasattr(trace, "groups"):
        raise ValueError(
            f"Give the whole trace that pm.sample returns, not a {type(trace).__name__}."
        )
    return {name: trace[name] for name in trace.groups()}


def independent_groups(
    draws: Mapping[str, Floats], chains: int, data: Mapping[str, np.ndarray]
) -> Groups:
    """The `posterior` and `observed_data` groups of independent draws, split evenly into chains.

    A parameter's draws have shape (draws,), and an orbit's (draws, steps).
    """
    variables = {
        name: (("chain", "draw", f"{name}_step")[: x.ndim + 1], x.reshape(chains, -1, *x.shape[1:]))
        for name, x in draws.items()
    }
    posterior = xr.Dataset(variables)
    posterior = posterior.assign_coords({name: range(n) for name, n in posterior.sizes.items()})
    observed = xr.Dataset({name: (f"{name}_step", values) for name, values in data.items()})
    return {"posterior": posterior, "observed_data": observed}


def diagnostics(draws: Floats) -> tuple[float, float | None]:
    """Bulk ESS and R-hat of draws of shape (chain, draw); 0 and None if a chain never moves."""
    import arviz as az

    if draws.shape[1] < 4 or not np.ptp(draws, axis=1).all():
        return 0.0, None
    # Posteriors here can be so narrow that ArviZ would take the draws for constant.
    scaled = (draws - draws.mean()) / draws.std()
    halves = scaled if len(scaled) > 1 else scaled[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    r_hat = float(az.rhat(halves))
    return float(az.ess(scaled)), r_hat if np.isfinite(r_hat) else None


def effective_size(draws: Floats, method: str) -> float:
    """ArviZ's ESS of draws (chain, draw), in which a chain may never move. A "tail" is 5%."""
    import arviz as az

    if draws.shape[1] < 4 or not np.ptp(draws):
        return float(draws.size)
    options = {"prob": (0.05, 0.95)} if method == "tail" else {}
    return float(az.ess((draws - draws.mean()) / draws.std(), method=method, **options))
