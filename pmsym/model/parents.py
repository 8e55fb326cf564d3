"""Which of a model's free variables pmsym's steps move, read off the model's graph."""

from typing import Any

import numpy as np
import pymc as pm

from pmsym.model.declaration import continuous_parents, evaluate, free_parents
from pmsym.model.sequences import sequence_variables

#: For each family with a location and a scale, the place of the location among its parameters.
_LOCATION_FIRST = dict.fromkeys(("normal", "truncated_normal", "laplace", "cauchy", "logistic"), 0)
_LOCATION_FIRST |= {"studentt": 1, "t": 1}
_MOST_SHARED = 8


def parents_of_sequences(model: pm.Model) -> list[Any]:
    """Give the free variables that the sequences' parameters read."""
    return continuous_parents(model, [rv.owner.inputs[1] for rv in sequence_variables(model)])


def hyperparameters(model: pm.Model, parents: list[Any]) -> list[Any]:
    """Give the variables behind each prior whose scale is unknown, if a slice can move them.

    NUTS would meet a funnel there, as the scale nears zero.
    """
    found = []
    for frame in filter(None, map(location_and_scale, parents)):
        shared = free_parents(model, list(frame)) if free_parents(model, [frame[1]]) else []
        plain = all(
            rv.dtype.startswith("float")
            and rv.owner.op.ndim_supp == 0
            and not free_parents(model, list(rv.owner.inputs))
            for rv in shared
        )
        if plain and sum(np.prod(evaluate(rv.shape)) for rv in shared) <= _MOST_SHARED:
            found += shared
    return found


def location_and_scale(rv: Any) -> tuple[Any, Any] | None:
    """Give the graphs of a variable's location and scale, if its family has them."""
    op = rv.owner.op
    first = _LOCATION_FIRST.get(getattr(op, "name", ""))
    return None if first is None else tuple(op.dist_params(rv.owner)[first : first + 2])
