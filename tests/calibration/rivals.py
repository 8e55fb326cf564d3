"""What people use in place of a learned map. Each regresses on the data as if they were exact."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats


def _lagged(x, order):
    return np.column_stack([np.append([np.nan] * lag, x[:-lag]) for lag in range(1, order + 1)])


def autoregression(data, order, start, log=False, regressors=None):
    """Give each later datum's log density, by least squares on all before it; NaN after a gap."""
    x = np.log(data) if log else data
    design, scores = np.column_stack([np.ones(len(x)), _lagged(x, order)]), []
    design = design if regressors is None else np.column_stack([design, regressors])
    for i in range(start, len(x)):
        known = np.flatnonzero(~np.isnan(design[:i].sum(axis=1) + x[:i]))
        inverse, df = np.linalg.pinv(design[known]), len(known) - design.shape[1]
        coefficients = inverse @ x[known]
        variance = np.sum((x[known] - design[known] @ coefficients) ** 2) / df
        sd = np.sqrt(variance * (1 + np.sum((design[i] @ inverse) ** 2)))
        scores.append(stats.t.logpdf(x[i], df, design[i] @ coefficients, sd) - log * x[i])
    return np.array(scores)


def gaussian_process(data, start):
    """Give the same by a regression on two lags, with a length scale for each."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel

    past = _lagged((data - data[:start].mean()) / data[:start].std(), 2)
    kernel = 1.0 * RBF([1.0, 1.0]) + WhiteKernel(0.01, (1e-8, 1.0))
    process = GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0
    )
    process.fit(past[2:start], data[2:start])
    return stats.norm.logpdf(data[start:], *process.predict(past[start:], return_std=True))


def s_map_exponent(data):
    """Multiply pyEDM's S-map Jacobians, at the lags and the locality that foretell best."""
    import pyEDM

    frame, span, fits = pd.DataFrame({"time": range(len(data)), "x": data}), [1, len(data)], []
    for lags in (1, 2, 3, 4):
        for theta in (0, 0.5, 1, 2, 3, 4, 6, 8):
            fit = pyEDM.SMap(
                dataFrame=frame, columns="x", target="x", lib=span, pred=span, E=lags, theta=theta
            )
            misses = fit["predictions"]["Observations"] - fit["predictions"]["Predictions"]
            fits.append((np.nanmean(misses**2), fit["coefficients"].dropna().to_numpy()[:, 2:]))
    slopes = min(fits, key=lambda fit: fit[0])[1]
    tangent, total = np.ones(slopes.shape[1]), 0.0
    for turn, line in enumerate([*slopes, *slopes]):
        tangent = np.append(line @ tangent, tangent[:-1])
        total += np.log(np.linalg.norm(tangent)) * (turn >= len(slopes))
        tangent /= np.linalg.norm(tangent)
    return total / len(slopes)


def rosenstein(signal, per_cycle):
    """The exponent for a cycle by nolds, from how near neighbours part over three cycles.

    It is given the true cycle, and means of a twelfth of that, in six lags a quarter apart.
    """
    import nolds

    stride = per_cycle // 12
    means = signal[: len(signal) // stride * stride].reshape(-1, stride).mean(axis=1)
    slope = nolds.lyap_r(means, emb_dim=6, lag=3, min_tsep=12, trajectory_len=36, fit="poly")
    return slope * per_cycle / stride


def _anomalies(table, months):
    return (table - table.groupby(np.asarray(months)).transform("mean")).reset_index(drop=True)


def granger(table, months):
    """Each link's p-value by statsmodels' F test, in a VAR of all the variables and the months.

    Its order is that of the least AIC, from 1 to 3.
    """
    from statsmodels.tsa.api import VAR

    dummies = pd.get_dummies(np.asarray(months), drop_first=True, dtype=float).to_numpy()
    model = VAR(table.reset_index(drop=True), dummies if dummies.size else None)
    fit = model.fit(max(model.select_order(3).aic, 1))
    return {
        (cause, effect): fit.test_causality(effect, cause).pvalue
        for cause, effect in itertools.permutations(table, 2)
    }


def cross_mapping(table, months, seed, surrogates=39):
    """Each link's p-value by pyEDM, against surrogates of the cause with random phases.

    The monthly means are taken out first. The effect's embedding, of the dimension that predicts it
    best, estimates the cause of the step before.
    """
    import pyEDM

    frame, rng = _anomalies(table, months), np.random.default_rng(seed)
    frame.insert(0, "time", range(len(frame)))
    rows = {"lib": [1, len(frame)], "pred": [1, len(frame)]}

    def skill(source, target, dimension, ahead):
        found = pyEDM.Simplex(
            dataFrame=frame.assign(target=target),
            columns=source,
            target="target",
            E=dimension,
            Tp=ahead,
            **rows,
        )
        return found["Observations"].corr(found["Predictions"])

    p_values = {}
    for effect in table:
        dimension = max((2, 3, 4), key=lambda k: skill(effect, frame[effect], k, 1))
        for cause in table.columns.drop(effect):
            spectrum = np.fft.rfft(frame[cause])
            phases = np.exp(2j * np.pi * rng.random((surrogates, len(spectrum))))
            targets = [frame[cause], *np.fft.irfft(spectrum * phases, len(frame))]
            skills = np.array([skill(effect, target, dimension, -1) for target in targets])
            p_values[cause, effect] = np.mean(skills >= skills[0])
    return p_values
