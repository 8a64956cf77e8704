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
    """Return the energy of each column of each row's STFT, as a share of the largest column's.

    The frames are Hann windows, less their means. By Parseval's theorem a column's energy is its
    tapered frame's, so no transform is needed.
    """
    frames = sliding_window_view(ppg, frame, axis=1)[:, ::hop]
    centred = frames - frames.mean(axis=2, keepdims=True)
    energy = centred**2 @ (signal.get_window("hann", frame) ** 2).astype(ppg.dtype)
    return ratio(energy, energy.max(axis=1, keepdims=True))


@dataclass(frozen=True)
class _StftSettings:
    """The STFT's frames, and the share of the largest energy above which a column counts."""

    frame_s: float
    hop_s: float
    threshold: float

    def _frame_and_hop(self, segments: Segments) -> tuple[int, int]:
        """Return the frame and the hop in samples. A frame is never longer than the window."""
        frame = min(max(2, round(self.frame_s * segments.fs_hz)), segments.ppg.shape[1])
        return frame, max(1, round(self.hop_s * segments.fs_hz))


@dataclass(frozen=True)
class Stft(_StftSettings):
    """The paper's gate, which expects about one strong STFT column for each beat at rest."""

    min_count: float
    max_count: float

    def passes(self, segments: Segments) -> np.ndarray:
        """Pass the windows with `min_count` to `max_count` strong frames, about one for each beat.

        A frame of the short-time Fourier transform is strong if its energy is over `threshold`
        times the largest frame's. The limits are for the 8.192 s windows of Mahmoud (2024), and are
        scaled for a window of another length.
        """
        energy = column_energy(segments.ppg, *self._frame_and_hop(segments))
        count = (energy > self.threshold).sum(axis=1)
        scale = segments.duration_s / PAPER_WINDOW_S
        return (count >= round(self.min_count * scale)) & (count <= round(self.max_count * scale))


@dataclass(frozen=True)
class Count(_StftSettings):
    """Rejects a window in which a spike or a dropout hides the beats."""

    min_share: float

    def passes(self, segments: Segments) -> np.ndarray:
        """Pass the windows in which `min_share` of the beats expected at their rate stand out.

        A beat stands out if a short frame near its upstroke has over `threshold` times the energy
        of the window's largest frame. A spike dims all the beats, and a dropout leaves too few.
        """
        frame, hop = self._frame_and_hop(segments)
        padded = np.pad(segments.wave.astype(np.float32), ((0, 0), (frame // 2,) * 2), "edge")
        reach = round(UPSTROKE_REACH_S * segments.fs_hz / hop)
        strong = column_energy(padded, frame, hop) > self.threshold
        strong = ndimage.maximum_filter1d(strong, 2 * reach + 1, axis=1)
        upstrokes = segments.upstrokes
        column = np.round(upstrokes.steepest / hop).astype(np.intp).clip(max=strong.shape[1] - 1)
        count = np.bincount(upstrokes.window, strong[upstrokes.window, column], len(segments))
        # Whole beats only: a clip of 2.9 intervals need not hold a third upstroke.
        expected = (segments.ppg.shape[1] - 2 * EDGE_S * segments.fs_hz) // segments.usual_interval
        return count >= self.min_share * expected
