"""Baselines with no nonlinear dynamics: independent noise, autoregressions and Markov chains.

Each is conjugate, so it predicts every datum one step ahead in closed form. By the chain rule,

    log p(z_1, …, z_n) = Σ log p(z_i | z_1, …, z_{i−1}),

so those terms sum to its log evidence, and the later ones are its score in a backtest. Values and
counts are modelled after a power transform, and the evidence averages over the powers.

An autoregression may also read, linearly, whatever the model that it is set against reads: a
season's harmonics, a trend and covariates. Only then can that model's lead be put down to its
nonlinearity.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, logsumexp, stdtr

from pmsym._common import Floats
from pmsym.analysis import markov
from pmsym.analysis.seasons import COSINE, SINE, TREND, harmonics
from pmsym.files.arrays import as_symbols

#: Sums, for each datum, the sufficient statistics of the data that it is predicted from.
Others = Callable[[Floats], Floats]

ORDERS = range(5)
#: An autoregression's prior is a mixture of normal-inverse-gamma priors. These are their scales for
#: the noise, as fractions of the data's sd. Each coefficient then has an sd of about 1.
_NOISES = (0.8, 0.3, 0.08, 0.01)
#: The degrees of freedom of each of those priors.
_PRIOR_DF = 4
#: The power transforms of positive data, with 0 for the logarithm, and their prior probabilities.
_POWERS = {0.0: 0.5, 0.5: 0.25, 1.0: 0.25}
#: The numbers of bins of the histograms, which model independent noise of unknown distribution.
_BINS = (4, 8, 16, 32)
#: The numbers of a season's harmonics that an autoregression may read.
_HARMONICS = (1, 3, 6)


@dataclass(frozen=True)
class Given:
    """What a model reads, and so its baselines too: so many lags, and paths (n,) by name."""

    lags: int = 0
    paths: Mapping[str, Floats] = field(default_factory=dict)


NOTHING = Given()


class _Baseline(NamedTuple):
    """An autoregression's order, and the sets of other regressors (n, k) that it averages over."""

    order: int
    designs: list[Floats]


