"""A user's plain Python function, frozen so that it means the same everywhere."""

import copy
import functools
import types
from collections.abc import Callable
from typing import Any

import numba

_LIBRARIES = ("math", "cmath", "numpy", "numba", "scipy", "operator", "builtins")


def frozen(function: Callable[..., Any]) -> Any:
    """Give a copy of a function that keeps today's value of each global and outer variable.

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

    seen = {
        name: snapshot(function.__globals__[name]) for name in names & set(function.__globals__)
    }
    cells = tuple(types.CellType(snapshot(c.cell_contents)) for c in function.__closure__ or ())
    seen |= {"__builtins__": __builtins__, "__name__": "__main__"}
    return types.FunctionType(
        function.__code__, seen, function.__name__, function.__defaults__, cells
    )


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)


@functools.cache
def spread(count: int) -> Any:
    """Compile the function that gives a row's first `count` numbers as a tuple of arguments."""
    if not count:
        return numba.njit(lambda row: ())
    head = spread(count - 1)
    return numba.njit(lambda row: head(row) + (row[count - 1],))
