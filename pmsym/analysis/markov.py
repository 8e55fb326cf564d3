"""A Markov chain of the symbols: the baseline that a map must beat."""

import numpy as np
from scipy.special import gammaln

from pmsym._common import Integers
from pmsym.files.arrays import MISSING

_MOST_CONTEXTS = 4096


def markov_evidence(codes: Integers, alphabet: int, order: int) -> float:
    """Give the log evidence of a chain whose every row has a Dirichlet(½) prior.

    A symbol that follows the start or a gap too closely has only a shorter context, with a row of
    its own.
    """
    contexts, whole = np.zeros(len(codes), dtype=np.int64), np.ones(len(codes), dtype=bool)
    for lag in range(1, order + 1):
        earlier = np.concatenate([np.full(lag, MISSING), codes])[: len(codes)]
        whole &= earlier != MISSING
        contexts = contexts * (alphabet + 1) + np.where(whole, earlier + 1, 0)
    seen = codes != MISSING
    pairs = np.unique(contexts[seen] * alphabet + codes[seen], return_counts=True)[1]
    rows = np.unique(contexts[seen], return_counts=True)[1]
    cells = np.sum(gammaln(pairs + 0.5) - gammaln(0.5))
    return float(cells - np.sum(gammaln(rows + alphabet / 2) - gammaln(alphabet / 2)))


def best_markov(codes: Integers, alphabet: int) -> tuple[int, float]:
    """Give the likeliest order, and the log evidence averaged over all orders tried."""
    orders = range(int(np.log(_MOST_CONTEXTS) / np.log(alphabet)) + 1)
    evidence = np.array([markov_evidence(codes, alphabet, order) for order in orders])
    # Each order has half the prior probability of the one before.
    weights = 0.5 ** np.array(orders)
    evidence += np.log(weights / weights.sum())
    return int(evidence.argmax()), float(np.logaddexp.reduce(evidence))
