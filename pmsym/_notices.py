"""Warnings that travel with a result."""

import warnings
from collections.abc import Iterable
from typing import TypedDict


class Notice(TypedDict):
    """A code for programs, and a message for people."""

    code: str
    message: str


class FitWarning(UserWarning):
    """A result needs care. Its `warnings` hold the same."""


def announce(notices: Iterable[Notice]) -> None:
    """Raise each notice as a Python warning, at the user's call."""
    for notice in notices:
        warnings.warn(f"{notice['code']}: {notice['message']}", FitWarning, stacklevel=3)
