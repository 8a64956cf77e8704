"""Checks on what the sensors gave, before any filtering."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.rows import latest_true, ratio

# Shares of a window's range: "the same value", "at the limit" and "in the trough".
SAME = 1e-5
AT_LIMIT = 0.005
TROUGH = 0.25
APPROACH_S = 0.05


def _heights(raw: np.ndarray) -> np.ndarray:
    """Scale each row to run from 0 to 1. A flat row becomes 0."""
    low = raw.min(axis=1, keepdims=True)
    return np.nan_to_num(ratio(raw - low, raw.max(axis=1, keepdims=True) - low))


@dataclass(frozen=True)
class Flat:
    """Rejects a window in which the sensor's value stands still."""

    max_s: float
    max_trough_s: float

    def passes(self, segments: Segments) -> np.ndarray:
        """Pass the windows that never stand still for `max_s`, or `max_trough_s` in a trough.

        A slow pulse may rest longer in its trough than elsewhere.
        """
        height = _heights(segments.raw)
        moved = np.abs(np.diff(height, prepend=-1)) > SAME
        still_s = (np.arange(height.shape[1]) - latest_true(moved)) / segments.raw_fs_hz
        return (still_s <= np.where(height < TROUGH, self.max_trough_s, self.max_s)).all(axis=1)


@dataclass(frozen=True)
class Clipped:
    """Rejects a window whose wave is cut off at the sensor's upper or lower limit."""

    max_top_share: float
    max_floor_share: float
    max_floor_speed: float

    def passes(self, segments: Segments) -> np.ndarray:
        """Pass the windows without too many samples at their top, or on a floor hit at speed.

        A slow pulse rests on its floor too, but comes down to it gently.
        """
        height = _heights(segments.raw)
        natural = _share_flattened_by_rounding(height)
        top_share = (height > 1 - AT_LIMIT).mean(axis=1) - natural
        floor_share = (height < AT_LIMIT).mean(axis=1) - natural
        hits_floor = _landing_speed(height, segments.raw_fs_hz) > self.max_floor_speed
        cut_off_below = (floor_share > self.max_floor_share) & hits_floor
        return (top_share <= self.max_top_share) & ~cut_off_below


def _share_flattened_by_rounding(height: np.ndarray) -> np.ndarray:
    """Return the share of each row that would sit at its top through the sensor's rounding alone.

    That much is no sign of clipping. Rows run from 0 to 1, and each is taken as a sinusoid that is
    rounded to the row's smallest step.
    """
    steps = np.abs(np.diff(height))
    quantum = steps.min(axis=1, where=steps > SAME, initial=1).clip(AT_LIMIT, 0.1)
    return np.arccos(1 - 2 * quantum) / np.pi


def _landing_speed(height: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return how fast each row falls as it reaches its minimum, as a share of its fastest fall.

    Rows run from 0 to 1. A clipped wave hits its floor at speed, while a true trough is gentle.
    """
    lag = max(1, round(APPROACH_S * fs_hz))
    on_floor = height < AT_LIMIT
    lands = on_floor[:, lag:] & ~on_floor[:, lag - 1 : -1]
    fall = height[:, :-lag] - height[:, lag:]
    return ratio(fall.sum(axis=1, where=lands), lands.sum(axis=1) * fall.max(axis=1))
