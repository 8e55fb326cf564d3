"""Unobserved variables downstream of an orbit, such as a forecast of the next state.

Having no data, they integrate to one. So the orbit's updates leave them out, and each is then drawn
from its conditional prior by ancestral sampling.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import collect_default_updates, reseed_rngs
from pytensor.graph.traversal import ancestors

from pmsym.model.sequences import follows_orbit
from pmsym.model.unknowns import Point


class Predictions:
    """A sampler of the free variables downstream of an orbit, whose value variables are `vars`."""

    def __init__(self, model: pm.Model, compile_kwargs: dict[str, Any]) -> None:
        rvs = [rv for rv in model.free_RVs if follows_orbit(rv)]
        self.vars = [model.rvs_to_values[rv] for rv in rvs]
        if not rvs:
            return
        transforms = model.rvs_to_transforms
        drawn = [
            rv if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
            for rv in rvs
        ]
        given = {rv: value for rv, value in model.rvs_to_values.items() if rv not in rvs}
        outputs = replace_rvs_by_values(drawn, rvs_to_values=given, rvs_to_transforms=transforms)
        needed = set(ancestors(outputs))
        inputs = [value for value in model.value_vars if value in needed]
        self.names = [value.name for value in inputs]
        self.rngs = list(collect_default_updates(outputs))
        self.function = pm.compile(inputs, outputs, **compile_kwargs)

    def seed(self, rng: np.random.Generator) -> None:
        """Seed the compiled function at the start of a chain."""
        if self.vars:
            reseed_rngs(self.rngs, int(rng.integers(2**62)))

    def redraw(self, point: Point) -> Point:
        """The point with new draws of these variables, on PyMC's transformed scale."""
        if not self.vars:
            return point
        drawn = self.function(*(point[name] for name in self.names))
        return {**point, **{v.name: np.array(x) for v, x in zip(self.vars, drawn, strict=True)}}
