"""Many sequences at once, on any executor."""

import contextlib
import logging
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from pmsym._common import Seed, available_cores, output_folder, replacing, whole_number, withheld
from pmsym.engines import engine_for
from pmsym.options import Options
from pmsym.results.batch_table import batch_table, write_csv
from pmsym.workflow.assembly import fixed_seed
from pmsym.workflow.batches import index
from pmsym.workflow.batches.index import Report
from pmsym.workflow.batches.workers import run_jobs
from pmsym.workflow.estimate import estimate


def estimate_many(
    sequences: Mapping[Any, Any] | Iterable[Any],
    executor: Executor | None = None,
    random_seed: Seed = None,
    *,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each sequence as `pmsym.estimate` does, in parallel.

    The rows do not depend on the executor or on its number of workers. A sequence that cannot be
    fitted, or whose worker dies, gets the reason under `error`, and the others go on.

    Parameters
    ----------
    sequences
        Sequences or `pathlib.Path`s of their files, or a dict that names them.
    executor
        Any `concurrent.futures.Executor`, such as Dask's ``client.get_executor()``. By default,
        one local process for each core. Each fit uses one thread.
    random_seed
        Seeds the batch. The column `seed` repeats a single row in `estimate`.
    out
        A folder for each fit's file and for ``table.csv``, which the workers must be able to reach.
        A batch that is run again skips the fits that it finds whole there, if their symbols and
        settings are the same, wherever they now stand in the batch.
    **options
        Passed to `estimate`. `cores` is the number of local processes.

    Returns
    -------
    pandas.DataFrame
        A row for each sequence, with its parameters' summaries, such as `theta_mean`, and its
        `seed` or its `error`.

    Examples
    --------
    >>> import pmsym
    >>> runs = {"cold": pmsym.simulate(-1.7, 0.3, 500), "hot": pmsym.simulate(-1.9, 0.3, 500)}
    >>> sequences = {name: run.symbols for name, run in runs.items()}
    >>> table = pmsym.estimate_many(sequences, random_seed=1, sigma=0, cores=1)
    >>> table["theta_mean"].round(1).tolist()
    [-1.7, -1.9]
    """
    return batch_table(fit_all(sequences, executor, random_seed, out, options))


def fit_all(
    sequences: Mapping[Any, Any] | Iterable[Any],
    executor: Executor | None,
    random_seed: Seed,
    out: str | os.PathLike[str] | None,
    options: dict[str, Any],
    read: Callable[[Any], Any] | None = None,
) -> list[Report]:
    """Each sequence's report, or its error. `read` turns a source into the data to fit."""
    stated = Options(**options)
    engine = engine_for(stated)
    options = {**options, **engine.check_options(stated)}
    if isinstance(sequences, str | os.PathLike):
        raise ValueError("sequences must be a list or a dict of sequences. For one, use estimate.")
    if isinstance(sequences, Mapping | pd.DataFrame | pd.Series):
        named = list(sequences.items())
    else:
        named = [(str(s) if isinstance(s, os.PathLike) else k, s) for k, s in enumerate(sequences)]
    workers = whole_number("cores", options.get("cores") or available_cores(), 1)
    folder = None if out is None else output_folder(out).resolve()
    seed = _batch_seed(random_seed, folder)
    options = {"keep_orbit": False, **options, "cores": 1, "progressbar": False}

    reports: list[Report] = [{"name": name} for name, _ in named]
    data, entries = {}, {}
    for k, (name, source) in enumerate(named):
        try:
            item = read(source) if read else source
            item = engine.read(item, stated) if isinstance(item, os.PathLike) else item
            identity = engine(item, stated, f"sequence {name}").identity(options)
            entries[k] = index.Entry(name, *identity)
            data[k] = item
        except Exception as error:  # Whatever is wrong with one sequence, the others go on.
            reports[k]["error"] = str(error)

    jobs = {}
    if folder is None:
        jobs = {k: _Job(data[k], index.seed_at(seed, k), options) for k in entries}
    else:
        for k, (own_seed, path) in sorted(index.assign(folder, seed, entries).items()):
            digest = entries[k].identity(seed)
            if done := index.finished(path, own_seed, digest):
                reports[k] |= done
            else:
                jobs[k] = _Job(data[k], own_seed, options, path, digest)
    # Filters of warnings and limits of threads belong to the whole process, so libraries that
    # change and restore them in overlapping threads can leave them changed.
    with warnings.catch_warnings(), threadpool_limits(None):
        _run(jobs, reports, executor, workers)
    if folder:
        _write_table(reports, folder)
    return reports


def _batch_seed(random_seed: Seed, folder: Path | None) -> int:
    """The batch's seed. A folder remembers it, so that a batch with none of its own can resume."""
    if folder is None:
        return fixed_seed(random_seed)
    record = folder / "seed.json"
    if random_seed is None and record.is_file():
        with contextlib.suppress(ValueError):
            return int(record.read_text())
    with replacing(record) as scratch:
        scratch.write_text(str(seed := fixed_seed(random_seed)))
    return seed


def _run(
    jobs: dict[int, "_Job"], reports: list[Report], executor: Executor | None, workers: int
) -> None:
    """Run the jobs, and put each one's report, or the cause of its failure, into `reports`."""
    with contextlib.closing(run_jobs(_fit, jobs, executor, workers)) as ended:
        for count, (k, future) in enumerate(ended, 1):
            try:
                reports[k] |= future.result()
            except BrokenExecutor:
                reports[k]["error"] = (
                    "The worker died during this fit, perhaps for want of memory. Run the batch "
                    "again with fewer cores, or fit this sequence alone."
                )
            except Exception as error:  # The fit crashed, or the job could not be sent.
                reports[k]["error"] = f"{type(error).__name__}: {error}"
            logging.getLogger("pmsym").info("Fitted %d of %d", count, len(jobs))


def _write_table(reports: list[Report], folder: Path) -> None:
    """Write ``table.csv``, or warn: the caller must get a finished batch's table regardless."""
    table = batch_table(reports)
    try:
        write_csv(table, folder / "table.csv")
    except (OSError, ValueError) as error:
        message = f"{error} Run the batch again to write the table; saved fits are not repeated."
        warnings.warn(message, stacklevel=4)


@dataclass(frozen=True)
class _Job:
    """One fit, and where to save it."""

    data: Any
    seed: int
    options: dict[str, Any]
    path: Path | None = None
    identity: str = ""


def _fit(job: _Job) -> Report:
    try:
        with threadpool_limits(1), withheld():
            result = estimate(job.data, job.seed, **job.options)
    except ValueError as error:
        return {"error": str(error)}
    report = index.report_of(result)
    if job.path is None:
        return report
    try:
        result.save(job.path)
        return index.record(job.path, report, job.identity)
    except (OSError, ValueError) as error:
        return {**report, "error": str(error)}
