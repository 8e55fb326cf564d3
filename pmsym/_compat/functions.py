"""A user's plain Python function, frozen so that Python, numba and worker processes agree on it."""

import copy
import functools
import math
import types
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numba
import numpy as np

_LIBRARIES = ("math", "cmath", "numpy", "numba", "scipy", "operator", "builtins")


def frozen(function: Callable[..., Any]) -> Any:
    """Copy a function, with the present value of each global and closure variable that it reads.

    numba takes such values as constants when it compiles. Without the copy, Python and a worker
    process would go on reading them, and could each see another function.
    """
    function = getattr(function, "py_func", function)
    if not isinstance(function, types.FunctionType):
        return function
    names = _names_in(function.__code__)

    def snapshot(item: Any) -> Any:
        if isinstance(item, types.ModuleType):
            if item.__name__.partition(".")[0] in _LIBRARIES:
                return item
            module = types.ModuleType(f"frozen {item.__name__}")
            vars(module).update({n: snapshot(vars(item)[n]) for n in names & set(vars(item))})
            return module
        if hasattr(item, "py_func") and item.py_func is not function:
            return numba.njit(error_model="numpy")(frozen(item))
        return item if callable(item) else copy.deepcopy(item)

    namespace = {
        name: snapshot(function.__globals__[name]) for name in names & set(function.__globals__)
    }
    cells = tuple(types.CellType(snapshot(c.cell_contents)) for c in function.__closure__ or ())
    namespace |= {"__builtins__": __builtins__, "__name__": "__main__"}
    return types.FunctionType(
        function.__code__, namespace, function.__name__, function.__defaults__, cells
    )


def _names_in(code: types.CodeType) -> set[str]:
    """The global and attribute names that some code, or any function nested in it, uses."""
    inner = (_names_in(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)


@functools.lru_cache(maxsize=8)
def jitted(function: Callable[..., Any]) -> Any:
    """Compile a frozen function, once."""
    return numba.njit(error_model="numpy")(function)


def check_compiled(name: str, plain: Callable[..., Any], trials: Iterable[Sequence[float]]) -> None:
    """Refuse a function whose compiled values differ from Python's, as those of 2**-1 do."""
    for arguments in trials:
        try:
            with np.errstate(all="ignore"):
                expected = np.asarray(plain(*arguments), dtype=float)
        except (ArithmeticError, ValueError, TypeError):  # Outside the function's domain.
            continue
        compiled = np.asarray(jitted(plain)(*arguments), dtype=float)
        if not math.isfinite(expected.sum()):
            continue
        if not np.allclose(compiled, expected, rtol=1e-7, atol=1e-11):
            raise ValueError(
                f"The function {name} gives {expected} in Python and {compiled} when compiled, at "
                f"({', '.join(f'{x:.4g}' for x in arguments)}). Compiled whole numbers have no "
                "negative powers and overflow at 2**63, so write them as floats: 2.0 for 2."
            )


@functools.cache
def spread(count: int) -> Any:
    """Compile ``row -> (row[0], …, row[count - 1])``, since numba can unpack only a tuple."""
    if not count:
        return numba.njit(lambda row: ())
    head = spread(count - 1)
    return numba.njit(lambda row: head(row) + (row[count - 1],))
