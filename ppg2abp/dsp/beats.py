"""Whole beats in a batch of filtered windows: finding, cutting and aligning them."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.likeness import denoise
from ppg2abp.dsp.rows import row_median, sample_rows, vertex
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
        """The beats at these positions, or where this mask is true."""
        return Beats(self.window[rows], self.onset[rows], self.peak[rows], self.end[rows])


def find_beats(ppg: np.ndarray, fs_hz: float) -> Beats:
    """The whole beats, at 30 to 220 bpm, in band-passed windows of shape (n, samples).

    A window that is flat or holds NaN has none.
    """
    ppg = np.atleast_2d(ppg)
    ppg, _ = denoise(np.where(np.isfinite(ppg).all(axis=1, keepdims=True), ppg, 0), fs_hz)
    rises = find_upstrokes(ppg, fs_hz)
    foot = _feet(ppg, rises, fs_hz)
    length = np.diff(foot)
    whole = (np.diff(rises.window) == 0) & (foot[:-1] > 0)
    # A window that opens after a systole can take the dicrotic wave for its first upstroke.
    usual = row_median(rises.window[:-1][whole], length[whole].astype(float), len(ppg))
    usual = usual[rises.window[:-1]]
    opens = np.diff(rises.window, prepend=-1)[:-1] > 0
    whole &= ~(opens & (foot[:-1] < 0.5 * usual) & (length < 0.75 * usual))
    first = np.flatnonzero(whole & (length <= LONGEST_BEAT_S * fs_hz))
    window, onset, end = rises.window[first], foot[first], foot[first + 1]
    span = np.minimum(onset[:, None] + np.arange((end - onset).max(initial=1)), end[:, None])
    peak = onset + ppg[window[:, None], span].argmax(axis=1)
    peak = np.clip(peak, onset + 1, end - 1)
    return Beats(window, *(vertex(ppg, window, at) for at in (onset, peak, end)))


def _feet(ppg: np.ndarray, rises: Upstrokes, fs_hz: float) -> np.ndarray:
    """Each upstroke's trough, or its knee if the trough lies far back.

    The high-pass filter tilts a long diastole upwards, which moves the trough to its start.
    """
    slope = np.diff(ppg, axis=1, prepend=np.inf)
    at = np.round(rises.steepest).astype(np.intp)
    typical = row_median(rises.window, slope[rises.window, at], len(ppg))
    gentle = slope <= DRIFT_SLOPE * typical[:, None]
    knee = np.maximum.accumulate(gentle * np.arange(ppg.shape[1]), axis=1)[rises.window, at]
    # Decided for a whole window: switching from beat to beat would make a steady pulse uneven.
    drifts = row_median(rises.window, (knee - rises.foot).astype(float), len(ppg)) > DRIFT_S * fs_hz
    far = knee - rises.foot > 2 * DRIFT_S * fs_hz
    return np.where(drifts[rises.window] | far, np.maximum(knee, rises.foot), rises.foot)


def cut_beats(ppg: np.ndarray, beats: Beats, points: int = 64) -> np.ndarray:
    """Each beat from onset to end, both included, at `points` even steps by cubic spline."""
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
    """Which beats the literal rules of Nakazawa, Nagumo and Nozawa keep.

    A beat lasts 0.5 to 1.5 s, and 0.7 to 1.3 times as long as the one before. If given, its
    `amplitude` in the units of their app is 0.5 to 50. Rates above 120 bpm are thus lost.
    """
    length_s = (beats.end - beats.onset) / fs_hz
    follows = (np.diff(beats.window, prepend=-1) == 0) & (beats.onset == np.roll(beats.end, 1))
    change = np.where(follows, length_s / np.roll(length_s, 1), 1)
    keep = (length_s >= 0.5) & (length_s <= 1.5) & (change >= 0.7) & (change <= 1.3)
    return keep if amplitude is None else keep & (amplitude >= 0.5) & (amplitude <= 50)
