"""Studies of what a report claims: on data with no such dynamics, and on the model's own."""

import math

import numpy as np
from scipy import signal

import pmsym
from pmsym.readings import LogNormal, Normal, Poisson
from tests.calibration import repeat, table

QUICK = {"keep_orbit": False, "cores": 1, "draws": 250}
CENSUS = {"map": pmsym.Ricker(), "reading": Poisson("auto")}
VALUES = {"map": pmsym.Logistic(), "reading": Normal("auto")}


def autoregression(coefficients, n, rng):
    """Give a stationary Gaussian series with an sd of about 1."""
    x = signal.lfilter([1], [1, *-np.array(coefficients)], rng.standard_normal(n + 2000))
    return x[-n:] / x.std()


def white_noise(rng):
    return rng.uniform(0.3, 1) * rng.standard_normal(40), {"reading": Normal("auto")}


def red_noise(rng):
    values = 0.5 * autoregression([rng.uniform(-0.8, 0.8)], 40, rng)
    return values, {"reading": Normal("auto")}


def peaks(rng):
    radius, period = rng.uniform(0.8, 0.99), rng.uniform(15, 30)
    ringing = autoregression([2 * radius * math.cos(2 * math.pi / period), -(radius**2)], 2000, rng)
    return pmsym.return_map(ringing, maxima=True), {"sigma": "auto"}


def two_lag_cycle(rng):
    radius, period = rng.uniform(0.75, 0.9), rng.uniform(5, 11)
    logs = autoregression([2 * radius * math.cos(2 * math.pi / period), -(radius**2)], 100, rng)
    return rng.poisson(40 * np.exp(0.6 * logs)), CENSUS


def census(rng, log_r=(2.8, 3.6), sigma=(0.05, 0.3), n=30):
    own = CENSUS | {"reading": Poisson(rng.uniform(10, 60))}
    made = pmsym.simulate(rng.uniform(*log_r), 2.0, n + 20, rng.uniform(*sigma), rng, **own)
    return made.data[20:], CENSUS


def stable_census(rng):
    return census(rng, (0.3, 1.9), (0.1, 0.5))


def values(rng, n=40):
    own = VALUES | {"reading": Normal(rng.uniform(0.02, 0.08))}
    return pmsym.simulate(rng.uniform(3.5, 3.9), 0.4, n + 20, 0.003, rng, **own).data[20:], VALUES


def symbols(rng, n=300):
    return pmsym.simulate(rng.uniform(-1.98, -1.4), rng.random(), n).symbols, {"sigma": 0}


def spoilt_census(rng):
    """Give a chaotic census with one count tenfold, or four false zeros; and their positions."""
    counts, options = census(rng, (2.8, 3.0), (0.05, 0.15))
    zeros = rng.random() < 0.5
    places = rng.choice(np.flatnonzero(counts >= 20), 4 if zeros else 1, replace=False)
    counts[places] *= 0 if zeros else 10
    return counts, options, sorted((places + 1).tolist())


def report(seed, make):
    data, options, *wild = make(np.random.default_rng([20, seed]))
    result = pmsym.estimate(data, seed, **QUICK, **options)
    named = result.outliers["positions"] if result.outliers else []
    codes = {notice["code"] for notice in result.warnings}
    return codes, result.derived.get("chaotic", 0), result.baseline["lead"], [named] == wild


def rows_of(makers, count, *measures):
    for name, make in makers.items():
        found = repeat(report, count, make)
        yield name, count, *(sum(bool(measure(*one)) for one in found) for measure in measures)


def warned(*wanted):
    return lambda codes, *_: codes & set(wanted)


def study_no_dynamics(count=100):
    makers = {
        "white noise, 40 values": white_noise,
        "AR(1), 40 values": red_noise,
        "peaks of an AR(2) signal": peaks,
        "a two-lag cycle, 100 counts": two_lag_cycle,
    }
    failed, tied = warned("misfit", "baseline-wins"), warned("baseline-ties")

    def chaotic(codes, chance, *_):
        return chance > 0.9

    def unwarned(*one):
        return chaotic(*one) and not (failed(*one) or tied(*one))

    headings = "data; series; the map is chaotic; `misfit`; that or `baseline-wins`; "
    headings += "`baseline-ties`; chaos with none of these"
    rows = rows_of(makers, count, chaotic, warned("misfit"), failed, tied, unwarned)
    table(headings.split("; "), rows)


