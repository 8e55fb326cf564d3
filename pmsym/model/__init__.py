"""Everything that touches PyMC. Importing any part of it registers the step methods."""

from pmsym._compat.pymc import register_steps
from pmsym.model.itinerary import Itinerary, Measured
from pmsym.model.orbit import CensoredOrbit
from pmsym.model.state_space.distribution import StateSpace
from pmsym.model.steps.backward_slice import BackwardSlice
from pmsym.model.steps.orbit_slice import OrbitSlice
from pmsym.model.steps.parameter_gibbs import ParameterGibbs

__all__ = [
    "BackwardSlice",
    "CensoredOrbit",
    "Itinerary",
    "Measured",
    "OrbitSlice",
    "ParameterGibbs",
    "StateSpace",
]

register_steps(BackwardSlice, OrbitSlice, ParameterGibbs)
