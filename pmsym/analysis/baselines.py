"""Baselines with no nonlinear dynamics: independent noise, autoregressions and Markov chains.

Each is conjugate, so it predicts every datum one step ahead in closed form. By the chain rule,

    log p(z_1, …, z_n) = Σ log p(z_i | z_1, …, z_{i−1}),

so those terms sum to its log evidence, and the later ones are its score in a backtest. Values and
counts are modelled after a power transform, and the evidence averages over the powers.

An autoregression may also read, linearly, whatever the model that it is set against reads: a
season's harmonics, a trend and covariates. Only then can that model's lead be put down to its
nonlinearity.

For several variables there is also the vector autoregression, in its recursive form: each variable
is regressed on the past of all, and on the earlier columns of its own step. That gives the noises
any correlations, and keeps each equation conjugate.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, stdtr

from pmsym._common import Floats, Integers
from pmsym.analysis import markov
from pmsym.analysis.seasons import COSINE, SINE, TREND, harmonics
from pmsym.analysis.transforms import Scale, scales
from pmsym.files.arrays import as_symbols
from pmsym.timeseries.series import Lengths, after

#: Sums, for each datum, the sufficient statistics of the data that it is predicted from.
Others = Callable[[Floats], Floats]
#: What the data are, "symbols", "values" or "counts": for all the variables, or for each.
Nouns = str | Sequence[str]

ORDERS = range(5)
#: An autoregression's prior is a mixture of normal-inverse-gamma priors. These are their scales for
#: the noise, as fractions of the data's sd. Each coefficient then has an sd of about 1.
_NOISES = (0.8, 0.3, 0.08, 0.01)
#: The degrees of freedom of each of those priors.
_PRIOR_DF = 4
#: The numbers of bins of the histograms, which model independent noise of unknown distribution.
_BINS = (4, 8, 16, 32)
#: The numbers of a season's harmonics that an autoregression may read.
_HARMONICS = (1, 3, 6)
#: The most past values that a vector autoregression of an order above 1 reads.
_MOST_LAGGED = 24


@dataclass(frozen=True)
class Given:
    """What a model reads, and so its baselines too: so many lags, and paths (n,) by name."""

    lags: int = 0
    paths: Mapping[str, Floats] = field(default_factory=dict)
    #: If the data are those of several sites, end to end, the length of each.
    lengths: Sequence[int] = ()


NOTHING = Given()


class _Baseline(NamedTuple):
    """An autoregression's order, and the sets of other regressors (n, k) that it averages over."""

    order: int
    designs: list[Floats]
    #: For each row, the row of the step before it at its site, or −1.
    previous: Integers


