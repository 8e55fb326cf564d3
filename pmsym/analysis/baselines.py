"""Models with no nonlinear dynamics, which a map must beat: noise, autoregressions and chains.

Each foretells every datum from those before it, in closed form. The logs of those probabilities
sum to its log evidence, and the later ones are its score in a backtest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, logsumexp, stdtr

from pmsym._common import Floats
from pmsym.analysis import markov
from pmsym.files.arrays import as_symbols

#: Sums, for each datum, the sufficient statistics of the data that it is predicted from.
Others = Callable[[Floats], Floats]

ORDERS = range(5)
#: The prior of an autoregression's noise mixes these shares of the data's sd, each with the weight
#: of `_PRIOR_DATA` data. Given the noise, each coefficient is normal with an sd of about 1.
_NOISES, _PRIOR_DATA = (0.8, 0.3, 0.08, 0.01), 4
#: The powers of positive data that are modelled, with 0 for the logarithm, and their weights.
_POWERS = {0.0: 0.5, 0.5: 0.25, 1.0: 0.25}
#: Independent noise may also learn its own shape, as a histogram with so many bins.
_BINS = (4, 8, 16, 32)


@dataclass(frozen=True)
class Scale:
    """A power of the data, standardised. A count z stands for all that lies from z to z + 1."""

    power: float
    counts: bool
    centre: float = 0.0
    spread: float = 1.0

    def __call__(self, data: Floats, within: float = 0.5) -> Floats:
        """Transform the data; for counts, a point that lies so far `within` each one's bin."""
        z = data + within * self.counts
        with np.errstate(divide="ignore", invalid="ignore"):
            x = ((z**self.power if self.power else np.log(z)) - self.centre) / self.spread
        return np.where(z == 0, -np.inf, x) if self.counts else x

    def fitted_to(self, data: Floats) -> "Scale":
        """Give the scale on which some data have a mean of 0 and an sd of 1."""
        x = Scale(self.power, self.counts)(data)
        return Scale(self.power, self.counts, float(np.nanmean(x)), float(np.nanstd(x)) or 1.0)

    def log_student(self, data: Floats, mean: Any, sd: Any, df: Any) -> Floats:
        """Give each datum's log density, or probability, if on this scale it is Student's."""
        z = data + 0.5 * self.counts
        with np.errstate(divide="ignore", invalid="ignore"):
            stretch = (self.power or 1.0) * z ** (self.power - 1) / (self.spread * sd)
            tail = (df + 1) / 2 * np.log1p(((self(data) - mean) / sd) ** 2 / df)
            logs = np.log(stretch / np.sqrt(df)) - betaln(0.5, df / 2) - tail
            if not self.counts:
                return logs
            lower, upper = ((self(data, end) - mean) / sd for end in (0.0, 1.0))
            side = np.where(lower > 0, -1, 1)  # Only the lower tail keeps its digits.
            mass = np.abs(stdtr(df, side * upper) - stdtr(df, side * lower))
            return np.where((upper - lower > 1e-3) & (mass > 0), np.log(mass), logs)


def scales(data: Floats, noun: str) -> dict[Scale, float]:
    """Give the scales that suit the data, the most usual first, with their weights."""
    counts = noun == "counts"
    powers = _POWERS if counts or np.nanmin(data) > 0 else {1.0: 1.0}
    return {Scale(power, counts): weight for power, weight in powers.items()}


def name_of(order: int) -> str:
    """Give the name of an autoregression."""
    return f"AR({order})" if order else "independent noise"


def evidences(data: np.ndarray, noun: str, start: int = 0) -> dict[str, float]:
    """Each baseline's log evidence of the data from `start` on, given those before."""
    if noun == "symbols":
        order, evidence = markov.best_markov(*_codes(data))
        given = markov.running_evidence(*_codes(data))[start - 1] if start else 0.0
        return {f"Markov chain (order {order})": evidence - float(given)}
    lines = {name_of(order): _running(data, noun, order, start or len(data)) for order in ORDERS}
    return {name: float(x[-1] - (x[start - 1] if start else 0.0)) for name, x in lines.items()}


def best(data: np.ndarray, noun: str) -> tuple[str, float]:
    """The name and the log evidence of the baseline whose evidence is greatest."""
    return max(evidences(data, noun).items(), key=lambda item: item[1])


def log_scores(data: np.ndarray, noun: str, start: int) -> Floats:
    """Give each datum from `start` on its log probability given the earlier ones.

    All the baselines have a say in it, by their evidence so far.
    """
    if noun == "symbols":
        running = markov.running_evidence(*_codes(data))
    else:
        running = logsumexp([_running(data, noun, order, start) for order in ORDERS], axis=0)
    return np.where(data == data, np.diff(running, prepend=0.0), np.nan)[start:]


