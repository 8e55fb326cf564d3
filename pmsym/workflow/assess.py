"""The report and the checks, for a model of the user's own."""

from typing import Any

from pmsym._common import Seed, announce
from pmsym._compat.traces import Trace
from pmsym.results.result import Result
from pmsym.workflow.assembly import checked_result, fixed_seed, running


def assess(
    idata: Trace, model: Any = None, name: str | None = None, *, random_seed: Seed = 0
) -> Result:
    """Check what `pymc.sample` drew from your own model, as `pmsym.estimate` checks its fits.

    The result has the report, with the chains' convergence, the check of fit, a baseline, the
    Lyapunov exponent and the forecast. Each of its `warnings` is also raised as a Python warning.

    Parameters
    ----------
    idata
        The trace.
    model
        The model that was sampled, with the same data; by default the open one. It must hold a
        `CensoredOrbit`, an `Itinerary`, a `Measured` or a `StateSpace`.
    name
        Which of those, if the model has several.
    random_seed
        Seeds the checks. By default the same trace gives the same report.

    Returns
    -------
    Result
        It plots, forecasts, saves and compares as any other. Its `parameters` are the model's own.

    Examples
    --------
    >>> import pymc as pm
    >>> symbols = pmsym.simulate(-1.8, 0.3, 100).symbols
    >>> with pm.Model():
    ...     b = pmsym.Itinerary("b", pm.Uniform("theta", -2, 0), observed=symbols)
    ...     idata = pm.sample(600, tune=100, chains=2, cores=1, random_seed=1, quiet=True)
    ...     result = pmsym.assess(idata)
    >>> result.check["passed"], list(result.parameters)
    (True, ['theta'])
    """
    from pmsym.engines.trace import TraceEngine

    if isinstance(idata, Result):
        raise ValueError("This is a Result, which has been assessed already. Print it.")
    engine = TraceEngine(idata, model, name)
    with running():
        result = checked_result(engine, fixed_seed(random_seed))
    announce(result.warnings)
    return result
