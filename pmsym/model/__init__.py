"""The PyMC distributions and step methods. Importing any of them registers the step methods.

Each distribution is a state-space model. Its transition is y_i = g(θ, y_{i−1}) + σ·ε_i, and its
observation model p(z_i | y_i) is called a *reading*. They differ in how they treat the states:

- `CensoredOrbit` samples them, given symbols, with the methods in `steps`.
- `Itinerary` and `Measured` integrate them out.
- `StateSpace` reparametrises them for NUTS, and takes any transition that PyTensor can express.
"""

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