def study_false_alarms(count=100):
    makers = {
        "Ricker, chaotic, 30 counts": census,
        "Ricker, stable, 30 counts": stable_census,
        "logistic, 40 values": values,
        "quadratic, 300 symbols": symbols,
    }
    codes = "misfit", "baseline-wins", "outlier"
    rows = rows_of(makers, count, *map(warned, codes), warned(*codes), warned("baseline-ties"))
    table(["data", "series", *(f"`{code}`" for code in codes), "any", "`baseline-ties`"], rows)


def study_outliers(count=30):
    def unwarned(codes, chance, *_):
        return chance < 0.5 and not codes & {"outlier", "misfit", "baseline-wins"}

    makers = {"a count tenfold, or four false zeros": spoilt_census}
    rows = rows_of(makers, count, warned("outlier"), lambda *one: one[-1], unwarned)
    table(["data", "series", "`outlier`", "just those named", "not chaotic, unwarned"], rows)


def bands(seed, make, n):
    data, options = make(np.random.default_rng([21, seed]), n=n)
    found = pmsym.backtest(data, random_seed=seed, **QUICK, **options)
    held = found["observed"].between(found["lower"], found["upper"])
    return held.mean(), (found["log_score"] - found["baseline_log_score"]).mean()


def study_backtests(count=100):
    def rows():
        for name, make in {"Ricker, 36 counts": census, "logistic, 36 values": values}.items():
            held, lead = np.mean(repeat(bands, count, make, 36), axis=0)
            yield name, count, f"{held:.1%}", f"{lead:+.2f}"

    table(["data", "series", "95% bands hold", "lead on the baselines, nats a datum"], rows())


def in_two_units(seed):
    rng, map = np.random.default_rng([22, seed]), pmsym.Ricker()
    data = pmsym.simulate(
        rng.uniform(0.5, 3.5), 2.0, 20, 0.15, rng, map=map, reading=LogNormal(0.1)
    )
    options = {"map": map, "reading": LogNormal(0.1, "auto"), **QUICK}
    one, other = (
        pmsym.estimate(unit * data.data, seed + k, **options).parameters["log_r"]
        for k, unit in enumerate([1, 10 ** rng.uniform(-4, 4)])
    )
    return (one["mean"] - other["mean"]) / one["sd"]


def study_units(count=100):
    shifts = np.abs(repeat(in_two_units, count))
    figures = f"{np.median(shifts):.2f}", f"{shifts.max():.2f}"
    table(["series", "median shift of log_r, in sd", "greatest"], [[count, *figures]])


#: Maps that are not the quadratic, each with its slope and a range over which it is chaotic.
SHAPES = {
    "sine": (lambda x: math.sin(math.pi * x), lambda x: np.pi * np.cos(np.pi * x), (0.89, 0.99)),
    "tent": (lambda x: min(x, 1 - x), np.ones_like, (1.5, 1.95)),
    "quartic": (lambda x: 1 - (2 * x - 1) ** 4, lambda x: 8 * (2 * x - 1) ** 3, (0.93, 0.995)),
}


def signal_exponent(seed, shape, n=1000):
    rng, (step, slope, ends) = np.random.default_rng([23, seed]), SHAPES[shape]
    a, orbit = rng.uniform(*ends), [rng.uniform(0.3, 0.7)]
    for _ in range(30_000):
        orbit.append(a * step(orbit[-1]))
    if (truth := np.log(np.abs(a * slope(np.array(orbit[100:])))).mean()) < 0.1:
        return signal_exponent(seed + 10**6, shape, n)
    found = pmsym.return_map(orbit[100 : 100 + n], 0.5)
    own = pmsym.estimate(found, seed, sigma=0, **QUICK).derived["lyapunov"]
    return own["lower"] <= truth <= own["upper"], own["mean"] - truth, own["sd"]


def study_signals(count=30):
    def rows():
        for shape in SHAPES:
            held, error, sd = np.mean(repeat(signal_exponent, count, shape), axis=0)
            yield shape, count, f"{held:.0%}", f"{error:+.3f}", f"{sd:.3f}"

    table(["map", "signals", "95% interval holds the exponent", "mean error", "mean sd"], rows())
