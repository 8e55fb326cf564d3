"""Splitting a model's unknowns into conditionally independent Gibbs blocks.

PyTensor's graph knows which variables a parameter depends on, but not which entries: to it, ``(-2 *
u)[j]`` depends on all of `u`. That would join a hierarchy's sequences in one slow update. So the
sparsity pattern of the Jacobian is found by finite differences, and the blocks are the connected
components of that pattern. The function may be flat in places, as ``minimum(r, -1.6)`` is, so the
differences are taken at several probe points, near the start and far off. A parameter that equals
an unknown at all of them is taken to be that unknown, which allows quicker updates.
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

#: The offsets of the probe points from the start, relative to each unknown's magnitude.
_PROBE_OFFSETS = (1e-3, 0.3, -0.3, 0.9, -0.9, -1.2, 5.0, -5.0)


@dataclass(frozen=True, kw_only=True)
class ModelBlock(GibbsBlock):
    """A Gibbs block, and where it lies in the model's vectors of unknowns and of parameters."""

    #: The indices of the block's unknowns among all of them.
    places: Integers
    sequences: list[Sequence]
    #: The slice of the parameter vector for each sequence. A centred hierarchy adds the indices of
    #: its unknowns' locations, and of their scales.
    rows: list[Any]
    #: Each sequence's parameters at one probe point, which gives the values of the fixed ones.
    constants: list[Floats]


def find_blocks(
    parameters: Callable[[Floats], Floats],
    start: Floats,
    names: list[str],
    uniform: Floats,
    sequences: list[Sequence],
) -> list[ModelBlock]:
    """Partition k unknowns into Gibbs blocks, or refuse those that the data cannot identify.

    Parameters
    ----------
    parameters
        Maps the unknowns to one vector: every sequence's parameters, then each unknown's prior
        location, and then each one's prior scale. Outside a hierarchy those are 0 and 1.
    start
        The unknowns' initial values, shape (k,).
    names
        The name of each unknown's variable.
    uniform
        The bounds of each unknown's uniform prior, or NaN for any other prior; shape (2, k).
    sequences
        The sequences, in the order of their parameters.
    """
    n_unknowns, n_sequences = len(start), len(sequences)
    scale = np.where(start == 0, 1.0, np.abs(start))
    jitter = np.random.default_rng(0).uniform(0.9, 1.1, (len(_PROBE_OFFSETS), n_unknowns))
    points = start + np.array(_PROBE_OFFSETS)[:, None] * jitter * scale
    with np.errstate(all="ignore"):
        values = np.array([parameters(point) for point in points])
        perturbed = [
            [parameters(point + step) for step in np.diag(1e-6 * scale)] for point in points
        ]
        changes = (
            np.reshape(perturbed, (len(points), n_unknowns, values.shape[1])) - values[:, None]
        )
    changes[~np.isfinite(changes)] = 0
    # Both have shape (unknowns, parameters).
    depends = changes.any(axis=0)
    equals = (points[:, :, None] == values[:, None]).all(axis=0)
    # Whether each parameter is simply an unknown or a constant.
    direct = np.where(depends.any(axis=0), equals.any(axis=0), (values == values[0]).all(axis=0))

    ends = np.cumsum([0, *(sequence.factor.bounds.shape[1] for sequence in sequences)])
    rows = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
    # The graph's nodes are the sequences, and then the unknowns.
    adjacency = np.zeros((n_sequences + n_unknowns, n_sequences + n_unknowns), dtype=bool)
    for j, row in enumerate(rows):
        adjacency[j, n_sequences:] = depends[:, row].any(axis=1)
    # Entry (a, b) says whether the prior location or scale of unknown b depends on unknown a.
    pooling = depends[:, ends[-1] :].reshape(n_unknowns, 2, n_unknowns).any(axis=1)
    adjacency[n_sequences:, n_sequences:] = pooling
    labels = connected_components(adjacency, directed=False)[1]

    blocks = []
    for label in dict.fromkeys(labels):
        unknowns = np.flatnonzero(labels[n_sequences:] == label)
        members = np.flatnonzero(labels[:n_sequences] == label)
        factors = [sequences[j].factor for j in members]
        block_rows = [rows[j] for j in members]
        slots = box = hierarchy = None
        if len(unknowns) and len(members):
            # Sort the unknowns by the first parameter that depends on each.
            unknowns = unknowns[np.argsort(depends[unknowns].argmax(axis=1), stable=True)]
            columns = np.concatenate([np.arange(ends[-1])[row] for row in block_rows])
            pooled = pooling[np.ix_(unknowns, unknowns)].any(axis=0)
            jacobians = changes[:, unknowns][..., columns]
            variable_names = {names[k] for k in unknowns}
            hierarchy = _hierarchy(jacobians, pooled, len(members), variable_names)
            if hierarchy and hierarchy.centred:
                block_rows += [ends[-1] + unknowns, ends[-1] + n_unknowns + unknowns]
        matches = [equals[unknowns, rows[j]] for j in members]
        all_direct = all(direct[rows[j]].all() for j in members)
        if all_direct and all(match.sum(1).max(initial=0) < 2 for match in matches):
            # For each parameter, the index of the unknown that it equals, or −1 for a constant.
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
                rows=block_rows,
                constants=[values[0, rows[j]] for j in members],
            )
        )
    return blocks


def _hierarchy(
    jacobians: Floats, pooled: Booleans, members: int, names: set[str]
) -> Hierarchy | None:
    """Split a block's unknowns into shared and group-level ones; None if one joint update serves.

    `jacobians` holds finite differences, shape (probe points, unknowns, parameters). `pooled`,
    shape (unknowns,), marks those whose prior location or scale depends on others. `members` is the
    number of sequences. A rank-deficient Jacobian means that the likelihood has a ridge, as it does
    in a non-centred hierarchy.
    """
    depends = np.count_nonzero(jacobians, axis=0) > 0
    size = len(pooled)
    scaled = jacobians / (np.abs(jacobians).max(axis=2, keepdims=True) + 1e-300)
    ridge = np.linalg.matrix_rank(scaled, tol=1e-5).max() < depends.any(axis=1).sum()
    drives_one = depends.sum(axis=1) == 1
    centred = bool(pooled.any() and drives_one[pooled].all() and not ridge)
    if not (centred or ridge or pooled.any() or (members > 1 and size > MOST_SCANNED)):
        return None
    effects = np.abs(jacobians[0]) * (pooled if centred else drives_one)[:, None]
    rows = np.flatnonzero(effects.any(axis=0))
    group_level = effects[:, rows].argmax(axis=0)
    shared = np.setdiff1d(np.arange(size), group_level)
    if ridge and not len(group_level):
        raise ValueError(
            f"theta is built from {', '.join(sorted(names))}, which are more unknowns than the "
            "data can tell apart, so their posterior is a ridge too thin to sample. Give each "
            "sequence a theta or a residual of its own, or use fewer unknowns."
        )
    return (
        Hierarchy(shared, group_level, rows, centred) if len(group_level) and len(shared) else None
    )
