"""Regression tests on posterior means."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pmsym._common import Floats
from pmsym._compat.traces import diagnostics, groups_of
from pmsym.analysis.summaries import LEAST_ESS, scalars
from pmsym.results.result import Result
from pmsym.results.table import decimals

__all__ = ["assert_posterior_mean"]

#: A run that has converged passes a fit's limit of 1.01 only most of the time, and a test must not
#: fail for that. Chains that truly disagree also lose their ESS.
_MOST_R_HAT = 1.03


class _Mean(NamedTuple):
    """An estimate of a posterior mean, with the sd and the skewness of its error."""

    value: float
    error: float = 0.0
    skewness: float = 0.0
    #: The posterior's own sd.
    sd: float = 0.0


def assert_posterior_mean(
    fit: Any, expected: Any, var_name: str = "theta", *, alpha: float = 1e-4, atol: float = 0.0
) -> None:
    """Assert that a posterior mean is the expected one, within its Monte Carlo error.

    The error is sd/√ESS, with the ESS of the mean taken on standardised draws, so that a posterior
    of any width has its right error. Hall's (1992) transformation then allows for its skewness.

    Parameters
    ----------
    fit
        A `pmsym.Result`, or a trace from `pymc.sample`.
    expected
        A number that is known exactly; or an earlier result or trace, whose own error counts too.
        For a variable with several entries, give as many numbers. Any labels are matched.
    var_name
        The variable, or one entry of it, such as ``"c[0]"``.
    alpha
        The nominal chance that a right answer fails, over all the entries.
    atol
        A difference that is allowed besides, such as the rounding of `expected`.

    Returns
    -------
    None
        It raises `AssertionError` if a mean differs, or if either run has not converged.

    References
    ----------
    P. Hall (1992), On the removal of skewness by transformation, Journal of the Royal Statistical
    Society B 54, 221.

    Examples
    --------
    >>> symbols = pmsym.simulate(-1.71, 0.8, 1000).symbols
    >>> result = pmsym.estimate(symbols, 1, sigma=0, keep_orbit=False)
    >>> pmsym.testing.assert_posterior_mean(result, -1.7100468)
    """
    __tracebackhide__ = True
    if not (0 < alpha < 1 and atol >= 0):
        raise ValueError("alpha must be a probability, such as 1e-4, and atol not negative.")
    means = _means(fit, var_name, "The run")
    if isinstance(expected, Result) or hasattr(expected, "posterior"):
        targets = _means(expected, var_name, "The earlier run")
    else:
        targets = _numbers(expected, var_name, list(means))
    if targets.keys() != means.keys() or not np.isfinite(list(targets.values())).all():
        raise ValueError(f"expected must hold {len(means)} finite number(s), for {list(means)}.")
    limit = stats.norm.isf(alpha / 2 / len(means))
    failures = [_difference(name, means[name], targets[name], limit, atol) for name in means]
    if any(failures):
        raise AssertionError("\n".join(filter(None, failures)))


def _numbers(expected: Any, var_name: str, names: list[str]) -> dict[str, _Mean]:
    """The expected numbers by the name of their entry: by their labels, or else in order."""
    if isinstance(expected, xr.DataArray) and expected.indexes:
        expected = expected.to_series()
    values = np.ravel(np.asarray(expected, dtype=float)).tolist()
    if isinstance(expected, pd.Series) and not isinstance(expected.index, pd.RangeIndex):
        labels = [", ".join(map(str, row)) for row in expected.index.to_frame().to_numpy(object)]
        names = [label if label in names else f"{var_name}[{label}]" for label in labels]
    return dict(zip(names, map(_Mean, values), strict=True)) if len(values) == len(names) else {}


def _means(fit: Any, var_name: str, run: str) -> dict[str, _Mean]:
    __tracebackhide__ = True
    if not (isinstance(fit, Result) or hasattr(fit, "posterior")):
        raise ValueError(f"fit must be a pmsym.Result or a trace, not {type(fit).__name__}.")
    posterior = (fit.groups if isinstance(fit, Result) else groups_of(fit))["posterior"]
    variable = var_name if var_name in posterior.data_vars else var_name.rpartition("[")[0]
    entries = scalars(posterior, [variable] if variable in posterior.data_vars else [])
    entries = {name: x for name, x in entries.items() if var_name in (name, variable)}
    if not entries:
        names = ", ".join(map(str, posterior.data_vars))
        raise ValueError(f"There is no variable {var_name!r}. Give var_name one of: {names}.")
    for notice in fit.warnings if isinstance(fit, Result) else ():
        if notice["code"] == "not-converged":
            raise AssertionError(f"{run} has not converged. {notice['message']}")
    return {name: _mean(name, draws.astype(float), run) for name, draws in entries.items()}


def _mean(name: str, draws: Floats, run: str) -> _Mean:
    """The mean of draws of shape (chain, draw), or a refusal if they have not converged."""
    import arviz as az

    __tracebackhide__ = True
    ess, r_hat = diagnostics(draws) if np.isfinite(draws).all() else (0.0, None)
    if ess < LEAST_ESS or r_hat is None or r_hat > _MOST_R_HAT:
        raise AssertionError(
            f"{run} has not converged, so its mean cannot be judged: {name} has ESS {ess:.0f} and "
            f"R-hat {r_hat or np.nan:.3f}, where ESS must reach {LEAST_ESS} and R-hat stay within "
            f"{_MOST_R_HAT}. Raise draws and tune."
        )
    centre = np.median(draws)
    mean, sd = float(centre + np.mean(draws - centre)), float(np.std(draws - centre))
    standard = (draws - mean) / sd
    # An ESS above the number of draws is real for antithetic chains, but is poorly estimated.
    size = min(float(az.ess(standard, method="mean")), draws.size)
    return _Mean(mean, sd / size**0.5, float(np.mean(standard**3)) / size**0.5, sd)


def _difference(name: str, mean: _Mean, target: _Mean, limit: float, atol: float) -> str | None:
    """Explain how two means differ, if by more than `limit` normal deviates."""
    shift, error = mean.value - target.value, np.hypot(mean.error, target.error)
    t = np.sign(shift) * max(abs(shift) - atol, 0.0) / error
    skewness = mean.skewness * (mean.error / error) ** 3
    skewness -= target.skewness * (target.error / error) ** 3
    # Hall's cubic is flat at t = −3/skewness, where it would hide a gross shift.
    deviate = t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6
    if abs(deviate) <= limit and abs(t) <= 1.5 * limit:
        return None
    places, both = decimals(error), " of the two runs" if target.error else ""
    return (
        f"The posterior mean of {name} is {mean.value:.{places}f}, and {target.value:.{places}f} "
        f"was expected. The difference, {shift:+.2g}, is {abs(shift) / mean.sd:.2g} posterior sd, "
        f"and {abs(shift) / error:.1f} times the Monte Carlo error{both} ({error:.2g}), where "
        f"chance allows about {limit:.1f}. So the model, the data or the sampler has changed. If "
        "the expected number came from one run, give that run itself, so that its error counts."
    )
