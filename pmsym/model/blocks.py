"""Splitting a model's unknowns into blocks that share no sequence.

PyTensor's graph knows which variables a parameter reads, but not which entries: to it,
``(-2 * u)[j]`` reads all of `u`. That would tie a hierarchy's sequences into one slow update. So
each unknown is nudged in turn, and a parameter reads it if it changes. The function may be flat in
places, as ``minimum(r, -1.6)`` is, so this is done at several points, near the start and far off.
A parameter that equals an unknown at all of them is that unknown, which allows quicker updates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmsym._common import Booleans, Floats, Integers
from pmsym.model.sequences import Sequence
from pmsym.samplers.factors import GibbsBlock, Hierarchy
from pmsym.samplers.marginal.search import MOST_SCANNED

_REACHES = (1e-3, 0.3, -0.3, 0.9, -0.9, -1.2, 5.0, -5.0)


@dataclass(frozen=True, kw_only=True)
class ModelBlock(GibbsBlock):
    """A block, with the `places` of its unknowns and the `rows` of its sequences' parameters.

    `constants` holds each sequence's parameters at some point, which gives those that are fixed.
    """

    places: Integers
    sequences: list[Sequence]
    rows: list[Any]
    constants: list[Floats]


def find_blocks(
    parameters: Callable[[Floats], Floats],
    start: Floats,
    names: list[str],
    uniform: Floats,
    sequences: list[Sequence],
) -> list[ModelBlock]:
    """Give the blocks, or refuse unknowns that the symbols cannot tell apart.

    `parameters` gives the sequences' parameters, then each unknown's location and then its scale in
    a hierarchy. `names` holds each unknown's variable, and `uniform` its prior's ends, or NaN.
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
    pooling = reads[:, ends[-1] :].reshape(size, 2, size).any(axis=1)
    links[count:, count:] = pooling
    labels = connected_components(links, directed=False)[1]

    blocks = []
    for label in dict.fromkeys(labels):
        unknowns = np.flatnonzero(labels[count:] == label)
        members = np.flatnonzero(labels[:count] == label)
        factors, slots, box = [sequences[j].factor for j in members], None, None
        own_rows, hierarchy = [rows[j] for j in members], None
        if len(unknowns) and len(members):
            # The unknowns go in the order of the parameters that read them.
            unknowns = unknowns[np.argsort(reads[unknowns].argmax(axis=1), stable=True)]
            columns = np.concatenate([np.arange(ends[-1])[row] for row in own_rows])
            pooled = pooling[np.ix_(unknowns, unknowns)].any(axis=0)
            jacobians, owners = changes[:, unknowns][..., columns], {names[k] for k in unknowns}
            hierarchy = _hierarchy(jacobians, pooled, len(members), owners)
            if hierarchy and hierarchy.centred:
                own_rows += [ends[-1] + unknowns, ends[-1] + size + unknowns]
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
        blocks.append(
            ModelBlock(
                factors,
                slots,
                None if hierarchy else box,
                hierarchy,
                places=unknowns,
                sequences=[sequences[j] for j in members],
                rows=own_rows,
                constants=[values[0, rows[j]] for j in members],
            )
        )
    return blocks


def _hierarchy(
    jacobians: Floats, pooled: Booleans, members: int, names: set[str]
) -> Hierarchy | None:
    """Part a block's unknowns into shared and own, if it cannot be updated as one block.

    `jacobians` has each unknown's effect on each parameter at several points, and `pooled` marks
    the unknowns whose location or scale reads others.
    """
    reads, size = np.count_nonzero(jacobians, axis=0) > 0, len(pooled)
    scaled = jacobians / (np.abs(jacobians).max(axis=2, keepdims=True) + 1e-300)
    ridge = np.linalg.matrix_rank(scaled, tol=1e-5).max() < reads.any(axis=1).sum()
    private = reads.sum(axis=1) == 1
    centred = bool(pooled.any() and private[pooled].all() and not ridge)
    if not (centred or ridge or pooled.any() or (members > 1 and size > MOST_SCANNED)):
        return None
    effects = np.abs(jacobians[0]) * (pooled if centred else private)[:, None]
    rows = np.flatnonzero(effects.any(axis=0))
    own = effects[:, rows].argmax(axis=0)
    shared = np.setdiff1d(np.arange(size), own)
    if ridge and not len(own):
        raise ValueError(
            f"theta is built from {', '.join(sorted(names))}, which are more unknowns than the "
            "data can tell apart, so their posterior is a ridge too thin to sample. Give each "
            "sequence a theta or a residual of its own, or use fewer unknowns."
        )
    return Hierarchy(shared, own, rows, centred) if len(own) and len(shared) else None
