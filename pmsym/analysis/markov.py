"""The baseline for symbols: a Markov chain of unknown order, with Dirichlet(½) transition priors.

A symbol's *context* is the symbols just before it. One that closely follows the start or a gap has
a shorter context, with a separate row of the transition matrix. Each order has half the prior
probability of the one before.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from pmsym._common import Floats, Integers
from pmsym.files.arrays import MISSING

_MOST_CONTEXTS = 4096


def _orders(codes: Integers, alphabet: int) -> Iterator[tuple[float, Integers]]:
    """Yield each order's log prior probability, and the context of each observed symbol."""
    n_orders = int(np.log(_MOST_CONTEXTS) / np.log(alphabet)) + 1
    contexts, observed = np.zeros(len(codes), dtype=np.int32), codes != MISSING
    for order in range(n_orders):
        yield np.log(0.5 ** (order + 1) / (1 - 0.5**n_orders)), contexts[observed]
        # In bijective numeration, contexts of different lengths have different numbers.
        contexts[1:] = (contexts * alphabet + codes + 1)[:-1] * observed[:-1]


def best_markov(codes: Integers, alphabet: int) -> tuple[int, float]:
    """The most probable order, and the log evidence averaged over all orders."""
    symbols, evidence = codes[codes != MISSING], []
    for log_prior, contexts in _orders(codes, alphabet):
        transition_counts = np.bincount(contexts * alphabet + symbols)
        row_sums = np.add.reduceat(transition_counts, range(0, len(transition_counts), alphabet))
        cells = np.sum(gammaln(transition_counts + 0.5) - gammaln(0.5))
        evidence.append(
            log_prior + cells - np.sum(gammaln(row_sums + alphabet / 2) - gammaln(alphabet / 2))
        )
    return int(np.argmax(evidence)), float(np.logaddexp.reduce(evidence))


def running_evidence(codes: Integers, alphabet: int) -> Floats:
    """log P(b_1, …, b_i) for each i, averaged over all orders, shape (n,)."""
    observed, terms = codes != MISSING, np.zeros(len(codes))
    total = np.full(len(codes), -np.inf)
    for log_prior, contexts in _orders(codes, alphabet):
        same = _earlier(contexts * alphabet + codes[observed])
        terms[observed] = np.log((same + 0.5) / (_earlier(contexts) + alphabet / 2))
        total = np.logaddexp(total, log_prior + np.cumsum(terms))
    return total


def leave_one_out(codes: Integers, alphabet: int) -> Floats:
    """Under the likeliest order, each symbol's log probability by the counts of all the others."""
    _, contexts = list(_orders(codes, alphabet))[best_markov(codes, alphabet)[0]]
    pairs = contexts * alphabet + codes[codes != MISSING]
    same, total = (np.bincount(keys)[keys] - 1 for keys in (pairs, contexts))
    return np.log((same + 0.5) / (total + alphabet / 2))


def _earlier(keys: Integers) -> Integers:
    """For each key, the number of earlier keys that equal it."""
    order, counts = np.argsort(keys, stable=True), np.empty(len(keys), dtype=np.int64)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts
