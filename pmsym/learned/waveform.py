"""Seeing that a series is a finely sampled signal, and choosing its thinning and its lags.

Both rest on the *persistence* at a stride: the autocorrelation, at lag 1, of the differences
between the means of blocks of that many samples. For a sine of P blocks a cycle it is cos(2π/P).
For a random walk it is at most a quarter, however long the blocks, and for a chaotic map it is
negative. It is taken from the spectrum, less the floor that white noise puts under that.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from scipy.signal.windows import tukey

from pmsym._common import Floats, Notice
from pmsym.analysis.thinning import Thinning
from pmsym.learned.posterior import InputGroup
from pmsym.readings.guide import filled
from pmsym.signals.peaks import count_cycles

#: The fewest samples and cycles of a waveform.
_LEAST_SAMPLES, _LEAST_CYCLES = 128, 4
#: A waveform has this persistence at some stride, and is thinned until it has the second.
_SMOOTH, _THINNED = 0.6, 0.3
#: Sharp turns lower the persistence. The first of these will do if `_is_not_rough`, and a cycle has
#: at least so many samples.
_FAIRLY_SMOOTH, _FINE_CYCLE = 0.35, 8.0
#: The least share of its variance that the means of its blocks hold at that stride.
_LEAST_HELD = 0.3
#: A short signal is thinned to no fewer steps than the first, and only so many of the last steps of
#: a long one are fitted.
_LEAST_STEPS, MOST_STEPS = 150, 1000
#: Several signals that would each be thinned by this many samples are too fine as they are.
_COARSE_STRIDE = 3
#: The most samples whose spectrum is taken.
_MOST_SAMPLES = 2**21
#: The lags span so many cycles, and their number stays within these ends.
_SPAN, _LAGS = 2.2, (6, 18)
#: The candidate inducing points. A delay embedding of a flow has finer folds than most maps.
INDUCING_POINTS = 96


def _persistences(signal: Floats) -> tuple[Floats, Floats]:
    """Some rising strides, and the persistence at each; 0 where noise outweighs the differences."""
    x = filled(signal[-_MOST_SAMPLES:])
    # A taper keeps the jump between the ends from leaking into every frequency.
    x = (x - x.mean()) * tukey(len(x), 0.1)
    length = next_fast_len(len(x), real=True)
    power = np.abs(rfft(x / (x.std() or 1.0), length)[1:]) ** 2
    angles = 2 * np.pi * rfftfreq(length)[1:]
    floor = min(part.mean() for part in np.array_split(power[len(power) // 2 :], 3))
    strides = np.unique(np.geomspace(1, max(len(x) // 40, 1), 120).round().astype(int))
    persistences = np.zeros(len(strides))
    for k, stride in enumerate(strides):
        # Block means all but remove the frequencies far beyond their own.
        kept = slice(8 * length // stride)
        gain = np.sin(stride * angles[kept] / 2) ** 4 / np.sin(angles[kept] / 2) ** 2
        variances = gain * (power[kept] - floor)
        # The block means must hold much of the signal, or chance would make any noise seem smooth.
        held = power[kept] @ (np.sinc(stride * angles[kept] / (2 * np.pi)) ** 2) / power.sum()
        if variances.sum() > floor * gain.sum() and held > _LEAST_HELD:
            persistences[k] = variances @ np.cos(stride * angles[kept]) / variances.sum()
    return strides, persistences


def _is_not_rough(signal: Floats) -> bool:
    """Whether a signal shows either of two things that a noisy random walk or AR(1) never does.

    Those are differences that persist with no allowance for noise, and a clear oscillation.
    """
    x = filled(signal[-_MOST_SAMPLES:])
    x, differences = x - x.mean(), np.diff(x)
    covariances = irfft(np.abs(rfft(x, next_fast_len(2 * len(x), real=True))) ** 2)
    oscillates = covariances[: len(x) // 20].min() < -0.4 * covariances[0]
    return bool(oscillates or differences[1:] @ differences[:-1] > 0.4 * differences @ differences)


def choose_thinning(signal: Floats, stride: int | None = None) -> Thinning | None:
    """The thinning of a waveform, or None if the series is not one and has no stated `stride`."""
    if stride is not None:
        if thinning := _thinned_by(signal, stride):
            return thinning
        raise ValueError(
            f"Thinned by {stride}, the steps that would be fitted hold too few cycles: a waveform "
            f"needs {_LEAST_CYCLES}. Leave thin (--thin) out, or give another."
        )
    if np.sum(~np.isnan(signal)) < _LEAST_SAMPLES:
        return None
    strides, persistences = _persistences(signal)
    smooth = persistences.max() >= _SMOOTH
    if not smooth and not (persistences.max() >= _FAIRLY_SMOOTH and _is_not_rough(signal)):
        return None
    # The first smooth scale is the signal's own. A slow drift may be smoother still.
    first = int(np.argmax(persistences >= min(_SMOOTH, persistences.max())))
    ends = np.append(persistences[first:], -1.0) < _THINNED
    stride = min(int(strides[first + ends.argmax() - 1]), max(len(signal) // _LEAST_STEPS, 1))
    thinning = _thinned_by(signal, stride)
    if thinning is None or thinning.cycle < (3 * stride if smooth else _FINE_CYCLE):
        return None
    # A trend is smooth too, but its cycles are only the ripples of its noise.
    means, half = filled(thinning.means(signal)), round(thinning.cycle / stride / 2)
    return thinning if np.std(means[half:] - means[:-half]) > 0.5 * means.std() else None


def unthinned_notices(signals: Floats) -> list[Notice]:
    """Warn if all of some signals (D, n), which are to be fitted as they are, need thinning."""
    thinnings = [choose_thinning(signal) for signal in signals]
    stride = min(thinning.stride if thinning else 1 for thinning in thinnings)
    if stride < _COARSE_STRIDE:
        return []
    message = (
        "The series is a finely sampled signal, and only one variable at one site can be thinned. "
        "Over such short steps the exponent is too small to tell from 0, and the links are "
        f"unreliable. Average each {stride} rows first, or give thin=False (--thin none)."
    )
    return [Notice(code="finely-sampled", message=message)]


def _thinned_by(signal: Floats, stride: int) -> Thinning | None:
    """The thinning at a stride, if it leaves enough cycles."""
    steps = min(len(signal) // stride, MOST_STEPS)
    cycles = (
        count_cycles(filled(signal[len(signal) - steps * stride :]), stride) if steps > 9 else 0
    )
    if cycles < _LEAST_CYCLES:
        return None
    return Thinning(len(signal), stride, steps, steps * stride / cycles)


def lags_for(thinning: Thinning) -> int:
    """How many lags span a waveform's attractor."""
    return int(np.clip(round(_SPAN * thinning.cycle / thinning.stride), *_LAGS))


def span_groups(lags: int) -> list[InputGroup]:
    """Three runs of lags, each with one lengthscale.

    Neighbouring lags of a smooth signal can stand in for each other, so to select them one by one
    would give the posterior many modes. The data still choose how far back the span reaches.
    """
    runs = [len(run) for run in np.array_split(range(lags), min(lags, 3))]
    return [
        InputGroup(nonlinear, 0.95, ((3 / max(lags, 3)) ** 0.5,) * size, 1.5, weight)
        for size, nonlinear, weight in zip(runs, (0.95, 0.8, 0.5), (1.0, 0.6, 0.3), strict=False)
    ]
