"""The arrays in which the backward filter holds its pieces and panels."""

from typing import NamedTuple

import numpy as np

from pmsym._common import Floats

#: A piece: its ends; a box's height or, for a run, −1 − the place of its first coefficient;
#: the range that it was gathered from; and a run's number of coefficients.
LOWER, UPPER, HEIGHT, FROM, TO, NODES, PIECE_FIELDS = range(7)
#: A panel: its ends; its piece; its branch or, for even points, −1 − the place of their values
#: among the `nodes`; and its cell's ends, which are equal on the lattice.
PIECE, BRANCH, FLOOR, CEILING, PANEL_FIELDS = range(2, 7)
#: What a function gives in place of a count when the workspace is too small.
NO_ROOM = -1


class Workspace(NamedTuple):
    """The filter's arrays. `places`, `states` and `masses` have three entries for each panel.

    `stretches` holds the pieces' preimages before they are cut, with a panel's first four fields.
    `saved` holds an earlier β, for `repeats`.
    """

    pieces: Floats
    coefficients: Floats
    panels: Floats
    stretches: Floats
    places: Floats
    states: Floats
    masses: Floats
    nodes: Floats
    saved: Floats


def new_workspace(panels: int, pieces: int) -> Workspace:
    """Make room for so many panels in a step, and so many pieces in all the steps kept."""
    of_pieces = np.empty((pieces, PIECE_FIELDS)), np.empty(8 * pieces)
    of_panels = np.empty((panels, PANEL_FIELDS)), np.empty((panels, FLOOR))
    return Workspace(*of_pieces, *of_panels, *np.empty((5, 3 * panels)))
