"""Two series, and ways to write them down and read them back."""

import io
from pathlib import Path

import numpy as np

import pmsym

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


def _orbit(theta, y):
    return np.round([y := 1 + theta * y * y for _ in range(40)], 3)


A, B = _orbit(-1.8, 0.3), _orbit(-1.95, 0.1)


def rows(form, steps=range(40)):
    """A line for each step k, with the time t, the values a and b, and a's symbol s."""
    return "".join(
        form.format(k=k, t=k / 1000, a=A[k], b=B[k], s=int(A[k] >= 0)) + "\n" for k in steps
    )


def file(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def series(content, column=None):
    return pmsym.read_series(file(content), column)


def symbols(content, column=None):
    return pmsym.read_symbols(file(content), column)


def lacking(values, steps):
    return np.where(np.isin(np.arange(len(values)), steps), np.nan, values)