class _Rows:
    """Values or counts as a table (n, D), with the first `start` steps of every site at its top.

    Those rows, or all if there are none, standardise the transforms and the regressors.
    """

    def __init__(self, data: Floats, nouns: Nouns, start: Lengths, given: Given) -> None:
        lengths, n = given.lengths or [len(data)], len(data)
        later = after(start, lengths)
        order = np.argsort(later, stable=True)
        self.table, self.start = data.reshape(n, -1)[order], int(np.sum(~later))
        self.nouns = np.broadcast_to(nouns, self.table.shape[1]).tolist()
        self.previous = np.where(after(1, lengths)[order], np.argsort(order)[order - 1], -1)
        self.paths = {name: x[:n][order] for name, x in given.paths.items()}
        self.orders = sorted({*ORDERS, min(given.lags, n // 4)})
        self.training = slice(self.start or n)
        #: The variables that have any data to standardise by.
        self.seen = np.flatnonzero(~np.isnan(self.table[self.training]).all(axis=0)).tolist()
        self.scales = {k: self._scales(k) for k in self.seen}

    def _scales(self, k: int) -> dict[Scale, float]:
        """The standardised transforms of variable k, with their prior probabilities."""
        column = self.table[:, k]
        weights = scales(column, self.nouns[k])
        return {scale.fitted_to(column[self.training]): x for scale, x in weights.items()}

    def baselines(self, k: int, power: float) -> dict[str, _Baseline]:
        """The equation of variable k under each baseline, by its name in reports."""
        nothing = np.empty((len(self.table), 0))
        models = {f"AR({p})" if p else "independent noise": (p, nothing) for p in self.orders}
        most = max(min(len(self.table) // 4, _MOST_LAGGED) // len(self.seen), 1)
        for p in [p for p in self.orders if p <= most and len(self.seen) > 1]:
            models[f"VAR({p})" if p else "correlated noise"] = p, self._others(k, p, power)
        return {
            name + words: _Baseline(p, [np.hstack([others, x]) for x in designs], self.previous)
            for words, designs in self._exogenous()
            for name, (p, others) in models.items()
        }

    def _others(self, k: int, order: int, power: float) -> Floats:
        """The other variables' lags, and the present of those before k. A gap counts as the mean.

        Each takes the same power transform as variable k, if it can.
        """
        columns = []
        for j in (j for j in self.seen if j != k):
            transforms = {scale.power: scale for scale in self.scales[j]}
            x = transforms.get(power, transforms[1.0])(self.table[:, j])
            lagged = _lagged(x, self.previous, order)
            columns.append(lagged if j < k else lagged[:, 1:])
        return np.nan_to_num(np.hstack(columns))

    def _exogenous(self) -> Iterator[tuple[str, list[Floats]]]:
        """No further regressors, and then any paths; each with the words that it adds to a name."""
        yield "", [np.empty((len(self.table), 0))]
        if not (paths := self.paths):
            return
        others = {name: x for name, x in paths.items() if name not in (SINE, COSINE)}
        training = self.training
        columns = [(x - x[training].mean()) / (x[training].std() or 1.0) for x in others.values()]
        counts = _HARMONICS if SINE in paths else (0,)
        words = ["the season"] * (SINE in paths) + ["a trend"] * (TREND in paths)
        words += ["the covariates"] * bool(others.keys() - {TREND})
        designs = [np.column_stack([*columns, *harmonics(paths, count)]) for count in counts]
        yield f" with {' and '.join(words)}", designs

    def running_evidences(self, k: int) -> dict[str, Floats]:
        """The log evidence of variable k's first i data under each baseline, shape (n,)."""
        log_joints: dict[str, list[Floats]] = {}
        for scale, weight in self.scales[k].items():
            for name, baseline in self.baselines(k, scale.power).items():
                terms = _terms(self.table[:, k], scale, baseline, _earlier)
                running = np.nancumsum(terms, axis=1) + np.log(weight / len(terms))
                log_joints.setdefault(name, []).append(running)
        return {name: logsumexp(np.vstack(x), axis=0) for name, x in log_joints.items()}


def _are_symbols(nouns: Nouns) -> bool:
    return "symbols" in np.ravel(nouns)


def evidences(
    data: np.ndarray, nouns: Nouns, start: Lengths = 0, given: Given = NOTHING
) -> dict[str, float]:
    """Each baseline's log evidence of the data from `start` on, given those before."""
    if _are_symbols(nouns):
        order, evidence = markov.best_markov(*_codes(data))
        seen = int(np.sum(start))
        earlier = markov.running_evidence(*_codes(data))[seen - 1] if seen else 0.0
        return {f"Markov chain (order {order})": evidence - float(earlier)}
    rows = _Rows(data, nouns, start, given)
    totals: dict[str, float] = {}
    for k in rows.seen:
        for name, x in rows.running_evidences(k).items():
            later = float(x[-1] - (x[rows.start - 1] if rows.start else 0.0))
            totals[name] = totals.get(name, 0.0) + later
    return totals


def best(data: np.ndarray, nouns: Nouns, given: Given = NOTHING) -> tuple[str, float]:
    """The name and the log evidence of the baseline whose evidence is greatest."""
    return max(evidences(data, nouns, 0, given).items(), key=lambda item: item[1])


def log_scores(data: np.ndarray, nouns: Nouns, start: Lengths, given: Given = NOTHING) -> Floats:
    """log p(z_i | z_1, …, z_{i−1}) for each datum from `start` on; NaN where one is missing.

    The prediction averages over all the baselines, each weighted by its evidence so far.
    """
    if _are_symbols(nouns):
        terms = np.diff(markov.running_evidence(*_codes(data)), prepend=0.0)
        return np.where(data == data, terms, np.nan)[np.sum(start) :]
    rows = _Rows(data, nouns, start, given)
    terms = np.full(rows.table.shape, np.nan)
    for k in rows.seen:
        running = logsumexp(list(rows.running_evidences(k).values()), axis=0)
        terms[:, k] = np.diff(running, prepend=0.0)
    return np.where(np.isnan(rows.table), np.nan, terms).reshape(data.shape)[rows.start :]


def leave_one_out(data: np.ndarray, nouns: Nouns, name: str, given: Given = NOTHING) -> Floats:
    """The named baseline's log predictive density of each datum that is not missing.

    A datum is predicted from its lags, by parameters that were learned from all the other terms.
    Of the scales and the priors, the one of greatest evidence is taken.
    """
    if _are_symbols(nouns):
        return markov.leave_one_out(*_codes(data))
    rows = _Rows(data, nouns, 0, given)
    terms = np.empty(rows.table.shape)
    for k in rows.seen:
        variants = [(scale, rows.baselines(k, scale.power)[name]) for scale in rows.scales[k]]
        running, left_out = (
            np.vstack([_terms(rows.table[:, k], *variant, others) for variant in variants])
            for others in (_earlier, _all_others)
        )
        terms[:, k] = left_out[np.nansum(running, axis=1).argmax()]
    return terms[~np.isnan(rows.table)]


def _lagged(x: Floats, previous: Integers, lags: int) -> Floats:
    """x and each of its `lags`, shape (n, 1 + lags), with NaN before the start of a site."""
    columns = [x]
    for _ in range(lags):
        columns.append(np.where(previous >= 0, columns[-1][previous], np.nan))
    return np.column_stack(columns)


def _earlier(statistics: Floats) -> Floats:
    """For each datum, the sum of the sufficient statistics of those before it."""
    return np.cumsum(statistics, axis=0) - statistics


def _all_others(statistics: Floats) -> Floats:
    """For each datum, the sum of the sufficient statistics of all the others."""
    return statistics.sum(axis=0) - statistics


def _terms(data: Floats, scale: Scale, baseline: _Baseline, others: Others) -> Floats:
    """Each datum's log predictive density under each variant of a baseline, shape (variants, n)."""
    terms = [_autoregression(data, scale, baseline, x, others) for x in baseline.designs]
    independent = not baseline.order and not baseline.designs[0].size
    return np.vstack([*terms, _histograms(data, scale, others)] if independent else terms)


def _codes(symbols: np.ndarray) -> tuple[np.ndarray, int]:
    """The symbols as integers, and the size of their alphabet."""
    codes = as_symbols(symbols, None)
    return codes, max(int(codes.max()) + 1, 2)


def _autoregression(
    data: Floats, scale: Scale, baseline: _Baseline, regressors: Floats, others: Others
) -> Floats:
    """Log predictive densities under a conjugate autoregression, shape (len(_NOISES), n).

    Where a lag is missing, the next two may stand in for it. Each such pattern of lags has a
    separate regression, whose posterior comes from the data that `others` sums over.
    """
    x = scale(data)
    n, order = len(data), baseline.order
    max_lag = order + 2
    past = _lagged(x, baseline.previous, max_lag)
    used = ~np.isnan(past[:, 1:])
    used &= np.cumsum(used, axis=1) <= order
    patterns = np.where(np.isnan(x), -1, used @ 2 ** np.arange(max_lag))
    terms = np.full((len(_NOISES), n), np.nan)
    prior_sds = np.array(_NOISES)[:, None]
    for pattern in np.unique(patterns[patterns >= 0]):
        positions = np.flatnonzero(patterns == pattern)
        stop = positions[-1] + 1 if others is _earlier else n
        lags = 1 + np.flatnonzero(used[positions[0]])
        rows = np.column_stack([np.ones(stop), past[:stop, lags], regressors[:stop], x[:stop]])
        rows[np.isnan(rows).any(axis=1)] = 0.0
        products = rows[:, :, None] * rows[:, None, :]
        sums = others(products)[positions]
        design, cross_products = rows[positions, :-1], sums[:, :-1, -1]
        precision = sums[:, :-1, :-1] + prior_sds[..., None, None] ** 2 * np.eye(design.shape[1])
        solved = np.linalg.solve(precision, np.stack([cross_products, design], axis=-1))
        coefficients, df = solved[..., 0], _PRIOR_DF + sums[:, 0, 0]
        residual_ss = np.maximum(
            sums[:, -1, -1] - np.sum(coefficients * cross_products, axis=-1), 0
        )
        variance = (_PRIOR_DF * prior_sds**2 + residual_ss) / df
        sd = np.sqrt(variance * (1 + np.sum(solved[..., 1] * design, axis=-1)))
        mean = np.sum(coefficients * design, axis=-1)
        terms[:, positions] = scale.log_student(data[positions], mean, sd, df)
    return terms


def _histograms(data: Floats, scale: Scale, others: Others) -> Floats:
    """Log predictive densities of independent data of any distribution, shape (len(_BINS), n).

    The bins are equally likely under a Student's t base distribution, and their probabilities have
    a Dirichlet(2) prior. A datum's interval may overlap several bins.
    """
    df, known = 6.0, ~np.isnan(data)
    terms = np.full((len(_BINS), len(data)), np.nan)
    log_base = scale.log_student(data[known], 0.0, 1.0, df)
    lower, upper = (stdtr(df, scale(data[known], end))[:, None] for end in (0.0, 1.0))
    lower = np.minimum(lower, 1 - 2e-12)
    for row, bins in zip(terms, _BINS, strict=True):
        below = (np.arange(bins + 1) / bins - lower) / np.maximum(upper - lower, 1e-12)
        overlaps = np.diff(np.clip(below, 0, 1), axis=1)
        counts = others(overlaps) + 2.0
        row[known] = log_base + np.log(
            bins * np.sum(overlaps * counts, axis=1) / counts.sum(axis=1)
        )
    return terms
