"""A user's prior on a noise, as the table that a learned map's chain interpolates.

The table is even in the inverse sinh of PyMC's unconstrained value, about the prior's middle. So it
is fine where the prior has its mass, reaches far into both tails, and meets no bound.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pmsym._common import Floats
from pmsym.learned.noises import GRID
from pmsym.model.declaration import evaluate, free_parents

#: The table reaches this many of the prior's sds from its middle, but no further than the second
#: in unconstrained value, beyond which a transform's values all round to its bound.
_REACH, _MOST_REACH = 300.0, 30.0
_SPACING = np.linspace(-1.0, 1.0, GRID)


class Unserved(Exception):  # noqa: N818  (it is an answer, not an error)
    """The step method cannot sample a learned map. The message is the reason, as a clause."""


@dataclass(frozen=True)
class Element:
    """The element of a free variable on which a noise depends. Equal ones give the same noise."""

    rv: Any
    index: int
    #: The noise's logarithm at two trial values.
    signature: tuple[float, ...]
    model: pm.Model = field(compare=False)
    #: The logarithm of the noise, in the model's value variables.
    log_noise: Any = field(compare=False)
    #: The variables and potentials whose densities depend on the element.
    factors: list[Any] = field(compare=False)

    @property
    def name(self) -> str:
        """The name of the variable in PyMC's points."""
        return self.model.rvs_to_values[self.rv].name

    @functools.cached_property
    def _compiled(self) -> tuple[list[str], Callable[..., list[Floats]]]:
        """The names of the `held` variables, and `_along`'s function of a grid and of those."""
        value = self.model.rvs_to_values[self.rv]
        outputs = [self.log_noise, _log_density(self.model, self.factors)]
        held = [x for x in self.model.value_vars if x is not value and x in set(ancestors(outputs))]
        grid = pt.tensor(dtype=value.dtype, shape=(GRID, *value.type.shape))
        outputs = vectorize_graph(outputs, {value: grid})
        return [x.name for x in held], pm.compile([grid, *held], outputs, mode="FAST_COMPILE")

    @property
    def held(self) -> list[str]:
        """The other variables on which the prior depends, by their names in PyMC's points."""
        return self._compiled[0]

    def _along(self, point: dict[str, Floats], values: Floats) -> list[Floats]:
        """The noise's logarithm and the log prior, at some unconstrained values of the element."""
        grid = np.tile(np.ravel(point[self.name]), (GRID, 1))
        grid[:, self.index] = values
        with np.errstate(all="ignore"):
            grid = grid.reshape(GRID, *np.shape(point[self.name]))
            return self._compiled[1](grid, *(point[name] for name in self.held))

    def tabulate(self, point: dict[str, Floats]) -> tuple[Floats, Floats, Floats]:
        """Unconstrained values, the noise's rising logarithm at each, and its log density."""
        # Two coarse passes find the prior's middle and its width, wherever they lie.
        centre, width = float(np.ravel(point[self.name])[self.index]), 0.01
        for reach in (1e4, _MOST_REACH):
            values = centre + width * np.sinh(_SPACING * np.arcsinh(reach / width))
            log_noises, log_densities = self._along(point, values)
            log_densities = np.where(
                np.isfinite(log_noises) & (log_densities < np.inf), log_densities, -np.inf
            )
            masses = np.cumsum(np.exp(log_densities - log_densities.max()) * np.gradient(values))
            lower, centre, upper = np.interp([0.16, 0.5, 0.84], masses / masses[-1], values)
            width = (upper - lower) / 2
        reach = _REACH * width
        if self.model.rvs_to_transforms[self.rv] is not None:
            reach = min(reach, max(_MOST_REACH, 10 * width))
        values = centre + width * np.sinh(_SPACING * np.arcsinh(reach / width))
        log_noises, log_densities = self._along(point, values)
        with np.errstate(all="ignore"):
            slopes = np.gradient(log_noises, values)
            log_densities = log_densities - np.log(np.abs(slopes))
        valid = np.flatnonzero(np.isfinite(log_noises) & np.isfinite(log_densities))
        if len(valid) < GRID // 4 or np.ptp(np.sign(slopes[valid])):
            raise Unserved(f"a noise does not rise or fall steadily with {self.rv.name!r}")
        # Every table has one length, so the ends stand in for the points at which all is rounded
        # off.
        valid = np.pad(valid[:: int(np.sign(slopes[valid[0]]))], (GRID - len(valid), 0), "edge")
        return values[valid], log_noises[valid], log_densities[valid]


def _log_density(model: pm.Model, factors: list[Any]) -> Any:
    """`model.logp(factors)`, without the seconds that it would spend on the map's graph."""
    reached = set(ancestors(factors))
    values = {rv: value for rv, value in model.rvs_to_values.items() if rv in reached}
    rvs = [factor for factor in factors if factor in values]
    transforms = {rv: model.rvs_to_transforms[rv] for rv in values}
    terms = transformed_conditional_logp(rvs, rvs_to_values=values, rvs_to_transforms=transforms)
    terms += model.replace_rvs_by_values([factor for factor in factors if factor not in values])
    return pt.sum([term.sum() for term in terms])


def element_behind(
    model: pm.Model, graph: Any, factor: float, power: float, others: list[Any]
) -> Element:
    """The one element on which a noise depends. `others` are the model's other factors."""
    rv, *more = free_parents(model, [graph])
    if more or not rv.dtype.startswith("float") or rv.owner.op.ndim_supp > 0:
        raise Unserved(f"a noise depends on more than one continuous number, through {rv.name!r}")
    (log_noise,) = model.replace_rvs_by_values([np.log(factor) + power * pt.log(graph)])
    value, shape = model.rvs_to_values[rv], tuple(evaluate(rv.shape))
    if set(ancestors([log_noise])) & set(model.value_vars) != {value}:
        raise Unserved(f"the bounds of {rv.name!r} are themselves inferred")
    function = pytensor.function([value], log_noise, mode="FAST_COMPILE")
    base = np.full(shape, 0.5, value.dtype)
    with np.errstate(all="ignore"):
        trials = [
            float(function(base + step.reshape(shape)))
            for step in np.eye(base.size, dtype=value.dtype)
        ]
        first = float(function(base))
    moved = np.flatnonzero(~np.isclose(trials, first, rtol=0, atol=1e-12, equal_nan=True))
    if len(moved) != 1:
        raise Unserved(f"a noise depends on more than one continuous number, through {rv.name!r}")
    factors = [x for x in others if x is rv or rv in free_parents(model, x.owner.inputs)]
    return Element(rv, int(moved[0]), (first, trials[moved[0]]), model, log_noise, factors)
