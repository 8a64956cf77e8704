"""A recording's gapless windows, resampled and filtered, a bounded batch at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from ppg2abp.dsp import clips
from ppg2abp.dsp.learnt.detection import Detection
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.learnt.slopes import CONTEXT_S, Slopes
from ppg2abp.dsp.quality.motion import in_pulse_band
from ppg2abp.dsp.resample import (
    BLOCK_SAMPLES,
    SETTLING_SAMPLES,
    finite_runs,
    interpolate,
    samples_before,
    typical_value,
)
from ppg2abp.dsp.settings import Preprocess
from ppg2abp.recording import Recording


@dataclass(frozen=True)
class WindowGrid:
    """Where a recording's windows lie: `count` adjacent ones, from its sample `origin` on.

    Each has `real_samples` at the model's rate; only a short clip has fewer than a whole window.
    """

    preprocess: Preprocess
    count: int
    real_samples: int
    origin: float

    @classmethod
    def of(cls, recording: Recording, preprocess: Preprocess, origin: float = 0.0) -> "WindowGrid":
        """Fit as many whole windows into a recording as it holds, or one into a short clip."""
        total = samples_before((recording.duration_s - origin / recording.fs) * preprocess.fs_hz)
        size = preprocess.window_samples
        return cls(preprocess, max(1, total // size), min(total, size), origin)


@dataclass(frozen=True)
class WindowBatch:
    """Windows by their row numbers. `raw` is at `raw_fs_hz`, and the PPG else at the model's rate.

    `unfiltered` has `CONTEXT_S` more on each side, and is real between the times in `seen_s`.
    `acc_g` is (windows, samples, axes), and holds only the band in which movement harms a pulse.
    """

    preprocess: Preprocess
    rows: np.ndarray
    raw: np.ndarray
    raw_fs_hz: float
    filtered: np.ndarray
    unfiltered: np.ndarray
    seen_s: np.ndarray
    acc_g: np.ndarray | None

    def take(self, which: np.ndarray) -> "WindowBatch":
        """Return the windows at these positions, or where this mask is true."""
        return replace(
            self,
            rows=self.rows[which],
            raw=self.raw[which],
            filtered=self.filtered[which],
            unfiltered=self.unfiltered[which],
            seen_s=self.seen_s[which],
            acc_g=None if self.acc_g is None else self.acc_g[which],
        )

    def detect(self, networks: Networks) -> Detection:
        """Run the quality gate's networks, which find and score each window's beats and pulse."""
        fs_hz, window_s = self.preprocess.fs_hz, self.preprocess.window_s
        return Detection(Slopes(self.unfiltered, fs_hz, self.seen_s, window_s), networks)


def window_batches(recording: Recording, grid: WindowGrid) -> Iterator[WindowBatch]:
    """Yield the grid's windows that hold no gap, in batches small enough to bound the memory."""
    preprocess, size = grid.preprocess, grid.preprocess.window_samples
    step = recording.fs / preprocess.fs_hz
    edges = np.ceil(np.arange(grid.count + 1) * size * step + grid.origin - 1e-6).astype(np.intp)
    edges = np.minimum(edges, len(recording.ppg))
    raw_size = np.diff(edges).min()

    # A window is gapless if the run of finite samples in which it starts lasts to its end.
    runs = finite_runs(recording.ppg)
    runs = runs[runs[:, 1] - runs[:, 0] >= raw_size]
    run_of = np.searchsorted(runs[:, 0], edges[:-1], side="right") - 1
    in_a_run = np.flatnonzero(run_of >= 0)
    gapless = in_a_run[edges[in_a_run + 1] <= runs[run_of[in_a_run], 1]]

    batch_size = max(1, BLOCK_SAMPLES // max(size, raw_size))
    for low in range(0, len(gapless), batch_size):
        rows = gapless[low : low + batch_size]
        parts = [
            _cut_from_run(recording, grid, adjacent, *runs[run_of[adjacent[0]]])
            for adjacent in np.split(rows, np.flatnonzero(np.diff(run_of[rows])) + 1)
        ]
        filtered, unfiltered, seen_s = map(np.concatenate, zip(*parts, strict=True))
        raw = sliding_window_view(recording.ppg, raw_size)[edges[rows]].astype(np.float64)
        start_s = rows * preprocess.window_s + grid.origin / recording.fs
        acc_g = _acceleration(recording, start_s, grid.real_samples / preprocess.fs_hz)
        yield WindowBatch(preprocess, rows, raw, recording.fs, filtered, unfiltered, seen_s, acc_g)


def _cut_from_run(
    recording: Recording, grid: WindowGrid, rows: np.ndarray, run_start: int, run_stop: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Resample and filter the adjacent windows `rows`, which lie in one gapless run of samples.

    The filter also sees a margin on each side, made up where the run is too short. Returns the
    filtered windows, the unfiltered ones with some context on each side, and the times in each of
    the latter between which it is real signal and not padding.
    """
    preprocess, size = grid.preprocess, grid.preprocess.window_samples
    step = recording.fs / preprocess.fs_hz
    # From here on, positions are in samples at the model's rate.
    first, stop = rows[0] * size, rows[-1] * size + grid.real_samples
    margin = math.ceil(preprocess.margin_s * preprocess.fs_hz)
    before = np.clip(first - samples_before((run_start - grid.origin) / step), 0, margin)
    after = np.clip(samples_before((run_stop - grid.origin) / step) - stop, 0, margin)
    times_s = (np.arange(first - before, stop + after) + grid.origin / step) / preprocess.fs_hz
    x = _resampled_run(recording, run_start, run_stop, times_s, preprocess)
    x -= typical_value(x)
    extended = _extend(x, margin - before, margin - after, size - grid.real_samples, preprocess)
    filtered = preprocess.apply(extended)[margin:-margin].reshape(-1, size)
    return filtered, *_with_context(x, before, len(rows), preprocess)


def _with_context(
    x: np.ndarray, first: int, count: int, preprocess: Preprocess
) -> tuple[np.ndarray, np.ndarray]:
    """Cut `count` adjacent windows from sample `first` on, with `CONTEXT_S` more on each side.

    Past its ends `x` is held level. Also returns the times in each row between which it is real.
    """
    size, context = preprocess.window_samples, round(CONTEXT_S * preprocess.fs_hz)
    width, starts = size + 2 * context, first + size * np.arange(count)
    rows = sliding_window_view(np.pad(x, (context, width), "edge"), width)[first::size][:count]
    x_starts_at = context - starts
    seen = np.column_stack([x_starts_at, x_starts_at + len(x) - 1]).clip(0, width - 1)
    return rows, seen / preprocess.fs_hz


def _resampled_run(
    recording: Recording, start: int, stop: int, times_s: np.ndarray, preprocess: Preprocess
) -> np.ndarray:
    """Read the gapless samples `start` to `stop` of the PPG at these times.

    If the settings imitate a slower device, the samples are first reduced to that device's frames.
    """
    x, fs_hz, device_hz = recording.ppg[start:stop], recording.fs, preprocess.device_fs_hz
    if device_hz and device_hz < fs_hz:
        step = fs_hz / device_hz
        frames = np.arange(
            max(samples_before(start / step), int(times_s[0] * device_hz) - SETTLING_SAMPLES),
            min(samples_before(stop / step), int(times_s[-1] * device_hz) + SETTLING_SAMPLES),
        )
        x, fs_hz, start = interpolate(x, frames * step - start, step), device_hz, frames[0]
    return interpolate(x, times_s * fs_hz - start, fs_hz / preprocess.fs_hz)


def _extend(
    x: np.ndarray, before: int, after: int, fill: int, preprocess: Preprocess
) -> np.ndarray:
    """Add the samples that the filter needs before and after `x`, and that the recording lacks.

    A short clip also lacks `fill` samples of its window, and is continued by repeating its beats.
    """
    if not fill:
        # A mirror keeps the level; point reflection would add a step for the filter to ring on.
        return np.pad(x, (before, after), mode="reflect")
    rough = preprocess.apply(np.pad(signal.detrend(x), before, mode="reflect"))[before:-before]
    return clips.repeat_beats(x, clips.beat_span(rough, preprocess.fs_hz), before, after + fill)


def _acceleration(recording: Recording, start_s: np.ndarray, length_s: float) -> np.ndarray | None:
    """Cut the acceleration into (windows, samples, axes), band-passed; NaN past its end."""
    acc_g, fs_hz = recording.acc_g, recording.acc_fs_hz
    if acc_g is None or not fs_hz or not len(acc_g) or length_s * fs_hz < 1:
        return None
    index = np.round(start_s * fs_hz).astype(np.intp)[:, None] + np.arange(int(length_s * fs_hz))
    found = np.reshape(acc_g, (len(acc_g), -1)).take(index, axis=0, mode="clip")
    return in_pulse_band(np.where((index < len(acc_g))[..., None], found, np.nan), fs_hz)
