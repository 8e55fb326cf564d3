"""Memoisation of numba's choice of signatures, which saves a fifth of the compile time.

numba tries each of an operator's many templates in turn, at every use of it and in every round of
type inference. It has no setting to remember the outcome, so a private method is wrapped, but only
while one of pmsym's kernels compiles. If that method has gone, nothing is wrapped.
"""

from typing import Any

from numba import types

_chosen: dict[tuple[Any, ...], Any] = {}
_plain = getattr(types.Function, "get_call_type", None)
_SERVED = bool(_plain) and hasattr(types.Function, "get_impl_key")


def _remembering(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    key = function, context, tuple(arguments)
    if not keywords and key in _chosen:
        return _chosen[key]
    signature = _plain(function, context, arguments, keywords)  # type: ignore[misc]
    # An overload is compiled anew for each set of options, so only what is built in is kept.
    if not keywords and function.get_impl_key(signature) is getattr(function, "typing_key", None):
        _chosen[key] = signature
    return signature


def remember_signatures(wanted: bool) -> None:
    """Begin or end the wrapping. numba's compiler lock must be held."""
    if _SERVED:
        types.Function.get_call_type = _remembering if wanted else _plain
