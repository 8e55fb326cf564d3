"""Splitting a model's unknowns into components that share no sequence.

PyTensor's graph knows which variables a parameter reads, but not which entries: to it,
``(-2 * u)[j]`` reads all of `u`. That would tie a hierarchy's sequences into one slow update. So
each unknown is nudged in turn, and a parameter reads it if it changes. The function may be flat in
places, as ``minimum(r, -1.6)`` is, so this is done at several points, near the start and far off.
A parameter that equals an unknown at all of them is that unknown, which allows quicker updates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmsym._typing import Floats, Integers
from pmsym.model.sequences import Sequence
from pmsym.samplers.factors import Component

_REACHES = (1e-3, 0.3, -0.3, 0.9, -0.9, -1.2, 5.0, -5.0)


@dataclass(frozen=True, kw_only=True)
class ModelComponent(Component):
    """A component, with the `places` of its unknowns and the `rows` of its sequences' parameters.

    `constants` holds each sequence's parameters at some point, which gives those that are fixed.
    """

    places: Integers
    sequences: list[Sequence]
    rows: list[slice]
    constants: list[Floats]


def find_components(
    parameters: Callable[[Floats], Floats],
    start: Floats,
    names: list[str],
    uniform: Floats,
    sequences: list[Sequence],
) -> list[ModelComponent]:
    """Give the components, or refuse unknowns that the symbols cannot tell apart.

    `names` holds each unknown's variable, and `uniform` its prior's ends, or NaN.
    """
    size, count = len(start), len(sequences)
    scale = np.where(start == 0, 1.0, np.abs(start))
    jitter = np.random.default_rng(0).uniform(0.9, 1.1, (len(_REACHES), size))
    points = start + np.array(_REACHES)[:, None] * jitter * scale
    with np.errstate(all="ignore"):
        values = np.array([parameters(point) for point in points])
        moved = [[parameters(point + step) for step in np.diag(1e-6 * scale)] for point in points]
        changes = np.reshape(moved, (len(points), size, values.shape[1])) - values[:, None]
    changes[~np.isfinite(changes)] = 0
    reads, equals = changes.any(axis=0), (points[:, :, None] == values[:, None]).all(axis=0)
    direct = np.where(reads.any(axis=0), equals.any(axis=0), (values == values[0]).all(axis=0))

    ends = np.cumsum([0, *(sequence.factor.bounds.shape[1] for sequence in sequences)])
    rows = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
    links = np.zeros((count + size, count + size), dtype=bool)
    for j, row in enumerate(rows):
        links[j, count:] = reads[:, row].any(axis=1)
    labels = connected_components(links, directed=False)[1]

    components = []
    for label in dict.fromkeys(labels):
        unknowns = np.flatnonzero(labels[count:] == label)
        members = np.flatnonzero(labels[:count] == label)
        factors, slots, box = [sequences[j].factor for j in members], None, None
        if len(unknowns) and len(members):
            _refuse_ridge(changes[:, unknowns], {names[k] for k in unknowns})
            # The unknowns go in the order of the parameters that read them.
            unknowns = unknowns[np.argsort(reads[unknowns].argmax(axis=1), stable=True)]
        matches = [equals[unknowns, rows[j]] for j in members]
        if all(direct[rows[j]].all() for j in members) and all(
            m.sum(1).max(initial=0) < 2 for m in matches
        ):
            slots = [np.arange(1, len(unknowns) + 1) @ match - 1 for match in matches]
            limits = uniform[:, unknowns].copy()
            for factor, slot in zip(factors, slots, strict=True):
                places = slot[slot >= 0]
                limits[:, places] = np.clip(limits[:, places], *factor.bounds[:, slot >= 0])
            box = None if np.isnan(limits).any() else limits
        components.append(
            ModelComponent(
                factors,
                slots,
                box,
                places=unknowns,
                sequences=[sequences[j] for j in members],
                rows=[rows[j] for j in members],
                constants=[values[0, rows[j]] for j in members],
            )
        )
    return components


def _refuse_ridge(jacobians: Floats, names: set[str]) -> None:
    scaled = jacobians / (np.abs(jacobians).max(axis=2, keepdims=True) + 1e-300)
    if np.linalg.matrix_rank(scaled, tol=1e-5).max() < jacobians.shape[1]:
        raise ValueError(
            f"theta is built from {', '.join(sorted(names))}, which are more unknowns than the "
            "symbols can tell apart, so their posterior is a ridge too thin to sample. Use the "
            "centred form: theta = pm.Normal('theta', mu, tau), not mu + tau * z."
        )
