"""Systolic upstrokes in a batch of filtered windows, found for all at once by fixed rules."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ppg2abp.dsp.rows import latest_true, row_median, vertex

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
        """Return the row of each interval between upstrokes, and its length in samples."""
        same = np.diff(self.window) == 0
        return self.window[1:][same], np.diff(self.steepest)[same]

    def usual_interval(self, count: int) -> np.ndarray:
        """Return the median interval, in samples, of each of `count` windows."""
        return row_median(*self.intervals(), count)


def smooth_slope(ppg: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return each row's change a sample, smoothed over about 40 ms."""
    width = max(SMOOTHING_S * fs_hz, 0.5)
    return ndimage.gaussian_filter1d(ppg, width, axis=1, order=1, output=float, mode="nearest")


@dataclass(frozen=True)
class _Rises:
    """Peaks of the slope, in order. A `strength` of 1 is the window's typical upstroke."""

    window: np.ndarray
    at: np.ndarray
    time_s: np.ndarray
    strength: np.ndarray


def find_upstrokes(ppg: np.ndarray, fs_hz: float) -> Upstrokes:
    """Find the rises that are steep for their window, fit its rhythm, and are no dicrotic wave."""
    slope = smooth_slope(ppg, fs_hz)
    rises = _find_rises(slope, fs_hz)
    keep = _prominent(rises)
    if keep.sum() >= 3:
        keep = _in_rhythm(rises, keep, len(ppg))
    # At the very edge the slope's peak is the smoothing's doing, and would misplace the beat.
    keep &= np.minimum(rises.at, ppg.shape[1] - 1 - rises.at) > EDGE_S * fs_hz
    window, at = rises.window[keep], rises.at[keep]

    foot = latest_true(np.diff(ppg, axis=1, prepend=np.inf) <= 0)[window, at].astype(np.intp)
    # Two steep stretches of one climb share a foot, and are one upstroke.
    has_own_foot = (np.diff(window, prepend=-1) != 0) | (foot > np.roll(at, 1))
    window, foot, at = window[has_own_foot], foot[has_own_foot], at[has_own_foot]
    return Upstrokes(window, foot, vertex(slope, window, at))


def _find_rises(slope: np.ndarray, fs_hz: float) -> _Rises:
    """Find the peaks of each row's slope that are not too faint to be a beat."""
    middle = slope[:, 1:-1]
    window, at = np.nonzero((middle > slope[:, :-2]) & (middle >= slope[:, 2:]) & (middle > 0))
    at += 1
    steepness = slope[window, at]
    # Nearly every stretch of the longest beat's length holds an upstroke: the median of the
    # stretches' steepest slopes is a beat's, whatever one artefact does.
    steepest_nearby = ndimage.maximum_filter1d(slope, int(LONGEST_BEAT_S * fs_hz), axis=1)
    typical = np.median(steepest_nearby[:, :: max(1, int(fs_hz / 4))], axis=1)
    strength = steepness / typical[window].clip(min=steepness * 1e-3)
    visible = strength > FAINTEST_SLOPE
    return _Rises(window[visible], at[visible], at[visible] / fs_hz, strength[visible])


def _prominent(rises: _Rises) -> np.ndarray:
    """Mark the rises that are strong, and not overshadowed by a neighbour.

    Of two that are too close to both be beats, the weaker goes. So does one that is much weaker
    than another within a dicrotic wave's delay.
    """
    window, time_s, strength = rises.window, rises.time_s, rises.strength
    # Near the start, the beat that a dicrotic wave belongs to may be out of sight.
    keep = strength > np.where(time_s < DICROTIC_S, DICROTIC_SLOPE, WEAKEST_SLOPE)
    for shift in range(1, len(window)):
        earlier, later = slice(None, -shift), slice(shift, None)
        apart_s = time_s[later] - time_s[earlier]
        near = (window[later] == window[earlier]) & (apart_s < DICROTIC_S)
        if not near.any():
            break
        too_close = near & (apart_s < SHORTEST_BEAT_S)
        growth = strength[later] / strength[earlier]
        keep[later] &= ~((too_close & (growth <= 1)) | (near & (growth < DICROTIC_SLOPE)))
        keep[earlier] &= ~((too_close & (growth > 1)) | (near & (growth > 2)))
    return keep


def _in_rhythm(rises: _Rises, keep: np.ndarray, count: int) -> np.ndarray:
    """Correct the choice `keep` among the rises of `count` windows, by each window's rhythm.

    A rise goes if it splits one usual interval and is weaker than those on both sides. A rise
    comes back if it is where a beat was due.
    """
    window, time_s, strength = rises.window, rises.time_s, rises.strength
    keep, kept = keep.copy(), np.flatnonzero(keep)
    same_window = np.diff(window[kept]) == 0
    intervals_s = np.diff(time_s[kept])[same_window]
    usual_s = row_median(window[kept[1:]][same_window], intervals_s, count)[window]

    before, here, after = kept[:-2], kept[1:-1], kept[2:]
    one_interval = time_s[after] - time_s[before] < 1.25 * usual_s[here]
    weakest = strength[here] < np.minimum(strength[before], strength[after])
    keep[here[same_window[:-1] & same_window[1:] & one_interval & weakest]] = False
    keep[_due_rises(rises, keep, usual_s)] = True
    return keep


def _due_rises(rises: _Rises, keep: np.ndarray, usual_s: np.ndarray) -> np.ndarray:
    """Find the dropped candidate upstrokes that are probably weak beats, as one was due there.

    Returns the numbers of those outside the mask `keep` that lie one usual interval (`usual_s`,
    given for each) from the nearest kept one. Of two for the same missing beat, the weaker goes.
    """
    window, time_s = rises.window, rises.time_s
    kept, dropped = np.flatnonzero(keep), np.flatnonzero(~keep)
    slot = np.searchsorted(kept, dropped)
    nearest_s = np.full(len(dropped), np.inf)
    for side in (kept[(slot - 1).clip(min=0)], kept[slot.clip(max=len(kept) - 1)]):
        apart_s = np.abs(time_s[dropped] - time_s[side])
        nearest_s = np.minimum(
            nearest_s, np.where(window[side] == window[dropped], apart_s, np.inf)
        )
    on_time = np.abs(nearest_s / usual_s[dropped] - 1) * np.maximum(usual_s[dropped], 1) < DUE
    due = dropped[on_time & (nearest_s >= SHORTEST_BEAT_S)]
    same_beat = (np.diff(window[due]) == 0) & (np.diff(time_s[due]) < 0.6 * usual_s[due[1:]])
    weaker = np.where(np.diff(rises.strength[due]) > 0, due[:-1], due[1:])
    return np.setdiff1d(due, weaker[same_beat])
