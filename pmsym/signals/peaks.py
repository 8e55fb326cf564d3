"""The successive peaks of a sampled signal, in time proportional to its length.

Each peak against the next is the Lorenz map of a flow. The signal is smoothed by a Savitzky–Golay
filter, and a peak counts if its prominence stands clear of the noise that is left.
"""

import warnings

import numpy as np

from pmsym._common import Booleans, Floats, Integers

_BLOCK = 1 << 18


def find_peaks(signal: Floats) -> tuple[Floats, Integers]:
    """The heights of a signal's peaks, smoothed over a quarter of a cycle or interpolated.

    Parameters
    ----------
    signal
        Evenly spaced samples, with NaN for a missing one. A gap of up to a quarter of a cycle
        cannot hide a peak, so it is bridged; a longer one is refused.

    Returns
    -------
    tuple
        The heights in order, with NaN for one that a gap leaves in doubt, and their positions.

    Examples
    --------
    >>> find_peaks(np.sin(np.linspace(0, 6 * np.pi, 600)))[0].round(2)
    array([1., 1., 1.])
    """
    missing = np.isnan(signal)
    first, last = int(missing.argmin()), len(signal) - int(missing[::-1].argmin())
    signal, missing = signal[first:last], missing[first:last]
    if missing.any():
        signal = signal.copy()
        signal[missing] = np.interp(
            np.flatnonzero(missing), np.flatnonzero(~missing), signal[~missing]
        )
    # Second differences hold little but noise. Quantisation adds a step²/12 that they can miss.
    levels = np.unique(signal)
    step = np.median(np.diff(levels)) if len(levels) > 8 else 0.0
    roughness = np.median(np.abs(np.diff(signal, 2))) if len(signal) > 2 else 0.0
    # For white noise the median size of a second difference is 0.6745·√6 = 1.65 times the sd.
    noise = max(roughness / 1.65, step / 12**0.5)
    span = np.ptp(signal)
    peaks = _prominent(signal, min(0.2 * span + 6 * noise, 0.6 * span))
    smooth = signal
    for _ in range(2):
        window = int(len(signal) / max(len(peaks), 1) / 4) // 2 * 2 + 1
        smooth = _smoothed(signal, window) if window >= 5 else signal
        # Where a cycle has too few samples to smooth, its curvature passes for noise.
        residual_noise = 9 * noise / window**0.5 if window >= 5 else 1.5 * step
        peaks = _prominent(smooth, max(0.01 * span, residual_noise))
    if len(peaks) < 2:
        raise ValueError(
            f"The signal has {len(peaks)} peaks. Check the column, or leave --maxima out."
        )
    heights = smooth[peaks] if window >= 5 else _between_samples(signal, peaks)
    if missing.any():
        heights[_in_doubt(peaks, missing, first)] = np.nan
    return heights, peaks + first


def _prominent(signal: Floats, prominence: float) -> Integers:
    """The position of each peak to which the signal rises by `prominence`, and then falls as much.

    One pass suffices, where measuring each peak's prominence would scan all its equals.
    """
    places = np.flatnonzero(np.append(True, signal[1:] != signal[:-1]))
    if len(places) < 3 or not prominence:
        return places[:0]
    rising = np.diff(signal[places]) > 0
    places = places[np.concatenate([[True], rising[1:] != rising[:-1], [True]])]
    peaks = []
    top, extreme, climbing = 0, np.inf, False
    prominence = float(prominence)
    for start in range(0, len(places), _BLOCK):
        for k, value in enumerate(signal[places[start : start + _BLOCK]].tolist(), start):
            if not climbing:
                if value < extreme:
                    extreme = value
                elif value - extreme >= prominence:
                    top, extreme, climbing = k, value, True
            elif value > extreme:
                top, extreme = k, value
            elif extreme - value >= prominence:
                peaks.append(top)
                extreme, climbing = value, False
    return places[peaks]


def _smoothed(signal: Floats, window: int) -> Floats:
    """Apply Savitzky and Golay's cubic filter, with weights that are exact for any window."""
    from scipy.signal import oaconvolve

    half = window // 2
    mean = signal.mean()
    weights = 3.0 * half * (half + 1) - 1 - 5 * np.arange(-half, half + 1.0) ** 2
    weights /= weights.sum()
    smooth = np.empty(len(signal))
    block = max(_BLOCK, 2 * window)
    for start in range(0, len(signal) - 2 * half, block):
        part = oaconvolve(signal[start : start + block + 2 * half] - mean, weights, "valid")
        smooth[start + half : start + half + len(part)] = part + mean
    x = np.linspace(-1, 1, window)
    smooth[:half] = np.polyval(np.polyfit(x, signal[:window], 3), x[:half])
    smooth[-half:] = np.polyval(np.polyfit(x, signal[-window:], 3), x[-half:])
    return smooth


def _between_samples(signal: Floats, peaks: Integers) -> Floats:
    """Interpolate the heights: with few samples to a cycle, most peaks fall between two."""
    from scipy.signal import resample_poly

    mean = signal.mean()
    heights = []
    for group in np.array_split(peaks, min(len(signal) // _BLOCK + 1, len(peaks))):
        start = max(group[0] - 16, 0)
        fine = resample_poly(signal[start : group[-1] + 17] - mean, 8, 1, padtype="edge")
        heights.append(fine[8 * (group[:, None] - start) + np.arange(-7, 8)].max(axis=1))
    return np.concatenate(heights) + mean


def _in_doubt(peaks: Integers, missing: Booleans, offset: int) -> Booleans:
    """Which peaks lie near an interpolated gap that is too long to trust. Refuses a longer one."""
    cycle = float(np.median(np.diff(peaks)))
    starts, ends = (np.flatnonzero(missing[1:] != missing[:-1]) + 1).reshape(-1, 2).T
    if (long := ends - starts > cycle / 4).any():
        start, end = starts[long.argmax()] + offset, ends[long.argmax()] + offset
        raise ValueError(
            f"Value {start + 1} of the signal is missing, in a gap of {end - start:,} where a "
            f"cycle has {cycle:,.0f}, so a peak could be lost unseen. Fit the longest stretch "
            "that has no such gap."
        )
    wide = ends - starts > cycle / 32
    reach = max(cycle / 8, 5)
    begun = np.searchsorted(starts[wide] - reach, peaks, side="right")
    doubtful = begun > np.searchsorted(ends[wide] + reach, peaks, side="right")
    warnings.warn(
        f"The signal lacks {missing.sum():,} of its samples, from value {starts[0] + offset + 1} "
        f"on. The gaps are bridged, and {doubtful.sum():,} of the {len(peaks):,} peaks are so near "
        "one that their heights are left missing.",
        stacklevel=4,
    )
    return doubtful


def count_cycles(signal: Floats, stride: int) -> float:
    """How many cycles a signal with no gaps holds, if blocks of `stride` samples resolve them.

    That is the number of its clear peaks after smoothing, with the part cycles at its ends.
    """
    window = stride // 2 * 2 + 1
    smooth = _smoothed(signal, window) if window >= 5 else signal
    third_differences = np.abs(np.diff(signal, 3))
    # For white noise their lower quartile is 0.319·√20 = 1.43 times the sd.
    noise = (
        np.quantile(third_differences, 0.25) / 1.43 * (1.5 / window**0.5 if window >= 5 else 1.0)
    )
    peaks = _prominent(smooth, np.clip(4 * noise, 0.05 * smooth.std(), 0.4 * smooth.std()))
    return len(signal) * (len(peaks) - 1) / float(np.ptp(peaks)) if len(peaks) > 1 else 0.0
