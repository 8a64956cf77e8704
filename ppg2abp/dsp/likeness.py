"""How alike the beats of each window are, and smoothing where noise hides their likeness."""

import numpy as np
from scipy import ndimage

from ppg2abp.dsp.rows import ratio, rms_frequency_hz, row_mean, sample_rows, skewness
from ppg2abp.dsp.upstrokes import Upstrokes, find_upstrokes, smooth_slope

# Beats are compared over one usual interval, of which this share lies before the upstroke.
LEAD = 0.25
POINTS = 24
# What marks a weak pulse under sensor noise: see `denoise`.
GRAINY_HZ = 4.5
GRAINY_CORRELATION = 0.8
GRAINY_SMOOTHING_S = 0.08
GRAINY_ASYMMETRY = 0.5
GRAINY_MIN_S = 5.5


def beat_correlations(x: np.ndarray, upstrokes: Upstrokes) -> tuple[np.ndarray, np.ndarray]:
    """Correlate each beat of `x` with the mean of the other beats in its window.

    Returns each beat's window and its correlation. Only the points that a beat has are compared,
    and a beat with under a third of them is left out.
    """
    window, at = upstrokes.window, upstrokes.steepest
    usual = np.nan_to_num(upstrokes.usual_interval(len(x)))[window]
    following = np.where(np.diff(window, append=-1) == 0, np.roll(at, -1), np.inf)
    positions = at[:, None] + usual[:, None] * np.linspace(-LEAD, 1 - LEAD, POINTS)
    # An early next beat cuts this one short: that is rhythm, not a difference in shape.
    last = np.minimum(following - 0.8 * LEAD * usual, x.shape[1] - 1)
    seen = (positions >= 0) & (positions <= last[:, None])
    enough = (seen.sum(axis=1) >= POINTS // 3) & (usual > 0)
    window, seen = window[enough], seen[enough]

    beats = _standardised(sample_rows(x, window, positions[enough]), seen)
    # A beat's template is its window's sum without that beat, point by point.
    sums, counts = np.zeros((2, len(x), POINTS))
    np.add.at(sums, window, beats)
    np.add.at(counts, window, seen)
    others = counts[window] - seen
    shared = seen & (others > 0)
    template = _standardised((sums[window] - beats) / others.clip(min=1), shared)
    products = (_standardised(beats, shared) * template).sum(axis=1)
    return window, products / shared.sum(axis=1).clip(min=1)


def denoise(ppg: np.ndarray, fs_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Smooth the windows in which fast noise hides a pulse, so that beats can be found in them.

    Those have a fast slope and unlike beats, yet show quick rises and slow falls once smoothed.
    Returns all the windows, and which of them were smoothed.
    """
    wave, smoothed = ppg.astype(np.float64), np.zeros(len(ppg), bool)
    if ppg.shape[1] < GRAINY_MIN_S * fs_hz:  # in a short clip, that happens by chance
        return wave, smoothed
    slope = smooth_slope(wave, fs_hz)
    fast = np.flatnonzero(rms_frequency_hz(slope, fs_hz) > GRAINY_HZ)
    upstrokes = find_upstrokes(wave[fast], fs_hz)
    correlation = row_mean(*beat_correlations(slope[fast], upstrokes), len(fast))
    smooth = ndimage.gaussian_filter1d(wave[fast], GRAINY_SMOOTHING_S * fs_hz, axis=1)
    better = (correlation < GRAINY_CORRELATION) & (skewness(np.diff(smooth)) > GRAINY_ASYMMETRY)
    wave[fast[better]], smoothed[fast[better]] = smooth[better], True
    return wave, smoothed


def _standardised(beats: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Give each beat mean 0 and variance 1 over its `seen` points, and set the others to 0."""
    count = seen.sum(axis=1, keepdims=True).clip(min=1)
    mean = np.where(seen, beats, 0).sum(axis=1, keepdims=True) / count
    beats = np.where(seen, beats - mean, 0)
    return np.nan_to_num(ratio(beats, np.sqrt((beats**2).sum(axis=1, keepdims=True) / count)))