@dataclass(frozen=True)
class Scale:
    """A standardised power transform. A count z stands for the interval from z to z + 1."""

    power: float
    counts: bool
    centre: float = 0.0
    spread: float = 1.0

    def __call__(self, data: Floats, within: float = 0.5) -> Floats:
        """Transform the data. A count is first moved by the fraction `within` of its interval."""
        z = data + (within if self.counts else 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            x = ((z**self.power if self.power else np.log(z)) - self.centre) / self.spread
        return np.where(z == 0, -np.inf, x) if self.counts else x

    def fitted_to(self, data: Floats) -> "Scale":
        """The same power, standardised so that `data` have mean 0 and sd 1."""
        x = Scale(self.power, self.counts)(data)
        return Scale(self.power, self.counts, float(np.nanmean(x)), float(np.nanstd(x)) or 1.0)

    def log_student(self, data: Floats, mean: Any, sd: Any, df: Any) -> Floats:
        """Each datum's log density, or a count's log mass, if its transform is Student's t."""
        z = data + (0.5 if self.counts else 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            jacobian = (self.power or 1.0) * z ** (self.power - 1) / (self.spread * sd)
            log_kernel = (df + 1) / 2 * np.log1p(((self(data) - mean) / sd) ** 2 / df)
            log_density = np.log(jacobian / np.sqrt(df)) - betaln(0.5, df / 2) - log_kernel
            if not self.counts:
                return log_density
            lower, upper = ((self(data, end) - mean) / sd for end in (0.0, 1.0))
            side = np.where(lower > 0, -1, 1)  # The cdf is precise only in the lower tail.
            mass = np.abs(stdtr(df, side * upper) - stdtr(df, side * lower))
            return np.where((upper - lower > 1e-3) & (mass > 0), np.log(mass), log_density)


def scales(data: Floats, noun: str) -> dict[Scale, float]:
    """The transforms that suit the data, the most usual first, with their prior probabilities."""
    counts = noun == "counts"
    powers = _POWERS if counts or np.nanmin(data) > 0 else {1.0: 1.0}
    return {Scale(power, counts): weight for power, weight in powers.items()}


def _baselines(given: Given, n: int, n_training: int) -> dict[str, _Baseline]:
    """Each baseline of values or counts, by its name in reports."""
    orders = sorted({*ORDERS, min(given.lags, n // 4)})
    names = {order: f"AR({order})" if order else "independent noise" for order in orders}
    plain = {name: _Baseline(order, [np.empty((n, 0))]) for order, name in names.items()}
    if not given.paths:
        return plain
    paths = {name: x[:n] for name, x in given.paths.items()}
    others = {name: x for name, x in paths.items() if name not in (SINE, COSINE)}
    columns = [(x - x[:n_training].mean()) / (x[:n_training].std() or 1.0) for x in others.values()]
    counts = _HARMONICS if SINE in paths else (0,)
    designs = [np.column_stack([*columns, *harmonics(paths, count)]) for count in counts]
    words = ["the season"] * (SINE in paths) + ["a trend"] * (TREND in paths)
    words += ["the covariates"] * bool(others.keys() - {TREND})
    read = " and ".join(words)
    return plain | {
        f"{name} with {read}": _Baseline(order, designs) for order, name in names.items()
    }


def evidences(
    data: np.ndarray, noun: str, start: int = 0, given: Given = NOTHING
) -> dict[str, float]:
    """Each baseline's log evidence of the data from `start` on, given those before."""
    if noun == "symbols":
        order, evidence = markov.best_markov(*_codes(data))
        earlier = markov.running_evidence(*_codes(data))[start - 1] if start else 0.0
        return {f"Markov chain (order {order})": evidence - float(earlier)}
    running = _running_evidences(data, noun, given, start or len(data))
    return {name: float(x[-1] - (x[start - 1] if start else 0.0)) for name, x in running.items()}


def best(data: np.ndarray, noun: str, given: Given = NOTHING) -> tuple[str, float]:
    """The name and the log evidence of the baseline whose evidence is greatest."""
    return max(evidences(data, noun, 0, given).items(), key=lambda item: item[1])


def log_scores(data: np.ndarray, noun: str, start: int, given: Given = NOTHING) -> Floats:
    """log p(z_i | z_1, …, z_{i−1}) for each datum from `start` on; NaN where one is missing.

    The prediction averages over all the baselines, each weighted by its evidence so far.
    """
    if noun == "symbols":
        running = markov.running_evidence(*_codes(data))
    else:
        running = logsumexp(list(_running_evidences(data, noun, given, start).values()), axis=0)
    return np.where(data == data, np.diff(running, prepend=0.0), np.nan)[start:]


def leave_one_out(data: np.ndarray, noun: str, name: str, given: Given = NOTHING) -> Floats:
    """The named baseline's log predictive density of each datum that is not missing.

    A datum is predicted from its lags, by parameters that were learned from all the other terms.
    Of the scales and the priors, the one of greatest evidence is taken.
    """
    if noun == "symbols":
        return markov.leave_one_out(*_codes(data))
    baseline = _baselines(given, len(data), len(data))[name]
    fitted = [scale.fitted_to(data) for scale in scales(data, noun)]
    running, left_out = (
        np.vstack([_terms(data, scale, baseline, others) for scale in fitted])
        for others in (_earlier, _all_others)
    )
    return left_out[np.nansum(running, axis=1).argmax(), ~np.isnan(data)]


def _earlier(statistics: Floats) -> Floats:
    """For each datum, the sum of the sufficient statistics of those before it."""
    return np.cumsum(statistics, axis=0) - statistics


def _all_others(statistics: Floats) -> Floats:
    """For each datum, the sum of the sufficient statistics of all the others."""
    return statistics.sum(axis=0) - statistics


def _terms(data: Floats, scale: Scale, baseline: _Baseline, others: Others) -> Floats:
    """Each datum's log predictive density under each variant of a baseline, shape (variants, n)."""
    terms = [_autoregression(data, scale, baseline.order, x, others) for x in baseline.designs]
    independent = not baseline.order and not baseline.designs[0].size
    return np.vstack([*terms, _histograms(data, scale, others)] if independent else terms)


def _codes(symbols: np.ndarray) -> tuple[np.ndarray, int]:
    """The symbols as integers, and the size of their alphabet."""
    codes = as_symbols(symbols, None)
    return codes, max(int(codes.max()) + 1, 2)


def _running_evidences(data: Floats, noun: str, given: Given, n_training: int) -> dict[str, Floats]:
    """log p(z_1, …, z_i) for each i under each baseline, shape (n,).

    The first `n_training` data standardise the transforms and the regressors.
    """
    running = {}
    for name, baseline in _baselines(given, len(data), n_training).items():
        log_joints = []
        for scale, weight in scales(data, noun).items():
            terms = _terms(data, scale.fitted_to(data[:n_training]), baseline, _earlier)
            log_joints.append(np.nancumsum(terms, axis=1) + np.log(weight / len(terms)))
        running[name] = logsumexp(np.vstack(log_joints), axis=0)
    return running


def _autoregression(
    data: Floats, scale: Scale, order: int, regressors: Floats, others: Others
) -> Floats:
    """Log predictive densities under a conjugate autoregression, shape (len(_NOISES), n).

    Where a lag is missing, the next two may stand in for it. Each such pattern of lags has a
    separate regression, whose posterior comes from the data that `others` sums over.
    """
    x = scale(data)
    n = len(data)
    max_lag = order + 2
    past = np.array([np.concatenate([np.full(lag, np.nan), x])[:n] for lag in range(max_lag + 1)]).T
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
    a Dirichlet(2) prior. A count's interval may overlap several bins.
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
