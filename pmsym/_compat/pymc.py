"""What PyMC and PyTensor have no setting or hook for."""

import contextlib
import gc
import inspect
from collections.abc import Callable
from typing import Any


def step_first(model: Any, chosen: Callable[[Any], bool]) -> None:
    """Have `pymc.sample` update the chosen variables before all others.

    PyMC runs its steps in the order of ``free_RVs``, and has no setting for that order.
    """
    model.root.free_RVs.sort(key=lambda rv: not chosen(rv))


def forget_operators() -> None:
    """Empty the caches in which PyTensor's rewriters keep every operator that they have met.

    Each model brings new operators, which hold graphs, so a process would grow with every fit.
    The caches have no limit, and nothing lists their owners.
    """
    from pytensor.graph.rewriting.basic import OpToRewriterTracker

    for tracker in [item for item in gc.get_objects() if type(item) is OpToRewriterTracker]:
        with contextlib.suppress(AttributeError):  # Another thread is still making it.
            tracker.get_trackers.cache_clear()


def pymc_call(module: str, function: str | None = None) -> dict[str, Any] | None:
    """Give the local variables of a call in progress into a module of PyMC, if there is one.

    PyMC tells a step or a density nothing of the call that it serves. Without this, a call that
    cannot work would be refused with no cure named, or would give a wrong answer.
    """
    frame = inspect.currentframe()
    while frame:
        inside = frame.f_globals.get("__name__", "").startswith(f"pymc.{module}")
        if inside and function in (None, frame.f_code.co_name):
            return dict(frame.f_locals)
        frame = frame.f_back
    return None
