"""Skipping the turns of a cycle, once the backward filter has settled on it.

Where the data repeat, so in the end does β, and each further turn only multiplies it by the same
factor. The filter saves β now and then, and compares every later one with it.
"""

from pmsym._common import Floats
from pmsym._compat.jit import inlined
from pmsym.likelihood.filter.workspace import FROM, HEIGHT, LOWER, UPPER, Workspace

#: Two steps are the same if they differ by this share, or in a place by rounding alone.
_SAME, _ROUNDING = 1e-8, 1e-15


@inlined
def save(work: Workspace, pieces: int, used: int) -> None:
    """Keep the first so many pieces and coefficients, if there is room."""
    saved = work.saved
    saved[0], saved[1] = (pieces if FROM * pieces + used + 2 <= len(saved) else 0), used
    for j in range(1, int(saved[0])):
        for field in range(FROM):
            saved[FROM * j + field] = work.pieces[j, field]
    for j in range(used if saved[0] else 0):
        saved[FROM * pieces + j] = work.coefficients[j]


@inlined
def _agree(one: float, other: float, slack: float) -> bool:
    return one == other or abs(one - other) <= slack


@inlined
def has_returned(work: Workspace, pieces: int, used: int) -> bool:
    """Tell whether β is what was saved."""
    saved = work.saved
    if saved[0] != pieces or saved[1] != used:
        return False
    for j in range(1, pieces):
        lower, upper, height = work.pieces[j, LOWER], work.pieces[j, UPPER], work.pieces[j, HEIGHT]
        slack = _SAME * min(upper - lower, 1.0) + _ROUNDING
        if not (
            _agree(lower, saved[FROM * j + LOWER], slack)
            and _agree(upper, saved[FROM * j + UPPER], slack)
            and _agree(height, saved[FROM * j + HEIGHT], _SAME * abs(height))
        ):
            return False
    for j in range(used):  # noqa: SIM110 (numba has no generator expressions)
        coefficient = work.coefficients[j]
        if not _agree(coefficient, saved[FROM * pieces + j], 100 * _SAME * coefficient):
            return False
    return True


@inlined
def repeats_from(series: Floats, first: int, last: int, period: int, slack: float) -> int:
    """Give the least step, from `first` on, after which a series repeats up to `last`."""
    while last > first:
        one, other = series[last - 1], series[last - 1 + period]
        if not (_agree(one, other, slack) or (one != one and other != other)):
            break
        last -= 1
    return last
