"""Whole beats in a batch of filtered windows: finding, cutting and aligning them."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.likeness import denoise
from ppg2abp.dsp.rows import latest_true, row_median, sample_rows, vertex
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S, Upstrokes, find_upstrokes

# A slope under this share of the upstroke's, for longer than this, is drift and no rise.
DRIFT_SLOPE = 0.1
DRIFT_S = 0.08


@dataclass(frozen=True)
class Beats:
    """Whole beats, trough to trough, in time order within each window.

    `window` is the row of each beat. `onset`, `peak` and `end` are float positions in samples
    within that row; a beat's `end` is the next one's `onset`.
    """

    window: np.ndarray
    onset: np.ndarray
    peak: np.ndarray
    end: np.ndarray

    def __len__(self) -> int:
        return len(self.window)

    def take(self, rows: np.ndarray) -> "Beats":
        """Return the beats at these positions, or where this mask is true."""
        return Beats(self.window[rows], self.onset[rows], self.peak[rows], self.end[rows])


def find_beats(ppg: np.ndarray, fs_hz: float) -> Beats:
    """Find the whole beats, at 30 to 220 bpm, in band-passed windows of shape (n, samples).

    A window that is flat or holds NaN has none.
    """
    ppg = np.atleast_2d(ppg)
    ppg, _ = denoise(np.where(np.isfinite(ppg).all(axis=1, keepdims=True), ppg, 0), fs_hz)
    upstrokes = find_upstrokes(ppg, fs_hz)
    foot = _feet(ppg, upstrokes, fs_hz)
    starts = _starts_of_whole_beats(upstrokes.window, foot, len(ppg), fs_hz)
    window, onset, end = upstrokes.window[starts], foot[starts], foot[starts + 1]
    samples = np.minimum(onset[:, None] + np.arange((end - onset).max(initial=1)), end[:, None])
    peak = np.clip(onset + ppg[window[:, None], samples].argmax(axis=1), onset + 1, end - 1)
    return Beats(window, *(vertex(ppg, window, at) for at in (onset, peak, end)))


def _starts_of_whole_beats(
    window: np.ndarray, foot: np.ndarray, count: int, fs_hz: float
) -> np.ndarray:
    """Return the numbers of the feet that start a whole beat, which ends at the next foot."""
    length, start = np.diff(foot), foot[:-1]
    whole = (np.diff(window) == 0) & (start > 0)
    usual = row_median(window[:-1][whole], length[whole], count)[window[:-1]]
    # A window that opens after a systole can take the dicrotic wave for its first upstroke.
    is_first = np.diff(window, prepend=-1)[:-1] > 0
    dicrotic = is_first & (start < 0.5 * usual) & (length < 0.75 * usual)
    return np.flatnonzero(whole & ~dicrotic & (length <= LONGEST_BEAT_S * fs_hz))


def _feet(ppg: np.ndarray, upstrokes: Upstrokes, fs_hz: float) -> np.ndarray:
    """Return where each beat starts: its trough, or its knee if the trough lies far back.

    The knee is the last gentle slope before the upstroke. It is needed because the high-pass filter
    tilts a long diastole upwards, which moves the trough to the diastole's start.
    """
    window, trough = upstrokes.window, upstrokes.foot
    slope = np.diff(ppg, axis=1, prepend=np.inf)
    at = np.round(upstrokes.steepest).astype(np.intp)
    typical = row_median(window, slope[window, at], len(ppg))
    knee = latest_true(slope <= DRIFT_SLOPE * typical[:, None])[window, at]
    # Decided for a whole window: switching from beat to beat would make a steady pulse uneven.
    tilted = row_median(window, knee - trough, len(ppg)) > DRIFT_S * fs_hz
    far = knee - trough > 2 * DRIFT_S * fs_hz
    return np.where(tilted[window] | far, np.maximum(knee, trough), trough)


def cut_beats(ppg: np.ndarray, beats: Beats, points: int = 64) -> np.ndarray:
    """Resample each beat from onset to end, both included, to `points` points by cubic spline."""
    share = np.linspace(0, 1, points)
    positions = beats.onset[:, None] + (beats.end - beats.onset)[:, None] * share
    return sample_rows(np.atleast_2d(ppg), beats.window, positions)


def align_beats(cut: np.ndarray, window: np.ndarray, max_shift: float = 0.15) -> np.ndarray:
    """Rotate each cut beat to its best cross-correlation with its window's mean beat.

    `window` is `Beats.window`, and `max_shift` a share of the beat.
    """
    points = cut.shape[1]
    centred = cut - cut.mean(axis=1, keepdims=True)
    sums = np.zeros((window.max(initial=0) + 1, points))
    np.add.at(sums, window, centred)
    match = np.fft.irfft(np.fft.rfft(centred) * np.fft.rfft(sums).conj()[window], points)
    reach = int(max_shift * points)
    shifts = np.arange(-reach, reach + 1)
    best = shifts[match[:, shifts].argmax(axis=1)]
    return np.take_along_axis(cut, (np.arange(points) + best[:, None]) % points, axis=1)


def sinbp_rules(beats: Beats, fs_hz: float, amplitude: np.ndarray | None = None) -> np.ndarray:
    """Mark the beats that pass the outlier rules of the sinBP method, exactly as published.

    In those rules (Nakazawa, Nagumo and Nozawa), a beat lasts 0.5 to 1.5 s, and 0.7 to 1.3 times as
    long as the one before. If given, its `amplitude` in the units of their phone app is 0.5 to 50.
    Rates above 120 bpm are thus lost.
    """
    length_s = (beats.end - beats.onset) / fs_hz
    follows = (np.diff(beats.window, prepend=-1) == 0) & (beats.onset == np.roll(beats.end, 1))
    change = np.where(follows, length_s / np.roll(length_s, 1), 1)
    keep = (length_s >= 0.5) & (length_s <= 1.5) & (change >= 0.7) & (change <= 1.3)
    return keep if amplitude is None else keep & (amplitude >= 0.5) & (amplitude <= 50)
