"""The prior of a `StateSpace`'s first states, and the guide of the data as a PyTensor graph.

By default the prior is empirical: each first state is N(m, s²), where m is the mean of the guide's
centres, and s is three times the root of their variance plus that of a typical reading.
"""

import functools
from collections.abc import Mapping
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
from pmsym.readings import Reading
from pmsym.readings.base import Located
from pmsym.readings.guide import Guide, filled, search_grid

#: The default prior's sd, in that of the states that the data point to.
_VAGUE = 3.0


class FirstStates(NamedTuple):
    """The law of the first `lags` states, and its mean and sd."""

    dist: Any
    mean: Any
    sd: Any


def guide_graph(reading: Reading, at: Mapping[str, Any], data: Any, log: bool) -> Guide:
    """The guide, each part of shape (n,). It follows the reading's variables and `pm.set_data`."""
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


def empirical_moments(guide: Guide) -> tuple[Any, Any]:
    """The default prior's mean and sd, over the guide's last axis, in NumPy or PyTensor."""
    # The reading's variance keeps the prior wide where the data hardly vary.
    variance = guide.centres.var(axis=-1) + 1 / guide.precisions.mean(axis=-1)
    return guide.centres.mean(axis=-1), _VAGUE * variance**0.5


def first_states(init_dist: Any, guide: Guide | None, lags: int) -> FirstStates:
    """The user's prior; or else the empirical one; or, with no data, the standard normal."""
    if init_dist is None:
        mean, sd = empirical_moments(guide) if guide else map(pt.constant, np.array([0.0, 1.0]))
        return FirstStates(pm.Normal.dist(mean, sd, shape=lags), mean, sd)
    if (
        not isinstance(init_dist, Variable)
        or init_dist.owner is None
        or init_dist.type.shape not in ((), (1,), (lags,))
    ):
        raise ValueError(
            f"init_dist must be a distribution of one state or of {lags}, such as "
            f"pm.Normal.dist(0, 5), not {init_dist!r}."
        )
    check_dist_not_registered(init_dist)
    dist = init_dist if init_dist.type.shape == (lags,) else change_dist_size(init_dist, (lags,))
    if isinstance(dist.owner.op, pm.Normal):
        mean, sd = dist.owner.op.dist_params(dist.owner)
        return FirstStates(dist, pt.zeros(lags) + mean, pt.zeros(lags) + sd)
    lower, median, upper = np.quantile(declaration.prior_draws(dist), [0.16, 0.5, 0.84], axis=0)
    return FirstStates(dist, pt.constant(median), pt.constant((upper - lower) / 2))
