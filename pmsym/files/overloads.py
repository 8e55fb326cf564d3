"""Overload values: the sentinels that instruments and archives write where they have no datum."""

import re
import warnings
from collections.abc import Callable

import numpy as np

from pmsym._common import Floats

_NINES = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?|-999\.25")
_INTEGER_LIMITS = {2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1}
#: SCPI's infinity and its not-a-number, which are never measurements.
_SCPI = (9.9e37, 9.91e37)


def without_overloads(values: Floats, place: Callable[[int], str]) -> Floats:
    """Put NaN for each overload value, with a warning that names it.

    Such a value is spelt like one (9.9e37, −9999, 32767) *and* stands far from all the others.
    Size alone never condemns a value, and among counts neither does a spelling like 9999.
    `values` are changed in place, and `place` says where the one at a position stands.
    """
    rest = values[~np.isnan(values)]
    suspects: list[float] = []
    while len(rest) and len(suspects) < 8:
        ends = {end for end in (float(rest.min()), float(rest.max())) if _looks_like_sentinel(end)}
        if not ends:
            break
        suspects += sorted(ends)
        rest = rest[~np.isin(rest, list(ends))]
    for value in suspects:
        verdict, hits = _classify(value, rest), values == value
        if not verdict:
            continue
        more = f" (and {hits.sum() - 1:,} more)" if hits.sum() > 1 else ""
        subject = f"{place(int(hits.argmax()))}{more}: {value:.10g}"
        if verdict == "overload":
            values[hits] = np.nan
            message = (
                f"{subject} marks an overload or an absent reading, and is treated as missing."
            )
        else:
            message = f"{subject} is kept as a count. If it marks an overload, put NaN for it."
        warnings.warn(message, stacklevel=3)
    return values


def _looks_like_sentinel(value: float) -> bool:
    size = abs(value)
    return size >= 1e19 or size in _INTEGER_LIMITS or bool(_NINES.fullmatch(f"{value:.7g}"))


def _classify(value: float, rest: Floats) -> str | None:
    """Judge a suspect by the `rest`: "overload", "count" if it is far but kept, or None."""
    if np.isinf(value) or np.isclose(abs(value), _SCPI, rtol=1e-6).any():
        return "overload"
    if not len(rest):
        return None
    lower, upper = float(rest.min()), float(rest.max())
    if abs(value) >= 1e19:
        return "overload" if abs(value) > 1e9 * max(-lower, upper) else None
    if lower == upper:
        return None  # The other level of a square wave.
    distance = max(lower - value, value - upper) / (upper - lower)
    if value > 0 and value.is_integer() and lower >= 0 and (rest == np.round(rest)).all():
        return "count" if distance > 5 else None
    far = distance > (1 if value <= -999 else 5) or (value <= -999 and lower >= 0)
    return "overload" if far else None
