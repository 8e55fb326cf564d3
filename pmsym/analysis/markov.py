"""A Markov chain of the symbols, whose every row has a Dirichlet(½) prior.

A symbol that follows the start or a gap too closely has only a shorter context, with a row of its
own. Each order has half the prior probability of the one before.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from pmsym._common import Floats, Integers
from pmsym.files.arrays import MISSING

_MOST_CONTEXTS = 4096


def _orders(codes: Integers, alphabet: int) -> Iterator[tuple[float, Integers]]:
    """Give each order's log prior probability, and the context of each symbol that is there."""
    count = int(np.log(_MOST_CONTEXTS) / np.log(alphabet)) + 1
    contexts, seen = np.zeros(len(codes), dtype=np.int32), codes != MISSING
    for order in range(count):
        yield np.log(0.5 ** (order + 1) / (1 - 0.5**count)), contexts[seen]
        # In bijective numeration, contexts of different lengths have different numbers.
        contexts[1:] = (contexts * alphabet + codes + 1)[:-1] * seen[:-1]


def best_markov(codes: Integers, alphabet: int) -> tuple[int, float]:
    """Give the likeliest order, and the log evidence averaged over all orders tried."""
    symbols, evidence = codes[codes != MISSING], []
    for prior, contexts in _orders(codes, alphabet):
        pairs = np.bincount(contexts * alphabet + symbols)
        rows = np.add.reduceat(pairs, range(0, len(pairs), alphabet))
        cells = np.sum(gammaln(pairs + 0.5) - gammaln(0.5))
        evidence.append(
            prior + cells - np.sum(gammaln(rows + alphabet / 2) - gammaln(alphabet / 2))
        )
    return int(np.argmax(evidence)), float(np.logaddexp.reduce(evidence))


def running_evidence(codes: Integers, alphabet: int) -> Floats:
    """Give that log evidence for the symbols up to each."""
    seen, terms = codes != MISSING, np.zeros(len(codes))
    total = np.full(len(codes), -np.inf)
    for prior, contexts in _orders(codes, alphabet):
        same = _earlier(contexts * alphabet + codes[seen])
        terms[seen] = np.log((same + 0.5) / (_earlier(contexts) + alphabet / 2))
        total = np.logaddexp(total, prior + np.cumsum(terms))
    return total


def leave_one_out(codes: Integers, alphabet: int) -> Floats:
    """Under the likeliest order, each symbol's log probability by the counts of all the others."""
    _, contexts = list(_orders(codes, alphabet))[best_markov(codes, alphabet)[0]]
    pairs = contexts * alphabet + codes[codes != MISSING]
    same, total = (np.bincount(keys)[keys] - 1 for keys in (pairs, contexts))
    return np.log((same + 0.5) / (total + alphabet / 2))


def _earlier(keys: Integers) -> Integers:
    """Count the earlier keys that equal each."""
    order, counts = np.argsort(keys, stable=True), np.empty(len(keys), dtype=np.int64)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts
