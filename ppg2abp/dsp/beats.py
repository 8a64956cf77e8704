"""Beats in a batch of filtered windows, found without a loop over windows or beats."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

SMOOTHING_S = 0.016
SHORTEST_BEAT_S = 0.24  # a little under a beat at 220 bpm
LONGEST_BEAT_S = 2.2  # a little over a beat at 30 bpm
# A dicrotic wave rises within this time of its beat, and at most this share as steeply.
DICROTIC_S = 0.55
DICROTIC_SLOPE = 0.6
WEAKEST_SLOPE = 0.3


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


@dataclass(frozen=True)
class Upstrokes:
    """Systolic rises: the row, and the samples of the trough and of the steepest point."""

    window: np.ndarray
    foot: np.ndarray
    steepest: np.ndarray


def find_beats(ppg: np.ndarray, fs_hz: float) -> Beats:
    """The whole beats, at 30 to 220 bpm, in band-passed windows of shape (n, samples)."""
    ppg = np.atleast_2d(ppg)
    rises = find_upstrokes(ppg, fs_hz)
    length = np.diff(rises.foot)
    whole = (np.diff(rises.window) == 0) & (rises.foot[:-1] > 0)
    first = np.flatnonzero(whole & (length <= LONGEST_BEAT_S * fs_hz))
    window, onset, end = rises.window[first], rises.foot[first], rises.foot[first + 1]
    span = np.minimum(onset[:, None] + np.arange((end - onset).max(initial=1)), end[:, None])
    peak = onset + ppg[window[:, None], span].argmax(axis=1)
    peak = np.clip(peak, onset + 1, end - 1)
    return Beats(window, *(_vertex(ppg, window, at) for at in (onset, peak, end)))


def cut_beats(ppg: np.ndarray, beats: Beats, points: int = 64) -> np.ndarray:
    """Each beat from onset to end, both included, at `points` even steps by cubic spline."""
    share = np.linspace(0, 1, points)
    positions = beats.onset[:, None] + (beats.end - beats.onset)[:, None] * share
    return sample_rows(np.atleast_2d(ppg), beats.window, positions)


def sample_rows(ppg: np.ndarray, window: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Row `window[i]` of `ppg` at `positions[i]` by cubic spline; past its ends, the end value."""
    if not len(window):
        return np.empty(positions.shape)
    knots = ndimage.spline_filter1d(ppg, axis=1, mode="mirror")
    knots = np.pad(knots, ((0, 0), (2, 2)), mode="reflect")
    flat = np.clip(positions, 0, ppg.shape[1] - 1) + 2 + window[:, None] * knots.shape[1]
    return ndimage.map_coordinates(knots.ravel(), flat[None], order=3, prefilter=False)


def find_upstrokes(ppg: np.ndarray, fs_hz: float) -> Upstrokes:
    """The rises that are steep for their window and are no dicrotic wave."""
    slope = ndimage.gaussian_filter1d(
        ppg, max(SMOOTHING_S * fs_hz, 0.5), axis=1, order=1, output=np.float64, mode="nearest"
    )
    middle = slope[:, 1:-1]
    window, at = np.nonzero((middle > slope[:, :-2]) & (middle >= slope[:, 2:]) & (middle > 0))
    at += 1
    steep = slope[window, at]
    # Nearly every stretch of the longest beat's length holds an upstroke: the median of the
    # stretches' steepest slopes is a beat's, whatever one artefact does.
    reach = ndimage.maximum_filter1d(slope, int(LONGEST_BEAT_S * fs_hz), axis=1)
    typical = np.median(reach[:, :: max(1, int(fs_hz / 4))], axis=1)
    keep = steep > WEAKEST_SLOPE * typical[window]
    window, at, steep = window[keep], at[keep], steep[keep]

    keep = ~((at < DICROTIC_S * fs_hz) & (steep < DICROTIC_SLOPE * typical[window]))
    for shift in range(1, len(at)):
        apart_s = (at[shift:] - at[:-shift]) / fs_hz
        near = (window[shift:] == window[:-shift]) & (apart_s < DICROTIC_S)
        if not near.any():
            break
        ratio = steep[shift:] / steep[:-shift]
        close = near & (apart_s < SHORTEST_BEAT_S)
        keep[shift:] &= ~((close & (ratio <= 1)) | (near & (ratio < DICROTIC_SLOPE)))
        keep[:-shift] &= ~((close & (ratio > 1)) | (near & (ratio > 2)))
    window, at = window[keep], at[keep]

    falling = np.diff(ppg, axis=1, prepend=np.inf) <= 0
    foot = np.maximum.accumulate(falling * np.arange(ppg.shape[1], dtype=np.int32), axis=1)
    foot = foot[window, at].astype(np.intp)
    own = (np.diff(window, prepend=-1) != 0) | (foot > np.roll(at, 1))
    return Upstrokes(window[own], foot[own], _vertex(slope, window[own], at[own]))


def _vertex(x: np.ndarray, window: np.ndarray, at: np.ndarray) -> np.ndarray:
    """An extreme's position between samples, from the parabola through its neighbours."""
    before, here, after = (
        x[window, np.clip(at + step, 0, x.shape[1] - 1)].astype(np.float64) for step in (-1, 0, 1)
    )
    bend = before - 2 * here + after
    shift = np.divide(before - after, 2 * bend, out=np.zeros(len(at)), where=bend != 0)
    return at + np.clip(shift, -0.49, 0.49)
