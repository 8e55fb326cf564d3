"""Detecting the periodic steady state of the backward filter.

If the data have period p, the normalised message converges to a cycle, so that β_{i−p} = λ·β_i.
Each further period then adds log λ to the log-likelihood, and need not be computed. As in Brent's
cycle detection, the filter saves a checkpoint at growing intervals and compares every later message
with it.

A checkpoint holds the numbers of pieces and of coefficients, then each piece's LOWER, UPPER and
HEIGHT, and then the coefficients. The two counts take the place of piece 0, which never changes.
"""

from pmsym._common import Floats
from pmsym._compat.jit import inlined
from pmsym.likelihood.filter.workspace import HEIGHT, LOWER, UPPER, Workspace

#: Two messages are equal if they agree to this relative error, or their positions to rounding.
_RELATIVE_ERROR, _ROUNDING = 1e-8, 1e-15
_SAVED_FIELDS = HEIGHT + 1


@inlined
def save_checkpoint(work: Workspace, n_pieces: int, n_coefficients: int) -> None:
    """Copy the message into the checkpoint, or mark the checkpoint empty if it does not fit."""
    checkpoint = work.checkpoint
    fits = _SAVED_FIELDS * n_pieces + n_coefficients + 2 <= len(checkpoint)
    checkpoint[0] = n_pieces if fits else 0
    checkpoint[1] = n_coefficients
    if not fits:
        return
    for j in range(1, n_pieces):
        for field in range(_SAVED_FIELDS):
            checkpoint[_SAVED_FIELDS * j + field] = work.pieces[j, field]
    for j in range(n_coefficients):
        checkpoint[_SAVED_FIELDS * n_pieces + j] = work.coefficients[j]


@inlined
def _is_close(a: float, b: float, tolerance: float) -> bool:
    """Whether `a` and `b` differ by at most `tolerance`, or are the same infinity."""
    return a == b or abs(a - b) <= tolerance


@inlined
def matches_checkpoint(work: Workspace, n_pieces: int, n_coefficients: int) -> bool:
    """Whether the present message equals the checkpoint."""
    checkpoint = work.checkpoint
    if checkpoint[0] != n_pieces or checkpoint[1] != n_coefficients:
        return False
    for j in range(1, n_pieces):
        lower, upper, height = work.pieces[j, LOWER], work.pieces[j, UPPER], work.pieces[j, HEIGHT]
        tolerance = _RELATIVE_ERROR * min(upper - lower, 1.0) + _ROUNDING
        offset = _SAVED_FIELDS * j
        if not (
            _is_close(lower, checkpoint[offset + LOWER], tolerance)
            and _is_close(upper, checkpoint[offset + UPPER], tolerance)
            and _is_close(height, checkpoint[offset + HEIGHT], _RELATIVE_ERROR * abs(height))
        ):
            return False
    for j in range(n_coefficients):
        coefficient = work.coefficients[j]
        saved = checkpoint[_SAVED_FIELDS * n_pieces + j]
        if not _is_close(coefficient, saved, 100 * _RELATIVE_ERROR * coefficient):
            return False
    return True


@inlined
def periodic_from(series: Floats, first: int, last: int, period: int, tolerance: float) -> int:
    """Least k ≥ `first` such that series[j] ≈ series[j + period] for all k ≤ j < `last`.

    Two NaNs count as equal, since they mark missing data.
    """
    while last > first:
        earlier, later = series[last - 1], series[last - 1 + period]
        if not (_is_close(earlier, later, tolerance) or (earlier != earlier and later != later)):
            break
        last -= 1
    return last