def leave_one_out(data: np.ndarray, noun: str, name: str) -> Floats:
    """The named baseline's log predictive density of each datum that is not missing.

    A datum is predicted from its lags, by parameters that were learned from all the other terms.
    Of the scales and the priors, the one of greatest evidence is taken.
    """
    if noun == "symbols":
        return markov.leave_one_out(*_codes(data))
    order = [name_of(order) for order in ORDERS].index(name)
    fitted = [scale.fitted_to(data) for scale in scales(data, noun)]
    running, left_out = (
        np.vstack([_terms(data, scale, order, others) for scale in fitted])
        for others in (_earlier, _all_others)
    )
    return left_out[np.nansum(running, axis=1).argmax(), ~np.isnan(data)]


def _earlier(statistics: Floats) -> Floats:
    """For each datum, the sum of the sufficient statistics of those before it."""
    return np.cumsum(statistics, axis=0) - statistics


def _all_others(statistics: Floats) -> Floats:
    return statistics.sum(axis=0) - statistics


def _terms(data: Floats, scale: Scale, order: int, others: Others) -> Floats:
    """Each datum's log predictive density under each variant of one order, shape (variants, n)."""
    terms = _autoregression(data, scale, order, others)
    return terms if order else np.vstack([terms, _histograms(data, scale, others)])


def _codes(symbols: np.ndarray) -> tuple[np.ndarray, int]:
    codes = as_symbols(symbols, None)
    return codes, max(int(codes.max()) + 1, 2)


def _running(data: Floats, noun: str, order: int, seen: int) -> Floats:
    """Give the log evidence of the data up to each, with the scales set by the first `seen`."""
    lines = []
    for scale, weight in scales(data, noun).items():
        terms = _terms(data, scale.fitted_to(data[:seen]), order, _earlier)
        lines.append(np.nancumsum(terms, axis=1) + np.log(weight / len(terms)))
    return logsumexp(np.vstack(lines), axis=0)


def _autoregression(data: Floats, scale: Scale, order: int, others: Others = _earlier) -> Floats:
    """Give each datum's log probability under a conjugate regression on the data before it.

    There is a line for each of `_NOISES`. Where a lag is missing, the next two may stand in for it.
    Each such set of lags has a regression of its own, learned from all the earlier data.
    """
    x, n, reach = scale(data), len(data), order + 2
    past = np.array([np.concatenate([np.full(lag, np.nan), x])[:n] for lag in range(reach + 1)]).T
    used = ~np.isnan(past[:, 1:])
    used &= np.cumsum(used, axis=1) <= order
    patterns = np.where(np.isnan(x), -1, used @ 2 ** np.arange(reach))
    terms, noises = np.full((len(_NOISES), n), np.nan), np.array(_NOISES)[:, None]
    for pattern in np.unique(patterns[patterns >= 0]):
        places = np.flatnonzero(patterns == pattern)
        stop = places[-1] + 1 if others is _earlier else n
        lags = 1 + np.flatnonzero(used[places[0]])
        rows = np.column_stack([np.ones(stop), past[:stop, lags], x[:stop]])
        rows[np.isnan(rows).any(axis=1)] = 0.0
        products = rows[:, :, None] * rows[:, None, :]
        sums = others(products)[places]
        design, crossed = rows[places, :-1], sums[:, :-1, -1]
        precision = sums[:, :-1, :-1] + noises[..., None, None] ** 2 * np.eye(len(lags) + 1)
        solved = np.linalg.solve(precision, np.stack([crossed, design], axis=-1))
        coefficients, df = solved[..., 0], _PRIOR_DATA + sums[:, 0, 0]
        squares = np.maximum(sums[:, -1, -1] - np.sum(coefficients * crossed, axis=-1), 0)
        variance = (_PRIOR_DATA * noises**2 + squares) / df
        sd = np.sqrt(variance * (1 + np.sum(solved[..., 1] * design, axis=-1)))
        mean = np.sum(coefficients * design, axis=-1)
        terms[:, places] = scale.log_student(data[places], mean, sd, df)
    return terms


def _histograms(data: Floats, scale: Scale, others: Others) -> Floats:
    """Give the same for independent data of any shape, with a line for each of `_BINS`.

    The bins are equally likely under a broad law, and each is reweighed by the data that it holds.
    """
    df, known = 6.0, ~np.isnan(data)
    lines = np.full((len(_BINS), len(data)), np.nan)
    broad = scale.log_student(data[known], 0.0, 1.0, df)
    lower, upper = (stdtr(df, scale(data[known], end))[:, None] for end in (0.0, 1.0))
    lower = np.minimum(lower, 1 - 2e-12)
    for line, bins in zip(lines, _BINS, strict=True):
        below = (np.arange(bins + 1) / bins - lower) / np.maximum(upper - lower, 1e-12)
        shares = np.diff(np.clip(below, 0, 1), axis=1)
        held = others(shares) + 2.0
        line[known] = broad + np.log(bins * np.sum(shares * held, axis=1) / held.sum(axis=1))
    return lines
