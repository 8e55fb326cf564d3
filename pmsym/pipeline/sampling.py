"""Running `pymc.sample` until the diagnostics pass, or a cap is reached."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsym._checks import whole_number
from pmsym._parallel import available_cores
from pmsym.results.traces import Groups, diagnostics, groups_of

MOST_R_HAT = 1.01
LEAST_ESS = 400
#: A run that falls short doubles its draws, at most this many times.
DOUBLINGS = 2
#: PyTensor compiles in one thread at a time.
MODEL_LOCK = threading.Lock()


@dataclass(frozen=True)
class Effort:
    """How much to sample."""

    draws: int
    tune: int
    chains: int
    progressbar: bool = False

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("tune", 0), ("chains", 1)):
            whole_number(name, getattr(self, name), least)


def converged(ess: float, r_hat: float | None) -> bool:
    """Tell whether a variable's diagnostics pass."""
    return ess >= LEAST_ESS and r_hat is not None and r_hat <= MOST_R_HAT


def sample_on(
    model: Any,
    watched: Sequence[str],
    kept: Sequence[str],
    effort: Effort,
    rng: np.random.Generator,
    starts: list[dict[str, Any]] | None = None,
) -> Groups:
    """Sample, and go on from the last draws while a `watched` variable has not converged."""
    import pymc as pm

    groups: Groups = {}
    for _ in range(DOUBLINGS + 1):
        draws = groups["posterior"].sizes["draw"] if groups else effort.draws
        trace = pm.sample(
            draws,
            tune=effort.tune,
            chains=effort.chains,
            cores=min(available_cores(), effort.chains),
            model=model,
            var_names=list(kept),
            initvals=starts,
            random_seed=int(rng.integers(2**62)),
            progressbar=effort.progressbar,
            quiet=not effort.progressbar,
            compute_convergence_checks=False,
        )
        latest = groups_of(trace)
        posterior = latest["posterior"]
        if (posterior.sizes["chain"], posterior.sizes["draw"]) != (effort.chains, draws):
            # PyMC returns early only after Ctrl-C, and a part of a run is no answer.
            raise KeyboardInterrupt
        for name in {"posterior", "sample_stats"} & set(groups):
            joined = xr.concat([groups[name], latest[name]], "draw")
            latest[name] = joined.assign_coords(draw=range(joined.sizes["draw"]))
        groups = latest
        if all(converged(*diagnostics(groups["posterior"][name].values)) for name in watched):
            break
        free = [rv.name for rv in model.free_RVs if rv.name in kept]
        starts = [
            {n: posterior[n].values[chain, -1] for n in free} for chain in range(effort.chains)
        ]
    return groups
