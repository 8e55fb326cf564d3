"""Many sequences at once, on any executor."""

import contextlib
import hashlib
import json
import logging
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmsym._files import output_folder, replacing
from pmsym._notices import FitWarning
from pmsym._parallel import available_cores
from pmsym._typing import Seed
from pmsym.files.arrays import as_symbols
from pmsym.files.reader import read_symbols
from pmsym.maps.base import trial_parameters
from pmsym.pipeline.estimate import estimate, fixed_seed
from pmsym.results.batch_table import batch_table, write_csv
from pmsym.signals.return_maps import ReturnMap
from pmsym.system import System

Report = dict[str, Any]


def estimate_many(
    sequences: Mapping[Any, Any] | Iterable[Any],
    executor: Executor | None = None,
    random_seed: Seed = None,
    *,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each sequence as `pmsym.estimate` does, and give a table with a row for each.

    The rows do not depend on the executor or on its number of workers. A sequence that cannot be
    fitted gets the reason under `error`, and the others go on.

    Parameters
    ----------
    sequences
        Sequences or `pathlib.Path`s of symbol files, or a dict that names them.
    executor
        Any `concurrent.futures.Executor`, such as Dask's ``client.get_executor()``. By default,
        one local process for each core. Each fit uses one thread.
    random_seed
        Seeds the batch. The column `seed` repeats a single row in `estimate`.
    out
        A folder for each fit's file and for ``table.csv``, which the workers must be able to reach.
        A batch that is run again skips the fits that it finds there, if their symbols and
        settings are the same.
    **options
        Passed to `estimate`. `cores` is the number of local processes.
    """
    return batch_table(fit_all(sequences, executor, random_seed, out, options))


def fit_all(
    sequences: Mapping[Any, Any] | Iterable[Any],
    executor: Executor | None,
    random_seed: Seed,
    out: str | os.PathLike[str] | None,
    options: dict[str, Any],
    read: Callable[[Path, int], Any] = lambda path, alphabet: read_symbols(path, None, alphabet),
) -> list[Report]:
    """Do the work of `estimate_many`; give each sequence's report, or its error."""
    signature(estimate).bind(None, **options)
    if isinstance(sequences, str | os.PathLike):
        raise ValueError("sequences must be a list or a dict of sequences. For one, use estimate.")
    if isinstance(sequences, Mapping | pd.DataFrame | pd.Series):
        named = list(sequences.items())
    else:
        named = [(str(s) if isinstance(s, os.PathLike) else k, s) for k, s in enumerate(sequences)]
    system = System(options.get("map"), options.get("partition"))
    folder = None if out is None else output_folder(out).resolve()
    seed, workers = _batch_seed(random_seed, folder), options.get("cores") or available_cores()
    options = {"keep_orbit": False, **options, "cores": 1, "progressbar": False}

    reports: list[Report] = [{"name": name} for name, _ in named]
    jobs = {}
    for k, (name, source) in enumerate(named):
        try:
            data = (
                read(Path(source), system.alphabet) if isinstance(source, os.PathLike) else source
            )
            own_seed = int(np.random.default_rng([seed, k]).integers(2**31))
            job = _Job.of(name, data, own_seed, options, system, folder)
        except Exception as error:  # Whatever is wrong with one sequence, the others go on.
            reports[k]["error"] = str(error)
            continue
        if (done := job.finished()) is None:
            jobs[k] = job
        else:
            reports[k] |= done
    if jobs:
        _run(jobs, reports, executor, min(workers, len(jobs)))
    if folder:
        write_csv(batch_table(reports), folder / "table.csv")
    return reports


def _batch_seed(random_seed: Seed, folder: Path | None) -> int:
    """Give the seed. A folder remembers it, so that a batch with none of its own can resume."""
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
    import loky

    pool = executor or loky.ProcessPoolExecutor(workers)
    futures = {}
    try:
        for k, job in jobs.items():
            futures[pool.submit(_fit, job)] = k
        for count, future in enumerate(as_completed(futures), 1):
            try:
                reports[futures[future]] |= future.result()
            except Exception as error:  # A worker died, or the job could not be sent to it.
                reports[futures[future]]["error"] = f"{type(error).__name__}: {error}"
            logging.getLogger("pmsym").info("Fitted %d of %d", count, len(jobs))
    finally:
        if executor is None:
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]
        else:
            for future in futures:
                future.cancel()


@dataclass(frozen=True)
class _Job:
    """One fit. Its files are named after a digest of all that decides the answer."""

    data: Any
    seed: int
    options: dict[str, Any]
    path: Path | None

    @classmethod
    def of(
        cls,
        name: Any,
        data: Any,
        seed: int,
        options: dict[str, Any],
        system: System,
        folder: Path | None,
    ) -> "_Job":
        series = isinstance(data, ReturnMap)
        codes = as_symbols(data.symbols if series else data, system.alphabet, f"sequence {name}")
        if folder is None:
            return cls(data, seed, options, None)
        # A map's repr leaves out the code of a CustomMap, so some of its values count too.
        map = system.map
        values = map.values(trial_parameters(map.bounds)[0], np.linspace(*map.domain, 9))
        settings = (
            seed,
            sorted(options.items()),
            map.parameters,
            values.tolist(),
            series and str(data),
        )
        digest = hashlib.sha256(codes.tobytes() + repr(settings).encode()).hexdigest()
        stem = re.sub(r"[^\w-]+", "_", Path(str(name)).stem)[:50]
        return cls(data, seed, options, folder / f"{stem}-{digest[:12]}.nc")

    def finished(self) -> Report | None:
        """Give the report of an earlier run of this job, if there was one."""
        if self.path and self.path.is_file():
            with contextlib.suppress(OSError, ValueError):
                return json.loads(self.path.with_suffix(".json").read_text())
        return None


def _fit(job: _Job) -> Report:
    try:
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
            result = estimate(job.data, job.seed, **job.options)
    except ValueError as error:
        return {"error": str(error)}
    report = {**result.to_dict(), "seed": result.seed}
    if job.path:
        report["saved"] = job.path.name
        result.save(job.path)
        with replacing(job.path.with_suffix(".json")) as scratch:
            scratch.write_text(json.dumps(report))
    return report
