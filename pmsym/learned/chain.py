"""A chain of a learned map: its start, its tuning and its draws."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pmsym._common import Floats
from pmsym._compat.jit import allocating, kernel
from pmsym.learned import moves, priors
from pmsym.learned.exchange import exchange, slopes_along
from pmsym.learned.moves import Curve, State
from pmsym.learned.standard import Standard, log_reading, noises_of, normalisers

#: The sweeps and the exchanges of a cycle, and the share of Hamiltonian paths that tuning aims at.
_SWEEPS, _EXCHANGES, _ACCEPTED = 2, 3, 0.75
#: What a chain is doing: regressing each datum on the last ones, tuning, or drawing.
REGRESSING, TUNING, DRAWING = range(3)
#: The cycles of that regression.
_REGRESSED = 80
_SHUT = -10.0


class Record(NamedTuple):
    """A line for each draw."""

    x: Floats
    gates: Floats
    #: σ, the reading's sd, ν, and the log density of the steps.
    figures: Floats
    rates: Floats
    #: The intercept, the slopes, and a height for each knot.
    coefficients: Floats
    #: The chance that each datum is wild.
    wild: Floats


@allocating
def _tune(series: Standard, state: State, curve: Curve, chance: float, pace: float) -> None:
    state.strides[int(len(curve.basis.used) > 0)] += 4.0 * pace * (chance - _ACCEPTED)
    slopes, sd = slopes_along(series, curve, state.x), noises_of(series, state.noises)[1]
    constants, usual = normalisers(series, sd), state.usual
    for i, x in enumerate(state.x):
        usual[1, i] += pace * ((x - usual[0, i]) ** 2 - usual[1, i])
        usual[0, i] += pace * (x - usual[0, i])
        usual[2, i] += pace * (1.0 - log_reading(series, i, x, sd, constants[i])[2] - usual[2, i])
    for j in range(series.lags):
        for t in range(len(state.roots)):
            state.gains[j, t] += pace * (slopes[j, t] ** 2 - state.gains[j, t])


@allocating
def _write(series: Standard, state: State, curve: Curve, fit: float, out: Record, k: int) -> None:
    (sigma, sd, nu), basis = noises_of(series, state.noises), curve.basis
    constants, count = normalisers(series, sd), len(basis.rates)
    for i in range(len(state.x)):
        out.x[k, i] = state.x[i]
        out.wild[k, i] = log_reading(series, i, state.x[i], sd, constants[i])[2]
    for j, figure in enumerate((sigma, sd, nu, fit)):
        out.figures[k, j] = figure
    for j in range(len(state.gates)):
        out.gates[k, j] = state.gates[j]
    for j in range(count):
        out.rates[k, j] = basis.rates[j]
    for j in range(len(curve.coefficients)):
        place = j if j <= count else 1 + count + basis.used[j - 1 - count]
        out.coefficients[k, place] = curve.coefficients[j]


@kernel
def _run(
    series: Standard,
    means: Floats,
    state: State,
    stage: int,
    cycles: int,
    pace: float,
    out: Record,
    rng: Generator,
) -> None:
    """Fill a record, with so many cycles to a draw."""
    for k in range(len(out.x) * cycles):
        basis = moves.move_gates(series, means, state, rng)
        chance = _ACCEPTED if stage == REGRESSING else moves.follow_path(series, state, basis, rng)
        curve = moves.draw_curve(series, state, basis, rng)
        if stage != REGRESSING:
            exchange(series, state, curve, _EXCHANGES, rng)
        fit = moves.hold_curve(series, state, curve, _SWEEPS * (stage != REGRESSING), rng)
        if stage != DRAWING:
            _tune(series, state, curve, chance, pace)
        if (k + 1) % cycles == 0:
            _write(series, state, curve, fit, out, k // cycles)


class Chain:
    """One chain. It starts from a regression that takes the data for the states.

    Until its gates are opened, the map may bend only in the first `bent` lags, if that is given.
    """

    def __init__(self, series: Standard, rng: Generator, bent: int | None = None) -> None:
        self.series, self.rng, lags, n = series, rng, series.lags, len(series.data)
        self.means = priors.gate_means(lags, len(series.covariates))
        gates, bent = self.means + 0.5 * rng.standard_normal(len(self.means)), bent or lags
        # A curve sheds its bends more easily than a line finds them.
        gates[: 1 + bent] = rng.uniform(0.5, 1.5, 1 + bent)
        gates[1 + bent : 1 + lags] = self.means[1 + bent : 1 + lags] = _SHUT
        self.state = State(
            np.clip(series.guides, -6.0, 6.0),
            gates,
            np.log([0.3, 1e-6, 3.0]),
            np.ones(n - lags),
            np.ones((lags, n - lags)),
            np.full(2, math.log(0.7 * n**-0.25)),
            np.array([series.guides, np.full(n, 0.01), np.ones(n)]),
        )
        self.run(_REGRESSED // 2, stage=REGRESSING, pace=0.1)
        self.regression = self.run(_REGRESSED // 2, stage=REGRESSING, pace=0.1)
        scatter = self.regression.figures[-1, 0]
        self.state.noises[:2] = np.log(scatter * rng.uniform(0.3, 0.8, 2))

    def tune(self, cycles: int, pace: float) -> None:
        """Tune the moves. Each cycle has that share in the running means."""
        self.run(1, cycles, TUNING, pace)

    def join(self, other: "Chain") -> None:
        """Go on from where another chain is."""
        self.state = State(*map(np.copy, other.state))

    def open_gates(self) -> None:
        """Give every gate its own prior, which must be done before any draw."""
        self.means = priors.gate_means(self.series.lags, len(self.series.covariates))

    def run(self, draws: int, cycles: int = 1, stage: int = DRAWING, pace: float = 0.0) -> Record:
        """Give so many more draws."""
        (inputs, knots), n = self.series.knots.shape, len(self.state.x)
        widths = n, len(self.means), 4, inputs, 1 + inputs + knots, n
        out = Record(*(np.zeros((draws, width)) for width in widths))
        _run(self.series, self.means, self.state, stage, cycles, pace, out, self.rng)
        return out


def resolved(series: Standard) -> Standard:
    """Give the series with the finest detail that its scatter about a regression lets one see."""
    scatter = np.median(Chain(series, np.random.default_rng(0)).regression.figures[:, 0])
    tolerance = float(np.clip((scatter / 300) ** 2, 1e-10, 1e-6))
    return series._replace(tolerance=tolerance, sharpest=float(priors.SHARPEST / scatter))
