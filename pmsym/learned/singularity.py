"""Where a variable's map would have a cusp or a jump, if it has one.

A chain that proposed places blindly would seldom find the narrow one that fits. So the prior of the
place is centred on the best of a least-squares scan, and has heavy tails.
"""

import numpy as np

from pmsym._common import Floats

#: The most places that are tried, and the most transitions on which.
_PLACES, _TRANSITIONS = 200, 1000
#: The map may have a jump, in the cusp's stead, if that leaves under this share of its residuals.
_JUMP_LEAD = 0.5
#: The same for the cubic terms.
_CUBIC_LEAD = 0.75


def scan(inputs: Floats, own: int, targets: Floats) -> tuple[float, bool]:
    """The best place along input `own` of the inputs (d, T), and whether it is a jump's.

    Each candidate joins a regression that is linear in the inputs and, if that helps much, cubic in
    that one. Where it does not, the cubic would only take the part of the cusp.
    """
    inputs, targets = inputs[:, :_TRANSITIONS], targets[:_TRANSITIONS]
    values = inputs[own]
    levels = np.unique(values)
    # A few data at one end must not count as a jump.
    places = ((levels[1:] + levels[:-1]) / 2)[2:-2]
    if len(places) == 0 or len(values) < len(inputs) + 10:
        return 0.0, False
    places = places[:: -(-len(places) // _PLACES)]
    offsets = values[:, None] - places
    candidates = np.hstack([np.abs(offsets), np.sign(offsets)])
    linear, cubic = (
        _residual_sums(np.vstack([inputs, *(values**k for k in powers)]).T, candidates, targets)
        for powers in ([0], [0, 2, 3])
    )
    at_kinks, at_jumps = np.split(cubic if cubic.min() < _CUBIC_LEAD * linear.min() else linear, 2)
    jumps = bool(at_jumps.min() < _JUMP_LEAD * at_kinks.min())
    return float(places[(at_jumps if jumps else at_kinks).argmin()]), jumps


def _residual_sums(design: Floats, candidates: Floats, targets: Floats) -> Floats:
    """The residual sum of squares when each column of `candidates` in turn joins the design."""
    columns = np.column_stack([candidates, targets])
    columns -= design @ np.linalg.lstsq(design, columns)[0]
    candidates, residuals = columns[:, :-1], columns[:, -1]
    explained = (residuals @ candidates) ** 2 / (np.sum(candidates**2, axis=0) + 1e-9)
    return (residuals @ residuals - explained).round(8)
