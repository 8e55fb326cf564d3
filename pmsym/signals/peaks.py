"""The successive peaks of a sampled signal, in time proportional to its length."""

import warnings

import numpy as np

from pmsym._common import Booleans, Floats, Integers

_BLOCK = 1 << 18


def find_peaks(signal: Floats) -> tuple[Floats, Integers]:
    """Give the heights of a signal's peaks, smoothed over a quarter of a cycle or interpolated.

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
    rough = np.median(np.abs(np.diff(signal, 2))) if len(signal) > 2 else 0.0
    noise, size = max(rough / 1.65, step / 12**0.5), np.ptp(signal)
    peaks, smooth = _prominent(signal, min(0.2 * size + 6 * noise, 0.6 * size)), signal
    for _ in range(2):
        window = int(len(signal) / max(len(peaks), 1) / 4) // 2 * 2 + 1
        smooth = _smoothed(signal, window) if window >= 5 else signal
        # Where a cycle has too few samples to smooth, its curvature passes for noise.
        left = 9 * noise / window**0.5 if window >= 5 else 1.5 * step
        peaks = _prominent(smooth, max(0.01 * size, left))
    if len(peaks) < 2:
        raise ValueError(
            f"The signal has {len(peaks)} peaks. Check the column, or leave --maxima out."
        )
    heights = smooth[peaks] if window >= 5 else _between_samples(signal, peaks)
    if missing.any():
        heights[_in_doubt(peaks, missing, first)] = np.nan
    return heights, peaks + first


def _prominent(signal: Floats, least: float) -> Integers:
    """Find each top to which the signal rises by `least`, and from which it falls as much.

    One pass suffices, where measuring each top's prominence would scan all its equals.
    """
    places = np.flatnonzero(np.append(True, signal[1:] != signal[:-1]))
    if len(places) < 3 or not least:
        return places[:0]
    rising = np.diff(signal[places]) > 0
    places = places[np.concatenate([[True], rising[1:] != rising[:-1], [True]])]
    found, top, extreme, climbing = [], 0, np.inf, False
    least = float(least)
    for start in range(0, len(places), _BLOCK):
        for k, value in enumerate(signal[places[start : start + _BLOCK]].tolist(), start):
            if not climbing:
                if value < extreme:
                    extreme = value
                elif value - extreme >= least:
                    top, extreme, climbing = k, value, True
            elif value > extreme:
                top, extreme = k, value
            elif extreme - value >= least:
                found.append(top)
                extreme, climbing = value, False
    return places[found]


def _smoothed(signal: Floats, window: int) -> Floats:
    """Apply Savitzky and Golay's cubic filter, with weights that are exact for any window."""
    from scipy.signal import oaconvolve

    half, middle = window // 2, signal.mean()
    weights = 3.0 * half * (half + 1) - 1 - 5 * np.arange(-half, half + 1.0) ** 2
    weights /= weights.sum()
    smooth, stride = np.empty(len(signal)), max(_BLOCK, 2 * window)
    for start in range(0, len(signal) - 2 * half, stride):
        part = oaconvolve(signal[start : start + stride + 2 * half] - middle, weights, "valid")
        smooth[start + half : start + half + len(part)] = part + middle
    x = np.linspace(-1, 1, window)
    smooth[:half] = np.polyval(np.polyfit(x, signal[:window], 3), x[:half])
    smooth[-half:] = np.polyval(np.polyfit(x, signal[-window:], 3), x[-half:])
    return smooth


def _between_samples(signal: Floats, peaks: Integers) -> Floats:
    """Interpolate the heights: with few samples to a cycle, most peaks fall between two."""
    from scipy.signal import resample_poly

    middle, heights = signal.mean(), []
    for group in np.array_split(peaks, min(len(signal) // _BLOCK + 1, len(peaks))):
        start = max(group[0] - 16, 0)
        fine = resample_poly(signal[start : group[-1] + 17] - middle, 8, 1, padtype="edge")
        heights.append(fine[8 * (group[:, None] - start) + np.arange(-7, 8)].max(axis=1))
    return np.concatenate(heights) + middle


def _in_doubt(peaks: Integers, missing: Booleans, offset: int) -> Booleans:
    """Mark the peaks whose heights lean on a bridge that is too long to trust."""
    cycle = float(np.median(np.diff(peaks)))
    starts, ends = (np.flatnonzero(missing[1:] != missing[:-1]) + 1).reshape(-1, 2).T
    if (long := ends - starts > cycle / 4).any():
        start, end = starts[long.argmax()] + offset, ends[long.argmax()] + offset
        raise ValueError(
            f"Value {start + 1} of the signal is missing, in a gap of {end - start:,} where a "
            f"cycle has {cycle:,.0f}, so a peak could be lost unseen. Fit the longest stretch "
            "that has no such gap."
        )
    wide, reach = ends - starts > cycle / 32, max(cycle / 8, 5)
    begun = np.searchsorted(starts[wide] - reach, peaks, side="right")
    doubtful = begun > np.searchsorted(ends[wide] + reach, peaks, side="right")
    warnings.warn(
        f"The signal lacks {missing.sum():,} of its samples, from value {starts[0] + offset + 1} "
        f"on. The gaps are bridged, and {doubtful.sum():,} of the {len(peaks):,} peaks are so near "
        "one that their heights are left missing.",
        stacklevel=4,
    )
    return doubtful
