"""Running `pymc.sample` until the diagnostics pass or a cap is reached, and saying which."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsym._common import Notice, available_cores, stepped_aside, whole_number
from pmsym._common.interruption import interruptible
from pmsym._compat.traces import Groups, diagnostics, groups_of
from pmsym.analysis.summaries import LEAST_ESS, MOST_R_HAT, Summary, converged

#: A run that falls short doubles its draws, at most this many times.
DOUBLINGS = 2
#: The most draws, and the most tuning steps, of all chains together; and the most chains.
MOST_DRAWS = 4_000_000
MOST_CHAINS = 1000
#: A chain's iterations times its unknowns, from which it outlasts the start of a new interpreter.
_WORTH_SPAWNING = 50_000_000
#: PyTensor compiles in one thread at a time.
_LOCK = threading.Lock()


@dataclass(frozen=True)
class SamplerSettings:
    """How much to sample."""

    draws: int
    tune: int
    chains: int
    progressbar: bool = False

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("tune", 0), ("chains", 1)):
            whole_number(name, getattr(self, name), least)
        if self.chains > MOST_CHAINS:
            raise ValueError(
                f"chains can be at most {MOST_CHAINS:,}, not {self.chains:,}. Four usually do."
            )
        for name in ("draws", "tune"):
            if (asked := getattr(self, name)) > (most := MOST_DRAWS // self.chains):
                raise ValueError(
                    f"{name} can be at most {most:,} with chains = {self.chains}, not {asked:,}. "
                    "Ask for fewer; a few thousand usually do."
                )


@contextlib.contextmanager
def own_model() -> Iterator[Any]:
    """Enter a new PyMC model that is no part of any that the caller has open.

    Its steps evaluate no graph, so PyTensor interprets them: its C takes longer to compile than the
    whole fit to run, and its numba code is never freed.
    """
    import pymc as pm
    from pytensor import config

    from pmsym._compat.pymc import forget_operators

    while not _LOCK.acquire(timeout=0.2):  # On Windows, Ctrl-C cannot end a wait with no timeout.
        pass
    try:
        with pm.Model(model=None) as model, config.change_flags(mode="FAST_COMPILE", cxx=""):
            yield model
            forget_operators()
    finally:
        _LOCK.release()


def convergence_notices(summaries: dict[str, Summary]) -> list[Notice]:
    """Warn of the variables whose chains have not converged."""
    failed = [
        f"{name} has ESS {e['ess']:.0f}" + (f" and R-hat {e['r_hat']:.3f}" if e["r_hat"] else "")
        for name, e in summaries.items()
        if not converged(e["ess"], e["r_hat"])
    ]
    message = (
        f"Do not rely on these figures: {', '.join(failed)}, where ESS must reach {LEAST_ESS} and "
        f"R-hat stay within {MOST_R_HAT}. Raise draws and tune (--draws, --tune)."
    )
    return [Notice(code="not-converged", message=message)] if failed else []


def _chain_processes(model: Any, iterations: int, chains: int) -> int:
    """The `cores` for `pymc.sample`, which do not change its draws.

    Where chains are not forked, as on Windows, each would first spend seconds on importing PyMC and
    loading the kernels. There, short chains run in this process, one after another.
    """
    from pmsym._compat.pymc import forks_chains

    processes = min(available_cores(), chains)
    if processes == 1 or forks_chains():
        return processes
    unknowns = sum(np.size(value) for value in model.initial_point().values())
    return processes if iterations * unknowns >= _WORTH_SPAWNING else 1


def sample_on(
    model: Any,
    watched: Sequence[str],
    kept: Sequence[str],
    sampler: SamplerSettings,
    rng: np.random.Generator,
    starts: list[dict[str, Any]] | None = None,
    step: Any = None,
) -> Groups:
    """Sample, and go on from the last draws while a `watched` variable has not converged."""
    import pymc as pm

    groups: Groups = {}
    for _ in range(DOUBLINGS + 1):
        draws = groups["posterior"].sizes["draw"] if groups else sampler.draws
        with interruptible(), stepped_aside() if sampler.progressbar else contextlib.nullcontext():
            trace = pm.sample(
                draws,
                tune=sampler.tune,
                chains=sampler.chains,
                cores=_chain_processes(model, sampler.tune + draws, sampler.chains),
                model=model,
                step=step,
                var_names=list(kept),
                initvals=starts,
                random_seed=int(rng.integers(2**62)),
                progressbar=sampler.progressbar,
                quiet=not sampler.progressbar,
                compute_convergence_checks=False,
            )
        latest = groups_of(trace)
        posterior = latest["posterior"]
        if (posterior.sizes["chain"], posterior.sizes["draw"]) != (sampler.chains, draws):
            # PyMC returns early only after a KeyboardInterrupt, and a part of a run is no answer.
            raise KeyboardInterrupt
        for name in {"posterior", "sample_stats"} & set(groups):
            joined = xr.concat([groups[name], latest[name]], "draw")
            latest[name] = joined.assign_coords(draw=range(joined.sizes["draw"]))
        groups = latest
        if all(converged(*diagnostics(groups["posterior"][name].values)) for name in watched):
            break
        free = [rv.name for rv in model.free_RVs if rv.name in kept]
        starts = [
            {n: posterior[n].values[chain, -1] for n in free} for chain in range(sampler.chains)
        ]
    return groups
