"""How alike the beats of each window are, and smoothing where noise hides their likeness."""

import numpy as np
from scipy import ndimage

from ppg2abp.dsp.rows import ratio, rms_frequency_hz, row_mean, sample_rows, skewness
from ppg2abp.dsp.upstrokes import Upstrokes, find_upstrokes, smooth_slope

# Beats are compared over one usual interval, of which this share lies before the upstroke.
LEAD = 0.25
POINTS = 24
# A weak pulse under sensor noise: the slope is fast and its beats differ, yet smoothing
# uncovers quick rises and slow falls. In a short clip that happens by chance.
GRAINY_HZ = 4.5
GRAINY_LIKENESS = 0.8
GRAINY_SMOOTHING_S = 0.08
GRAINY_ASYMMETRY = 0.5
GRAINY_MIN_S = 5.5


def likeness(x: np.ndarray, rises: Upstrokes) -> tuple[np.ndarray, np.ndarray]:
    """Each beat's window, and its correlation in `x` with the mean of the other beats there."""
    window, at = rises.window, rises.steepest
    usual = np.nan_to_num(rises.usual_interval(len(x)))[window]
    following = np.where(np.diff(window, append=-1) == 0, np.roll(at, -1), np.inf)
    positions = at[:, None] + usual[:, None] * np.linspace(-LEAD, 1 - LEAD, POINTS)
    # An early next beat cuts this one short: that is rhythm, not a difference in shape.
    last = np.minimum(following - 0.8 * LEAD * usual, x.shape[1] - 1)
    seen = (positions >= 0) & (positions <= last[:, None])
    enough = (seen.sum(axis=1) >= POINTS // 3) & (usual > 0)
    window, seen = window[enough], seen[enough]

    beats = _standard(sample_rows(x, window, positions[enough]), seen)
    sums, counts = np.zeros((2, len(x), POINTS))
    np.add.at(sums, window, beats)
    np.add.at(counts, window, seen)
    others = counts[window] - seen
    shared = seen & (others > 0)
    template = _standard((sums[window] - beats) / others.clip(min=1), shared)
    products = (_standard(beats, shared) * template).sum(axis=1)
    return window, products / shared.sum(axis=1).clip(min=1)


def denoise(ppg: np.ndarray, fs_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The windows in which to look for beats, and which of them had to be smoothed."""
    wave, smoothed = ppg.astype(np.float64), np.zeros(len(ppg), bool)
    if ppg.shape[1] >= GRAINY_MIN_S * fs_hz:
        slope = smooth_slope(wave, fs_hz)
        rows = np.flatnonzero(rms_frequency_hz(slope, fs_hz) > GRAINY_HZ)
        alike = row_mean(*likeness(slope[rows], find_upstrokes(wave[rows], fs_hz)), len(rows))
        smooth = ndimage.gaussian_filter1d(wave[rows], GRAINY_SMOOTHING_S * fs_hz, axis=1)
        better = (alike < GRAINY_LIKENESS) & (skewness(np.diff(smooth)) > GRAINY_ASYMMETRY)
        wave[rows[better]], smoothed[rows[better]] = smooth[better], True
    return wave, smoothed


def _standard(beats: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mean 0 and variance 1 over the points seen, and 0 elsewhere."""
    count = seen.sum(axis=1, keepdims=True).clip(min=1)
    beats = (beats - (beats * seen).sum(axis=1, keepdims=True) / count) * seen
    return np.nan_to_num(ratio(beats, np.sqrt((beats**2).sum(axis=1, keepdims=True) / count)))
