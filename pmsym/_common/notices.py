"""Warnings that travel with a result."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TypedDict


class Notice(TypedDict):
    """One warning of a result: a stable code for programs, and a message for people."""

    code: str
    message: str


class FitWarning(UserWarning):
    """A warning that a result needs care. The result's `warnings` hold the same codes.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", pmsym.FitWarning)
    ...     run = pmsym.simulate(-2, 0.0, 10)
    >>> str(caught[0].message).split(":")[0]
    'collapsed'
    """


_withheld = ContextVar("withheld", default=False)


def announce(notices: Iterable[Notice]) -> None:
    """Raise each notice as a Python warning, at the user's call."""
    if _withheld.get():
        return
    for notice in notices:
        warnings.warn(f"{notice['code']}: {notice['message']}", FitWarning, stacklevel=3)


@contextlib.contextmanager
def withheld() -> Iterator[None]:
    """Silence `announce` inside the block. Unlike a warnings filter, this affects one thread."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)
