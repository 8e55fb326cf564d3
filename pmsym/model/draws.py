"""Reading a trace of a user's model as draws of each sequence's parameters."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace

from pmsym._compat.traces import groups_of
from pmsym.analysis.fitted import Fitted
from pmsym.analysis.known_map import KnownMap
from pmsym.model.declaration import free_parents
from pmsym.model.sequences import find_sequences
from pmsym.samplers.factors import OrbitFactor


def fitted_sequences(idata: Any, model: pm.Model | None) -> dict[str, Fitted]:
    """Give each `CensoredOrbit`, `Itinerary` and `Measured` of the model, by name."""
    if (model := model or pm.Model.get_context(error_if_none=False)) is None:
        raise ValueError("A trace needs its model. Give model=, or call this inside `with model:`.")
    posterior, found = groups_of(idata).get("posterior"), {}
    if posterior is None:
        raise ValueError("The trace has no posterior. Give what pm.sample returned.")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    for sequence in find_sequences(model):
        factor, parents = sequence.factor, free_parents(model, [sequence.parameters])
        for rv in [rv for rv in parents if rv.name not in posterior]:
            raise ValueError(
                f"The trace lacks {rv.name!r}, on which {factor.name!r} depends. Sample again with "
                "it among var_names."
            )
        inputs = {rv: rv.type() for rv in parents}
        graph = graph_replace(sequence.parameters, inputs) if inputs else sequence.parameters
        function = pm.compile(list(inputs.values()), graph, mode="FAST_COMPILE")
        columns = [posterior[rv.name].transpose("chain", "draw", ...).values for rv in parents]
        vectors = np.array([function(*(x[at] for x in columns)) for at in np.ndindex(shape)])
        orbits, sigma = None, getattr(factor, "sigma", None)
        if isinstance(factor, OrbitFactor):
            orbits = posterior[factor.name].values if factor.name in posterior else None
        if sigma is not None:
            fixed = [sigma, *factor.system.reading.parameters.values()]
            vectors = np.hstack([vectors, np.tile(fixed, (len(vectors), 1))])
        vectors = vectors.reshape(*shape, -1)
        found[factor.name] = KnownMap(factor.system).fitted(factor.data, vectors, orbits)
    if not found:
        raise ValueError(
            "The model has no CensoredOrbit, Itinerary or Measured. Give one that has."
        )
    return found
