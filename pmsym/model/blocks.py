"""Splitting a model's unknowns into groups that share no sequence.

The graph cannot say which entry of a vector a parameter reads, so the function from unknowns to
parameters is probed: near the start and far from it, since it may be piecewise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmsym._typing import Floats, Integers
from pmsym.model.sequences import Sequence
from pmsym.samplers.terms import Group

_REACHES = (1e-3, 0.3, -0.3, 0.9, -0.9, -1.2, 5.0, -5.0)


@dataclass(frozen=True)
class Block:
    """A group, with the places of its unknowns and of its sequences' parameters.

    `constants` holds each sequence's parameters at some point, which gives those that are fixed.
    """

    group: Group
    unknowns: Integers
    sequences: list[Sequence]
    rows: list[slice]
    constants: list[Floats]


def find_blocks(
    parameters: Callable[[Floats], Floats],
    start: Floats,
    names: list[str],
    uniform: Floats,
    sequences: list[Sequence],
) -> list[Block]:
    """Give the blocks, or refuse unknowns that the symbols cannot tell apart.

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

    ends = np.cumsum([0, *(sequence.term.bounds.shape[1] for sequence in sequences)])
    rows = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
    links = np.zeros((count + size, count + size), dtype=bool)
    for j, row in enumerate(rows):
        links[j, count:] = reads[:, row].any(axis=1)
    labels = connected_components(links, directed=False)[1]

    blocks = []
    for label in dict.fromkeys(labels):
        unknowns = np.flatnonzero(labels[count:] == label)
        members = np.flatnonzero(labels[:count] == label)
        own, group = [sequences[j] for j in members], Group([sequences[j].term for j in members])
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
            for term, slot in zip(group.terms, slots, strict=True):
                places = slot[slot >= 0]
                limits[:, places] = np.clip(limits[:, places], *term.bounds[:, slot >= 0])
            group = Group(group.terms, slots, None if np.isnan(limits).any() else limits)
        constants = [values[0, rows[j]] for j in members]
        blocks.append(Block(group, unknowns, own, [rows[j] for j in members], constants))
    return blocks


def _refuse_ridge(jacobians: Floats, names: set[str]) -> None:
    scaled = jacobians / (np.abs(jacobians).max(axis=2, keepdims=True) + 1e-300)
    if np.linalg.matrix_rank(scaled, tol=1e-5).max() < jacobians.shape[1]:
        raise ValueError(
            f"theta is built from {', '.join(sorted(names))}, which are more unknowns than the "
            "symbols can tell apart, so their posterior is a ridge too thin to sample. Use the "
            "centred form: theta = pm.Normal('theta', mu, tau), not mu + tau * z."
        )
