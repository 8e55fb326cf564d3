"""Calibration studies: ``python -m tests.calibration [STUDY ...]`` prints their tables."""

import hashlib
import logging
import os
import pickle
import warnings
from pathlib import Path

import cloudpickle
import loky
import numpy as np
from scipy import stats

from pmsym._common import replacing


def uniformity(rank):
    """Give the p-value of the ranks' being uniform, by a chi-squared test on ten bins."""
    return stats.chisquare(np.bincount(np.asarray(rank, dtype=int) // 10, minlength=10)).pvalue


def coverage(quantile):
    return np.mean((np.asarray(quantile) >= 0.025) & (np.asarray(quantile) <= 0.975))


def quietly(function, *arguments):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    return function(*arguments)


def repeat(function, count, *arguments, first=0):
    return each(function, [(first + seed, *arguments) for seed in range(count)])


def each(function, cases):
    """Call a function on each case's arguments, on all cores.

    If ``PMSYM_STUDIES`` names a folder, each outcome is kept there, and a study resumes.
    """
    pool = loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"})
    jobs = [pool.submit(_remembered, function, case) for case in cases]
    return [job.result() for job in jobs]


def _remembered(function, case):
    if "PMSYM_STUDIES" not in os.environ:
        return quietly(function, *case)
    key = hashlib.sha256(cloudpickle.dumps(case)).hexdigest()[:16]
    path = Path(os.environ["PMSYM_STUDIES"], f"{function.__module__}.{function.__name__}-{key}")
    if not path.exists():
        outcome = quietly(function, *case)
        with replacing(path) as scratch:
            scratch.write_bytes(pickle.dumps(outcome))
    return pickle.loads(path.read_bytes())


def table(headings, rows):
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
