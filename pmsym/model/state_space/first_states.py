"""The prior of a `StateSpace`'s first states, and the guide of the data as a PyTensor graph.

By default the prior is empirical: each first state is N(m, s²), where m is the mean of the guide's
centres, and s is three times the root of their variance plus that of a typical reading. A
variable that is never observed takes the mean and the sd of the mixture of the others' priors.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Constant, Variable

from pmsym._common import Floats
from pmsym._compat.blackbox import Blackbox
from pmsym.model import declaration
from pmsym.model.state_space.step import columns_of, from_columns
from pmsym.readings import Reading
from pmsym.readings.base import Located
from pmsym.readings.guide import Guide, filled, search_grid
from pmsym.readings.joint import each_reading, each_setting

#: The default prior's sd, in that of the states that the data point to.
_VAGUE = 3.0


class FirstStates(NamedTuple):
    """The law of the first `lags` states, and its mean and sd."""

    dist: Any
    mean: Any
    sd: Any


def guide_graph(reading: Reading, at: Mapping[str, Any], data: Any, log: Any) -> Guide:
    """The guide, with the data's shape. It follows the reading's variables and `pm.set_data`."""
    readings, settings = each_reading(reading), each_setting(reading, at)
    guides = map(_column_guide, readings, settings, columns_of(data), np.ravel(log))
    return Guide(*map(from_columns, zip(*guides, strict=True)))


def _column_guide(reading: Reading, at: Mapping[str, Any], data: Any, log: bool) -> Guide:
    values = declaration.evaluate(data).astype(float)
    if np.isnan(values).all():
        return Guide(pt.zeros(data.shape), pt.zeros(data.shape))
    # Only constant data can have gaps, since `pm.Data` refuses NaN.
    whole = pt.constant(filled(values)) if np.isnan(values).any() else data
    located = reading.locate(at, whole, log, pt)
    if located is None:
        typical = {name: float(np.median(declaration.prior_draws(x))) for name, x in at.items()}
        search = functools.partial(_searched, reading, typical, log)
        constant = isinstance(whole, Constant)
        lines = (
            pt.constant(search(whole.data)) if constant else Blackbox(search, "float64", 2)(whole)
        )
        located = Located(lines[0], lines[1])
    centres, variances = located
    known = ~np.isnan(values) if np.isnan(values).any() else 1.0
    return Guide(centres, pt.ones_like(centres) * known / variances)


def _searched(reading: Reading, at: dict[str, float], log: bool, data: Floats) -> Floats:
    return np.array(search_grid(reading, at, data.astype(float), log))


def empirical_moments(guides: Sequence[Guide], seen: Sequence[bool]) -> list[tuple[Any, Any]]:
    """The default prior's mean and sd for each variable, of which some were `seen`.

    They are taken over the last axis of its guide, in NumPy or PyTensor.
    """
    moments = {}
    for k in np.flatnonzero(seen).tolist():
        centres, precisions = guides[k]
        # The reading's variance keeps the prior wide where the data hardly vary.
        variance = centres.var(axis=-1) + 1 / precisions.mean(axis=-1)
        moments[k] = centres.mean(axis=-1), _VAGUE * variance**0.5
    centre = sum(mean for mean, _ in moments.values()) / len(moments)
    variance = sum(sd**2 + (mean - centre) ** 2 for mean, sd in moments.values()) / len(moments)
    return [moments.get(k, (centre, variance**0.5)) for k in range(len(guides))]


def empirical_prior(guide: Guide, seen: Sequence[bool]) -> tuple[Any, Any]:
    """The same as two graphs, each with the shape of one state."""
    guides = list(map(Guide, *map(columns_of, guide)))
    means, sds = zip(*empirical_moments(guides, seen), strict=True)
    return from_columns(means), from_columns(sds)


def first_states(
    init_dist: Any, guide: Guide, seen: Sequence[bool], shape: tuple[int, ...]
) -> FirstStates:
    """The user's prior; or else the empirical one; or, with no data, the standard normal.

    Their `shape` is (lags,) or (lags, D).
    """
    if init_dist is None:
        standard = map(pt.constant, np.array([0.0, 1.0]))
        mean, sd = empirical_prior(guide, seen) if any(seen) else standard
        return FirstStates(pm.Normal.dist(mean, sd, shape=shape), mean, sd)
    if (
        not isinstance(init_dist, Variable)
        or init_dist.owner is None
        or init_dist.type.shape not in ((), (1,), shape[1:], shape)
    ):
        raise ValueError(
            f"init_dist must be a distribution of one state or of {shape[0]}, such as "
            f"pm.Normal.dist(0, 5), not {init_dist!r}."
        )
    check_dist_not_registered(init_dist)
    dist = init_dist
    if init_dist.type.shape != shape:
        dist = change_dist_size(init_dist, shape[: len(shape) - init_dist.owner.op.ndim_supp])
    if isinstance(dist.owner.op, pm.Normal):
        mean, sd = dist.owner.op.dist_params(dist.owner)
        return FirstStates(dist, pt.zeros(shape) + mean, pt.zeros(shape) + sd)
    lower, median, upper = np.quantile(declaration.prior_draws(dist), [0.16, 0.5, 0.84], axis=0)
    return FirstStates(dist, pt.constant(median), pt.constant((upper - lower) / 2))
