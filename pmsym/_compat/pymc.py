"""Workarounds where PyMC and PyTensor have no setting or hook.

Several inspect the call stack, because PyMC does not tell a step method or a density which of its
functions is running.
"""

import contextlib
import gc
import inspect
import itertools
import multiprocessing
import platform
from collections.abc import Iterator
from types import FrameType
from typing import Any, Literal

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pymc.util import UNSET


def register_steps(*steps: type) -> None:
    """Add step methods to those among which `pymc.sample` chooses.

    The list that it reads goes by three names, and another library may have bound any of them to a
    list of its own, as pymc-bart does.
    """
    for methods in _step_lists():
        methods.extend(step for step in steps if step not in methods)


def rival_steps(rv: Any, besides: type) -> list[type]:
    """The other step methods that are ideal for a variable, as pymc-bart's is for its trees."""
    others = set().union(*_step_lists()) - {besides}
    return [step for step in others if step._competence(rv, True) == [Competence.IDEAL]]


def _step_lists() -> list[list[Any]]:
    modules = vars(pm), vars(pm.step_methods), vars(pm.sampling.mcmc)
    return [names["STEP_METHODS"] for names in modules if "STEP_METHODS" in names]


def set_transform(model: pm.Model, rv: Any, transform: Any) -> None:
    """Give a free variable another default transform, or none. PyMC sets it only at declaration."""
    del model.values_to_rvs[model.rvs_to_values[rv]]
    model.create_value_var(rv, default_transform=transform, transform=UNSET)


def forget_operators() -> None:
    """Empty the caches in which PyTensor's rewriters keep every operator that they have met.

    Each model brings new operators, which hold graphs, so a process would grow with every fit.
    The caches have no limit, and nothing lists their owners. If PyTensor has renamed their private
    class, nothing is freed.
    """
    try:
        from pytensor.graph.rewriting.basic import OpToRewriterTracker
    except ImportError:
        return
    for tracker in [item for item in gc.get_objects() if type(item) is OpToRewriterTracker]:
        with contextlib.suppress(AttributeError):  # Another thread is still making it.
            tracker.get_trackers.cache_clear()


def forks_chains() -> bool:
    """Whether `pymc.sample` is sure to fork its chains, which then import nothing anew.

    This follows the choice that PyMC makes in private, without fixing Python's start method. On
    macOS that choice depends on the processor and on PyMC's version, and is seldom to fork.
    """
    if platform.system() == "Darwin":
        return False
    default = multiprocessing.get_all_start_methods()[0]
    return (multiprocessing.get_start_method(allow_none=True) or default) == "fork"


def _frames(module: str = "") -> Iterator[FrameType]:
    """The stack frames that belong to a module of PyMC, the innermost first."""
    frame = inspect.currentframe()
    while frame:
        if frame.f_globals.get("__name__", "").startswith(f"pymc.{module}"):
            yield frame
        frame = frame.f_back


def _locals_of(module: str, function: str) -> dict[str, Any]:
    """The local variables of a call of PyMC in progress; empty if there is no such call.

    Without them, a call that cannot work would be refused with no cure named, or would give a wrong
    answer.
    """
    return next((dict(f.f_locals) for f in _frames(module) if f.f_code.co_name == function), {})


def model_of(rv: Any) -> Any:
    """The model of a free variable that PyMC is asking about, or None.

    A step's competence is shown the variable alone, and a mark on it would not outlive the
    transforms that rebuild a model.
    """
    variables = (item for frame in _frames() for item in list(frame.f_locals.values()))
    context = pm.Model.get_context(error_if_none=False, allow_block_model_access=True)
    candidates = itertools.chain(variables, [context])
    models = (item for item in candidates if hasattr(type(item), "basic_RVs"))
    return next((model for model in models if rv in model.free_RVs), None)


def step_first(step: type) -> None:
    """While PyMC assigns its steps, make it run this one before those that it goes on to choose."""
    _locals_of("sampling", "assign_step_methods").get("selected_steps", {}).setdefault(step, [])


def external_sampler() -> str | None:
    """The `nuts_sampler` of a `pymc.sample` in progress; None if it is PyMC's."""
    sampler = _locals_of("sampling", "sample").get("nuts_sampler")
    return None if sampler == "pymc" else sampler


def in_smc() -> bool:
    """Whether `pymc.sample_smc` is in progress."""
    return any(_frames("smc"))


def find_map_start() -> Literal["default", "given"] | None:
    """Where a `pymc.find_MAP` in progress starts; None if there is no such call."""
    if not (call := _locals_of("tuning", "find_MAP")):
        return None
    if "initvals" in call:
        return "given" if call["initvals"] else "default"
    # PyMC 5 has filled its `start` in by now.
    default = call["model"].initial_point()
    same = all(np.array_equal(x, call["start"][name]) for name, x in default.items())
    return "default" if same else "given"
