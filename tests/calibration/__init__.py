"""Calibration studies: ``python -m tests.calibration [STUDY ...]`` prints their tables."""

import logging
import warnings

import loky
import numpy as np
from scipy import stats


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
    pool = loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"})
    jobs = [pool.submit(quietly, function, first + seed, *arguments) for seed in range(count)]
    return [job.result() for job in jobs]


def table(headings, rows):
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
