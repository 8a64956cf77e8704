"""Checks on what the sensors gave, before any filtering."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.rows import ratio

# Shares of a window's range: "the same value", "at the limit" and "in the trough".
SAME = 1e-5
AT_LIMIT = 0.005
TROUGH = 0.25
APPROACH_S = 0.05


def _levels(raw: np.ndarray) -> np.ndarray:
    low = raw.min(axis=1, keepdims=True)
    return np.nan_to_num(ratio(raw - low, raw.max(axis=1, keepdims=True) - low))


@dataclass(frozen=True)
class Flat:
    """The value stands still. A slow pulse may rest longer in its trough than elsewhere."""

    max_s: float
    max_trough_s: float

    def passes(self, segments: Segments) -> np.ndarray:
        level = _levels(segments.raw)
        index = np.arange(level.shape[1], dtype=np.int32)
        moved = np.abs(np.diff(level, prepend=-1)) > SAME
        still_s = (index - np.maximum.accumulate(moved * index, axis=1)) / segments.raw_fs_hz
        return (still_s - np.where(level < TROUGH, self.max_trough_s, self.max_s)).max(axis=1) <= 0


@dataclass(frozen=True)
class Clipped:
    """Too many samples sit at the top, or at a floor that the wave hits at speed."""

    max_top_share: float
    max_floor_share: float
    max_floor_speed: float

    def passes(self, segments: Segments) -> np.ndarray:
        level = _levels(segments.raw)
        steps = np.abs(np.diff(level))
        # Coarse quantisation flattens any crest: allow what it would do to a sinusoid's.
        quantum = steps.min(axis=1, where=steps > SAME, initial=1).clip(AT_LIMIT, 0.1)
        natural = np.arccos(1 - 2 * quantum) / np.pi
        top = (level > 1 - AT_LIMIT).mean(axis=1) - natural

        lag = max(1, round(APPROACH_S * segments.raw_fs_hz))
        floor = level < AT_LIMIT
        fall = level[:, :-lag] - level[:, lag:]
        lands = floor[:, lag:] & ~floor[:, lag - 1 : -1]
        speed = ratio((fall * lands).sum(axis=1), lands.sum(axis=1) * fall.max(axis=1))
        cut_off = (floor.mean(axis=1) - natural > self.max_floor_share) & (
            speed > self.max_floor_speed
        )
        return (top <= self.max_top_share) & ~cut_off
