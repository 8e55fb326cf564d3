"""The one place where a posterior is checked and becomes a `Result`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pmsym._common import Notice, Seed, core_limit, status_line, whole_number
from pmsym._common.interruption import interruptible
from pmsym.analysis.exponents import in_other_units
from pmsym.analysis.forecasts import outlook
from pmsym.checks.baseline import baseline_notices
from pmsym.checks.fit import check_fit
from pmsym.engines.base import Engine, Fit, Streams
from pmsym.results.questions import derive_quoted
from pmsym.results.result import Result
from pmsym.results.verdict import robust_leads
from pmsym.routes.sampling import convergence_notices

_log = logging.getLogger("pmsym")


def fixed_seed(random_seed: Seed) -> int:
    """The whole number that a result records, and that repeats it."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    return whole_number("random_seed", random_seed, 0)


@contextmanager
def running(cores: int | None = None, progressbar: bool = False) -> Iterator[None]:
    """Work on at most so many cores, with any progress shown, until Ctrl-C."""
    with core_limit(cores), status_line(bool(progressbar)), interruptible():
        yield


def checked_result(engine: Engine, seed: int) -> Result:
    """Run an engine, and question its posterior in the same way whatever the model.

    The questions are whether the chains converged, whether the model fits, whether it is chaotic,
    what comes next, and whether a baseline does as well. All but the first are asked of the answer
    that the report says to quote.
    """
    fit, streams = engine.fit(seed), Streams.of(seed)
    fields: dict[str, Any] = {"admissible": None, **fit.fields}
    result = Result(
        symbols=fit.series.values,
        parameters=fit.parameters,
        warnings=[*fit.notices, *convergence_notices(fit.diagnosed)],
        notes=list(fit.notes),
        settings=fit.settings,
        seed=seed,
        groups=fit.groups,
        column=fit.series.column,
        clock=fit.series.clock,
        labels=fit.series.timeline.labels,
        sites={name: (len(site), site.clock) for name, site in fit.series.sites.items()},
        **fields,
    )
    _log.info("Checking the fit")
    result.warnings += [*_check(result, fit, engine, streams), *fit.caveats]

    _log.info("Looking ahead")
    derived = result.derived or derive_quoted(result, streams.questions)
    quoted = result.quoted
    result.derived = in_other_units(derived, quoted)
    # With its own seed, `Result.forecast` then begins with the very figures of the report.
    rng = streams.questions if quoted.orbits is None else np.random.default_rng(seed)
    result.outlook = outlook(quoted, rng) if quoted.has_states else None

    result.baseline = engine.baseline(result, streams)
    result.warnings += engine.review(result, streams)
    if result.baseline:
        advice = engine.advice(result, "baseline-wins")
        result.warnings += baseline_notices(result.to_dict(), result.noun, advice)
    engine.finish(result)
    return result


def _check(result: Result, fit: Fit, engine: Engine, streams: Streams) -> list[Notice]:
    """Make the posterior predictive check, on the data that the model takes for inliers."""
    quoted = result.quoted
    if fit.outliers:
        inliers = quoted.data.copy()
        inliers.flat[fit.outliers] = np.nan
        quoted = replace(quoted, data=inliers)
    result.check, cause = check_fit(quoted, streams.checks)
    if fit.contradiction and not robust_leads(result.to_dict()):
        result.check["passed"], cause = False, fit.contradiction
    if cause is None:
        return []
    message = (
        f"The model does not fit the {result.noun}, so do not trust its interval: {cause}. "
        f"{engine.advice(result, 'misfit')}"
    )
    return [Notice(code="misfit", message=message)]
