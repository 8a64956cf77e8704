"""The STFT gate of Mahmoud (2024), and a count that follows the heart rate."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.rows import ratio
from ppg2abp.dsp.upstrokes import EDGE_S

PAPER_WINDOW_S = 8.192
UPSTROKE_REACH_S = 0.064


def column_energy(ppg: np.ndarray, frame: int, hop: int) -> np.ndarray:
    """Each STFT column's energy over the largest column's: Hann frames, less their means.

    By Parseval's theorem a column's energy is its tapered frame's, so no transform is needed.
    """
    frames = sliding_window_view(ppg, frame, axis=1)[:, ::hop]
    centred = frames - frames.mean(axis=2, keepdims=True)
    energy = centred**2 @ (signal.get_window("hann", frame) ** 2).astype(ppg.dtype)
    return ratio(energy, energy.max(axis=1, keepdims=True))


@dataclass(frozen=True)
class _Columns:
    frame_s: float
    hop_s: float
    threshold: float

    def _samples(self, segments: Segments) -> tuple[int, int]:
        frame = min(max(2, round(self.frame_s * segments.fs_hz)), segments.ppg.shape[1])
        return frame, max(1, round(self.hop_s * segments.fs_hz))


@dataclass(frozen=True)
class Stft(_Columns):
    """As the paper has it: the columns above the threshold number `min_count` to `max_count`.

    The limits are for its 8.192 s, and are scaled for a window of another length.
    """

    min_count: float
    max_count: float

    def passes(self, segments: Segments) -> np.ndarray:
        count = (column_energy(segments.ppg, *self._samples(segments)) > self.threshold).sum(axis=1)
        scale = segments.ppg.shape[1] / segments.fs_hz / PAPER_WINDOW_S
        return (count >= round(self.min_count * scale)) & (count <= round(self.max_count * scale))


@dataclass(frozen=True)
class Count(_Columns):
    """The beats with a column above the threshold are `min_share` of those the heart rate implies.

    A spike takes the largest column and dims all the beats; a dropout leaves too few.
    """

    min_share: float

    def passes(self, segments: Segments) -> np.ndarray:
        frame, hop = self._samples(segments)
        padded = np.pad(segments.wave.astype(np.float32), ((0, 0), (frame // 2,) * 2), "edge")
        reach = round(UPSTROKE_REACH_S * segments.fs_hz / hop)
        bright = column_energy(padded, frame, hop) > self.threshold
        bright = ndimage.maximum_filter1d(bright, 2 * reach + 1, axis=1)
        rises = segments.upstrokes
        column = np.round(rises.steepest / hop).astype(np.intp).clip(max=bright.shape[1] - 1)
        count = np.bincount(rises.window, bright[rises.window, column], len(segments))
        # Whole beats only: a clip of 2.9 intervals need not hold a third upstroke.
        expected = (segments.ppg.shape[1] - 2 * EDGE_S * segments.fs_hz) // segments.usual_interval
        return count >= self.min_share * expected
