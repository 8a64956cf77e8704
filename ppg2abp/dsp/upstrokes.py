"""Systolic upstrokes in a batch of filtered windows, found for all at once."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ppg2abp.dsp.rows import row_median, vertex

SMOOTHING_S = 0.016
EDGE_S = 0.04
SHORTEST_BEAT_S = 0.24  # a little under a beat at 220 bpm
LONGEST_BEAT_S = 2.2  # a little over a beat at 30 bpm
# A dicrotic wave rises within this time of its beat, and at most this share as steeply.
DICROTIC_S = 0.55
DICROTIC_SLOPE = 0.6
# Shares of the window's typical upstroke: for any beat, and for one that comes when it is due.
WEAKEST_SLOPE = 0.3
FAINTEST_SLOPE = 0.15
DUE = 0.2  # within this share of an interval, and this many seconds


@dataclass(frozen=True)
class Upstrokes:
    """Systolic rises: the row, and the samples of the trough and of the steepest point."""

    window: np.ndarray
    foot: np.ndarray
    steepest: np.ndarray

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The row of each interval between upstrokes, and its length in samples."""
        same = np.diff(self.window) == 0
        return self.window[1:][same], np.diff(self.steepest)[same]

    def usual_interval(self, rows: int) -> np.ndarray:
        return row_median(*self.intervals(), rows)


def smooth_slope(ppg: np.ndarray, fs_hz: float) -> np.ndarray:
    """Each row's change a sample, smoothed over about 40 ms."""
    width = max(SMOOTHING_S * fs_hz, 0.5)
    return ndimage.gaussian_filter1d(ppg, width, axis=1, order=1, output=float, mode="nearest")


def find_upstrokes(ppg: np.ndarray, fs_hz: float) -> Upstrokes:
    """The rises that are steep for their window and are no dicrotic wave."""
    slope = smooth_slope(ppg, fs_hz)
    middle = slope[:, 1:-1]
    window, at = np.nonzero((middle > slope[:, :-2]) & (middle >= slope[:, 2:]) & (middle > 0))
    at += 1
    steep = slope[window, at]
    # Nearly every stretch of the longest beat's length holds an upstroke: the median of the
    # stretches' steepest slopes is a beat's, whatever one artefact does.
    reach = ndimage.maximum_filter1d(slope, int(LONGEST_BEAT_S * fs_hz), axis=1)
    typical = np.median(reach[:, :: max(1, int(fs_hz / 4))], axis=1)
    strength = steep / typical[window].clip(min=steep * 1e-3)
    window, at, strength = (x[strength > FAINTEST_SLOPE] for x in (window, at, strength))
    keep = _prominent(window, at / fs_hz, strength)
    keep = _in_rhythm(window, at / fs_hz, strength, keep, len(ppg))
    # At the very edge the slope's peak is the smoothing's doing, and would misplace the beat.
    keep &= np.minimum(at, ppg.shape[1] - 1 - at) > EDGE_S * fs_hz
    window, at = window[keep], at[keep]

    falling = np.diff(ppg, axis=1, prepend=np.inf) <= 0
    foot = np.maximum.accumulate(falling * np.arange(ppg.shape[1], dtype=np.int32), axis=1)
    foot = foot[window, at].astype(np.intp)
    own = (np.diff(window, prepend=-1) != 0) | (foot > np.roll(at, 1))
    return Upstrokes(window[own], foot[own], vertex(slope, window[own], at[own]))


def _prominent(window: np.ndarray, time_s: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Which rises are strong, and not overshadowed by a neighbour."""
    # Near the start, the beat that a dicrotic wave belongs to may be out of sight.
    keep = strength > np.where(time_s < DICROTIC_S, DICROTIC_SLOPE, WEAKEST_SLOPE)
    for shift in range(1, len(window)):
        apart_s = time_s[shift:] - time_s[:-shift]
        near = (window[shift:] == window[:-shift]) & (apart_s < DICROTIC_S)
        if not near.any():
            break
        ratio = strength[shift:] / strength[:-shift]
        close = near & (apart_s < SHORTEST_BEAT_S)
        keep[shift:] &= ~((close & (ratio <= 1)) | (near & (ratio < DICROTIC_SLOPE)))
        keep[:-shift] &= ~((close & (ratio > 1)) | (near & (ratio > 2)))
    return keep


def _in_rhythm(
    window: np.ndarray, time_s: np.ndarray, strength: np.ndarray, keep: np.ndarray, rows: int
) -> np.ndarray:
    """Drop a weaker rise that splits a usual interval; take a faint one that mends a long one."""
    kept = np.flatnonzero(keep)
    if len(kept) < 3:
        return keep
    keep = keep.copy()
    same = np.diff(window[kept]) == 0
    usual_s = row_median(window[kept[1:]][same], np.diff(time_s[kept])[same], rows)[window]
    before, here, after = kept[:-2], kept[1:-1], kept[2:]
    splits = same[:-1] & same[1:] & (time_s[after] - time_s[before] < 1.25 * usual_s[here])
    keep[here[splits & (strength[here] < np.minimum(strength[before], strength[after]))]] = False

    # Dropped rises, each with the kept ones around it; a window's ends stand in for missing ones.
    kept, here = np.flatnonzero(keep), np.flatnonzero(~keep)
    slot = np.searchsorted(kept, here)
    beats_away = []
    for side in (kept[(slot - 1).clip(min=0)], kept[slot.clip(max=len(kept) - 1)]):
        away = np.abs(time_s[here] - time_s[side]) / usual_s[here]
        beats_away.append(np.where(window[side] == window[here], away, np.inf))
    due = np.abs(np.minimum(*beats_away) - 1) * np.maximum(usual_s[here], 1) < DUE
    here = here[due & (np.minimum(*beats_away) * usual_s[here] >= SHORTEST_BEAT_S)]
    rivals = (np.diff(window[here]) == 0) & (np.diff(time_s[here]) < 0.6 * usual_s[here[1:]])
    keep[here] = True
    keep[np.where(np.diff(strength[here]) > 0, here[:-1], here[1:])[rivals]] = False
    return keep
