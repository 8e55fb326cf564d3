"""The preallocated arrays of the filter's numba kernels, and the meaning of their columns."""

from typing import NamedTuple

import numpy as np

from pmsym._common import Floats

#: The columns of a piece. LOWER and UPPER bound its support. HEIGHT is a box's height, or for a
#: spline −1 − the index of its first coefficient, so its sign tells the two kinds apart.
#: SOURCE_LOWER and SOURCE_UPPER bound the states that it was projected from, before the noise.
#: NODE_COUNT is a spline's number of coefficients.
LOWER, UPPER, HEIGHT, SOURCE_LOWER, SOURCE_UPPER, NODE_COUNT, PIECE_FIELDS = range(7)
#: The columns of a panel, after LOWER and UPPER. PIECE and BRANCH say whose preimage it is part of.
#: For the midpoint rule, BRANCH is −1 − the index in `scratch` of the map's values at its points.
#: CELL_LOWER and CELL_UPPER bound its cell of the mesh, and are equal if it goes to a spline.
PIECE, BRANCH, CELL_LOWER, CELL_UPPER, PANEL_FIELDS = range(2, 7)
#: A preimage has a panel's columns up to BRANCH.
PREIMAGE_FIELDS = BRANCH + 1
#: Returned in place of a count when the workspace is too small. The caller retries with a larger.
NO_ROOM = -1


class Workspace(NamedTuple):
    """Storage for one pass of the filter, with room for P pieces and Q panels."""

    #: The pieces of the message, shape (P, PIECE_FIELDS).
    pieces: Floats
    #: The B-spline coefficients of all the splines among them, end to end, shape (8P,).
    coefficients: Floats
    #: The quadrature panels of the present step, shape (Q, PANEL_FIELDS).
    panels: Floats
    #: The pieces' preimages, before they are cut into panels, shape (Q, PREIMAGE_FIELDS).
    preimages: Floats
    #: Quadrature points in the working coordinate, shape (3Q,): three for each panel, and then the
    #: mean of each active accumulator.
    points: Floats
    #: The same points as states, for a logarithmic map, shape (3Q,).
    states: Floats
    #: Each point's quadrature weight times the integrand there, shape (3Q,).
    masses: Floats
    #: The map's values for the midpoint rule, and later the input of a convolution, shape (3Q,).
    scratch: Floats
    #: An earlier message, which `steady_state` compares with the present one, shape (3Q,).
    checkpoint: Floats


def new_workspace(panels: int, pieces: int) -> Workspace:
    """Allocate room for `panels` in one step, and for `pieces` over all the steps that are kept."""
    points, states, masses, scratch, checkpoint = np.empty((5, 3 * panels))
    return Workspace(
        pieces=np.empty((pieces, PIECE_FIELDS)),
        coefficients=np.empty(8 * pieces),
        panels=np.empty((panels, PANEL_FIELDS)),
        preimages=np.empty((panels, PREIMAGE_FIELDS)),
        points=points,
        states=states,
        masses=masses,
        scratch=scratch,
        checkpoint=checkpoint,
    )
